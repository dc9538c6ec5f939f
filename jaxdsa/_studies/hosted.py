"""One run that Python drives: a rival's, or one of ours on a function that JAX does not trace."""

import collections
import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.driver import Setup, blank_state
from jaxdsa._core.history import History, Origin, Run, padded
from jaxdsa._core.state import Limits
from jaxdsa._core.stopping import Status
from jaxdsa._jax import programs
from jaxdsa._jax.devices import as_default, cpu_device, on_cpu, working_precision
from jaxdsa._jax.random import fold, seed_words
from jaxdsa._jax.sharding import is_sharded
from jaxdsa._problem.constraints import ConstraintValues
from jaxdsa._problem.objective import Objective
from jaxdsa._problem.tracer import Tracer
from jaxdsa._solving.host.evaluators import jax_executor, python_executor
from jaxdsa._solving.pipeline import Monitor, Pipeline
from jaxdsa._stages.check import checked_in_python
from jaxdsa._stages.diagnostics import STALE_CONSTRAINTS
from jaxdsa._stages.sequence import not_terminated, stages_after
from jaxdsa._stages.stage import Budget
from jaxdsa._studies.outcomes import as_part, constraints_at, outcome_of
from jaxdsa._studies.plan import Row
from jaxdsa._studies.record import Part
from jaxdsa._studies.rivals import Counter, Evaluate, Rival
from jaxdsa._studies.timing import Stopwatch, with_times
from jaxdsa._types import PyTree

_Evaluator = Callable[[np.ndarray, np.ndarray | None], tuple[float, ConstraintValues | None]]


_REMEMBERED_BYTES = 2**27
_BYTES_OF_ENTRY = 500


class SeenConstraints:
    """The constraints' values at the latest points that a Python run has evaluated."""

    def __init__(self) -> None:
        self._seen: collections.OrderedDict[bytes, ConstraintValues] = collections.OrderedDict()

    def keep(self, point: np.ndarray, constraints: ConstraintValues | None) -> None:
        if constraints is not None:
            self._seen[point.tobytes()] = ConstraintValues(*map(np.array, constraints))
            size = _BYTES_OF_ENTRY + point.itemsize * (len(point) + sum(constraints.counts))
            if len(self._seen) * size > _REMEMBERED_BYTES:
                self._seen.popitem(last=False)

    def at(self, point: np.ndarray) -> Part:
        """Give a point's constraints as one row, or nothing if the point has been forgotten."""
        constraints = self._seen.get(point.tobytes())
        return {} if constraints is None else {k: v[None] for k, v in constraints._asdict().items()}


class Job(NamedTuple):
    row: Row
    number: int
    repeat: int
    seed: int
    dtype: np.dtype

    @property
    def title(self) -> str:
        label, function = self.row.contender.label, self.row.task.function.name
        return f"repeat {self.repeat} of {label} on {function}, D={self.row.dim}"


class _FinishedRival(Algorithm):
    """An algorithm that stands for a finished rival. Its swarm is the rival's recommendation."""

    population: int | None = None  # type: ignore[assignment]

    def size(self, dim: int) -> int:
        return 1

    def recommend(self, swarm: jax.Array) -> jax.Array:
        return swarm


def _finished(
    setup: Setup,
    row: Row,
    objective: Objective,
    seen: SeenConstraints,
    budget: Budget,
    origin: Origin,
    status: Status,
) -> Part:
    """Take a run through the stages that it has left. Its search is over if it has a `status`."""
    executor_for, where = python_executor(objective, note_constraints=seen.keep), as_default(None)
    if row.task.jit:  # only a rival's fresh draws come here
        batches = stages_after(setup, None)[0].population
        executor_for, where = jax_executor(Tracer(objective).problem(lambda _: [batches])), on_cpu()
    with where:
        outcome = Monitor().run(Pipeline(setup, budget, None, origin, executor_for, status))
    if not row.task.jit and status == Status.RUNNING:  # a rival evaluates single points anyway
        outcome, _, stale = checked_in_python(
            outcome, dataclasses.replace(objective, traits=setup.traits), budget, True
        )
        if np.any(stale):
            raise ValueError(STALE_CONSTRAINTS)
    return jax.device_get(outcome_of(*outcome))


def _our_run(row: Row, objective: Objective, seen: SeenConstraints, key: np.ndarray) -> Part:
    traits = objective.python_traits(row.algorithm._takes_gradients)
    setup = Setup(
        row.algorithm, objective.space, dataclasses.replace(traits, noisy=row.fresh_draws)
    )
    budget = row.budget(objective.space.dtype, rechecks=bool(objective.separate_constraints))
    return _finished(
        setup, row, objective, seen, budget, (key[None], budget.search), Status.RUNNING
    )


