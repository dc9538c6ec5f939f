"""Which devices a call of `minimize` runs on. Its arguments alone decide."""

import dataclasses
import math
from collections.abc import Iterable

import jax
import numpy as np
from jax.sharding import Mesh

from jaxdsa._core.driver import Setup
from jaxdsa._core.state import Limits
from jaxdsa._jax import devices
from jaxdsa._jax.sharding import is_sharded
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._solving.host.host_programs import is_small
from jaxdsa._solving.shards import AXIS, Shards

_MOST_LOOPS = 5000
"""On a CPU, a longer run repays the seconds that fusing takes to compile."""
_MOST_LOOPS_BESIDE_ACCELERATOR, _MOST_NUMBERS_BESIDE_ACCELERATOR = 50_000, 500_000
"""Ten times a CPU's limits, as fusing compiles for longer there and a small loop gains less.

They are estimates, which have not been tuned on an accelerator.
"""

Devices = tuple[jax.Device, ...]


@dataclasses.dataclass(frozen=True)
class Placement:
    """Where a run's algorithm and objective execute. By default JAX's own rules decide."""

    fused: bool = True
    algorithm: jax.Device | None = None
    objective: jax.Device | None = None
    shards: Shards | None = None


def read_devices(given: object) -> Devices:
    """The `devices` argument, checked. It is empty for None."""
    if given is None:
        return ()
    listed = given.ravel() if isinstance(given, np.ndarray) else given  # as a mesh has them
    chosen = tuple(listed) if isinstance(listed, Iterable) else (listed,)
    if not chosen or not all(isinstance(one, jax.Device) for one in chosen):
        raise ValueError(
            "devices must be one or more of JAX's devices, such as jax.devices(), "
            f"jax.devices()[:2] or jax.devices('cpu'); got {given!r}"
        )
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"devices names a device twice: {given!r}")
    if len(kinds := {one.device_kind for one in chosen}) > 1:
        raise ValueError(f"devices must be of one kind, but has {' and '.join(sorted(kinds))}")
    if all(one.process_index != one.client.process_index() for one in chosen):
        raise ValueError(
            "devices has none of this process's own. Pass jax.local_devices(), or make the same "
            "call in every process with jax.devices()."
        )
    return chosen


def shards_for(chosen: Devices, swarms: int) -> Shards | None:
    """Several devices share the repeats if each can have one, and else each batch."""
    if len(chosen) < 2:
        return None
    return Shards(Mesh(np.array(chosen), (AXIS,)), by_repeats=swarms >= len(chosen))


def swarms_in_one_memory(chosen: Devices, swarms: int) -> int:
    """Each accelerator has a memory of its own, while a host's CPU devices share one."""
    if (shards := shards_for(chosen, swarms)) is None:
        return swarms
    sharing = 1 if devices.is_accelerator(chosen[0]) else len(shards.mesh.local_devices)
    return math.ceil(swarms / shards.count) * sharing


def _is_small_run(setup: Setup, limits: Limits, swarms: int, device: jax.Device) -> bool:
    """Tell whether the run should end sooner if its algorithm stays apart, on the CPU."""
    algorithm, dim = setup.algorithm, setup.space.dim
    loops = swarms * (int(limits.max_evals) // algorithm.size(dim))
    if not devices.is_accelerator(device):
        return swarms == 1 and loops <= _MOST_LOOPS and is_small(setup, swarms)
    return (
        devices.cpu_device() is not None
        and loops <= _MOST_LOOPS_BESIDE_ACCELERATOR
        and swarms * algorithm.footprint(dim) <= _MOST_NUMBERS_BESIDE_ACCELERATOR
    )


def placement_of(
    setup: Setup,
    problem: TracedProblem,
    limits: Limits,
    swarms: int,
    fused: bool | None,
    chosen: Devices,
) -> Placement:
    """The rule that `docs/scaling.md` states."""
    if is_sharded(problem):
        if chosen:
            raise ValueError(
                "fun or its data already has a mesh or devices of its own, or a mesh is current. "
                "Leave devices out, and the run uses those; or pass data that are not sharded."
            )
        return Placement(fused is None or fused)
    if (shards := shards_for(chosen, swarms)) is not None:
        local = shards.mesh.local_devices[0]  # for the small programs around the search
        return Placement(True, local, local, shards)
    device = chosen[0] if chosen else devices.device_of(problem)
    if fused is None:
        fused = bool(chosen) or not _is_small_run(setup, limits, swarms, device)
    apart_on = devices.cpu_device() if devices.is_accelerator(device) else device
    return Placement(fused, device if fused else apart_on, device)
