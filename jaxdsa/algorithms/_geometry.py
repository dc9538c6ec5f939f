"""Lengths, directions and distances."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context
from jaxdsa._core.compiling import computed_once


def length(vectors: Array) -> Array:
    return jnp.sqrt(computed_once(jnp.sum(vectors * vectors, axis=-1)))


def directions(context: Context, shape: tuple[int, ...]) -> Array:
    """Unit vectors: uniform points of a cube, normalised."""
    vectors = context.random.signed((*shape, context.space.dim))
    return vectors / length(vectors)[..., None]


def pairwise_distances(points: Array) -> Array:
    """(N, N) Euclidean distances, from differences: a Gram matrix would cancel near neighbours.

    Each point is measured against the N // 2 that follow it round a ring, which covers all pairs.
    """
    count = len(points)
    index, reach = jnp.arange(count, dtype=np.int32), max(count // 2, 1)
    following = (index[:, None] + 1 + index[:reach]) % count
    half = length(points[:, None] - points.at[following].get(mode="promise_in_bounds"))
    ahead = (index - index[:, None]) % count
    place = jnp.where(ahead <= reach, index[:, None] * reach + ahead, index * reach + count - ahead)
    return jnp.where(ahead == 0, 0, computed_once(half).ravel().at[place - 1].get(mode="clip"))
