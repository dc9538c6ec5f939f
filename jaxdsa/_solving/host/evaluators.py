"""The host executors that evaluate their own batches: in plain Python, or by a JAX function."""

import contextlib
import dataclasses
import functools
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdsa._core.driver import Setup
from jaxdsa._core.history import Origin
from jaxdsa._jax import programs
from jaxdsa._jax.devices import default_device, on_accelerator, usual_promotion
from jaxdsa._jax.programs import tuned
from jaxdsa._jax.sharding import is_sharded
from jaxdsa._problem.constraints import ConstraintValues
from jaxdsa._problem.objective import Objective
from jaxdsa._problem.residuals import reduced
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._problem.trials import Trial, described
from jaxdsa._solving.host.executor import HostExecutor
from jaxdsa._solving.host.kernels import synchronous_cpu
from jaxdsa._types import Numbers, PyTree
from jaxdsa._worker_calls import Timed, call_once, timed, with_gradient

_OUTSIDE_CONSTRAINTS = (
    "jaxdsa: fun was called at a point that violates the constraints. With skip_infeasible=True "
    "it never is."
)

_DEAD_WORKER = (
    "jaxdsa: a worker died. fun ended its process, crashed or ran out of memory, or the worker "
    "could not import what fun needs. With a checkpoint, the same call goes on from here."
)
_ALL_FAILED = "jaxdsa: every evaluation of the first batch failed, so on_error='skip' gave up."

_STEP = np.finfo(np.float64).eps ** (1 / 3)
_LARGEST_COPIED = 2**18
"""An objective with more numbers than this stays on JAX's own device, whose dispatch is slower."""
_ALL = slice(None)


def _constraint_jacobian(objective: Objective, point: np.ndarray) -> np.ndarray:
    """Differentiate the constraints alone, by central differences inside the box."""
    space = objective.space
    lower, upper = space.sides()
    sizes = np.maximum(
        abs(point), 1e-3 * np.minimum(space.first_unit * space.decode_slope(point), 1)
    )
    rows = []
    for axis, step in enumerate(_STEP * sizes * ~space.whole()):
        ends = np.tile(point, (2, 1))
        ends[:, axis] = np.clip(ends[:, axis] + [step, -step], lower[axis], upper[axis])
        above, below = (np.concatenate(objective.constraint_values(np, end)) for end in ends)
        with np.errstate(invalid="ignore"):
            rows.append((above - below) / (ends[0, axis] - ends[1, axis] or 1))
    return np.array(rows)


def _given_jacobian(
    objective: Objective, point: np.ndarray, returned: PyTree, gradient: PyTree
) -> np.ndarray:
    """Build the (D, 1 + constraints) Jacobian from what `fun` and `gradient` returned."""
    columns = objective.gradient_rows(gradient).T
    if (weighting := objective.weighting) is not None:
        returned = objective.value_in(returned)
        residuals = weighting.standardized(np, returned, None, np.float64)
        if len(residuals) != columns.shape[1]:
            raise ValueError(
                f"gradient must give a row for each of the {len(residuals)} residuals, and gave "
                f"{columns.shape[1]}"
            )
        cost, slope, _ = weighting.loss.factors(np, residuals)
        columns = weighting.weighted(np, columns, returned, None) * slope / cost**0.5
        residuals = weighting.loss.softened(np, residuals)
        if objective.traits.fitting:
            return reduced(np, residuals, columns)
        columns = 2 * columns @ residuals[:, None]
    elif columns.shape[1] != 1:
        raise ValueError(f"gradient must be shaped like x, but has {columns.shape[1]} such rows")
    columns = -columns if objective.maximize else columns
    if not objective.separate_constraints:
        return columns
    return np.hstack([columns, _constraint_jacobian(objective, point)])


def _is_infeasible(constraints: ConstraintValues | None) -> bool:
    return constraints is not None and not constraints.allow_objective


@contextlib.contextmanager
def _noting(constraints: Iterable[ConstraintValues | None]) -> Iterator[None]:
    """Say in an error of `fun` if it was called where one of these is violated."""
    try:
        yield
    except Exception as error:
        if any(map(_is_infeasible, constraints)):
            error.add_note(_OUTSIDE_CONSTRAINTS)
        raise


