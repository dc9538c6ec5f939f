"""Karaboga's artificial bee colony, as the DSA paper's baseline."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Algorithm, Batch, Context, Loop, Scored, setting
from jaxdsa.algorithms._selection import fittest, other_than


class Colony(NamedTuple):
    bests: Scored
    """The food sources."""
    failures: Array
    """Visits since each source last improved."""

    @property
    def positions(self) -> Array:
        return self.bests.points


class ABC(Algorithm):
    """Karaboga's artificial bee colony, on `population // 2` food sources.

    In each loop an employed bee visits every source, and as many onlookers visit sources drawn
    by fitness. A bee at source x tries a point that differs in one coordinate d, and keeps it
    if it is better. Here y is another source, and r is uniform on (-1, 1)::

        v_d = x_d + r (x_d - y_d)

    At most one scout a loop replaces an exhausted source with a random point.

    The sources are the better half of the starting points. The bees of a phase fly together.

    >>> from jaxdsa import minimize
    >>> swarm = ABC(limit=20)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        limit: A source is abandoned after more failures than this (the DSA paper's MaxTimes).

    References:
        The settings are those of Wu, Yao and Yang (2016), doi:10.1631/FITEE.1500287.
        docs/algorithms/baselines.md says how it was interpreted.
    """

    name = "abc"
    _fewest_swarms_in_lanes = 32

    population: int = setting(10, minimum=4)
    limit: float = setting(10, minimum=0)

    def footprint(self, dim: int) -> int:
        return super().footprint(dim) + self.population**2 // 2

    def init(self, start: Scored, context: Context) -> Colony:
        count = self.population // 2
        return Colony(fittest(start, count), jnp.zeros(count, np.int32))

    def loop(self, colony: Colony, context: Context) -> Loop[Colony]:
        employed = jnp.arange(len(colony.failures), dtype=np.int32)
        colony = yield from self.visit(colony, employed, context)
        colony = yield from self.visit(colony, self.roulette(colony, context), context)
        return (yield from self.scout(colony, context))

    def visit(self, colony: Colony, visited: Array, context: Context) -> Loop[Colony]:
        """Each bee moves one coordinate of its source, relative to another source."""
        sources, random = colony.bests, context.random
        count, dim = sources.points.shape
        partners = other_than(visited, count, random)
        moved = jnp.arange(dim, dtype=np.int32) == random.integers((count, 1), dim)
        here, there = sources.take(visited).points, sources.take(partners).points
        tried = yield jnp.where(moved, here + random.signed((count, 1)) * (here - there), here)
        visits = visited == jnp.arange(count, dtype=np.int32)[:, None]
        offers = jnp.where(visits, tried.fitness, jnp.inf)
        offer = Scored(tried.take(offers.argmin(axis=1)).points, offers.min(axis=1))
        failures = colony.failures + visits.sum(axis=1, dtype=np.int32)
        return Colony(
            sources.improved_by(offer), jnp.where(offer.fitness < sources.fitness, 0, failures)
        )

    def roulette(self, colony: Colony, context: Context) -> Array:
        """The onlookers' sources, in proportion to 1 / (1 + f), or 1 + |f| for negative f."""
        fitness = colony.bests.fitness
        nectar = jnp.where(fitness >= 0, 1 / (1 + fitness), 1 - fitness)
        nectar = jnp.where(nectar.max() > 0, nectar / nectar.max(), 1)
        wheel = jnp.cumsum(nectar)
        spins = context.random.uniform((len(wheel), 1)) * wheel[-1]
        return (wheel[:-1] < spins).sum(axis=1, dtype=np.int32)

    def scout(self, colony: Colony, context: Context) -> Loop[Colony]:
        """The most exhausted source, if it is past the limit, is replaced by a random one."""
        sources, worst = colony.bests, colony.failures.argmax()
        exhausted = colony.failures.max().astype(sources.fitness.dtype) > self.limit
        found = yield Batch(context.redraw(sources.take(worst[None]).points), exhausted)
        replaced = exhausted & (jnp.arange(len(colony.failures)) == worst)
        return Colony(
            Scored(
                jnp.where(replaced[:, None], found.points, sources.points),
                jnp.where(replaced, found.fitness, sources.fitness),
            ),
            jnp.where(replaced, 0, colony.failures),
        )
