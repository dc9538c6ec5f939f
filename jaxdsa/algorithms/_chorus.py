"""Pooled sounds: one Gaussian whose centre, size and shape follow the echoes, as in CMA-ES."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context
from jaxdsa._core.compiling import product
from jaxdsa.algorithms._selection import ranks
from jaxdsa.algorithms._shapes import FullShape, Lesson, SparseShape, fade
from jaxdsa.algorithms._tune import T


def rank_weights(count: int) -> np.ndarray:
    """Logarithmic weights. The better half's sum to 1, and the worse half's are negative."""
    weights = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    better, worse = np.maximum(weights, 0), np.minimum(weights, 0)
    return better / better.sum() - T.neg * worse / worse.sum()


class Sounds(NamedTuple):
    draws: Array
    steps: Array
    """The draws, shaped."""


class Chorus(NamedTuple):
    centre: Array
    size: Array
    """In widths of the box."""
    shape: FullShape | SparseShape
    path: Array
    """Recent drift. It is long where steps are too short, and short where they overshoot."""
    pooling: Array
    """It learns as a pod this many times larger would from one search in so many."""

    def sing(self, count: int, context: Context) -> Sounds:
        if T.mirror:
            half = context.random.normal((count - int(T.mirror*(count//2)), context.space.dim))
            draws = jnp.concatenate([half, -half])[:count]
        else:
            draws = context.random.normal((count, context.space.dim))
        return Sounds(draws, self.shape.apply(draws))

    def offsets(self, steps: Array, context: Context) -> Array:
        return steps * (self.size * context.space.width)

    def learn(self, sounds: Sounds, fitness: Array, context: Context) -> "Chorus":
        space, table = context.space, rank_weights(len(fitness))
        weights = jnp.asarray(table, space.dtype)[ranks(fitness)]
        better = jnp.maximum(weights, 0)
        sq = float((np.maximum(table, 0) ** 2).sum())
        n=len(fitness)
        var = sq - 2*int(T.mirror*(n//2))*(1-sq)/(n*(n-1))
        mass = self.pooling / sq
        drift = product(better, sounds.draws) / math.sqrt(var)
        shape = self.shape.learn(Lesson(*sounds, weights, drift, mass, self.pooling))

        # Cumulative step-size adaptation (Hansen and Ostermeier).
        dim = space.dim
        rate = jnp.minimum(T.cs * (mass + 2) / (dim + mass + 5), 1)
        damping = T.ds * (1 + rate + 2 * jnp.maximum(jnp.sqrt((mass - 1) / (dim + 1)) - 1, 0))
        path = fade(self.path, drift, rate / self.pooling)
        expected = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
        growth = rate / (damping * self.pooling) * (jnp.sqrt((path**2).sum()) / expected - 1)
        size = self.size * jnp.exp(jnp.minimum(growth, 1))

        reach = abs(sounds.steps).mean(axis=0)
        bounded = jnp.isfinite(space.lower) & jnp.isfinite(space.upper)
        size = jnp.minimum(size, 0.5 / jnp.where(bounded, reach, 0).mean())
        # The centre may stand a little beyond a wall, so that most sounds land exactly on it.
        margin = T.wall * self.offsets(reach, context)
        centre = self.centre + self.offsets(product(better, sounds.steps), context) / self.pooling
        centre = jnp.clip(centre, space.lower - margin, space.upper + margin)
        return Chorus(centre, size, shape, path, self.pooling)
