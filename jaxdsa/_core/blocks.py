"""A run's loops, as an accelerator makes them: in blocks of a fixed length.

A GPU waits for its host at every test for a stop, so it tests once in a block. The program holds
the loop's body once, and a turn of the block that is not wanted changes nothing.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.history import History, entry_of, slot_of, with_entries
from jaxdsa._core.loops import Run
from jaxdsa._core.state import State
from jaxdsa._core.stopping import is_running
from jaxdsa._jax import versions
from jaxdsa._jax.carry import as_one_vector, parted
from jaxdsa._jax.control import anywhere, highest, row_by_row
from jaxdsa._jax.instalments import Instalments, Progress, called_by, is_marked
from jaxdsa._jax.tracing import inner_jaxprs
from jaxdsa._types import Numbers, PyTree

ACCELERATOR_BLOCK = 16
"""The turns in a block. It has twice as many if a loop may take several turns."""
_COSTLY = 2**28
"""A loop that works out so many numbers makes a wait slight. A T4's memory takes 3 ms to write
them. This and the next two are rough estimates, and were not timed on a GPU."""
_TURN_OF_SCAN = 2**20
"""The numbers that each turn of a scan counts for, since it launches kernels of its own."""
_TERMS_IN_NUMBER = 32
"""A product adds up about so many terms in the time that it takes to write a number."""
_UNKNOWN_WORK = ("while", "callback", "ffi_call", "pallas_call", "eig", "svd")
"""Parts of the names of operations whose shapes do not show how long they take."""

_Step = Callable[[PyTree], tuple[PyTree, History]]
"""One loop of all swarms: their next states, and the entry for the history."""


class _Block(NamedTuple):
    states: State
    entries: History
    """Each swarm's row has an entry for each loop of the block, and then repeats its latest."""


_BlockState = tuple[Run, Progress | None]
"""A run that has a joined `_Block` for its states, and the progress of its unfinished loop."""


def _filled(entries: History, places: Array, entry: History) -> History:
    return jax.tree.map(lambda old, new: jnp.where(places, new[:, None], old), entries, entry)


def _work(program: Any) -> float:
    """Roughly how many numbers a jaxpr works out on an accelerator."""
    total = 0.0
    for equation in versions.bare(program).eqns:
        name, settings = equation.primitive.name, equation.params
        if any(part in name for part in _UNKNOWN_WORK):
            return math.inf
        if (called := called_by(equation)) is not None:
            total += 0 if is_marked(equation) else _work(called)
            continue
        inner = sum(map(_work, inner_jaxprs(equation)))
        total += settings["length"] * (inner + _TURN_OF_SCAN) if name == "scan" else inner
        sizes = [getattr(one.aval, "size", 0) for one in equation.outvars]
        total += sum(sizes)
        if name in ("dot_general", "conv_general_dilated"):  # for matrices, this counts the terms
            left, right = (getattr(one.aval, "size", 0) for one in equation.invars)
            total += math.sqrt(left * right * sizes[0]) / _TERMS_IN_NUMBER
    return total


def block_by_block(step: _Step, until: Numbers, run: Run) -> Run:
    """Loop until every swarm has stopped, or until `run.loop` reaches `until`."""
    traced, like = jax.make_jaxpr(step, return_shape=True)(run.states)
    instalments, length, progress = Instalments(traced), ACCELERATOR_BLOCK, None
    if _work(traced) >= _COSTLY:  # an idle turn would cost more than a wait
        length = 1
    elif instalments.loops:
        length, progress = 2 * length, instalments.unbegun()
    numbers = jnp.arange(1, length + 1, dtype=np.int32)
    latest = jax.tree.map(lambda rows: rows[slot_of(run.loop)], run.history)
    latest = entry_of(run.states)._replace(diversity=latest.diversity)
    start = _Block(run.states, jax.tree.map(lambda row: jnp.tile(row[:, None], length), latest))
    part: Callable[[PyTree], _Block] = partial(parted, like=start)

    def block(carry: _BlockState) -> _BlockState:
        run, progress = carry
        first = part(run.states).states.nit

        def turn(carry: tuple[PyTree, Progress | None], _: None) -> PyTree:
            whole, progress = carry
            before, entries = part(whole)
            made = before.nit - first
            moves = is_running(before) & (made < until - run.loop)
            if progress is None:
                after, entry = step(before)
            else:
                outputs, progress = instalments(jax.tree.leaves(before), progress, moves)
                after, entry = jax.tree.unflatten(jax.tree.structure(like), outputs)
                moves &= progress.begun == 0
            entries = _filled(entries, numbers[None] > made[:, None], entry)
            return (row_by_row(moves, as_one_vector(_Block(after, entries)), whole), progress), None

        with jax.named_scope("block"):
            (whole, progress), _ = lax.scan(turn, (run.states, progress), length=length)
        states, entries = part(whole)
        made = states.nit - first
        # A swarm that has not moved still holds an earlier block's entries, and its last stands.
        entries = _filled(entries, made[:, None] == 0, jax.tree.map(lambda e: e[:, -1], entries))
        loops = run.loop + jnp.minimum(numbers, highest(made))
        history = with_entries(run.history, jax.tree.map(jnp.transpose, entries), loops)
        return Run(whole, history, loops[-1]), progress

    def goes_on(carry: _BlockState) -> Array:
        return anywhere(is_running(part(carry[0].states).states)) & (carry[0].loop < until)

    whole: PyTree = as_one_vector(start)
    run, _ = lax.while_loop(goes_on, block, (run._replace(states=whole), progress))
    return run._replace(states=part(run.states).states)
