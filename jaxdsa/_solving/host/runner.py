"""The runner of swarms whose objective is any Python function."""

import dataclasses
import functools
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future, as_completed
from typing import Any

import numpy as np

from jaxdsa import _worker_calls
from jaxdsa._core.run import Run
from jaxdsa._problem.constraints import Levels
from jaxdsa._problem.derivatives import given_slopes
from jaxdsa._problem.objective import CallResult, Objective
from jaxdsa._solving.host.run import HostRun, Pending
from jaxdsa._storage.saved import Saved
from jaxdsa._types import Candidate, Function

_OUTSIDE_CONSTRAINTS = (
    "jaxdsa: fun was called at a point that violates the constraints. With skip_infeasible=True "
    "it never is."
)

_Evaluation = tuple[int, Candidate, tuple[Any, ...]]


class BatchByBatch:
    """What a `Monitor` needs of a `HostRun`. A subclass evaluates its candidates."""

    run: HostRun

    @property
    def running(self) -> bool:
        return self.run.running

    @property
    def nfev(self) -> int:
        return self.run.nfev

    def snapshot(self) -> Run:
        return self.run.snapshot()

    def saved(self) -> Saved:
        return self.run.saved()

    def restore(self, saved: Saved) -> None:
        self.run.restore(saved)

    def start(self) -> None:
        if self.run.loop < 0:
            self.advance(0)

    def advance(self, seconds: float) -> None:
        raise NotImplementedError


@dataclasses.dataclass
class HostRunner(BatchByBatch):
    """A runner that calls a Python `fun` exactly once for each evaluation counted."""

    run: HostRun
    objective: Objective
    skip_infeasible: bool
    executor: Executor | None
    after_each: Callable[[], None] | None = None
    """This is called after each evaluation, so that a slow batch can be saved or cut short."""
    _takes_rows: bool = False
    """True if a vectorized `fun` has been seen to take a batch that is not square."""
    _separate: dict[int, Levels] = dataclasses.field(default_factory=dict)
    """The separate constraints' levels, by row, while they wait for those that `fun` returns."""

    def advance(self, seconds: float) -> None:
        """Make one loop."""
        run, loop = self.run, self.run.loop
        while run.loop == loop:
            pending = run.pending()
            if len(pending.rows):
                self._evaluate(pending)
                if run.remembers:
                    run.pending()  # fills in the doubles
            run.proceed()

    def _evaluate(self, pending: Pending) -> None:
        infeasible: set[int] = set()
        if self.objective.constraints and self.objective.gives_levels:
            each = (self.objective.levels(np, point) for point in pending.points)
            self._separate = dict(zip(pending.rows.tolist(), each, strict=True))
        elif self.objective.constraints:
            allowed = self._measure(pending)
            if self.skip_infeasible:
                self.run.tell(pending.rows[~allowed], np.nan, called=False)
                pending = _part(pending, allowed)
            else:
                infeasible = set(pending.rows[~allowed].tolist())
        if sloped := self.run.sloped():
            is_sloped = np.isin(pending.rows, sloped)
            self._call_with_gradient(_part(pending, is_sloped))
            pending = _part(pending, ~is_sloped)
        if not self.objective.vectorized:
            self._call_each(pending, infeasible)
        elif len(pending.rows):
            try:
                self._call_together(pending)
            except Exception as error:
                _note_if(bool(infeasible), error)
                raise

    def _measure(self, pending: Pending) -> np.ndarray:
        """Evaluate the constraints, and give where they allow the objective."""
        allowed = []
        for row, point in zip(pending.rows.tolist(), pending.points, strict=True):
            levels = self.objective.levels(np, point)
            self._tell_levels(row, None, levels)
            allowed.append(levels.allow_objective)
        return np.array(allowed)

    def _tell_levels(self, row: int, own: Levels | None, separate: Levels | None) -> None:
        if (levels := self.objective.all_levels(np, own, separate)) is not None:
            self.run.tell_levels(row, levels)

    def _tell(self, row: int, outcome: CallResult) -> None:
        if outcome.levels is not None:
            self._tell_levels(row, outcome.levels, self._separate.get(row))
        self.run.tell(row, outcome.value)

    def _call_with_gradient(self, pending: Pending) -> None:
        objective, count = self.objective, 1 if self.objective.vectorized else None
        assert callable(objective.gradient)
        both = functools.partial(_worker_calls.with_gradient, objective.fun, objective.gradient)
        points = dict(zip(pending.rows.tolist(), pending.points, strict=True))

        def finish(row: int, function: Function, *arguments: Any) -> None:
            (returned, gradient), point = function(*arguments), points[row]
            value, own, _ = objective.read(np, returned, count, np.float64)
            slopes = given_slopes(objective, self.run.space, point, returned, gradient)
            self.run.tell_slopes(row, slopes)
            own = own and Levels(*map(np.ravel, own))
            self._tell(row, CallResult(np.ravel(value)[0], own, None))

        calls = []
        for index, (row, point) in enumerate(points.items()):
            copies = [objective.layout.unflatten(point[None] if count else point) for _ in "ab"]
            key = None if pending.keys is None else pending.keys[index]
            calls.append((row, copies, objective.trailing_arguments(key)))
        if self.executor is not None:
            _finish_in_workers(self.executor, both, calls, finish, self.after_each)
            return
        for row, copies, tail in calls:
            finish(row, both, copies, *tail)
            if self.after_each is not None:
                self.after_each()

    def _call_together(self, pending: Pending) -> None:
        rows, points, keys = pending
        # A square array would hide that `fun` has its candidates, or its constraints, in columns.
        square = len(rows) == points.shape[1]
        split = (square or self.objective.gives_levels) and len(rows) > 1
        split = split and not self._takes_rows
        key = None if keys is None else keys[int(split and square)]
        for part in (slice(1, None), slice(1)) if split else (slice(None),):
            values, own, _ = self.objective.call(np, points[part], key)
            for row, *levels in zip(rows[part].tolist(), *own, strict=True) if own else ():
                self._tell_levels(row, Levels(*levels), self._separate.get(row))
            self.run.tell(rows[part], values)
        self._takes_rows = True

    def _call_each(self, pending: Pending, infeasible: set[int]) -> None:
        objective, rows = self.objective, pending.rows.tolist()
        fun, read, candidates = objective.fun, objective.read, objective.layout.each(pending.points)
        tails = [objective.args] * len(rows)
        if pending.keys is not None:
            tails = list(map(objective.trailing_arguments, pending.keys))

        def finish(row: int, function: Function, *arguments: Any) -> None:
            try:
                returned = function(*arguments)
            except Exception as error:
                _note_if(row in infeasible, error)
                raise
            self._tell(row, read(np, returned, None, np.float64))

        calls = zip(rows, candidates, tails, strict=True)
        if self.executor is not None:
            _finish_in_workers(self.executor, fun, calls, finish, self.after_each)
        elif self.after_each is not None or infeasible or objective.gives_levels:
            for row, x, tail in calls:
                finish(row, fun, x, *tail)
                if self.after_each is not None:
                    self.after_each()
        else:  # telling each value alone would take as long as a cheap function does
            values = []
            try:
                for _, x, tail in calls:
                    values.append(read(np, fun(x, *tail), None, np.float64).value)
            finally:
                self.run.tell(pending.rows[: len(values)], values)


