"""What every search knows of its problem, and which differences are large enough to count."""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context, Scored

_AMPLE_COST = 190
"""This times D^1.5 evaluations let an evolution strategy converge. It is tuned on BBOB."""
_SAME_BASIN = 0.01
"""Points this near along every axis, in widths of the box, count as being in one basin."""
_SAME_POINT = 1e-3
"""A search confirms a minimum if it ends within this share of each coordinate."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class SearchContext(Context):
    """A loop's context, with `AdaptiveDSA`'s settings worked out for its problem."""

    population: int
    """The candidates in a batch."""
    frugal: bool
    """True if a batch may leave out candidates that its search does not need."""
    speed: float
    full: bool
    """True if the covariance is a D by D matrix."""
    dense: bool
    """True if the inverse Hessian is."""
    wide: bool = False
    """True if the searches run side by side."""

    @property
    def ampleness(self) -> Array:
        """The budget, as a multiple of that in which an evolution strategy converges."""
        return self.max_evals.astype(self.space.dtype) / (_AMPLE_COST * self.space.dim**1.5)

    @property
    def continuous(self) -> Array:
        return (self.space.width > 0) & ~jnp.asarray(self.space.whole())

    @property
    def constraints(self) -> int:
        """The length of a vector of levels: the inequalities' values, and then the equalities'."""
        return self.inequalities + self.equalities

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.constraints) >= self.inequalities

    def violations(self, levels: Array) -> Array:
        return jnp.where(self.is_equality, abs(levels), jnp.maximum(levels, 0))

    def excesses(self, levels: Array) -> Array:
        """The amount by which each level fails to be feasible."""
        tolerance = jnp.asarray(self.equality_tolerance, levels.dtype)
        allowed = jnp.pad(jnp.broadcast_to(tolerance, (self.equalities,)), (self.inequalities, 0))
        return jnp.maximum(self.violations(levels) - allowed, 0)

    def with_widths(self, width: Array) -> Self:
        return dataclasses.replace(self, space=dataclasses.replace(self.space, width=width))

    def negligible(self, change: Array) -> Array:
        """Mark the coordinates of a move that are too small to matter, even beside 0."""
        smallest = float(np.finfo(change.dtype).eps) ** 2 * jnp.minimum(self.space.width, 1)
        return abs(change) <= smallest

    def same_basin(self, points: Array, point: Array) -> Array:
        return abs(self.relative(points - point)).max(axis=-1) < _SAME_BASIN

    def same_minimum(self, ends: Scored, best: Scored) -> Array:
        """Mark the `ends` that have the value of `best`, or that lie at it, as they must near 0."""
        size = jnp.clip(abs(best.points), _SAME_POINT * self.space.width, self.space.width)
        is_near = (abs(ends.points - best.points) <= _SAME_POINT * size).all(axis=-1)
        is_level = abs(ends.fitness - best.fitness) <= rounding(best.fitness)
        return (is_near | is_level) & (jnp.maximum(ends.fitness, best.fitness) < jnp.inf)


def resolution(value: Array) -> Array:
    """The smallest change near `value` that is worth searching for."""
    return max(4 * float(np.finfo(value.dtype).eps), 1e-13) * abs(value)


def rounding(value: Array) -> Array:
    """The most by which two searches that end at one optimum, near `value`, should differ."""
    return max(64 * float(np.finfo(value.dtype).eps), 1e-9) * abs(value)


def clearly_below(value: Array, other: Array) -> Array:
    return value + rounding(value) < other


def nothing_at(points: Array) -> Scored:
    return Scored(points, jnp.full(points.shape[:-1], jnp.inf, points.dtype))
