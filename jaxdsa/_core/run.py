"""Many swarms side by side, compiled: `begin` starts them and `advance` runs them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa import _checks as checks
from jaxdsa._core import driver
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.answering import complete, setup_of
from jaxdsa._core.history import SLOTS, History, entry_of, slot_of, with_entries
from jaxdsa._core.state import Limits, State
from jaxdsa._core.stopping import is_running
from jaxdsa._jax.control import anywhere, anywhere_in_row
from jaxdsa._jax.joining import joined, parted
from jaxdsa._jax.precision import usual_promotion
from jaxdsa._jax.random import Words
from jaxdsa._problem.layout import array_module
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._types import Numbers, PyTree

ACCELERATOR_BLOCK = 16
"""Loops in each fixed-length scan. A GPU waits for its host at every test for a stop."""

_Step = Callable[[PyTree], tuple[PyTree, History]]
"""One loop of all swarms: their next states, and the entry for the history."""


class Run(NamedTuple):
    states: State
    """With a leading axis of R swarms."""
    history: History
    """Of shape (SLOTS, R). On the host it may end after its last entry."""
    loop: Numbers
    """The loops that the longest-running swarm has made."""


def each_swarm(function: Callable[..., Any], algorithm: Algorithm, mapped: PyTree) -> PyTree:
    """`function(algorithm, row)` for each row. A setting with an axis has a value per swarm."""
    axes = jax.tree.map(lambda setting: 0 if jnp.ndim(setting) else None, algorithm)
    return jax.vmap(function, in_axes=(axes, 0))(algorithm, mapped)


def with_entry(run: Run) -> Run:
    """`run` with its present state as the last entry of its history. NumPy stays NumPy."""

    def write(rows: Numbers, row: Numbers) -> Numbers:
        if row is None:  # only the search's loops measure diversity
            return rows
        if isinstance(rows, jax.Array):
            return rows.at[slot_of(run.loop)].set(row)
        return np.concatenate([rows[: slot_of(run.loop)], row[None]])

    return run._replace(history=History(*map(write, run.history, entry_of(run.states))))


def _entry(algorithm: Algorithm, states: State, diversity: bool) -> History:
    if not diversity:
        return entry_of(states)
    return entry_of(states, each_swarm(type(algorithm).positions, algorithm, states.swarm))


def run_from(states: State, first: History | None = None) -> Run:
    """A run that has made no loop yet. NumPy stays NumPy."""
    xp = array_module(states.nfev)
    history = jax.tree.map(
        lambda row: xp.broadcast_to(row, (SLOTS, len(row))), first or entry_of(states)
    )
    return Run(states, history, xp.zeros((), np.int32))


@usual_promotion()
def begin(
    algorithm: Algorithm,
    problem: TracedProblem,
    keys: Words,
    limits: Limits,
    diversity: bool = False,
) -> Run:
    """Start one swarm for each of the (R, 2) `keys`."""

    def start(algorithm: Algorithm, key: Words) -> State:
        routine = driver.opening(setup_of(algorithm, problem), key, limits)
        return complete(routine, problem, len(keys))

    states = each_swarm(start, algorithm, keys)
    return run_from(states, _entry(algorithm, states, diversity))


@usual_promotion()
def advance(
    algorithm: Algorithm, problem: TracedProblem, run: Run, until: Numbers = checks.LARGEST_COUNT
) -> Run:
    """Loop until every swarm has stopped, or until `run.loop` reaches `until`."""

    def step(algorithm: Algorithm, state: State) -> State:
        routine = driver.looping(setup_of(algorithm, problem), state)
        return complete(routine, problem, len(run.states.nfev))

    @jax.jit  # traced once for all of its uses
    def each_step(states: State) -> tuple[State, History]:
        states = each_swarm(step, algorithm, states)
        return states, _entry(algorithm, states, run.history.diversity is not None)

    on_cpu, otherwise = (
        partial(form, each_step, until) for form in (_stop_by_stop, _block_by_block)
    )
    return lax.platform_dependent(run, cpu=on_cpu, default=otherwise)


_held_if_stopped = jax.vmap(driver.held_if_stopped)


def _loop_by_loop(step: _Step, goes_on: Callable[[Run], Array], run: Run) -> Run:
    def loop(run: Run) -> Run:
        states, entry = step(run.states)
        write = partial(lax.dynamic_update_index_in_dim, index=slot_of(run.loop + 1), axis=0)
        return Run(states, jax.tree.map(write, run.history, entry), run.loop + 1)

    return lax.while_loop(goes_on, loop, run)


def _stop_by_stop(step: _Step, until: Numbers, run: Run) -> Run:
    """Stopped swarms are put back only when another stops, since that takes a CPU long."""

    def to_next_stop(first: Run) -> Run:
        running = is_running(first.states)

        def none_stopped(run: Run) -> Array:
            return ~anywhere(running & ~is_running(run.states)) & (run.loop < until)

        last = _loop_by_loop(step, none_stopped, first)
        return last._replace(states=_held_if_stopped(first.states, last.states))

    return lax.while_loop(
        lambda run: anywhere(is_running(run.states)) & (run.loop < until), to_next_stop, run
    )


def _block_by_block(step: _Step, until: Numbers, run: Run) -> Run:
    """Here a run's `states` are joined into one vector."""
    states_of: Callable[[PyTree], PyTree] = partial(parted, like=run.states)
    like_entry = jax.eval_shape(step, run.states)[1]

    def joined_step(states: PyTree) -> tuple[PyTree, History]:
        before = states_of(states)
        after, entry = step(before)
        return joined(_held_if_stopped(before, after)), entry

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
    run = _loop_by_loop(joined_step, partial(fits, 1), run)
    return run._replace(states=states_of(run.states))
