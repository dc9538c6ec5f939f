"""PSO guided by the fitness-distance ratio."""

from jax import Array

from jaxdsa._core.algorithm import Context, setting
from jaxdsa.algorithms._particles import Particles, ParticleSwarm, steepest_exemplars


class FDRPSO(ParticleSwarm):
    """Peram, Veeramachaneni and Mohan's swarm: a third pull, to near and fitter particles.

    In each coordinate d, the exemplar is the p_jd that maximises (F_i - F_j) / |p_jd - p_id|.

    >>> from jaxdsa import minimize
    >>> swarm = FDRPSO(inertia=0.6)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        cognitive: The weight of a particle's own best point.
        social: The weight of the swarm's best point.
        neighbourly: The weight of the exemplar.

    References:
        The settings are those of Liu and Niu (2012), "A Novel PSO Model Based on Simulating Human
        Social Communication Behavior". docs/algorithms/rivals.md gives the readings.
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
