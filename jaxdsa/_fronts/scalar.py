"""The default's own searches, side by side, each on one scalar problem made of the objectives."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._checks import LARGEST_COUNT
from jaxdsa._core.algorithm import Context, Differentiated, Measured, Scored
from jaxdsa._core.ranking import fitness_of
from jaxdsa._fronts.members import Members
from jaxdsa._jax.control import choose, masked_cond
from jaxdsa._jax.random import Random
from jaxdsa._problem.objective import Gradients
from jaxdsa._types import PyTree
from jaxdsa.algorithms._adaptive.algorithm import AdaptiveDSA
from jaxdsa.algorithms._adaptive.context import SearchContext, nothing_at
from jaxdsa.algorithms._adaptive.newton import Newton, Phase
from jaxdsa.algorithms._adaptive.restarts import Restarts
from jaxdsa.algorithms._adaptive.search import Proposal, Standing

ROWS = 40
_DEFAULT = AdaptiveDSA()
_OTHERS_WEIGHT = 1e-3
"""An end is sought with this weight on the other objectives, so that none of them can gain."""
_ENDS_SHARE, _MIDDLE_SHARE = 0.25, 0.2
"""The most of the budget for the ends, and then for the points between them."""
_CONFIRMATIONS = 2
_OPENING_SHARE = 0.2
"""With gradients, descents from the starting points get about this share of the budget."""
_USUAL_DESCENT, _LONGEST_DESCENT = 20, 60
_SLACK, _WORTHWHILE = 1e-4, 1e-3
"""An objective may rise by the first share of its range, so that a descent has room. A row whose
last descent gained less than the second takes on another only now and then."""
_NOW_AND_THEN, _NEARBY = 0.03, 0.1


def _scalar(members: Members, values: Array, levels: Array) -> Differentiated:
    """Give a batch as the driver would, had the objective given these values and levels."""
    values = jnp.where(members.known, values, jnp.nan)
    violations = jnp.where(members.known, jnp.maximum(levels, 0).sum(axis=-1), jnp.inf)
    fitness = fitness_of(values, violations if levels.shape[-1] else None)
    measured = Measured(members.points, fitness, values, levels, levels[..., :0])
    return Differentiated(measured, jnp.concatenate([values[..., None], levels], axis=-1), None)


class Ends(NamedTuple):
    """Without gradients, one whole default search for each objective.

    Each first minimizes its own objective, and then a norm that leans toward that one.
    """

    searches: Restarts
    spent: Array
    is_inner: Array
    ideal: Array
    size: Array
    found: Members
    """The best point of each present search, and then those of the searches for the ends."""

    @classmethod
    def begin(cls, members: Members, context: Context) -> "Ends":
        size, count = members.spread(), members.objectives.shape[1]
        found = members.take(np.zeros(2 * count, int)).forgotten()
        first = cls(None, jnp.zeros(count, np.int32), jnp.array(False), 0 * size, size, found)  # type: ignore[arg-type]
        return first._begun(members, context)

    def _begun(self, members: Members, context: Context) -> "Ends":
        def begun(own: Array, key: Array) -> PyTree:
            fitness = self._fitness(members, own, context)
            rows = jnp.argsort(fitness)[np.arange(_DEFAULT.size(context.space.dim)) % len(fitness)]
            start = Scored(members.points, fitness).take(rows)
            return _DEFAULT.init(start, self._context(jnp.int32(0), key, context))

        keys = context.random.bits((len(self.size), 2))
        searches = jax.vmap(begun)(jnp.eye(len(keys), dtype=bool), keys)
        return self._replace(searches=searches, spent=0 * self.spent)

    def _fitness(self, members: Members, own: Array, context: Context) -> Array:
        violation = members.violation if context.inequalities else None
        fitness = fitness_of(self._values(members.objectives, own), violation)
        return jnp.where(members.known, fitness, jnp.inf)

    def _values(self, objectives: Array, own: Array) -> Array:
        scaled = (objectives - self.ideal) / self.size
        leaning = jnp.maximum(scaled + 0.1, 0) * jnp.where(own, 2.0, 1)
        largest = leaning.max(axis=-1) + 1e-9
        norm = largest * ((leaning / largest[..., None]) ** 6).sum(axis=-1) ** (1 / 6)
        weighted = (jnp.where(own, 1, _OTHERS_WEIGHT) * scaled).sum(axis=-1)
        return jnp.where(self.is_inner, norm, weighted)

    def _budget(self, context: Context) -> Array:
        share = jnp.where(self.is_inner, _MIDDLE_SHARE, _ENDS_SHARE) / len(self.size)
        return (share * context.max_evals).astype(np.int32)

    def _context(self, spent: Array, key: Array, context: Context) -> Context:
        """Give one search its own random numbers and budget, and a problem without equalities."""
        own = dataclasses.replace(context, nfev=spent, max_evals=self._budget(context))
        own = dataclasses.replace(own, random=Random(key, own.space.dtype), nit=own.nit + 1)
        return dataclasses.replace(own, equalities=0, closing=False)

    def _are_busy(self, context: Context) -> Array:
        confirmed = self.searches.minima.tally.at_best >= _CONFIRMATIONS
        return (self.spent < self._budget(context)) & ~confirmed

    def propose(self, keys: Array, context: Context) -> tuple[Array, Array, Array]:
        """Give the candidates, their mask, and whether all the searches are over."""

        def proposed(search: Restarts, spent: Array, key: Array) -> PyTree:
            return next(_DEFAULT.loop(search, self._context(spent, key, context)))

        points, mask, *_ = jax.vmap(proposed)(self.searches, self.spent, keys)
        busy = self._are_busy(context)
        return points, mask & busy[:, None], ~busy.any()

    def updated(
        self, keys: Array, seen: Differentiated, members: Members, context: Context
    ) -> "Ends":
        def advanced(search: Restarts, spent: Array, key: Array, own: Array, its: PyTree) -> PyTree:
            # A generator cannot wait inside `vmap`, so its loop is made again with the same key.
            loop = _DEFAULT.loop(search, self._context(spent, key, context))
            next(loop)
            new, levels = Members.of(its, len(own)), its.measured.inequalities
            try:
                loop.send(_scalar(new, self._values(new.objectives, own), levels))
            except StopIteration as end:
                return end.value
            raise AssertionError("The default makes one batch in a loop")

        def best_of(own: Array) -> Members:
            return both.take(self._fitness(both, own, context).argmin())

        def turned(ends: Ends) -> Ends:
            """Go on to the inner searches. The ends move to the second half of `found`."""
            known, found = members.joined(ends.found), ends.found.take(np.tile(np.arange(count), 2))
            inner = Ends(ends.searches, ends.spent, turns, *known.extent(), found)
            return inner._begun(known, context)

        busy, count = self._are_busy(context), len(self.size)
        eye, new = jnp.eye(count, dtype=bool), Members.of(seen, count)
        searches = jax.vmap(advanced)(self.searches, self.spent, keys, eye, seen)
        made = jnp.maximum(jnp.asarray(seen.known).sum(axis=1, dtype=np.int32), 1)
        both = self.found.joined(jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:]), new))
        after = self._replace(
            searches=jax.vmap(choose)(busy, searches, self.searches),
            spent=self.spent + busy * made,
            found=jax.vmap(best_of)(eye).joined(self.found.take(np.arange(count, 2 * count))),
        )
        turns = ~after.is_inner & ~after._are_busy(context).any()
        return masked_cond(turns, turned, after)


class Descents(NamedTuple):
    """With gradients, a descent in each row, which takes one point to the front.

    It lowers the sum of the objectives and lets none of them rise, so it ends where no neighbour
    dominates it. The first ones have weights instead, and no such caps.
    """

    searches: Newton
    weights: Array
    caps: Array
    size: Array
    left: Array
    """The evaluations that each may still make."""

    @classmethod
    def begin(cls, members: Members, context: Context) -> Self:
        size, eye = members.spread(), np.eye(members.objectives.shape[1], dtype=bool)
        # An end is best in one objective, or in all but one. The other rows draw their weights.
        ends = np.unique(np.vstack([eye, ~eye, eye | True]), axis=0)
        drawn = -jnp.log(context.random.uniform((ROWS - len(ends), len(size))))
        weights = jnp.concatenate([np.where(ends, 1, _OTHERS_WEIGHT).astype(size.dtype), drawn])
        values = (weights[:, None] * members.objectives / size).sum(axis=-1)
        is_end = np.arange(ROWS) < len(ends)
        starts = jnp.where(is_end, values.argmin(axis=1), np.arange(ROWS) % len(members.points))
        each = (_OPENING_SHARE * context.max_evals).astype(np.int32)
        begins = is_end | (np.arange(ROWS) * _USUAL_DESCENT < each)
        left = jnp.where(begins, jnp.maximum(each // ROWS, _LONGEST_DESCENT), 0)
        searches = cls._searches(members.points[starts], len(size), 1, context)
        return cls(searches, weights, jnp.full_like(weights, jnp.inf), size + 0 * weights, left)

    @staticmethod
    def _context(objectives: int, context: Context) -> SearchContext:
        levels, endless = context.inequalities + objectives, jnp.int32(LARGEST_COUNT)
        own = {"inequalities": levels, "equalities": 0, "gradients": Gradients.TRIED}
        return _DEFAULT.with_settings(dataclasses.replace(context, **own, max_evals=endless))  # type: ignore[arg-type]

    @classmethod
    def _searches(cls, points: Array, objectives: int, reach: float, context: Context) -> Newton:
        own = cls._context(objectives, context)
        return jax.vmap(
            lambda point: Newton.begin(point, reach * own.space.unit_at(point), True, own)
        )(points)

    @property
    def are_busy(self) -> Array:
        return (self.left > 0) & ~self.searches.is_in(Phase.OVER)

    def have_ended_at(self, points: Array) -> Array:
        is_there = (points.T[..., None] == self.searches.base.x.T[:, None]).all(axis=0)
        return (is_there & ~self.are_busy & (self.searches.iterations > 0)).any(axis=1)

    def propose(self, context: Context) -> Proposal:
        own = self._context(self.size.shape[1], context)
        return jax.vmap(lambda search: search.propose(1, own))(self.searches)

    def updated(self, proposal: Proposal, seen: Differentiated, context: Context) -> "Descents":
        """Take a batch whose equalities hold the objectives, and then their Jacobian."""
        space, count = context.space, self.size.shape[1]
        new, own = Members.of(seen, count), self._context(count, context)
        slopes = seen.measured.equalities[:, count:].reshape(len(self.left), space.dim, -1)
        slopes = jnp.where(abs(slopes) < np.finfo(space.dtype).max, slopes, jnp.nan)
        decoded = space.decode(new.points)
        chain = jnp.where(space.width > 0, space.decode_slope(decoded), 0)[..., None]
        slopes = jnp.where(chain == 0, 0, chain * slopes)
        scaled, scaled_slopes = new.objectives / self.size, slopes[..., :count] / self.size[:, None]
        is_capped = self.caps < jnp.inf
        excess = jnp.where(is_capped, (new.objectives - self.caps) / self.size - _SLACK, -1)
        levels = jnp.concatenate([excess, seen.measured.inequalities], axis=1)
        gradient = (scaled_slopes * self.weights[:, None]).sum(axis=-1, keepdims=True)
        capped = jnp.where(is_capped[:, None], scaled_slopes, 0)
        scalar = _scalar(new, (scaled * self.weights).sum(axis=1), levels)
        jacobian = jnp.concatenate([gradient, capped, slopes[..., count:]], axis=-1)
        scalar = jax.tree.map(lambda rows: rows[:, None], scalar)._replace(jacobian=jacobian)

        def advanced(search: Newton, probes: PyTree, seen: Differentiated) -> Newton:
            standing = Standing(nothing_at(search.base.x), jnp.full((), jnp.inf, space.dtype))
            return search.updated(probes, seen, standing, own)

        searches = jax.vmap(advanced)(self.searches, proposal.draws, scalar)
        after = self._replace(searches=searches, left=self.left - 1)
        return jax.vmap(choose)(self.are_busy & jnp.asarray(seen.known), after, self)

    def assigned(
        self, members: Members, wanting: Array, context: Context
    ) -> tuple["Descents", Array]:
        """Give the idle rows the members that are `wanting` a descent. Also mark those taken."""
        gains = (self.caps / self.size).sum(axis=1) - self.searches.base.outputs[:, 0]
        is_willing = ~(gains < _WORTHWHILE) | (context.random.uniform(gains.shape) < _NOW_AND_THEN)
        is_idle, (_, size) = ~self.are_busy & is_willing, members.extent()
        places = jnp.cumsum(is_idle, dtype=np.int32) - 1
        chosen = members.take(jnp.argsort(~wanting)[jnp.clip(places, 0, len(wanting) - 1)])
        caps = jnp.where(chosen.violation[:, None] == 0, chosen.objectives, jnp.inf)
        searches = self._searches(chosen.points, len(size), _NEARBY, context)
        ones, left = jnp.ones_like(caps), jnp.full_like(self.left, _LONGEST_DESCENT)
        begins = is_idle & (places < wanting.sum())
        after = jax.vmap(choose)(begins, Descents(searches, ones, caps, size * ones, left), self)
        return after, wanting & (jnp.cumsum(wanting) <= is_idle.sum())
