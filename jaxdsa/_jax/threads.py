"""Threads that run compiled programs on several CPU cores at once.

One swarm's operations are too small for XLA to split, so cores take whole batches of swarms.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax

from jaxdsa._jax import devices
from jaxdsa._jax.precision import default_float, working_precision

_CONFIG: Any = jax.config  # its settings are attributes that type checkers cannot see

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Returned = TypeVar("Returned")


def usable_cores() -> int:
    """Count the programs that are worth running at once, which is 1 on an accelerator."""
    if devices.is_accelerator(devices.default_device()) or _CONFIG.jax_disable_jit:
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
def _pool(process: int) -> ThreadPoolExecutor:
    """Give this process's thread pool. A forked child has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count(), "jaxdsa")


def in_threads(function: Callable[[Item], Returned], items: list[Item]) -> list[Returned]:
    """Call `function` on all items at once, and on the first in this thread."""
    others = _pool(os.getpid()).map(with_these_settings(function), items[1:])
    return [function(items[0]), *others]


def compile_side_by_side(programs: list[jax.stages.Traced]) -> None:
    """Compile each program while the next is lowered. The largest should come first.

    Their calls then find them compiled, provided that this thread lowered them.
    """
    *earlier, last = programs
    compile_lowered = with_these_settings(jax.stages.Lowered.compile)
    others = [_pool(os.getpid()).submit(compile_lowered, one.lower()) for one in earlier]
    last.lower().compile()
    for compiling in others:
        compiling.result()
