"""A search that keeps a table of its trials, and adds to it the point that a model likes best."""

import enum
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._checks import is_traced
from jaxdsa._core.algorithm import Context, Differentiate, Differentiated, Loop, Scored, setting
from jaxdsa._core.ranking import feasible_ceiling
from jaxdsa._core.state import Limits
from jaxdsa._jax.control import choose
from jaxdsa._problem.objective import Scope, Traits
from jaxdsa._problem.space import Space
from jaxdsa._types import Numbers
from jaxdsa.algorithms._bayesian.acquisition import Promise, Region, most_promising, snapped
from jaxdsa.algorithms._bayesian.process import Data, Process, prior, tuned
from jaxdsa.algorithms._selection import Elitist

CAPACITIES = {Scope.FEW: 128, Scope.SOME: 256}
_MOST_LEVELS = 8
"""Of more constraints than this, only the largest value is modelled."""
_LAST = np.iinfo(np.int32).max
# These constants were tuned on the benchmarks' own tuning problems, and BBOB's instances 1 to 5.
_TUNING_STEPS = 4
_OFTEN, _SELDOM, _FADING = 0.7, 0.25, 0.8
"""The chance of a local step after a gain, and after many misses, and how each miss lowers it."""
_MOST_NEIGHBOURS, _MOST_STRETCH = 40, 6.0
"""A local region is stretched along the variables that matter little, by at most that factor."""


class Row(enum.IntEnum):
    EMPTY = 0
    AWAITED = 1
    KNOWN = 2


class Trials(NamedTuple):
    """A table of fixed length."""

    points: Array
    fitness: Array
    outputs: Array
    """The value, and then levels that are at most 0 where the point is feasible."""
    state: Array
    number: Array
    """The order in which the points were proposed."""
    is_local: Array

    @classmethod
    def of(cls, seen: Differentiated, number: Array, is_local: Array, context: Context) -> Self:
        points, fitness, values, levels, equalities = seen.measured
        tolerance = context.equality_tolerance
        levels = jnp.column_stack([levels, equalities - tolerance, -equalities - tolerance])
        levels = levels.max(axis=1) if levels.shape[1] > _MOST_LEVELS else levels
        state = jnp.where(jnp.asarray(seen.known), np.int32(Row.KNOWN), np.int32(Row.AWAITED))
        outputs = jnp.column_stack([values, levels])
        return cls(snapped(context.space, points), fitness, outputs, state, number, is_local)

    @classmethod
    def unknown(cls, point: Array, state: Row, number: Numbers, is_local: Numbers) -> Self:
        """Give one row that has no outputs, as numbers that broadcast."""
        return cls._make((point, np.inf, np.nan, state.value, number, is_local))

    @property
    def known(self) -> Array:
        return self.state == Row.KNOWN.value

    @property
    def awaited(self) -> Array:
        return self.state == Row.AWAITED.value

    def take(self, rows: Numbers) -> "Trials":
        return jax.tree.map(lambda column: column[rows], self)

    def with_rows(self, rows: Numbers, new: "Trials", where: Numbers) -> "Trials":
        rows = jnp.where(where, rows, len(self.state))
        return jax.tree.map(lambda old, own: old.at[rows].set(own, mode="drop"), self, new)

    def spare_row(self) -> Array:
        """Give an empty row, or else that of the oldest trial in the worse half."""
        age = jnp.where(self.fitness < jnp.median(self.fitness), _LAST - 1, self.number)
        return jnp.where(self.known, age, jnp.where(self.awaited, _LAST, -1)).argmin()


