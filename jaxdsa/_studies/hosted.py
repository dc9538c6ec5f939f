"""One run that Python drives: a rival's, or one of ours on a function that JAX does not trace."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.driver import Setup, finished_state
from jaxdsa._core.history import History, padded
from jaxdsa._core.run import Run
from jaxdsa._core.state import Limits
from jaxdsa._core.stopping import Status
from jaxdsa._jax import programs
from jaxdsa._jax.precision import working_precision
from jaxdsa._jax.random import fold, seed_words
from jaxdsa._problem.constraints import Levels
from jaxdsa._problem.problem import Problem, objective_of, python_traits, tracer_of, traits_of
from jaxdsa._solving import runners
from jaxdsa._solving.course import Course, Origin
from jaxdsa._solving.host.run import HostRun
from jaxdsa._solving.messages import STALE_CONSTRAINTS
from jaxdsa._stages.budget import Budget
from jaxdsa._stages.check import checked_in_python
from jaxdsa._stages.sequence import open_verdict, stages_after
from jaxdsa._studies.contenders import Rival
from jaxdsa._studies.counter import BudgetSpent, Counter, Evaluate
from jaxdsa._studies.levels import RememberingRunner, SeenLevels, traced_levels
from jaxdsa._studies.outcomes import as_part, outcome_of
from jaxdsa._studies.plan import Row
from jaxdsa._studies.record import Part
from jaxdsa._studies.timing import Stopwatch, with_times
from jaxdsa._types import PyTree

_Evaluator = Callable[[np.ndarray, np.ndarray | None], tuple[float, Levels | None]]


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
    problem: Problem,
    seen: SeenLevels,
    budget: Budget,
    origin: Origin,
    status: Status,
) -> Part:
    """Take a run through the stages that it has left. Its search is over if it has a `status`."""

    def in_python(setup: Setup, origin: Origin) -> runners.Runner:
        run, skips = HostRun(setup, origin), setup.traits.skip_infeasible
        return RememberingRunner(run, objective_of(problem), skips, None, seen=seen)

    runner_for: runners.RunnerFor = in_python
    if row.task.jit:  # only a rival's fresh draws come here
        batches = stages_after(setup, None)[0].population
        runner_for = runners.runner_maker(
            tracer_of(problem).problem(lambda _: [batches]), fused=False
        )
    course = Course(setup, budget, None, origin, runner_for, status)
    outcome = runners.run_to_end(course)
    if not row.task.jit and status == Status.RUNNING:  # a rival evaluates single points anyway
        outcome, _, stale = checked_in_python(
            outcome, objective_of(problem), setup.traits, budget, True
        )
        if np.any(stale):
            raise ValueError(STALE_CONSTRAINTS)
    return jax.device_get(outcome_of(*outcome))


def _our_run(row: Row, problem: Problem, seen: SeenLevels, key: np.ndarray) -> Part:
    traits = python_traits(problem, row.algorithm._takes_gradients)
    setup = Setup(row.algorithm, problem.space, dataclasses.replace(traits, noisy=row.fresh_draws))
    budget = row.budget(problem.space.dtype, rechecks=bool(objective_of(problem).constraints))
    return _finished(setup, row, problem, seen, budget, (key[None], budget.search), Status.RUNNING)


def _jax_evaluator(problem: Problem) -> _Evaluator:
    """Evaluate a JAX problem by one program for all that differ only in their data."""
    traced = tracer_of(problem).one_point()
    empty, data = dataclasses.replace(traced, data=()), jax.device_put(traced.data)

    def at(data: PyTree, point: np.ndarray, key: np.ndarray | None) -> PyTree:
        return dataclasses.replace(empty, data=data)(point, key)

    program = programs.kept((_jax_evaluator, programs.signature(traced)), lambda: jax.jit(at))

    def measure(point: np.ndarray, key: np.ndarray | None) -> tuple[float, Levels | None]:
        value, levels = program(data, point, key)
        return np.asarray(value).item(), levels and Levels(*map(np.asarray, levels))

    return measure


def _python_evaluator(problem: Problem, seen: SeenLevels) -> _Evaluator:
    objective, skips = objective_of(problem), traits_of(problem).skip_infeasible

    def measure(point: np.ndarray, key: np.ndarray | None) -> tuple[float, Levels | None]:
        value, levels, _ = objective.outcome(np, point, key, skips)
        seen.keep(point, levels)
        return np.asarray(value).item(), levels

    return measure


def _evaluator(row: Row, problem: Problem, seen: SeenLevels, key: np.ndarray) -> Evaluate:
    measure = _jax_evaluator(problem) if row.task.jit else _python_evaluator(problem, seen)
    calls = itertools.count()
    if not problem.stochastic:
        return lambda point: measure(point, None)
    return lambda point: measure(point, fold(key[None], np.array([next(calls)]))[0])


def _without_equalities(evaluate: Evaluate, rival: Rival) -> Evaluate:
    """Refuse equalities that this rival could not see. Only a call shows whether `fun` has any."""

    def checked(point: np.ndarray) -> tuple[float, Levels | None]:
        value, levels = evaluate(point)
        if levels is not None and levels.counts[1]:
            raise ValueError(
                f"fun returns equalities, so the rival {rival.name} needs a parameter called "
                "'equalities'"
            )
        return value, levels

    return checked


def _supplied(counter: Counter, problem: Problem, seed: int) -> dict[str, object]:
    """The values of `contenders.SUPPLIED`."""
    objective, space, traits = objective_of(problem), problem.space, traits_of(problem)
    tolerance = np.array(traits.equality_tolerance if traits.constrained else 0, float)
    return {
        "max_evals": counter.budget,
        "seed": seed,
        "x0": None if space.x0 is None else np.array(space.x0, float),
        "constraints": counter.constraints if objective.may_have_inequalities else None,
        "equalities": counter.equalities if objective.may_have_equalities else None,
        "equality_tolerance": tolerance if tolerance.ndim else float(tolerance),
        "integrality": np.array(counter.integer),
        "noisy": traits.noisy,
    }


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
    counts = counter.nfev, counter.nan_count, counter.constraint_counts
    state = finished_state(setup.traits, space.encode(recommended), best, *counts, key, limits)
    spent, values = np.transpose(counter.history or [(0, np.inf)])[..., None]
    history = History(values.astype(space.dtype), *[spent.astype(np.int32)] * 2)
    states = jax.tree.map(lambda leaf: np.asarray(leaf)[None], state)
    return Run(states, padded(history), states.nit[0])


def _rival_run(rival: Rival, row: Row, problem: Problem, seen: SeenLevels, key: np.ndarray) -> Part:
    space, traits = problem.space, dataclasses.replace(traits_of(problem), noisy=row.fresh_draws)
    budget, evaluate = row.budget(space.dtype), _evaluator(row, problem, seen, key)
    evaluate = evaluate if rival.takes("equalities") else _without_equalities(evaluate, rival)
    counter = Counter(evaluate, space, traits, int(budget.search.max_evals))
    supplied = _supplied(counter, problem, seed=int(key[0]) // 2 or 1)
    keywords = {name: value for name, value in supplied.items() if rival.takes(name)}
    returned = None
    with contextlib.suppress(BudgetSpent):
        returned = rival.solve(counter.fun, counter.bounds, **keywords, **rival.settings)
    if counter.best is None:
        raise ValueError(
            f"The rival {rival.name} returned without calling fun. It must call the one that it is "
            "given, in this process, since that counts its evaluations."
        )
    setup = Setup(_FinishedRival(), space, traits)
    run = _as_run(setup, counter, returned, key, budget.search)
    if not row.fresh_draws:
        return outcome_of(run, open_verdict(setup, 1))
    # A rival that stops early gets no more fresh draws than one that does not.
    draws = budget.appraisal - budget.search.max_evals
    budget = budget._replace(appraisal=np.int32(counter.nfev + draws))
    return _finished(setup, row, problem, seen, budget, run, Status.BUDGET)


def run_job(job: Job) -> Part:
    row, optimizer = job.row, job.row.contender.algorithm
    rows, repeats = np.array([job.number], np.int32), np.array([job.repeat], np.int32)
    key = fold(seed_words(job.seed)[None], repeats)[0]
    watch, seen = Stopwatch(), SeenLevels()
    try:
        with working_precision(job.dtype):
            problem = row.task.problem(row.dim, job.dtype, job.repeat)
            with watch.running():
                if isinstance(optimizer, Rival):
                    outcome = _rival_run(optimizer, row, problem, seen, key)
                else:
                    outcome = _our_run(row, problem, seen, key)
            if row.task.jit and problem.constrained:
                traced = tracer_of(problem).problem(lambda _: [1])
                outcome |= jax.device_get(programs.call(traced_levels, traced, outcome["x"]))
            else:
                outcome |= seen.at(np.asarray(outcome["x"][0]))
    except Exception as error:
        error.add_note(f"This arose in {job.title}.")
        raise
    return with_times(as_part(outcome, rows, repeats), watch.seconds, watch.compile_seconds)
