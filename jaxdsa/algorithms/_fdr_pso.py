"""PSO guided by the fitness-distance ratio."""

from jax import Array

from jaxdsa._core.algorithm import Context, setting
from jaxdsa.algorithms._particles import Particles, ParticleSwarm, steepest_exemplars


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
