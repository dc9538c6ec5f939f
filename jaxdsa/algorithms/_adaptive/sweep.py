"""Coordinate search: each candidate leaps along one axis, and successful leaps are combined."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import Differentiated, Scored
from jaxdsa._jax.control import computed_once
from jaxdsa._problem.objective import Scope
from jaxdsa.algorithms._adaptive.context import SearchContext
from jaxdsa.algorithms._adaptive.search import Origin, Proposal, Role, Standing

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
# The constants below were tuned on BBOB's instances 1 to 5.
_SHARE = 0.3
_LONGEST_LEAP = 0.7
_SHORTEST_LEAP = 0.0035
_SHORTEST_ESCAPE = 0.01
"""A leap that succeeds within so many widths of the box has only refined the same optimum."""
_FIRST_LEAPS = 60
_LEAPS_AFTER_ESCAPE = 160
"""A sweep is given up after so many fruitless leaps along each axis."""


def combined(axes: Array, scored: Scored) -> Array:
    """The first candidate, with the best successful leap along each axis.

    The first stays put, and `axes` is an (N, D) mask of the coordinate that each other changed.
    """
    fitness = scored.fitness[:, None]
    offers = jnp.where(axes & (fitness < fitness[0]), fitness, jnp.inf)
    best = computed_once(offers.min(axis=0))
    chosen = computed_once(jnp.where(offers == best, scored.points, -jnp.inf).max(axis=0))
    return jnp.where(best < jnp.inf, chosen, scored.points[0])


class Sweep(NamedTuple):
    centre: Array
    phase: Array
    """The place in the sequence of leaps at which this sweep starts."""
    age: Array
    leaps_left: Array
    """The leaps that may still be made along each axis."""

    @property
    def roles(self) -> tuple[Role, ...]:
        return (Role(_SHARE),)

    @classmethod
    def suits(cls, context: SearchContext) -> bool:
        """A leap along one axis breaks an equality."""
        return context.scope >= Scope.FIT and not context.equalities

    @classmethod
    def begin(cls, origin: Origin, context: SearchContext) -> "Sweep":
        leaps = jnp.asarray(_FIRST_LEAPS, origin.centre.dtype)
        return cls(origin.centre, context.random.uniform(), jnp.zeros((), np.int32), leaps)

    def recommended(self) -> Array:
        return self.centre

    def propose(self, count: int, standing: Standing, context: SearchContext) -> Proposal:
        """Draw leaps along the axes in turn. Golden-ratio steps cover all scales with few gaps."""
        dim, rows = len(self.centre), jnp.arange(count, dtype=np.int32)[:, None]
        numbers = self.age * (count - 1) + rows
        turn, axis = lax.div(numbers, np.int32(dim)), lax.rem(numbers, np.int32(dim))
        place = self.phase + turn.astype(self.phase.dtype) * _GOLDEN_RATIO
        signed = 2 * lax.rem(place, jnp.ones_like(place)) - 1
        lengths = _LONGEST_LEAP * jnp.exp(math.log(_SHORTEST_LEAP / _LONGEST_LEAP) * abs(signed))
        axes = (axis == jnp.arange(dim, dtype=np.int32)) & (rows > 0)
        points = self.centre + jnp.where(axes, jnp.sign(signed) * context.stride(lengths), 0)
        return Proposal(points, jnp.ones(count, bool), draws=(axes, lengths[:, 0]))

    def updated(
        self, proposal: Proposal, seen: Differentiated, standing: Standing, context: SearchContext
    ) -> "Sweep":
        (axes, lengths), scored, record = proposal.draws, seen.measured.scored, standing.best
        count, dim = scored.points.shape
        # Leaps that each helped may do harm together; then the sweep goes back to the best.
        harmed = scored.fitness[0] > record.fitness
        best = record.improved_by(scored.best())
        centre = jnp.where(harmed, best.points, combined(axes, scored))
        better = scored.fitness < jnp.minimum(scored.fitness[0], record.fitness)
        escaped = (better & (lengths > _SHORTEST_ESCAPE)).any()
        left = jnp.where(escaped, _LEAPS_AFTER_ESCAPE, self.leaps_left - (count - 1) / dim)
        return Sweep(centre, self.phase, self.age + 1, left)

    def is_over(self, count: int, moving: Array | bool) -> Array:
        return self.leaps_left < 0
