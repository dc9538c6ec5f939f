"""One run of the evolution strategy: a Gaussian, adapted until its samples stop improving."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxdsa._core.algorithm import Differentiated
from jaxdsa._problem.objective import Scope
from jaxdsa._problem.space import unbounded
from jaxdsa.algorithms._adaptive.context import SearchContext, resolution
from jaxdsa.algorithms._adaptive.gaussian import Gaussian
from jaxdsa.algorithms._adaptive.search import Origin, Proposal, Role, Standing, Start
from jaxdsa.algorithms._selection import ranks

# These rates were tuned on COCO's instances 1 to 5.
_MULTIPLIER_RATE = 0.2
_PENALTY_RATE = 0.2
# These constants were tuned on BBOB's instances 1 to 5.
_GLOBAL_SHARE, _LOCAL_SHARE = 1.0, 0.4
_NARROW_SIGMAS, _WIDE_SIGMAS = (0.7, 0.1, 10), (1.0, 0.5, 100)
"""The first global and local sigmas, in units of `speed`, and the most that divides a local one."""
_ROOMY_DIM = 100
"""Beyond this dimension sigma starts smaller, as it takes D / N generations to shrink."""
_POOLING_POWER, _LARGEST_FIRST_POOLING = 4 / 3, 5
"""The first global search's pooling is this power of the budget's ampleness, up to the second."""
_LARGEST_OPEN_POOLING = 3
"""Without bounds sigma may have to grow by many decades, which pooling slows down."""
_SETTLED_GENERATIONS = 3
_WIDENING = 1.4
_CONSTRAINED_PATIENCE = 3
"""While multipliers are being learnt, progress does not show in the fitness."""


def _mean_and_deviation(columns: Array) -> tuple[Array, Array]:
    """The mean and the mean absolute deviation of each column's finite entries.

    Nothing is squared, so nothing overflows.
    """
    known = jnp.isfinite(columns)
    count = known.sum(axis=0).astype(columns.dtype)
    mean = jnp.where(known, columns, 0).sum(axis=0) / count
    return mean, jnp.where(known, abs(columns - mean), 0).sum(axis=0) / count


class Lagrangian(NamedTuple):
    """The method of multipliers, with one update a generation.

    Each penalty follows the samples' spread, so that no scaling of the objective or of a
    constraint changes the ranking.
    """

    multipliers: Array
    penalties: Array
    """The weight of each constraint's squared level. It is 0 until it is known."""

    @classmethod
    def begin(cls, context: SearchContext) -> Self | None:
        zeros = jnp.zeros(context.constraints, context.space.dtype)
        return cls(zeros, zeros) if context.constraints else None

    def updated(self, seen: Differentiated, pooling: Array, context: SearchContext) -> "Lagrangian":
        values, levels = seen.outputs[:, 0], seen.outputs[:, 1:]
        mean, deviation = _mean_and_deviation(levels)
        _, spread = _mean_and_deviation(values + (levels * self.multipliers).sum(axis=1))
        suited = jnp.where(spread > 0, spread, 1) / deviation / deviation
        faded = self.penalties * (suited / self.penalties) ** (_PENALTY_RATE / pooling)
        penalties = jnp.where(self.penalties > 0, faded, suited)
        penalties = jnp.where(jnp.isfinite(penalties), penalties, self.penalties)
        change = _MULTIPLIER_RATE / pooling * penalties * jnp.clip(mean, -deviation, deviation)
        multipliers = self.multipliers + change
        multipliers = jnp.where(context.is_equality, multipliers, jnp.maximum(multipliers, 0))
        multipliers = jnp.where(jnp.isfinite(multipliers), multipliers, self.multipliers)
        return Lagrangian(multipliers, penalties)

    def merits(self, seen: Differentiated, context: SearchContext) -> Array:
        """Rockafellar's augmented Lagrangian; infinite where something is unknown."""
        slack = jnp.where(self.penalties > 0, -self.multipliers / self.penalties, 0)
        levels = jnp.maximum(seen.outputs[:, 1:], jnp.where(context.is_equality, -jnp.inf, slack))
        terms = levels * (self.multipliers + self.penalties / 2 * levels)
        merits = seen.outputs[:, 0] + terms.sum(axis=1)
        return jnp.where(jnp.isfinite(merits), merits, jnp.inf)


