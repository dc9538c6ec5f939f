"""Global-best particle swarm optimization, as the DSA paper's baseline."""

from jaxdsa._core.algorithm import Algorithm, Context, Loop, Scored, setting
from jaxdsa.algorithms._particles import Particles


class PSO(Algorithm):
    """v <- w v + c1 r1 (p - x) + c2 r2 (g - x), with the settings of the DSA paper's Table 1.

    Attributes:
        inertia: w.
        cognitive: c1, the pull of a particle's own best point p.
        social: c2, the pull of the swarm's best point g.
        max_velocity: The limit on each component of v, as a share of the box's width.
        per_coordinate: Draw r1 and r2 for each coordinate, as most PSOs do. One of each for a
            particle comes nearer the paper's tables.
    """

    name = "pso"

    population: int = setting(10, minimum=1)
    inertia: float = 0.8
    cognitive: float = setting(2.0, minimum=0)
    social: float = setting(2.0, minimum=0)
    max_velocity: float = setting(0.05, above=0)
    per_coordinate: bool = False

    def init(self, start: Scored, context: Context) -> Particles:
        return Particles.launch(start, self.max_velocity, context)

    def loop(self, swarm: Particles, context: Context) -> Loop[Particles]:
        positions, bests = swarm.positions, swarm.bests
        shape = positions.shape if self.per_coordinate else (self.population, 1)
        own = self.cognitive * context.random.uniform(shape) * (bests.points - positions)
        shared = self.social * context.random.uniform(shape) * (bests.best().points - positions)
        swarm = swarm.fly(self.inertia, own + shared, self.max_velocity, context)
        moved = yield swarm.positions
        return Particles(moved.points, swarm.velocities, bests.improved_by(moved))