class PythonExecutor(HostExecutor):
    """It calls a Python `fun` exactly once for each evaluation counted."""

    def __init__(
        self,
        setup: Setup,
        origin: Origin,
        objective: Objective,
        trials: list[Trial] | None = None,
        executor: Executor | None = None,
        workers: int | None = None,
        after_each: Callable[[], None] | None = None,
        note_constraints: Callable[[np.ndarray, ConstraintValues], None] | None = None,
    ) -> None:
        """Begin the swarms.

        Args:
            workers: So many calls are kept running. The run proceeds before they end where it can.
            after_each: Called after each evaluation, to save a slow batch or cut it short.
            note_constraints: Given each point whose constraints are evaluated, and their values.
        """
        super().__init__(setup, origin, trials, compiles_first=bool(workers))
        self._objective, self._executor, self._workers = objective, executor, workers
        self._after_each, self._note_constraints = after_each, note_constraints
        self._jobs: dict[int, ConstraintValues | None] = {}
        """The rows that wait for `fun`, with the values of their separate constraints."""
        self._running: dict[Future[Timed], int] = {}
        self._takes_rows = False
        """True if a vectorized `fun` has been seen to take a batch that is not square."""
        self._may_proceed = workers is not None
        self._first_batch, self._errors = 0, list[Exception]()

    def evaluate(self) -> None:
        objective, rows = self._objective, self.pending()
        is_watched = self._executor or self._after_each or self._trials is not None
        is_plain = not (objective.separate_constraints or objective.returns_constraints)
        if is_plain and not (is_watched or objective.vectorized or self.batch.jacobian_rows):
            self._call_quickly(rows)
            return
        for row in rows.tolist():
            if row not in self._jobs:
                self._add_job(row)
        self._first_batch = len(self._jobs) if self.batch.loop < 0 else self._first_batch
        self._call_in_workers(self._executor) if self._executor else self._call_here()

    def settle(self) -> None:
        while self._running:
            self._finish_some()

    def _call_quickly(self, rows: np.ndarray) -> None:
        """Tell the values together. To tell each alone takes as long as a cheap function does."""
        objective, batch, values = self._objective, self.batch, []
        fun, read, tails = objective.fun, objective.read, [objective.args] * len(rows)
        if batch.keys is not None:
            tails = list(map(objective.trailing_arguments, batch.keys[rows]))
        candidates = objective.layout.each(batch.points.take(rows, axis=0))
        try:
            for x, tail in zip(candidates, tails, strict=True):
                values.append(read(np, fun(x, *tail), None, np.float64).value)
        finally:
            self.tell(rows[: len(values)], values)

    def _add_job(self, row: int) -> None:
        """Evaluate a new candidate's own constraints, and skip it if they forbid the call."""
        objective, separate = self._objective, None
        if objective.separate_constraints:
            separate = objective.constraint_values(np, self.batch.points[row])
        if objective.traits.skip_infeasible and _is_infeasible(separate):
            self._tell_joined(row, None, separate)
            self.tell(row, np.nan, called=False)
        else:
            self._jobs[row] = separate

    def _call_of(self, row: int) -> tuple[Any, ...]:
        """Give the arguments of `timed`."""
        objective, point = self._objective, self.batch.points[row]
        point = point[None] if objective.vectorized else point
        call: tuple[Any, ...] = objective.fun, objective.layout.unflatten(point)
        if row in self.batch.jacobian_rows:
            call = with_gradient, *call, objective.gradient, objective.layout.unflatten(point)
        return objective.skips_errors, *call, *objective.trailing_arguments(self.batch.key(row))

    def _call_here(self) -> None:
        jacobian_rows = self.batch.jacobian_rows
        for row in sorted(self._jobs, key=lambda row: row not in jacobian_rows):
            if self._objective.vectorized and row not in jacobian_rows:
                self._call_together()
                return
            self._finish(row, functools.partial(timed, *self._call_of(row)))
            if self._after_each is not None:
                self._after_each()

    def _call_together(self) -> None:
        objective, jobs, self._jobs = self._objective, self._jobs, {}
        rows = np.array(list(jobs))
        # A square array would hide that `fun` has its candidates, or its constraints, in columns.
        square = len(rows) == objective.space.dim
        split = (square or objective.returns_constraints) and len(rows) > 1 and not self._takes_rows
        key = self.batch.key(rows[int(split and square)])
        for part in (rows[1:], rows[:1]) if split else (rows,):
            points = self.batch.points[part]
            with _noting(jobs.values()):
                (values, own, _), seconds, _ = timed(False, objective.call, np, points, key)
            for index, row in enumerate(part.tolist()):
                its_own = own and ConstraintValues(*(side[index] for side in own))
                self._tell_joined(row, its_own, jobs[row])
            self.tell(part, values, seconds=seconds)
        self._takes_rows = True

    def _call_in_workers(self, executor: Executor) -> None:
        """Finish calls as they return. On an exception, keep the finished and cancel the rest."""
        most = self._workers or np.inf
        try:
            while self._jobs:
                begun = set(self._running.values())
                for row in self._jobs:
                    if row not in begun and len(self._running) < most:
                        self._running[_submitted(executor, *self._call_of(row))] = row
                if self._may_proceed and len(self._running) < most and self._proceeds():
                    return
                self.settle() if self._workers is None else self._finish_some()
        except BaseException as error:
            # All are cancelled first, since reading a value may raise again.
            for future in [future for future in self._running if not future.cancel()]:
                if future.done() and future.exception() is None:
                    self._finish(self._running[future], future.result)
            if isinstance(error, BrokenExecutor):
                error.add_note(_DEAD_WORKER)
            raise

    def _proceeds(self) -> bool:
        """Get another candidate for an idle worker. If none comes, one must finish first."""
        if (moved := self.proceed_early()) is None:
            return False
        self._jobs = {moved[row]: separate for row, separate in self._jobs.items()}
        self._running = {future: moved[row] for future, row in self._running.items()}
        self._may_proceed = self.batch.wanted.sum() > len(moved)
        return True

    def _finish_some(self) -> None:
        """Wait for at least one call."""
        done, _ = wait(self._running, return_when=FIRST_COMPLETED)
        for future in sorted(done, key=self._running.__getitem__):
            self._finish(self._running.pop(future), future.result)
        self._may_proceed = self._workers is not None
        if self._after_each is not None:
            self._after_each()

    def _finish(self, row: int, call: Callable[[], Timed]) -> None:
        objective, separate = self._objective, self._jobs.pop(row)
        with _noting([separate]):
            returned, seconds, error = call()
        if error is not None:
            self._skip(row, separate, seconds, error)
            return
        has_gradient, count = row in self.batch.jacobian_rows, 1 if objective.vectorized else None
        returned, gradient = returned if has_gradient else (returned, None)
        value, own, _ = objective.read(np, returned, count, np.float64)
        if has_gradient:
            point = self.batch.points[row]
            self.tell_jacobian(row, _given_jacobian(objective, point, returned, gradient))
            value, own = np.ravel(value)[0], own and ConstraintValues(*map(np.ravel, own))
        self._tell_joined(row, own, separate)
        self.tell(row, value, seconds=seconds)

    def _skip(
        self, row: int, separate: ConstraintValues | None, seconds: float, error: Exception
    ) -> None:
        if not self._objective.returns_constraints:
            self._tell_joined(row, None, separate)
        if row in self.batch.jacobian_rows:
            self.tell_jacobian(row, np.nan)
        self.tell(row, np.nan, seconds=seconds, error=described(error))
        if len(self._errors) < self._first_batch:
            self._errors.append(error)
            if len(self._errors) == self._first_batch == len(self._trials or ()):
                self._errors[0].add_note(_ALL_FAILED)
                raise self._errors[0]

    def _tell_joined(
        self, row: int, own: ConstraintValues | None, separate: ConstraintValues | None
    ) -> None:
        if (constraints := self._objective.joined_constraints(np, own, separate)) is not None:
            self.tell_constraints(row, constraints)
            if self._note_constraints is not None:
                self._note_constraints(self.batch.points[row], constraints)


