"""The social circles of HSCPSO and C-PSO. Equation numbers are Liu and Niu's."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context, Scored
from jaxdsa._jax.control import product
from jaxdsa.algorithms._particles import Particles, ParticleSwarm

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
