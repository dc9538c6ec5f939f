"""PSO modelled on human social communication. Equation numbers are the paper's."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import Context, Loop, setting
from jaxdsa.algorithms._circles import SocialSwarm, neighbours_of
from jaxdsa.algorithms._particles import Particles, graded_chances, steepest_exemplars


def _exemplars_at_once(gains: Array, bests: Array, origins: Array) -> Array:
    """Find `steepest_exemplars` with no inner loop, each turn of which would launch kernels."""
    distances = abs(bests[None] - origins[:, None])
    ratios = gains[..., None] / distances
    ratios = jnp.where((distances > 0) & (ratios > 0), ratios, 0)
    steepest = jnp.take_along_axis(bests, lax.argmax(ratios, 1, np.int32), axis=0, mode="clip")
    return jnp.where(ratios.max(axis=1) > 0, steepest, bests)


class HSCPSO(SocialSwarm):
    """Liu and Niu's particle swarm (2012), modelled on human social communication.

    A particle follows its own best point p, the swarm's best g, and an exemplar e made of the
    particles that share a social circle with it. Each r is uniform on (0, 1)::

        v <- w v + φ r (p - x) + φ r (e - x) + φ r (g - x)
        x <- x + v
        x <- (1 + r) x, or N(0, sigma²) x, for the particles that mutate

    Its mutation scales positions, which pulls them to the origin. That flatters it on functions
    whose optimum lies there; prefer `mutation="coordinate"` for real problems.

    >>> from jaxdsa import minimize
    >>> swarm = HSCPSO(mutation="coordinate")
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        acceleration: φ, the weight of each of the three pulls.
        mutation: What a mutation scales: the whole "vector", one "coordinate", or "none".
        schedule: How uniform mutations give way to Gaussian ones: "linear", "exponential" or
            "sigmoid".
        sigma: The Gaussian mutation's standard deviation.
        sigmoid_rate: r, the sigmoid schedule's steepness per loop.

    References:
        Liu and Niu (2012), "A Novel PSO Model Based on Simulating Human Social Communication
        Behavior". docs/algorithms/hscpso.md says how it was read, and what reproduces.
    """

    name = "hscpso"

    acceleration: float = setting(0.972, minimum=0)
    mutation: str = setting("vector", choices=("vector", "coordinate", "none"))
    schedule: str = setting("linear", choices=("linear", "exponential", "sigmoid"))
    sigma: float = setting(1.0, minimum=0)
    sigmoid_rate: float = setting(0.1, above=0)

    def loop(self, swarm: Particles, context: Context) -> Loop[Particles]:
        swarm = self.fly(swarm, self.pull(swarm, context), context)
        swarm = yield from self.land(self.mutate(swarm, context), context)
        return swarm._replace(memory=self.socialise(swarm.memory, swarm.bests.fitness, context))

    def pull(self, swarm: Particles, context: Context) -> Array:
        """Pull each particle to its best, the swarm's, and its exemplar (Algorithm 1)."""
        points, fitness = swarm.bests
        gains = jnp.where(neighbours_of(swarm.memory), abs(fitness[:, None] - fitness), 0)
        exemplars = lax.platform_dependent(
            gains, points, swarm.positions, cpu=steepest_exemplars, default=_exemplars_at_once
        )
        guides = points, exemplars, swarm.bests.best().points
        own, neighbourly, best = (swarm.toward(to, self.acceleration, context) for to in guides)
        return own + neighbourly + best

    def uniform_share(self, context: Context) -> Array:
        """p_u, the chance that a mutation is uniform."""
        if self.schedule == "linear":
            return 1 - context.progress  # Eq. 3.3
        if self.schedule == "exponential":
            return 2 - 2**context.progress  # Eq. 3.4
        loops = context.max_evals.astype(context.space.dtype) / self.population
        return 1 / (1 + jnp.exp(self.sigmoid_rate * loops * (context.progress - 0.5)))  # Eq. 3.6

    def mutate(self, swarm: Particles, context: Context) -> Particles:
        """Mutate as in Algorithm 2.

        Particles outside the box are spared, or they would run away.
        """
        if self.mutation == "none":
            return swarm
        random, space, column = context.random, context.space, (self.population, 1)
        chosen = random.uniform(column) < graded_chances(self.population, 5, space.dtype)  # Eq. 3.2
        chosen &= swarm.inside(context).all(axis=1, keepdims=True) & (space.width > 0)
        uniform = random.uniform(column) < self.uniform_share(context)
        factor = jnp.where(uniform, 1 + random.uniform(column), self.sigma * random.normal(column))
        if self.mutation == "coordinate":
            chosen &= jnp.arange(space.dim, dtype=np.int32) == random.integers(column, space.dim)
        return swarm._replace(positions=jnp.where(chosen, factor, 1) * swarm.positions)
