"""One run that Python drives: a rival's, or one of ours on a function that JAX does not trace."""

import collections
import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.driver import Setup, blank_state, with_scope
from jaxdsa._core.history import History, Origin, Run, padded
from jaxdsa._core.state import Limits
from jaxdsa._core.stopping import Status
from jaxdsa._jax import programs
from jaxdsa._jax.devices import cpu_device, on_cpu, working_precision
from jaxdsa._jax.random import fold, seed_words
from jaxdsa._jax.sharding import is_sharded
from jaxdsa._problem.constraints import ConstraintValues
from jaxdsa._problem.objective import Objective
from jaxdsa._problem.tracer import Tracer
from jaxdsa._solving.host.evaluators import JaxExecutor, PythonExecutor
from jaxdsa._solving.pipeline import ExecutorFor, Monitor, Pipeline
from jaxdsa._stages.check import checked_in_python
from jaxdsa._stages.diagnostics import STALE_CONSTRAINTS
from jaxdsa._stages.sequence import not_terminated, stages_after
from jaxdsa._stages.stage import Budget
from jaxdsa._studies.outcomes import as_part, constraints_at, outcome_of, timed
from jaxdsa._studies.plan import Row
from jaxdsa._studies.record import Part
from jaxdsa._studies.rivals import Counter, Evaluate, Rival
from jaxdsa._types import PyTree

_REMEMBERED_BYTES = 2**27
_BYTES_OF_ENTRY = 500


class _SeenConstraints:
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


def _compiled_point(objective: Objective) -> Callable[[np.ndarray, np.ndarray | None], PyTree]:
    """Evaluate a JAX problem by one program for all that differ only in their data."""
    traced = Tracer(objective).one_point()
    empty, cpu = dataclasses.replace(traced, data=()), None if is_sharded(traced) else cpu_device()
    # The last array ties the program to the CPU, even if the function reads no data.
    data = jax.device_put((traced.data, np.zeros(0, np.int32)), cpu)

    def at(data: PyTree, point: np.ndarray, key: np.ndarray | None) -> PyTree:
        return dataclasses.replace(empty, data=data[0])(point, key)

    kind = _compiled_point, programs.signature(traced)
    return functools.partial(programs.kept(kind, lambda: jax.jit(at, keep_unused=True)), data)


class _HostedRun:
    """A job's problem and random stream, and the search that is made with them."""

    def __init__(self, job: Job) -> None:
        self._row, self._seen = job.row, _SeenConstraints()
        self._objective = job.row.task.objective(job.row.dim, job.dtype, job.repeat)
        self._key = fold(seed_words(job.seed), job.repeat)

    def outcome(self) -> Part:
        solver = self._row.contender.algorithm
        return self._of_rival(solver) if isinstance(solver, Rival) else self._of_algorithm()

    def constraints_at(self, answers: np.ndarray) -> Part:
        objective = self._objective
        if not (self._row.task.jit and objective.traits.constrained):
            return self._seen.at(np.asarray(answers[0]))
        traced = Tracer(objective).problem(lambda _: [1])
        return programs.call_on_cpu(objective.space.dtype, constraints_at, traced, answers)

    def _of_algorithm(self) -> Part:
        row, objective = self._row, self._objective
        traits = objective.python_traits(row.algorithm._takes_gradients)
        traits = dataclasses.replace(traits, noisy=row.fresh_draws)
        budget = row.budget(objective.space.dtype, rechecks=bool(objective.separate_constraints))
        setup = with_scope(Setup(row.algorithm, objective.space, traits), budget.search)
        return self._finished(setup, budget, (self._key[None], budget.search), Status.RUNNING)

    def _of_rival(self, rival: Rival) -> Part:
        row, objective, space = self._row, self._objective, self._objective.space
        traits = dataclasses.replace(objective.traits, noisy=row.fresh_draws)
        budget = row.budget(space.dtype)
        counter = Counter(rival, self._evaluator(), space, traits, int(budget.search.max_evals))
        returned = counter.search(objective, seed=int(self._key[0]) // 2 or 1)
        setup = Setup(_FinishedRival(), space, traits)
        run = _as_run(setup, counter, returned, self._key, budget.search)
        if not row.fresh_draws:
            return outcome_of(run, not_terminated(setup, 1))
        # A rival that stops early gets no more fresh draws than one that does not.
        draws = budget.appraisal - budget.search.max_evals
        budget = budget._replace(appraisal=np.int32(counter.nfev + draws))
        return self._finished(setup, budget, run, Status.BUDGET)

    def _evaluator(self) -> Evaluate:
        objective, calls = self._objective, itertools.count()
        is_keyed = objective.traits.keyed
        compiled = _compiled_point(objective) if self._row.task.jit else None

        def evaluate(point: np.ndarray) -> tuple[float, ConstraintValues | None]:
            key = fold(self._key[None], np.array([next(calls)]))[0] if is_keyed else None
            if compiled is None:
                value, constraints, _ = objective.outcome(np, point, key)
                self._seen.keep(point, constraints)
            else:
                value, constraints = compiled(point, key)
                constraints = constraints and ConstraintValues(*map(np.asarray, constraints))
            return np.asarray(value).item(), constraints

        return evaluate

    def _finished(self, setup: Setup, budget: Budget, origin: Origin, status: Status) -> Part:
        """Take the run through the stages that are left. With a `status`, its search is over."""
        objective, jit = self._objective, self._row.task.jit
        if jit:  # only a rival's fresh draws come here
            batches = stages_after(setup, None)[0].population
            problem = Tracer(objective).problem(lambda _: [batches])
            executor_for: ExecutorFor = functools.partial(JaxExecutor, problem=problem)
        else:
            executor_for = functools.partial(
                PythonExecutor, objective=objective, note_constraints=self._seen.keep
            )
        with on_cpu() if jit else contextlib.nullcontext():
            outcome = Monitor().run(Pipeline(setup, budget, None, origin, executor_for, status))
        if not jit and status == Status.RUNNING:  # a rival evaluates single points anyway
            objective = dataclasses.replace(objective, traits=setup.traits)
            outcome, _, stale = checked_in_python(outcome, objective, budget, True)
            if np.any(stale):
                raise ValueError(STALE_CONSTRAINTS)
        return jax.device_get(outcome_of(*outcome))


def run_job(job: Job) -> Part:
    try:
        with working_precision(job.dtype):
            run = _HostedRun(job)
            outcome, seconds, compile_seconds = timed(run.outcome)
            outcome |= run.constraints_at(outcome["x"])
    except Exception as error:
        error.add_note(f"This arose in {job.title}.")
        raise
    rows, repeats = np.array([job.number], np.int32), np.array([job.repeat], np.int32)
    return as_part(outcome, rows, repeats, seconds, compile_seconds)
