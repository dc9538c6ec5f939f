"""What a run gives back."""

import dataclasses
import functools
import operator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxdsa import _checks as checks
from jaxdsa._core.algorithm import Algorithm, Descent, Scored
from jaxdsa._core.driver import Setup
from jaxdsa._core.history import History, trimmed
from jaxdsa._core.ranking import distinct
from jaxdsa._core.state import Incumbent, State, answer_of
from jaxdsa._core.stopping import Status
from jaxdsa._display import tables
from jaxdsa._jax import programs
from jaxdsa._jax.devices import full_products, on_cpu, usual_promotion, working_precision
from jaxdsa._jax.random import Words
from jaxdsa._problem.layout import Layout, array_module
from jaxdsa._problem.numbers import minimized
from jaxdsa._problem.space import Space
from jaxdsa._problem.trials import Trial, as_columns
from jaxdsa._solving.host.executor import repeats_no_point
from jaxdsa._stages.appraisal import confirms
from jaxdsa._stages.diagnostics import (
    Diagnostics,
    diagnostics_of,
    message_of,
    sentences_of,
    sentences_of_tally,
    warn_of_loose_equalities,
)
from jaxdsa._stages.sequence import Outcome
from jaxdsa._stages.stage import Termination
from jaxdsa._types import Candidate, Function, Numbers, PyTree
from jaxdsa.algorithms._bayesian.importance import importances

if TYPE_CHECKING:
    import pandas as pd

_REASONS = np.array([status.name.lower() for status in Status])
_OTHERS_KEYS = {
    "status": "reason",
    "maxcv": "violation",
    "constr_violation": "violation",
    "xbest": "x",
    "fbest": "fun",
    "evaluations": "nfev",
    "iterations": "nit",
    "xfavorite": "x",
}


class Optimum(NamedTuple):
    """A point and its value, as `Result.optima` lists them."""

    x: Candidate
    fun: float


def _python_scalar(value: Any) -> Any:
    """A single count or flag as a Python value."""
    return value.item() if isinstance(value, np.ndarray | np.generic) and not value.ndim else value


def _members(search: tuple[Algorithm, Space], run: tuple[PyTree, Incumbent]) -> Scored:
    """Give the members' best points in the user's units, fittest first, with the answer on top."""
    (algorithm, space), (swarm, best) = search, run
    members = algorithm.bests(swarm)
    points, fitness = members.take(jax.numpy.argsort(members.fitness))
    return Scored(space.decode(space.clip(points)).at[0].set(best.point), fitness)


def _mapped(function: Function, repeat_axes: int, outer_axes: int) -> Function:
    """Map `function(shared, own)`. A user's `vmap` gives both an axis, and `repeats` only `own`."""

    @usual_promotion()
    def mapped(shared: PyTree, own: PyTree) -> PyTree:
        with full_products():
            return function(shared, own)

    for axes in [(None, 0)] * repeat_axes + [0] * outer_axes:
        mapped = jax.vmap(mapped, axes)
    return mapped


