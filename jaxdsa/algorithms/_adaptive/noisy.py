"""The search under noise: one Gaussian that never trusts a single value, and never restarts.

A step size that shrinks until the noise drowns the differences between samples has stopped
learning. So sigma is held where the ranks still mean something, and precision comes instead from
averaging the mean's path (Polyak and Juditsky).

Constraints have no noise. Samples are ranked by an augmented Lagrangian, and before the run ends
the average takes the shortest steps to feasibility.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context, Descent, Differentiated, Loop, Measure, Scored
from jaxdsa._jax.control import choose, rarely
from jaxdsa._problem.objective import Gradients
from jaxdsa.algorithms._adaptive import constraints
from jaxdsa.algorithms._adaptive.constraints import Lagrangian
from jaxdsa.algorithms._adaptive.covariance import DiagonalCovariance, FullCovariance
from jaxdsa.algorithms._adaptive.gaussian import Gaussian, Samples
from jaxdsa.algorithms._adaptive.newton import Newton
from jaxdsa.algorithms._adaptive.settings import Settings
from jaxdsa.algorithms._selection import ranks

_NOISE_SHARE = 0.3
"""Of the ranks' variance. Above it sigma may not shrink, and slowly grows."""
_SIGMA_GAIN = 0.05
_SMOOTHING = 0.2
_AVERAGING = 4
"""Generation t of T has a weight in the average that grows as t to this power less one."""
_FIRST_POOLING, _LAST_POOLING = 2, 4
_FIRST_GAIN, _LAST_GAIN = 3, 0.15
_MANY_WEIGHTS_SIGMA = 0.375
"""The first sigma with a diagonal covariance, as a share of `speed`."""
_WIDTHS_IN_SIZES, _AMPLE_EVALUATIONS = 10, 8
"""Tuned on tanh networks of 100 to 100,000 weights."""


def _batch_size(dim: int) -> int:
    """Several times the exact search's, since noise is averaged over a batch."""
    return 32 if dim <= 30 else 64


def _sized(full: bool, context: Context) -> Context:
    """The context whose widths follow the size of `x0`, wherever the width is only a guess.

    With few evaluations for each weight, most of a step is a random walk, so steps are shorter.
    """
    space = context.space
    width = jnp.minimum(space.width, _WIDTHS_IN_SIZES * space.first_unit)
    if not full:
        ample = context.max_evals.astype(space.dtype) / (_AMPLE_EVALUATIONS * space.dim)
        width *= jnp.where(space.first_unit < space.width, jnp.sqrt(jnp.minimum(ample, 1)), 1)
    return dataclasses.replace(context, space=dataclasses.replace(space, width=width))


def _centred_ranks(fitness: Array) -> Array:
    """From about -1 for the best to 1 for the worst. Equal values get equal ranks."""
    order = (fitness[:, None] > fitness[None]).astype(fitness.dtype)
    return (order - order.T).mean(axis=1)


