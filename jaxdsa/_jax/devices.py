"""The device that a run is on, and what follows from it: its floats, memory and threads.

`device_for` decides the device, and `as_default` makes it JAX's default while the run lasts. All
other code asks for that default. `jax.default_backend()` would ignore both.
"""

import contextlib
import ctypes
import functools
import operator
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxdsa import _checks as checks
from jaxdsa._jax import versions
from jaxdsa._types import PyTree

_CONFIG: Any = jax.config  # its settings are attributes that type checkers cannot see

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Returned = TypeVar("Returned")


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def default_device() -> jax.Device:
    """The device that `jax.default_device` names, or else this process's first."""
    chosen = _CONFIG.jax_default_device
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_accelerator() -> bool:
    return is_accelerator(default_device())


def as_default(device: jax.Device | None) -> contextlib.AbstractContextManager[object]:
    """Make `device` the default in a `with` block. To name the present one would compile again."""
    if device is None or device == default_device():
        return contextlib.nullcontext()
    return jax.default_device(device)


def cpu_device() -> jax.Device | None:
    """JAX's own CPU, or None where `JAX_PLATFORMS` leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def device_for(chosen: Sequence[jax.Device] = (), data: PyTree = None) -> jax.Device:
    """Decide a run's device: the first chosen, or else that of its data, or else JAX's default."""
    for device in chosen:
        if device.process_index == device.client.process_index():
            return device
    for leaf in jax.tree.leaves(data):
        if isinstance(leaf, jax.Array) and not checks.is_traced(leaf) and leaf.committed:
            return min(leaf.sharding.addressable_devices, key=operator.attrgetter("id"))
    return default_device()


def on_cpu() -> contextlib.AbstractContextManager[object]:
    """Keep small work off an accelerator, most of whose memory JAX would otherwise claim."""
    return as_default(cpu_device() if on_accelerator() else None)


def finest_float() -> np.dtype:
    """Give the device's widest float. TPUs only emulate float64, with float32's range."""
    return np.dtype(np.float32 if default_device().platform == "tpu" else np.float64)


def container_limits(root: Path = Path("/")) -> Iterator[int]:
    """Bytes allowed to this process's control groups, as Docker and Slurm set them."""
    try:
        groups = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in groups):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # no such group here, or "max"
                yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())


def _windows_memory() -> int:
    # MEMORYSTATUSEX is eight 64-bit words: its own size, then the physical memory, then others.
    status = (ctypes.c_uint64 * 8)(64)
    vars(ctypes)["windll"].kernel32.GlobalMemoryStatusEx(status)
    return status[1]


@functools.cache
def memory_of(device: jax.Device) -> int:
    """Bytes on a device: an accelerator's own limit, or the RAM that this process may use."""
    statistics = device.memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if not hasattr(os, "sysconf"):
        return _windows_memory()
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *container_limits()])


def roomier_of_cpu_and(device: jax.Device) -> jax.Device:
    """Choose the device against which a run is checked before it is known where it will be."""
    return max(device, cpu_device() or device, key=memory_of)


def device_memory() -> int:
    return memory_of(default_device())


def default_float() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def working_precision(dtype: DTypeLike) -> contextlib.AbstractContextManager[Any]:
    """Make `dtype` JAX's default float in this thread, for the length of a `with` block."""
    return versions.enable_x64(np.dtype(dtype) == np.float64)


def full_products() -> contextlib.AbstractContextManager[Any]:
    """Trace matrix products in full precision, unless the user has chosen a precision.

    Accelerators round them to TF32 or bfloat16 by default, and `vmap` makes one of `A @ x`.
    """
    return jax.default_matmul_precision(_CONFIG.jax_default_matmul_precision or "highest")


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Use NumPy's broadcasting and JAX's standard promotion, whatever the user has set."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def usable_cores() -> int:
    """Count the programs that are worth running at once, which is 1 on an accelerator.

    One swarm's operations are too small for XLA to split, so cores take whole batches of swarms.
    """
    if on_accelerator() or _CONFIG.jax_disable_jit:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def with_these_settings(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Wrap `function` for another thread, which would not see this one's JAX contexts."""
    dtype, device = default_float(), _CONFIG.jax_default_device
    mesh = jax.sharding.get_abstract_mesh()

    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        # Before JAX 0.12 an empty mesh differs from none, and programs would compile again.
        on_mesh = contextlib.nullcontext() if mesh.empty else jax.sharding.use_abstract_mesh(mesh)
        with working_precision(dtype), jax.default_device(device), on_mesh:
            return function(*args, **keywords)

    return call


@functools.cache
def thread_pool(process: int) -> ThreadPoolExecutor:
    """Give this process's thread pool. A forked child has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), "jaxdsa")


def in_threads(function: Callable[[Item], Returned], items: list[Item]) -> list[Returned]:
    """Call `function` on every item, in a thread for each core. This thread is one of them."""
    waiting, found = iter(enumerate(items)), dict[int, Returned]()

    def work() -> None:
        for place, item in waiting:
            found[place] = function(item)

    pool, count = thread_pool(os.getpid()), min(len(items), usable_cores())
    others = [pool.submit(with_these_settings(work)) for _ in range(count - 1)]
    work()
    for other in others:
        other.result()
    return [found[place] for place in range(len(items))]
