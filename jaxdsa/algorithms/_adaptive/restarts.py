"""A narrow batch holds one search at a time, and another begins when that one ends or pauses."""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import Descent, Differentiate, Differentiated, Loop, Measured, Scored
from jaxdsa._jax.control import choose, decided, masked_cond
from jaxdsa._problem.objective import Gradients, Scope
from jaxdsa.algorithms._adaptive.context import SearchContext, clearly_below, nothing_at
from jaxdsa.algorithms._adaptive.descent import LocalSearch, Step, rows_for
from jaxdsa.algorithms._adaptive.gaussian import recombined
from jaxdsa.algorithms._adaptive.hops import Hops
from jaxdsa.algorithms._adaptive.memory import CHECKS, Minima, Record, Refinement, archived
from jaxdsa.algorithms._adaptive.newton import MOST_DOUBTS
from jaxdsa.algorithms._adaptive.schedule import DESCENT, Ending, Lineup, Schedule
from jaxdsa.algorithms._adaptive.search import Origin, Sampler, Standing, Start

_SHORTEST_TURN = 30
"""The loops by which a sampling search may run ahead of its share before it pauses."""
_CHECK_EVERY = 128
"""A sampler that can follow a moving optimum evaluates the record again once in so many loops."""


class Turn(NamedTuple):
    """One search's use of the batch."""

    role: Array
    at_record: Array
    """True if the search refines the record, or the user's own starting point."""
    began: Array
    """The count of evaluations when the search began."""
    found: Scored
    """The search's best point."""


def _unmeasured(seen: Differentiated, rows: Array) -> Differentiated:
    """Blank out `rows`, as if they had not been evaluated."""
    points, fitness, values, *levels = seen.measured
    fitness, values = jnp.where(rows, jnp.inf, fitness), jnp.where(rows, jnp.nan, values)
    outputs, *levels = (jnp.where(rows[:, None], jnp.nan, one) for one in (seen.outputs, *levels))
    return Differentiated(Measured(points, fitness, values, *levels), outputs, seen.jacobian)


