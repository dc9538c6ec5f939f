"""The processes of `jax.distributed` that make one call together.

They must run the same programs in the same order, or they wait for each other for ever. So whatever
steers a run and could differ among them, such as the time, is taken from the first.
"""

import dataclasses
import functools

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdsa._jax.sharding import fetched


@dataclasses.dataclass(frozen=True)
class Hosts:
    """The owners of a mesh's devices. Without a mesh it is this process alone."""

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
