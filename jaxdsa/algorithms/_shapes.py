"""The shape of a pod's sounds: a linear map from round draws to steps, learnt from echoes.

Both kinds learn from the draws alone, so nothing is ever inverted or decomposed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.compiling import product


class Lesson(NamedTuple):
    """What one search teaches."""

    draws: Array
    steps: Array
    weights: Array
    """By rank: positive and summing to 1 for the better half, negative for the worse."""
    drift: Array
    """The better draws' weighted mean, scaled to be standard normal where ranks are random."""
    mass: Array
    """The effective number of echoes selected in `pooling` searches."""
    pooling: Array

    @property
    def pace(self) -> Array:
        """The share of a larger pod's learning that one search does.

        It is below 1 / pooling: on rugged ground, a chorus that narrows slowly does better.
        """
        return self.pooling**-1.35

    def rate(self, parameters: float) -> Array:
        """CMA-ES's rank-μ learning rate for so many free parameters, raised for mirrored sounds."""
        selected = self.mass - 1.75 + 1 / self.mass
        return jnp.minimum(1.6 * selected / (parameters + self.mass / 2), 0.8) * self.pace


def fade(path: Array, drift: Array, rate: Array) -> Array:
    """A fading sum of drifts that stays standard normal where they are."""
    return (1 - rate) * path + jnp.sqrt(rate * (2 - rate)) * drift


class FullShape(NamedTuple):
    """Any ellipsoid: Beyer and Sendhoff's matrix adaptation, with negative weights."""

    matrix: Array
    path: Array

    @classmethod
    def round(cls, dim: int, dtype: np.dtype) -> "FullShape":
        return cls(jnp.eye(dim, dtype=dtype), jnp.zeros(dim, dtype))

    def apply(self, draws: Array) -> Array:
        return product(draws, self.matrix)

    def learn(self, lesson: Lesson) -> "FullShape":
        dim, mass = len(self.path), lesson.mass
        path_rate = 1.5 * (4 + mass / dim) / (dim + 4 + 2 * mass / dim) / lesson.pooling
        path = fade(self.path, lesson.drift, jnp.minimum(path_rate, 1))
        rank_one = 2 / ((dim + 1.3) ** 2 + mass) / lesson.pooling
        rates = lesson.rate((dim + 2) ** 2 / 2) * lesson.weights
        # Long draws would shrink the matrix through zero.
        tamed = jnp.where(rates < 0, rates * dim / (lesson.draws**2).sum(axis=1), rates)
        along_path = rank_one * jnp.outer(path, (path[:, None] * self.matrix).sum(axis=0))
        change = product(lesson.draws.T * tamed[None], lesson.steps) + along_path
        return FullShape((1 - (rank_one + rates.sum()) / 2) * self.matrix + change / 2, path)


class DiagonalShape(NamedTuple):
    """A scale for each coordinate, as in Ros and Hansen's sep-CMA-ES."""

    scales: Array

    @classmethod
    def round(cls, dim: int, dtype: np.dtype) -> "DiagonalShape":
        return cls(jnp.ones(dim, dtype))

    def apply(self, draws: Array) -> Array:
        return draws * self.scales[None]

    def learn(self, lesson: Lesson) -> "DiagonalShape":
        growth = lesson.rate(2 * len(self.scales)) * product(lesson.weights, lesson.draws**2 - 1)
        return DiagonalShape(self.scales * jnp.exp(growth / 2))


Shape = FullShape | DiagonalShape
