"""The best value loop by loop, in a buffer whose size does not depend on the budget.

Each of the first 128 loops has a slot. After that 32 slots cover each doubling of the loop
count, and a slot holds the last of its loops, so entries lie at most 3.2% apart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.state import Limits, State, answer_of
from jaxdsa._core.stopping import feasible_value
from jaxdsa._jax.random import Words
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


class Run(NamedTuple):
    states: State
    """The states, with a leading axis of R swarms."""
    history: History
    """The history has shape (SLOTS, R). On the host it may end after its last entry."""
    loop: Numbers
    """The loops that the longest-running swarm has made."""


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


def with_entry(run: Run) -> Run:
    """Add a run's present state to its history. NumPy stays NumPy."""

    def write(rows: Numbers, row: Numbers) -> Numbers:
        if row is None:  # only the search's loops measure diversity
            return rows
        if isinstance(rows, jax.Array):
            return rows.at[slot_of(run.loop)].set(row)
        return np.concatenate([rows[: slot_of(run.loop)], row[None]])

    return run._replace(history=History(*map(write, run.history, entry_of(run.states))))


def run_from(states: State, first: History | None = None) -> Run:
    """A run that has made no loop yet. NumPy stays NumPy."""
    xp = array_module(states.nfev)
    history = jax.tree.map(
        lambda row: xp.broadcast_to(row, (SLOTS, len(row))), first or entry_of(states)
    )
    return Run(states, history, xp.zeros((), np.int32))


Origin = tuple[Words, Limits] | Run
"""Where an executor begins: a key for each swarm and their limits, or a run that has begun."""


def swarms_in(origin: Origin) -> int:
    return len(origin.states.nfev if isinstance(origin, Run) else origin[0])