def _submitted(executor: Executor, *call: Any) -> Future[Timed]:
    return executor.submit(call_once, uuid.uuid4().hex, *call)


def in_workers(objective: Objective, executor: Executor | None) -> Objective:
    """Send single calls to the executor too, as only workers may be able to run the objective."""
    if executor is None:
        return objective

    def fun(*arguments: Any) -> Any:
        return _submitted(executor, False, objective.fun, *arguments).result().returned

    return dataclasses.replace(objective, fun=fun)


def _program(
    structure: Any, dim: int, wants_jacobian: bool, values_only: bool, example: PyTree
) -> Any:
    @usual_promotion()
    def evaluate(data: list[Array], points: Array, keys: Array | None, wanted: PyTree) -> PyTree:
        problem = jax.tree.unflatten(structure, data)
        if wants_jacobian:
            return problem.differentiate(points, keys)
        values, constraints = problem.evaluate_wanted(points, keys, wanted)
        return values, None if values_only else constraints

    return tuned(evaluate, dim, False, example)


class JaxExecutor(HostExecutor):
    """It compiles a JAX objective by itself, for the run's device.

    Compiling an algorithm takes seconds, and passing a batch between two programs takes a tenth of
    a millisecond. So in a small run, a new objective compiles only itself.
    """

    def __init__(
        self,
        setup: Setup,
        origin: Origin,
        problem: TracedProblem,
        trials: list[Trial] | None = None,
    ) -> None:
        self._problem = problem
        bare: PyTree = dataclasses.replace(problem, space=None)  # type: ignore[arg-type]
        self._data, self._structure = jax.tree.flatten(bare)
        self._by_form: dict[tuple[tuple[int, ...], bool], Any] = {}
        self._device = None if is_sharded(problem) else default_device()
        is_light = sum(map(np.size, self._data)) <= _LARGEST_COPIED
        is_light = is_light and all(map(_fits_numpy, self._data)) and not problem.calls_the_host
        # Writing out many residuals takes longer than their sum, which repays another program.
        self._drops_residuals = problem.traits.fitting and not is_light
        if is_light and self._device is not None and not on_accelerator():
            self._device, self._data = synchronous_cpu(), jax.device_get(self._data)
        self._data = jax.device_put(self._data, self._device)
        super().__init__(setup, origin, trials, remembers=False, compiles_first=True)

    def evaluate(self) -> None:
        batch, wanted = self.batch, self.batch.wanted
        points, began = batch.points.astype(self._problem.space.dtype), time.perf_counter()
        if batch.jacobian_rows:
            wanted = wanted.copy()
            wanted[batch.jacobian_rows] = False
        if not batch.jacobian_rows or wanted.any():
            found = self._call(points, batch.keys, wanted if self._problem.by_row else None)
            rows = _ALL if self._trials is None else wanted
            self._tell_found(rows, began, *jax.tree.map(lambda one: np.asarray(one)[rows], found))
        for row in batch.jacobian_rows:
            began = time.perf_counter()
            *found, jacobian = self._call(points[row], batch.key(row), None)
            self.tell_jacobian(row, jacobian)
            self._tell_found(row, began, *jax.tree.map(np.asarray, found))

    def _call(self, points: np.ndarray, keys: np.ndarray | None, wanted: PyTree) -> PyTree:
        """Evaluate a batch, or differentiate one point. Each compiles when it is first needed."""
        arguments = self._data, points, keys, wanted
        form = points.shape, self._drops_residuals and not self.batch.stencils
        if (program := self._by_form.get(form)) is None:
            kind = JaxExecutor, self._structure, programs.signature(arguments), self._device, form
            parts = self._structure, points.shape[-1], points.ndim == 1, form[1], arguments
            program = self._by_form[form] = programs.kept(kind, lambda: _program(*parts))
        return program(*arguments)

    def _tell_found(
        self, rows: Numbers, began: float, values: np.ndarray, constraints: ConstraintValues | None
    ) -> None:
        called = True
        if constraints is not None:
            self.tell_constraints(rows, constraints)
            if self._problem.traits.skip_infeasible:
                called = constraints.allow_objective
                values = np.where(called, values, np.nan)
        self.tell(rows, values, called, time.perf_counter() - began)


def _fits_numpy(array: Any) -> bool:
    """Say whether NumPy can hold the array, which it cannot if that is a key."""
    return not isinstance(array, jax.Array) or isinstance(array.dtype, np.dtype)
