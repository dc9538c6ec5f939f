"""A search's recommendation of the optimum, which under noise is not its best point."""

import jax.numpy as jnp
from jax import Array

from jaxdsa._core.algorithm import Algorithm, Scored
from jaxdsa._core.ranking import feasible_ceiling
from jaxdsa._core.state import State
from jaxdsa._core.streaming import stored_members
from jaxdsa._problem.space import Space

FINALISTS = 4


def _ranked_members(algorithm: Algorithm, state: State) -> Scored:
    members = stored_members(algorithm, state.swarm)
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
    return state._best.point if point is None else space.decode(space.clip(point))


def finalists(algorithm: Algorithm, space: Space, state: State) -> Array:
    """The recommendation, the luckiest point, the members' centroid, and `x0` or a member."""
    others = [state._best.point] * 2
    if keeps_members(algorithm, state):
        members = _ranked_members(algorithm, state)
        second = members.points[min(1, len(members.points) - 1)]
        others = [space.decode(space.clip(point)) for point in (_centroid(members), second)]
    if space.x0 is not None:  # a search that noise has led astray must not end below its start
        others[1] = space.decode(space.x0) if space.starts is None else space.starts[0]
    return jnp.stack([recommendation(algorithm, space, state, True), state._best.point, *others])
