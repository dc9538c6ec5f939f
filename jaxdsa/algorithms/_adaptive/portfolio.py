"""A wide batch holds several searches at once, which share the record."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Descent, Differentiated, Loop, Measure, Measured, Scored
from jaxdsa._jax.control import choose, masked_cond
from jaxdsa._problem.objective import Gradients
from jaxdsa.algorithms._adaptive.context import SearchContext, clearly_below
from jaxdsa.algorithms._adaptive.descent import LocalSearch, Step
from jaxdsa.algorithms._adaptive.gaussian import recombined
from jaxdsa.algorithms._adaptive.memory import CHECKS, Minima, Record, Refinement
from jaxdsa.algorithms._adaptive.search import Origin, Proposal, Sampler, Standing, Start

_DESCENTS_SHARE = 0.25
"""The share of the rows that descents get. It is tuned on BBOB's instances 1 to 5."""


def descents_in(count: int, dim: int) -> tuple[int, int]:
    """Count the descents that a batch has room for, and the rows of each, which hold a gradient."""
    each = max(dim, 8)
    return int(_DESCENTS_SHARE * count) // each, each


def is_wide(count: int, dim: int) -> bool:
    """Tell whether a batch has room for two descents beside the other searches."""
    return descents_in(count, dim)[0] >= 2


def _rows(measured: Measured, first: int, *shape: int) -> Differentiated:
    last = first + int(np.prod(shape))
    own = Measured(*(part[first:last].reshape(shape + part.shape[1:]) for part in measured))
    return Differentiated(own, jnp.concatenate([own.values[..., None], *own[3:]], axis=-1), None)


def _side_by_side(context: SearchContext) -> SearchContext:
    """A wide batch has room for a whole gradient by differences, so it asks for none."""
    return dataclasses.replace(context, gradients=Gradients.NONE, wide=True)


