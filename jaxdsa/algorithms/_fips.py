"""The fully informed particle swarm."""

import jax.numpy as jnp
from jax import Array

from jaxdsa._core.algorithm import Context, setting
from jaxdsa.algorithms._particles import Particles, ParticleSwarm


class FIPS(ParticleSwarm):
    """Mendes, Kennedy and Neves' swarm on a U-ring: both neighbours pull, and its own p does not.

    >>> from jaxdsa import minimize
    >>> swarm = FIPS(population=20)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        acceleration: The weight of each neighbour: χ φ / 2, for χ = 0.729 and φ near 4.1.

    References:
        The settings are those of Liu and Niu (2012), "A Novel PSO Model Based on Simulating Human
        Social Communication Behavior". docs/algorithms/rivals.md gives the readings.
    """

    name = "fips"

    acceleration: float = setting(1.492, minimum=0)

    def pull(self, swarm: Particles, context: Context) -> Array:
        left, right = (
            swarm.toward(jnp.roll(swarm.bests.points, by, axis=0), self.acceleration, context)
            for by in (1, -1)
        )
        return left + right
