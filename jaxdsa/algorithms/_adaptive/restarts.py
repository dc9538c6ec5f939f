"""A narrow batch holds one search at a time, and another begins when that one ends or pauses."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context, Descent, Loop, Scored, first_lowest
from jaxdsa._jax.control import choose, decided, masked_cond
from jaxdsa._problem.objective import Gradients
from jaxdsa.algorithms._adaptive.differences import continuous
from jaxdsa.algorithms._adaptive.gaussian import recombined
from jaxdsa.algorithms._adaptive.hops import Hops
from jaxdsa.algorithms._adaptive.memory import Record, archived, offered, same_optimum
from jaxdsa.algorithms._adaptive.refinement import Refinement
from jaxdsa.algorithms._adaptive.schedule import Ending, Kind, Schedule, is_overdue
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
    """True if the present search is a descent that began because the run is about to end."""

    @classmethod
    def begin(cls, start: Scored, settings: Settings, context: Context) -> "Restarts":
        space, best, no = context.space, start.best(), jnp.array(False)
        schedule = Schedule.begin(context)
        hops = None if context.gradients is Gradients.NONE else Hops.begin(best)
        exact = _is_exact(hops, context)
        applies = settings.newton_applies(context, exact)
        kind = schedule.next_kind(applies, ~no, context, exact)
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
        return jnp.where(
            self.record.moving, self.search.evolution.gaussian.mean, self._lowest.points
        )

    def descent(self) -> Array:
        return self.refinement.status

    @property
    def _lowest(self) -> Scored:
        return self.record.best.improved_by(self.search.found)

    def loop(self, settings: Settings, context: Context) -> Loop["Restarts"]:
        exact, rival = _is_exact(self.hops, context), None
        if self.hops is not None:
            # Until many basins are evident, a descent from anywhere goes on to its end.
            is_unsure = (self.search.start == Start.ANYWHERE.value) & self.schedule.is_unsure()
            rival = jnp.where(is_unsure, jnp.inf, self.hops.to_beat())
            # An infinite fitness makes it confirm its end by differences, as only the first does.
            rival = jnp.minimum(
                rival, jnp.where(self.hops.made == 0, jnp.inf, np.finfo(rival.dtype).max)
            )
            rival = jnp.where(exact, rival, self.record.best.fitness)
        search, record = yield from self.search.loop(
            self.record, rival, self.archive.points, settings, context
        )
        after, sampling = self._replace(record=record, search=search), ~search.is_of(Kind.NEWTON)
        best, applies = after._lowest, settings.newton_applies(context, exact) & ~record.moving
        refinement = choose(
            sampling, self.refinement.after_sampling(best, context), self.refinement
        )
        makes_way = is_urgent = context.closing & refinement.is_due(best, applies, context)
        if self.hops is not None:
            cost = context.nfev - search.began - _SHORTEST_TURN * settings.population
            makes_way = is_urgent | (
                exact & applies & self.schedule.is_ahead(search.kind, cost, context)
            )
        over = search.is_over(record.moving, settings.population) | self._is_overdue(context)
        is_lagging = ~search.at_record & (search.found.fitness > best.fitness)
        over |= ~sampling & is_urgent & is_lagging
        after = masked_cond(
            over | (sampling & makes_way),
            lambda after: after._changed(over, settings, context),
            after._replace(refinement=refinement),
        )
        return after._judged(applies, context)

    def _is_overdue(self, context: Context) -> Array:
        """Tell whether a descent by differences has kept the other kinds waiting for too long."""
        by_differences, given = self.search.is_of(Kind.NEWTON), self.search.newton.given
        if given is not None:
            by_differences &= ~given.trusted | given.is_refuted
        return by_differences & is_overdue(context.nfev - self.search.began, self._swamped, context)

    @property
    def _swamped(self) -> Array:
        return self.record.swamps_differences(self._lowest.fitness)

    def _judged(self, applies: Array, context: Context) -> "Restarts":
        search, refinement, best = self.search, self.refinement, self._lowest
        holds_best = search.found.fitness <= best.fitness
        # Where no descent can judge, the evolution strategy is the local search.
        stands_in = (refinement.kinked | ~applies) & continuous(context.space).any()
        leading = jnp.where(
            search.is_of(Kind.NEWTON), search.at_record | holds_best, stands_in & holds_best
        )
        judged = refinement.judged(best, applies, leading, self.closing, context)
        return self._replace(refinement=judged)

    def _changed(self, over: Array, settings: Settings, context: Context) -> "Restarts":
        """Go on to the next search, after one that is `over` or else makes way for a descent."""
        search, by_newton = self.search, self.search.is_of(Kind.NEWTON)
        outcome = self._outcome(over, context)
        record, hops = self.record.improved_by(search.found), self.hops
        if hops is not None and (given := search.newton.given) is not None:
            descended = hops.after_descent(
                search.found,
                search.at_record,
                jnp.asarray(outcome.hopped),
                given,
                self.record.slack,
            )
            hops = choose(by_newton, descended, hops)
        applies = settings.newton_applies(context, _is_exact(hops, context))
        is_best = decided(~clearly_below(self.record.best.fitness, search.found.fitness))
        refinement = self._refined(record.best, outcome.finished, is_best, applies, context)
        due = decided(refinement.is_due(record.best, applies, context) & ~record.moving)
        # A descent from x0 may have ended above another of the starting points.
        from_x0 = search.at_record & outcome.hopped
        urgent = (due & (context.closing | from_x0)) | (outcome.won & ~by_newton)
        # A fit that crawls is more often in a wrong valley than in a long one, so others go first.
        schedule = self.schedule.after(
            outcome._replace(finished=over) if context.residuals else outcome
        )
        crawls = self._swamped & ~_is_exact(hops, context)
        schedule = schedule._replace(newton_leads=schedule.newton_leads & ~crawls)
        after = Restarts(
            record,
            archived(self.archive, search.found, context),
            schedule.untried(record.moving, urgent),
            search,
            choose(over, self.pause, Pause.of(search, ~over)),
            refinement,
            hops,
            due & context.closing,
        )
        return after._with_next_search(over, urgent & applies, applies, settings, context)

    def _outcome(self, over: Array, context: Context) -> Ending:
        search, best, by_newton = self.search, self.record.best, self.search.is_of(Kind.NEWTON)
        known = best.points[None]
        if self.hops is not None:  # finding any known optimum again is no sign of many basins
            known = jnp.where(_is_exact(self.hops, context), self.archive.points, known)
        return Ending(
            search.kind,
            cost=context.nfev - search.began,
            won=decided(clearly_below(search.found.fitness, best.fitness)),
            finished=over
            & ~(by_newton & search.newton.was_cut(context))
            & ~self._is_overdue(context),
            returned=decided(same_optimum(known, search.found.points, context).any()),
            over=over,
            hopped=by_newton & (search.start == Start.POINT.value),
        )

    def _refined(
        self, best: Scored, finished: Array, is_best: Array, applies: Array, context: Context
    ) -> Refinement:
        """Note the end of a search, if it is one that can judge the best point."""
        search, refinement, newton = self.search, self.refinement, self.search.newton
        by_newton = search.is_of(Kind.NEWTON)
        # Under noise that was not declared, a descent from the record does not reach its value.
        descended = (is_best & (search.at_record | newton.converged)) | (
            search.start == Start.RECORD.value
        )
        # The best point may be a spare row's, or one that SQP has left, and no descent's end.
        is_there = same_optimum(newton.base.x, best.points, context)
        descended &= is_there | ~clearly_below(best.fitness, self.record.best.fitness)
        converged = newton.converged
        if self.hops is not None and newton.given is not None:
            is_stationary = newton.given.active & (newton.gain == jnp.inf)
            converged |= search.at_record & is_stationary & self.hops.has_proof()
        can_move = ~search.is_of(Kind.SWEEP) | ~continuous(context.space).any()
        sampled = is_best & (refinement.kinked | ~applies) & can_move
        judges = jnp.where(by_newton, descended & ~refinement.kinked, sampled)
        ended = refinement.ended_at(best, is_best & (~by_newton | (converged & is_there)), context)
        return choose(finished & judges, ended, refinement)

    def _with_next_search(
        self, over: Array, urgent: Array, applies: Array, settings: Settings, context: Context
    ) -> "Restarts":
        """Begin the search that is due, or go on with one that has paused."""
        schedule, pause, hops, moving = self.schedule, self.pause, self.hops, self.record.moving
        exact = _is_exact(hops, context)
        kind = schedule.next_kind(applies, urgent, context, exact)
        kind = jnp.where(
            moving, Kind.LOCAL.value, jnp.where(pause.waiting, Kind.NEWTON.value, kind)
        )
        centre, is_restart = self.record.best.points, schedule.tried[kind]
        where, share = jnp.where(is_restart, np.int32(Start.ANYWHERE), np.int32(Start.RECORD)), None
        if hops is not None:
            hopping = (kind == Kind.NEWTON.value) & is_restart & hops.is_due(context)
            hopping &= ~schedule.is_unsure()
            where = jnp.where(hopping, np.int32(Start.POINT), where)
            share = jnp.where(hopping, hops.unit_share(), 1)
            centre = masked_cond(hopping, lambda _: hops.start(context), centre)
        following = Search.begin(kind, where, centre, schedule, exact, settings, context, share)

        waiting = pause.waiting & ~moving
        resumes = over & ~urgent & ~(schedule.is_ahead(pause.kind, 0, context) & exact & applies)
        kept = following._replace(evolution=self.search.evolution, sweep=self.search.sweep)
        resumed = kept._replace(kind=pause.kind, at_record=pause.at_record, found=pause.found)
        following = choose(waiting, choose(resumes, resumed, kept), following)
        return self._replace(search=following, pause=pause._replace(waiting=waiting & ~resumes))


def _is_exact(hops: Hops | None, context: Context) -> Array:
    """Tell whether descents use the problem's own gradients."""
    return jnp.array(False) if hops is None else hops.trusts(context)
