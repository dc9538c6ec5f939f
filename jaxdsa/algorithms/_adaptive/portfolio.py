"""A wide batch holds several searches at once, which share the record."""

import dataclasses
import math
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Descent, Differentiate, Differentiated, Loop, Scored
from jaxdsa._jax.control import choose, masked_cond
from jaxdsa._problem.objective import Gradients
from jaxdsa.algorithms._adaptive.context import SearchContext, clearly_below
from jaxdsa.algorithms._adaptive.descent import LocalSearch, Step
from jaxdsa.algorithms._adaptive.gaussian import recombined
from jaxdsa.algorithms._adaptive.memory import CHECKS, Minima, Record, Refinement
from jaxdsa.algorithms._adaptive.search import Origin, Proposal, Sampler, Standing, Start

_DESCENTS_SHARE = 0.25
"""The share of the rows that descents get. It is tuned on BBOB's instances 1 to 5."""
_ONE_LISTS_IN = 4
"""One descent in so many goes on to a higher minimum, for `optima`. The rest give up early."""


def descents_in(count: int, dim: int) -> tuple[int, int]:
    """Count the descents that a batch has room for, and the rows of each, which hold a gradient."""
    each = max(dim, 8)
    return int(_DESCENTS_SHARE * count) // each, each


def _rows(seen: Differentiated, first: int, *shape: int) -> Differentiated:
    last = first + math.prod(shape)
    return jax.tree.map(lambda part: part[first:last].reshape(shape + part.shape[1:]), seen)


def _side_by_side(context: SearchContext) -> SearchContext:
    """A wide batch has room for a whole gradient by differences, so it asks for none."""
    return dataclasses.replace(context, gradients=Gradients.NONE, wide=True)


