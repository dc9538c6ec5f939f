"""The plain searches with which others are compared: random search, GA and ABC."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Algorithm, Batch, Context, Loop, Scored, setting
from jaxdsa.algorithms._selection import Elitist, chosen_rows, fittest, other_than, tournament


class Draws(NamedTuple):
    positions: Array
    bests: Scored


class RandomSearch(Algorithm):
    """Uniform random search, the baseline that any algorithm should beat.

    Every point is drawn independently, with r uniform on (0, 1) in each coordinate::

        x = lower + r (upper - lower)

    An open coordinate has no uniform distribution, so there a member draws near its best point.

    >>> from jaxdsa import minimize
    >>> blind = RandomSearch(population=100)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=blind).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        population: The number of points in a batch.
    """

    name = "random-search"

    population: int = setting(30, minimum=1)

    def init(self, start: Scored, context: Context) -> Draws:
        return Draws(start.points, start)

    def loop(self, draws: Draws, context: Context) -> Loop[Draws]:
        drawn = yield context.redraw(draws.bests.points)
        return Draws(drawn.points, draws.bests.improved_by(drawn))


class Generation(NamedTuple):
    bests: Scored


class GA(Elitist):
    """A real-coded genetic algorithm, in which the best N of parents and children survive.

    Each of N children has a mother and a father, who each won a tournament of two::

        child = each gene from either parent, with chance `crossover`; or else the mother
        gene <- a uniform draw from the box, with chance `mutation`

    >>> from jaxdsa import minimize
    >>> swarm = GA(mutation=0.3)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        crossover: The chance that a child mixes two parents (the DSA paper's SwiP).
        mutation: The chance that a gene is redrawn (its ChaP).

    References:
        The settings are those of Wu, Yao and Yang (2016), doi:10.1631/FITEE.1500287.
        docs/algorithms/baselines.md says how it was interpreted.
    """

    name = "ga"
    _fewest_swarms_in_lanes = 32

    population: int = setting(10, minimum=2)
    crossover: float = setting(0.6, minimum=0, maximum=1)
    mutation: float = setting(0.05, minimum=0, maximum=1)

    def init(self, start: Scored, context: Context) -> Generation:
        return Generation(start)

    def loop(self, generation: Generation, context: Context) -> Loop[Generation]:
        parents, random = generation.bests, context.random
        shape = parents.points.shape
        first, second = (random.integers((2, shape[0]), shape[0]) for _ in range(2))
        mothers, fathers = parents.take(tournament(parents.fitness, first, second)).points
        crossed = random.uniform((shape[0], 1)) < self.crossover
        genes = jnp.where(crossed & (random.uniform(shape) < 0.5), fathers, mothers)
        mutated = random.uniform(shape) < self.mutation
        children = yield jnp.where(mutated, context.redraw(genes), genes)
        everyone = Scored(*map(jnp.concatenate, zip(parents, children, strict=True)))
        return Generation(fittest(everyone, self.population))


class Colony(NamedTuple):
    bests: Scored
    """The food sources."""
    failures: Array
    """Visits since each source last improved."""


class ABC(Elitist):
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
        sources = chosen_rows(replaced, found, sources)
        return Colony(sources, jnp.where(replaced, 0, colony.failures))
