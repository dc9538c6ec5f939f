"""Ways to pick members by fitness."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Algorithm, Scored
from jaxdsa._jax.random import Random
from jaxdsa._types import PyTree

_LARGEST_COUNTED = 64


class Elitist(Algorithm):
    """An algorithm whose members are the best points that it has kept."""

    def positions(self, swarm: PyTree) -> Array:
        return self.bests(swarm).points


def ranks(fitness: Array) -> Array:
    """Each member's place, from 0 for the fittest; the first of equals comes first."""
    if len(fitness) > _LARGEST_COUNTED:
        places = jnp.arange(len(fitness), dtype=np.int32)
        return places.at[order(fitness)].set(places, unique_indices=True, mode="promise_in_bounds")
    # Counting the fitter members is quicker than XLA's sort for a few.
    index, own = jnp.arange(len(fitness), dtype=np.int32), fitness[:, None]
    ahead = (fitness < own) | ((fitness == own) & (index < index[:, None]))
    return ahead.sum(axis=1, dtype=np.int32)


def order(fitness: Array) -> Array:
    """List the members from the fittest on. Equals keep their order."""
    if len(fitness) > _LARGEST_COUNTED:
        return jnp.argsort(fitness).astype(np.int32)
    index = jnp.arange(len(fitness), dtype=np.int32)
    return jnp.where(ranks(fitness) == index[:, None], index, 0).sum(axis=1, dtype=np.int32)


def other_than(excluded: Array, count: int, random: Random) -> Array:
    """Draw, for each index in `excluded`, any other index below `count`."""
    return (excluded + 1 + random.integers(excluded.shape, count - 1)) % count


def chosen_rows(marks: Array, marked: Scored, others: Scored) -> Scored:
    points = jnp.where(marks[:, None], marked.points, others.points)
    return Scored(points, jnp.where(marks, marked.fitness, others.fitness))


def fittest(members: Scored, count: int) -> Scored:
    return members.take(order(members.fitness)[:count])


def tournament(fitness: Array, first: Array, second: Array) -> Array:
    """Pick the index of the fitter member, entry by entry."""
    return jnp.where(fitness[second] < fitness[first], second, first)
