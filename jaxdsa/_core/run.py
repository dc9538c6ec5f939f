"""Many swarms side by side, compiled: `begin` starts them and `advance` runs them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa import _checks as checks
from jaxdsa._core import driver
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.answers import complete, setup_of
from jaxdsa._core.blocks import block_by_block
from jaxdsa._core.history import SLOTS, History, entry_of, slot_of
from jaxdsa._core.loops import Run, stop_by_stop
from jaxdsa._core.state import Limits, State
from jaxdsa._core.stopping import is_running
from jaxdsa._jax.lanes.stepper import Stepper, in_lanes_if_quicker
from jaxdsa._jax.precision import usual_promotion
from jaxdsa._jax.random import Words
from jaxdsa._problem.layout import array_module
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._types import Numbers, PyTree


def each_swarm(function: Callable[..., Any], algorithm: Algorithm, mapped: PyTree) -> PyTree:
    """`function(algorithm, row)` for each row. A setting with an axis has a value per swarm."""
    axes = jax.tree.map(lambda setting: 0 if jnp.ndim(setting) else None, algorithm)
    return jax.vmap(function, in_axes=(axes, 0))(algorithm, mapped)


def with_entry(run: Run) -> Run:
    """Add a run's present state to its history. NumPy stays NumPy."""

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
    algorithm: Algorithm,
    problem: TracedProblem,
    run: Run,
    until: Numbers = checks.LARGEST_COUNT,
    lanes: bool = True,
) -> Run:
    """Loop until every swarm has stopped, or until `run.loop` reaches `until`.

    The swarms may go into `lanes` only in a program that `tuning.tuned` compiles, as it is.
    """
    swarms, diversity = len(run.states.nfev), run.history.diversity is not None

    def step(algorithm: Algorithm, state: State) -> tuple[State, tuple[History, Array]]:
        state = complete(driver.looping(setup_of(algorithm, problem), state), problem, swarms)
        positions = algorithm.positions(state.swarm) if diversity else None
        return state, (entry_of(state, positions), is_running(state))

    if lanes and swarms > 1 and jax.default_backend() == "cpu":
        step = jax.jit(step)  # so that it is traced once, whichever layout it gets
        members = algorithm.size(problem.space.dim)
        if (stepper := in_lanes_if_quicker(step, algorithm, run.states, members)) is not None:
            return stop_by_stop(stepper, until, run)

    each_step = jax.jit(partial(each_swarm, step, algorithm))  # traced once for all of its uses

    def without_stops(states: State) -> tuple[State, History]:
        states, (entry, _) = each_step(states)
        return states, entry

    return lax.platform_dependent(
        run,
        cpu=partial(stop_by_stop, Stepper(each_step), until),
        default=partial(block_by_block, without_stops, until),
    )
