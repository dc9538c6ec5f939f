"""A real-coded genetic algorithm, as the DSA paper's baseline."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdsa._core.algorithm import Algorithm, Context, Loop, Scored, setting
from jaxdsa.algorithms._selection import fittest, tournament


class Generation(NamedTuple):
    bests: Scored

    @property
    def positions(self) -> Array:
        return self.bests.points


class GA(Algorithm):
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
