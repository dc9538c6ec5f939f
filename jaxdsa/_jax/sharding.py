"""Arrays on a mesh of devices, and the processes that own them."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxdsa._jax.tracing import Traced
from jaxdsa._jax.versions import equations, under_trace
from jaxdsa._types import PyTree

_PLACING = frozenset({"shard_map", "sharding_constraint", "device_put", "reshard"})
"""Operations that may name devices."""


def placed(mesh: Mesh, tree: PyTree, spec: PartitionSpec) -> PyTree:
    """`tree` on a mesh, which may span processes that each hold the same `tree`."""
    sharding = NamedSharding(mesh, spec)
    if sharding.is_fully_addressable:
        return jax.device_put(tree, sharding)

    def place(leaf: Any) -> jax.Array:
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            words = place(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
        return jax.make_array_from_callback(np.shape(leaf), sharding, np.asarray(leaf).__getitem__)

    return jax.tree.map(place, tree)


@functools.cache
def _copying_to_all(mesh: Mesh) -> Callable[[PyTree], PyTree]:
    return jax.jit(lambda tree: tree, out_shardings=NamedSharding(mesh, PartitionSpec()))


def fetched(tree: PyTree) -> PyTree:
    """A tree on one mesh, as NumPy arrays. If it spans processes, they must all call this."""
    sharding = jax.tree.leaves(tree)[0].sharding
    if sharding.is_fully_addressable:
        return jax.device_get(tree)
    whole = _copying_to_all(sharding.mesh)(tree)
    return jax.tree.map(lambda copies: np.asarray(copies.addressable_data(0)), whole)


def on_mesh_of(tree: PyTree) -> contextlib.AbstractContextManager[object]:
    """Make the explicit mesh of `tree`'s arrays the current one, if they have one.

    Such a mesh is part of an array's type. A loop's types must not change, so the swarm has to be
    made on that mesh too, where each device holds all of it.
    """
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array):
            mesh = jax.typeof(leaf).sharding.mesh
            if AxisType.Explicit in mesh.axis_types:
                if under_trace():
                    return jax.sharding.use_abstract_mesh(mesh)
                return jax.set_mesh(cast(Any, leaf.sharding).mesh)
    return contextlib.nullcontext()


def automatically_sharded(tree: PyTree) -> PyTree:
    """Keep the shards on their devices, but let XLA place what is computed from them.

    With explicit axes, JAX refuses any operation whose result's sharding is not spelled out,
    as in most gradients. Where the user has made the mesh current, their choice stands.
    """

    def relabel(leaf: object) -> object:
        if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
            return leaf
        old = leaf.sharding
        if not isinstance(old, NamedSharding) or AxisType.Explicit not in old.mesh.axis_types:
            return leaf
        names = old.mesh.axis_names
        mesh = Mesh(old.mesh.devices, names, (AxisType.Auto,) * len(names))
        return jax.device_put(leaf, NamedSharding(mesh, old.spec))

    return jax.tree.map(relabel, tree) if jax.sharding.get_abstract_mesh().empty else tree


def is_sharded(tree: PyTree) -> bool:
    """Tell whether a run needs JAX's own devices.

    It does if a mesh is current, some array lies on several devices, or a trace names some.
    """
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, Traced))
    return (
        not jax.sharding.get_abstract_mesh().empty
        or any(len(one.devices()) > 1 for one in arrays)
        or any(_names_devices(part) for part in parts if isinstance(part, Traced))
    )


def _names_devices(traced: Traced) -> bool:
    if traced.operations.primitives.isdisjoint(_PLACING):
        return False
    placing = (one for one in equations(traced.operations.jaxpr) if one.primitive.name in _PLACING)
    return any(any(one.params.get("devices", [True])) for one in placing)


@dataclasses.dataclass(frozen=True)
class Hosts:
    """The processes that own a mesh's devices. Without a mesh it is this process alone.

    They must run the same programs in the same order, or they wait for each other for ever. So
    whatever steers a run and could differ among them, such as the time, is taken from the first.
    """

    mesh: Mesh | None = None

    @functools.cached_property
    def are_several(self) -> bool:
        return self.mesh is not None and self.mesh.is_multi_process

    @property
    def is_first(self) -> bool:
        """True if this process owns the first device."""
        return self.mesh is None or self.mesh.devices.flat[0] in self.mesh.local_devices

    def each(self, value: np.ndarray) -> np.ndarray:
        """Every process's `value`, in a row for each of its devices. It waits for them all."""
        if self.mesh is None or not self.are_several:
            return value[None]
        own = np.frombuffer(value.tobytes(), np.uint8)[None]  # JAX would cut 64 bits to 32
        by_device = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        rows = jax.make_array_from_callback((self.mesh.size, own.size), by_device, lambda _: own)
        return np.frombuffer(fetched(rows).tobytes(), value.dtype).reshape(-1, *value.shape)

    def first(self, number: float) -> float:
        """The first process's `number`, such as a reading of its clock."""
        return float(self.each(np.array(number))[0]) if self.are_several else number

    def wait(self) -> None:
        """Return once every process has come this far."""
        self.first(0.0)
