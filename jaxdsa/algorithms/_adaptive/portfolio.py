"""A wide batch holds several searches at once, which share the record."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context, Descent, Differentiated, Loop, Measure, Measured, Scored
from jaxdsa._jax.control import choose, masked_cond
from jaxdsa._problem.objective import Gradients
from jaxdsa.algorithms._adaptive import constraints
from jaxdsa.algorithms._adaptive.differences import continuous
from jaxdsa.algorithms._adaptive.evolution import Evolution
from jaxdsa.algorithms._adaptive.gaussian import recombined
from jaxdsa.algorithms._adaptive.memory import CHECKS, Record, same_optimum
from jaxdsa.algorithms._adaptive.newton import Newton
from jaxdsa.algorithms._adaptive.refinement import Refinement
from jaxdsa.algorithms._adaptive.settings import Settings
from jaxdsa.algorithms._adaptive.sweep import Sweep
from jaxdsa.algorithms._adaptive.values import clearly_below

# These constants were tuned on BBOB's instances 1 to 5.
_NEWTON_SHARE = 0.25
_SWEEP_SHARE = 0.125
_SELECTED_SHARE = 0.25
"""The share of the evolution strategy's samples that is selected. A wide batch is short of
generations and not of samples, so a longer step is worth more than a less noisy one."""


class Division(NamedTuple):
    """A batch's rows, in order: the record's checks, then each kind of search."""

    evolution: int
    sweep: int
    newtons: int
    each_newton: int
    """The rows of one quasi-Newton search, which suffice for a gradient or a line search."""

    @classmethod
    def of(cls, count: int, dim: int) -> "Division":
        each, sweep = max(dim, 8), int(_SWEEP_SHARE * count)
        newtons = int(_NEWTON_SHARE * count) // each
        return cls(count - CHECKS - sweep - newtons * each, sweep, newtons, each)

    def split(self, measured: Measured) -> tuple[Measured, Measured, Measured]:
        def rows(first: int, *shape: int) -> Measured:
            last = first + int(np.prod(shape))
            return Measured(*(a[first:last].reshape(shape + a.shape[1:]) for a in measured))

        return (
            rows(CHECKS, self.evolution),
            rows(CHECKS + self.evolution, self.sweep),
            rows(CHECKS + self.evolution + self.sweep, self.newtons, self.each_newton),
        )


def is_wide(count: int, dim: int) -> bool:
    """Tell whether a batch has room for two quasi-Newton searches beside the others."""
    return Division.of(count, dim).newtons >= 2


def _is_local(restarts: Array) -> Array:
    return restarts % 2 == 0


def _by_differences(context: Context) -> Context:
    """A wide batch has room for a whole gradient by differences, so it asks for none."""
    return dataclasses.replace(context, gradients=Gradients.NONE)


class Portfolio(NamedTuple):
    record: Record
    archive: Scored
    """The first rows are the quasi-Newton searches' best points, and the rest the start's."""
    evolution: Evolution
    restarts: Array
    """The number of times that the evolution strategy has begun again."""
    sweep: Sweep
    newtons: Newton
    """The searches, along a leading axis. The first refines each record that another kind sets."""
    polished: Array
    """The best fitness that a quasi-Newton search has found or started from."""
    refinement: Refinement

    @classmethod
    def begin(cls, start: Scored, settings: Settings, context: Context) -> "Portfolio":
        context = _by_differences(context)
        best, lanes = start.best(), Division.of(settings.population, context.space.dim).newtons
        newton = Newton.begin(settings.dense, context)
        return cls(
            Record.begin(start, context),
            start,
            Evolution.begin(recombined(start), settings.sigma, 1, settings.full, context),
            jnp.zeros((), np.int32),
            Sweep.begin(best.points, context),
            jax.tree.map(lambda part: jnp.broadcast_to(part, (lanes, *part.shape)), newton),
            jnp.full_like(best.fitness, jnp.inf),
            Refinement.begin(best, jnp.int32(Descent.UNDER_WAY)),
        )

    def members(self) -> Scored:
        return self.archive

    def recommended(self) -> Array:
        return jnp.where(self.record.moving, self.evolution.gaussian.mean, self.record.best.points)

    def descent(self) -> Array:
        return self.refinement.status

    def loop(self, settings: Settings, context: Context) -> Loop["Portfolio"]:
        context = _by_differences(context)
        dim, best = context.space.dim, self.record.best
        division, gaussian = Division.of(settings.population, dim), self.evolution.gaussian
        each = division.each_newton
        samples = gaussian.sample(division.evolution, context, _SELECTED_SHARE)
        leaps = self.sweep.leaps(division.sweep)
        modelled, needed = jax.vmap(lambda own: own.propose(each, each, context))(self.newtons)
        uniform = context.redraw(jnp.broadcast_to(best.points, modelled.shape))
        modelled = jnp.where(needed[..., None], modelled, uniform).reshape(-1, dim)
        applies = continuous(context.space).any()
        closing = context.closing & self.refinement.is_due(best, applies, context)
        polishing = self.newtons.starting[0] & (
            clearly_below(best.fitness, self.polished) | closing
        )
        modelled = jnp.where(
            polishing & (np.arange(len(modelled)) == 0)[:, None], best.points, modelled
        )
        measured = yield Measure(
            jnp.concatenate(
                [
                    jnp.broadcast_to(best.points, (CHECKS, dim)),
                    gaussian.mean + samples.offsets(),
                    self.sweep.centre + leaps.offsets(context),
                    modelled,
                ]
            )
        )

        record = self.record.checked(measured.scored, jnp.array(True))
        sampled, swept, descended = division.split(measured)
        rival = jnp.where(record.moving, jnp.inf, record.best.fitness)
        evolution = self.evolution.updated(samples, sampled, rival, context)
        record = record.improved_by(measured.scored.best())

        def advanced(newton: Newton, own: Measured, rival: Array) -> Newton:
            seen = Differentiated(own, jnp.column_stack(own[2:]), None)
            newton, aiming = newton.updated(seen, each, rival, context)
            return choose(aiming, newton.aimed(context, aiming), newton)

        newtons = jax.vmap(advanced)(
            self.newtons, descended, jnp.where(self._closer, jnp.inf, rival)
        )
        refinement, makes_way = self._refined(newtons, record.best, applies, closing, context)
        begins = newtons.over | (makes_way & (np.arange(division.newtons) == 0))
        fresh = Newton.begin(settings.dense, context)
        found = descended.scored.best()
        spare = settings.population - division.newtons
        offers = Scored(
            jnp.pad(found.points, ((0, spare), (0, 0))),
            jnp.pad(found.fitness, (0, spare), constant_values=np.inf),
        )
        after = Portfolio(
            record,
            self.archive.improved_by(offers),
            evolution,
            self.restarts,
            self.sweep.updated(leaps, swept.scored, best),
            jax.vmap(lambda begins, own: choose(begins, fresh, own))(begins, newtons),
            jnp.minimum(self.polished, found.fitness.min()),
            refinement,
        )
        over = jnp.where(
            record.moving, evolution.has_settled(), evolution.is_over(division.evolution)
        )
        return masked_cond(over, lambda after: after._restarted(settings, context), after)

    @property
    def _closer(self) -> Array:
        """Mark the search, if any, that is making the run's last descent. Only the first can."""
        is_first = np.arange(len(self.newtons.over)) == 0
        return is_first & (self.refinement.status == Descent.CLOSING.value)

    def _refined(
        self, newtons: Newton, best: Scored, applies: Array, closing: Array, context: Context
    ) -> tuple[Refinement, Array]:
        """Judge `best` by the descents, and tell whether the first must begin again from there."""
        near = same_optimum(newtons.base.x, best.points, context) & ~newtons.starting
        values = newtons.base.outputs[:, 0]
        if not constraints.count_of(context):  # with constraints, steps are often infeasible
            near &= ~clearly_below(best.fitness, values) | (
                abs(context.relative(newtons.base.x - best.points)).max(axis=1)
                <= np.finfo(values.dtype).eps ** 0.5
            )
        ended = (near | self._closer) & newtons.over & ~newtons.cut_short & applies
        refinement = self.refinement.ended_at(
            best, (ended & near & newtons.converged).any(), context
        )
        refinement = choose(ended.any(), refinement, self.refinement)
        counts = ~closing | (np.arange(len(near)) == 0)
        leading = ((near | self._closer) & counts & ~newtons.over).any() & applies
        return refinement.judged(best, applies, leading, closing, context), closing & ~leading

    def _restarted(self, settings: Settings, context: Context) -> "Portfolio":
        """The evolution strategy begins again: in turn at the record, small, and anywhere."""
        centre, local = self.record.best.points, _is_local(self.restarts) | self.record.moving
        mean = jnp.where(local, centre, context.redraw(centre))
        sigma = settings.sigma * jnp.where(local, 0.5 * 100 ** -context.random.uniform(), 1)
        pooling = jnp.where(local, 1, 2 ** (self.restarts // 2).astype(centre.dtype))
        evolution = Evolution.begin(mean, sigma, pooling, settings.full, context)
        return self._replace(evolution=evolution, restarts=self.restarts + 1)
