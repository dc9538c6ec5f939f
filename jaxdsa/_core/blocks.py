"""A run's loops, as an accelerator makes them: in blocks of a fixed length.

A GPU waits for its host at every test for a stop, so it tests once in a block. The program holds
the loop's body once, and a turn of the block that is not wanted changes nothing.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsa._core.history import entry_of, with_entries
from jaxdsa._core.loops import Run, Step
from jaxdsa._core.state import State
from jaxdsa._core.stopping import is_running
from jaxdsa._jax import versions
from jaxdsa._jax.control import anywhere, highest_in_row, row_by_row
from jaxdsa._jax.instalments import Instalments, Progress, called_by, inner_jaxprs, is_marked
from jaxdsa._jax.joining import joined, parted
from jaxdsa._types import Numbers, PyTree

ACCELERATOR_BLOCK = 16
"""The turns in a block. It has twice as many if a loop may take several turns."""
_COSTLY = 2**28
"""The numbers that a loop must work out for a wait to be slight beside it. A T4 takes 3 ms to
write so many to its memory."""
_TURN_OF_SCAN = 2**20
"""The numbers that each turn of a scan counts for, since it launches kernels of its own."""
_TERMS_IN_NUMBER = 32
"""A product adds up about so many terms in the time that it takes to write a number."""
_UNKNOWN_WORK = ("while", "callback", "ffi_call", "pallas_call", "eig", "svd")
"""Parts of the names of operations whose shapes do not show how long they take."""

_Carry = tuple[Run, Progress | None]
"""A run whose states are joined, and the progress of its unfinished loop."""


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
            operands: Any = equation.invars
            total += math.sqrt(sizes[0] * math.prod(a.aval.size for a in operands)) / _TERMS_IN_NUMBER
    return total


def block_by_block(step: Step, until: Numbers, run: Run) -> Run:
    """Loop until every swarm has stopped, or until `run.loop` reaches `until`."""
    traced, like = jax.make_jaxpr(step, return_shape=True)(run.states)
    instalments, length, progress = Instalments(traced), ACCELERATOR_BLOCK, None
    if _work(traced) >= _COSTLY:  # an idle turn would cost more than a wait
        length = 1
    elif instalments.loops:
        length, progress = 2 * length, instalments.unbegun()
    states_of: Callable[[PyTree], State] = partial(parted, like=run.states)

    def block(carry: _Carry) -> _Carry:
        run, progress = carry
        first = states_of(run.states).nit

        def turn(carry: tuple[PyTree, Progress | None], _: None) -> PyTree:
            whole, progress = carry
            before = states_of(whole)
            moves = is_running(before) & (before.nit - first < until - run.loop)
            if progress is None:
                after, entry = step(before)
            else:
                outputs, progress = instalments(jax.tree.leaves(before), progress, moves)
                after, entry = jax.tree.unflatten(jax.tree.structure(like), outputs)
            # An unfinished loop has its entry too, which the finished loop's will replace.
            entry = row_by_row(moves, entry, entry_of(before)._replace(diversity=entry.diversity))
            if progress is not None:
                moves &= progress.begun == 0
            return (row_by_row(moves, joined(after), whole), progress), joined(entry)

        with jax.named_scope("block"):
            (whole, progress), entries = lax.scan(turn, (run.states, progress), length=length)
        entries = parted(entries, like[1])
        loops = run.loop + highest_in_row(entries.nit - first[None])
        last = loops[-1] if progress is None else loops[-1] - jnp.sign(progress.begun)
        return Run(whole, with_entries(run.history, entries, loops), last), progress

    def goes_on(carry: _Carry) -> Array:
        return anywhere(is_running(states_of(carry[0].states))) & (carry[0].loop < until)

    whole: PyTree = joined(run.states)
    run, _ = lax.while_loop(goes_on, block, (run._replace(states=whole), progress))
    return run._replace(states=states_of(run.states))
