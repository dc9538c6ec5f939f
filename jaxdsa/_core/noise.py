"""A noisy search's recommendation and progress, which its lowest value shows only by luck."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Algorithm, Scored
from jaxdsa._core.ranking import feasible_ceiling
from jaxdsa._core.state import Incumbent, Moments, State, Trend
from jaxdsa._jax.control import choose
from jaxdsa._problem.space import Space
from jaxdsa._types import Numbers

FINALISTS = 4


def _ranked_members(algorithm: Algorithm, state: State) -> Scored:
    members = algorithm._stored_members(state.swarm)
    return members.take(jnp.argsort(members.fitness))


def _centroid(members: Scored) -> Array:
    """The mean of the better half, which cancels the luck that each had in its own direction."""
    points, fitness = members
    used = (2 * jnp.arange(len(points)) < len(points)) & (fitness < feasible_ceiling(fitness.dtype))
    weights = used.at[0].set(True).astype(points.dtype)
    return (points * (weights / weights.sum())[:, None]).sum(axis=0)


def keeps_members(algorithm: Algorithm, state: State) -> bool:
    """Tell whether the swarm has `bests`. A user's swarm needs them only to be polished."""
    return type(algorithm).bests is not Algorithm.bests or "bests" in dir(state.swarm)


def recommendation(algorithm: Algorithm, space: Space, state: State, noisy: bool) -> Array:
    """The algorithm's own recommendation, or else the driver's, in the user's units."""
    point = algorithm.recommend(state.swarm)
    if point is None and noisy and keeps_members(algorithm, state):
        point = _centroid(_ranked_members(algorithm, state))
    return state._incumbent.point if point is None else space.decode(space.clip(point))


def finalists_of(algorithm: Algorithm, space: Space, state: State) -> Array:
    """The recommendation, the luckiest point, the members' centroid, and `x0` or a member."""
    others = [state._incumbent.point] * 2
    if keeps_members(algorithm, state):
        members = _ranked_members(algorithm, state)
        second = members.points[min(1, len(members.points) - 1)]
        others = [space.decode(space.clip(point)) for point in (_centroid(members), second)]
    if space.x0 is not None:  # a search that noise has led astray must not end below its start
        others[1] = space.decode(space.x0) if space.starts is None else space.starts[0]
    return jnp.stack(
        [recommendation(algorithm, space, state, True), state._incumbent.point, *others]
    )


def blank_trend(best: Incumbent) -> Trend:
    """The trend before any loop. It is made of NumPy's arrays, and so needs no device."""
    dtype, zero = best.value.dtype, np.zeros((), np.int32)
    none = Moments(*[np.zeros((), dtype)] * 3)
    return Trend(best, none, none, zero, np.full((), np.inf, dtype), zero > 0, zero)


def trend_with(trend: Trend, values: Array, violations: Array | None) -> Trend:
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


def with_trend(algorithm: Algorithm, space: Space, state: State, running: Array) -> State:
    """Update the answer, and after each `patience` loops compare their mean with earlier ones'."""
    if (before := state._trend) is None:
        return state
    latest, none = before.loop_values, Moments.empty((), space.dtype)
    answer, patience = state._incumbent, state._limits.patience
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
