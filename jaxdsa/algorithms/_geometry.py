"""Lengths, directions and distances."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import Context
from jaxdsa._jax.control import computed_once, masked_cond

_FEWEST_TERMS_FOR_PRODUCT = 2**20


def length(vectors: Array) -> Array:
    return computed_once(jnp.sqrt(jnp.sum(vectors * vectors, axis=-1)))


def directions(context: Context, shape: tuple[int, ...]) -> Array:
    """Unit vectors: uniform points of a cube, normalised."""
    vectors = context.random.signed((*shape, context.space.dim))
    return vectors * computed_once(1 / jnp.sqrt(jnp.sum(vectors * vectors, axis=-1)))[..., None]


def pairwise_distances(points: Array) -> Array:
    """(N, N) Euclidean distances."""
    return lax.platform_dependent(points, cpu=_on_a_cpu, default=_all_differences)


def _all_differences(points: Array) -> Array:
    """An accelerator sums them in one kernel, and never stores them."""
    return length(points[:, None] - points[None])


def _on_a_cpu(points: Array) -> Array:
    """Find all distances, by a matrix product while that loses at most four bits.

    For many long vectors it is several times quicker than differences, but it cancels between near
    neighbours. Working out only half of the symmetric product is no quicker.
    """
    if len(points) * points.size < _FEWEST_TERMS_FOR_PRODUCT:
        return _round_a_ring(points)
    centred = points - computed_once(points.mean(axis=0))
    products = jnp.inner(centred, centred, precision=lax.Precision.HIGHEST)  # with no transpose
    norms = jnp.diagonal(products)[:, None] + jnp.diagonal(products)[None]
    squares, own = norms - 2 * products, jnp.eye(len(points), dtype=bool)
    accurate = (own | (squares > norms / 16)).all()
    distances = jnp.sqrt(jnp.where(own, 0, jnp.maximum(squares, 0)))
    return masked_cond(~accurate, lambda _: _one_point_at_a_time(points), distances)


def _one_point_at_a_time(points: Array) -> Array:
    """All differences at once would take N times the swarm's memory."""
    return lax.map(lambda point: length(points - point[None]), points)


def _round_a_ring(points: Array) -> Array:
    """Each point is measured against the N // 2 that follow it round a ring: that is all pairs."""
    count = len(points)
    index, reach = np.arange(count, dtype=np.int32), max(count // 2, 1)
    following = (index[:, None] + 1 + index[:reach]) % count
    half = length(points[:, None] - _entries(computed_once(points), following))
    ahead = (index - index[:, None]) % count
    place = np.where(ahead <= reach, index[:, None] * reach + ahead, index * reach + count - ahead)
    return jnp.where(ahead == 0, 0, _entries(half.ravel(), place - 1))


def _entries(array: Array, index: np.ndarray) -> Array:
    """`array[index]`, with the index left a constant that the vector layout can read."""
    return array.at[index].get(mode="clip", wrap_negative_indices=False)
