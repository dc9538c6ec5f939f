"""A run's starting points."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.streaming import Rows, stream_after, with_first
from jaxdsa._jax.random import Random, Words
from jaxdsa._problem.space import Space


def _first_prime_from(number: int) -> int:
    number = max(number, 2)
    while any(number % factor == 0 for factor in range(2, math.isqrt(number) + 1)):
        number += 1
    return number


def faure(count: int, dim: int) -> np.ndarray:
    """Points 1 to `count` of the Faure sequence, in the smallest prime base of at least `dim`.

    The first `base` points lie on the cube's diagonal, so it suits few dimensions.

    >>> faure(3, 2).tolist()
    [[0.5, 0.5], [0.25, 0.75], [0.75, 0.25]]
    """
    base = _first_prime_from(dim)
    places = 1
    while base**places <= count:
        places += 1
    powers = base ** np.arange(places)
    digits = np.arange(1, count + 1)[:, None] // powers % base
    pascal = np.array(
        [[math.comb(row, column) for column in range(places)] for row in range(places)]
    )
    points = np.empty((count, dim))
    for axis in range(dim):
        points[:, axis] = digits @ (1 / (powers * base))
        digits = digits @ pascal % base
    return points


def starting_points(algorithm: Algorithm, space: Space, random: Random) -> Array:
    """The user's points, then draws. They are a run's first, so all algorithms start alike."""
    shape = algorithm.size(space.dim), space.dim
    if algorithm.start == "faure":
        share = jnp.asarray(faure(*shape), space.dtype)
    else:
        share = random.uniform(shape)
    return _with_given(space, space.start_lower * (1 - share) + space.start_upper * share)


def starting_rows(algorithm: Algorithm, space: Space, key: Words) -> Array:
    """The uniform `starting_points` of this key, as `Rows`."""

    def make(sides: Array, row: Array) -> Array:
        share = stream_after(key, row, sides[0]).uniform((space.dim,))
        return sides[0] * (1 - share) + sides[1] * share

    sides = jnp.stack([space.start_lower, space.start_upper])
    return _with_given(space, Rows(algorithm.size(space.dim), make, sides).as_points())


def _with_given(space: Space, points: Array) -> Array:
    if space.starts is not None:
        return with_first(space.encode(space.starts), points)
    return points if space.x0 is None else with_first(space.x0[None], points)
