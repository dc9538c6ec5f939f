"""What the particle swarms share: their state, its start, and the velocity limit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdsa._core.algorithm import Context, Scored


class Particles(NamedTuple):
    positions: Array
    velocities: Array
    bests: Scored

    @classmethod
    def launch(cls, start: Scored, max_velocity: float, context: Context) -> "Particles":
        """Velocities start uniform within the limit, a share of the box's width."""
        limit = max_velocity * context.space.width
        return cls(start.points, limit * context.random.signed(start.points.shape), start)

    def fly(
        self, inertia: Array | float, pull: Array, max_velocity: float, context: Context
    ) -> "Particles":
        """v <- clip(w v + pull), x <- x + v."""
        limit = max_velocity * context.space.width
        velocities = jnp.clip(inertia * self.velocities + pull, -limit, limit)
        return self._replace(positions=self.positions + velocities, velocities=velocities)
