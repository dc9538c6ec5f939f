"""Which kind of search goes next, where a batch holds only one."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context


class Kind(enum.IntEnum):
    """Each begins at the record if its kind has not yet been tried there, and else anywhere."""

    GLOBAL = 0
    """The evolution strategy, pooled over ever more generations."""
    SWEEP = 1
    """Coordinate search, which only ever begins at the record."""
    LOCAL = 2
    """The evolution strategy with a small sigma, which also only begins there."""
    NEWTON = 3
    """Quasi-Newton, or SQP."""


_KINDS = np.arange(len(Kind), dtype=np.int32)
_GLOBAL_SHARE, _SWEEP_SHARE, _LOCAL_SHARE = 1.0, 0.3, 0.4
_NEWTON_SHARE, _LEADING_NEWTON_SHARE = 0.08, 3.0
"""Where the evolution strategy finds no better basin, there is no trend for it to follow, and
many quick descents are the better use of the budget."""
_INTEGER_NEWTON_SHARE = 0.6
"""With integers, each of those descents also tries other values for them."""
_LARGEST_FIRST_POOLING = 4
_POOLING_COST = 190
"""Times D^1.5: the budget that pays for each unit of the first global search's pooling."""


class Outcome(NamedTuple):
    """Of a search that has ended."""

    kind: Array
    cost: Array
    won: Array
    """Whether it clearly improved the record."""
    finished: Array
    """Whether it ended by itself, and was not cut short."""
    returned: Array
    """Whether it ended where the record was."""


class Schedule(NamedTuple):
    spent: Array
    """Evaluations, by kind."""
    tried: Array
    """Whether each kind has been tried on the record."""
    pooling: Array
    """Of the next global search."""
    newton_leads: Array
    """Whether a quasi-Newton search found the record's basin."""
    novelty: Array
    """How many more of their restarts ended elsewhere than returned to the record."""

    @classmethod
    def begin(cls, context: Context) -> "Schedule":
        dtype = context.space.dtype
        affordable = context.max_evals.astype(dtype) / (_POOLING_COST * context.space.dim**1.5)
        zeros = jnp.zeros(len(Kind), dtype)
        pooling = jnp.clip(affordable, 1, _LARGEST_FIRST_POOLING)
        return cls(zeros, zeros > 0, pooling, jnp.array(True), jnp.zeros((), np.int32))

    def after(self, outcome: Outcome) -> "Schedule":
        kind, cost, won, finished, returned = outcome
        this, at_record = kind == _KINDS, ~self.tried[kind]
        refined = at_record & (this[Kind.NEWTON] | this[Kind.LOCAL])
        # Only the first global search begins at the record.
        tried = jnp.where(won & (_KINDS != Kind.GLOBAL), False, self.tried)
        return Schedule(
            self.spent + jnp.where(this, cost.astype(self.spent.dtype), 0),
            tried | (this & (finished | ~won)),
            jnp.where(this[Kind.GLOBAL], 2 * self.pooling, self.pooling),
            jnp.where(won & ~refined, this[Kind.NEWTON], self.newton_leads),
            self.novelty + jnp.where(this[Kind.NEWTON] & ~at_record, jnp.where(returned, -1, 1), 0),
        )

    def next_kind(self, newton: Array, urgent: Array, context: Context) -> Array:
        """The kind that has spent least for its share.

        `newton` says whether that kind applies, and `urgent` whether it goes first, to refine a
        record that another kind has just set.
        """
        leading = self.newton_leads & (self.novelty >= 0)
        usual = _NEWTON_SHARE if context.space.integer is None else _INTEGER_NEWTON_SHARE
        by_kind = [
            _GLOBAL_SHARE,
            # A leap along one axis breaks an equality.
            jnp.where(self.tried[Kind.SWEEP] | (context.equalities > 0), 0, _SWEEP_SHARE),
            jnp.where(self.tried[Kind.LOCAL], 0, _LOCAL_SHARE),
            jnp.where(newton, jnp.where(leading, _LEADING_NEWTON_SHARE, usual), 0),
        ]
        shares = jnp.array(by_kind, self.spent.dtype)
        kind = jnp.where(shares > 0, self.spent / shares, jnp.inf).argmin().astype(np.int32)
        return jnp.where(newton & urgent, Kind.NEWTON.value, kind)
