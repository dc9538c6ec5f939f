"""The program that makes one call of a study, with its runs shared among the devices."""

import collections
import contextlib
import dataclasses
import functools
import threading
import time
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.run import LoopForm, each_swarm, scoped, traced_for
from jaxdsa._jax import programs
from jaxdsa._jax.devices import on_accelerator, usable_cores
from jaxdsa._jax.random import Words, fold, seed_words
from jaxdsa._jax.sharding import placed
from jaxdsa._jax.static import Static, static_field
from jaxdsa._jax.tracing import hangs_in_threads
from jaxdsa._problem.bounds import build_space
from jaxdsa._problem.constraints import ConstraintValues
from jaxdsa._problem.numbers import as_values
from jaxdsa._problem.problem import Problem
from jaxdsa._problem.space import Space
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._problem.tracer import Tracer
from jaxdsa._stages.sequence import whole_run
from jaxdsa._stages.stage import Budget
from jaxdsa._studies.batches import Call, StudyBatch, function_set_key
from jaxdsa._studies.outcomes import as_part, constraints_at, outcome_of
from jaxdsa._studies.plan import Extra, Plan
from jaxdsa._studies.record import Part
from jaxdsa._studies.tasks import Task
from jaxdsa._types import Function, PyTree
from jaxdsa.functions._bbob import BBOBFormula
from jaxdsa.functions._bbob.formulas import FORMULAS
from jaxdsa.functions._bbob.instances import Instance
from jaxdsa.functions._benchmark import Benchmark, Displacement, displacement_of

_RUNS, _BATCHES = "runs", "batches"
_WHOLE, _BY_RUN = PartitionSpec(), PartitionSpec(_RUNS)
_BY_SWARM = PartitionSpec(None, _RUNS)
"""This is for arrays with an axis of batches before that of runs."""
_FEWEST_EVALUATIONS_IN_LANES = 10_000_000
"""A batch of so many evaluations repays the longer compilation of lanes.

The count is tuned on the DSA paper's study.
"""


def _stacked(trees: list[PyTree], dtype: np.dtype | None = None) -> PyTree:
    return jax.tree.map(lambda *leaves: np.array(leaves, dtype), *trees)


def _with_noise(problem: TracedProblem, noisy: bool) -> TracedProblem:
    return dataclasses.replace(problem, traits=dataclasses.replace(problem.traits, noisy=noisy))


def _holding(problem: TracedProblem, arguments: PyTree) -> TracedProblem:
    """Give the problem other data for the last of its function's arguments."""
    values = {size: trace.holding(arguments) for size, trace in problem.values.items()}
    return dataclasses.replace(problem, values=values)


class _Branch(NamedTuple):
    formula: Static
    noisy: bool
    rotated: bool
    takes_instance: bool

    @classmethod
    def of(cls, function: Benchmark) -> "_Branch":
        formula, rotated = function.formula, function.rotation_seed is not None
        if isinstance(formula, BBOBFormula):
            return cls(Static(FORMULAS[formula.number]), False, rotated, True)
        return cls(Static(formula), function.noisy, rotated, False)

    def value(
        self, x: Array, key: Array, displacement: Displacement, instance: Instance | None
    ) -> Array:
        point = displacement.undo(x, self.rotated)
        if self.takes_instance and instance is not None:
            return self.formula.value(point, instance) + instance.minimum[0]
        return as_values(jnp, self.formula.value(point, *[key] * self.noisy), None, x.dtype)


def _nothing(x: Array, *_: object) -> Array:
    """Fill a second branch, so that a lone function rounds as it does in company."""
    return jnp.zeros((), x.dtype)


class _FunctionSet:
    """Plain functions as one, so that one compiled program serves them all.

    They are traced once, as they are now. A batch runs only its own branch.
    """

    def __init__(self, tasks: Iterable[Task], dim: int, dtype: np.dtype, noisy: bool) -> None:
        first, *others = (task.function for task in tasks)
        self._branches = tuple(dict.fromkeys(map(_Branch.of, (first, *others))))
        self._dim, self._dtype = dim, dtype
        self.blank = None
        """Where some branch takes an instance, this stands in for the functions that have none."""
        if any(branch.takes_instance for branch in self._branches):
            self.blank = BBOBFormula(1, 1).data(dim).padded().astype(dtype)
        args = self._arguments(first)
        problem = Problem(self._value, first.bounds(dim), args=args, stochastic=True, dtype=dtype)
        self._traced = _with_noise(Tracer(problem._objective).problem(lambda _: ()), noisy)

    def _value(self, x: Array, key: Array, choice: Array, *data: object) -> Array:
        # New function objects, or JAX would reuse its traces of an earlier study's.
        branches = [functools.partial(branch.value) for branch in self._branches]
        return lax.switch(choice, branches + [_nothing] * (len(branches) == 1), x, key, *data)

    def _arguments(self, function: Benchmark) -> tuple[np.int32, Displacement, Instance | None]:
        """Give a function's arguments. The instance is last, where each swarm's replaces it."""
        displacement = displacement_of(function, self._dim, self._dtype)
        if displacement.rotation is None and any(branch.rotated for branch in self._branches):
            displacement = displacement._replace(rotation=np.eye(self._dim, dtype=self._dtype))
        return np.int32(self._branches.index(_Branch.of(function))), displacement, self.blank

    def problem(self, function: Benchmark) -> TracedProblem:
        space, _ = build_space(function.bounds(self._dim), dtype=self._dtype)
        return dataclasses.replace(_holding(self._traced, self._arguments(function)), space=space)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Function:
    problem: TracedProblem
    batches: int = static_field()


