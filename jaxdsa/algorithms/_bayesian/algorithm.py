"""Bayesian optimization."""

import math

from jax import Array

from jaxdsa._checks import is_traced
from jaxdsa._core.algorithm import Algorithm, Context, Loop, Scored, setting
from jaxdsa._core.state import Limits
from jaxdsa._problem.objective import Scope, Traits
from jaxdsa._problem.space import Space
from jaxdsa.algorithms._bayesian.search import CAPACITIES, ModelSearch


class Bayesian(Algorithm):
    """A model-based search, for functions that can be afforded some tens or hundreds of times.

    A Gaussian process is fitted to the trials, and each next point maximizes the expected
    improvement on the best value f*, times the chance that each constraint g holds::

        E[max(f* - f(x), 0)] P(g(x) <= 0)

    Steps over the whole box take turns with local ones, which model only the nearest trials. It
    is jaxdsa's own design, and each point takes milliseconds to choose.

    >>> from jaxdsa import minimize
    >>> bowl = lambda x: ((x - 2) ** 2).sum()
    >>> minimize(bowl, [(-5, 5)] * 2, algorithm=Bayesian(), max_evals=30).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        population: The number of random points before the first model. By default 4 + 3 ln D.

    References:
        docs/costly.md gives its limits and its results.
    """

    name = "bayesian"
    models_constraints = True
    _fewest_swarms_in_lanes = math.inf

    population: int | None = setting(None, minimum=1)  # type: ignore[assignment]

    def size(self, dim: int) -> int:
        return self.population or 4 + int(3 * math.log(dim))

    def footprint(self, dim: int) -> int:
        return CAPACITIES[Scope.SOME] ** 2 * (10 + dim)

    def init(self, start: Scored, context: Context) -> ModelSearch:
        return ModelSearch.begin(start, context)

    def loop(self, swarm: ModelSearch, context: Context) -> Loop[ModelSearch]:
        return swarm.loop(context)

    def positions(self, swarm: ModelSearch) -> Array:
        return self.bests(swarm).points

    def bests(self, swarm: ModelSearch) -> Scored:
        return swarm.members(self.size(len(swarm.believed)))

    def recommend(self, swarm: ModelSearch) -> Array:
        return swarm.believed

    def _awaits(self, traits: Traits, equalities: int) -> bool:
        return True

    def _scope(self, space: Space, traits: Traits, limits: Limits) -> Scope:
        is_few = not is_traced(limits.max_evals) and limits.max_evals <= CAPACITIES[Scope.FEW]
        return Scope.FEW if is_few else Scope.SOME
