"""The record and the distinct points at which searches ended, which outlast a restart."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context, Scored, first_lowest
from jaxdsa._core.ranking import feasible_ceiling
from jaxdsa._core.state import Tally
from jaxdsa._jax.control import choose, decided
from jaxdsa._problem.objective import Gradients
from jaxdsa.algorithms._adaptive.settings import ampleness
from jaxdsa.algorithms._adaptive.values import clearly_below, rounding

CHECKS = 2
"""The record is evaluated again in so many candidates, to tell a moving objective from noise."""
_SAME_OPTIMUM = 0.01
"""Points this near along every axis, in widths of the box, count as one optimum."""
_SAME_POINT = 1e-3
"""A search confirms a minimum if it ends within this share of each coordinate."""
_MOST_MINIMA, _TRIES_FOR_EACH = 32, 8
"""The list of minima is no longer, and for each of its rows only so many searches look."""


class Record(NamedTuple):
    best: Scored
    moving: Array
    """True if the objective had changed when the record was last evaluated again."""
    noise: Array
    """The difference between the two values that the record last gave."""
    slack: Array
    """The change that rounding may explain, as a value is worked out otherwise with a gradient."""

    @classmethod
    def begin(cls, start: Scored, context: Context) -> "Record":
        fitness, zero = start.fitness, jnp.zeros((), start.fitness.dtype)
        slack = zero
        if context.gradients is not Gradients.NONE:
            sizes = jnp.where(fitness < feasible_ceiling(fitness.dtype), abs(fitness), 0)
            slack = 64 * np.finfo(fitness.dtype).eps * (sizes / len(sizes)).sum()
        return cls(start.best(), jnp.array(False), zero, slack)

    def checked(self, scored: Scored, checking: Array, context: Context) -> "Record":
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

    def swamps_differences(self, value: Array) -> Array:
        """Tell whether its noise is over a hundredth of a forward difference taken at `value`."""
        return self.noise > 0.01 * float(np.finfo(value.dtype).eps) ** 0.5 * abs(value)

    def improved_by(self, found: Scored) -> "Record":
        return self._replace(best=self.best.improved_by(found))


def same_optimum(points: Array, point: Array, context: Context) -> Array:
    return abs(context.relative(points - point)).max(axis=-1) < _SAME_OPTIMUM


def same_minimum(ends: Scored, best: Scored, context: Context) -> Array:
    """Mark the `ends` that have the value of `best`, or that lie at it, as they must near 0."""
    width = context.space.width
    size = jnp.clip(abs(best.points), _SAME_POINT * width, width)
    is_near = (abs(ends.points - best.points) <= _SAME_POINT * size).all(axis=-1)
    is_level = abs(ends.fitness - best.fitness) <= rounding(best.fitness)
    return (is_near | is_level) & (jnp.maximum(ends.fitness, best.fitness) < jnp.inf)


class Minima(NamedTuple):
    """What the searches that ended by themselves have shown."""

    distinct: Scored
    """The distinct minima that have passed their test. An empty row has infinite fitness."""
    lowest: Scored
    tally: Tally
    """How many searches from unrelated starts ended at `lowest`, and how many ended at all."""
    holds_best: Array
    has_kinks: Array
    """True once a test has failed. Of many stalls on kinks, some would pass by luck."""

    @classmethod
    def begin(cls, start: Scored) -> "Minima":
        points, zero = start.points[:_MOST_MINIMA], jnp.zeros((), np.int32)
        no = jnp.array(False)
        empty = Scored(points, jnp.full(len(points), jnp.inf, points.dtype))
        return cls(empty, Scored(points[0], empty.fitness[0]), Tally(zero, zero), no, no)

    def after(
        self, ends: Scored, are_minima: Array, failed: Array, unrelated: Array, context: Context
    ) -> "Minima":
        """Note the searches that have just ended. The others' rows have infinite fitness."""
        best, ended = ends.best(), ends.fitness < feasible_ceiling(ends.fitness.dtype)
        is_new = ended.any() & (best.fitness < self.lowest.fitness)
        is_new = decided(is_new & ~same_minimum(best, self.lowest, context))
        lowest = self.lowest.improved_by(best)
        confirming = (ended & unrelated & same_minimum(ends, lowest, context)).sum(dtype=np.int32)
        at_best = jnp.where(is_new, jnp.maximum(confirming, 1), self.tally.at_best + confirming)
        total = self.tally.total + (ended & unrelated).sum(dtype=np.int32)
        minimum = ends._replace(fitness=jnp.where(are_minima, ends.fitness, jnp.inf)).best()
        tally = Tally(at_best, jnp.maximum(total, at_best))
        return Minima(
            archived(self.distinct, minimum, context),
            lowest,
            tally,
            self.holds_best,
            self.has_kinks | failed.any(),
        )

    def has_room(self, context: Context) -> Array:
        """Tell whether more minima are wanted for the list, and the budget can pay for them."""
        is_early = self.tally.total < _TRIES_FOR_EACH * len(self.distinct.fitness)
        is_open = (self.distinct.fitness.max() == jnp.inf) & ~self.has_kinks
        return is_open & is_early & (ampleness(context) > 1)

    def has(self, point: Array, context: Context) -> Array:
        listed = self.distinct.fitness < jnp.inf
        return (listed & same_optimum(self.distinct.points, point, context)).any()

    def judged(self, best: Scored, is_covered: Array, context: Context) -> "Minima":
        """Note whether `best` is the lowest minimum, as it is if a descent's end covers it."""
        return self._replace(holds_best=is_covered | same_minimum(self.lowest, best, context))

    @property
    def tally_of_best(self) -> Tally:
        return self.tally._replace(at_best=jnp.where(self.holds_best, self.tally.at_best, 0))


def archived(archive: Scored, found: Scored, context: Context) -> Scored:
    """Let `found` compete with a row of `archive` at the same optimum, or else with the worst."""
    same = same_optimum(archive.points, found.points, context)
    return offered(archive, found, first_lowest(jnp.where(same, -jnp.inf, -archive.fitness)))


def offered(archive: Scored, found: Scored, row: Array) -> Scored:
    this = jnp.arange(len(archive.fitness), dtype=np.int32) == row
    return archive.improved_by(Scored(found.points, jnp.where(this, found.fitness, jnp.inf)))