class Evolution(NamedTuple):
    gaussian: Gaussian
    lagrangian: Lagrangian | None
    first_sigma: Array
    lowest: Array
    lowest_median: Array
    stalled_for: Array
    settled_for: Array

    @property
    def roles(self) -> tuple[Role, ...]:
        """A global search, pooled over ever more generations, and a local one."""
        return Role(_GLOBAL_SHARE, restarts=True), Role(_LOCAL_SHARE, is_local=True)

    @classmethod
    def suits(cls, context: SearchContext) -> bool:
        return context.scope is Scope.WHOLE

    @classmethod
    def begin(cls, origin: Origin, context: SearchContext) -> "Evolution":
        centre, anywhere = origin.centre, origin.start == Start.ANYWHERE.value
        large, small, spread = _WIDE_SIGMAS if context.wide else _NARROW_SIGMAS
        sigma = jnp.where(origin.is_local, small / spread ** context.random.uniform(), large)
        is_open = unbounded(context.space).any()
        largest = jnp.where(is_open, _LARGEST_OPEN_POOLING, _LARGEST_FIRST_POOLING)
        first = jnp.clip(context.ampleness**_POOLING_POWER, 1, 1 if context.wide else largest)
        pooling = jnp.where(origin.is_local, 1, first * 2 ** jnp.asarray(origin.turns, first.dtype))
        mean = jnp.where(anywhere, context.redraw(centre), centre)
        speed = context.speed * min(1, math.sqrt(_ROOMY_DIM / context.space.dim))
        gaussian = Gaussian.round(mean, speed * sigma, pooling, context.full)
        zero, lagrangian = jnp.zeros((), context.space.dtype), Lagrangian.begin(context)
        return cls(gaussian, lagrangian, gaussian.sigma, zero + jnp.inf, zero + jnp.inf, zero, zero)

    def recommended(self) -> Array:
        return self.gaussian.mean

    def propose(self, count: int, standing: Standing, context: SearchContext) -> Proposal:
        samples = self.gaussian.sample(count, context)
        return Proposal(self.gaussian.mean + samples.offsets, jnp.ones(count, bool), draws=samples)

    def updated(
        self, proposal: Proposal, seen: Differentiated, standing: Standing, context: SearchContext
    ) -> "Evolution":
        samples, fitness = proposal.draws, seen.measured.fitness
        gaussian, lagrangian = self.gaussian, self.lagrangian
        if lagrangian is None:
            merits, places = fitness, ranks(fitness)
        else:
            lagrangian = lagrangian.updated(seen, gaussian.pooling, context)
            merits = lagrangian.merits(seen, context)
            # Samples without a merit come last, in the order of the feasibility rules.
            places = ranks(jnp.where(merits < jnp.inf, ranks(merits), len(merits) + ranks(fitness)))
            merits = jnp.where(merits.min() < jnp.inf, merits, fitness)
        worse_half = places >= len(places) // 2
        lowest, median = fitness.min(), jnp.where(worse_half, fitness, jnp.inf).min()
        improved = (median < self.lowest_median) | (lowest < self.lowest)

        # It has settled if its samples are alike, or converge on something far behind the record.
        spread = merits.max() - merits.min()
        narrowed = gaussian.sigma * samples.mean_step.mean() < self.first_sigma / 10
        behind = 10 * spread < jnp.minimum(merits.min(), self.lowest) - standing.rival
        settled = ~(spread > 8 * resolution(merits.min())) | (narrowed & behind)
        # Where half of the samples tie for best, the steps are shorter than a terrace is wide.
        # The halves are split by merit, so the best fitness may lie in the worse one without a tie.
        ties = (merits.min() == jnp.where(worse_half, merits, jnp.inf).min()) & (lowest < jnp.inf)
        widening = jnp.where(ties, _WIDENING, 1)
        adapted = gaussian.adapted(samples, places, context)
        return Evolution(
            adapted._replace(sigma=adapted.sigma * widening.astype(lowest.dtype)),
            lagrangian,
            self.first_sigma,
            jnp.minimum(lowest, self.lowest),
            jnp.minimum(median, self.lowest_median),
            jnp.where(improved, 0, self.stalled_for + 1),
            jnp.where(settled, self.settled_for + 1, 0),
        )

    def is_over(self, count: int, moving: Array | bool) -> Array:
        dim, pooling = len(self.gaussian.mean), self.gaussian.pooling
        patience = 20 + 7 * dim**1.5 / count
        if self.lagrangian is not None:
            patience *= _CONSTRAINED_PATIENCE
        stalled = self.stalled_for > patience * pooling
        has_settled = self.settled_for >= _SETTLED_GENERATIONS * pooling
        return has_settled | (stalled & jnp.logical_not(moving))
