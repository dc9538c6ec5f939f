"""The comprehensive learning particle swarm."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context, Loop, Scored, setting
from jaxdsa.algorithms._particles import Particles, ParticleSwarm, graded_chances
from jaxdsa.algorithms._selection import other_than, tournament


class Lessons(NamedTuple):
    teachers: Array
    """The particle whose p each coordinate follows, as (N, D)."""
    failures: Array
    """Consecutive loops in which each particle has not improved."""


class CLPSO(ParticleSwarm):
    """The comprehensive learning particle swarm of Liang, Qin, Suganthan and Baskar.

    Each coordinate d follows the best point p of one teacher t(d), which is the particle itself
    or the fitter of two others. With r uniform on (0, 1)::

        v_d <- w v_d + c r (p_t(d),d - x_d)
        x <- x + v

    >>> from jaxdsa import minimize
    >>> swarm = CLPSO(refreshing_gap=5)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        acceleration: c, the weight of that one pull.
        refreshing_gap: A particle draws new teachers after this many failures in a row.

    References:
        The settings are those of Liu and Niu (2012), "A Novel PSO Model Based on Simulating Human
        Social Communication Behavior". docs/algorithms/rivals.md says how it was interpreted.
    """

    name = "clpso"

    acceleration: float = setting(1.492, minimum=0)
    refreshing_gap: float = setting(7, minimum=1)

    def init(self, start: Scored, context: Context) -> Particles:
        lessons = Lessons(self.teachers(start, context), jnp.zeros(self.population, np.int32))
        return super().init(start, context)._replace(memory=lessons)

    def loop(self, swarm: Particles, context: Context) -> Loop[Particles]:
        moved = yield from super().loop(swarm, context)
        failures = jnp.where(
            moved.bests.fitness < swarm.bests.fitness, 0, swarm.memory.failures + 1
        )
        stale = failures.astype(context.space.dtype) >= self.refreshing_gap
        fresh = self.teachers(moved.bests, context)
        teachers = jnp.where(stale[:, None], fresh, swarm.memory.teachers)
        return moved._replace(memory=Lessons(teachers, jnp.where(stale, 0, failures)))

    def pull(self, swarm: Particles, context: Context) -> Array:
        exemplars = jnp.take_along_axis(
            swarm.bests.points, swarm.memory.teachers, axis=0, mode="promise_in_bounds"
        )
        return swarm.toward(exemplars, self.acceleration, context)

    def teachers(self, bests: Scored, context: Context) -> Array:
        """Draw teachers: the fitter of two others, or the particle.

        At least one coordinate learns.
        """
        random, (count, dim) = context.random, bests.points.shape
        own = jnp.broadcast_to(jnp.arange(count, dtype=np.int32)[:, None], (count, dim))
        learns = random.uniform((count, dim)) < graded_chances(count, 10, context.space.dtype)
        forced = jnp.arange(dim, dtype=np.int32) == random.integers((count, 1), dim)
        learns = jnp.where(learns.any(axis=1, keepdims=True), learns, forced)
        first, second = (other_than(own, count, random) for _ in range(2))
        return jnp.where(learns, tournament(bests.fitness, first, second), own)
