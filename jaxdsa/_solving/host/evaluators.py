"""What answers the host executor's batches: plain Python, or a compiled JAX function."""

import contextlib
import dataclasses
import functools
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdsa import _worker_calls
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
from jaxdsa._solving.host.executor import HostExecutor, Pending
from jaxdsa._solving.host.kernels import synchronous_cpu
from jaxdsa._types import Numbers, PyTree
from jaxdsa._worker_calls import Timed, timed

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


class _Job(NamedTuple):
    """One candidate that waits for `fun`."""

    point: np.ndarray
    key: np.ndarray | None
    separate: ConstraintValues | None
    """The values of the constraints that are apart from `fun`."""
    wants_gradient: bool

    @property
    def is_infeasible(self) -> bool:
        return self.separate is not None and not self.separate.allow_objective


@dataclasses.dataclass
class PythonEvaluator:
    """An evaluator that calls a Python `fun` exactly once for each evaluation counted."""

    run: HostExecutor
    objective: Objective
    executor: Executor | None = None
    workers: int | None = None
    """So many calls are kept running, and the run proceeds before they end where it can."""
    after_each: Callable[[], None] | None = None
    """This is called after each evaluation, so that a slow batch can be saved or cut short."""
    note_constraints: Callable[[np.ndarray, ConstraintValues], None] | None = None
    """This is given each point whose constraints are evaluated, and their values."""

    def __post_init__(self) -> None:
        self._jobs: dict[int, _Job] = {}
        self._running: dict[Future[Timed], int] = {}
        self._takes_rows = False
        """True if a vectorized `fun` has been seen to take a batch that is not square."""
        self._may_proceed = self.workers is not None
        self._first_batch, self._errors = 0, list[Exception]()

    def __call__(self) -> None:
        objective, run, pending = self.objective, self.run, self.run.pending()
        is_watched = self.executor or self.after_each or run.trials is not None
        is_plain = not (objective.separate_constraints or objective.returns_constraints)
        if is_plain and not (is_watched or objective.vectorized or run.jacobian_rows()):
            self._call_quickly(pending)
        else:
            self._add_jobs(pending)
            self._first_batch = len(self._jobs) if run.loop < 0 else self._first_batch
            self._call_in_workers(self.executor) if self.executor else self._call_here()
        if run.remembers:
            run.pending()  # This fills in the rows that repeat a point of the batch.

    def settle(self) -> None:
        while self._running:
            self._finish_some()

    def _call_quickly(self, pending: Pending) -> None:
        """Tell the values together. To tell each alone takes as long as a cheap function does."""
        objective, values = self.objective, []
        fun, read, tails = objective.fun, objective.read, [objective.args] * len(pending.rows)
        if pending.keys is not None:
            tails = list(map(objective.trailing_arguments, pending.keys))
        try:
            for x, tail in zip(objective.layout.each(pending.points), tails, strict=True):
                values.append(read(np, fun(x, *tail), None, np.float64).value)
        finally:
            self.run.tell(pending.rows[: len(values)], values)

    def _add_jobs(self, pending: Pending) -> None:
        """Evaluate the new candidates' own constraints, and skip those that they forbid."""
        objective, with_gradient = self.objective, self.run.jacobian_rows()
        for index, row in enumerate(pending.rows.tolist()):
            if row in self._jobs:
                continue
            point = pending.points[index]
            key = None if pending.keys is None else pending.keys[index]
            separate = (
                objective.constraint_values(np, point) if objective.separate_constraints else None
            )
            job = _Job(point, key, separate, row in with_gradient)
            if objective.traits.skip_infeasible and job.is_infeasible:
                self._tell_constraints(row, job, None)
                self.run.tell(row, np.nan, called=False)
            else:
                self._jobs[row] = job

    def _call_of(self, job: _Job) -> tuple[Any, ...]:
        """Give the arguments of `timed`."""
        objective, tail = self.objective, self.objective.trailing_arguments(job.key)
        point = job.point[None] if objective.vectorized else job.point
        if not job.wants_gradient:
            return objective.skips_errors, objective.fun, objective.layout.unflatten(point), *tail
        assert callable(objective.gradient)
        both = functools.partial(_worker_calls.with_gradient, objective.fun, objective.gradient)
        return (
            objective.skips_errors,
            both,
            [objective.layout.unflatten(point) for _ in range(2)],
            *tail,
        )

    def _call_here(self) -> None:
        for row in sorted(self._jobs, key=lambda row: not self._jobs[row].wants_gradient):
            if self.objective.vectorized and not self._jobs[row].wants_gradient:
                self._call_together()
                return
            self._finish(row, functools.partial(timed, *self._call_of(self._jobs[row])))
            if self.after_each is not None:
                self.after_each()

    def _call_together(self) -> None:
        jobs, self._jobs = self._jobs, {}
        rows, points = np.array(list(jobs)), np.array([job.point for job in jobs.values()])
        # A square array would hide that `fun` has its candidates, or its constraints, in columns.
        square = len(rows) == points.shape[1]
        split = (square or self.objective.returns_constraints) and len(rows) > 1
        split = split and not self._takes_rows
        key = jobs[rows[int(split and square)]].key
        for part in (slice(1, None), slice(1)) if split else (slice(None),):
            with _noting(any(job.is_infeasible for job in jobs.values())):
                (values, own, _), seconds, _ = timed(
                    False, self.objective.call, np, points[part], key
                )
            for index, row in enumerate(rows[part].tolist()):
                its_own = own and ConstraintValues(*(side[index] for side in own))
                self._tell_constraints(row, jobs[row], its_own)
            self.run.tell(rows[part], values, seconds=seconds)
        self._takes_rows = True

    def _call_in_workers(self, executor: Executor) -> None:
        """Finish calls as they return. On an exception, keep the finished and cancel the rest."""
        most = self.workers or np.inf
        try:
            while self._jobs:
                begun = set(self._running.values())
                for row, job in self._jobs.items():
                    if row not in begun and len(self._running) < most:
                        self._running[_submitted(executor, *self._call_of(job))] = row
                if self._may_proceed and len(self._running) < most and self._proceeds():
                    return
                while self._finish_some() and self.workers is None:
                    continue
        except BaseException as error:
            for future, row in list(self._running.items()):
                if not future.cancel() and future.done() and future.exception() is None:
                    self._finish(row, future.result)
            if isinstance(error, BrokenExecutor):
                error.add_note(_DEAD_WORKER)
            raise

    def _proceeds(self) -> bool:
        """Get another candidate for an idle worker. If none comes, one must finish first."""
        if (moved := self.run.proceed_early()) is None:
            return False
        self._jobs = {moved[row]: job for row, job in self._jobs.items()}
        self._running = {future: moved[row] for future, row in self._running.items()}
        self._may_proceed = self.run.count_wanted() > len(moved)
        return True

    def _finish_some(self) -> int:
        """Wait for at least one call, and count those that are left."""
        done, _ = wait(self._running, return_when=FIRST_COMPLETED)
        for future in sorted(done, key=self._running.__getitem__):
            self._finish(self._running.pop(future), future.result)
        self._may_proceed = self.workers is not None
        if self.after_each is not None:
            self.after_each()
        return len(self._running)

    def _finish(self, row: int, call: Callable[[], Timed]) -> None:
        objective, job = self.objective, self._jobs.pop(row)
        with _noting(job.is_infeasible):
            returned, seconds, error = call()
        if error is not None:
            self._skip(row, job, seconds, error)
            return
        returned, gradient = returned if job.wants_gradient else (returned, None)
        value, own, _ = objective.read(
            np, returned, 1 if objective.vectorized else None, np.float64
        )
        if job.wants_gradient:
            self.run.tell_jacobian(row, _given_jacobian(objective, job.point, returned, gradient))
            value, own = np.ravel(value)[0], own and ConstraintValues(*map(np.ravel, own))
        self._tell_constraints(row, job, own)
        self.run.tell(row, value, seconds=seconds)

    def _skip(self, row: int, job: _Job, seconds: float, error: Exception) -> None:
        if not self.objective.returns_constraints:
            self._tell_constraints(row, job, None)
        if job.wants_gradient:
            self.run.tell_jacobian(row, np.nan)
        self.run.tell(row, np.nan, seconds=seconds, error=described(error))
        if len(self._errors) < self._first_batch:
            self._errors.append(error)
            if len(self._errors) == self._first_batch == len(self.run.trials or ()):
                self._errors[0].add_note(_ALL_FAILED)
                raise self._errors[0]

    def _tell_constraints(self, row: int, job: _Job, own: ConstraintValues | None) -> None:
        if (constraints := self.objective.joined_constraints(np, own, job.separate)) is not None:
            self.run.tell_constraints(row, constraints)
            if self.note_constraints is not None:
                self.note_constraints(job.point, constraints)


