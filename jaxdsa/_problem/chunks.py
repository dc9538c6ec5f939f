"""Evaluating a batch a few candidates at a time, to bound the objective's memory."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._jax.tracing import equations
from jaxdsa._types import PyTree

CHUNK_BYTES = 256 * 2**20
"""The most that one intermediate array of the objective may take, over all swarms."""
CACHED_BYTES = 2**19
"""The most that a CPU makes of streamed rows at once, so that they stay in its cache.

It is tuned on tanh networks of 100,000 weights.
"""


def even_size(count: int, most: int) -> int:
    """The size of the fewest equal chunks that hold `count` rows, with at most `most` in each."""
    return math.ceil(count / math.ceil(count / max(most, 1)))


def map_by_number(function: Callable[[Array], PyTree], count: int, size: int) -> PyTree:
    """`function(numbers)` for `count` rows, `size` at a time. The last row fills the last chunk."""
    if size >= count:
        return function(jnp.arange(count, dtype=np.int32))

    def chunk(first: Array) -> PyTree:
        return function(jnp.minimum(first + jnp.arange(size, dtype=np.int32), count - 1))

    stacked = jax.lax.map(chunk, jnp.arange(0, count, size, dtype=np.int32))
    padded = math.ceil(count / size) * size
    return jax.tree.map(lambda rows: rows.reshape(padded, *rows.shape[2:])[:count], stacked)


def _largest_array(jaxpr: Any) -> int:
    """Bytes in the largest array that a traced function makes."""
    made: list[Any] = [
        variable.aval for equation in equations(jaxpr) for variable in equation.outvars
    ]
    sizes = [math.prod(a.shape) * a.dtype.itemsize for a in made if hasattr(a, "dtype")]
    return max(sizes, default=0)


def map_in_chunks(
    function: Callable[..., Any], batch: tuple[Any, ...], chunk_size: int | None, swarms: int
) -> Any:
    """Call `function(*batch)`, a few rows at a time if all at once would pass `CHUNK_BYTES`."""
    count = len(batch[0])
    if chunk_size is None:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*batch)
        chunk_size = max(1, count * CHUNK_BYTES // max(1, swarms * _largest_array(traced)))
        if chunk_size >= count:  # reuse the trace
            outputs = jax.extend.core.jaxpr_as_fun(traced)(*jax.tree.leaves(batch))
            return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
    if chunk_size >= count:
        return function(*batch)
    whole = count - count % chunk_size
    chunks = jax.tree.map(lambda rows: rows[:whole].reshape(-1, chunk_size, *rows.shape[1:]), batch)
    stacked = jax.lax.map(lambda chunk: function(*chunk), chunks)
    results = jax.tree.map(lambda rows: rows.reshape(whole, *rows.shape[2:]), stacked)
    if whole == count:
        return results
    rest = function(*jax.tree.map(lambda rows: rows[whole:], batch))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), results, rest)
