"""The search under noise: one Gaussian that never trusts a single value, and never restarts.

A step size that shrinks until the noise drowns the differences between samples has stopped
learning. So sigma is held where the ranks still mean something, and precision comes instead from
averaging the mean's path (Polyak and Juditsky).

Constraints have no noise. Samples are ranked by an augmented Lagrangian, and before the run ends
the average takes the shortest steps to feasibility.
"""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import Descent, Differentiate, Loop, Scored
from jaxdsa._core.streaming import Rows, stream_after, whole
from jaxdsa._jax.control import choose, computed_once, masked_cond
from jaxdsa._problem.objective import Gradients
from jaxdsa.algorithms._adaptive.context import SearchContext, nothing_at
from jaxdsa.algorithms._adaptive.evolution import Lagrangian
from jaxdsa.algorithms._adaptive.gaussian import Gaussian, Samples, rank_weights
from jaxdsa.algorithms._adaptive.newton import Newton, Phase
from jaxdsa.algorithms._adaptive.search import Standing
from jaxdsa.algorithms._selection import ranks

_BITS = 32
_ADDED_AT_ONCE = 8
"""Draws that one pass over the weights adds up. More would take longer to compile."""
# These are tuned on instances 1 to 5 of BBOB with added noise, and on small tanh networks.
_NOISE_SHARE = 0.3
"""The share of the ranks' variance above which sigma may not shrink, and slowly grows."""
_SIGMA_GAIN = 0.05
_PLATEAU_SIGMA = 4
"""How many times its first value sigma may become while a generation's values are all equal."""
_SMOOTHING = 0.2
_AVERAGING = 4
"""Generation t of T has a weight in the average that grows as t to this power less one."""
_FIRST_POOLING, _LAST_POOLING = 2, 4
_FIRST_GAIN, _LAST_GAIN = 3, 0.15
_MANY_WEIGHTS_SIGMA = 0.375
"""The first sigma with a diagonal covariance, as a share of `speed`."""
_WIDTHS_IN_SIZES, _AMPLE_EVALUATIONS = 10, 8
"""These two are tuned on tanh networks of 100 to 100,000 weights."""
_MEAN_SIZE = 0.8
"""The mean size of a standard normal draw."""


def _batch_size(context: SearchContext) -> int:
    """A batch is several times the exact search's, since noise is averaged over it."""
    usual = 32 if context.space.dim <= 30 else 64
    return usual if context.frugal else context.population


def _first_sigma(context: SearchContext) -> Array:
    share = 1 if context.full else _MANY_WEIGHTS_SIGMA
    return jnp.asarray(context.speed * share, context.space.dtype)


def _sized(context: SearchContext) -> SearchContext:
    """The context whose widths follow the size of `x0`, wherever the width is only a guess.

    With few evaluations for each weight, most of a step is a random walk, so steps are shorter.
    """
    space = context.space
    width = jnp.minimum(space.width, _WIDTHS_IN_SIZES * space.first_unit)
    if not context.full:
        ample = context.max_evals.astype(space.dtype) / (_AMPLE_EVALUATIONS * space.dim)
        width *= jnp.where(space.first_unit < space.width, jnp.sqrt(jnp.minimum(ample, 1)), 1)
    return context.with_widths(width)


def _centred_ranks(fitness: Array) -> Array:
    """Ranks from about -1 for the best to 1 for the worst. Equal values get equal ranks."""
    order = (fitness[:, None] > fitness[None]).astype(fitness.dtype)
    return (order - order.T).mean(axis=1)


def _first_mean(start: Scored, context: SearchContext) -> Array:
    """A search begins at `x0`, since a starting point that beat it may only have been lucky."""
    space, best = context.space, start.best().points
    if space.x0 is None or space.starts is not None:
        return best
    return jnp.where(context.nit == 0, space.x0, best)


