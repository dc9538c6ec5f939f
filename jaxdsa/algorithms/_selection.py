"""Ways to pick members by fitness."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Scored
from jaxdsa._core.random import Random, Shape

_LARGEST_COUNTED = 64


def order(fitness: Array) -> Array:
    """A stable argsort. Counting the fitter members is quicker than XLA's sort for a few."""
    count = len(fitness)
    if count > _LARGEST_COUNTED:
        return jnp.argsort(fitness).astype(np.int32)
    index = jnp.arange(count, dtype=np.int32)
    own = fitness[:, None]
    ahead = (fitness < own) | ((fitness == own) & (index < index[:, None]))
    ranks = ahead.sum(axis=1, dtype=np.int32)
    return jnp.where(ranks == index[:, None], index, 0).sum(axis=1, dtype=np.int32)


def fittest(members: Scored, count: int) -> Scored:
    return members.take(order(members.fitness)[:count])


def tournament(fitness: Array, shape: Shape, random: Random) -> Array:
    """For each entry of `shape`, the index of the fitter of two random members."""
    first, second = (random.integers(shape, len(fitness)) for _ in range(2))
    return jnp.where(fitness[second] < fitness[first], second, first)
