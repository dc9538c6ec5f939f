"""What outlasts a restart: the record, how far it is refined, and the minima found so far."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Descent, Scored, first_lowest
from jaxdsa._core.ranking import feasible_ceiling
from jaxdsa._core.state import Tally
from jaxdsa._jax.control import choose, decided
from jaxdsa._problem.objective import Gradients
from jaxdsa.algorithms._adaptive.context import SearchContext, clearly_below, nothing_at

CHECKS = 2
"""The record is evaluated again in so many candidates, to tell a moving objective from noise."""
_MOST_MINIMA, _TRIES_FOR_EACH = 32, 8
"""The list of minima is no longer, and for each of its rows only so many searches look."""
_LISTING_SHARE = 0.05
"""Descents look for them with this share of the budget, times its ampleness."""
_NEARBY = 0.01
"""A sample this near, as a share of the box or of the point if that is less, is in one basin."""


class Record(NamedTuple):
    best: Scored
    moving: Array
    """True if the objective had changed when the record was last evaluated again."""
    noise: Array
    """The difference between the two values that the record last gave."""
    slack: Array
    """The change that rounding may explain, as a value is worked out otherwise with a gradient."""

    @classmethod
    def begin(cls, start: Scored, context: SearchContext) -> "Record":
        fitness, zero = start.fitness, jnp.zeros((), start.fitness.dtype)
        slack = zero
        if context.gradients is not Gradients.NONE:
            sizes = jnp.where(fitness < feasible_ceiling(fitness.dtype), abs(fitness), 0)
            slack = 64 * np.finfo(fitness.dtype).eps * (sizes / len(sizes)).sum()
        return cls(start.best(), jnp.array(False), zero, slack)

    def checked(self, scored: Scored, checking: Array, context: SearchContext) -> "Record":
        """Judge the record by a batch that, if `checking`, began with `CHECKS` copies of it.

        While the objective moves, old values mean nothing, and the record is the batch's best.
        """
        old, first, second = self.best.fitness, scored.fitness[0], scored.fitness[1]
        changed = clearly_below(jnp.minimum(old, first), jnp.maximum(old, first))
        if context.gradients is not Gradients.NONE:
            is_clear = (abs(old - first) > self.slack) & (old < feasible_ceiling(old.dtype))
            changed &= is_clear | self.moving  # a moving record is worked out without a gradient
        alike = (first == second) & (first < jnp.inf) & (scored.points[0] == self.best.points).all()
        moving = jnp.where(checking, changed & alike, self.moving)
        is_measured = checking & (jnp.maximum(first, second) < feasible_ceiling(old.dtype))
        noise = jnp.where(is_measured, abs(first - second), self.noise)
        return Record(choose(moving, scored.best(), self.best), moving, noise, self.slack)

    def improved_by(self, found: Scored) -> "Record":
        return self._replace(best=self.best.improved_by(found))


class Minima(NamedTuple):
    """What the searches that ended by themselves have shown."""

    distinct: Scored
    """The distinct minima that have passed their test. An empty row has infinite fitness."""
    lowest: Scored
    tally: Tally
    """How many searches from unrelated starts ended at `lowest`, and how many ended at all."""
    has_kinks: Array
    """True once a test has failed. Of many stalls on kinks, some would pass by luck."""

    @classmethod
    def begin(cls, start: Scored) -> "Minima":
        points, zero, no = start.points[:_MOST_MINIMA], jnp.zeros((), np.int32), jnp.array(False)
        return cls(nothing_at(points), nothing_at(points[0]), Tally(zero, zero), no)

    def after(
        self, ends: Scored, passed: Array, failed: Array, unrelated: Array, context: SearchContext
    ) -> "Minima":
        """Note the searches that have just ended. The others' rows have infinite fitness."""
        best, ended = ends.best(), ends.fitness < feasible_ceiling(ends.fitness.dtype)
        is_new = ended.any() & (best.fitness < self.lowest.fitness)
        is_new = decided(is_new & ~context.same_minimum(best, self.lowest))
        lowest = self.lowest.improved_by(best)
        confirming = (ended & unrelated & context.same_minimum(ends, lowest)).sum(dtype=np.int32)
        at_best = jnp.where(is_new, jnp.maximum(confirming, 1), self.tally.at_best + confirming)
        total = self.tally.total + (ended & unrelated).sum(dtype=np.int32)
        tally = Tally(at_best, jnp.maximum(total, at_best))
        minimum = ends._replace(fitness=jnp.where(passed, ends.fitness, jnp.inf)).best()
        same = context.same_basin(self.distinct.points, minimum.points)
        distinct = archived(self.distinct, minimum, same)
        return Minima(distinct, lowest, tally, self.has_kinks | failed.any())

    def has_room(self, spent: Array, context: SearchContext) -> Array:
        """Tell whether more minima are wanted, and descents that have `spent` so much may look."""
        is_early = self.tally.total < _TRIES_FOR_EACH * len(self.distinct.fitness)
        is_open = (self.distinct.fitness.max() == jnp.inf) & ~self.has_kinks
        allowed = _LISTING_SHARE * context.ampleness * context.max_evals.astype(spent.dtype)
        return is_open & is_early & (context.ampleness > 1) & (spent < allowed)

    def has(self, point: Array, context: SearchContext) -> Array:
        listed = self.distinct.fitness < jnp.inf
        return (listed & context.same_basin(self.distinct.points, point)).any()

    def judged(self, best: Scored, is_covered: Array, context: SearchContext) -> "Minima":
        """Void the confirmations unless `best` is the lowest minimum or a descent's end."""
        holds = is_covered | context.same_minimum(self.lowest, best)
        return self._replace(tally=Tally(jnp.where(holds, self.tally.at_best, 0), self.tally.total))


