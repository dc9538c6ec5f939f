"""The search space: bounds, the starting region, integers and logarithmic scales."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._problem.layout import array_module
from jaxdsa._types import Numbers


class LogScale(NamedTuple):
    """The coordinates along which the search moves in the logarithm."""

    used: Numbers
    integer: Numbers
    lower: Array
    """The lower sides, in the user's units."""
    upper: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """The box in which an algorithm searches, as vectors of length D. It is `context.space`.

    An integer's range reaches half a unit past its end values, and a `Log` variable's is that of
    its logarithm. The attributes below, `dim`, `dtype` and `clip` are public.

    >>> from jaxdsa import Problem
    >>> space = Problem(sum, [(-5, 5), (0, 1)]).space
    >>> space.width.tolist(), space.clip(jnp.array([7.0, 0.5])).tolist()
    ([10.0, 1.0], [5.0, 0.5])

    Attributes:
        lower: The lower sides, which are -inf where the box is open.
        upper: The upper sides, likewise.
        width: The starting region's widths. They are finite, and 0 for a pinned variable.
    """

    lower: Array
    upper: Array
    start_lower: Array
    start_upper: Array
    width: Array
    x0: Array | None
    integer: Array | None
    log: LogScale | None = None
    starts: Array | None = None
    """The (K, D) starting points in the user's units, `x0` first, unless `x0` says them exactly."""
    scale: Array | None = None
    """The unit of the first steps: the width, or twice `x0` where it is open with no `spread`."""
    unordered: Array | None = None
    """Marks the integers that are the places of labels, of which no two are nearer than others."""

    @property
    def dim(self) -> int:
        """The number of variables, D."""
        return self.lower.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """The floating type of the search."""
        return self.lower.dtype

    def clip(self, points: Array) -> Array:
        """The nearest finite points in the box. A NaN coordinate goes to the lower side."""
        largest = np.finfo(self.dtype).max
        lower, upper = jnp.maximum(self.lower, -largest), jnp.minimum(self.upper, largest)
        points = jnp.where(points > lower, points, lower)
        return jnp.where(points < upper, points, upper)

    @property
    def first_unit(self) -> Array:
        """The length along each coordinate that the first steps should follow."""
        return self.width if self.scale is None else self.scale

    def unit_at(self, point: Array) -> Array:
        """Give the first steps' length for a search from `point`, which may have outgrown `x0`."""
        return jnp.minimum(jnp.maximum(self.first_unit, 2 * abs(point)), self.width)

    def snap(self, points: Numbers) -> Numbers:
        """Round the integer coordinates. NumPy stays NumPy."""
        if self.integer is None:
            return points
        xp = array_module(self, points)
        whole = xp.clip(xp.round(points), xp.ceil(self.lower), xp.floor(self.upper))
        return xp.where(self.integer, whole, points)

    def decode(self, points: Numbers) -> Numbers:
        """Map points of the box to what the objective sees. NumPy stays NumPy."""
        if (log := self.log) is None:
            return self.snap(points)
        xp = array_module(self, points)
        grown = xp.exp(xp.where(log.used, points, 0))
        grown = xp.clip(xp.where(log.integer, xp.round(grown), grown), log.lower, log.upper)
        grown = xp.where(
            points <= self.lower, log.lower, xp.where(points >= self.upper, log.upper, grown)
        )
        return xp.where(log.used, grown, self.snap(points))

    def encode(self, points: Numbers) -> Numbers:
        """Map the user's points to the search's coordinates. NumPy stays NumPy."""
        if self.log is None:
            return points
        xp = array_module(self, points)
        return xp.where(self.log.used, xp.log(xp.where(self.log.used, points, 1)), points)

    def whole(self) -> Numbers:
        """Mark the coordinates that the objective sees as integers."""
        marks = self.integer if self.integer is not None else np.zeros(self.dim, bool)
        return marks if self.log is None else marks | self.log.integer

    def sides(self) -> tuple[Numbers, Numbers]:
        """The box in the user's units."""
        if (log := self.log) is None:
            return self.lower, self.upper
        xp = array_module(self)
        return xp.where(log.used, log.lower, self.lower), xp.where(log.used, log.upper, self.upper)

    def decode_slope(self, point: Numbers) -> Numbers:
        """The derivative of `decode`, at a point in the user's units."""
        xp = array_module(self, point)
        slope = xp.ones_like(point) if self.log is None else xp.where(self.log.used, point, 1)
        return xp.where(self.whole(), 0, slope)

    def probes(self, count: int) -> Numbers:
        """Fixed points of the starting region, in the user's units. Stored runs rely on them."""
        xp = array_module(self)
        turns = np.arange(1, count * self.dim + 1).reshape(count, self.dim) * (5**0.5 - 1) / 2
        share = (0.05 + 0.9 * (turns % 1)).astype(self.dtype)
        points = self.start_lower[None] * (1 - share) + self.start_upper[None] * share
        lower, upper = self.sides()
        if (log := self.log) is not None:
            points = xp.where(log.used, xp.exp(xp.where(log.used, points, 0)), points)
        whole = xp.clip(xp.round(points), xp.ceil(lower)[None], xp.floor(upper)[None])
        return xp.where(self.whole()[None], whole, xp.clip(points, lower[None], upper[None]))

    def is_valid(self) -> Numbers:
        """Say whether the bounds make a box.

        Traced ones cannot be refused, so a result reports it.
        """
        xp = array_module(self)
        ordered = (self.lower <= self.upper) & (self.start_lower <= self.start_upper)
        return (ordered & xp.isfinite(self.start_lower) & xp.isfinite(self.start_upper)).all(
            axis=-1
        )

    def is_runaway(self, points: Numbers) -> Numbers:
        """Mark the points that have left along an open side, by 1e15 starting widths."""
        beyond = array_module(self, points).maximum(
            self.start_lower - points, points - self.start_upper
        )
        return (unbounded(self) & (beyond / 1e15 > self.width)).any(axis=-1)


def unbounded(space: Space) -> Numbers:
    """Mark the coordinates that lack a bound on either side."""
    if space.x0 is None:  # An open side needs x0, and a constant costs a compiled loop nothing.
        return np.zeros(space.lower.shape, bool)
    return (abs(space.lower) == np.inf) | (abs(space.upper) == np.inf)
