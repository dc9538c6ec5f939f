"""A noisy search's progress, in mean values, since its lowest value is mostly luck."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.moments import Moments
from jaxdsa._core.recommendation import recommendation
from jaxdsa._core.state import Best, State, Trend
from jaxdsa._jax.control import choose
from jaxdsa._problem.space import Space
from jaxdsa._types import Numbers


def blank(best: Best) -> Trend:
    dtype, zero = best.value.dtype, jnp.zeros((), np.int32)
    none = Moments.empty((), dtype)
    return Trend(best, none, none, zero, jnp.full((), jnp.inf, dtype), zero > 0, zero)


def with_values(trend: Trend, values: Array, violations: Array | None) -> Trend:
    """Add a batch's feasible, finite values to those of the present loop."""
    used = jnp.isfinite(values) if violations is None else jnp.isfinite(values) & (violations == 0)
    batch = Moments.of(values.ravel(), used.ravel())
    return trend._replace(loop_values=trend.loop_values.merged(batch))


def with_next_test(state: State, nfev: Array) -> State:
    assert state._trend is not None
    return dataclasses.replace(state, _trend=state._trend._replace(next_test=nfev))


def reopened(state: State, where: Numbers) -> State:
    """Let a search that had run out of patience go on. NumPy stays NumPy."""
    if (trend := state._trend) is None:
        return state
    return dataclasses.replace(state, _trend=trend._replace(stalled=trend.stalled & ~where))


def after_loop(algorithm: Algorithm, space: Space, state: State, running: Array) -> State:
    """Update the answer, and after each `patience` loops compare their mean with earlier ones'."""
    if (before := state._trend) is None:
        return state
    latest, none = before.loop_values, Moments.empty((), space.dtype)
    answer, patience = state._best, state._limits.patience
    if answer.violation is None:  # with constraints, a recommendation may be infeasible
        answer = answer._replace(point=recommendation(algorithm, space, state, True))
    window = before.window_values.merged(latest)
    closes = state.nit - before.window_start >= patience
    improves = jnp.where(
        window.count > 0,
        window.mean < before.best_window,
        state.nit - state._improved_at < patience,
    )
    after = Trend(
        answer._replace(value=jnp.where(latest.count > 0, latest.mean, before.answer.value)),
        none,
        choose(closes, none, window),
        jnp.where(closes, state.nit, before.window_start),
        jnp.where(closes & improves & (window.count > 0), window.mean, before.best_window),
        before.stalled | (closes & ~improves),
        before.next_test,
    )
    return dataclasses.replace(state, _trend=choose(running, after, before))
