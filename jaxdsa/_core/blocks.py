"""A run's loops as an accelerator makes them: in scans of a fixed length.

A GPU waits for its host at every test for a stop, so it tests once in a block of turns. XLA writes
each small array of a scan's carry with a kernel of its own, so those are joined into one matrix,
with a row for each swarm. That halves the kernels that a turn launches.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.history import SLOTS, History, Run, slot_of
from jaxdsa._core.state import State
from jaxdsa._core.stopping import is_running
from jaxdsa._jax.control import anywhere, highest
from jaxdsa._jax.cost import program_cost
from jaxdsa._types import Numbers, PyTree

BLOCK = 16
"""The turns in a block."""
_MOST_NUMBERS_IN_TURN, _MOST_INNER_TURNS = 2**28, 256
"""Beside a loop that writes so many numbers, or whose own scans have so many turns, a wait is
slight. A T4's memory takes 3 ms to write them. Both are estimates, and were not timed on a GPU."""
_LARGEST_JOINED = 2**18
"""The most numbers in an array that is joined. Copying more would take longer than a launch."""
_LARGEST_SELECTED, _MOST_SELECTED = 2**12, 8
"""Arrays of up to so many numbers are joined by selection, so many at a time. The second was tuned
on the default's launches for a T4."""
_JOINED_TYPES = tuple(map(np.dtype, (np.float32, np.int32, np.uint32, np.float64, bool)))


Step = Callable[[State], tuple[State, tuple[History, Array]]]
"""One loop of all swarms: their next states, the history's entry, and whether each goes on."""


class _Joined(NamedTuple):
    """A pytree as a matrix of 32-bit words.

    A TPU cannot bitcast float64, so beside float64 arrays each word is held as the float64 of the
    same value, which is exact.
    """

    matrix: Array
    apart: list[Array]
    """The leaves that are too large to join, or of another type."""


def _by_width(leaves: Sequence[Array]) -> dict[int, list[int]]:
    """The places of the leaves that are joined, by the numbers that each has for one swarm."""
    places = collections.defaultdict(list)
    for place, leaf in enumerate(leaves):
        if 0 < leaf.size <= _LARGEST_JOINED and leaf.dtype in _JOINED_TYPES:
            places[math.prod(leaf.shape[1:])].append(place)
    return places


def _joined_rows(parts: list[Array]) -> Array:
    """Concatenate the rows of equal matrices, with no branch.

    XLA compiles a concatenation as a branch for each part, and repeats there what the parts share.
    A selection compiles sooner, but reads every part for each number that it writes.
    """
    if len(parts) == 1 or parts[0].size > _LARGEST_SELECTED:
        return lax.concatenate(parts, 1)
    if len(parts) > _MOST_SELECTED:
        starts = range(0, len(parts), _MOST_SELECTED)
        return lax.concatenate([_joined_rows(parts[i : i + _MOST_SELECTED]) for i in starts], 1)
    rows, width = parts[0].shape
    shape = rows, len(parts), width
    spread = [lax.broadcast_in_dim(part, shape, (0, 2)) for part in parts]
    stacked = lax.select_n(lax.broadcasted_iota(np.int32, shape, 1), *spread)
    return lax.reshape(stacked, (rows, len(parts) * width))


def _joined(tree: PyTree) -> _Joined:
    """Join a pytree whose leaves have one leading axis in common."""
    leaves = jax.tree.leaves(tree)
    groups = _by_width(leaves)
    inside = {place for places in groups.values() for place in places}
    is_double = any(leaves[place].dtype == np.float64 for place in inside)

    def rows(leaf: Array, width: int) -> Array:
        if leaf.dtype in (np.float32, np.int32):
            leaf = lax.bitcast_convert_type(leaf, np.uint32)
        leaf = lax.convert_element_type(leaf, np.float64 if is_double else np.uint32)
        return lax.reshape(leaf, (len(leaf), width))

    parts = [_joined_rows([rows(leaves[i], width) for i in its]) for width, its in groups.items()]
    matrix = lax.concatenate(parts, 1) if parts else jnp.zeros((len(leaves[0]), 0), np.uint32)
    return _Joined(matrix, [leaf for place, leaf in enumerate(leaves) if place not in inside])


def _parted(whole: PyTree, like: PyTree) -> PyTree:
    """The pytree that was joined, which is shaped `like` this."""
    leaves, structure = jax.tree.flatten(like)
    found, start = {}, 0
    for width, places in _by_width(leaves).items():
        for place in places:
            words = lax.slice_in_dim(whole.matrix, start, start := start + width, axis=1)
            words = lax.reshape(words, leaves[place].shape)
            if (dtype := leaves[place].dtype) in (np.float32, np.int32):
                words = lax.bitcast_convert_type(words.astype(np.uint32), dtype)
            found[place] = words.astype(dtype)
    apart = iter(whole.apart)
    parts = [found[place] if place in found else next(apart) for place in range(len(leaves))]
    return jax.tree.unflatten(structure, parts)


def _with_entries(run: Run, entries: History, made: Array) -> History:
    """The run's history, with the first `made` of a block's entries. A slot keeps its last."""
    numbers = jnp.arange(BLOCK, dtype=np.int32)
    in_slot = slot_of(run.loop + 1 + numbers)[None] == jnp.arange(SLOTS, dtype=np.int32)[:, None]
    last = jnp.where(in_slot & (numbers < made)[None], numbers[None], -1).max(axis=1)
    return jax.tree.map(
        lambda old, new: jnp.where(last[:, None] < 0, old, new[last]), run.history, entries
    )


def suits_blocks(step: Step, states: State) -> bool:
    """Tell whether a turn in which no swarm moves would cost an accelerator less than a wait."""
    cost = program_cost(jax.make_jaxpr(step)(states))
    return cost.shared + cost.own < _MOST_NUMBERS_IN_TURN and cost.turns < _MOST_INNER_TURNS


def block_by_block(step: Step, until: Numbers, run: Run) -> Run:
    """Loop until every swarm has stopped, or to the end of the block that reaches `until`."""
    states_of = functools.partial(_parted, like=run.states)
    entry_like = jax.tree.map(lambda entries: entries[0], run.history)

    def turn(carry: _Joined, _: None) -> tuple[_Joined, _Joined]:
        before = states_of(carry)
        moves = is_running(before)
        after, (entry, _running) = step(before)

        def chosen(new: Array, old: Array) -> Array:
            return jnp.where(lax.broadcast_in_dim(moves, new.shape, (0,)), new, old)

        return jax.tree.map(chosen, _joined(after), carry), _joined(entry)

    def block(run: Run) -> Run:
        carry: PyTree = run.states
        with jax.named_scope("block"):
            carry, stacked = lax.scan(turn, carry, length=BLOCK)
        made = highest(states_of(carry).nit - states_of(run.states).nit)
        entries = jax.vmap(functools.partial(_parted, like=entry_like))(stacked)
        return Run(carry, _with_entries(run, entries, made), run.loop + made)

    def goes_on(run: Run) -> Array:
        return anywhere(is_running(states_of(run.states))) & (run.loop < until)

    first: PyTree = _joined(run.states)
    last = lax.while_loop(goes_on, block, run._replace(states=first))
    return last._replace(states=states_of(last.states))
