"""Adaptive DSA: quasi-Newton, evolution-strategy and coordinate searches under one budget."""

import dataclasses
import math

from jax import Array

from jaxdsa._checks import is_traced
from jaxdsa._core.algorithm import Algorithm, Context, Loop, Scored, setting
from jaxdsa._core.state import Limits, Tally
from jaxdsa._core.streaming import MOST_STORED_VARIABLES
from jaxdsa._problem.objective import Gradients, Scope, Traits
from jaxdsa._problem.space import Space, unbounded
from jaxdsa.algorithms._adaptive.context import SearchContext
from jaxdsa.algorithms._adaptive.evolution import Evolution
from jaxdsa.algorithms._adaptive.noisy import NoisySearch, StreamedSearch
from jaxdsa.algorithms._adaptive.portfolio import Portfolio, descents_in
from jaxdsa.algorithms._adaptive.restarts import Restarts
from jaxdsa.algorithms._adaptive.search import Sampler
from jaxdsa.algorithms._adaptive.sweep import Sweep
from jaxdsa.algorithms._bayesian.search import CAPACITIES, ModelSearch

SAMPLERS: tuple[type[Sampler], ...] = (Evolution, Sweep)
"""The searches beside the descent."""
_SHORT_BUDGET, _SHORT_BUDGET_EACH = 250, 10
"""A budget is short up to so many evaluations, or so many for each variable."""
_MODELLED_EACH = 25
"""A model's larger table serves so many trials for each variable."""
_DENSE_FACTOR = 4
"""An inverse Hessian changes once in D evaluations, so it is affordable for longer."""

Scheduler = Restarts | Portfolio
AnySearch = Scheduler | NoisySearch | StreamedSearch | ModelSearch


class AdaptiveDSA(Algorithm):
    """The default algorithm, which learns a model where the function is smooth, and else samples.

    It is jaxdsa's own portfolio of three searches, which share their best point: BFGS on finite
    differences (SQP with constraints), a variant of CMA-ES, and a coordinate search. They take
    turns in a narrow batch and run side by side in a wide one. With few evaluations and no
    gradients, `Bayesian`'s search takes their place. With H an estimate of the inverse Hessian, M
    a learnt linear map, z standard normal, and e_d an axis, the three try::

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
        docs/algorithms/adaptive-dsa.md says how it behaves, and how well it searches.
    """

    name = "adaptive-dsa"
    revision = 4
    models_constraints = True
    _takes_gradients = True
    _most_modelled_variables = 20

    population: int | None = setting(None, minimum=4)  # type: ignore[assignment]
    speed: float = setting(0.2, above=0)
    acceleration: float = setting(0.1, above=0)
    full_shape_limit: int = setting(100, minimum=0)

    def size(self, dim: int) -> int:
        return self.population or 4 + int(3 * math.log(dim))

    def footprint(self, dim: int) -> int:
        full, dense = self._matrices(dim)
        models = max(descents_in(self.size(dim), dim)[0], 1)
        rows = (dim if full else 1) + models * 2 * (dim if dense else 16)
        return super().footprint(dim) + 3 * rows * dim

    def positions(self, swarm: AnySearch) -> Array:
        return self.bests(swarm).points

    def bests(self, swarm: AnySearch) -> Scored:
        if isinstance(swarm, ModelSearch):
            return swarm.members(self.size(len(swarm.believed)))
        return swarm.members

    def recommend(self, swarm: AnySearch) -> Array:
        return swarm.recommended()

    def init(self, start: Scored, context: Context) -> AnySearch:
        context = self.with_settings(context)
        if context.scope.is_modelled:
            return ModelSearch.begin(start, context)
        if self._samples_corners(context.space, context.noisy, context.constraints > 0):
            return StreamedSearch.begin(start, context)
        if context.noisy:
            return NoisySearch.begin(start, context)
        needs_turns = context.gradients is Gradients.INSISTED or context.fitting
        wide = descents_in(context.population, context.space.dim)[0] >= 2 and not needs_turns
        scheduler = Portfolio if wide and context.scope is Scope.WHOLE else Restarts
        return scheduler.begin(start, [one for one in SAMPLERS if one.suits(context)], context)

    def loop(self, swarm: AnySearch, context: Context) -> Loop[AnySearch]:
        return swarm.loop(self.with_settings(context))

    def with_settings(self, context: Context) -> SearchContext:
        own = {field.name: getattr(context, field.name) for field in dataclasses.fields(Context)}
        if context.scope.is_modelled and context.equalities:  # Only a first call may show those.
            own["scope"] = Scope.WHOLE
        size, frugal = self.size(context.space.dim), self.population is None
        full, dense = self._matrices(context.space.dim)
        return SearchContext(
            **own, population=size, frugal=frugal, speed=self.speed, full=full, dense=dense
        )

    def _matrices(self, dim: int) -> tuple[bool, bool]:
        """Tell whether the covariance is a D by D matrix, and whether the inverse Hessian is."""
        return dim <= self.full_shape_limit, dim <= _DENSE_FACTOR * self.full_shape_limit

    def _descent(self, swarm: AnySearch) -> Array | None:
        if isinstance(swarm, Scheduler):
            return swarm.refinement.status
        return swarm.descent() if isinstance(swarm, NoisySearch) else None

    def _tally(self, swarm: AnySearch) -> Tally | None:
        return swarm.minima.tally if isinstance(swarm, Scheduler) else None

    def _minima(self, swarm: AnySearch) -> Scored:
        return swarm.minima.distinct if isinstance(swarm, Scheduler) else self.bests(swarm)

    def _scope(self, space: Space, traits: Traits, limits: Limits) -> Scope:
        """Descents alone serve where they are cheap and the budget is short, or on request."""
        if self._suits_model(space, traits, limits):
            return Scope.FEW if limits.max_evals <= CAPACITIES[Scope.FEW] else Scope.SOME
        if traits.noisy or is_traced(space.whole()) or space.whole().any():
            return Scope.WHOLE
        if not is_traced(limits.confirm) and limits.confirm == 1:
            return Scope.ONE_DESCENT
        most = max(_SHORT_BUDGET, _SHORT_BUDGET_EACH * space.dim)
        is_short = not is_traced(limits.max_evals) and limits.max_evals <= most
        if is_short and (traits.fitting or traits.gradients is not Gradients.NONE):
            return Scope.DESCENTS
        return Scope.FIT if traits.fitting else Scope.WHOLE

    def _suits_model(self, space: Space, traits: Traits, limits: Limits) -> bool:
        """Tell whether evaluations are few, in a small closed box where no gradient helps."""
        if is_traced((limits.max_evals, space.whole())) or limits.confirm is not None:
            return False
        few, some = CAPACITIES.values()
        is_few = limits.max_evals <= min(max(_MODELLED_EACH * space.dim, few), some)
        has_slopes = traits.gradients is not Gradients.NONE and not space.whole().all()
        is_open = unbounded(space)
        is_closed = not is_traced(is_open) and not is_open.any()
        is_plain = self.population is None and not traits.fitting and not has_slopes
        is_small = space.dim <= self._most_modelled_variables
        return bool(is_few and is_closed and is_plain and is_small)

    def _awaits(self, traits: Traits, equalities: int) -> bool:
        return traits.scope.is_modelled and not equalities

    def _for_workers(self, workers: int, dim: int) -> "AdaptiveDSA":
        width = math.ceil(self.size(dim) / workers) * workers
        return dataclasses.replace(self, population=self.population or width)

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
        if isinstance(swarm, StreamedSearch):
            return Scored(swarm.mean[None], swarm.fitness.min()[None])
        return self.bests(swarm)
