"""The searches that take turns in a narrow batch, and the choice of whose turn is next.

A role's number says whose turn it is. The descent's is the first.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdsa._jax.control import choose, masked_cond
from jaxdsa._problem.objective import Gradients
from jaxdsa._types import PyTree
from jaxdsa.algorithms._adaptive.context import SearchContext
from jaxdsa.algorithms._adaptive.descent import LocalSearch
from jaxdsa.algorithms._adaptive.search import Role, Sampler

Search = LocalSearch | Sampler
DESCENT = 0
# These constants were tuned on BBOB's instances 1 to 5, or where gradients are given, on
# Lennard-Jones clusters and NIST's fits.
_LEADING_SHARE = 3.0
"""Where the evolution strategy finds no better basin, there is no trend for it to follow, and
many quick descents are the better use of the budget."""
_HOPPING_SHARE, _RETURNING_SHARE = 0.5, 0.02
"""With given gradients, descents get the first share while they find other basins."""
_INTEGER_SHARE = 0.6
"""The descents' share where there are integers, since each also tries other values for them."""
_EVIDENT_NOVELTY, _EVIDENT_RETURNS = 3, 5
"""So many more descents that find new basins than known ones show that there are many, and so many
fewer that there is one."""
_TRIAL_SHARE, _EXACT_TRIAL_SHARE = 0.15, 0.02
"""The most of the budget for those returns. On given gradients, each evaluation is a loop."""
_FITTING_HANDICAP = 100
"""In a fit the sampling searches start with so many evaluations spent, so descents go first."""
_LEAST_WORTH = 0.2
_FEWEST_GRADIENTS = 10
"""Where it has rivals, a descent by differences needs a budget of this many gradients."""

Roles = tuple[Role, ...]


class Lineup(NamedTuple):
    local: LocalSearch
    samplers: tuple[Sampler, ...]

    @property
    def searches(self) -> tuple[Search, ...]:
        return self.local, *self.samplers

    @property
    def roles(self) -> Roles:
        return tuple(role for search in self.searches for role in search.roles)

    @property
    def owners(self) -> list[int]:
        """For each role, the number of its search."""
        return [number for number, search in enumerate(self.searches) for _ in search.roles]

    @property
    def follower(self) -> int | None:
        """The role that follows a moving optimum. Without one, the record is never checked."""
        return next((n for n, role in enumerate(self.roles) if n and role.is_local), None)

    def owns(self, search: int, role: Array) -> Array:
        if not self.samplers:
            return jnp.array(True)
        return (role == np.flatnonzero(np.equal(self.owners, search)).astype(np.int32)).any()

    def can_follow(self, role: Array) -> Array | bool:
        """Tell whether the search in this role is the one that follows a moving optimum."""
        return self.follower is not None and self.owns(self.owners[self.follower], role)

    def can_descend(self, exact: Array | bool, context: SearchContext) -> Array:
        """Tell whether any variable is continuous, and a descent is affordable."""
        free = context.continuous.sum(dtype=np.int32)
        is_affordable = (context.max_evals >= _FEWEST_GRADIENTS * free) | exact
        return (free > 0) & (is_affordable | context.fitting | (not self.samplers))

    def chosen(self, role: Array, each: list[PyTree]) -> PyTree:
        """Pick, from one pytree for each search, that of the search in this role."""
        picked = each[0]
        for number, own in enumerate(each[1:], 1):
            picked = choose(self.owns(number, role), own, picked)
        return picked

    def changed(self, role: Array, change: Callable[[int, Search], Search]) -> "Lineup":
        """Apply `change` to the search in this role, which it is given with its number."""
        local, *samplers = (
            masked_cond(self.owns(number, role), partial(change, number), search)
            for number, search in enumerate(self.searches)
        )
        return Lineup(local, tuple(samplers))


class Ending(NamedTuple):
    """The result of a search that has ended or paused."""

    role: Array
    cost: Array
    won: Array
    """True if the search clearly improved the record."""
    finished: Array
    """True if the search ended by itself, and was not cut short."""
    returned: Array
    """True if the search ended where the record was."""
    over: Array | bool = True
    """True if the search will not go on."""
    hopped: Array | bool = False
    """True if the search began near a known minimum, so that a return to it says little."""


