"""The rules that end a run. They work on NumPy states too, without compiling anything."""

import dataclasses
import enum
import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Descent
from jaxdsa._core.state import Incumbent, Plateau, State
from jaxdsa._jax.control import choose
from jaxdsa._problem.layout import array_module
from jaxdsa._types import Numbers

IDLE_LOOPS = 1000
"""A swarm is given up after so many loops that neither evaluate nor improve anything."""
_PLATEAU_LOOPS = 20
_PLATEAU_EVALUATIONS_PER_VARIABLE = 200


class Status(enum.IntEnum):
    """Why a run ended. Checkpoints store these numbers."""

    RUNNING = 0
    BUDGET = 1
    TARGET = 2
    PATIENCE = 3
    LOOPS = 4
    IDLE = 5
    TIME = 6
    CALLBACK = 7
    INTERRUPTED = 8
    POLISHED = 9
    CONVERGED = 10
    EXHAUSTED = 11
    GRADIENTS = 12
    CONFIRMED = 13


def feasible_value(best: Incumbent) -> Numbers:
    """Give the best feasible value, which is infinite until there is one."""
    xp = np if isinstance(best.value, np.ndarray) else jnp
    unusable = xp.isnan(best.value)
    return xp.where(
        unusable if best.violation is None else unusable | (best.violation > 0), xp.inf, best.value
    )


def reached_target(state: State) -> Array:
    """Say whether the best value seen meets the target, which under noise is no proof."""
    reached = (state._incumbent.value <= state._limits.target) & (state._limits.target > -np.inf)
    return (
        reached
        if state._incumbent.violation is None
        else reached & (state._incumbent.violation == 0)
    )


def with_plateau(state: State) -> State:
    """Update the plateau, after a loop of a run that has a `tol`."""
    if state._limits.tol is None:
        return state
    now = Plateau(feasible_value(state._incumbent), state.nfev, state.nit)
    before = state._plateau or now
    return dataclasses.replace(
        state, _plateau=choose(before.value - now.value <= state._limits.tol, before, now)
    )


def _has_converged(state: State, plateau: Plateau) -> Array:
    """Say whether the plateau is a third of the run, and long enough for a step size to shrink."""
    length, dim = state.nfev - plateau.nfev, state._incumbent.point.shape[-1]
    long_enough = (length >= plateau.nfev // 2) & (
        length >= _PLATEAU_EVALUATIONS_PER_VARIABLE * dim
    )
    return long_enough & (state.nit - plateau.nit >= _PLATEAU_LOOPS)


def _stall_rules(state: State) -> dict[Status, Array]:
    """The rules that end a search only once its best point has been refined."""
    if state._trend is not None:
        return {Status.PATIENCE: state._trend.stalled}
    rules = {Status.PATIENCE: state.nit - state._improved_at >= state._limits.patience}
    if state._plateau is not None:
        rules[Status.CONVERGED] = _has_converged(state, state._plateau)
    if state._tally is not None and state._limits.confirm is not None:
        rules[Status.CONFIRMED] = state._tally.at_best >= state._limits.confirm
    return rules


def is_closing(state: State) -> Array:
    """Tell whether the search is about to end, so that its best point should be refined now."""
    stalled = functools.reduce(operator.or_, _stall_rules(state).values())
    closing = state._limits.closing
    return stalled if closing is None else stalled | (state.nfev >= closing)


def _stop_rules(state: State) -> dict[Status, Array]:
    limits, stalls = state._limits, _stall_rules(state)
    if (descent := state._descent) is not None:
        refined = (descent != Descent.DUE.value) & (descent != Descent.CLOSING.value)
        stalls = {status: holds & refined for status, holds in stalls.items()}
    idle = [state.nit - since >= IDLE_LOOPS for since in (state._evaluated_at, state._improved_at)]
    rules = {
        Status.TARGET: reached_target(state),
        Status.BUDGET: state.nfev >= limits.max_evals,
        Status.LOOPS: state.nit >= limits.max_loops,
        Status.IDLE: idle[0] & idle[1],
    } | stalls
    if state._trend is not None:  # a lucky value only pauses the search, for a test of the target
        rules[Status.TARGET] = rules.pop(Status.TARGET) & (state.nfev >= state._trend.next_test)
    if state._finished is not None:
        rules[Status.POLISHED] = state._finished
    return rules


def is_running(state: State) -> Array:
    return ~functools.reduce(operator.or_, _stop_rules(state).values())


def status_of(state: State, otherwise: Numbers = Status.RUNNING) -> Numbers:
    """Give the status of the first stopping rule that holds."""
    rules = _stop_rules(state)
    xp = array_module(list(rules.values()), otherwise)
    statuses = [np.int32(status) for status in rules]
    return xp.select(list(rules.values()), statuses, xp.asarray(otherwise, np.int32))