class Portfolio(NamedTuple):
    record: Record
    archive: Scored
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
    def begin(
        cls, start: Scored, kinds: tuple[type[Sampler], ...], context: SearchContext
    ) -> "Portfolio":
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
            Refinement.begin(best, jnp.int32(Descent.UNDER_WAY)),
        )

    def members(self) -> Scored:
        return self.archive

    def recommended(self) -> Array:
        follower = next(one for one in self.samplers if any(role.is_local for role in one.roles))
        return jnp.where(self.record.moving, follower.recommended(), self.record.best.points)

    def descent(self) -> Array:
        return self.refinement.status

    def loop(self, context: SearchContext) -> Loop["Portfolio"]:
        context, best = _side_by_side(context), self.record.best
        count, dim = context.population, context.space.dim
        lanes, each = descents_in(count, dim)
        asked = [one.wide_rows(count) for one in self.samplers]
        sizes = [size or count - CHECKS - lanes * each - sum(filter(None, asked)) for size in asked]
        standing = Standing(best, jnp.where(self.record.moving, jnp.inf, best.fitness))
        proposals = [
            one.propose(size, standing, context)
            for one, size in zip(self.samplers, sizes, strict=True)
        ]
        own = jax.vmap(lambda one: one.propose(each, standing, context))(self.descents)
        uniform = context.redraw(jnp.broadcast_to(best.points, own.points.shape))
        needed = own.mask & ~self.descents.starting[:, None]
        modelled = jnp.where(needed[..., None], own.points, uniform).reshape(-1, dim)
        applies = context.continuous.any()
        closing = context.closing & self.refinement.is_due(best, applies, context)
        polishing = self.descents.starting[0] & (
            clearly_below(best.fitness, self.polished) | closing
        )
        modelled = modelled.at[0].set(jnp.where(polishing, best.points, modelled[0]))
        checks = jnp.broadcast_to(best.points, (CHECKS, dim))
        measured = yield Measure(
            jnp.concatenate([checks, *(one.points for one in proposals), modelled])
        )

        record = self.record.checked(measured.scored, jnp.array(True), context)
        firsts = np.cumsum([CHECKS, *sizes]).tolist()
        sampled = [_rows(measured, first, size) for first, size in zip(firsts, sizes, strict=False)]
        after = self._replace(record=record.improved_by(measured.scored.best()))
        start = jnp.where(polishing & self._is_first, np.int32(Start.RECORD), self.descents.start)
        after = after._replace(descents=self.descents._replace(start=start))
        descended = _rows(measured, firsts[-1], lanes, each)
        after = after._judged(
            after._advanced(own, descended, standing, context), descended, closing, context
        )
        return after._sampled(proposals, sampled, standing, context)

    @property
    def _is_first(self) -> np.ndarray:
        return np.arange(len(self.descents.start)) == 0

    @property
    def _is_closer(self) -> Array:
        """Mark the descent, if any, that is the run's last. Only the first can be."""
        return self._is_first & (self.refinement.status == Descent.CLOSING.value)

    def _is_near(self, descent: LocalSearch, context: SearchContext) -> Array:
        """Tell whether a descent is at the record."""
        best, (point, outputs) = self.record.best, descent.place
        near = context.same_basin(point, best.points) & ~descent.starting
        if context.constraints:  # with constraints, steps are often infeasible
            return near
        distance = abs(context.relative(point - best.points)).max()
        is_close = distance <= np.finfo(point.dtype).eps ** 0.5
        is_level = ~clearly_below(best.fitness, outputs[0] - descent.verification.margin)
        return near & (is_close | is_level)

    def _advanced(
        self, own: Proposal, seen: Differentiated, standing: Standing, context: SearchContext
    ) -> LocalSearch:
        wants_test = self.refinement.wants_test(self.record.best, context)

        def advanced(
            descent: LocalSearch, own: Proposal, seen: Differentiated, is_first: Array
        ) -> LocalSearch:
            is_closer = is_first & self._is_closer[0]
            is_listed = self.minima.has(descent.newton.base.x, context)
            lists = ~is_first & ~is_listed & self.minima.has_room(context)
            verifies = lists | (wants_test & (is_closer | self._is_near(descent, context)))
            rival = jnp.where(is_closer | lists, jnp.inf, standing.rival)
            its_standing = standing._replace(rival=rival, verifies=verifies)
            return descent.updated(own, seen, its_standing, context)

        return jax.vmap(advanced)(self.descents, own, seen, jnp.asarray(self._is_first))

    def _judged(
        self, descents: LocalSearch, seen: Differentiated, closing: Array, context: SearchContext
    ) -> "Portfolio":
        """Judge the record by the advanced descents, and begin again those that are over."""
        best, applies = self.record.best, context.continuous.any()
        near = jax.vmap(lambda one: self._is_near(one, context))(descents)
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
        found, spare = seen.measured.scored.best(), len(self.archive.fitness) - len(over)
        offers = Scored(
            jnp.pad(found.points, ((0, spare), (0, 0))),
            jnp.pad(found.fitness, (0, spare), constant_values=np.inf),
        )
        return self._replace(
            archive=self.archive.improved_by(offers),
            minima=minima.judged(best, refinement.covers(best, context), context),
            descents=jax.vmap(lambda begins, one: choose(begins, fresh, one))(begins, descents),
            polished=jnp.minimum(self.polished, found.fitness.min()),
            refinement=refinement.judged(best, applies, leading, closing, context),
        )

    def _sampled(
        self,
        proposals: Sequence[Proposal],
        seen: Sequence[Differentiated],
        standing: Standing,
        context: SearchContext,
    ) -> "Portfolio":
        """Update the samplers. One that is over begins again in its next role."""
        record, samplers, restarts = self.record, [], []

        def restarted(sampler: Sampler, count: Array) -> Sampler:
            roles = sampler.roles
            turns, number = jnp.divmod(count, len(roles))
            is_local = jnp.asarray([role.is_local for role in roles])[number] | record.moving
            anywhere = jnp.asarray([role.restarts for role in roles])[number] & ~is_local
            start = jnp.where(anywhere, np.int32(Start.ANYWHERE), np.int32(Start.RECORD))
            origin = Origin(record.best.points, start, is_local, jnp.maximum(turns - 1, 0))
            return type(sampler).begin(origin, context)

        for sampler, count, proposal, own in zip(
            self.samplers, self.restarts, proposals, seen, strict=True
        ):
            sampler = sampler.updated(proposal, own, standing, context)
            over = sampler.is_over(len(proposal.points), record.moving)
            restarts.append(count + over.astype(np.int32))
            samplers.append(masked_cond(over, lambda one: restarted(one, restarts[-1]), sampler))
        return self._replace(samplers=tuple(samplers), restarts=tuple(restarts))
