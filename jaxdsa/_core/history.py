"""The best value loop by loop, in a buffer whose size does not depend on the budget.

Each of the first 128 loops has a slot. After that 32 slots cover each doubling of the loop
count, and a slot holds the last of its loops, so entries lie at most 3.2% apart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.state import State, answer_of
from jaxdsa._core.stopping import feasible_value
from jaxdsa._problem.layout import array_module
from jaxdsa._types import Numbers

_DENSE_BITS = 7
_BITS_PER_DOUBLING = 5
SLOTS = 2**_DENSE_BITS + (31 - _DENSE_BITS) * 2**_BITS_PER_DOUBLING


class History(NamedTuple):
    """One entry, or entries along an axis."""

    best: Numbers
    """The best feasible value in the minimized sign; infinite until there is one."""
    nfev: Numbers
    nit: Numbers
    diversity: Numbers = None
    """The members' mean distance from their centroid, where it was asked for."""


def slot_of(loop: Numbers) -> Numbers:
    """Give the history's slot for a loop, whose number is traced or a Python int."""
    traced = not isinstance(loop, int | np.integer | np.ndarray)
    length: Numbers = 32 - lax.clz(loop) if traced else int(loop).bit_length()
    sparse = jnp.int32(length > _DENSE_BITS) if traced else int(length > _DENSE_BITS)
    leading = loop >> (sparse * (length - 1 - _BITS_PER_DOUBLING))
    return leading + sparse * (2**_DENSE_BITS + (length - _DENSE_BITS - 2) * 2**_BITS_PER_DOUBLING)


def entry_of(state: State, positions: Array | None = None) -> History:
    """The present entry of one swarm, or of a leading axis of them; NumPy stays NumPy."""
    diversity = None
    if positions is not None:
        offsets = positions - positions.mean(axis=-2, keepdims=True)
        diversity = jnp.linalg.norm(offsets, axis=-1).mean(axis=-1)
    return History(feasible_value(answer_of(state)), state.nfev, state.nit, diversity)


def continued(entries: Numbers, last: Numbers, length: int) -> Numbers:
    """The first `length` of `entries`, where all beyond slot `last` repeat that one."""
    xp = array_module(entries, last)
    return entries[xp.minimum(xp.arange(length, dtype=np.int32), last)]


def trimmed(history: History, last_loop: Numbers) -> History:
    """Turn (SLOTS, R) buffers into (R, entries). Under tracing all slots stay, padded."""
    last = slot_of(last_loop)
    length = SLOTS if isinstance(last_loop, jax.Array) else last + 1
    return jax.tree.map(lambda entries: continued(entries, last, length).T, history)


def padded(history: History) -> History:
    """A history that ends after its last entry, as (SLOTS, R) buffers again."""
    return jax.tree.map(lambda entries: continued(entries, len(entries) - 1, SLOTS), history)


def with_entries(history: History, entries: History, loops: Array) -> History:
    """(SLOTS, R) buffers, with the (K, R) entries of these K loops. A slot keeps its last."""
    numbers = jnp.arange(len(loops), dtype=np.int32)
    mine = slot_of(loops)[None] == jnp.arange(SLOTS, dtype=np.int32)[:, None]
    last = jnp.where(mine, numbers[None], -1).max(axis=1)
    return jax.tree.map(
        lambda old, new: jnp.where(last[:, None] < 0, old, new[last]), history, entries
    )
