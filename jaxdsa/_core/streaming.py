"""Batches whose rows are made on demand, so that a large population is never stored."""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._jax.control import computed_once
from jaxdsa._jax.random import Random, Words
from jaxdsa._types import PyTree

MOST_STORED_VARIABLES = 10_000
"""Under noise, longer rows are made on demand. 64 rows of this length take 2.5 MB."""


@dataclasses.dataclass(frozen=True)
class Rows:
    """Stands in for (count, D) points, wherever the driver takes or gives a batch."""

    count: int
    make: Callable[[Array, Array], Array]
    """This makes one row, given `sources` and the row's number."""
    sources: Array
    """The (K, D) points from which every row is made."""
    picks: bool = False
    """True if each coordinate of a row is that of some source, unchanged."""

    def __len__(self) -> int:
        return self.count

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, self.sources.shape[-1]

    def __getitem__(self, index: Array | int) -> Array:
        """One row, or a row for each entry of a vector."""
        numbers = jnp.asarray(index, np.int32)
        make = jax.vmap(self.make, (None, 0)) if numbers.ndim else self.make
        return make(self.sources, numbers)

    def as_points(self) -> Array:
        """Itself, for a `Batch` or a `Scored`, whose public type is an array."""
        return cast(Array, self)


def whole(points: PyTree) -> PyTree:
    """The points as one array, if they are `Rows`."""
    return points[jnp.arange(len(points), dtype=np.int32)] if isinstance(points, Rows) else points


def mapped(function: Callable[[Array], Array], points: Array) -> Array:
    """`function(points)`, worked out once, for a function of each coordinate by itself."""
    if not isinstance(points, Rows):
        return computed_once(function(points))
    if points.picks:
        changed = dataclasses.replace(points, sources=computed_once(function(points.sources)))
    else:
        changed = dataclasses.replace(points, make=lambda *given: function(points.make(*given)))
    return changed.as_points()


def with_first(given: Array, points: Array) -> Array:
    """The points, with the rows of `given` in place of their first."""
    if not isinstance(points, Rows):
        return jnp.concatenate([given, points[len(given) :]])

    def make(sources: Array, row: Array) -> Array:
        own = jnp.asarray(given)[jnp.minimum(row, len(given) - 1)]
        return jnp.where(row < len(given), own, points.make(sources, row))

    return Rows(len(points), make, points.sources).as_points()


def stream_after(key: Words, number: Array, like: Array) -> Random:
    """A key's stream, after `number` draws of a vector `like` this one."""
    # The stream's counter is added to its key's first word.
    skipped = number.astype(np.uint32) * np.array([len(like), 0], np.uint32)
    return Random(key + skipped, like.dtype)