def _long_gain(context: SearchContext) -> Array:
    return _FIRST_GAIN + (_LAST_GAIN - _FIRST_GAIN) * context.progress


def _averaged(average: Array, mean: Array, age: Array) -> Array:
    return average + jnp.minimum(_AVERAGING / (age + 1), 1) * (mean - average)


def _is_cut_short(total: int, context: SearchContext) -> Array:
    """Tell whether the budget ends inside this generation, which then teaches nothing."""
    return (context.nfev < context.max_evals) & (context.nfev + total > context.max_evals)


class NoisySearch(NamedTuple):
    gaussian: Gaussian
    average: Array
    noise_share: Array
    """How much of the ranks' variance a second evaluation of one point shows."""
    members: Scored
    age: Array
    lagrangian: Lagrangian | None
    restoration: Newton | None
    """The search for a feasible point near the average."""

    @classmethod
    def begin(cls, start: Scored, context: SearchContext) -> Self:
        mean, zero = _first_mean(start, context), jnp.zeros((), context.space.dtype)
        pooling = _FIRST_POOLING if context.full else 1
        gaussian = Gaussian.round(mean, _first_sigma(context), pooling, context.full)
        latest = start.take(jnp.arange(_batch_size(context)) % len(start.points))
        lagrangian, restoration = Lagrangian.begin(context), None
        if context.constraints:
            by_differences = dataclasses.replace(context, gradients=Gradients.NONE)
            restoration = Newton.begin(mean, context.space.width, False, by_differences)
            restoration = restoration._replace(restoring=jnp.array(True))
        return cls(gaussian, mean, zero + _NOISE_SHARE, latest, zero, lagrangian, restoration)

    def loop(self, context: SearchContext) -> Loop["NoisySearch"]:
        total = len(self.members.fitness)
        repeated = 2 if total > 8 else 1
        # The restoration's line search makes one trial at a time, whatever the population.
        context = dataclasses.replace(_sized(context), frugal=True)
        samples = self.gaussian.sample(total - repeated, context)
        points = self.gaussian.mean + jnp.concatenate([samples.offsets, samples.offsets[:repeated]])
        if (newton := self.restoration) is None or self.lagrangian is None:
            scored = yield points
            return self._adapted(samples, scored, scored.fitness, context)

        restores, own = context.closing & ~newton.is_in(Phase.OVER), newton.propose(total, context)
        steps = jnp.where(newton.is_in(Phase.CHOOSING), self.average, own.points)
        seen = yield Differentiate(jnp.where(restores, steps, points), own.mask | ~restores, None)
        measured, unknown = seen.measured, nothing_at(self.average)

        def restored(newton: Newton) -> Newton:
            after = newton.updated(own.draws, seen, Standing(unknown, unknown.fitness), context)
            feasible = (context.excesses(after.base.outputs[1:]) == 0).all()
            return after._replace(phase=jnp.where(feasible, np.int32(Phase.OVER), after.phase))

        lagrangian = self.lagrangian.updated(seen, self.gaussian.pooling, context)
        merits = lagrangian.merits(seen, context)
        merits = jnp.where(merits.min() < jnp.inf, merits, measured.fitness)
        after = self._adapted(samples, measured.scored, merits, context)
        after = choose(restores, self, after._replace(lagrangian=lagrangian))
        return after._replace(restoration=masked_cond(restores, restored, newton))

    def _adapted(
        self, samples: Samples, scored: Scored, merits: Array, context: SearchContext
    ) -> "NoisySearch":
        """The search after a generation whose last rows repeat its first."""
        total, offsets = len(merits), samples.offsets
        count, centred = len(offsets), _centred_ranks(merits)
        variance, changes = (centred**2).mean(), centred[count:] - centred[: total - count]
        share = jnp.where(variance > 0, (changes**2).mean() / (2 * variance), 1)
        share = self.noise_share + _SMOOTHING * (share - self.noise_share)
        adapted = self.gaussian.adapted(samples, ranks(merits[:count]), context)
        adapted = self._with_floor(adapted, share, samples.steps, variance == 0, context)
        if context.full:
            pooling = _FIRST_POOLING * (_LAST_POOLING / _FIRST_POOLING) ** context.progress
            adapted = adapted._replace(pooling=pooling)
        else:
            adapted = self._with_long_step(adapted, offsets, centred[:count], context)

        average = _averaged(self.average, adapted.mean, self.age)
        after = self._replace(
            gaussian=adapted, average=average, noise_share=share, members=scored, age=self.age + 1
        )
        return choose(_is_cut_short(total, context), self, after)

    def _with_floor(
        self, adapted: Gaussian, share: Array, steps: Array, flat: Array, context: SearchContext
    ) -> Gaussian:
        """Noise raises sigma no higher than it began, but a plateau raises it until it is left."""
        first = _first_sigma(context) / jnp.sqrt((steps**2).mean())
        ceiling = first * jnp.where(flat, _PLATEAU_SIGMA, 1)
        raised = self.gaussian.sigma * (share / _NOISE_SHARE) ** _SIGMA_GAIN
        sigma = jnp.maximum(adapted.sigma, jnp.minimum(raised, ceiling))
        if not context.full:  # its long steps mislead the path
            sigma = jnp.clip(sigma, first * (1 - context.progress), ceiling)
        return adapted._replace(sigma=sigma)

    def _with_long_step(
        self, adapted: Gaussian, offsets: Array, centred: Array, context: SearchContext
    ) -> Gaussian:
        """Take a stochastic gradient step, whose rate falls over the budget. It suits many weights.

        Half of it is CMA-ES's step. The other half uses the worse samples too, which is less noisy.
        """
        before, space = self.gaussian.mean, context.space
        by_all = (-2 * centred[:, None] * offsets).mean(axis=0)
        mean = before + _long_gain(context) * (adapted.mean - before + by_all) / 2
        margin = abs(offsets).mean(axis=0)
        return adapted._replace(mean=jnp.clip(mean, space.lower - margin, space.upper + margin))

    def recommended(self) -> Array:
        if (newton := self.restoration) is None:
            return self.average
        return jnp.where(newton.is_in(Phase.CHOOSING), self.average, newton.base.x)

    def descent(self) -> Array | None:
        """Give the descent's status, so that `patience` waits until the answer is feasible."""
        if self.restoration is None:
            return None
        is_over = self.restoration.is_in(Phase.OVER)
        return jnp.where(is_over, np.int32(Descent.NONE), np.int32(Descent.DUE))


