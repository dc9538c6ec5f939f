"""A run's loops, as a CPU makes them."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsa._core import driver
from jaxdsa._core.history import History, slot_of
from jaxdsa._core.state import State
from jaxdsa._core.stopping import is_running
from jaxdsa._jax.control import anywhere
from jaxdsa._jax.lanes.stepper import Stepper
from jaxdsa._types import Numbers


class Run(NamedTuple):
    states: State
    """The states, with a leading axis of R swarms."""
    history: History
    """The history has shape (SLOTS, R). On the host it may end after its last entry."""
    loop: Numbers
    """The loops that the longest-running swarm has made."""


_held_where_stopped = jax.vmap(driver.held_if_stopped)


def stop_by_stop(stepper: Stepper, until: Numbers, run: Run) -> Run:
    """Restore finished swarms only when one finishes: masking them in every loop is slow.

    The stepper's outputs are the history's entry, and whether each swarm goes on.
    """

    def to_next_stop(first: Run) -> Run:
        was_running = is_running(first.states)

        def loop(turn: tuple[Run, Array]) -> tuple[Run, Array]:
            run = turn[0]
            states, (entry, running) = stepper.step(run.states)
            write = partial(lax.dynamic_update_index_in_dim, index=slot_of(run.loop + 1), axis=0)
            run = Run(states, jax.tree.map(write, run.history, entry), run.loop + 1)
            return run, ~anywhere(was_running & ~running) & (run.loop < until)

        entered = first._replace(states=stepper.enter(first.states))
        last, _ = lax.while_loop(lambda turn: turn[1], loop, (entered, jnp.array(True)))
        return last._replace(states=_held_where_stopped(first.states, stepper.leave(last.states)))

    return lax.while_loop(
        lambda run: anywhere(is_running(run.states)) & (run.loop < until), to_next_stop, run
    )
