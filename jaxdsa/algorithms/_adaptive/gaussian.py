"""A Gaussian whose mean, sigma and covariance follow its samples' ranks, as in CMA-ES.

A covariance is a linear map from standard normal draws to steps. Both kinds learn from the draws
alone, so nothing is ever inverted or decomposed. The factors by which their rates differ from
CMA-ES's were tuned on BBOB's instances 1 to 5.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Scored
from jaxdsa._jax.control import computed_once, product
from jaxdsa._problem.space import unbounded
from jaxdsa.algorithms._adaptive.context import SearchContext
from jaxdsa.algorithms._selection import ranks

# The constants below were tuned on BBOB's instances 1 to 5.
_WIDE_SELECTED = 0.25
"""The share of a wide batch's samples that is selected. It is short of generations and not of
samples, so a longer step is worth more than a less noisy one."""
_NEGATIVE_WEIGHT = 1.5
_BOUNDARY_PENALTY = 0.35
_NARROW = 0.003
_LARGEST_STEP = 0.5
"""The longest mean step of a bounded coordinate, in widths. Longer ones would only hit the
bounds."""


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


def _fade(path: Array, drift: Array, rate: Array) -> Array:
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

    def apply(self, draws: Array) -> Array:
        return product(draws, self.factor)

    def adapted(self, selection: Selection) -> "FullCovariance":
        dim, mass = len(self.path), selection.mass
        path_rate = 1.5 * (4 + mass / dim) / (dim + 4 + 2 * mass / dim) / selection.pooling
        path = _fade(self.path, selection.drift, jnp.minimum(path_rate, 1))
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

    def apply(self, draws: Array) -> Array:
        return draws * self.scales[None]

    def adapted(self, selection: Selection) -> "DiagonalCovariance":
        weights = selection.gains + selection.losses
        rate = jnp.minimum(selection.rate(2 * len(self.scales)), 0.8)
        growth = rate * product(weights, selection.draws**2 - 1)
        return DiagonalCovariance(self.scales * jnp.exp(growth / 2))


def rank_weights(count: int, selected: float = 0.5) -> np.ndarray:
    """Logarithmic weights. The `selected` share's sum to 1, and the others' are negative."""
    weights = math.log((count + 1) * selected) - np.log(np.arange(1, count + 1))
    better, worse = np.maximum(weights, 0), np.minimum(weights, 0)
    return better / better.sum() - _NEGATIVE_WEIGHT * worse / worse.sum()


def recombined(scored: Scored) -> Array:
    """The weighted mean of the better half."""
    table = jnp.asarray(np.maximum(rank_weights(len(scored.fitness)), 0), scored.points.dtype)
    return (table[ranks(scored.fitness)][:, None] * scored.points).sum(axis=0)


def mirrored_pairs(count: int) -> int:
    return count // 2


class Samples(NamedTuple):
    """One generation, with the first few also mirrored (Brockhoff and others' sampling)."""

    draws: Array
    """Standard normal vectors."""
    steps: Array
    """The draws, transformed to have the covariance."""
    offsets: Array
    """The samples' offsets from the mean, the mirrored ones last."""
    mean_step: Array
    """The steps' mean size along each coordinate."""
    scale: Array
    """The factor that turns steps into offsets from the mean, along each coordinate."""

    def folded(self, weights: Array, sign: int) -> Array:
        """One weight for each draw: its own, plus `sign` times its opposite's."""
        own, opposite = jnp.split(weights, [len(self.draws)])
        return own + sign * jnp.pad(opposite, (0, len(own) - len(opposite)))


class Gaussian(NamedTuple):
    mean: Array
    sigma: Array
    """The step size, in widths of the box."""
    covariance: FullCovariance | DiagonalCovariance
    path: Array
    """The recent drift. It is long where steps are too short, and short where they overshoot."""
    pooling: Array
    """The count of generations that act as one generation of a population so many times larger."""

    @classmethod
    def round(cls, mean: Array, sigma: Array | float, pooling: Array | float, full: bool) -> Self:
        path, ones = jnp.zeros_like(mean), jnp.ones_like(mean)
        covariance = FullCovariance(jnp.diag(ones), path) if full else DiagonalCovariance(ones)
        sigma, pooling = (jnp.asarray(value, mean.dtype) for value in (sigma, pooling))
        return cls(mean, sigma, covariance, path, pooling)

    def sample(self, count: int, context: SearchContext) -> Samples:
        space, pairs = context.space, mirrored_pairs(count)
        draws = context.random.normal((count - pairs, space.dim))
        steps = self.covariance.apply(draws)
        mean_step, scale = computed_once(abs(steps).mean(axis=0)), self.sigma * space.width
        offsets = computed_once(jnp.concatenate([steps, -steps[:pairs]]) * scale)
        return Samples(draws, steps, offsets, mean_step, scale)

    def adapted(self, samples: Samples, places: Array, context: SearchContext) -> "Gaussian":
        """Learn from a generation whose samples took these `places`, where 0 is the best."""
        space, count, pooling = context.space, len(places), self.pooling
        table = rank_weights(count, _WIDE_SELECTED) if context.wide else rank_weights(count)
        places = ranks(places.astype(space.dtype) + count * self._penalty(samples, context))
        weights = jnp.asarray(table, space.dtype).at[places].get(mode="promise_in_bounds")
        pulls = computed_once(samples.folded(jnp.maximum(weights, 0), -1))[:, None]

        squares = float((np.maximum(table, 0) ** 2).sum())
        # Under random ranks, opposite samples cancel a little of the mean's variance.
        variance = squares - 2 * mirrored_pairs(count) * (1 - squares) / (count * (count - 1))
        drift = (pulls * samples.draws).sum(axis=0) / math.sqrt(variance)
        gains, losses = (samples.folded(side(weights, 0), 1) for side in (jnp.maximum, jnp.minimum))
        mass = pooling / squares
        selection = Selection(samples.draws, samples.steps, gains, losses, drift, mass, pooling)
        path, sigma = self._adapted_sigma(selection)
        bounded = ~unbounded(space)
        sigma = jnp.minimum(sigma, _LARGEST_STEP / jnp.where(bounded, samples.mean_step, 0).mean())

        move = (pulls * samples.steps).sum(axis=0) * samples.scale / pooling
        # The mean may stand a little beyond a bound, so that most samples land exactly on it.
        margin = samples.mean_step * samples.scale * jnp.where(self._is_narrow(samples), 3, 1)
        mean = jnp.clip(self.mean + move, space.lower - margin, space.upper + margin)
        return Gaussian(mean, sigma, self.covariance.adapted(selection), path, pooling)

    def _is_narrow(self, samples: Samples) -> Array:
        """Tell along which coordinates it is so narrow that, at a bound, the optimum is there."""
        return self.sigma * samples.mean_step < _NARROW

    def _penalty(self, samples: Samples, context: SearchContext) -> Array:
        """The share of the ranking that each sample loses for leaving the box."""
        aimed = self.mean + samples.offsets
        beyond = aimed - context.space.clip(aimed)
        in_steps = beyond * computed_once(1 / (samples.mean_step * samples.scale))
        excess = jnp.where((beyond == 0) | self._is_narrow(samples), 0, in_steps)
        return _BOUNDARY_PENALTY * (excess**2).mean(axis=1)

    def _adapted_sigma(self, selection: Selection) -> tuple[Array, Array]:
        """Hansen and Ostermeier's cumulative step-size adaptation: the new path and sigma."""
        dim, mass = len(self.path), selection.mass
        rate = jnp.minimum(1.2 * (mass + 2) / (dim + mass + 5), 1)
        damping = 1 + rate + 2 * jnp.maximum(jnp.sqrt((mass - 1) / (dim + 1)) - 1, 0)
        path = _fade(self.path, selection.drift, rate / self.pooling)
        expected = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
        excess = jnp.sqrt((path**2).sum()) / expected - 1
        return path, self.sigma * jnp.exp(jnp.minimum(rate / damping * selection.pace * excess, 1))
