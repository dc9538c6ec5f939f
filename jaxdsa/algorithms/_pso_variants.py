"""The particle swarms with which Liu and Niu compare HSCPSO."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Batch, Context, Loop, Scored, setting
from jaxdsa.algorithms._particles import (
    Particles,
    ParticleSwarm,
    graded_chances,
    steepest_exemplars,
)
from jaxdsa.algorithms._selection import other_than, tournament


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


class FDRPSO(ParticleSwarm):
    """The fitness-distance-ratio particle swarm of Peram, Veeramachaneni and Mohan.

    Besides its own best point p and the swarm's best g, a particle follows an exemplar e made
    of near and fitter particles. Each r is uniform on (0, 1)::

        v <- w v + c1 r (p - x) + c2 r (g - x) + c3 r (e - x)
        x <- x + v

    In each coordinate d, the exemplar is the p_jd that maximises (F_i - F_j) / |p_jd - p_id|.

    >>> from jaxdsa import minimize
    >>> swarm = FDRPSO(inertia=0.6)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        cognitive: c1, the weight of a particle's own best point.
        social: c2, the weight of the swarm's best point.
        neighbourly: c3, the weight of the exemplar.

    References:
        The settings are those of Liu and Niu (2012), "A Novel PSO Model Based on Simulating Human
        Social Communication Behavior". docs/algorithms/rivals.md says how it was interpreted.
    """

    name = "fdr-pso"

    cognitive: float = setting(1.0, minimum=0)
    social: float = setting(1.0, minimum=0)
    neighbourly: float = setting(2.0, minimum=0)

    def footprint(self, dim: int) -> int:
        return super().footprint(dim) + self.population**2

    def pull(self, swarm: Particles, context: Context) -> Array:
        points, fitness = swarm.bests
        exemplars = steepest_exemplars(fitness[:, None] - fitness, points, points)
        return (
            swarm.toward(points, self.cognitive, context)
            + swarm.toward(swarm.bests.best().points, self.social, context)
            + swarm.toward(exemplars, self.neighbourly, context)
        )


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


class Cooperative(NamedTuple):
    blocks: Particles
    """The block swarms side by side, each in its own columns. Their fitness is (K, N)."""
    joint: Scored
    """The context vector: the best that the blocks have put together."""
    whole: Particles
    """Q, the swarm that owns all coordinates."""

    @property
    def positions(self) -> Array:
        return self.whole.positions

    @property
    def bests(self) -> Scored:
        points = jnp.concatenate([self.joint.points[None], self.whole.bests.points])
        return Scored(points, jnp.append(self.joint.fitness, self.whole.bests.fitness))


class CPSOH(CFGPSO):
    """The hybrid cooperative particle swarm CPSO-H of van den Bergh and Engelbrecht.

    K swarms own a block of coordinates each, and move as `CFGPSO` does. A particle x of block k
    is evaluated inside the best point b that the blocks have put together::

        f(b_1, ..., b_k-1, x, b_k+1, ..., b_K)

    They take turns with a swarm that owns all coordinates, and trade their best points with it. A
    loop costs up to `(splits + 1) * population` evaluations.

    >>> from jaxdsa import minimize
    >>> swarm = CPSOH(splits=2)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        splits: K, the number of blocks, or D if that is less. Blocks are consecutive, and differ
            in size by at most one.

    References:
        The settings are those of Liu and Niu (2012), "A Novel PSO Model Based on Simulating Human
        Social Communication Behavior". docs/algorithms/rivals.md says how it was interpreted.
    """

    name = "cpso-h"

    splits: int = setting(6, minimum=1)

    def footprint(self, dim: int) -> int:
        return 2 * super().footprint(dim)

    def owners(self, dim: int) -> np.ndarray:
        """The block that each coordinate belongs to."""
        return np.arange(dim, dtype=np.int32) * min(self.splits, dim) // dim

    def init(self, start: Scored, context: Context) -> Cooperative:
        shape = min(self.splits, context.space.dim), self.population
        unknown = Scored(
            context.redraw(start.points), jnp.full(shape, jnp.inf, context.space.dtype)
        )
        return Cooperative(
            super().init(unknown, context), start.best(), super().init(start, context)
        )

    def loop(self, swarm: Cooperative, context: Context) -> Loop[Cooperative]:
        blocks, joint, whole = swarm
        owners = self.owners(context.space.dim)
        for block in range(len(blocks.bests.fitness)):
            blocks, joint = yield from self.try_block(blocks, joint, block, context)
        blocks = self.fly(blocks, self.pull_to(joint.points, blocks, context), context)

        overwritten = self.overwritten(whole.bests.fitness[None], context)
        whole = whole._replace(positions=jnp.where(overwritten, joint.points, whole.positions))
        whole = yield from self.land(whole, context)
        whole = self.fly(whole, self.pull(whole, context), context)

        overwritten = self.overwritten(blocks.bests.fitness, context)[:, owners]
        positions = jnp.where(overwritten, whole.bests.best().points, blocks.positions)
        return Cooperative(blocks._replace(positions=positions), joint, whole)

    def try_block(
        self, blocks: Particles, joint: Scored, block: int, context: Context
    ) -> Loop[tuple[Particles, Scored]]:
        """Evaluate one block's particles inside the context vector."""
        owned = self.owners(context.space.dim)[None] == block
        inside = (blocks.inside(context) | ~owned).all(axis=1)
        tried = yield Batch(jnp.where(owned, blocks.positions, joint.points[None]), inside)
        points, fitness = blocks.bests
        improved = owned & (tried.fitness < fitness[block])[:, None]
        bests = Scored(
            jnp.where(improved, tried.points, points), fitness.at[block].min(tried.fitness)
        )
        return blocks._replace(bests=bests), joint.improved_by(tried.best())

    def overwritten(self, fitness: Array, context: Context) -> Array:
        """Mark a particle of each swarm's first half, but never its best, as (N, K)."""
        half, best = max(self.population // 2, 2), fitness.argmin(axis=1).astype(np.int32)
        anyone = context.random.integers(best.shape, half)
        chosen = jnp.where(best < half, other_than(best, half, context.random), anyone)
        return jnp.arange(self.population, dtype=np.int32)[:, None] == chosen[None]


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
