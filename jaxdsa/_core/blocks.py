"""A run's loops, as an accelerator makes them: in blocks of a fixed length."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.history import History, with_entries
from jaxdsa._core.loops import Run, Step, held_where_stopped, loop_by_loop
from jaxdsa._core.stopping import is_running
from jaxdsa._jax.control import anywhere, anywhere_in_row
from jaxdsa._jax.joining import joined, parted
from jaxdsa._types import Numbers, PyTree

ACCELERATOR_BLOCK = 16
"""Loops in each fixed-length scan. A GPU waits for its host at every test for a stop."""


def block_by_block(step: Step, until: Numbers, run: Run) -> Run:
    """Here a run's `states` are joined into one vector."""
    states_of: Callable[[PyTree], PyTree] = partial(parted, like=run.states)
    like_entry = jax.eval_shape(step, run.states)[1]

    def joined_step(states: PyTree) -> tuple[PyTree, History]:
        before = states_of(states)
        after, entry = step(before)
        return joined(held_where_stopped(before, after)), entry

    def turn(states: PyTree, _: None) -> PyTree:
        states, entry = joined_step(states)
        return states, joined(entry)

    def block(run: Run) -> Run:
        states, entries = lax.scan(turn, run.states, length=ACCELERATOR_BLOCK)
        entries = parted(entries, like_entry)
        gained = entries.nit - states_of(run.states).nit[None]
        made = anywhere_in_row(gained > jnp.arange(ACCELERATOR_BLOCK, dtype=np.int32)[:, None])
        loops = run.loop + jnp.minimum(
            jnp.arange(1, ACCELERATOR_BLOCK + 1, dtype=np.int32), made.sum(dtype=np.int32)
        )
        return Run(states, with_entries(run.history, entries, loops), loops[-1])

    def fits(loops: int, run: Run) -> Array:
        return anywhere(is_running(states_of(run.states))) & (until - run.loop >= loops)

    packed: PyTree = joined(run.states)
    run = lax.while_loop(partial(fits, ACCELERATOR_BLOCK), block, run._replace(states=packed))
    run = loop_by_loop(joined_step, partial(fits, 1), run)
    return run._replace(states=states_of(run.states))
