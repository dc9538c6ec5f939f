"""The fully informed particle swarm."""

import jax.numpy as jnp
from jax import Array

from jaxdsa._core.algorithm import Context, setting
from jaxdsa.algorithms._particles import Particles, ParticleSwarm


class FIPS(ParticleSwarm):
    """Mendes, Kennedy and Neves' swarm on a U-ring: both neighbours pull, and its own p does not.

    Attributes:
        acceleration: The weight of each neighbour: χ φ / 2, for χ = 0.729 and φ near 4.1.
    """

    name = "fips"

    acceleration: float = setting(1.492, minimum=0)

    def pull(self, swarm: Particles, context: Context) -> Array:
        left, right = (
            swarm.toward(jnp.roll(swarm.bests.points, by, axis=0), self.acceleration, context)
            for by in (1, -1)
        )
        return left + right