def filled(outputs: Array, known: Array) -> tuple[Array, Array]:
    """Give a failure the worst value seen, and mark the outputs that a model can use.

    An infeasible point says nothing by having no value, and any other such point has no levels.
    """
    is_level, is_finite = jnp.arange(outputs.shape[1]) > 0, jnp.isfinite(outputs)
    is_infeasible, usable = (is_level & (outputs > 0)).any(axis=1), known[:, None] & is_finite
    worst = jnp.where(usable, jnp.where(is_level, abs(outputs), outputs), -jnp.inf).max(axis=0)
    best = jnp.where(usable, outputs, jnp.inf).min(axis=0)
    worst = jnp.where(worst > best, worst, jnp.where(best < jnp.inf, best + abs(best) + 1, 1))
    is_silent = jnp.isnan(outputs[:, :1]) & (is_level != is_infeasible[:, None])
    outputs = jnp.where(is_finite, outputs, jnp.where(outputs == -jnp.inf, best, worst))
    return jnp.nan_to_num(outputs), known[:, None] & ~is_silent


class ModelSearch(NamedTuple):
    trials: Trials
    logs: Array
    """The hyperparameters of the global models, and of the local ones, for each output."""
    misses: Array
    """The local steps since the last gain."""
    believed: Array
    """The trial with the lowest mean, which under noise need not have the lowest value."""

    @classmethod
    def begin(cls, start: Scored, context: Context) -> Self:
        assert context.opening is not None
        capacity = CAPACITIES.get(context.scope, CAPACITIES[Scope.SOME])
        number = jnp.arange(len(context.opening.outputs), dtype=np.int32)
        trials = Trials.of(context.opening, number, number < 0, context)
        if len(number) > capacity:
            trials = trials.take(jnp.argsort(trials.fitness)[:capacity])
        if not context.noisy:
            are_same = (trials.points[:, None] == trials.points).all(axis=-1)
            repeats = jnp.tril(are_same, -1).any(axis=1)
            trials = trials._replace(state=jnp.where(repeats, np.int32(Row.EMPTY), trials.state))
        rows, blank = np.arange(capacity), Trials.unknown(trials.points[0], Row.EMPTY, -1, False)
        trials = trials.take(rows % len(number)).with_rows(rows, blank, rows >= len(number))
        centre = prior(context.space.dim, context.noisy, context.space.dtype)[0]
        logs = jnp.broadcast_to(centre, (2, trials.outputs.shape[1], len(centre)))
        return cls(trials, logs, jnp.int32(0), start.best().points)

    def members(self, count: int) -> Scored:
        rows = jnp.argsort(self.trials.fitness)[np.arange(count) % len(self.trials.fitness)]
        return Scored(self.trials.points, self.trials.fitness).take(rows)

    def recommended(self) -> Array:
        return self.believed

    def loop(self, context: Context) -> Loop["ModelSearch"]:
        """Ask for all the awaited points, the oldest first. Then add one, if there is room.

        The model comes last, since the host replays whatever leads up to a batch.
        """
        before, room = self.trials, min(context.room, len(self.trials.state))
        rows = jnp.argsort(jnp.where(before.awaited, before.number, _LAST))[:room]
        asked = before.take(rows)
        seen = yield Differentiate(asked.points, asked.awaited, None)
        told = Trials.of(seen, asked.number, asked.is_local, context)
        trials = before.with_rows(rows, told, told.known)
        misses = self.misses + (told.known & told.is_local).sum(dtype=np.int32)
        misses = jnp.where(told.fitness.min() < before.fitness.min(), 0, misses)
        believed = self.believed if context.noisy else trials.points[trials.fitness.argmin()]
        after = ModelSearch(trials, self.logs, misses, believed)
        return choose(trials.awaited.sum() < room, after._with_next(context), after)

    def _region(self, context: Context) -> tuple[Region, Array, Array]:
        """Draw whether the step is local. Give its region, and the trials that it models.

        A local one models about as many neighbours of the best point as fix a quadratic. It
        reaches as far as the nearest few, so it closes in as they do.
        """
        space, trials, best = context.space, self.trials, self.believed
        whole, free = Region.whole(space, best), (space.width > 0).sum(dtype=np.int32)
        lengths = jnp.exp(self.logs[0, 0, : space.dim])
        stretch = jnp.minimum(lengths / lengths.min(), _MOST_STRETCH)
        axes = whole.unit * stretch / jnp.sqrt(stretch.max())
        offsets = (trials.points - best) / axes
        if space.unordered is not None:
            offsets = jnp.where(space.unordered, jnp.sign(offsets) / 2, offsets)
        distances = jnp.sqrt((offsets**2).sum(axis=1) / jnp.maximum(free, 1).astype(space.dtype))
        distances = jnp.where(trials.known, distances, jnp.inf)
        count = trials.known.sum(dtype=np.int32)
        wanted = jnp.minimum((free + 1) * (free + 2) // 2 + free, _MOST_NEIGHBOURS)
        ranks = jnp.minimum(jnp.stack([2 * free + 1, wanted]), count - 1)
        reach, span = jnp.sort(distances)[ranks]
        chance = _SELDOM + (_OFTEN - _SELDOM) * _FADING ** self.misses.astype(space.dtype)
        is_resolved = reach * axes > 10 * np.finfo(space.dtype).eps * abs(best)
        is_local = (context.random.uniform() < chance) & (count > free + 4)
        is_local &= (is_resolved & (space.width > 0) & ~space.whole()).any() & (not context.noisy)
        local = Region.round(space, best, reach * axes, 2 * span * axes)
        modelled = trials.known & (~is_local | (distances <= span))
        return choose(is_local, local, whole), modelled, is_local

    def _with_next(self, context: Context) -> "ModelSearch":
        space, (region, modelled, is_local) = context.space, self._region(context)
        rows = jnp.argsort(jnp.where(modelled, 0, jnp.where(self.trials.awaited, 1, 2)))
        trials, modelled, mode = self.trials.take(rows), modelled[rows], is_local.astype(np.int32)
        points = region.scaled(trials.points)
        awaited = trials.awaited & (~is_local | (abs(points) < 2).all(axis=1))
        points = jnp.where((modelled | awaited)[:, None], points, 0)

        def fitted(column: tuple[Array, Array, Array]) -> Process:
            values, used, logs = column
            data = Data(points, values, used, space.unordered)
            return Process.of(data, tuned(data, logs, context.noisy, _TUNING_STEPS), awaited)

        outputs, usable = filled(trials.outputs, modelled)
        models = lax.map(fitted, (outputs.T, usable.T, self.logs[mode]))
        means = lax.map(lambda model: model.means(points), models)
        is_feasible = trials.fitness < feasible_ceiling(space.dtype)
        is_feasible |= awaited & (means <= models.zero[:, None])[1:].all(axis=0)
        hopes = jnp.where(is_feasible & models.seen[0], means[0], jnp.inf)
        taken = (trials.known | trials.awaited) & (not context.noisy)
        promise = Promise(models, hopes.min(), region, trials.points, taken)
        ranks = jnp.where(trials.known, hopes, jnp.inf) if context.noisy else trials.fitness
        elite = trials.points[jnp.lexsort((trials.fitness, ranks))]
        point, is_new = most_promising(promise, elite, context)
        new = Trials.unknown(point, Row.AWAITED, trials.number.max() + 1, is_local)
        grown = self.trials.with_rows(self.trials.spare_row(), new, is_new)
        return ModelSearch(grown, self.logs.at[mode].set(models.logs), self.misses, elite[0])


class Bayesian(Elitist):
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

    def bests(self, swarm: ModelSearch) -> Scored:
        return swarm.members(self.size(len(swarm.believed)))

    def recommend(self, swarm: ModelSearch) -> Array:
        return swarm.believed

    def _awaits(self, traits: Traits, equalities: int) -> bool:
        return True

    def _scope(self, space: Space, traits: Traits, limits: Limits) -> Scope:
        is_few = not is_traced(limits.max_evals) and limits.max_evals <= CAPACITIES[Scope.FEW]
        return Scope.FEW if is_few else Scope.SOME
