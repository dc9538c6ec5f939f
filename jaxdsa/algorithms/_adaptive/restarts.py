"""A narrow batch holds one search at a time, and another begins when that one ends or pauses."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import (
    Context,
    Descent,
    Differentiate,
    Differentiated,
    Loop,
    Measured,
    Scored,
    first_lowest,
)
from jaxdsa._jax.control import choose, decided, masked_cond
from jaxdsa._problem.objective import Gradients, Scope
from jaxdsa._types import PyTree
from jaxdsa.algorithms._adaptive.descent import LocalSearch, rows_for
from jaxdsa.algorithms._adaptive.differences import continuous
from jaxdsa.algorithms._adaptive.gaussian import recombined
from jaxdsa.algorithms._adaptive.hops import Hops
from jaxdsa.algorithms._adaptive.memory import (
    CHECKS,
    Minima,
    Record,
    archived,
    offered,
    same_minimum,
    same_optimum,
)
from jaxdsa.algorithms._adaptive.refinement import Refinement
from jaxdsa.algorithms._adaptive.schedule import DESCENT, Ending, Roles, Schedule, is_overdue
from jaxdsa.algorithms._adaptive.search import Origin, Proposal, Sampler, Search, Standing, Start
from jaxdsa.algorithms._adaptive.settings import SearchContext, ampleness
from jaxdsa.algorithms._adaptive.trust import Trust
from jaxdsa.algorithms._adaptive.values import clearly_below
from jaxdsa.algorithms._adaptive.verification import Step

_SHORTEST_TURN = 30
"""The loops by which a sampling search may run ahead of its share before it pauses."""
_CHECK_EVERY = 128
"""A sampler that can follow a moving optimum evaluates the record again once in so many loops."""
_FEWEST_GRADIENTS = 10
"""Where it has rivals, a descent by differences needs a budget of this many gradients."""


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
    measured = Measured(
        seen.measured.points,
        jnp.where(rows, jnp.inf, seen.measured.fitness),
        jnp.where(rows, jnp.nan, seen.measured.values),
        *(jnp.where(rows[:, None], jnp.nan, levels) for levels in seen.measured[3:]),
    )
    return Differentiated(measured, jnp.where(rows[:, None], jnp.nan, seen.outputs), seen.jacobian)


class Restarts(NamedTuple):
    record: Record
    """The best point of the searches that have ended."""
    archive: Scored
    minima: Minima
    schedule: Schedule
    turn: Turn
    local: LocalSearch
    samplers: tuple[Sampler, ...]
    paused: Turn
    """The turn of a sampler that has made way for descents, if one is `waiting`."""
    waiting: Array
    refinement: Refinement
    trust: Trust | None
    hops: Hops | None
    closing: Array
    """True if the present search is a descent that began because the run is about to end."""

    @classmethod
    def begin(
        cls, start: Scored, kinds: tuple[type[Sampler], ...], context: SearchContext
    ) -> "Restarts":
        space, best, no = context.space, start.best(), jnp.array(False)
        # A descent tries the record too, and starts from the better of the two.
        where, centre = jnp.int32(Start.RECORD_OR_POINT), recombined(start)
        if space.x0 is not None and space.starts is None:  # The guess may have a better basin.
            at_x0 = (context.nit == 0) & (start.fitness[0] < jnp.inf)
            where = jnp.where(at_x0, np.int32(Start.POINT), where)
            centre = jnp.where(at_x0, start.points[0], centre)
        local = LocalSearch.begin(Origin(centre, where), context)
        origin = Origin(best.points, np.int32(Start.RECORD))
        samplers = tuple(kind.begin(origin, context) for kind in kinds)
        roles = sum((one.roles for one in samplers), local.roles)
        turn = Turn(jnp.int32(DESCENT), ~no, context.nfev, _nothing_at(centre))
        has_gradients = context.gradients is not Gradients.NONE
        first = cls(
            Record.begin(start, context),
            start,
            Minima.begin(start),
            Schedule.begin(roles, context),
            turn,
            local,
            samplers,
            paused=turn,
            waiting=no,
            refinement=Refinement.begin(best, jnp.int32(Descent.UNDER_WAY)),
            trust=Trust(jnp.zeros((), np.int32)) if has_gradients else None,
            hops=Hops.begin(best) if has_gradients and context.scope >= Scope.FIT else None,
            closing=no,
        )
        applies = first._applies(context)
        role = first.schedule.next_role(roles, applies, ~no, False, context)
        status = jnp.where(applies, first.refinement.status, np.int32(Descent.NONE))
        return first._replace(
            turn=turn._replace(role=role), refinement=first.refinement._replace(status=status)
        )

    def members(self) -> Scored:
        """The archive, with the present search's best point in place of the worst."""
        return offered(self.archive, self.turn.found, first_lowest(-self.archive.fitness))

    def recommended(self) -> Array:
        if self._follower is None:
            return self._lowest.points
        follower = self.samplers[self._owners[self._follower] - 1]
        return jnp.where(self.record.moving, follower.recommended(), self._lowest.points)

    def descent(self) -> Array:
        return self.refinement.status

    @property
    def _lowest(self) -> Scored:
        return self.record.best.improved_by(self.turn.found)

    @property
    def _searches(self) -> tuple[Search, ...]:
        return self.local, *self.samplers

    @property
    def _roles(self) -> Roles:
        return sum((one.roles for one in self.samplers), self.local.roles)

    @property
    def _owners(self) -> list[int]:
        """For each role, the number of its search. The samplers count from 1."""
        return [number for number, search in enumerate(self._searches) for _ in search.roles]

    @property
    def _follower(self) -> int | None:
        """The role that follows a moving optimum. Without one, the record is never checked."""
        return next((n for n, role in enumerate(self._roles) if n and role.is_local), None)

    def _is_turn_of(self, search: int) -> Array:
        if not self.samplers:
            return jnp.array(True)
        return (
            self.turn.role == np.flatnonzero(np.equal(self._owners, search)).astype(np.int32)
        ).any()

    def _exact(self, context: Context) -> Array:
        """Tell whether descents use the problem's own gradients."""
        return jnp.array(False) if self.trust is None else self.trust.holds(context)

    def _applies(self, context: Context) -> Array:
        """Tell whether any variable is continuous, and a descent is affordable."""
        free = continuous(context.space).sum(dtype=np.int32)
        is_affordable = (context.max_evals >= _FEWEST_GRADIENTS * free) | self._exact(context)
        return (free > 0) & (is_affordable | context.fitting | (not self.samplers))

    def _standing(self, context: Context) -> Standing:
        turn, best, exact = self.turn, self.record.best, self._exact(context)
        descending, rival, doubts = self._is_turn_of(DESCENT), best.fitness, turn.at_record
        is_fresh = descending & (self.local.start == Start.ANYWHERE.value)
        if self.hops is not None:
            # Until many basins are evident, a descent from anywhere goes on to its end.
            is_unsure = is_fresh & self.schedule.is_unsure()
            rival = jnp.where(
                descending & exact, jnp.where(is_unsure, jnp.inf, self.hops.to_beat()), rival
            )
            doubts |= is_unsure & (self.hops.made == 0)
        # Where the budget allows, so does one for which the list of minima has room.
        has_room = self.minima.distinct.fitness.max() == jnp.inf
        rival = jnp.where(is_fresh & has_room & (ampleness(context) > 1), jnp.inf, rival)
        # A search that refines the record, or follows a moving one, cannot lag behind it.
        rival = jnp.where(turn.at_record | self.record.moving, jnp.inf, rival)
        # Most of the records that hops set are soon broken, so those wait for the run's end.
        leads = turn.at_record | (is_fresh & ~clearly_below(best.fitness, turn.found.fitness))
        verifies = leads & self.refinement.wants_test(self._lowest, context)
        return Standing(self._lowest, rival, doubts, verifies, self.archive.points)

    def _searched(self, context: SearchContext) -> Loop["Restarts"]:
        """Make one batch. Now and then its first rows evaluate the record again."""
        count, record, standing = context.settings.population, self.record, self._standing(context)
        rows, descending = rows_for(count, context), self._is_turn_of(DESCENT)
        own = self.local.propose(count, standing, context)
        sampled = [one.propose(rows, standing, context) for one in self.samplers]
        points, mask, checking = own.points, own.mask, jnp.array(False)
        for number, proposal in enumerate(sampled, 1):
            points, mask = choose(self._is_turn_of(number), proposal[:2], (points, mask))
        if self._follower is not None:
            is_due = lax.rem(context.nit, np.int32(_CHECK_EVERY)) == 0
            opens = self.local.starting & (self.local.start != Start.POINT.value)
            checking = jnp.where(
                descending, opens, is_due & self._is_turn_of(self._owners[self._follower])
            )
        checks = checking & (np.arange(rows) < CHECKS)
        mask = mask | checks | ((np.arange(rows) < count) & (not context.settings.frugal))
        # Two checks must be worked out alike, so neither brings a gradient.
        flags = jax.tree.map(lambda flag: flag & descending & ~checking, own[2:4])
        seen = yield Differentiate(
            jnp.where(checks[:, None], record.best.points, points), mask, *flags
        )

        if self._follower is not None:
            record = record.checked(seen.measured.scored, checking, context)
            seen = _unmeasured(seen, checks & ~(descending & self.turn.at_record))

        def updated(number: int, search: Search, proposal: Proposal) -> PyTree:
            is_turn = self._is_turn_of(number)
            return masked_cond(
                is_turn, lambda one: one.updated(proposal, seen, standing, context), search
            )

        local, *samplers = map(updated, itertools.count(), self._searches, (own, *sampled))
        found = self.turn.found.improved_by(seen.measured.scored.best())
        turn = self.turn._replace(found=choose(record.moving, _nothing_at(found.points), found))
        return self._replace(record=record, turn=turn, local=local, samplers=tuple(samplers))

    def loop(self, context: SearchContext) -> Loop["Restarts"]:
        after = yield from self._searched(context)
        turn, moving, descending = after.turn, after.record.moving, self._is_turn_of(DESCENT)
        best, applies = after._lowest, self._applies(context) & ~moving
        refinement = choose(
            descending, self.refinement, self.refinement.after_sampling(best, context)
        )
        makes_way = is_urgent = context.closing & refinement.is_due(best, applies, context)
        if self.samplers:
            cost = context.nfev - turn.began - _SHORTEST_TURN * context.settings.population
            is_ahead = self.schedule.is_ahead(self._roles, turn.role, cost, context)
            makes_way = is_urgent | (applies & is_ahead)
        over = after.local.is_over() | self._is_overdue(context)
        over |= is_urgent & ~turn.at_record & (turn.found.fitness > best.fitness)
        for number, sampler in enumerate(after.samplers, 1):
            over = jnp.where(
                self._is_turn_of(number),
                sampler.is_over(rows_for(context.settings.population, context), moving),
                over,
            )
        if self._follower is not None:
            over |= moving & (turn.role != self._follower)
        after = masked_cond(
            over | (~descending & makes_way),
            lambda after: after._changed(over, context),
            after._replace(refinement=refinement),
        )
        return after._judged(applies, context)

    def _is_overdue(self, context: Context) -> Array:
        """Tell whether a descent by differences has kept the samplers waiting for too long."""
        by_differences, given = (
            self._is_turn_of(DESCENT) & bool(self.samplers),
            self.local.newton.given,
        )
        if given is not None:
            by_differences &= ~given.is_believed
        return by_differences & is_overdue(context.nfev - self.turn.began, self._swamped, context)

    @property
    def _swamped(self) -> Array:
        return self.record.swamps_differences(self._lowest.fitness)

    def _judged(self, applies: Array, context: Context) -> "Restarts":
        turn, refinement, best = self.turn, self.refinement, self._lowest
        holds_best = turn.found.fitness <= best.fitness
        # Where no descent can judge, a sampler is the local search.
        stands_in = (refinement.kinked | ~applies) & continuous(context.space).any()
        leading = jnp.where(
            self._is_turn_of(DESCENT), turn.at_record | holds_best, stands_in & holds_best
        )
        # A run that is out of patience waits for a test, unless all its values have been equal.
        varies = self.archive.fitness.max() > best.fitness
        closing = self.closing | (self.local.verification.is_under_way & varies)
        return self._replace(
            refinement=refinement.judged(best, applies, leading, closing, context),
            minima=self.minima.judged(best, refinement.covers(best, context), context),
        )

    def _changed(self, over: Array, context: SearchContext) -> "Restarts":
        """Go on to the next search, after one that is `over` or else makes way for a descent."""
        turn, descended, ending = self.turn, self._is_turn_of(DESCENT), self._ending(over, context)
        record, trust, hops = self.record.improved_by(turn.found), self.trust, self.hops
        hopped, given = jnp.asarray(ending.hopped), self.local.newton.given
        if trust is not None and given is not None:
            trust = choose(descended, trust.after_descent(given, hopped, record.slack), trust)
        if hops is not None:
            hops = choose(descended, hops.after_descent(turn.found, turn.at_record, hopped), hops)
        after = self._replace(record=record, trust=trust, hops=hops)
        applies = after._applies(context)
        refinement, minima = self._concluded(record.best, ending.finished, applies, context)
        due = decided(refinement.is_due(record.best, applies, context) & ~record.moving)
        # A descent from x0 may have ended above another of the starting points.
        urgent = (due & (context.closing | (turn.at_record & hopped))) | (ending.won & ~descended)
        # A fit that crawls is more often in a wrong valley than in a long one, so others go first.
        gives_way = context.fitting and context.scope >= Scope.FIT
        schedule = self.schedule.after(
            ending._replace(finished=over) if gives_way else ending, self._roles
        )
        crawls = (self._swamped & ~after._exact(context)) | refinement.kinked
        schedule = schedule._replace(descent_leads=schedule.descent_leads & ~crawls)
        after = after._replace(
            archive=archived(self.archive, turn.found, context),
            minima=minima,
            schedule=schedule.untried(record.moving, urgent),
            paused=choose(over, self.paused, turn),
            waiting=(self.waiting | ~over) & ~record.moving & bool(self.samplers),
            refinement=refinement,
            closing=due & context.closing,
        )
        return after._with_next_search(over, urgent & applies, applies, context)

    def _ending(self, over: Array, context: Context) -> Ending:
        turn, best, descended = self.turn, self.record.best, self._is_turn_of(DESCENT)
        known = best.points[None]
        if self.hops is not None:  # finding any known optimum again is no sign of many basins
            known = jnp.where(self._exact(context), self.archive.points, known)
        was_cut = descended & (~self.local.is_over() | self.local.newton.was_cut(context))
        return Ending(
            turn.role,
            cost=context.nfev - turn.began,
            won=decided(clearly_below(turn.found.fitness, best.fitness)),
            finished=over & ~(was_cut & ~self.local.passed),
            returned=decided(same_optimum(known, turn.found.points, context).any()),
            over=over,
            hopped=descended & (self.local.start == Start.POINT.value),
        )

    def _concluded(
        self, best: Scored, finished: Array, applies: Array, context: Context
    ) -> tuple[Refinement, Minima]:
        """Note what the end of a search says of the best point, and of the other minima."""
        turn, refinement, local, descended = (
            self.turn,
            self.refinement,
            self.local,
            self._is_turn_of(DESCENT),
        )
        is_best = decided(~clearly_below(self.record.best.fitness, turn.found.fitness))
        # Under noise that was not declared, a descent from the record does not reach its value.
        judges = (is_best & (turn.at_record | ~local.verification.is_at(Step.UNTESTED))) | (
            local.start == Start.RECORD.value
        )
        # The best point may be a spare row's, or one that SQP has left, and no descent's end.
        is_there = same_optimum(local.verification.end.x, best.points, context) & local.passed
        is_there |= same_optimum(local.newton.base.x, best.points, context)
        judges &= (
            is_there | ~clearly_below(best.fitness, self.record.best.fitness)
        ) & ~refinement.kinked
        # Only a search that can follow a valley can tell a minimum.
        follows = self._follower is not None and self._is_turn_of(self._owners[self._follower])
        settles = follows | ~continuous(context.space).any()
        stands_in = (refinement.kinked | ~applies) & settles
        is_best |= ~descended & same_minimum(turn.found, best, context)
        converged = jnp.where(descended, local.passed & is_there, is_best)
        margin = jnp.where(descended & local.passed, local.verification.margin, 0)
        ended = refinement.ended_at(best, converged, margin, context)
        ended = ended._replace(
            kinked=ended.kinked | (descended & local.verification.is_at(Step.FAILED))
        )
        judges = finished & jnp.where(descended, judges, is_best & stands_in)

        counts = finished & (descended | settles)
        end = Scored(turn.found.points[None], jnp.where(counts, turn.found.fitness, jnp.inf)[None])
        is_minimum = jnp.where(descended, local.is_at_minimum & ~refinement.kinked, stands_in)
        is_hop = descended & (local.start == Start.POINT.value)
        unrelated = (~turn.at_record & ~is_hop) | (self.minima.tally.total == 0)
        return choose(judges, ended, refinement), self.minima.after(
            end, is_minimum, unrelated, context
        )

    def _with_next_search(
        self, over: Array, urgent: Array, applies: Array, context: SearchContext
    ) -> "Restarts":
        """Begin the search that is due, or go on with one that has paused."""
        schedule, roles, hops, exact = self.schedule, self._roles, self.hops, self._exact(context)
        role = jnp.where(
            self.waiting, DESCENT, schedule.next_role(roles, applies, urgent, exact, context)
        )
        if self._follower is not None:
            role = jnp.where(self.record.moving, self._follower, role)
        centre, is_restart = self.record.best.points, schedule.tried[role]
        where = jnp.where(is_restart, np.int32(Start.ANYWHERE), np.int32(Start.RECORD))
        is_local = jnp.asarray([one.is_local for one in roles])[role]
        origin = Origin(centre, where, is_local, schedule.turns[role], exact)
        samplers = tuple(type(one).begin(origin, context) for one in self.samplers)
        if hops is not None:
            hopping = is_restart & exact & hops.is_due(context) & ~schedule.is_unsure()
            origin = origin._replace(
                centre=masked_cond(hopping, lambda _: hops.start(context), centre),
                start=jnp.where(hopping, np.int32(Start.POINT), where),
                reach=jnp.where(hopping, hops.unit_share(), 1),
            )
        is_ahead = schedule.is_ahead(roles, self.paused.role, 0, context) & applies
        resumes = self.waiting & over & ~urgent & ~is_ahead
        turn = Turn(role, ~is_restart, context.nfev, _nothing_at(centre))
        return self._replace(
            turn=choose(resumes, self.paused._replace(began=context.nfev), turn),
            local=LocalSearch.begin(origin, context),
            samplers=choose(self.waiting, self.samplers, samplers),
            waiting=self.waiting & ~resumes,
        )


def _nothing_at(point: Array) -> Scored:
    return Scored(point, jnp.full((), jnp.inf, point.dtype))