class Portfolio(NamedTuple):
    record: Record
    members: Scored
    """The first rows are the descents' best points, and the rest the start's."""
    minima: Minima
    samplers: tuple[Sampler, ...]
    restarts: tuple[Array, ...]
    """The number of times that each sampler has begun again. It takes its roles in turn."""
    descents: LocalSearch
    """The descents, along a leading axis. The first refines each record that a sampler sets."""
    polished: Array
    """The best fitness that a descent has found or started from."""
    refinement: Refinement

    @classmethod
    def begin(cls, start: Scored, kinds: list[type[Sampler]], context: SearchContext) -> Self:
        context = _side_by_side(context)
        best, (lanes, _) = start.best(), descents_in(context.population, context.space.dim)
        local = LocalSearch.begin(Origin(best.points, np.int32(Start.ANYWHERE)), context)
        origin = Origin(recombined(start), np.int32(Start.POINT))
        return cls(
            Record.begin(start, context),
            start,
            Minima.begin(start),
            tuple(kind.begin(origin, context) for kind in kinds),
            (jnp.zeros((), np.int32),) * len(kinds),
            jax.tree.map(lambda part: jnp.broadcast_to(part, (lanes, *part.shape)), local),
            jnp.full_like(best.fitness, jnp.inf),
            Refinement.begin(best.points),
        )

    def recommended(self) -> Array:
        follower = next(one for one in self.samplers if any(role.is_local for role in one.roles))
        return jnp.where(self.record.moving, follower.recommended(), self.record.best.points)

    def loop(self, context: SearchContext) -> Loop["Portfolio"]:
        context, best = _side_by_side(context), self.record.best
        count, dim = context.population, context.space.dim
        lanes, each = descents_in(count, dim)
        shares = np.cumsum([0, *(sum(role.share for role in one.roles) for one in self.samplers)])
        sizes = np.diff(np.ceil(shares / shares[-1] * (count - CHECKS - lanes * each))).astype(int)
        standing = Standing(best, jnp.where(self.record.moving, jnp.inf, best.fitness))
        proposals = [
            one.propose(int(size), standing, context)
            for one, size in zip(self.samplers, sizes, strict=True)
        ]
        own = jax.vmap(lambda one: one.propose(each, standing, context))(self.descents)
        uniform = context.redraw(jnp.broadcast_to(best.points, own.points.shape))
        needed = own.mask & ~self.descents.starting[:, None]
        modelled = jnp.where(needed[..., None], own.points, uniform).reshape(-1, dim)
        closing = context.closing & self.refinement.is_due(best, context.continuous.any(), context)
        is_unpolished = clearly_below(best.fitness, self.polished)
        polishing = self.descents.starting[0] & (is_unpolished | closing)
        modelled = modelled.at[0].set(jnp.where(polishing, best.points, modelled[0]))
        checks = jnp.broadcast_to(best.points, (CHECKS, dim))
        points = jnp.concatenate([checks, *(one.points for one in proposals), modelled])
        seen = yield Differentiate(points, None, None)

        scored, descended = seen.measured.scored, _rows(seen, CHECKS + sum(sizes), lanes, each)
        record = self.record.checked(scored, jnp.array(True), context).improved_by(scored.best())
        start = jnp.where(polishing & self._is_first, np.int32(Start.RECORD), self.descents.start)
        after = self._replace(record=record, descents=self.descents._replace(start=start))
        descents = after._advanced(own, descended, standing, context)
        after = after._judged(descents, descended, closing, context)
        return after._sampled(proposals, seen, standing, context)

    @property
    def _is_first(self) -> np.ndarray:
        return np.arange(len(self.descents.start)) == 0

    @property
    def _is_closer(self) -> Array:
        """Mark the descent, if any, that is the run's last. Only the first can be."""
        return self._is_first & (self.refinement.status == Descent.CLOSING.value)

    def _are_near(self, descents: LocalSearch, context: SearchContext) -> Array:
        """Mark the descents that are at the record. A test of its end does not move one."""
        best, test = self.record.best, descents.verification
        points, outputs = jax.vmap(choose)(test.is_under_way, test.end, descents.newton.base)
        near = context.same_basin(points, best.points) & ~descents.starting
        if context.constraints:  # with constraints, steps are often infeasible
            return near
        distances = abs(context.relative(points - best.points)).max(axis=1)
        is_close = distances <= np.finfo(points.dtype).eps ** 0.5
        is_level = ~clearly_below(best.fitness, outputs[:, 0] - test.margin)
        return near & (is_close | is_level)

    def _advanced(
        self, own: Proposal, seen: Differentiated, standing: Standing, context: SearchContext
    ) -> LocalSearch:
        listed = jax.vmap(lambda x: self.minima.has(x, context))(self.descents.newton.base.x)
        spent = _DESCENTS_SHARE * context.nfev.astype(context.space.dtype)
        may_list = np.arange(len(listed)) % _ONE_LISTS_IN == 1
        lists = may_list & ~listed & self.minima.has_room(spent, context)
        judging = self._is_closer | self._are_near(self.descents, context)
        verifies = lists | (judging & self.refinement.wants_test(self.record.best, context))
        rivals = jnp.where(self._is_closer | lists, jnp.inf, standing.rival)
        standings = jax.vmap(partial(Standing, standing.best))(rivals, verifies=verifies)
        updated = partial(LocalSearch.updated, context=context)
        return jax.vmap(updated)(self.descents, own, seen, standings)

    def _judged(
        self, descents: LocalSearch, seen: Differentiated, closing: Array, context: SearchContext
    ) -> "Portfolio":
        """Judge the record by the advanced descents, and begin again those that are over."""
        best, applies = self.record.best, context.continuous.any()
        near = self._are_near(descents, context)
        over, passed, (points, outputs) = descents.is_over(), descents.passed, descents.newton.base
        finished = over & applies & (passed | descents.newton.stalled | ~descents.newton.cut_short)
        judging = near | self._is_closer
        margin = jnp.where(passed & near, descents.verification.margin, 0).max()
        ended = self.refinement.ended_at(best, (passed & near).any(), margin, context)
        refinement = choose((finished & judging).any(), ended, self.refinement)
        leading = (judging & (~closing | self._is_first) & ~over).any() & applies
        values = jnp.where(finished & (descents.newton.stalled | passed), outputs[:, 0], jnp.inf)
        unrelated = descents.start == Start.ANYWHERE.value
        failed = descents.verification.is_at(Step.FAILED)
        minima = self.minima.after(Scored(points, values), passed, failed, unrelated, context)

        fresh = LocalSearch.begin(Origin(best.points, np.int32(Start.ANYWHERE)), context)
        begins = over | (closing & ~leading & self._is_first)
        found, spare = seen.measured.scored.best(), len(self.members.fitness) - len(over)
        fitness = jnp.pad(found.fitness, (0, spare), constant_values=np.inf)
        offers = Scored(jnp.pad(found.points, ((0, spare), (0, 0))), fitness)
        return self._replace(
            members=self.members.improved_by(offers),
            minima=minima.judged(best, refinement.covers(best, context), context),
            descents=jax.vmap(lambda begins, one: choose(begins, fresh, one))(begins, descents),
            polished=jnp.minimum(self.polished, found.fitness.min()),
            refinement=refinement.judged(best, applies, leading, closing, context),
        )

    def _sampled(
        self, own: list[Proposal], seen: Differentiated, standing: Standing, context: SearchContext
    ) -> "Portfolio":
        """Update the samplers. One that is over begins again in its next role."""
        record, first, samplers, restarts = self.record, CHECKS, [], []

        def restarted(count: Array, sampler: Sampler) -> Sampler:
            roles = sampler.roles
            turns, number = jnp.divmod(count, len(roles))
            is_local = jnp.asarray([role.is_local for role in roles])[number] | record.moving
            anywhere = jnp.asarray([role.restarts for role in roles])[number] & ~is_local
            start = jnp.where(anywhere, np.int32(Start.ANYWHERE), np.int32(Start.RECORD))
            origin = Origin(record.best.points, start, is_local, jnp.maximum(turns - 1, 0))
            return type(sampler).begin(origin, context)

        for sampler, count, proposal in zip(self.samplers, self.restarts, own, strict=True):
            size = len(proposal.points)
            sampler = sampler.updated(proposal, _rows(seen, first, size), standing, context)
            over, first = sampler.is_over(size, record.moving), first + size
            restarts.append(count + over.astype(np.int32))
            samplers.append(masked_cond(over, partial(restarted, restarts[-1]), sampler))
        return self._replace(samplers=tuple(samplers), restarts=tuple(restarts))
