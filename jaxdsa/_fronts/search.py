"""`pareto`'s default: scalar searches find the front, and a population fills it in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context, Differentiate, Loop, Scored, setting
from jaxdsa._fronts.members import FrontSearch, Ledger, Members
from jaxdsa._fronts.population import children, interpolated, survivors
from jaxdsa._fronts.scalar import ROWS, Descents, Ends
from jaxdsa._jax.control import choose, masked_cond

# The constants of this package were tuned on the benchmarks' own tuning problems.
_KEPT_POINTS = 4096
_CLOSE_SHARE, _CLOSING_SHARE = 0.7, 0.4
"""With gradients, the first share of the children lie between points of the front. In the second
share of the budget, its last, all of them do, and descents refine the members."""


class Swarm(NamedTuple):
    members: Members
    ledger: Ledger
    searches: Ends | Descents
    is_near: Array
    """Marks the members at which a descent has ended, and those that lie between such ones."""
    is_refined: Array
    """Marks the members at which a descent has been."""


class AdaptiveFront(FrontSearch):
    """Its `population` is the size of the front. A batch has at least `ROWS` rows."""

    name = "adaptive-front"

    population: int = setting(100, minimum=1)
    _differentiated: int = 0
    """The number of objectives, if their Jacobian follows them."""

    def size(self, dim: int) -> int:
        return ROWS

    def footprint(self, dim: int) -> int:
        held = _KEPT_POINTS * dim + 40 * self.population * (self.population + ROWS)
        return super().footprint(dim) + held + 8 * ROWS * dim * min(dim, 400)

    def init(self, start: Scored, context: Context) -> Swarm:
        first = self.opening(context, self._differentiated or context.equalities)
        ledger = Ledger.begin(first, self._capacity, _KEPT_POINTS)
        count = max(self.population, ROWS)
        members = first.take(jnp.argsort(first.fronts(count))[np.arange(count) % len(first.points)])
        is_copy = np.arange(count) >= len(first.points)
        members = members._replace(violation=jnp.where(is_copy, jnp.inf, members.violation))
        searches = (Descents if self._differentiated else Ends).begin(first, context)
        return Swarm(members, ledger, searches, jnp.zeros(count, bool), jnp.zeros(count, bool))

    def loop(self, swarm: Swarm, context: Context) -> Loop[Swarm]:
        if isinstance(swarm.searches, Descents):
            return self._with_descents(swarm, swarm.searches, context)
        return self._with_ends(swarm, swarm.searches, context)

    def _with_ends(self, swarm: Swarm, ends: Ends, context: Context) -> Loop[Swarm]:
        """Only the searches' best points join the members, whose variety the rest would swamp."""
        keys, dim = context.random.bits((len(ends.size), 2)), context.space.dim
        points, mask, breeds = ends.propose(keys, context)
        rows, count = mask.size, max(mask.size, ROWS)
        batch = jnp.pad(points.reshape(rows, dim), ((0, count - rows), (0, 0)))
        batch = masked_cond(breeds, lambda _: children(swarm.members, count, context), batch)
        seen = yield Differentiate(batch, jnp.pad(mask.ravel(), (0, count - rows)) | breeds, None)
        new = Members.of(seen, len(ends.size))
        none = jnp.zeros(count + len(ends.found.points), bool)
        own = jax.tree.map(lambda each: each[:rows].reshape(*mask.shape, *each.shape[1:]), seen)
        offered = new.joined(ends.found)
        members = masked_cond(
            breeds, lambda _: _joined(swarm, offered, none, none).members, swarm.members
        )
        ends = masked_cond(
            ~breeds, lambda ends: ends.updated(keys, own, swarm.members, context), ends
        )
        ends = ends._replace(found=choose(breeds, ends.found.forgotten(), ends.found))
        ledger = swarm.ledger.added(new, seen.counted)
        return swarm._replace(members=members, ledger=ledger, searches=ends)

    def _with_descents(self, swarm: Swarm, descents: Descents, context: Context) -> Loop[Swarm]:
        proposal, are_busy = descents.propose(context), descents.are_busy
        is_closing = context.progress > 1 - _CLOSING_SHARE
        is_close = (context.random.uniform((ROWS,)) < _CLOSE_SHARE) | is_closing
        is_close &= ~are_busy & (swarm.is_near.sum() > 1)
        between = interpolated(swarm.members, swarm.is_near, ROWS, context)
        bred = jnp.where(is_close[:, None], between, children(swarm.members, ROWS, context))
        batch = jnp.where(are_busy[:, None], proposal.points[:, 0], bred)
        seen = yield Differentiate(batch, None, None)
        new = Members.of(seen, self._differentiated)
        after = _joined(swarm, new, is_close, are_busy)
        descents, members = descents.updated(proposal, seen, context), after.members
        is_near = after.is_near | descents.have_ended_at(members.points)
        wanting = is_closing & ~after.is_refined & members.known
        descents, taken = descents.assigned(members, wanting, context)
        ledger = swarm.ledger.added(new, seen.counted)
        return Swarm(members, ledger, descents, is_near, after.is_refined | taken)


def _joined(swarm: Swarm, new: Members, are_near: Array, are_refined: Array) -> Swarm:
    both = swarm.members.joined(new)
    rows = survivors(both, len(swarm.is_near))
    is_near = jnp.concatenate([swarm.is_near, are_near])[rows]
    is_refined = jnp.concatenate([swarm.is_refined, are_refined])[rows]
    return Swarm(both.take(rows), swarm.ledger, swarm.searches, is_near, is_refined)