class Inputs(NamedTuple):
    """A call's arguments. The first four have a leading axis of batches."""

    algorithms: Algorithm
    keys: Words
    budgets: Budget
    spaces: Space
    functions: list[_Function]
    instances: list[Instance | None]
    """For each function of a suite, the instance that each of a batch's swarms runs."""


_SPECS: PyTree = Inputs._make((_BY_SWARM, _BY_SWARM, _WHOLE, _WHOLE, _WHOLE, _BY_RUN))


@jax.custom_batching.custom_vmap
def _own_row(points: Array, instances: Instance) -> Instance:
    """Pick each swarm's own row of `instances` under the `vmap` over swarms, and copy nothing."""
    return jax.tree.map(lambda rows: rows[0], instances)


@_own_row.def_vmap
def _all_rows(
    size: int, _: object, points: Array, instances: Instance
) -> tuple[Instance, Instance]:
    assert len(instances.optimum) == size
    return instances, jax.tree.map(lambda _: True, instances)


@dataclasses.dataclass(frozen=True)
class _InCall(TracedProblem):
    """One batch's problem, under the `vmap` over its swarms and any over a call's batches.

    Each function is evaluated on its own batches, with no branch, for which a GPU would wait.
    """

    inputs: Inputs | None = None

    def evaluate(
        self, points: Array, keys: Array, swarms: int = 1
    ) -> tuple[Array, ConstraintValues | None]:
        assert self.inputs is not None
        functions, problems = self.inputs.functions, []
        for function, instances in zip(functions, self.inputs.instances, strict=True):
            own = None if instances is None else _own_row(lax.stop_gradient(points), instances)
            problems.append(function.problem if own is None else _holding(function.problem, own))
        if len(self.inputs.keys) == 1:
            return problems[0].evaluate(points, keys, swarms)
        of_all, outcomes, start = lax.all_gather((points, keys), _BATCHES), [], 0
        for function, problem in zip(functions, problems, strict=True):
            evaluate = functools.partial(problem.evaluate, swarms=swarms * function.batches)
            its_own = (rows[start : start + function.batches] for rows in of_all)
            outcomes.append(jax.vmap(evaluate)(*its_own))
            start += function.batches
        own = lax.axis_index(_BATCHES)
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[own], *outcomes)


@functools.cache
def _program(mesh: Mesh, form: LoopForm, extra: Extra) -> Function:
    def run_call(inputs: Inputs) -> dict[str, Array]:
        first, is_alone = inputs.functions[0].problem, len(inputs.keys) == 1
        keyed = any(function.problem.traits.keyed for function in inputs.functions)
        traits = dataclasses.replace(first.traits, keyed=keyed)

        def run_batch(algorithm: Algorithm, keys: Words, budget: Budget, space: Space) -> PyTree:
            problem = dataclasses.replace(first, space=space, traits=traits)
            if not is_alone or inputs.instances[0] is not None:
                problem = _InCall(**vars(problem), inputs=inputs)
            diversity = extra == "diversity"
            run, termination = whole_run(algorithm, problem, keys, budget, form, None, diversity)
            outcome = outcome_of(run, termination)
            outcome |= constraints_at(problem, outcome["x"])
            if extra == "members":
                members = each_swarm(type(algorithm).bests, algorithm, run.states.swarm)
                outcome |= {"member_points": members.points, "member_fitness": members.fitness}
            return outcome

        if not is_alone:
            return jax.vmap(run_batch, axis_name=_BATCHES)(*inputs[:4])
        # Lanes cannot lie under a `vmap`, which would also take long to trace.
        outcome = run_batch(*jax.tree.map(lambda batches: batches[0], inputs[:4]))
        return jax.tree.map(lambda runs: runs[None], outcome)

    def run_sharded(inputs: Inputs) -> dict[str, Array]:
        # Each device loops at its own pace; they meet only to share the outcome.
        shards = jax.shard_map(
            run_call, mesh=mesh, in_specs=(_SPECS,), out_specs=_BY_SWARM, check_vma=False
        )
        return lax.with_sharding_constraint(shards(inputs), NamedSharding(mesh, _WHOLE))

    return run_call if mesh.size == 1 else run_sharded


@dataclasses.dataclass
class _Compiled:
    executable: Function
    in_turns: bool
    """True if two calls of it must not run at once."""
    seconds: float
    """The time of its compilation, until a part has been charged with that."""


