"""The fully informed particle swarm."""

import jax.numpy as jnp
from jax import Array

from jaxdsa._core.algorithm import Context, setting
from jaxdsa.algorithms._particles import Particles, ParticleSwarm


class FIPS(ParticleSwarm):
    """The fully informed particle swarm of Mendes, Kennedy and Neves, on a ring.

    Both neighbours' best points pull particle i, and its own does not. With each r uniform on
    (0, 1)::

        v <- w v + c r (p_i-1 - x) + c r (p_i+1 - x)
        x <- x + v

    >>> from jaxdsa import minimize
    >>> swarm = FIPS(population=20)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        acceleration: c, the weight of each neighbour: χ φ / 2, for χ = 0.729 and φ near 4.1.

    References:
        The settings are those of Liu and Niu (2012), "A Novel PSO Model Based on Simulating Human
        Social Communication Behavior". docs/algorithms/rivals.md says how it was interpreted.
    """

    name = "fips"

    acceleration: float = setting(1.492, minimum=0)

    def pull(self, swarm: Particles, context: Context) -> Array:
        left, right = (
            swarm.toward(jnp.roll(swarm.bests.points, by, axis=0), self.acceleration, context)
            for by in (1, -1)
        )
        return left + right
