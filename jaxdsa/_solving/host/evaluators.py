"""What answers the host executor's batches: plain Python, or a compiled JAX function."""

import dataclasses
import functools
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future, as_completed
from typing import Any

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
from jaxdsa._problem.objective import CallResult, Objective
from jaxdsa._problem.residuals import reduced
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._solving.host.executor import HostExecutor, Pending
from jaxdsa._solving.host.kernels import synchronous_cpu
from jaxdsa._types import Candidate, Function, PyTree

_OUTSIDE_CONSTRAINTS = (
    "jaxdsa: fun was called at a point that violates the constraints. With skip_infeasible=True "
    "it never is."
)

_STEP = np.finfo(np.float64).eps ** (1 / 3)
_LARGEST_COPIED = 2**18
"""An objective with more numbers than this stays on JAX's own device, whose dispatch is slower."""
_ALL = slice(None)

_Evaluation = tuple[int, Candidate, tuple[Any, ...]]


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


@dataclasses.dataclass
class PythonEvaluator:
    """An evaluator that calls a Python `fun` exactly once for each evaluation counted."""

    run: HostExecutor
    objective: Objective
    executor: Executor | None = None
    after_each: Callable[[], None] | None = None
    """This is called after each evaluation, so that a slow batch can be saved or cut short."""
    note_constraints: Callable[[np.ndarray, ConstraintValues], None] | None = None
    """This is given each point whose constraints are evaluated, and their values."""
    _takes_rows: bool = False
    """True if a vectorized `fun` has been seen to take a batch that is not square."""
    _separate: dict[int, ConstraintValues] = dataclasses.field(default_factory=dict)
    """The separate constraints' values, by row, while they wait for those that `fun` returns."""

    def __call__(self) -> None:
        if len((pending := self.run.pending()).rows):
            self._evaluate(pending)
            if self.run.remembers:
                self.run.pending()  # This fills in the rows that repeat a point of the batch.

    def _evaluate(self, pending: Pending) -> None:
        infeasible: set[int] = set()
        if self.objective.separate_constraints and self.objective.returns_constraints:
            each = (self.objective.constraint_values(np, point) for point in pending.points)
            self._separate = dict(zip(pending.rows.tolist(), each, strict=True))
        elif self.objective.separate_constraints:
            allowed = self._measure(pending)
            if self.objective.traits.skip_infeasible:
                self.run.tell(pending.rows[~allowed], np.nan, called=False)
                pending = _part(pending, allowed)
            else:
                infeasible = set(pending.rows[~allowed].tolist())
        if jacobian_rows := self.run.jacobian_rows():
            with_jacobian = np.isin(pending.rows, jacobian_rows)
            self._call_with_gradient(_part(pending, with_jacobian))
            pending = _part(pending, ~with_jacobian)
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
            constraints = self.objective.constraint_values(np, point)
            self._tell_constraints(row, None, constraints)
            allowed.append(constraints.allow_objective)
        return np.array(allowed)

    def _tell_constraints(
        self, row: int, own: ConstraintValues | None, separate: ConstraintValues | None
    ) -> None:
        if (constraints := self.objective.joined_constraints(np, own, separate)) is not None:
            self.run.tell_constraints(row, constraints)
            if self.note_constraints is not None:
                self.note_constraints(self.run.points(np.array([row]))[0], constraints)

    def _tell(self, row: int, outcome: CallResult) -> None:
        if outcome.constraints is not None:
            self._tell_constraints(row, outcome.constraints, self._separate.get(row))
        self.run.tell(row, outcome.value)

    def _call_with_gradient(self, pending: Pending) -> None:
        objective, count = self.objective, 1 if self.objective.vectorized else None
        assert callable(objective.gradient)
        both = functools.partial(_worker_calls.with_gradient, objective.fun, objective.gradient)
        points = dict(zip(pending.rows.tolist(), pending.points, strict=True))

        def finish(row: int, function: Function, *arguments: Any) -> None:
            (returned, gradient), point = function(*arguments), points[row]
            value, own, _ = objective.read(np, returned, count, np.float64)
            jacobian = _given_jacobian(objective, point, returned, gradient)
            self.run.tell_jacobian(row, jacobian)
            own = own and ConstraintValues(*map(np.ravel, own))
            self._tell(row, CallResult(np.ravel(value)[0], own, None))

        calls = []
        for index, (row, point) in enumerate(points.items()):
            copies = [objective.layout.unflatten(point[None] if count else point) for _ in range(2)]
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
        split = (square or self.objective.returns_constraints) and len(rows) > 1
        split = split and not self._takes_rows
        key = None if keys is None else keys[int(split and square)]
        for part in (slice(1, None), slice(1)) if split else (slice(None),):
            values, own, _ = self.objective.call(np, points[part], key)
            for row, *constraints in zip(rows[part].tolist(), *own, strict=True) if own else ():
                self._tell_constraints(row, ConstraintValues(*constraints), self._separate.get(row))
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
        elif self.after_each is not None or infeasible or objective.returns_constraints:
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
        if not jacobian_rows or run.count_wanted() > len(jacobian_rows):
            self._tell(_ALL, *self._call(points, keys, run.wanted() if self._by_row else None))
        for row in jacobian_rows:
            value, constraints, jacobian = self._call(
                points[row], None if keys is None else keys[row]
            )
            run.tell_jacobian(row, jacobian)
            self._tell(row, value, constraints)

    def _call(self, points: np.ndarray, keys: np.ndarray | None, wanted: PyTree = None) -> PyTree:
        """Evaluate a batch, or differentiate one point. Each compiles when it is first needed."""
        arguments = self._data, points, keys, wanted
        form = points.shape, self._drops_residuals and not self.run.stencils()
        if (program := self._programs.get(form)) is None:
            kind = JaxEvaluator, self._structure, programs.signature(arguments), self._device, form
            parts = self._structure, self._dim, points.ndim == 1, form[1], arguments
            program = self._programs[form] = programs.kept(kind, lambda: _program(*parts))
        return program(*arguments)

    def _tell(self, rows: int | slice, values: Array, constraints: ConstraintValues | None) -> None:
        if constraints is not None:
            constraints = ConstraintValues(*map(np.asarray, constraints))
            self.run.tell_constraints(rows, constraints)
            if self._skips:
                allowed = constraints.allow_objective
                self.run.tell(rows, np.where(allowed, values, np.nan), allowed)
                return
        self.run.tell(rows, values)


def _fits_numpy(array: Any) -> bool:
    """Say whether NumPy can hold the array, which it cannot if that is a key."""
    return not isinstance(array, jax.Array) or isinstance(array.dtype, np.dtype)


def python_executor(
    objective: Objective, **options: Any
) -> Callable[[Setup, Origin], HostExecutor]:
    """Make host executors for a Python objective. The `options` are `PythonEvaluator`'s."""
    evaluator_for = functools.partial(PythonEvaluator, objective=objective, **options)
    return functools.partial(HostExecutor, evaluator_for=evaluator_for)


def jax_executor(problem: TracedProblem) -> Callable[[Setup, Origin], HostExecutor]:
    evaluator_for = functools.partial(JaxEvaluator, problem=problem)
    return functools.partial(HostExecutor, evaluator_for=evaluator_for, traced=True)