class NoisySearch(NamedTuple):
    gaussian: Gaussian
    average: Array
    first_sigma: Array
    noise_share: Array
    """How much of the ranks' variance a second evaluation of one point shows."""
    latest: Scored
    age: Array
    lagrangian: Lagrangian | None
    restoration: Newton | None
    """The search for a feasible point near the average."""

    @classmethod
    def begin(
        cls,
        start: Scored,
        population: int | None,
        speed: Array | float,
        settings: Settings,
        context: Context,
    ) -> "NoisySearch":
        """At `x0`, since a starting point that beat it may only have been lucky."""
        space, zero, full = context.space, jnp.zeros((), context.space.dtype), settings.full
        mean = start.best().points
        if space.x0 is not None and space.starts is None:
            mean = jnp.where(context.nit == 0, space.x0, mean)
        covariance = (FullCovariance if full else DiagonalCovariance).identity(
            space.dim, space.dtype
        )
        sigma = zero + speed * (1 if full else _MANY_WEIGHTS_SIGMA)
        gaussian = Gaussian(
            mean, sigma, covariance, jnp.zeros_like(mean), zero + (_FIRST_POOLING if full else 1)
        )
        latest = start.take(jnp.arange(population or _batch_size(space.dim)) % len(start.points))
        lagrangian = restoration = None
        if constraints.count_of(context):
            lagrangian = Lagrangian.begin(context)
            exact = dataclasses.replace(context, gradients=Gradients.NONE)
            restoration = Newton.begin(settings.dense, exact)._replace(restoring=jnp.array(True))
        return cls(
            gaussian, mean, sigma, zero + _NOISE_SHARE, latest, zero, lagrangian, restoration
        )

    def loop(self, settings: Settings, context: Context) -> Loop["NoisySearch"]:
        total, context = len(self.latest.fitness), _sized(settings.full, context)
        count = total - (2 if total > 8 else 1)
        samples = self.gaussian.sample(count, context)
        offsets = samples.offsets()
        points = self.gaussian.mean + jnp.concatenate([offsets, offsets[: total - count]])
        if (newton := self.restoration) is None or self.lagrangian is None:
            scored = yield points
            return self._adapted(samples, scored, scored.fitness, settings, context)

        restores = context.closing & ~newton.over
        steps, needed = newton.propose(total, 1, context)
        steps = jnp.where(newton.starting, self.average, steps)
        needed |= np.arange(total) == 0
        measured = yield Measure(jnp.where(restores, steps, points), needed | ~restores)

        def restored(newton: Newton) -> Newton:
            seen = Differentiated(measured, jnp.column_stack(measured[2:]), None)
            after, aiming = newton.updated(seen, 1, jnp.inf + 0 * self.age, context)
            feasible = (constraints.excesses(after.base.outputs[1:], context) == 0).all()
            after = choose(aiming, after.aimed(context), after)
            return after._replace(over=after.over | feasible)

        lagrangian = self.lagrangian.updated(measured, self.gaussian.pooling, context)
        merits = lagrangian.merits(measured, context)
        merits = jnp.where(merits.min() < jnp.inf, merits, measured.fitness)
        after = self._adapted(samples, measured.scored, merits, settings, context)
        after = choose(restores, self, after._replace(lagrangian=lagrangian))
        return after._replace(restoration=rarely(restores, restored, newton))

    def _adapted(
        self, samples: Samples, scored: Scored, merits: Array, settings: Settings, context: Context
    ) -> "NoisySearch":
        """After a generation whose last rows repeat its first."""
        total, offsets = len(merits), samples.offsets()
        count, centred = len(offsets), _centred_ranks(merits)
        variance, changes = (centred**2).mean(), centred[count:] - centred[: total - count]
        share = jnp.where(variance > 0, (changes**2).mean() / (2 * variance), 1)
        share = self.noise_share + _SMOOTHING * (share - self.noise_share)
        adapted = self.gaussian.adapted(samples, ranks(merits[:count]), context)
        adapted = self._with_floor(adapted, share, samples.steps, variance == 0, context)
        if settings.full:
            adapted = adapted._replace(
                pooling=_FIRST_POOLING * (_LAST_POOLING / _FIRST_POOLING) ** context.progress
            )
        else:
            adapted = self._with_long_step(adapted, offsets, centred[:count], context)

        weight = jnp.minimum(_AVERAGING / (self.age + 1), 1)
        average = self.average + weight * (adapted.mean - self.average)
        after = self._replace(
            gaussian=adapted, average=average, noise_share=share, latest=scored, age=self.age + 1
        )
        cut_short = (context.nfev < context.max_evals) & (context.nfev + total > context.max_evals)
        return choose(cut_short, self, after)

    def _with_floor(
        self, adapted: Gaussian, share: Array, steps: Array, flat: Array, context: Context
    ) -> Gaussian:
        """Noise raises sigma no higher than it began, but a plateau raises it until it is left."""
        first = self.first_sigma / jnp.sqrt((steps**2).mean())
        ceiling = first * jnp.where(flat, 4, 1)
        raised = self.gaussian.sigma * (share / _NOISE_SHARE) ** _SIGMA_GAIN
        sigma = jnp.maximum(adapted.sigma, jnp.minimum(raised, ceiling))
        if isinstance(adapted.covariance, DiagonalCovariance):  # its long steps mislead the path
            sigma = jnp.clip(sigma, first * (1 - context.progress), ceiling)
        return adapted._replace(sigma=sigma)

    def _with_long_step(
        self, adapted: Gaussian, offsets: Array, centred: Array, context: Context
    ) -> Gaussian:
        """With many weights a generation is a stochastic gradient step, whose rate falls.

        Half of it is CMA-ES's step. The other half uses the worse samples too, which is less noisy.
        """
        before, space = self.gaussian.mean, context.space
        by_all = (-2 * centred[:, None] * offsets).mean(axis=0)
        gain = _FIRST_GAIN + (_LAST_GAIN - _FIRST_GAIN) * context.progress
        mean = before + gain * (adapted.mean - before + by_all) / 2
        margin = abs(offsets).mean(axis=0)
        return adapted._replace(mean=jnp.clip(mean, space.lower - margin, space.upper + margin))

    def members(self) -> Scored:
        return self.latest

    def recommended(self) -> Array:
        if (newton := self.restoration) is None:
            return self.average
        return jnp.where(newton.starting, self.average, newton.base.x)

    def descent(self) -> Array | None:
        """`patience` waits until the answer has been made feasible."""
        if self.restoration is None:
            return None
        return jnp.where(self.restoration.over, np.int32(Descent.NONE), np.int32(Descent.DUE))
