"""The searches that take turns in a narrow batch. A role's number says whose turn it is."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Differentiated
from jaxdsa._jax.control import choose, masked_cond
from jaxdsa._types import PyTree
from jaxdsa.algorithms._adaptive.descent import LocalSearch, rows_for
from jaxdsa.algorithms._adaptive.search import Proposal, Role, Sampler, Search, Standing
from jaxdsa.algorithms._adaptive.settings import SearchContext


class Lineup(NamedTuple):
    local: LocalSearch
    samplers: tuple[Sampler, ...]

    @property
    def roles(self) -> tuple[Role, ...]:
        return tuple(role for search in self._searches for role in search.roles)

    @property
    def follower(self) -> int | None:
        """The role that follows a moving optimum. Without one, the record is never checked."""
        return next((n for n, role in enumerate(self.roles) if n and role.is_local), None)

    def shares_search(self, role: Array, other: int | None) -> Array:
        """Tell whether two roles are those of one search."""
        return jnp.array(False) if other is None else self._is_in(role, self._owners[other])

    def search_of(self, role: int) -> Sampler:
        return self.samplers[self._owners[role] - 1]

    def proposals(self, standing: Standing, context: SearchContext) -> list[Proposal]:
        rows = rows_for(context.settings.population, context)
        return [search.propose(rows, standing, context) for search in self._searches]

    def chosen(self, role: Array, each: list[PyTree]) -> PyTree:
        """Pick, from one pytree for each search, that of the search in this role."""
        picked = each[0]
        for number, own in enumerate(each[1:], 1):
            picked = choose(self._is_in(role, number), own, picked)
        return picked

    def updated(
        self,
        role: Array,
        proposals: list[Proposal],
        seen: Differentiated,
        standing: Standing,
        context: SearchContext,
    ) -> "Lineup":
        def updated(number: int, search: Search, proposal: Proposal) -> PyTree:
            is_turn = self._is_in(role, number)
            return masked_cond(
                is_turn, lambda one: one.updated(proposal, seen, standing, context), search
            )

        local, *samplers = map(updated, itertools.count(), self._searches, proposals)
        return Lineup(local, tuple(samplers))

    def is_over(self, role: Array, moving: Array, context: SearchContext) -> Array:
        rows = rows_for(context.settings.population, context)
        return self.chosen(role, [search.is_over(rows, moving) for search in self._searches])

    @property
    def _searches(self) -> tuple[Search, ...]:
        return self.local, *self.samplers

    @property
    def _owners(self) -> list[int]:
        """For each role, the number of its search."""
        return [number for number, search in enumerate(self._searches) for _ in search.roles]

    def _is_in(self, role: Array, search: int) -> Array:
        if not self.samplers:
            return jnp.array(True)
        return (role == np.flatnonzero(np.equal(self._owners, search)).astype(np.int32)).any()
