"""A narrow batch holds one search at a time, and another begins when that one ends or pauses."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context, Descent, Loop, Scored, first_lowest
from jaxdsa._jax.control import choose, decided, rarely
from jaxdsa._problem.objective import Gradients
from jaxdsa.algorithms._adaptive.differences import continuous
from jaxdsa.algorithms._adaptive.gaussian import recombined
from jaxdsa.algorithms._adaptive.hops import Hops
from jaxdsa.algorithms._adaptive.memory import Record, archived, offered, same_optimum
from jaxdsa.algorithms._adaptive.refinement import Refinement
from jaxdsa.algorithms._adaptive.schedule import Kind, Outcome, Schedule
from jaxdsa.algorithms._adaptive.search import Search, Start
from jaxdsa.algorithms._adaptive.settings import Settings
from jaxdsa.algorithms._adaptive.values import clearly_below

_SHORTEST_TURN = 30
"""The loops by which a sampling search may run ahead of its share before it pauses."""


class Pause(NamedTuple):
    """A sampling search that has made way for descents. Its own arrays stay in `Search`."""

    waiting: Array
    kind: Array
    at_record: Array
    found: Scored

    @classmethod
    def of(cls, search: Search, waiting: Array) -> "Pause":
        return cls(waiting, search.kind, search.at_record, search.found)


class Restarts(NamedTuple):
    record: Record
    """The best point of the searches that have ended."""
    archive: Scored
    schedule: Schedule
    search: Search
    pause: Pause
    refinement: Refinement
    hops: Hops | None
    closing: Array
    """Whether the present search is a descent that began because the run is about to end."""

    @classmethod
    def begin(cls, start: Scored, settings: Settings, context: Context) -> "Restarts":
        space, best, no = context.space, start.best(), jnp.array(False)
        schedule = Schedule.begin(context)
        hops = None if context.gradients is Gradients.NONE else Hops.begin(best)
        exact = _is_exact(hops, context)
        applies = settings.newton_applies(context, exact)
        kind = schedule.next_kind(applies, ~no, exact, context)
        # A quasi-Newton search tries the record too, and starts from the better of the two.
        where, centre = jnp.int32(Start.RECORD_OR_POINT), recombined(start)
        if (
            space.x0 is not None and space.starts is None
        ):  # the user's guess may have a better basin
            at_x0 = (context.nit == 0) & (start.fitness[0] < jnp.inf)
            where = jnp.where(at_x0, np.int32(Start.POINT), where)
            centre = jnp.where(at_x0, start.points[0], centre)
        centre = jnp.where(kind == Kind.NEWTON.value, centre, best.points)
        search = Search.begin(kind, where, centre, schedule, exact, settings, context)
        status = jnp.where(applies, np.int32(Descent.UNDER_WAY), np.int32(Descent.NONE))
        memory = Pause.of(search, no), Refinement.begin(best, status), hops
        return cls(Record.begin(start, context), start, schedule, search, *memory, no)

    def members(self) -> Scored:
        """The archive, with the present search's best point in place of the worst."""
        return offered(self.archive, self.search.found, first_lowest(-self.archive.fitness))

    def recommended(self) -> Array:
        return jnp.where(self.record.moving, self.search.evolution.gaussian.mean, self._best.points)

    def descent(self) -> Array:
        return self.refinement.status

    @property
    def _best(self) -> Scored:
        return self.record.best.improved_by(self.search.found)

    def loop(self, settings: Settings, context: Context) -> Loop["Restarts"]:
        exact, rival = _is_exact(self.hops, context), None
        if self.hops is not None:
            # Until many basins are evident, a descent from anywhere goes on to its end.
            is_unsure = (self.search.start == Start.ANYWHERE.value) & self.schedule.is_unsure()
            rival = jnp.where(is_unsure, jnp.inf, self.hops.to_beat())
            rival = jnp.where(exact, rival, self.record.best.fitness)
        search, record = yield from self.search.loop(
            self.record, rival, self.archive.points, settings, context
        )
        after, sampling = self._replace(record=record, search=search), ~search.is_of(Kind.NEWTON)
        best, applies = after._best, settings.newton_applies(context, exact) & ~record.moving
        refinement = choose(
            sampling, self.refinement.after_sampling(best, context), self.refinement
        )
        makes_way = context.closing & refinement.is_due(best, applies, context)
        if self.hops is not None:
            cost = context.nfev - search.began - _SHORTEST_TURN * settings.population
            makes_way |= exact & applies & self.schedule.is_ahead(search.kind, cost, context)
        over = search.is_over(record.moving, settings.population)
        after = rarely(
            over | (sampling & makes_way),
            lambda after: after._changed(over, settings, context),
            after._replace(refinement=refinement),
        )
        return after._judged(applies, context)

    def _judged(self, applies: Array, context: Context) -> "Restarts":
        search, refinement, best = self.search, self.refinement, self._best
        holds_best = search.found.fitness <= best.fitness
        # Where no descent can judge, the evolution strategy is the local search.
        stands_in = (refinement.kinked | ~applies) & continuous(context.space).any()
        leading = jnp.where(
            search.is_of(Kind.NEWTON), search.at_record | holds_best, stands_in & holds_best
        )
        judged = refinement.judged(best, applies, leading, self.closing, context)
        return self._replace(refinement=judged)

    def _changed(self, over: Array, settings: Settings, context: Context) -> "Restarts":
        """After a search that is `over`, or else makes way for a descent."""
        search, by_newton = self.search, self.search.is_of(Kind.NEWTON)
        won = decided(clearly_below(search.found.fitness, self.record.best.fitness))
        is_best = decided(~clearly_below(self.record.best.fitness, search.found.fitness))
        finished = over & ~(by_newton & search.newton.cut_short)
        # A descent that finds a known optimum again is no sign of many basins.
        known = self.record.best.points[None]
        if self.hops is not None:
            known = jnp.where(_is_exact(self.hops, context), self.archive.points, known)
        returned = decided(same_optimum(known, search.found.points, context).any())
        hopped = by_newton & (search.start == Start.POINT.value)
        cost = context.nfev - search.began
        schedule = self.schedule.after(
            Outcome(search.kind, cost, won, finished, returned, over, hopped)
        )
        record, hops = self.record.improved_by(search.found), self.hops
        if hops is not None and search.newton.given is not None:
            descended = hops.after_descent(
                search.found, search.at_record, hopped, search.newton.given
            )
            hops = choose(by_newton, descended, hops)
        exact = _is_exact(hops, context)
        applies = settings.newton_applies(context, exact)
        refinement = self._refined(finished & is_best, applies, context)
        pause = choose(over, self.pause, Pause.of(search, ~over))

        due = decided(refinement.is_due(record.best, applies, context))
        closing = context.closing & due & ~record.moving
        # A descent from x0 may have ended above another of the starting points.
        urgent = closing | (won & ~by_newton) | (due & by_newton & search.at_record & ~is_best)
        kind = schedule.next_kind(applies, urgent, exact, context)
        waits = schedule.is_ahead(pause.kind, 0, context) & exact & applies
        resumes = pause.waiting & over & ~(urgent & applies) & ~waits
        kind = jnp.where(pause.waiting, Kind.NEWTON.value, kind)
        kind = jnp.where(record.moving, Kind.LOCAL.value, kind)
        schedule = schedule.untried(record.moving, urgent)

        where, centre = jnp.int32(Start.RECORD), record.best.points
        share: Array | float = 1.0
        where = jnp.where(schedule.tried[kind], np.int32(Start.ANYWHERE), where)
        if (hopper := hops) is not None:
            hopping = (kind == Kind.NEWTON.value) & schedule.tried[kind] & hops.is_due(context)
            hopping &= ~schedule.is_unsure()
            where = jnp.where(hopping, np.int32(Start.POINT), where)
            share = jnp.where(hopping, hopper.unit_share(), 1)
            centre = rarely(hopping, lambda _: hopper.start(context), centre)
        following = Search.begin(kind, where, centre, schedule, exact, settings, context)
        following = following._replace(
            newton=following.newton._replace(unit=share * following.newton.unit)
        )
        pause = pause._replace(waiting=pause.waiting & ~record.moving)
        kept = following._replace(evolution=search.evolution, sweep=search.sweep)
        resumed = kept._replace(kind=pause.kind, at_record=pause.at_record, found=pause.found)
        following = choose(pause.waiting, choose(resumes, resumed, kept), following)
        return Restarts(
            record,
            archived(self.archive, search.found, context),
            schedule,
            following,
            pause._replace(waiting=pause.waiting & ~resumes),
            refinement,
            hops,
            closing,
        )

    def _refined(self, ends_at_best: Array, applies: Array, context: Context) -> Refinement:
        """Note the end of a search, if it is the kind that can judge the best point."""
        search, refinement, newton = self.search, self.refinement, self.search.newton
        by_newton = search.is_of(Kind.NEWTON)
        can_move = ~search.is_of(Kind.SWEEP) | ~continuous(context.space).any()
        judges = jnp.where(
            by_newton,
            (search.at_record | newton.converged) & ~refinement.kinked,
            (refinement.kinked | ~applies) & can_move,
        )
        ended = refinement.ended_at(search.found, ~by_newton | newton.converged, context)
        return choose(ends_at_best & judges, ended, refinement)


def _is_exact(hops: Hops | None, context: Context) -> Array:
    """Whether descents use the problem's own gradients."""
    return jnp.array(False) if hops is None else hops.trusts(context)
