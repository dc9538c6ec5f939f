"""What the particle swarms share: their state, its start, and how they fly and land."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import Algorithm, Batch, Context, Loop, Scored, setting


class Particles(NamedTuple):
    positions: Array
    velocities: Array
    bests: Scored
    """p: the best point that each particle has visited, with its fitness F."""
    memory: Any = None
    """Whatever else a variant keeps."""

    def toward(self, guides: Array, weight: Array | float, context: Context) -> Array:
        """c r (guide - x), with a fresh r for each coordinate."""
        return weight * context.random.uniform(self.positions.shape) * (guides - self.positions)

    def inside(self, context: Context) -> Array:
        """Mark the coordinates that lie in the box."""
        return (self.positions >= context.space.lower) & (self.positions <= context.space.upper)


class ParticleSwarm(Algorithm):
    """v <- clip(w v + pull), x <- x + v. A variant defines `pull`.

    The defaults are those of Liu and Niu's comparison, as is the boundary rule: particles may
    leave the box, and are evaluated only inside it.

    Attributes:
        inertia: w.
        final_inertia: If given, w moves linearly to this value over the run.
        max_velocity: The limit on each component of v, as a share of the box's width.
    """

    population: int = setting(30, minimum=2)
    inertia: float = 0.729
    final_inertia: float | None = None
    max_velocity: float = setting(0.25, above=0)

    def init(self, start: Scored, context: Context) -> Any:
        limit = context.stride(self.max_velocity)
        return Particles(start.points, limit * context.random.signed(start.points.shape), start)

    def loop(self, swarm: Any, context: Context) -> Loop[Any]:
        return (yield from self.land(self.fly(swarm, self.pull(swarm, context), context), context))

    def pull(self, swarm: Particles, context: Context) -> Array:
        raise NotImplementedError

    def fly(self, swarm: Particles, pull: Array, context: Context) -> Particles:
        inertia: Array | float = self.inertia
        if self.final_inertia is not None:
            inertia += (self.final_inertia - self.inertia) * context.progress
        limit = context.stride(self.max_velocity)
        velocities = inertia * swarm.velocities + pull
        # Quicker than jnp.clip, and it lets no NaN through.
        velocities = jnp.where(velocities > -limit, velocities, -limit)
        velocities = jnp.where(velocities < limit, velocities, limit)
        return swarm._replace(positions=swarm.positions + velocities, velocities=velocities)

    def land(self, swarm: Particles, context: Context) -> Loop[Particles]:
        scored = yield Batch(swarm.positions, swarm.inside(context).all(axis=1))
        return swarm._replace(bests=swarm.bests.improved_by(scored))


def graded_chances(count: int, steepness: float, dtype: np.dtype) -> np.ndarray:
    """A probability for each particle, rising exponentially from 0.05 to 0.5, as a column."""
    rise = np.expm1(steepness * np.linspace(0, 1, count)) / np.expm1(steepness)
    return (0.05 + 0.45 * rise[:, None]).astype(dtype)


def steepest_exemplars(gains: Array, bests: Array, origins: Array) -> Array:
    """Pick for each particle and coordinate the best point of highest fitness-distance ratio.

    The ratio is gains[i, j] / |bests[j, d] - origins[i, d]|, and 0 at no distance. Where none is
    positive, the exemplar is `bests[i, d]`.
    """

    def consider(found: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Any, None]:
        (highest, exemplars), (gain, point) = found, other
        distance = abs(point - origins)
        ratio = jnp.where(distance > 0, gain[:, None] / distance, 0)
        higher = ratio > highest
        return (jnp.where(higher, ratio, highest), jnp.where(higher, point, exemplars)), None

    return lax.scan(consider, (jnp.zeros_like(bests), bests), (gains.T, bests))[0][1]
