"""One run on several devices, as one `shard_map` program.

Each device either runs its own share of the repeats, and never hears from the others; or it runs a
copy of every swarm, evaluates its share of each batch, and is sent the others' values. So no
candidate ever passes between devices.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._jax import devices
from jaxdsa._jax.sharding import fetched, placed
from jaxdsa._problem.constraints import ConstraintValues
from jaxdsa._problem.objective import Objective
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._problem.tracer import Tracer
from jaxdsa._types import Numbers, PyTree

AXIS = "devices"
_BY_DEVICE, _WHOLE = PartitionSpec(AXIS), PartitionSpec()

Program = Callable[[Algorithm, TracedProblem, PyTree, PyTree], PyTree]
"""Its third argument is a device's own part of the run, and its fourth is the same for all."""


@dataclasses.dataclass(frozen=True)
class _SharedBatches(TracedProblem):
    """Within `shard_map`: a problem of whose batches each device evaluates a share."""

    @property
    def _alone(self) -> TracedProblem:
        return TracedProblem(**vars(self))

    def evaluate(
        self, points: Array, keys: Array, swarms: int = 1
    ) -> tuple[Array, ConstraintValues | None]:
        size = len(points)
        share = math.ceil(size / lax.axis_size(AXIS))
        own = jnp.minimum(
            lax.axis_index(AXIS) * share + jnp.arange(share, dtype=np.int32), size - 1
        )
        found = self._alone.evaluate(points[own], keys[own], swarms)
        return jax.tree.map(lambda rows: _from_all(rows)[:size], found)

    def differentiate(
        self, point: Array, key: Array | None
    ) -> tuple[Array, ConstraintValues | None, Array]:
        # An objective need not repeat itself to the last bit, and the swarm's copies must not part.
        return jax.tree.map(_from_first, self._alone.differentiate(point, key))


def _from_all(rows: Array) -> Array:
    if not rows.size:  # XLA refuses to gather nothing
        return jnp.concatenate([rows] * lax.axis_size(AXIS))
    return lax.all_gather(rows, AXIS, tiled=True)


def _from_first(array: Array) -> Array:
    return lax.psum(jnp.where(lax.axis_index(AXIS) == 0, array, 0), AXIS) if array.size else array


def _spec_of(stacked: Numbers) -> PartitionSpec:
    """XLA returns an empty array whole. Given it otherwise, a program would compile twice."""
    return _BY_DEVICE if stacked.size else _WHOLE


@dataclasses.dataclass(frozen=True)
class Shards:
    """How a run is shared among a mesh's devices. Their parts are stacked along a leading axis."""

    mesh: Mesh
    by_repeats: bool
    """True if the devices share out the repeats, and not each batch."""

    @property
    def count(self) -> int:
        """The number of parts that differ."""
        return self.mesh.size if self.by_repeats else 1

    def swarms_in_one_memory(self, swarms: int) -> int:
        """Each accelerator has a memory of its own, while a host's CPU devices share one."""
        local = self.mesh.local_devices
        sharing = 1 if devices.is_accelerator(local[0]) else len(local)
        return math.ceil(swarms / self.count) * sharing

    def ready(self, traced: TracedProblem, objective: Objective, swarms: int) -> TracedProblem:
        """`traced`, able to evaluate a device's share of each batch."""
        if self.by_repeats or not objective.vectorized:
            return traced
        if traced.traits.keyed and not traced.traits.shared_key:
            raise ValueError(
                "A vectorized, stochastic fun draws for a whole batch from one key, so its values "
                "would depend on the number of devices. Write it for one point, or give at least "
                "as many repeats as devices."
            )
        sizes = {math.ceil(size / self.mesh.size) for size in traced.values} - set(traced.values)
        shares = Tracer(objective).problem(lambda _: sizes, swarms)
        return dataclasses.replace(traced, values=traced.values | shares.values)

    def mapped(self, program: Program) -> Program:
        """`program` on every device, taking and giving stacked parts."""

        def on_each_device(
            algorithm: Algorithm, problem: TracedProblem, stacked: PyTree, common: PyTree
        ) -> PyTree:
            problem = problem if self.by_repeats else _SharedBatches(**vars(problem))
            own = jax.tree.map(lambda parts: parts[0], stacked)
            return jax.tree.map(lambda part: part[None], program(algorithm, problem, own, common))

        inputs = _WHOLE, _WHOLE, _BY_DEVICE, _WHOLE
        return jax.shard_map(
            on_each_device, mesh=self.mesh, in_specs=inputs, out_specs=_BY_DEVICE, check_vma=False
        )

    def refuse_shared_threads(self) -> None:
        """Raise if several of the devices are one host's CPU, where they cannot take turns."""
        local = self.mesh.local_devices
        if len(local) > 1 and not devices.is_accelerator(local[0]):
            raise ValueError(
                "In this version of JAX, CPU devices can deadlock when each works on a batch of "
                "matrices, as fun or the algorithm does. Use JAX 0.12.1 or later, write fun for "
                "one point, or leave devices out."
            )

    def outline(self, stacked: PyTree) -> PyTree:
        """The shapes of stacked parts, with the devices that they will lie on."""
        return jax.tree.map(
            lambda parts: parts.update(sharding=NamedSharding(self.mesh, _spec_of(parts))), stacked
        )

    def copied(self, tree: PyTree) -> PyTree:
        """A copy on every device."""
        return placed(self.mesh, tree, _WHOLE)

    def stacked(self, parts: list[PyTree]) -> PyTree:
        """The `count` parts, on their devices."""

        def stack(*arrays: np.ndarray) -> Array:
            rows = np.broadcast_to(np.stack(arrays), (self.mesh.size, *np.shape(arrays[0])))
            return placed(self.mesh, rows, _spec_of(rows))

        return jax.tree.map(stack, *parts)

    def unstacked(self, stacked: PyTree) -> list[PyTree]:
        """The `count` parts, on the host."""
        if self.by_repeats:
            rows = fetched(stacked)
        else:
            rows = jax.tree.map(lambda copies: np.asarray(copies.addressable_data(0)), stacked)
        return [jax.tree.map(lambda parts, i=i: parts[i], rows) for i in range(self.count)]


def shards_for(chosen: Sequence[jax.Device], swarms: int) -> Shards | None:
    """Several devices share the repeats if each can have one, and else each batch."""
    if len(chosen) < 2:
        return None
    return Shards(Mesh(np.array(chosen), (AXIS,)), by_repeats=swarms >= len(chosen))