def _jax_evaluator(objective: Objective) -> _Evaluator:
    """Evaluate a JAX problem by one program for all that differ only in their data."""
    traced = Tracer(objective).one_point()
    empty, cpu = dataclasses.replace(traced, data=()), None if is_sharded(traced) else cpu_device()
    # The last array ties the program to the CPU, even if the function reads no data.
    data = jax.device_put((traced.data, np.zeros(0, np.int32)), cpu)

    def at(data: PyTree, point: np.ndarray, key: np.ndarray | None) -> PyTree:
        return dataclasses.replace(empty, data=data[0])(point, key)

    program = programs.kept(
        (_jax_evaluator, programs.signature(traced)), lambda: jax.jit(at, keep_unused=True)
    )

    def measure(point: np.ndarray, key: np.ndarray | None) -> tuple[float, ConstraintValues | None]:
        value, constraints = program(data, point, key)
        return np.asarray(value).item(), constraints and ConstraintValues(
            *map(np.asarray, constraints)
        )

    return measure


def _python_evaluator(objective: Objective, seen: SeenConstraints) -> _Evaluator:
    def measure(point: np.ndarray, key: np.ndarray | None) -> tuple[float, ConstraintValues | None]:
        value, constraints, _ = objective.outcome(np, point, key)
        seen.keep(point, constraints)
        return np.asarray(value).item(), constraints

    return measure


def _evaluator(row: Row, objective: Objective, seen: SeenConstraints, key: np.ndarray) -> Evaluate:
    measure = _jax_evaluator(objective) if row.task.jit else _python_evaluator(objective, seen)
    calls = itertools.count()
    if not objective.traits.keyed:
        return lambda point: measure(point, None)
    return lambda point: measure(point, fold(key[None], np.array([next(calls)]))[0])


def _as_run(
    setup: Setup, counter: Counter, returned: object, key: np.ndarray, limits: Limits
) -> Run:
    """Present a rival's search as one of ours that made a loop for each evaluation."""
    assert counter.best is not None
    space, recommended = setup.space, counter.best.point
    x = getattr(returned, "x", returned)
    if setup.traits.noisy and isinstance(x, np.ndarray | jax.Array | list):
        recommended = counter.decoded(x)
    best = jax.tree.map(lambda part: np.asarray(part, space.dtype), counter.best)
    state = dataclasses.replace(
        blank_state(setup.traits, best.point, key, limits),
        swarm=space.encode(recommended),
        nfev=np.int32(counter.nfev),
        nit=np.int32(counter.nfev),
        nan_count=np.int32(counter.nan_count),
        _incumbent=best,
        _counts=counter.constraint_counts,
    )
    spent, values = np.transpose(counter.history or [(0, np.inf)])[..., None]
    history = History(values.astype(space.dtype), *[spent.astype(np.int32)] * 2)
    states = jax.tree.map(lambda leaf: np.asarray(leaf)[None], state)
    return Run(states, padded(history), states.nit[0])


def _rival_run(
    rival: Rival, row: Row, objective: Objective, seen: SeenConstraints, key: np.ndarray
) -> Part:
    space, traits = objective.space, dataclasses.replace(objective.traits, noisy=row.fresh_draws)
    budget, evaluate = row.budget(space.dtype), _evaluator(row, objective, seen, key)
    counter = Counter(rival, evaluate, space, traits, int(budget.search.max_evals))
    returned = counter.search(objective, seed=int(key[0]) // 2 or 1)
    setup = Setup(_FinishedRival(), space, traits)
    run = _as_run(setup, counter, returned, key, budget.search)
    if not row.fresh_draws:
        return outcome_of(run, not_terminated(setup, 1))
    # A rival that stops early gets no more fresh draws than one that does not.
    draws = budget.appraisal - budget.search.max_evals
    budget = budget._replace(appraisal=np.int32(counter.nfev + draws))
    return _finished(setup, row, objective, seen, budget, run, Status.BUDGET)


def run_job(job: Job) -> Part:
    row, optimizer = job.row, job.row.contender.algorithm
    rows, repeats = np.array([job.number], np.int32), np.array([job.repeat], np.int32)
    key = fold(seed_words(job.seed)[None], repeats)[0]
    watch, seen = Stopwatch(), SeenConstraints()
    try:
        with working_precision(job.dtype):
            objective = row.task.objective(row.dim, job.dtype, job.repeat)
            with watch.running():
                if isinstance(optimizer, Rival):
                    outcome = _rival_run(optimizer, row, objective, seen, key)
                else:
                    outcome = _our_run(row, objective, seen, key)
            if row.task.jit and objective.traits.constrained:
                traced = Tracer(objective).problem(lambda _: [1])
                outcome |= programs.call_on_cpu(job.dtype, constraints_at, traced, outcome["x"])
            else:
                outcome |= seen.at(np.asarray(outcome["x"][0]))
    except Exception as error:
        error.add_note(f"This arose in {job.title}.")
        raise
    return with_times(as_part(outcome, rows, repeats), watch.seconds, watch.compile_seconds)