class CallRunner:
    """A runner of calls. It traces their functions first, so threads never call users' code."""

    def __init__(self, plan: Plan, calls: list[Call], devices: Sequence[jax.Device]) -> None:
        self._plan, self._mesh = plan, Mesh(np.array(devices), (_RUNS,))
        self._traces: dict[Hashable, _FunctionSet | TracedProblem] = {}
        self._compiled: dict[Hashable, _Compiled] = {}
        self._calls_left = collections.Counter(call.program for call in calls)
        self._counting, self._running = threading.Lock(), threading.Lock()
        for call in calls:
            for batches in call.by_function:
                self._trace_of(batches)

    def _trace_of(self, batches: list[StudyBatch]) -> _FunctionSet | TracedProblem:
        """Trace the function of these batches. On a CPU, one trace holds all the plain ones."""
        plan, row = self._plan, self._plan.rows[batches[0].rows[0]]
        swarms = len(batches) * batches[0].width // self._mesh.size
        is_in_set = row.task.is_plain and not on_accelerator()
        key: Hashable = function_set_key(row) if is_in_set else (row.task, row.dim)
        if not row.task.is_plain:
            key = batches[0].program, swarms
        if key not in self._traces and is_in_set:
            tasks = (one.task for one in plan.rows if function_set_key(one) == key)
            self._traces[key] = _FunctionSet(tasks, row.dim, plan.dtype, row.fresh_draws)
        elif key not in self._traces:
            traced = traced_for(row.algorithm, row.task.objective(row.dim, plan.dtype), swarms)
            self._traces[key] = _with_noise(traced, row.fresh_draws)
        return self._traces[key]

    def _function_of(self, batches: list[StudyBatch]) -> tuple[_Function, Instance | None]:
        batch, trace = batches[0], self._trace_of(batches)
        row, repeats = self._plan.rows[batch.rows[0]], batch.padded(batch.repeats)
        problem = trace.problem(row.task.function) if isinstance(trace, _FunctionSet) else trace
        limits = row.budget(self._plan.dtype).search
        function = _Function(scoped(row.algorithm, problem, limits), len(batches))
        blank = trace.blank if isinstance(trace, _FunctionSet) else None
        if blank is None and not row.task.suite:
            return function, None

        def instance(repeat: int) -> Instance | None:
            formula = row.task.formula(repeat)
            if not isinstance(formula, BBOBFormula):
                return blank
            return formula.data(row.dim) if blank is None else formula.data(row.dim).padded()

        return function, _stacked(list(map(instance, repeats.tolist())), self._plan.dtype)

    def inputs(self, call: Call) -> Inputs:
        """The program's arguments, on the devices."""
        plan, batches = self._plan, call.batches
        functions, instances = zip(*map(self._function_of, call.by_function), strict=True)
        swarms = [[plan.rows[row].algorithm for row in one.padded(one.rows)] for one in batches]
        repeats = np.stack([batch.padded(batch.repeats) for batch in batches])
        inputs = Inputs(
            algorithms=_stacked([_stacked(algorithms, plan.dtype) for algorithms in swarms]),
            keys=fold(seed_words(plan.seed)[None, None], repeats),
            budgets=_stacked([plan.rows[batch.rows[0]].budget(plan.dtype) for batch in batches]),
            spaces=_stacked([one.problem.space for one in functions for _ in range(one.batches)]),
            functions=list(functions),
            instances=list(instances),
        )
        pairs = zip(jax.tree.map(np.asarray, inputs), _SPECS, strict=True)
        return Inputs(*(placed(self._mesh, tree, spec) for tree, spec in pairs))

    def program(self, inputs: Inputs) -> jax.stages.Wrapped:
        plan, swarms = self._plan, inputs.keys.shape[1] // self._mesh.size
        evaluations = swarms * max(row.max_evals for row in plan.rows)
        form = LoopForm.on_device(lanes=evaluations >= _FEWEST_EVALUATIONS_IN_LANES)
        program = _program(self._mesh, form, plan.extra)
        return programs.compiled(program, inputs.spaces.dim, usable_cores() > 1, (inputs,))

    def compile(self, call: Call) -> None:
        inputs, began = self.inputs(call), time.perf_counter()
        trace = self.program(inputs).trace(inputs)
        executable, hangs = trace.lower().compile(), hangs_in_threads(trace)
        self._compiled[call.program] = _Compiled(executable, hangs, time.perf_counter() - began)

    def __call__(self, call: Call) -> Part:
        if call.program not in self._compiled:
            self.compile(call)
        compiled, inputs = self._compiled[call.program], self.inputs(call)
        with self._running if compiled.in_turns else contextlib.nullcontext():
            began = time.perf_counter()
            outcome = jax.device_get(compiled.executable(inputs))
            seconds = time.perf_counter() - began
        with self._counting:
            compile_seconds, compiled.seconds = compiled.seconds, 0.0
            self._calls_left[call.program] -= 1
            if not self._calls_left[call.program]:  # A process cannot hold very many programs.
                del self._compiled[call.program]
        is_own = np.stack([np.arange(one.width) < len(one.rows) for one in call.batches])
        rows = np.concatenate([batch.rows for batch in call.batches])
        repeats = np.concatenate([batch.repeats for batch in call.batches])
        own = {name: runs[is_own] for name, runs in outcome.items()}
        return as_part(own, rows, repeats, seconds, compile_seconds)