_mapped_once = functools.cache(_mapped)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a run: the best point, its value, and why the run ended.

    With `repeats`, each attribute but `message` and `seed` has a leading axis.

    It is a pytree, so functions under `jit` and `vmap` may return it. As with SciPy's results,
    `result["x"]` is `result.x`.

    >>> from jaxdsa import minimize
    >>> result = minimize(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 3, max_evals=3000)
    >>> result.x.round(3).tolist(), result.success, result["reason"]
    ([1.0, 1.0, 1.0], True, 'budget')
    """

    _state: State
    _termination: Termination
    _diagnostics: Diagnostics
    _layout: Layout
    _history: History
    _algorithm: Algorithm
    _space: Space
    _seed: Numbers
    _aux: PyTree
    _maximize: bool = dataclasses.field(metadata={"static": True})
    _on_host: bool = dataclasses.field(metadata={"static": True})

    _trials: ClassVar[tuple[list[Trial], int] | None] = None
    """A run that keeps its trials gives its result their list and number, outside the pytree."""
    _keys: ClassVar[tuple[str, ...]] = (
        *("x", "fun", "fun_error", "aux", "violation", "nfev", "njev", "nit", "nan_count"),
        *("success", "locally_optimal", "confirmations", "message", "reason", "history"),
        *("history_nfev", "population", "seed", "swarm", "trials"),
    )
    _shown: ClassVar[tuple[str, ...]] = "message", "success", "fun", "x", "nfev", "nit"

    @functools.cached_property
    def x(self) -> Candidate:
        """The best point evaluated, or under noise the one recommended, shaped like `x0`."""
        return self._candidate(self._answer.point)

    @property
    def fun(self) -> Numbers:
        """The value at `x`, or NaN if none was seen. Under noise, the mean of fresh draws."""
        return minimized(self._answer.value, self._maximize)[()]

    @property
    def fun_error(self) -> Numbers:
        """The standard error of `fun`: 0 without noise, and NaN until there is an estimate."""
        value, estimate = self._answer.value, self._termination.estimate
        if estimate is None:
            return np.zeros(value.shape, value.dtype)[()]
        return array_module(value).where(self._unjudged(), np.nan, estimate.error)[()]

    @property
    def aux(self) -> PyTree:
        """What `fun` returned beside its value at `x`, with `has_aux`, once the run has ended."""
        return self._aux

    @property
    def violation(self) -> Numbers:
        """How far `x` is from feasible, which is 0 where it is feasible.

        It is the sum of max(g(x), 0), and of what |h(x)| exceeds `equality_tolerance` by.
        """
        _, value, violation = self._answer
        return (np.zeros(value.shape, value.dtype) if violation is None else violation)[()]

    @functools.cached_property
    def population(self) -> Candidate:
        """The members' best points, one in each row, with `x` first. `starts` takes it."""
        search, run = (self._algorithm, self._space), (self.swarm, self._answer)
        with on_cpu(), jax.ensure_compile_time_eval():
            return self._candidate(self._for_each(_members, search, run).points)

    @property
    def seed(self) -> int:
        """The seed that repeats this run."""
        self._need_values("seed")
        if np.ndim(self._seed) > 1:
            raise ValueError("result.seed is not kept for results that vmap has stacked")
        high, low = np.asarray(self._seed).tolist()
        return high * 2**32 + low

    @property
    def nfev(self) -> Numbers:
        """The number of evaluations made."""
        return _python_scalar(self._state.nfev)

    @property
    def njev(self) -> Numbers:
        """The number of evaluations that also gave a gradient."""
        njev = self._state._njev
        return _python_scalar(0 * self._state.nfev if njev is None else njev)

    @property
    def nit(self) -> Numbers:
        """The number of loops made."""
        return _python_scalar(self._state.nit)

    @property
    def nan_count(self) -> Numbers:
        """The number of evaluations that gave NaN."""
        return _python_scalar(self._state.nan_count)

    @property
    def success(self) -> Numbers:
        """True if `x` is feasible, has a finite value and meets the target, if there is one.

        Under noise the value must be a fresh estimate, three standard errors beyond the target.
        """
        faults = self._no_value() | (self.violation > 0) | self._missed_target() | self._unjudged()
        found = self._diagnostics
        return _python_scalar(~(faults | found.invalid_box | found.runaway | found.stale))

    @property
    def locally_optimal(self) -> Numbers:
        """True if a local search ended at `x`, and one from beside `x` came back to its value.

        It is false under noise, and for a published algorithm without `polish`.
        """
        found = self._diagnostics
        faults = self._no_value() | (self.violation > 0) | found.runaway | found.stale | found.flat
        return _python_scalar(self._descent_is(Descent.CONVERGED) & ~faults)

    @property
    def confirmations(self) -> Numbers:
        """The number of searches from unrelated starts that ended at the best minimum.

        Only the default algorithm makes separate searches, and not under noise. Else it is 0.
        """
        tally = self._state._tally
        return _python_scalar(0 * self._state.nfev if tally is None else tally.at_best)

    @property
    def history(self) -> Numbers:
        """The best feasible value after each loop; beyond 127 loops, at steps of about 3%.

        Under noise it is the mean value of each loop's candidates, and ends with `fun`.
        """
        return minimized(self._history.best, self._maximize)

    @property
    def history_nfev(self) -> Numbers:
        """The evaluations made at each entry of `history`."""
        return self._history.nfev

    @property
    def swarm(self) -> PyTree:
        """The algorithm's own state."""
        return self._state.swarm

    @property
    def reason(self) -> Numbers:
        """Why the run ended, as a word.

        One of "budget", "target", "patience", "converged", "confirmed", "exhausted", "time",
        "callback", "polished", "gradients", "idle", "interrupted" and "running".
        """
        self._need_values("reason")
        return _python_scalar(_REASONS[np.asarray(self._status)])

    @property
    def message(self) -> str:
        """Why the run ended and what went wrong, in sentences; repeats are counted."""
        self._need_values("message")
        return message_of(self._status, self._sentences(), self.nan_count)

    def _sentences(self) -> dict[str, Numbers]:
        bottomless, infeasible = self._answer.value == -np.inf, self.violation > 0
        had_nan = np.asarray(self.nan_count) > 0
        unfinished = self._descent_is(Descent.DUE, Descent.UNDER_WAY, Descent.CLOSING)
        unfinished = unfinished & (self._status == Status.BUDGET) & ~self._no_value()
        return {
            "The objective is noisy, and x has no fresh estimate yet.": self._unjudged(),
            "No finite value was seen: only NaN or infinity.": self._no_value() & ~bottomless,
            "The best value is infinite: the objective is unbounded.": bottomless,
            "No feasible point was found; x violates the constraints least.": infeasible & ~had_nan,
            "No feasible point with a value was found; of the others, x violates the constraints "
            "least.": infeasible & had_nan,
            **sentences_of(self._diagnostics, self._space.dtype),
            "The target was not reached.": self._missed_target(),
            "The budget ended before a descent from x could, so x may be no local optimum: raise "
            "max_evals.": unfinished,
            **sentences_of_tally(self._state._tally),
        }

    def optima(self, radius: float = 0.05, tolerance: float = np.inf) -> list[Any]:
        """The result's own point, and then the other distinct optima found, as (x, fun) pairs.

        The default algorithm lists only minima. A published one lists its members' best points.
        With `repeats` it gives one such list for each. Under noise, all values but the first
        are single lucky draws.

        Args:
            radius: A point this near a better one is the same optimum. In widths of the box.
            tolerance: Leave out points whose value is worse than the best by more than this.
        """
        self._need_values("optima")
        radius = checks.real_number("radius", radius)
        tolerance = checks.real_number("tolerance", tolerance)
        if np.ndim(self._status):
            return [self._repeat(i).optima(radius, tolerance) for i in range(len(self._status))]
        best, space = self._answer, self._space
        with on_cpu(), working_precision(space.dtype):
            members = self._algorithm._minima(self.swarm)
            points = np.vstack([best.point, space.decode(space.clip(members.points))])
        fitness = np.append(np.where(self.violation > 0, np.inf, best.value), members.fitness)
        if self._termination.estimate is not None:  # luck must not put another point first
            fitness[1:] = np.maximum(fitness[1:], fitness[0])
        constrained, values = best.violation is not None, minimized(fitness, self._maximize)
        found = distinct(space.encode(points), fitness, space.width, radius, tolerance, constrained)
        with on_cpu():
            return [Optimum(self._candidate(points[i]), float(values[i])) for i in found]

    @functools.cached_property
    def trials(self) -> "pd.DataFrame | None":
        """A pandas table of the evaluations in the order in which they ended, or None.

        Its columns are the variables, `value`, the constraints `g1`, `h1`, ..., `seconds` and
        `error`, and with repeats `repeat`. `minimize`'s `trials` says which runs keep it.
        """
        if self._trials is None:
            return None
        columns = as_columns(self._trials[0][: self._trials[1]], self._space.dim)
        others = {"repeat": columns["repeat"]} if np.ndim(self._status) else {}
        others["value"] = minimized(columns["value"], self._maximize)
        for letter, side in zip("gh", ("inequalities", "equalities"), strict=True):
            others |= {f"{letter}{n}": levels for n, levels in enumerate(columns[side].T, 1)}
        others["seconds"] = columns["seconds"]
        others["error"] = np.array([text or None for text in columns["error"].tolist()], object)
        return tables.frame(self._layout.columns(columns["point"]), others)

    def importances(self) -> Candidate:
        """Give each variable's share of the variation among the trials, shaped like `x`.

        The shares are total effects in a Gaussian process of the trials, and sum to 1. If that
        predicts the trials badly, a `ValueError` says that they are too few to tell.
        """
        if self._trials is None:
            raise ValueError("This result has no table of trials: pass trials=True")
        columns = as_columns(self._trials[0][: self._trials[1]], self._space.dim)
        return self._layout.spread_over(
            importances(self._space, columns["point"], columns["value"])
        )

    def __getitem__(self, name: str) -> Any:
        if name not in self._keys:
            hint = f" Use {_OTHERS_KEYS[name]!r}." if name in _OTHERS_KEYS else ""
            raise KeyError(f"A Result has no {name!r}.{hint} It has {', '.join(self._keys)}.")
        return getattr(self, name)

    def __contains__(self, name: object) -> bool:
        return name in self._keys

    def get(self, name: str, default: Any = None) -> Any:
        """Give `result[name]`, or `default` if there is no such attribute."""
        return self[name] if name in self else default  # noqa: SIM401

    def to_frame(self) -> "pd.DataFrame":
        """Give a pandas table, with a row for each run and a column for each variable."""
        self._need_values("to_frame")
        return tables.frame(*self._frame_columns())

    def __repr__(self) -> str:
        return "Result(<traced>)" if checks.is_traced(self) else tables.as_text(self._table())

    def _repr_html_(self) -> str:
        return tables.as_html(self._table())

    def _table(self) -> tables.Table:
        error = ["fun_error"] * (self._termination.estimate is not None)
        shown = *self._shown[:3], *error, *self._shown[3:]
        return [row for name in shown for row in tables.rows_of(name, getattr(self, name))]

    def _frame_columns(self) -> tuple[dict[str, Numbers], dict[str, Numbers]]:
        others = {name: self[name] for name in ("fun", "success", "locally_optimal", "nfev")}
        return self._layout.columns(np.asarray(self._answer.point)), others

    @property
    def _status(self) -> Numbers:
        return self._termination.status

    def _descent_is(self, *kinds: Descent) -> Numbers:
        if (descent := self._state._descent) is None:
            return self._status < 0
        return functools.reduce(operator.or_, (descent == kind.value for kind in kinds))

    @property
    def _answer(self) -> Incumbent:
        return answer_of(self._state)

    def _for_each(self, function: Function, shared: PyTree, own: PyTree, keeps: bool = True) -> Any:
        """Call a JAX `function(shared, own)` for each run. Its program is kept if it `keeps`."""
        outer = np.ndim(self._space.lower) - 1
        axes = np.ndim(self._status) - outer, outer
        with working_precision(self._space.dtype):
            if keeps:
                found = programs.call(_mapped_once(function, *axes), shared, own)
            else:
                found = jax.jit(_mapped(function, *axes))(shared, own)
        return found if checks.is_traced(found) else jax.device_get(found)

    def _candidate(self, vector: Numbers) -> Candidate:
        if self._on_host or not isinstance(vector, np.ndarray):
            return self._layout.unflatten(vector)
        with working_precision(vector.dtype), jax.ensure_compile_time_eval():
            return self._layout.unflatten(vector, jax.device_put)

    def _repeat(self, index: int) -> "Result":
        names = ["_state", "_termination", "_diagnostics"]
        if np.ndim(self._space.lower) > 1:
            names.append("_space")
        parts = {name: getattr(self, name) for name in names}
        return dataclasses.replace(self, **jax.tree.map(operator.itemgetter(index), parts))

    def _no_value(self) -> Numbers:
        return ~array_module(self._status).isfinite(self._answer.value)

    def _unjudged(self) -> Numbers:
        if (estimate := self._termination.estimate) is None:
            return np.False_
        return ~self._termination.final | (estimate.count == 0)

    def _missed_target(self) -> Numbers:
        target, estimate = self._state._limits.target, self._termination.estimate
        met = self._status == Status.TARGET
        if estimate is not None:
            met = confirms(estimate, self._answer.violation, target)
        return (target > -np.inf) & ~met

    def _need_values(self, name: str) -> None:
        if checks.is_traced(self._status):
            raise ValueError(f"result.{name} needs the host: read it outside jit and vmap")


