"""A Gaussian's covariance, as a linear map from standard normal draws to steps.

Both kinds learn from the draws alone, so nothing is ever inverted or decomposed. The
factors by which their rates differ from CMA-ES's were tuned on BBOB's instances 1 to 5.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._jax.control import computed_once, product


class Selection(NamedTuple):
    """One generation's draws, weighted by their ranks."""

    draws: Array
    steps: Array
    gains: Array
    """The weight of each draw for being among the selected; they sum to 1."""
    losses: Array
    """The negative weight of each draw for not being among the selected."""
    drift: Array
    """The better draws' weighted mean, scaled to be standard normal where ranks are random."""
    mass: Array
    """The effective number of samples selected in `pooling` generations."""
    pooling: Array

    @property
    def pace(self) -> Array:
        """The share of a larger population's learning that one generation does.

        It is below 1 / pooling: on rugged ground, a search that narrows slowly does better.
        """
        return self.pooling**-1.35

    def rate(self, parameters: float) -> Array:
        """CMA-ES's rank-μ rate for so many free parameters, raised for mirrored samples."""
        selected = self.mass - 1.75 + 1 / self.mass
        return jnp.minimum(1.6 * selected / (parameters + self.mass / 2), 2) * self.pace


def fade(path: Array, drift: Array, rate: Array) -> Array:
    """A fading sum of drifts that stays standard normal where they are."""
    return (1 - rate) * path + jnp.sqrt(rate * (2 - rate)) * drift


def _exponential(matrix: Array) -> Array:
    """The matrix exponential, by repeated squaring, for eigenvalues within a few units of 0."""
    power = jnp.eye(len(matrix), dtype=matrix.dtype) + matrix / 8
    for _ in range(3):
        power = product(power, power)
    return power


class FullCovariance(NamedTuple):
    """Any ellipsoid: Beyer and Sendhoff's matrix adaptation, with negative weights."""

    factor: Array
    path: Array

    @classmethod
    def identity(cls, dim: int, dtype: np.dtype) -> "FullCovariance":
        return cls(jnp.eye(dim, dtype=dtype), jnp.zeros(dim, dtype))

    def apply(self, draws: Array) -> Array:
        return product(draws, self.factor)

    def adapted(self, selection: Selection) -> "FullCovariance":
        dim, mass = len(self.path), selection.mass
        path_rate = 1.5 * (4 + mass / dim) / (dim + 4 + 2 * mass / dim) / selection.pooling
        path = fade(self.path, selection.drift, jnp.minimum(path_rate, 1))
        rank_one = 2 / ((dim + 1.3) ** 2 + mass) / selection.pooling
        rate = selection.rate((dim + 2) ** 2 / 2)
        # Long draws would shrink the factor through zero, so losses go by direction alone.
        weights = selection.gains + selection.losses * dim / (selection.draws**2).sum(axis=1)
        weighted = computed_once(selection.draws.T * (rate / 2 * weights)[None])
        decay = (rank_one + rate * (selection.gains + selection.losses).sum()) / 2
        if len(weights) >= 2 * dim:
            # So many samples learn fast enough for a linear update to overshoot.
            change = product(weighted, selection.draws) + rank_one / 2 * jnp.outer(path, path)
            growth = _exponential(change - decay * jnp.eye(dim, dtype=decay.dtype))
            return FullCovariance(product(growth, self.factor), path)
        kept, change = 1 - decay, product(weighted, selection.steps)
        along_path = jnp.outer(path, computed_once(rank_one / 2 * self.apply(path)))
        return FullCovariance(computed_once(kept) * self.factor + change + along_path, path)


class DiagonalCovariance(NamedTuple):
    """A scale for each coordinate, as in Ros and Hansen's sep-CMA-ES."""

    scales: Array

    @classmethod
    def identity(cls, dim: int, dtype: np.dtype) -> "DiagonalCovariance":
        return cls(jnp.ones(dim, dtype))

    def apply(self, draws: Array) -> Array:
        return draws * self.scales[None]

    def adapted(self, selection: Selection) -> "DiagonalCovariance":
        weights = selection.gains + selection.losses
        rate = jnp.minimum(selection.rate(2 * len(self.scales)), 0.8)
        growth = rate * product(weights, selection.draws**2 - 1)
        return DiagonalCovariance(self.scales * jnp.exp(growth / 2))


Covariance = FullCovariance | DiagonalCovariance