class Corners(NamedTuple):
    """A generation of random corners of a box, where weights are too many to learn a covariance.

    Each weight moves up or down by a fixed step, as in Spall's simultaneous perturbation. A sum
    over many weights is then as good as normal, and a draw costs one bit. So one word for each
    weight serves 32 mirrored pairs, and a candidate is made again more quickly than it could be
    stored. The rows are corners, the second half mirroring the first, and then one pair on a line.
    """

    centre: Array
    reach: Array
    """The step along each coordinate."""
    line: Array
    """The last pair's offset from the centre."""
    key: Array

    def rows(self, count: int) -> Rows:
        corners = count - 2
        draws = corners - corners // 2

        def make(sources: Array, row: Array) -> Array:
            mirrored, draw = jnp.divmod(row.astype(np.uint32), np.uint32(draws))
            bits = self._bits_from(draw) & 1
            corner = jnp.where(bits != mirrored, sources[1], sources[0])
            on_line = jnp.where(row == corners, sources[2], sources[3])
            return jnp.where(row < corners, corner, on_line)

        offsets = jnp.stack([-self.reach, self.reach, self.line, -self.line])
        return Rows(count, make, self.centre[None] + offsets, picks=True)

    def weighted_offsets(self, weights: Array) -> Array:
        """The sum of the rows' offsets from the centre, with a weight for each row."""
        along_line = (weights[-2] - weights[-1]) * self.line
        return self._weighted_signs(weights[:-2]) * self.reach + along_line

    def _weighted_signs(self, weights: Array) -> Array:
        own, mirrored = jnp.split(weights, [len(weights) - len(weights) // 2])
        folded = own - jnp.pad(mirrored, (0, len(own) - len(mirrored)))
        groups = jnp.pad(folded, (0, -len(own) % _ADDED_AT_ONCE)).reshape(-1, _ADDED_AT_ONCE)

        def add(total: Array, group: tuple[Array, Array]) -> tuple[Array, None]:
            first, weights = group
            bits = self._bits_from(first)
            for place, weight in enumerate(weights):
                total += jnp.where(bits & np.uint32(1 << place) != 0, weight, -weight)
            return total, None

        firsts = jnp.arange(0, groups.size, _ADDED_AT_ONCE, dtype=np.uint32)
        return lax.scan(add, jnp.zeros_like(self.centre), (firsts, groups))[0]

    def _bits_from(self, draw: Array) -> Array:
        """Give each weight a word whose lowest bits are the signs of this draw and the next few."""
        words = stream_after(self.key, draw // _BITS, self.centre).bits(self.centre.shape)
        return words >> (draw % _BITS)


class StreamedSearch(NamedTuple):
    """`NoisySearch`'s long steps, for so many weights that it stores no generation.

    It adapts no scales, since their rate of learning falls as one over the number of weights.
    Instead one pair of each generation lies on the line from the average through the mean. That
    carries a steady drift further, and takes back a walk that was mostly noise.
    """

    mean: Array
    average: Array
    sigma: Array
    latest: Corners
    fitness: Array
    """The fitness of the latest generation."""
    age: Array

    @classmethod
    def begin(cls, start: Scored, context: SearchContext) -> Self:
        mean, still = _first_mean(start, context), jnp.zeros_like(context.space.width)
        latest = Corners(start.best().points, still, still, jnp.zeros(2, np.uint32))
        fitness = jnp.full(_batch_size(context), start.fitness.min())
        return cls(mean, mean, _first_sigma(context), latest, fitness, jnp.zeros((), mean.dtype))

    def loop(self, context: SearchContext) -> Loop["StreamedSearch"]:
        count, space = len(self.fitness), _sized(context).space
        reach, line = self.sigma * space.width, self.mean - self.average
        # The line is no longer than a corner's offset, in which each coordinate counts as 1.
        length = jnp.sqrt(((line / jnp.where(reach > 0, reach, 1)) ** 2).mean())
        line /= jnp.maximum(length, 1)
        corners = Corners(self.mean, reach, line, context.random.bits((2,)))
        fitness = (yield corners.rows(count).as_points()).fitness

        centred = _centred_ranks(fitness)
        by_better = jnp.asarray(np.maximum(rank_weights(count), 0), space.dtype)[ranks(fitness)]
        weights = _long_gain(context) * (by_better / 2 - centred / count)
        mean = self.mean + corners.weighted_offsets(weights)
        margin = _MEAN_SIZE * reach
        mean = computed_once(jnp.clip(mean, space.lower - margin, space.upper + margin))
        raised = self.sigma / _NOISE_SHARE**_SIGMA_GAIN
        ceiling = _first_sigma(context) * jnp.where((centred == 0).all(), _PLATEAU_SIGMA, 1)
        average, sigma = _averaged(self.average, mean, self.age), jnp.minimum(raised, ceiling)
        after = StreamedSearch(mean, average, sigma, corners, fitness, self.age + 1)
        return choose(_is_cut_short(count, context), self, after)

    @property
    def members(self) -> Scored:
        return Scored(whole(self.latest.rows(len(self.fitness))), self.fitness)

    def recommended(self) -> Array:
        return self.average