@dataclasses.dataclass(frozen=True)
class Reporter:
    """A maker of one call's results, from its run as it stands."""

    setup: Setup
    layout: Layout
    seed: Words
    maximize: bool
    single: bool
    """True if the result has no axis of repeats."""
    on_host: bool
    trials: list[Trial] | None = None

    def __call__(
        self, outcome: Outcome, aux: PyTree = None, stale: Numbers = False, warns_at: int = 0
    ) -> Result:
        """Build the result. Its warnings go `warns_at` frames up, if that is above 0."""
        (algorithm, space, traits), (run, termination) = self.setup, outcome
        status = termination.status
        if self.on_host and Status.IDLE in status and repeats_no_point(self.setup):
            status = np.where(status == Status.IDLE, np.int32(Status.EXHAUSTED), status)
        with usual_promotion():
            diagnostics = diagnostics_of(self.setup, run, stale)
        if warns_at:
            warn_of_loose_equalities(diagnostics, traits.equality_tolerance, warns_at + 1)
        termination = termination._replace(status=status, polished=None)
        parts = run.states, termination, diagnostics, trimmed(run.history, run.loop)
        state, termination, diagnostics, history = (
            jax.tree.map(lambda r: r[0, ...], parts) if self.single else parts
        )
        given = algorithm, space, self.seed, aux, self.maximize, self.on_host
        result = Result(state, termination, diagnostics, self.layout, history, *given)
        if self.trials is not None:
            vars(result)["_trials"] = self.trials, len(self.trials)
        return result
