"""One search in a narrow batch, of whichever kind the schedule chose."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import Context, Differentiate, Differentiated, Loop, Measured, Scored
from jaxdsa._jax.control import masked_cond
from jaxdsa.algorithms._adaptive.evolution import Evolution
from jaxdsa.algorithms._adaptive.hops import drawn_near_and_far
from jaxdsa.algorithms._adaptive.memory import CHECKS, Record
from jaxdsa.algorithms._adaptive.neighbours import integer_neighbours
from jaxdsa.algorithms._adaptive.newton import Newton
from jaxdsa.algorithms._adaptive.schedule import Kind, Schedule
from jaxdsa.algorithms._adaptive.settings import Settings
from jaxdsa.algorithms._adaptive.sweep import Sweep

_CHECK_EVERY = 128
"""The evolution strategy evaluates the record again once in so many loops."""
# The constants below were tuned on BBOB's instances 1 to 5.
_GLOBAL_SIGMA, _LOCAL_SIGMA = 0.7, 0.1
"""The first sigmas, in units of `speed`. A draw divides the local one by up to ten."""
_BRANCHING = 0.75
"""The share of quasi-Newton restarts that begin at integer neighbours of known optima."""


class Start(enum.IntEnum):
    """The place at which a search begins."""

    RECORD = 0
    ANYWHERE = 1
    POINT = 2
    """The search begins at a point that it is given."""
    RECORD_OR_POINT = 3
    """The search begins at the better of the record and that point."""


def _unmeasured(seen: Differentiated, rows: Array) -> Differentiated:
    """Blank out `rows`, as if they had not been evaluated."""
    measured = Measured(
        seen.measured.points,
        jnp.where(rows, jnp.inf, seen.measured.fitness),
        jnp.where(rows, jnp.nan, seen.measured.values),
        *(jnp.where(rows[:, None], jnp.nan, levels) for levels in seen.measured[3:]),
    )
    return Differentiated(measured, jnp.where(rows[:, None], jnp.nan, seen.outputs), seen.jacobian)


class Search(NamedTuple):
    """One search. Shapes are fixed, so it has the arrays of every kind, and uses its own."""

    kind: Array
    at_record: Array
    """True if the search refines the record, or the user's own starting point."""
    start: Array
    began: Array
    """The count of evaluations when the search began."""
    found: Scored
    """The search's best point. Before any evaluation it is the point that was given."""
    evolution: Evolution
    newton: Newton
    sweep: Sweep

    @classmethod
    def begin(
        cls,
        kind: Array,
        start: Array,
        centre: Array,
        schedule: Schedule,
        exact: Array,
        settings: Settings,
        context: Context,
        share: Array | None = None,
    ) -> "Search":
        """A search that begins round `centre`, as `start` says.

        A descent's gradients may be `exact`, and its units a `share` of the usual ones.
        """
        space, at_record, local = context.space, ~schedule.tried[kind], kind == Kind.LOCAL.value
        mean = jnp.where(start == Start.ANYWHERE.value, context.redraw(centre), centre)
        small = _LOCAL_SIGMA / 10 ** context.random.uniform()
        sigma = settings.sigma * jnp.where(local, small, _GLOBAL_SIGMA)
        pooling = jnp.where(local, 1, schedule.pooling)
        unit = space.unit_at(mean) * (1 if share is None else share)
        return cls(
            kind,
            at_record,
            start,
            context.nfev,
            Scored(mean, jnp.full((), jnp.inf, mean.dtype)),
            Evolution.begin(mean, sigma, pooling, settings.full, context),
            Newton.begin(settings.dense, context, unit, exact),
            Sweep.begin(centre, context),
        )

    def loop(
        self,
        record: Record,
        to_beat: Array | None,
        optima: Array,
        settings: Settings,
        context: Context,
    ) -> Loop[tuple["Search", Record]]:
        """Make one batch. Now and then its first rows evaluate the record again.

        A descent gives up when it cannot reach the fitness `to_beat`, or else the record's.
        """
        count = settings.population
        sweeping, descending = self.is_of(Kind.SWEEP), self.is_of(Kind.NEWTON)
        due = ~sweeping & (lax.rem(context.nit, np.int32(_CHECK_EVERY)) == 0)
        opens = self.newton.starting & (self.start != Start.POINT.value)
        checking = jnp.where(descending, opens, due)
        checks = checking & (np.arange(count) < CHECKS)
        samples, leaps = self.evolution.gaussian.sample(count, context), self.sweep.leaps(count)
        points = jnp.where(
            sweeping,
            self.sweep.centre + leaps.offsets(context),
            self.evolution.gaussian.mean + samples.offsets(),
        )
        batch = points, jnp.ones(count, bool)
        points, needed = masked_cond(
            descending, lambda _: self._descent(optima, settings, context), batch
        )
        points = jnp.where(checks[:, None], record.best.points, points)
        mask, sloped = needed | checks, self.newton.wants_jacobian(context)
        if sloped is not None:  # two checks must be worked out alike
            sloped &= descending & ~checking
        seen = yield Differentiate(points, mask if settings.frugal else None, sloped)

        record = record.checked(seen.measured.scored, checking)
        seen = _unmeasured(seen, checks & ~(descending & self.at_record))
        scored, known = seen.measured.scored, record.best.improved_by(self.found)
        # A search that refines the record, or follows a moving one, cannot lag behind it.
        refines = self.at_record | record.moving
        rival = jnp.where(refines, jnp.inf, record.best.fitness)
        evolution = masked_cond(
            ~descending,
            lambda evolution: evolution.updated(samples, seen.measured, rival, context),
            self.evolution,
        )
        sweep = masked_cond(sweeping, lambda sweep: sweep.updated(leaps, scored, known), self.sweep)
        if to_beat is not None:
            rival = jnp.where(refines, jnp.inf, to_beat)
        newton, aiming = masked_cond(
            descending,
            lambda pair: pair[0].updated(seen, settings.on_line, rival, context),
            (self.newton, jnp.array(False)),
        )
        newton = masked_cond(aiming, lambda newton: newton.aimed(context, aiming), newton)
        found = self.found.improved_by(scored.best())
        found = found._replace(fitness=jnp.where(record.moving, jnp.inf, found.fitness))
        return self._replace(found=found, evolution=evolution, newton=newton, sweep=sweep), record

    def is_over(self, moving: Array, count: int) -> Array:
        """Tell whether it has ended. Only a local evolution strategy follows a `moving` optimum."""
        over = jnp.where(
            self.is_of(Kind.SWEEP), self.sweep.is_over(), self.evolution.is_over(count)
        )
        over = jnp.where(self.is_of(Kind.NEWTON), self.newton.over, over)
        return jnp.where(moving, ~self.is_of(Kind.LOCAL) | self.evolution.has_settled(), over)

    def is_of(self, kind: Kind) -> Array:
        return self.kind == kind.value

    def _descent(self, optima: Array, settings: Settings, context: Context) -> tuple[Array, Array]:
        """A quasi-Newton search's candidates, and which are needed.

        Uniform points fill the spare rows, and a search from anywhere starts at their best.
        """
        given, rows, starting = (
            self.found.points,
            np.arange(settings.population),
            self.newton.starting,
        )
        points, needed = self.newton.propose(settings.population, settings.on_line, context)
        centres = jnp.broadcast_to(given, points.shape)
        has_hops = self.newton.given is not None
        uniform = drawn_near_and_far(centres, context) if has_hops else context.redraw(centres)
        own = (self.start == Start.POINT.value) & (rows == 0)
        own |= (self.start == Start.RECORD_OR_POINT.value) & (rows == CHECKS)
        spare = jnp.where((starting & own)[:, None], given, uniform)
        starts = starting & (own | (self.start == Start.ANYWHERE.value))
        if context.space.integer is not None:
            branching = starting & ~self.at_record & (context.random.uniform() < _BRANCHING)
            neighbours, are_new = integer_neighbours(optima, context)
            spare = jnp.where(branching & are_new[:, None], neighbours, spare)
            starts |= branching
        return jnp.where(needed[:, None], points, spare), needed | starts
