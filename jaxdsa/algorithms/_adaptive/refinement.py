"""A run may end once a local search has ended at its best point. This keeps track of that."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context, Descent, Scored
from jaxdsa._jax.control import choose, decided
from jaxdsa.algorithms._adaptive.values import clearly_below, negligible

_NEARBY = 0.01
"""A sample this near, as a share of the box or of the point if that is less, is in one basin."""


class Refinement(NamedTuple):
    end: Scored
    """The point at which a local search from the best point last ended."""
    converged: Array
    """True if that search found the point to be a minimum."""
    kinked: Array
    """True if gradients cannot judge: their test failed, or samples improved on it nearby."""
    status: Array
    """The number of a `Descent`."""

    @classmethod
    def begin(cls, best: Scored, status: Array) -> "Refinement":
        no = jnp.array(False)
        return cls(best._replace(fitness=jnp.full_like(best.fitness, jnp.inf)), no, no, status)

    def covers(self, best: Scored, context: Context) -> Array:
        """Tell whether `best` differs from that end by no more than rounding explains."""
        change = best.points - self.end.points
        slight = abs(change) <= np.finfo(change.dtype).eps ** 0.5 * abs(best.points)
        if context.equalities:  # their tolerance lets every coordinate move a little
            moved, size = (abs(context.relative(one)).max() for one in (change, best.points))
            slight |= moved <= np.finfo(change.dtype).eps ** 0.5 * size
        same_point = (slight | negligible(change, context)).all() & (self.end.fitness < jnp.inf)
        return decided(same_point | ~clearly_below(best.fitness, self.end.fitness))

    def after_sampling(self, best: Scored, context: Context) -> "Refinement":
        """Note whether samples have refuted the last descent, or have found another basin."""
        distance = abs(context.relative(best.points - self.end.points)).max()
        nearby = distance <= _NEARBY * jnp.minimum(abs(context.relative(best.points)).max(), 1)
        refuted = (self.converged | self.kinked) & nearby
        return self._replace(kinked=jnp.where(self.covers(best, context), self.kinked, refuted))

    def ended_at(
        self, found: Scored, converged: Array, margin: Array, context: Context
    ) -> "Refinement":
        """Note that a local search has ended at the best point. A `margin` below it is no gain."""
        stands = self.converged & self.covers(found, context)
        lowest = jnp.minimum(found.fitness - margin, self.end.fitness)
        return self._replace(end=Scored(found.points, lowest), converged=converged | stands)

    def wants_test(self, best: Scored, context: Context) -> Array:
        """Tell whether a descent that stalls at `best` should verify it."""
        return ~self.kinked & ~(self.converged & self.covers(best, context))

    def is_due(self, best: Scored, applies: Array, context: Context) -> Array:
        """Tell whether a descent should begin at `best`, where descents apply."""
        return applies & ~self.kinked & ~self.covers(best, context)

    def judged(
        self, best: Scored, applies: Array, leading: Array, closing: Array, context: Context
    ) -> "Refinement":
        """Set the status. A local search is `leading` if it holds `best`, and may be `closing`."""
        going = choose(closing, np.int32(Descent.CLOSING), np.int32(Descent.UNDER_WAY))
        idle = jnp.where(self.is_due(best, applies, context), np.int32(Descent.DUE), 0)
        ended = jnp.where(self.converged, np.int32(Descent.CONVERGED), np.int32(Descent.NONE))
        unrefined = jnp.where(leading, going, idle)
        return self._replace(status=jnp.where(self.covers(best, context), ended, unrefined))
