"""The check that swarms fit in memory."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.answers import traced_for
from jaxdsa._core.run import Run, advance, begin
from jaxdsa._core.state import Limits
from jaxdsa._jax.precision import working_precision
from jaxdsa._jax.random import Words
from jaxdsa._jax.tracing import under_trace
from jaxdsa._problem.bounds import Box
from jaxdsa._problem.chunks import CHUNK_BYTES
from jaxdsa._problem.problem import Problem
from jaxdsa._problem.traced import TracedProblem

_BOOKKEEPING_BYTES = 32 * 2**10
_STREAMED_VECTORS = 48
"""Copies of the weights in a streamed run: its space, its states, its finalists and their work."""
_ASSUMED_MEMORY = 16 * 2**30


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


@functools.cache
def device_memory() -> int:
    """Bytes on the default device: an accelerator's own limit, or the RAM that we may use."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if not hasattr(os, "sysconf"):  # Windows
        return _ASSUMED_MEMORY
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *container_limits()])


def swarm_bytes(algorithm: Algorithm, dim: int, dtype: DTypeLike) -> int:
    """A quick estimate that errs high: a swarm's arrays going into and out of a loop."""
    return 2 * algorithm.footprint(dim) * np.dtype(dtype).itemsize + _BOOKKEEPING_BYTES


def compiled_bytes(algorithm: Algorithm, dim: int, dtype: DTypeLike, swarms: int) -> int:
    """Ask XLA how many bytes a run needs on this device, apart from its objective's."""

    def whole_run(algorithm: Algorithm, problem: TracedProblem, keys: Words) -> Run:
        return advance(algorithm, problem, begin(algorithm, problem, keys, Limits.of(dtype)))

    with working_precision(dtype):
        problem = traced_for(algorithm, Problem(jnp.sum, Box(0, np.ones(dim)), dtype=dtype), swarms)
        keys = jax.ShapeDtypeStruct((swarms, 2), np.uint32)
        used: Any = jax.jit(whole_run).lower(algorithm, problem, keys).compile().memory_analysis()
    return used.temp_size_in_bytes + used.output_size_in_bytes


def streamed_bytes(dim: int, dtype: DTypeLike, swarms: int) -> int:
    """A quick estimate for swarms that never store their population."""
    return swarms * _STREAMED_VECTORS * dim * np.dtype(dtype).itemsize + CHUNK_BYTES


def check_fits(
    algorithm: Algorithm, dim: int, dtype: DTypeLike, swarms: int = 1, streamed: bool = False
) -> None:
    """Refuse a run that needs too much. Near the limit, XLA's own analysis decides."""
    needed, limit = swarms * swarm_bytes(algorithm, dim, dtype), device_memory()
    if streamed:
        needed = streamed_bytes(dim, dtype, swarms)
    elif limit / 2 < needed < 8 * limit and not under_trace():
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # XLA may refuse it outright
            needed = compiled_bytes(algorithm, dim, dtype, swarms)
    if needed > limit:
        raise ValueError(
            f"{algorithm.name} with population {algorithm.size(dim):,} in {dim:,} dimensions and "
            f"repeats={swarms:,} needs about {needed / 2**30:,.1f} GiB of memory; the limit is the "
            f"device's {limit / 2**30:,.1f} GiB. Lower {'population or ' * (not streamed)}repeats."
        )