def archived(archive: Scored, found: Scored, same: Array | bool = False) -> Scored:
    """Let `found` compete with a row of `archive` that is the `same`, or else with the worst."""
    row = first_lowest(jnp.where(same, -jnp.inf, -archive.fitness))
    this = jnp.arange(len(archive.fitness), dtype=np.int32) == row
    return archive.improved_by(Scored(found.points, jnp.where(this, found.fitness, jnp.inf)))


class Refinement(NamedTuple):
    """A run may end once a local search has ended at its best point. This keeps track of that."""

    end: Scored
    """The point at which a local search from the best point last ended."""
    converged: Array
    """True if that search found the point to be a minimum."""
    kinked: Array
    """True if gradients cannot judge: their test failed, or samples improved on it nearby."""
    status: Array
    """The number of a `Descent`."""

    @classmethod
    def begin(cls, point: Array, status: Array | Descent = Descent.UNDER_WAY) -> "Refinement":
        return cls(nothing_at(point), jnp.array(False), jnp.array(False), jnp.int32(status))

    def covers(self, best: Scored, context: SearchContext) -> Array:
        """Tell whether `best` differs from that end by no more than rounding explains."""
        change = best.points - self.end.points
        slight = abs(change) <= np.finfo(change.dtype).eps ** 0.5 * abs(best.points)
        if context.equalities:  # their tolerance lets every coordinate move a little
            moved, size = (abs(context.relative(one)).max() for one in (change, best.points))
            slight |= moved <= np.finfo(change.dtype).eps ** 0.5 * size
        same_point = (slight | context.negligible(change)).all() & (self.end.fitness < jnp.inf)
        return decided(same_point | ~clearly_below(best.fitness, self.end.fitness))

    def after_sampling(self, best: Scored, context: SearchContext) -> "Refinement":
        """Note whether samples have refuted the last descent, or have found another basin."""
        distance = abs(context.relative(best.points - self.end.points)).max()
        nearby = distance <= _NEARBY * jnp.minimum(abs(context.relative(best.points)).max(), 1)
        refuted = (self.converged | self.kinked) & nearby
        return self._replace(kinked=jnp.where(self.covers(best, context), self.kinked, refuted))

    def ended_at(
        self, found: Scored, converged: Array, margin: Array, context: SearchContext
    ) -> "Refinement":
        """Note that a local search has ended at the best point. A `margin` below it is no gain."""
        stands = self.converged & self.covers(found, context)
        lowest = jnp.minimum(found.fitness - margin, self.end.fitness)
        return self._replace(end=Scored(found.points, lowest), converged=converged | stands)

    def wants_test(self, best: Scored, context: SearchContext) -> Array:
        """Tell whether a descent that stalls at `best` should verify it."""
        return ~self.kinked & ~(self.converged & self.covers(best, context))

    def is_due(self, best: Scored, applies: Array, context: SearchContext) -> Array:
        """Tell whether a descent should begin at `best`, where descents apply."""
        return applies & ~self.kinked & ~self.covers(best, context)

    def judged(
        self, best: Scored, applies: Array, leading: Array, closing: Array, context: SearchContext
    ) -> "Refinement":
        """Set the status. A local search is `leading` if it holds `best`, and may be `closing`."""
        going = choose(closing, np.int32(Descent.CLOSING), np.int32(Descent.UNDER_WAY))
        idle = jnp.where(self.is_due(best, applies, context), np.int32(Descent.DUE), 0)
        ended = jnp.where(self.converged, np.int32(Descent.CONVERGED), np.int32(Descent.NONE))
        unrefined = jnp.where(leading, going, idle)
        return self._replace(status=jnp.where(self.covers(best, context), ended, unrefined))
