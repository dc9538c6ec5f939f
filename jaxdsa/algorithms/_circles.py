"""The swarms with social circles, HSCPSO and C-PSO. Equation numbers are Liu and Niu's."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import Context, Loop, Scored, setting
from jaxdsa._jax.control import product
from jaxdsa.algorithms._particles import (
    Particles,
    ParticleSwarm,
    graded_chances,
    steepest_exemplars,
)

_CIRCLES = 100
_USUAL_CIRCLES = 15
_RETURN_PERIOD = 25


def neighbours_of(circles: Array) -> Array:
    """Mark the pairs of particles that share a circle, as (N, N)."""
    members = circles.astype(np.float32)
    return product(members, members.T) > 0


class SocialSwarm(ParticleSwarm):
    """A swarm whose `memory` is an (N, 100) matrix of circle membership."""

    def footprint(self, dim: int) -> int:
        return super().footprint(dim) + 2 * self.population * (self.population + _CIRCLES)

    def init(self, start: Scored, context: Context) -> Particles:
        lots = self._lots(context)
        circles = lots < jnp.sort(lots, axis=1)[:, _USUAL_CIRCLES, None]
        return super().init(start, context)._replace(memory=circles)

    def socialise(self, circles: Array, fitness: Array, context: Context) -> Array:
        """The best of a neighbourhood leaves a circle, and the worst joins one (Eq. 3.9)."""
        neighbours, count = neighbours_of(circles), circles.sum(axis=1, dtype=np.int32)
        best = ~(neighbours & (fitness < fitness[:, None])).any(axis=1)
        worst = ~(neighbours & (fitness > fitness[:, None])).any(axis=1) & ~best
        time = context.nit + 1
        fewest = jnp.minimum(_USUAL_CIRCLES, 4 + time // 100)
        most = jnp.maximum(_USUAL_CIRCLES, 30 - time // 100)
        returning = ~best & ~worst & (time % _RETURN_PERIOD == 0)
        leaves = (best & (count > fewest)) | (returning & (count > _USUAL_CIRCLES))
        joins = (worst & (count < most)) | (returning & (count < _USUAL_CIRCLES))
        eligible = jnp.where(circles, leaves[:, None], joins[:, None])
        lots = jnp.where(eligible, self._lots(context), 0)
        return circles ^ (eligible & (lots == lots.max(axis=1, keepdims=True)))

    def _lots(self, context: Context) -> Array:
        """A random number for each particle and circle; the low bits keep them distinct."""
        bits = context.random.bits((self.population, _CIRCLES))
        return (bits << 7) | jnp.arange(_CIRCLES, dtype=np.uint32)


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
