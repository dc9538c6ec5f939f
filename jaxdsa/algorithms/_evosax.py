"""Any evosax algorithm, behind jaxdsa's driver."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._checks import match_name
from jaxdsa._core.algorithm import Algorithm, Context, Loop, Scored, setting
from jaxdsa._core.ranking import feasible_ceiling


class EvosaxSwarm(NamedTuple):
    positions: Array
    bests: Scored
    state: Any
    """evosax's own state, in widths of the box."""
    mean: Array | None
    """The mean of the search distribution, if there is one."""


def _mean(strategy: Any, state: Any, context: Context) -> Array | None:
    return strategy.get_mean(state) * context.space.width if hasattr(strategy, "get_mean") else None


def _comparable(fitness: Array) -> Array:
    """Replace infinite and infeasible scores, which would ruin a strategy's arithmetic.

    Those keep their order, within one spread of the others above the worst of them.
    """
    ordinary = fitness < feasible_ceiling(fitness.dtype)
    worst = jnp.where(ordinary.any(), jnp.where(ordinary, fitness, -jnp.inf).max(), 0)
    spread = jnp.maximum(worst - jnp.minimum(fitness.min(), worst), 1e-3 * abs(worst))
    place = (fitness[:, None] >= fitness[None]).mean(axis=1, dtype=fitness.dtype)
    return jnp.where(ordinary, fitness, worst + jnp.where(spread > 0, spread, 1) * place)


def _strategies() -> dict[str, Any]:
    try:
        from evosax.algorithms import algorithms
    except ImportError as error:
        raise ValueError("This algorithm needs evosax: pip install evosax") from error
    return algorithms


@functools.lru_cache(maxsize=32)
def _strategy(name: str, population: int, dim: int, dtype: np.dtype) -> tuple[Any, Any]:
    with jax.ensure_compile_time_eval():
        strategy = _strategies()[name](population_size=population, solution=jnp.zeros(dim, dtype))
        return strategy, strategy.default_params


class Evosax(Algorithm):
    """An algorithm of the evosax library, such as `Evosax(strategy="CMA_ES")`.

    Wherever a name is taken, "evosax:CMA_ES" means the same. It searches in widths of the box. A
    search distribution starts at the best starting point, and is told the fitness of the
    nearest point in the box.

    >>> from jaxdsa import minimize
    >>> swarm = Evosax(strategy="Sep_CMA_ES")
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        strategy: A key of `evosax.algorithms.algorithms`.
        spread: Its `std_init`, where it has one, in widths of the box.
        params: Changes to its `default_params`, as a dict of numbers.
    """

    name = "evosax"
    revision = 2

    population: int = setting(16, minimum=2)
    strategy: str = "CMA_ES"
    spread: float = setting(0.25, above=0)
    params: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        changes = self.params.items() if isinstance(self.params, Mapping) else self.params
        strategy = match_name("evosax algorithm", self.strategy, _strategies())
        vars(self).update(strategy=strategy, params=tuple(sorted(map(tuple, changes))))

    def footprint(self, dim: int) -> int:
        full_matrix = self.strategy in ("CMA_ES", "MA_ES", "xNES", "iAMaLGaM_Full")
        return super().footprint(dim) + (4 * dim * dim if full_matrix else 0)

    def init(self, start: Scored, context: Context) -> EvosaxSwarm:
        strategy, params = self._configured(context)
        key, points = context.random.key(), context.relative(start.points)
        if hasattr(strategy, "get_mean"):
            state = strategy.init(key, context.relative(start.best().points), params)
        else:
            state = strategy.init(key, points, start.fitness, params)
        return EvosaxSwarm(start.points, start, state, _mean(strategy, state, context))

    def loop(self, swarm: EvosaxSwarm, context: Context) -> Loop[EvosaxSwarm]:
        strategy, params = self._configured(context)
        with jax.default_matmul_precision("highest"):
            asked, state = strategy.ask(context.random.key(), swarm.state, params)
        scored = yield asked * context.space.width
        if not hasattr(strategy, "get_mean"):  # members are kept, so they must lie in the box
            asked, fitness = context.relative(scored.points), scored.fitness
        else:
            fitness = _comparable(scored.fitness)
        with jax.default_matmul_precision("highest"):
            state, _ = strategy.tell(context.random.key(), asked, fitness, state, params)
        state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, swarm.state)
        return EvosaxSwarm(
            scored.points, swarm.bests.improved_by(scored), state, _mean(strategy, state, context)
        )

    def recommend(self, swarm: EvosaxSwarm) -> Array | None:
        return swarm.mean

    def _configured(self, context: Context) -> tuple[Any, Any]:
        space = context.space
        try:
            strategy, params = _strategy(self.strategy, self.population, space.dim, space.dtype)
        except (AssertionError, TypeError) as error:
            raise ValueError(
                f"evosax cannot build {self.strategy} with population {self.population} in "
                f"{space.dim} dimensions: {error}"
            ) from error
        known = vars(params)
        changes = {match_name(f"{self.strategy} param", key, known): v for key, v in self.params}
        spread = {"std_init": self.spread} if "std_init" in known else {}
        return strategy, params.replace(**spread | changes)
