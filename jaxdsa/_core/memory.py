"""Keeping a run within memory: refusing what cannot fit, and evaluating in chunks."""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.compiling import equations

CHUNK_BYTES = 256 * 2**20
"""The most that one intermediate array of the objective may take, over all swarms."""

_BOOKKEEPING_BYTES = 32 * 2**10
_ASSUMED_MEMORY = 16 * 2**30


@functools.cache
def device_memory() -> int:
    """Bytes on the default device: an accelerator's own limit, or the machine's RAM."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if not hasattr(os, "sysconf"):  # Windows
        return _ASSUMED_MEMORY
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def swarm_bytes(algorithm: Algorithm, dim: int, dtype: DTypeLike) -> int:
    """An estimate for one swarm: its arrays going into and out of a loop, and its history."""
    return 2 * algorithm.footprint(dim) * np.dtype(dtype).itemsize + _BOOKKEEPING_BYTES


def check_fits(algorithm: Algorithm, dim: int, dtype: DTypeLike, swarms: int = 1) -> None:
    needed = swarms * swarm_bytes(algorithm, dim, dtype)
    if needed > device_memory():
        raise ValueError(
            f"{algorithm.name} with population {algorithm.size(dim):,} in {dim:,} dimensions and "
            f"repeats={swarms:,} needs about {needed / 2**30:,.1f} GiB of memory; the limit is the "
            f"device's {device_memory() / 2**30:,.1f} GiB. Lower population or repeats."
        )


def _largest_array(jaxpr: Any) -> int:
    """Bytes in the largest array that a traced function makes."""
    made = [variable.aval for equation in equations(jaxpr) for variable in equation.outvars]
    sizes = [math.prod(a.shape) * a.dtype.itemsize for a in made if hasattr(a, "dtype")]
    return max(sizes, default=0)


def map_in_chunks(
    function: Callable[..., Any], batch: tuple[Any, ...], chunk_size: int | None, swarms: int
) -> Any:
    """`function(*batch)`, a few rows at a time if all at once would pass `CHUNK_BYTES`."""
    count = len(batch[0])
    if chunk_size is None:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*batch)
        chunk_size = max(1, count * CHUNK_BYTES // max(1, swarms * _largest_array(traced.jaxpr)))
        if chunk_size >= count:  # reuse the trace
            outputs = jax.extend.core.jaxpr_as_fun(traced)(*jax.tree.leaves(batch))
            return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
    if chunk_size >= count:
        return function(*batch)
    whole = count - count % chunk_size
    chunks = jax.tree.map(lambda rows: rows[:whole].reshape(-1, chunk_size, *rows.shape[1:]), batch)
    results = jax.tree.map(jnp.ravel, jax.lax.map(lambda chunk: function(*chunk), chunks))
    if whole == count:
        return results
    rest = function(*jax.tree.map(lambda rows: rows[whole:], batch))
    return jax.tree.map(jnp.append, results, rest)
