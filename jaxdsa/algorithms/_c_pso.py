"""Clubs-based PSO."""

import jax.numpy as jnp
from jax import Array

from jaxdsa._core.algorithm import Context, Loop, setting
from jaxdsa.algorithms._circles import SocialSwarm, neighbours_of
from jaxdsa.algorithms._particles import Particles


class CPSO(SocialSwarm):
    """Clubs-based particle swarm optimization, in which a particle follows its clubs' best.

    With p its own best point, g the best p in its clubs, and each r uniform on (0, 1)::

        v <- w v + c r (p - x) + c r (g - x)
        x <- x + v

    The clubs are HSCPSO's circles. Unlike HSCPSO, it follows one neighbour in all coordinates, is
    not pulled to the swarm's best, and does not mutate.

    >>> from jaxdsa import minimize
    >>> swarm = CPSO(inertia_spread=0)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        acceleration: c, the weight of each pull.
        inertia_spread: Each w is drawn uniformly within this share of `inertia` on either side.

    References:
        Elshamy, Emara and Bahgat (2007), "Clubs-based Particle Swarm Optimization",
        arXiv:1303.0323.
    """

    name = "c-pso"

    acceleration: float = setting(1.492, minimum=0)
    inertia_spread: float = setting(1.0, minimum=0)

    def loop(self, swarm: Particles, context: Context) -> Loop[Particles]:
        factors = 1 + self.inertia_spread * context.random.signed(swarm.velocities.shape)
        swarm = yield from super().loop(
            swarm._replace(velocities=factors * swarm.velocities), context
        )
        return swarm._replace(memory=self.socialise(swarm.memory, swarm.bests.fitness, context))

    def pull(self, swarm: Particles, context: Context) -> Array:
        points, fitness = swarm.bests
        offered = jnp.where(neighbours_of(swarm.memory), fitness, jnp.inf)
        # Where no neighbour has a finite value, argmin would name particle 0, a stranger.
        known = offered.min(axis=1, keepdims=True) < jnp.inf
        guides = jnp.where(known, points[offered.argmin(axis=1)], points)
        own = swarm.toward(points, self.acceleration, context)
        return own + swarm.toward(guides, self.acceleration, context)