class Restarts(NamedTuple):
    record: Record
    """The best point of the searches that have ended."""
    archive: Scored
    minima: Minima
    schedule: Schedule
    turn: Turn
    lineup: Lineup
    paused: Turn
    """The turn of a sampler that has made way for descents, if one is `waiting`."""
    waiting: Array
    refinement: Refinement
    doubts: Array | None
    hops: Hops | None
    closing: Array
    """True if the present search is a descent that began because the run is about to end."""

    @classmethod
    def begin(cls, start: Scored, kinds: list[type[Sampler]], context: SearchContext) -> Self:
        space, best, no = context.space, start.best(), jnp.array(False)
        # A descent tries the record too, and starts from the better of the two.
        where, centre = jnp.int32(Start.RECORD_OR_POINT), recombined(start)
        if space.x0 is not None and space.starts is None:  # The guess may have a better basin.
            at_x0 = (context.nit == 0) & (start.fitness[0] < jnp.inf)
            where = jnp.where(at_x0, np.int32(Start.POINT), where)
            centre = jnp.where(at_x0, start.points[0], centre)
        local = LocalSearch.begin(Origin(centre, where), context)
        origin = Origin(best.points, np.int32(Start.RECORD))
        lineup = Lineup(local, tuple(kind.begin(origin, context) for kind in kinds))
        has_gradients = context.gradients is not Gradients.NONE
        applies = lineup.can_descend(has_gradients, context)
        role = jnp.where(applies | (not kinds), np.int32(DESCENT), np.int32(DESCENT + 1))
        turn = Turn(role, ~no, context.nfev, nothing_at(centre))
        status = jnp.where(applies, Descent.UNDER_WAY.value, Descent.NONE.value)
        return cls(
            Record.begin(start, context),
            start,
            Minima.begin(start),
            Schedule.begin(lineup.roles, context),
            turn,
            lineup,
            paused=turn,
            waiting=no,
            refinement=Refinement.begin(best.points, status),
            doubts=jnp.zeros((), np.int32) if has_gradients else None,
            hops=Hops.begin(best) if has_gradients and context.scope >= Scope.FIT else None,
            closing=no,
        )

    @property
    def members(self) -> Scored:
        """The archive, with the present search's best point in place of the worst."""
        return archived(self.archive, self.turn.found)

    def recommended(self) -> Array:
        if (follower := self.lineup.follower) is None:
            return self._lowest.points
        centre = self.lineup.samplers[self.lineup.owners[follower] - 1].recommended()
        return jnp.where(self.record.moving, centre, self._lowest.points)

    @property
    def _lowest(self) -> Scored:
        return self.record.best.improved_by(self.turn.found)

    @property
    def _descending(self) -> Array:
        return self.lineup.owns(DESCENT, self.turn.role)

    def _exact(self, context: SearchContext) -> Array:
        """Tell whether descents use the problem's own gradients."""
        if self.doubts is None or context.gradients is Gradients.INSISTED:
            return jnp.array(self.doubts is not None)
        return self.doubts < MOST_DOUBTS

    def _standing(self, context: SearchContext) -> Standing:
        turn, best, exact = self.turn, self.record.best, self._descending & self._exact(context)
        is_fresh = self._descending & (self.lineup.local.start == Start.ANYWHERE.value)
        rival, doubts = best.fitness, turn.at_record
        if self.hops is not None:
            # Until many basins are evident, a descent from anywhere goes on to its end.
            is_unsure = is_fresh & self.schedule.is_unsure()
            rival = jnp.where(exact, jnp.where(is_unsure, jnp.inf, self.hops.to_beat()), rival)
            doubts |= is_unsure & (self.hops.made == 0)
        # So does one whose end may be listed, and a search that cannot lag behind the record.
        lists = self._descending & self.minima.has_room(self.schedule.spent[DESCENT], context)
        rival = jnp.where(lists | turn.at_record | self.record.moving, jnp.inf, rival)
        # Most of the records that hops set are soon broken, so those wait for the run's end.
        leads = turn.at_record | (is_fresh & ~clearly_below(best.fitness, turn.found.fitness))
        verifies = leads & self.refinement.wants_test(self._lowest, context)
        verifies |= lists & ~self.minima.has(turn.found.points, context)
        return Standing(self._lowest, rival, doubts, verifies, self.archive.points)

    def _searched(self, context: SearchContext) -> Loop["Restarts"]:
        """Make one batch. Now and then its first rows evaluate the record again."""
        lineup, turn, record = self.lineup, self.turn, self.record
        standing, count = self._standing(context), rows_for(context.population, context)
        proposals = [search.propose(count, standing, context) for search in lineup.searches]
        points, mask = lineup.chosen(turn.role, [one[:2] for one in proposals])
        rows, checking = np.arange(count), jnp.array(False)
        if lineup.follower is not None:
            is_due = lax.rem(context.nit, np.int32(_CHECK_EVERY)) == 0
            opens = lineup.local.starting & (lineup.local.start != Start.POINT.value)
            checking = jnp.where(self._descending, opens, is_due & lineup.can_follow(turn.role))
        checks = checking & (rows < CHECKS)
        points = jnp.where(checks[:, None], record.best.points, points)
        mask |= checks if context.frugal else rows < context.population
        # Two checks must be worked out alike, so neither brings a gradient.
        flags = jax.tree.map(lambda flag: flag & self._descending & ~checking, proposals[0][2:4])
        seen = yield Differentiate(points, mask, *flags)

        if lineup.follower is not None:
            record = record.checked(seen.measured.scored, checking, context)
            seen = _unmeasured(seen, checks & ~(self._descending & turn.at_record))
        found = turn.found.improved_by(seen.measured.scored.best())
        found = choose(record.moving, nothing_at(found.points), found)
        lineup = lineup.changed(
            turn.role, lambda number, one: one.updated(proposals[number], seen, standing, context)
        )
        return self._replace(record=record, turn=turn._replace(found=found), lineup=lineup)

    def loop(self, context: SearchContext) -> Loop["Restarts"]:
        after = yield from self._searched(context)
        turn, lineup, moving = after.turn, after.lineup, after.record.moving
        best, count = after._lowest, rows_for(context.population, context)
        exact = self._exact(context)
        applies = lineup.can_descend(exact, context) & ~moving
        if lineup.samplers:
            sampled = self.refinement.after_sampling(best, context)
            after = after._replace(refinement=choose(self._descending, self.refinement, sampled))
        is_urgent = context.closing & after.refinement.is_due(best, applies, context)
        is_in_the_way = is_urgent & ~turn.at_record & (turn.found.fitness > best.fitness)
        over = lineup.chosen(turn.role, [one.is_over(count, moving) for one in lineup.searches])
        over |= self._descending & (is_in_the_way | self._is_overdue(context))
        if lineup.follower is not None:
            over |= moving & (turn.role != lineup.follower)
        changes = over
        if lineup.samplers:
            cost = context.nfev - turn.began - _SHORTEST_TURN * context.population
            is_ahead = self.schedule.is_ahead(lineup.roles, turn.role, cost, exact, context)
            is_unlisted = context.closing & after._is_somewhere_new(context)
            changes |= ~self._descending & (is_urgent | (applies & (is_ahead | is_unlisted)))
        after = masked_cond(changes, lambda after: after._changed(over, context), after)
        return after._judged(applies, context)

    def _is_somewhere_new(self, context: SearchContext) -> Array:
        """Tell whether a sampler's best point is worth a descent, to see if it is a new minimum."""
        is_new = ~self.turn.at_record & ~self.minima.has(self.turn.found.points, context)
        has_room = self.minima.has_room(self.schedule.spent[DESCENT], context)
        return is_new & has_room & ~self._descending & ~self.record.moving

    def _is_overdue(self, context: SearchContext) -> Array | bool:
        """Tell whether a descent by differences has kept the samplers waiting for too long.

        It may take a third of a budget that an evolution strategy could use. One whose differences
        are swamped by noise only crawls, so it has a tenth of any budget.
        """
        if not self.lineup.samplers:
            return False
        cost, given = context.nfev - self.turn.began, self.lineup.local.newton.given
        third, tenth = (lax.div(context.max_evals, np.int32(parts)) for parts in (3, 10))
        is_late = ((cost > third) & (context.ampleness > 0.5)) | (self._swamped & (cost > tenth))
        return is_late if given is None else is_late & ~given.is_believed

    @property
    def _swamped(self) -> Array:
        """Tell whether the record's noise is over a hundredth of a forward difference."""
        value = self._lowest.fitness
        return self.record.noise > 0.01 * float(np.finfo(value.dtype).eps) ** 0.5 * abs(value)

    def _judged(self, applies: Array, context: SearchContext) -> "Restarts":
        turn, refinement, best = self.turn, self.refinement, self._lowest
        holds_best = turn.found.fitness <= best.fitness
        # Where no descent can judge, a sampler is the local search.
        stands_in = (refinement.kinked | ~applies) & context.continuous.any()
        leading = jnp.where(self._descending, turn.at_record | holds_best, stands_in & holds_best)
        # A run that is out of patience waits for a test, unless all its values have been equal.
        varies = self.archive.fitness.max() > best.fitness
        closing = self.closing | (self.lineup.local.verification.is_under_way & varies)
        return self._replace(
            refinement=refinement.judged(best, applies, leading, closing, context),
            minima=self.minima.judged(best, refinement.covers(best, context), context),
        )

    def _changed(self, over: Array, context: SearchContext) -> "Restarts":
        """Go on to the next search, after one that is `over` or else makes way for a descent."""
        turn, descended, ending = self.turn, self._descending, self._ending(over, context)
        record, doubts, hops = self.record.improved_by(turn.found), self.doubts, self.hops
        hopped, given = jnp.asarray(ending.hopped), self.lineup.local.newton.given
        if doubts is not None and given is not None:
            doubts = jnp.where(descended, given.doubted(doubts, hopped, record.slack), doubts)
        if hops is not None:
            hops = choose(descended, hops.after_descent(turn.found, turn.at_record, hopped), hops)
        after = self._replace(record=record, doubts=doubts, hops=hops)
        exact = after._exact(context)
        applies = self.lineup.can_descend(exact, context)
        refinement, minima = self._concluded(record.best, ending, applies, context)
        due = decided(refinement.is_due(record.best, applies, context) & ~record.moving)
        # A descent from x0 may have ended above another of the starting points.
        urgent = (due & (context.closing | (turn.at_record & hopped))) | (ending.won & ~descended)
        # A fit that crawls is more often in a wrong valley than in a long one, so others go first.
        gives_way = context.fitting and context.scope >= Scope.FIT
        counted = ending._replace(finished=over) if gives_way else ending
        schedule = self.schedule.after(counted, self.lineup.roles)
        crawls = ((self._swamped | (descended & ~ending.finished)) & ~exact) | refinement.kinked
        untried = record.moving | (urgent & (np.arange(len(schedule.tried)) == DESCENT))
        tried, leads = schedule.tried & ~untried, schedule.descent_leads & ~crawls
        same = context.same_basin(self.archive.points, turn.found.points)
        after = after._replace(
            archive=archived(self.archive, turn.found, same),
            minima=minima,
            schedule=schedule._replace(tried=tried, descent_leads=leads),
            paused=choose(over, self.paused, turn),
            waiting=(self.waiting | ~over) & ~record.moving & bool(self.lineup.samplers),
            refinement=refinement,
            closing=due & context.closing,
        )
        return after._with_next_search(over, urgent & applies, applies, context)

    def _ending(self, over: Array, context: SearchContext) -> Ending:
        turn, best, local = self.turn, self.record.best, self.lineup.local
        known = best.points[None]
        if self.hops is not None:  # finding any known optimum again is no sign of many basins
            known = jnp.where(self._exact(context), self.archive.points, known)
        was_cut = (~local.is_over() | local.newton.was_cut(context)) & ~local.passed
        return Ending(
            turn.role,
            cost=context.nfev - turn.began,
            won=decided(clearly_below(turn.found.fitness, best.fitness)),
            finished=over & ~(self._descending & was_cut),
            returned=decided(context.same_basin(known, turn.found.points).any()),
            over=over,
            hopped=self._descending & (local.start == Start.POINT.value),
        )

    def _concluded(
        self, best: Scored, ending: Ending, applies: Array, context: SearchContext
    ) -> tuple[Refinement, Minima]:
        """Note what the end of a search says of the best point, and of the other minima."""
        turn, refinement, descended = self.turn, self.refinement, self._descending
        local, before, finished = self.lineup.local, self.record.best.fitness, ending.finished
        test, is_best = local.verification, decided(~clearly_below(before, turn.found.fitness))
        judges = is_best & (turn.at_record | ~test.is_at(Step.UNTESTED))
        # Under noise that was not declared, a descent from the record does not reach its value.
        judges |= local.start == Start.RECORD.value
        # The best point may be a spare row's, or one that SQP has left, and no descent's end.
        is_there = context.same_basin(local.newton.base.x, best.points)
        judges &= ~refinement.kinked & (is_there | ~clearly_below(best.fitness, before))
        # Only a sampler that can follow a valley can tell a minimum of continuous variables.
        settles = ~context.continuous.any() | self.lineup.can_follow(turn.role)
        stands_in = (refinement.kinked | ~applies) & settles
        agrees = stands_in & (is_best | context.same_minimum(turn.found, best))
        margin = jnp.where(descended & local.passed, test.margin, 0)
        ended = refinement.ended_at(best, ~descended | (local.passed & is_there), margin, context)
        failed = descended & test.is_at(Step.FAILED)
        ended = ended._replace(kinked=ended.kinked | failed)
        refinement = choose(finished & jnp.where(descended, judges, agrees), ended, refinement)

        value = jnp.where(finished & (descended | settles), turn.found.fitness, jnp.inf)
        end = Scored(turn.found.points[None], value[None])
        unrelated = ~(turn.at_record | ending.hopped) | (self.minima.tally.total == 0)
        is_minimum = jnp.where(descended, local.passed, agrees | ~context.continuous.any())
        return refinement, self.minima.after(end, is_minimum, failed, unrelated, context)

    def _with_next_search(
        self, over: Array, urgent: Array, applies: Array, context: SearchContext
    ) -> "Restarts":
        """Begin the search that is due, or go on with one that has paused."""
        schedule, roles, exact = self.schedule, self.lineup.roles, self._exact(context)
        role = schedule.next_role(roles, applies, exact, self.refinement.kinked, context)
        # An urgent descent refines a record that another search has just set.
        role = jnp.where(urgent | self.waiting, DESCENT, role)
        if self.lineup.follower is not None:
            role = jnp.where(self.record.moving, self.lineup.follower, role)
        centre, is_restart = self.record.best.points, schedule.tried[role]
        where = jnp.where(is_restart, np.int32(Start.ANYWHERE), np.int32(Start.RECORD))
        is_local = jnp.asarray([one.is_local for one in roles])[role]
        reach = jnp.ones((), centre.dtype)
        origin = Origin(centre, where, is_local, schedule.turns[role], exact, reach)
        fresh = tuple(type(one).begin(origin, context) for one in self.lineup.samplers)
        samplers = choose(self.waiting, self.lineup.samplers, fresh)
        if self.hops is not None:
            hopping = is_restart & exact & self.hops.is_due(context) & ~schedule.is_unsure()
            origin = masked_cond(hopping, partial(self.hops.hop, context=context), origin)
        turn, waiting = Turn(role, ~is_restart, context.nfev, nothing_at(centre)), self.waiting
        if samplers:
            lists = applies & ~urgent & self._is_somewhere_new(context)
            there = origin._replace(centre=self.turn.found.points, start=jnp.int32(Start.POINT))
            listing = turn._replace(role=jnp.int32(DESCENT), at_record=jnp.array(False))
            origin, turn = choose(lists, (there, listing), (origin, turn))
            is_ahead = schedule.is_ahead(roles, self.paused.role, 0, exact, context) & applies
            resumes = waiting & over & ~urgent & ~is_ahead
            turn = choose(resumes, self.paused._replace(began=context.nfev), turn)
            waiting &= ~resumes
        lineup = Lineup(LocalSearch.begin(origin, context), samplers)
        return self._replace(turn=turn, lineup=lineup, waiting=waiting)
