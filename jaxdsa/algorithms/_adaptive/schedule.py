"""The choice of the next kind of search, where a batch holds only one."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import Context


class Kind(enum.IntEnum):
    """The kinds of search. Each begins at the record if it is untried there, or else anywhere."""

    GLOBAL = 0
    """The evolution strategy, pooled over ever more generations."""
    SWEEP = 1
    """Coordinate search, which only ever begins at the record."""
    LOCAL = 2
    """The evolution strategy with a small sigma, which also only begins there."""
    NEWTON = 3
    """Quasi-Newton, or SQP."""


_KINDS = np.arange(len(Kind), dtype=np.int32)
# These constants were tuned on BBOB's instances 1 to 5, or where gradients are given, on
# Lennard-Jones clusters and NIST's fits.
_GLOBAL_SHARE, _SWEEP_SHARE, _LOCAL_SHARE = 1.0, 0.3, 0.4
_NEWTON_SHARE, _LEADING_NEWTON_SHARE = 0.08, 3.0
"""Where the evolution strategy finds no better basin, there is no trend for it to follow, and
many quick descents are the better use of the budget."""
_HOPPING_SHARE, _RETURNING_SHARE = 0.5, 0.02
"""With given gradients, descents get the first share while they find other basins."""
_INTEGER_NEWTON_SHARE = 0.6
"""The descents' share where there are integers, since each also tries other values for them."""
_EVIDENT_NOVELTY = 3
_FITTING_HANDICAP = 100
"""In a fit the sampling searches start with so many evaluations spent, so descents go first."""
_LEAST_WORTH = 0.2
_LARGEST_FIRST_POOLING = 4
_POOLING_COST = 190
"""This times D^1.5 evaluations pay for each unit of the first global search's pooling."""


def _affordable_pooling(context: Context) -> Array:
    return context.max_evals.astype(context.space.dtype) / (_POOLING_COST * context.space.dim**1.5)


def is_overdue(cost: Array, swamped: Array, context: Context) -> Array:
    """Tell whether a descent has taken a third of a budget that an evolution strategy could use.

    One whose differences are `swamped` by noise only crawls, so it has a tenth of any budget.
    """
    third, tenth = (lax.div(context.max_evals, np.int32(parts)) for parts in (3, 10))
    return ((cost > third) & (_affordable_pooling(context) > 0.5)) | (swamped & (cost > tenth))


class Ending(NamedTuple):
    """The result of a search that has ended or paused."""

    kind: Array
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
    """The evaluations that each kind has spent."""
    tried: Array
    """A flag for each kind that has been tried on the record."""
    pooling: Array
    """The pooling of the next global search."""
    newton_leads: Array
    """True if a quasi-Newton search found the record's basin."""
    novelty: Array
    """The quasi-Newton restarts that ended elsewhere, less those that returned to the record."""

    @classmethod
    def begin(cls, context: Context) -> "Schedule":
        dtype = context.space.dtype
        zeros = jnp.zeros(len(Kind), dtype)
        pooling = jnp.clip(_affordable_pooling(context), 1, _LARGEST_FIRST_POOLING)
        spent = jnp.where(_KINDS != Kind.NEWTON, _FITTING_HANDICAP * (context.residuals > 0), zeros)
        return cls(spent, zeros > 0, pooling, jnp.array(True), jnp.zeros((), np.int32))

    def after(self, outcome: Ending) -> "Schedule":
        kind, cost, won, finished, returned, over, hopped = outcome
        this, at_record = kind == _KINDS, ~self.tried[kind]
        refined = at_record & (this[Kind.NEWTON] | this[Kind.LOCAL])
        # Only the first global search begins at the record.
        tried = jnp.where(won & (_KINDS != Kind.GLOBAL), False, self.tried)
        explored = this[Kind.NEWTON] & ~at_record & jnp.logical_not(hopped)
        return Schedule(
            self.spent + jnp.where(this, cost.astype(self.spent.dtype), 0),
            tried | (this & over & (finished | ~won)),
            jnp.where(this[Kind.GLOBAL] & over, 2 * self.pooling, self.pooling),
            jnp.where(won & ~refined, this[Kind.NEWTON], self.newton_leads),
            self.novelty + jnp.where(explored, jnp.where(returned, -1, 1), 0),
        )

    def untried(self, all_kinds: Array, newton: Array) -> "Schedule":
        """Send all kinds to the record next, or the quasi-Newton search alone."""
        return self._replace(tried=self.tried & ~all_kinds & ~(newton & (_KINDS == Kind.NEWTON)))

    def next_kind(
        self, newton: Array, urgent: Array, context: Context, exact: Array | bool = False
    ) -> Array:
        """The kind that has spent least for its share.

        `newton` says whether that kind applies, and `urgent` whether it goes first, to refine a
        record that another kind has just set. Its gradients may be `exact`.
        """
        hopping = jnp.where(self.novelty >= 0, _HOPPING_SHARE, _RETURNING_SHARE)
        usual = jnp.where(exact, hopping, _NEWTON_SHARE)
        if context.space.integer is not None:
            usual = jnp.asarray(_INTEGER_NEWTON_SHARE)
        by_kind = [
            _GLOBAL_SHARE,
            # A leap along one axis breaks an equality.
            jnp.where(self.tried[Kind.SWEEP] | (context.equalities > 0), 0, _SWEEP_SHARE),
            jnp.where(self.tried[Kind.LOCAL], 0, _LOCAL_SHARE),
            jnp.where(
                newton, jnp.where(self._is_led_by_newton(context), _LEADING_NEWTON_SHARE, usual), 0
            ),
        ]
        shares = jnp.array(by_kind, self.spent.dtype)
        kind = jnp.where(shares > 0, self.spent / shares, jnp.inf).argmin().astype(np.int32)
        return jnp.where(newton & urgent, Kind.NEWTON.value, kind)

    def is_ahead(self, kind: Array, cost: Array | int, context: Context) -> Array:
        """Tell whether a sampling search that has cost so much should wait for hops to catch up."""
        shares = jnp.array([_GLOBAL_SHARE, _SWEEP_SHARE, _LOCAL_SHARE, 1], self.spent.dtype)
        # An evolution strategy that cannot converge within the budget deserves less of it.
        hops = _LEADING_NEWTON_SHARE / jnp.clip(_affordable_pooling(context), _LEAST_WORTH, 1)
        own = (self.spent[kind] + jnp.asarray(cost).astype(self.spent.dtype)) / shares[kind]
        return self._is_led_by_newton(context) & (own > self.spent[Kind.NEWTON] / hops)

    def is_unsure(self) -> Array:
        """Tell whether few more descents have found new basins than have found known ones."""
        return self.novelty < _EVIDENT_NOVELTY

    def _is_led_by_newton(self, context: Context) -> Array:
        """A fit's descents are so quick that no other kind takes their lead."""
        return (self.newton_leads | (context.residuals > 0)) & (self.novelty >= 0)
