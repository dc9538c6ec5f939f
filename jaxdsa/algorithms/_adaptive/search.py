"""One search in a narrow batch, of whichever kind the schedule chose."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context, Loop, Measure, Measured, Scored
from jaxdsa._jax.control import rarely
from jaxdsa.algorithms._adaptive.evolution import Evolution
from jaxdsa.algorithms._adaptive.memory import CHECKS, Record
from jaxdsa.algorithms._adaptive.neighbours import integer_neighbours
from jaxdsa.algorithms._adaptive.newton import Newton
from jaxdsa.algorithms._adaptive.schedule import Kind, Schedule
from jaxdsa.algorithms._adaptive.settings import Settings
from jaxdsa.algorithms._adaptive.sweep import Sweep

_CHECK_EVERY = 128
"""Loops of the evolution strategy between evaluations of the record."""
_GLOBAL_SIGMA, _LOCAL_SIGMA = 0.7, 0.1
"""In units of `speed`. The second is an upper end: a draw takes off up to a factor of ten."""
_BRANCHING = 0.75
"""The share of quasi-Newton restarts that begin at integer neighbours of known optima."""


def _unmeasured(measured: Measured, rows: Array) -> Measured:
    """As if `rows` had not been evaluated."""
    return Measured(
        measured.points,
        jnp.where(rows, jnp.inf, measured.fitness),
        jnp.where(rows, jnp.nan, measured.values),
        jnp.where(rows[:, None], jnp.nan, measured.inequalities),
        jnp.where(rows[:, None], jnp.nan, measured.equalities),
    )


class Search(NamedTuple):
    """It has the arrays of every kind, since shapes are fixed, and uses those of its own."""

    kind: Array
    at_record: Array
    """Whether it began there."""
    from_mean: Array
    """Whether a quasi-Newton search is to try the Gaussian's mean as its start."""
    began: Array
    """The count of evaluations then."""
    found: Scored
    """Its best point."""
    evolution: Evolution
    newton: Newton
    sweep: Sweep

    @classmethod
    def begin(
        cls, kind: Array, centre: Array, schedule: Schedule, settings: Settings, context: Context
    ) -> "Search":
        at_record, local = ~schedule.tried[kind], kind == Kind.LOCAL.value
        mean = jnp.where(at_record, centre, context.redraw(centre))
        small = _LOCAL_SIGMA / 10 ** context.random.uniform()
        sigma = settings.sigma * jnp.where(local, small, _GLOBAL_SIGMA)
        pooling = jnp.where(local, 1, schedule.pooling)
        return cls(
            kind,
            at_record,
            ~schedule.tried[Kind.GLOBAL],
            context.nfev,
            Scored(mean, jnp.full((), jnp.inf, mean.dtype)),
            Evolution.begin(mean, sigma, pooling, settings.full, context),
            Newton.begin(settings.dense, context),
            Sweep.begin(centre, context),
        )

    def loop(
        self, record: Record, optima: Array, settings: Settings, context: Context
    ) -> Loop[tuple["Search", Record]]:
        """One batch. Now and then its first rows evaluate the record again."""
        count, sweeping, descending = (
            settings.population,
            self._is(Kind.SWEEP),
            self._is(Kind.NEWTON),
        )
        due = ~sweeping & (context.nit % _CHECK_EVERY == 0)
        checking = jnp.where(descending, self.newton.starting, due)
        checks = checking & (np.arange(count) < CHECKS)
        samples, leaps = self.evolution.gaussian.sample(count, context), self.sweep.leaps(count)
        points = jnp.where(
            sweeping,
            self.sweep.centre + leaps.offsets(context),
            self.evolution.gaussian.mean + samples.offsets(),
        )
        batch = points, jnp.ones(count, bool)
        points, needed = rarely(
            descending, lambda _: self._descent(optima, settings, context), batch
        )
        points = jnp.where(checks[:, None], record.best.points, points)
        measured = yield Measure(points, needed | checks if settings.frugal else None)

        record = record.checked(measured.scored, checking)
        measured = _unmeasured(measured, checks & ~(descending & self.at_record))
        scored, known = measured.scored, record.best.improved_by(self.found)
        # A search that refines the record, or follows a moving one, cannot lag behind it.
        rival = jnp.where(self.at_record | record.moving, jnp.inf, record.best.fitness)
        evolution = self.evolution.updated(samples, measured, rival, context)
        sweep = rarely(sweeping, lambda sweep: sweep.updated(leaps, scored, known), self.sweep)
        newton, aiming = rarely(
            descending,
            lambda pair: pair[0].updated(measured, settings.on_line, rival, context),
            (self.newton, jnp.array(False)),
        )
        newton = rarely(aiming, lambda newton: newton.aimed(context), newton)
        found = self.found.improved_by(scored.best())
        found = found._replace(fitness=jnp.where(record.moving, jnp.inf, found.fitness))
        return self._replace(found=found, evolution=evolution, newton=newton, sweep=sweep), record

    def is_over(self, moving: Array, count: int) -> Array:
        """If the objective is `moving`, only a local evolution strategy can follow it."""
        over = jnp.where(self._is(Kind.SWEEP), self.sweep.is_over(), self.evolution.is_over(count))
        over = jnp.where(self._is(Kind.NEWTON), self.newton.over, over)
        return jnp.where(moving, ~self._is(Kind.LOCAL) | self.evolution.has_settled(), over)

    def _is(self, kind: Kind) -> Array:
        return self.kind == kind.value

    def _descent(self, optima: Array, settings: Settings, context: Context) -> tuple[Array, Array]:
        """A quasi-Newton search's candidates, and which are needed.

        Uniform points fill the spare rows, and a search from anywhere starts at their best.
        """
        mean, own = self.evolution.gaussian.mean, np.arange(settings.population) == CHECKS
        points, needed = self.newton.propose(settings.population, settings.on_line, context)
        uniform = context.redraw(jnp.broadcast_to(mean, points.shape))
        spare = jnp.where((self.newton.starting & self.from_mean & own)[:, None], mean, uniform)
        starts = self.newton.starting & jnp.where(self.from_mean, own, ~self.at_record)
        if context.space.integer is not None:
            drawn = context.random.uniform() < _BRANCHING
            branching = self.newton.starting & ~self.at_record & drawn
            neighbours, are_new = integer_neighbours(optima, context)
            spare = jnp.where(branching & are_new[:, None], neighbours, spare)
            starts |= branching
        return jnp.where(needed[:, None], points, spare), needed | starts
