"""One swarm's state. Its fields with an underscore are the engine's, and no part of the API."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdsa import _checks as checks
from jaxdsa._jax.random import fold
from jaxdsa._jax.static import static_field
from jaxdsa._problem.layout import Layout, array_module
from jaxdsa._problem.numbers import minimized
from jaxdsa._types import Candidate, Count, Numbers, PyTree, Real


class Moments(NamedTuple):
    """The mean and spread of draws that arrive a batch at a time."""

    count: Numbers
    mean: Numbers
    squares: Numbers
    """The sum of squared deviations from the mean."""

    @classmethod
    def empty(cls, shape: tuple[int, ...], dtype: DTypeLike) -> "Moments":
        return cls(*[jnp.zeros(shape, dtype)] * 3)

    @classmethod
    def of(cls, values: Array, used: Array) -> "Moments":
        """Take the moments of the `used` values, along the last axis."""
        count = used.sum(axis=-1, dtype=values.dtype)
        mean = jnp.where(used, values / jnp.maximum(count, 1)[..., None], 0).sum(axis=-1)
        return cls(count, mean, jnp.where(used, (values - mean[..., None]) ** 2, 0).sum(axis=-1))

    def merged(self, other: "Moments") -> "Moments":
        """Merge two samples by Chan, Golub and LeVeque's update, which does not cancel."""
        count, step = self.count + other.count, other.mean - self.mean
        share = other.count / jnp.maximum(count, 1)
        between = jnp.where(self.count * share > 0, step**2 * self.count * share, 0)
        mean = self.mean + jnp.where(share > 0, share * step, 0)
        return Moments(count, mean, self.squares + other.squares + between)

    @property
    def error(self) -> Numbers:
        """The mean's standard error; NaN for fewer than two draws. NumPy stays NumPy."""
        xp = array_module(self)
        pairs = xp.where(self.count > 1, self.count * (self.count - 1), xp.nan)
        return xp.sqrt(self.squares / pairs).astype(self.mean.dtype)


def default_budget(dim: int) -> int:
    return min(max(2000 * dim, 10_000), 200_000)


class Limits(NamedTuple):
    """The limits that stop a run. All are run-time values, so changing one compiles nothing."""

    max_evals: Numbers
    max_loops: Numbers
    patience: Numbers
    target: Numbers
    """The target is in the minimized sign, and is -inf where there is none."""
    tol: Numbers | None = None
    horizon: Numbers | None = None
    """The evaluations that schedules span, where that is not `max_evals`."""
    closing: Numbers | None = None
    """The count of evaluations at which the default begins its last descent."""
    confirm: Numbers | None = None

    @classmethod
    def of(
        cls,
        dtype: DTypeLike,
        max_evals: Count | None = None,
        max_loops: Count | None = None,
        patience: Count | None = None,
        target: Real | None = None,
        tol: Real | None = None,
        confirm: Count | None = None,
    ) -> "Limits":
        """Check the limits that the user gave. None sets no limit."""

        def count(name: str, value: Numbers) -> Numbers:
            if checks.is_traced(value):
                return value.astype(np.int32)
            given = checks.LARGEST_COUNT if value is None else checks.whole_number(name, value)
            return np.int32(given)

        def level(name: str, value: Numbers) -> Numbers:
            if checks.is_traced(value):
                return value.astype(dtype)
            with np.errstate(over="ignore"):
                return np.asarray(checks.real_number(name, value), dtype)

        if tol is not None and not checks.is_traced(tol) and level("tol", tol) < 0:
            raise ValueError(f"tol must be at least 0, got {tol!r}")
        return cls(
            count("max_evals", max_evals),
            count("max_loops", max_loops),
            count("patience", patience),
            level("target", -np.inf if target is None else target),
            None if tol is None else level("tol", tol),
            confirm=None if confirm is None else count("confirm", confirm),
        )


class Incumbent(NamedTuple):
    """A point in the user's units, with what is known of it."""

    point: Numbers
    value: Numbers
    """The value is in the minimized sign, and is NaN until a number has been seen."""
    violation: Numbers | None


