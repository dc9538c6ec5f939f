"""Global-best particle swarm optimization, as the DSA paper's baseline."""

from jax import Array

from jaxdsa._core.algorithm import Context, Loop, setting
from jaxdsa._jax.control import computed_once
from jaxdsa.algorithms._particles import Particles, ParticleSwarm


class PSO(ParticleSwarm):
    """Particle swarm optimization, with the settings of the DSA paper's Table 1.

    With p a particle's best point, g the swarm's, and r1 and r2 uniform on (0, 1)::

        v <- w v + c1 r1 (p - x) + c2 r2 (g - x)
        x <- x + v

    Particles are clipped to the box.

    >>> from jaxdsa import minimize
    >>> swarm = PSO(inertia=0.6)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        cognitive: c1, the pull of a particle's own best point p.
        social: c2, the pull of the swarm's best point g.
        per_coordinate: Draw r1 and r2 for each coordinate, as most PSOs do. One of each for a
            particle comes nearer the paper's tables.

    References:
        The settings are those of Wu, Yao and Yang (2016), doi:10.1631/FITEE.1500287.
        docs/algorithms/baselines.md says how it was interpreted.
    """

    name = "pso"

    population: int = setting(10, minimum=1)
    inertia: float = 0.8
    max_velocity: float = setting(0.05, above=0)
    cognitive: float = setting(2.0, minimum=0)
    social: float = setting(2.0, minimum=0)
    per_coordinate: bool = False

    def pull(self, swarm: Particles, context: Context) -> Array:
        positions, bests = swarm.positions, swarm.bests
        own = self.cognitive * self._draws(context) * (bests.points - positions)
        return own + self.social * self._draws(context) * (bests.best().points - positions)

    def land(self, swarm: Particles, context: Context) -> Loop[Particles]:
        moved = yield swarm.positions
        return Particles(moved.points, swarm.velocities, swarm.bests.improved_by(moved))

    def _draws(self, context: Context) -> Array:
        if self.per_coordinate:
            return context.random.uniform((self.population, context.space.dim))
        return computed_once(context.random.uniform((self.population, 1)))