class Schedule(NamedTuple):
    spent: Array
    """The evaluations that each role has spent."""
    tried: Array
    """A flag for each role that has been tried on the record."""
    turns: Array
    """The searches that have ended in each role."""
    descent_leads: Array
    """True if a descent found the record's basin."""
    novelty: Array
    """The descents from anywhere that ended elsewhere, less those that returned to the record."""

    @classmethod
    def begin(cls, roles: Roles, context: SearchContext) -> "Schedule":
        zeros = jnp.zeros(len(roles), context.space.dtype)
        spent = zeros.at[1:].add(_FITTING_HANDICAP * context.fitting)
        return cls(spent, zeros > 0, zeros, jnp.array(True), jnp.zeros((), np.int32))

    def after(self, ending: Ending, roles: Roles) -> "Schedule":
        role, cost, won, finished, returned, over, hopped = ending
        this, at_record = role == np.arange(len(roles), dtype=np.int32), ~self.tried[role]
        refined = at_record & (this & np.array([one.is_local for one in roles])).any()
        # A global search begins at the record only the first time.
        is_global = np.array([one.restarts and not one.is_local for one in roles])
        explored = this[DESCENT] & ~at_record & jnp.logical_not(hopped)
        return Schedule(
            self.spent + jnp.where(this, cost.astype(self.spent.dtype), 0),
            (self.tried & ~(won & ~is_global)) | (this & over & (finished | ~won)),
            self.turns + (this & over).astype(self.turns.dtype),
            jnp.where(won & ~refined, this[DESCENT], self.descent_leads),
            self.novelty + jnp.where(explored, jnp.where(returned, -1, 1), 0),
        )

    def next_role(
        self, roles: Roles, applies: Array, exact: Array, kinked: Array, context: SearchContext
    ) -> Array:
        """The role that has spent least for its share.

        `applies` says whether a descent does. Its gradients may be `exact`.
        """
        hopping = jnp.where(self._finds_basins(context), _HOPPING_SHARE, _RETURNING_SHARE)
        usual = jnp.where(exact, hopping, roles[DESCENT].share)
        if context.space.integer is not None:
            usual = jnp.asarray(_INTEGER_SHARE)
        own = jnp.where(self._is_led_by_descent(context), _LEADING_SHARE, usual)
        own = jnp.where(applies, own, 0)
        shares = jnp.array([own, *(role.share for role in roles[1:])], self.spent.dtype)
        # Among equals, a local role goes first only on kinks. A global one goes first unless a
        # descent has settled and the budget has room for the quicker searches before it.
        is_local, restarts = np.array([(role.is_local, role.restarts) for role in roles]).T
        can_wait = restarts & self.tried[DESCENT] & (context.ampleness > 2)
        yields = jnp.where(is_local, jnp.logical_not(kinked), kinked | can_wait)
        spent = self.spent + yields.astype(self.spent.dtype)
        is_open = (shares > 0) & (restarts | ~self.tried)
        return jnp.where(is_open, spent / shares, jnp.inf).argmin().astype(np.int32)

    def is_ahead(
        self, roles: Roles, role: Array, cost: ArrayLike, exact: Array, context: SearchContext
    ) -> Array:
        """Tell whether a sampling search that has cost so much should wait for descents."""
        shares = jnp.array([one.share for one in roles], self.spent.dtype)
        # An evolution strategy that cannot converge within the budget deserves less of it.
        hops = _LEADING_SHARE / jnp.clip(context.ampleness, _LEAST_WORTH, 1)
        own = (self.spent[role] + jnp.asarray(cost).astype(self.spent.dtype)) / shares[role]
        waits = self._is_led_by_descent(context) & (own > self.spent[DESCENT] / hops)
        if context.constraints or context.fitting or context.confirming:
            return waits
        # A first search beats the descents only late, and differences would leave it no budget.
        return waits & (exact | (self.turns[role] > 0) | (context.ampleness <= 1))

    def is_unsure(self) -> Array:
        """Tell whether few more descents have found new basins than have found known ones."""
        return self.novelty < _EVIDENT_NOVELTY

    def _finds_basins(self, context: SearchContext) -> Array:
        """A few returns to the record may be luck, which descents may test if they are cheap."""
        share = _TRIAL_SHARE if context.gradients is Gradients.NONE else _EXACT_TRIAL_SHARE
        are_cheap = self.spent[DESCENT] < share * context.max_evals.astype(self.spent.dtype)
        return self.novelty > jnp.where(are_cheap, -_EVIDENT_RETURNS, -1)

    def _is_led_by_descent(self, context: SearchContext) -> Array:
        """A fit's descents are too quick to lose the lead, and confirmations need descents."""
        leads = self.descent_leads | context.fitting
        return (leads & self._finds_basins(context)) | context.confirming
