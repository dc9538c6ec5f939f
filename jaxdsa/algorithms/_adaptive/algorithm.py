"""Adaptive DSA: quasi-Newton, evolution-strategy and coordinate searches under one budget."""

import math

from jax import Array

from jaxdsa._core.algorithm import Algorithm, Context, Loop, Scored, setting
from jaxdsa._core.streaming import MOST_STORED_VARIABLES
from jaxdsa._problem.objective import Gradients, Traits
from jaxdsa._problem.space import Space
from jaxdsa.algorithms._adaptive.constraints import count_of
from jaxdsa.algorithms._adaptive.noisy import NoisySearch, StreamedSearch
from jaxdsa.algorithms._adaptive.portfolio import Division, Portfolio, is_wide
from jaxdsa.algorithms._adaptive.restarts import Restarts
from jaxdsa.algorithms._adaptive.settings import Settings

_ROOMY_DIM = 100
"""Beyond this dimension sigma starts smaller, as it takes D / N generations to shrink."""
_DENSE_FACTOR = 4
"""An inverse Hessian changes once in D evaluations, so it is affordable for longer."""

AnySearch = Restarts | Portfolio | NoisySearch | StreamedSearch


class AdaptiveDSA(Algorithm):
    """The default algorithm, which learns a model where the function is smooth, and else samples.

    It is jaxdsa's own portfolio of three searches, which share their best point: BFGS on finite
    differences (SQP with constraints), a variant of CMA-ES, and a coordinate search. They take
    turns in a narrow batch and run side by side in a wide one. With H an estimate of the inverse
    Hessian, M a learnt linear map, z standard normal, and e_d an axis, they try::

        quasi-Newton:        x - t H ∇f(x)
        evolution strategy:  mean ± sigma z M
        coordinate search:   x ± t e_d

    >>> from jaxdsa import minimize
    >>> swarm = AdaptiveDSA(population=8)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        population: The number of candidates in every batch. With None a batch has at most
            4 + 3 ln D, and leaves out those that its search does not need.
        speed: The scale of the evolution strategy's first sigma, as a share of the box's width.
        acceleration: It is accepted and has no effect.
        full_shape_limit: Up to this dimension the covariance is a full matrix, and up to four
            times it so is the inverse Hessian. Beyond that, time and memory are linear in D.

    References:
        docs/algorithms/adaptive-dsa.md describes each part, with its source and its effect.
    """

    name = "adaptive-dsa"
    revision = 3
    models_constraints = True
    _takes_gradients = True

    population: int | None = setting(None, minimum=4)  # type: ignore[assignment]
    speed: float = setting(0.2, above=0)
    acceleration: float = setting(0.1, above=0)
    full_shape_limit: int = setting(100, minimum=0)

    def size(self, dim: int) -> int:
        return self.population or 4 + int(3 * math.log(dim))

    def footprint(self, dim: int) -> int:
        settings = self.settings_for(dim)
        models = max(Division.of(settings.population, dim).newtons, 1)
        rows = (dim if settings.full else 1) + models * 2 * (dim if settings.dense else 16)
        return super().footprint(dim) + 3 * rows * dim

    def positions(self, swarm: AnySearch) -> Array:
        return self.bests(swarm).points

    def bests(self, swarm: AnySearch) -> Scored:
        return swarm.members()

    def recommend(self, swarm: AnySearch) -> Array:
        return swarm.recommended()

    def init(self, start: Scored, context: Context) -> AnySearch:
        settings = self.settings_for(context.space.dim)
        if self._samples_corners(context.space, context.noisy, count_of(context) > 0):
            return StreamedSearch.begin(start, self.population, self.speed, context)
        if context.noisy:
            return NoisySearch.begin(start, self.population, self.speed, settings, context)
        needs_gradients = context.gradients is Gradients.INSISTED or context.residuals
        wide = is_wide(settings.population, context.space.dim) and not needs_gradients
        return (Portfolio if wide else Restarts).begin(start, settings, context)

    def loop(self, swarm: AnySearch, context: Context) -> Loop[AnySearch]:
        return swarm.loop(self.settings_for(context.space.dim), context)

    def _descent(self, swarm: AnySearch) -> Array | None:
        return swarm.descent()

    def _leaves_rows_out(self, traits: Traits) -> bool:
        return self.population is None and not traits.noisy

    def _streams(self, space: Space, traits: Traits) -> bool:
        return self._samples_corners(space, traits.noisy, traits.constrained)

    def _samples_corners(self, space: Space, noisy: bool, constrained: bool) -> bool:
        """Tell whether the search samples corners.

        With integers it cannot, since its fixed steps might never reach another.
        """
        is_large = space.dim > max(MOST_STORED_VARIABLES, self.full_shape_limit)
        return noisy and is_large and not constrained and space.integer is space.log is None

    def _stored_members(self, swarm: AnySearch) -> Scored:
        return swarm.centre() if isinstance(swarm, StreamedSearch) else self.bests(swarm)

    def settings_for(self, dim: int) -> Settings:
        return Settings(
            population=self.size(dim),
            frugal=self.population is None,
            sigma=self.speed * min(1, math.sqrt(_ROOMY_DIM / dim)),
            full=dim <= self.full_shape_limit,
            dense=dim <= _DENSE_FACTOR * self.full_shape_limit,
        )