def in_workers(objective: Objective, executor: Executor | None) -> Objective:
    """Send single calls to the executor too, as only workers may be able to run the objective."""
    if executor is None:
        return objective

    def fun(*arguments: Any) -> Any:
        return executor.submit(
            _worker_calls.call_once, uuid.uuid4().hex, objective.fun, *arguments
        ).result()

    return dataclasses.replace(objective, fun=fun)


def _note_if(infeasible: bool, error: Exception) -> None:
    if infeasible:
        error.add_note(_OUTSIDE_CONSTRAINTS)


def _part(pending: Pending, index: slice | np.ndarray) -> Pending:
    rows, points, keys = pending
    return Pending(rows[index], points[index], None if keys is None else keys[index])


def _finish_in_workers(
    executor: Executor,
    fun: Function,
    calls: Iterable[_Evaluation],
    finish: Callable[[int, Function], None],
    after_each: Callable[[], None] | None,
) -> None:
    """Finish calls as they return. On leaving early, keep the finished and cancel the rest."""
    futures: dict[Future[Any], int] = {}
    try:
        for row, x, tail in calls:
            futures[executor.submit(_worker_calls.call_once, uuid.uuid4().hex, fun, x, *tail)] = row
        for future in as_completed(futures):
            finish(futures.pop(future), future.result)
            if after_each is not None:
                after_each()
    finally:
        for future in futures:
            future.cancel()
        for future in filter(_succeeded, futures):
            finish(futures[future], future.result)


def _succeeded(future: Future[Any]) -> bool:
    return future.done() and not future.cancelled() and future.exception() is None