def _submitted(executor: Executor, *call: Any) -> Future[Timed]:
    return executor.submit(_worker_calls.call_once, uuid.uuid4().hex, *call)


def in_workers(objective: Objective, executor: Executor | None) -> Objective:
    """Send single calls to the executor too, as only workers may be able to run the objective."""
    if executor is None:
        return objective

    def fun(*arguments: Any) -> Any:
        return _submitted(executor, False, objective.fun, *arguments).result().returned

    return dataclasses.replace(objective, fun=fun)


@contextlib.contextmanager
def _noting(is_infeasible: bool) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if is_infeasible:
            error.add_note(_OUTSIDE_CONSTRAINTS)
        raise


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


class JaxEvaluator:
    """An evaluator that compiles a JAX objective by itself, for the run's device.

    Compiling an algorithm takes seconds, and passing a batch between two programs takes a tenth of
    a millisecond. So in a small run, a new objective compiles only itself.
    """

    def __init__(self, run: HostExecutor, problem: TracedProblem) -> None:
        self.run, self._skips = run, problem.traits.skip_infeasible
        self._dim, self._dtype = problem.space.dim, problem.space.dtype
        self._by_row = problem.by_row
        bare: PyTree = dataclasses.replace(problem, space=None)  # type: ignore[arg-type]
        self._data, self._structure = jax.tree.flatten(bare)
        self._programs: dict[tuple[tuple[int, ...], bool], Any] = {}
        self._device = None if is_sharded(problem) else default_device()
        is_light = sum(map(np.size, self._data)) <= _LARGEST_COPIED
        is_light = is_light and all(map(_fits_numpy, self._data)) and not problem.calls_the_host
        # Writing out many residuals takes longer than their sum, which repays another program.
        self._drops_residuals = problem.traits.fitting and not is_light
        if is_light and self._device is not None and not on_accelerator():
            self._device, self._data = synchronous_cpu(), jax.device_get(self._data)
        self._data = jax.device_put(self._data, self._device)

    def __call__(self) -> None:
        run, (points, keys) = self.run, self.run.whole_batch()
        points, jacobian_rows = points.astype(self._dtype), run.jacobian_rows()
        began = time.perf_counter()
        if not jacobian_rows or run.count_wanted() > len(jacobian_rows):
            found = self._call(points, keys, run.wanted() if self._by_row else None)
            rows = _ALL if run.trials is None else run.wanted()
            self._tell(rows, began, *jax.tree.map(lambda each: np.asarray(each)[rows], found))
        for row in jacobian_rows:
            began = time.perf_counter()
            *found, jacobian = self._call(points[row], None if keys is None else keys[row])
            run.tell_jacobian(row, jacobian)
            self._tell(row, began, *jax.tree.map(np.asarray, found))

    def _call(self, points: np.ndarray, keys: np.ndarray | None, wanted: PyTree = None) -> PyTree:
        """Evaluate a batch, or differentiate one point. Each compiles when it is first needed."""
        arguments = self._data, points, keys, wanted
        form = points.shape, self._drops_residuals and not self.run.stencils()
        if (program := self._programs.get(form)) is None:
            kind = JaxEvaluator, self._structure, programs.signature(arguments), self._device, form
            parts = self._structure, self._dim, points.ndim == 1, form[1], arguments
            program = self._programs[form] = programs.kept(kind, lambda: _program(*parts))
        return program(*arguments)

    def _tell(
        self, rows: Numbers, began: float, values: np.ndarray, constraints: ConstraintValues | None
    ) -> None:
        called = True
        if constraints is not None:
            self.run.tell_constraints(rows, constraints)
            if self._skips:
                called = constraints.allow_objective
                values = np.where(called, values, np.nan)
        self.run.tell(rows, values, called, time.perf_counter() - began)


def _fits_numpy(array: Any) -> bool:
    """Say whether NumPy can hold the array, which it cannot if that is a key."""
    return not isinstance(array, jax.Array) or isinstance(array.dtype, np.dtype)


def python_executor(
    objective: Objective, trials: list[Trial] | None = None, **options: Any
) -> Callable[[Setup, Origin], HostExecutor]:
    """Make host executors for a Python objective. The `options` are `PythonEvaluator`'s."""
    evaluator_for = functools.partial(PythonEvaluator, objective=objective, **options)
    return functools.partial(
        HostExecutor,
        evaluator_for=evaluator_for,
        trials=trials,
        compiles_first=bool(options.get("workers")),
    )


def jax_executor(
    problem: TracedProblem, trials: list[Trial] | None = None
) -> Callable[[Setup, Origin], HostExecutor]:
    evaluator_for = functools.partial(JaxEvaluator, problem=problem)
    return functools.partial(HostExecutor, evaluator_for=evaluator_for, traced=True, trials=trials)