class Plateau(NamedTuple):
    """The best feasible value when it last improved by more than `tol`, and when that was."""

    value: Array
    nfev: Array
    nit: Array


class Survey(NamedTuple):
    """What the starting points showed, against which the answer's precision is judged."""

    highest: Array
    """The highest finite value."""
    equalities: Array
    """The largest finite size of each equality."""


class Tally(NamedTuple):
    """The searches from unrelated starts that have ended at the best minimum, and in all."""

    at_best: Numbers
    total: Numbers


class Trend(NamedTuple):
    """A noisy search's progress, which only mean values can show."""

    answer: Incumbent
    """The recommendation, with the mean value of the latest loop."""
    loop_values: Moments
    window_values: Moments
    """The values of the present `patience` loops."""
    window_start: Numbers
    best_window: Numbers
    stalled: Numbers
    """True if the last whole window was no better than an earlier one."""
    next_test: Numbers
    """The target does not stop the search again before so many evaluations."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """One swarm after some loops, as `init` and `step` give it.

    It is a pytree whose shapes and dtypes never change, so it can be the carry of a scan.

    >>> import jaxdsa
    >>> problem = jaxdsa.Problem(lambda x: (x**2).sum(), [(-5, 5)] * 3)
    >>> state = jaxdsa.init(jaxdsa.DSA(), problem, key=0)
    >>> int(state.nfev), state.best_x.shape, state.swarm.positions.shape
    (10, (3,), (10, 3))

    Attributes:
        swarm: The algorithm's own state.
        best_x: The best point evaluated, in the structure of one candidate.
        best_fun: Its value. Under noise that is the luckiest draw.
        recommended_x: Where the search now believes the optimum is. It need not have been
            evaluated. Prefer it where the objective is noisy or drifts.
        nfev: Evaluations made.
        nit: Loops made.
        nan_count: Evaluations that gave NaN.
    """

    swarm: PyTree
    nfev: Numbers
    nit: Numbers
    nan_count: Numbers
    _incumbent: Incumbent
    _improved_at: Numbers
    _evaluated_at: Numbers
    _key: Numbers
    _limits: Limits
    _plateau: Plateau | None = None
    _trend: Trend | None = None
    _survey: Survey | None = None
    _njev: Numbers | None = None
    _descent: Array | None = None
    """A `Descent`, for algorithms that search locally."""
    _tally: Tally | None = None
    _finished: Array | None = None
    """True if a stage has no more to do."""
    _recommended: Array | None = None
    _layout: Layout | None = None
    _maximize: bool = static_field(False)
    _counts: tuple[int, int] = static_field((0, 0))
    """The numbers of inequalities and equalities."""

    @property
    def best_x(self) -> Candidate:
        return self._candidate(self._incumbent.point)

    @property
    def best_fun(self) -> Array:
        return minimized(self._incumbent.value, self._maximize)

    @property
    def recommended_x(self) -> Candidate:
        return self._candidate(
            answer_of(self).point if self._recommended is None else self._recommended
        )

    def _candidate(self, point: Array) -> Candidate:
        return point if self._layout is None else self._layout.unflatten(point)


def answer_of(state: State) -> Incumbent:
    """The point that a run would report now."""
    return state._incumbent if state._trend is None else state._trend.answer


def with_answer(state: State, answer: Incumbent) -> State:
    if state._trend is None:
        return dataclasses.replace(state, _incumbent=answer)
    return dataclasses.replace(state, _trend=state._trend._replace(answer=answer))


def side_key(state: State) -> Array:
    """A key for draws outside the search. It changes with every evaluation."""
    return fold(~state._key, state.nfev)


def with_evaluations(state: State, nfev: Numbers, njev: Numbers = 0) -> State:
    """A state that has counted so many more evaluations and gradients."""
    total = None if state._njev is None else state._njev + njev
    return dataclasses.replace(state, nfev=state.nfev + nfev, _njev=total)
