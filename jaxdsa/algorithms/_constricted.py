"""PSO with a constriction factor, guided by the whole swarm or by a ring."""

import jax.numpy as jnp
from jax import Array

from jaxdsa._core.algorithm import Context, Scored, setting
from jaxdsa.algorithms._particles import Particles, ParticleSwarm


class CFGPSO(ParticleSwarm):
    """Global-best particle swarm optimization with a constriction factor.

    With p a particle's best point, g the swarm's, and each r uniform on (0, 1)::

        v <- w v + c r (p - x) + c r (g - x)
        x <- x + v

    >>> from jaxdsa import minimize
    >>> swarm = CFGPSO(final_inertia=0.4)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        acceleration: c, which includes the constriction factor: 0.729 × 2.05 is about 1.49.

    References:
        The settings are those of Liu and Niu (2012), "A Novel PSO Model Based on Simulating Human
        Social Communication Behavior". docs/algorithms/rivals.md says how it was interpreted.
    """

    name = "cf-gpso"

    acceleration: float = setting(1.492, minimum=0)

    def pull(self, swarm: Particles, context: Context) -> Array:
        return self.pull_to(self.guides(swarm.bests), swarm, context)

    def pull_to(self, guides: Array, swarm: Particles, context: Context) -> Array:
        own = swarm.toward(swarm.bests.points, self.acceleration, context)
        return own + swarm.toward(guides, self.acceleration, context)

    def guides(self, bests: Scored) -> Array:
        return bests.best().points


class CFLPSO(CFGPSO):
    """Local-best particle swarm optimization with a constriction factor, on a ring.

    It has the settings of `CFGPSO`. With p_i the best point of particle i, g_i the best of
    p_i-1, p_i and p_i+1, and each r uniform on (0, 1)::

        v <- w v + c r (p_i - x) + c r (g_i - x)
        x <- x + v

    >>> from jaxdsa import minimize
    >>> swarm = CFLPSO(population=20)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    References:
        The settings are those of Liu and Niu (2012), "A Novel PSO Model Based on Simulating Human
        Social Communication Behavior". docs/algorithms/rivals.md says how it was interpreted.
    """

    name = "cf-lpso"

    def guides(self, bests: Scored) -> Array:
        left, right = (Scored(*(jnp.roll(part, by, axis=0) for part in bests)) for by in (1, -1))
        return bests.improved_by(left).improved_by(right).points
