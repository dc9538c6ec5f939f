"""The program that makes one call of a study, with its runs shared among the devices."""

import collections
import contextlib
import dataclasses
import functools
import threading
import time
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.run import LoopForm, each_swarm, traced_for
from jaxdsa._jax import programs
from jaxdsa._jax.devices import on_accelerator, usable_cores
from jaxdsa._jax.random import Words, fold, seed_words
from jaxdsa._jax.sharding import placed
from jaxdsa._jax.static import static_field
from jaxdsa._jax.tracing import hangs_in_threads
from jaxdsa._problem.constraints import ConstraintValues
from jaxdsa._problem.space import Space
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._stages.sequence import whole_run
from jaxdsa._stages.stage import Budget
from jaxdsa._studies.batches import Call, StudyBatch, function_set_key
from jaxdsa._studies.function_set import FunctionSet
from jaxdsa._studies.outcomes import as_part, constraints_at, outcome_of
from jaxdsa._studies.plan import Plan
from jaxdsa._studies.record import Part
from jaxdsa._studies.timing import with_times
from jaxdsa._types import Function, PyTree
from jaxdsa.functions._bbob.instances import Instance

_RUNS, _BATCHES = "runs", "batches"
_WHOLE, _BY_RUN = PartitionSpec(), PartitionSpec(_RUNS)
_BY_BATCH_AND_RUN = PartitionSpec(None, _RUNS)
_FEWEST_EVALUATIONS_IN_LANES = 10_000_000
"""A batch of so many evaluations repays the longer compilation of lanes.

The count is tuned on the DSA paper's study.
"""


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


_SPECS: PyTree = _BY_BATCH_AND_RUN, _BY_BATCH_AND_RUN, _WHOLE, _WHOLE, _WHOLE, _BY_RUN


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


def _of_own_instance(
    problem: TracedProblem, points: Array, instances: Instance | None
) -> TracedProblem:
    if instances is None:
        return problem
    own = _own_row(lax.stop_gradient(points), instances)
    values = {size: trace.holding(own) for size, trace in problem.values.items()}
    return dataclasses.replace(problem, values=values)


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
        functions = self.inputs.functions
        each = zip(functions, self.inputs.instances, strict=True)
        problems = [_of_own_instance(one.problem, points, instances) for one, instances in each]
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
def _program(mesh: Mesh, form: LoopForm, keep_diversity: bool, keep_members: bool) -> Function:
    def run_call(inputs: Inputs) -> dict[str, Array]:
        first, is_alone = inputs.functions[0].problem, len(inputs.keys) == 1
        keyed = any(function.problem.traits.keyed for function in inputs.functions)
        traits = dataclasses.replace(first.traits, keyed=keyed)

        def run_batch(algorithm: Algorithm, keys: Words, budget: Budget, space: Space) -> PyTree:
            problem = dataclasses.replace(first, space=space, traits=traits)
            if not is_alone or inputs.instances[0] is not None:
                problem = _InCall(**vars(problem), inputs=inputs)
            run, termination = whole_run(
                algorithm, problem, keys, budget, form, None, keep_diversity
            )
            outcome = outcome_of(run, termination)
            outcome |= constraints_at(problem, outcome["x"])
            if keep_members:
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
            run_call,
            mesh=mesh,
            in_specs=(Inputs(*_SPECS),),
            out_specs=_BY_BATCH_AND_RUN,
            check_vma=False,
        )
        return lax.with_sharding_constraint(shards(inputs), NamedSharding(mesh, _WHOLE))

    return run_call if mesh.size == 1 else run_sharded


def _stacked(trees: list[PyTree], dtype: np.dtype | None = None) -> PyTree:
    return jax.tree.map(lambda *leaves: np.array(leaves, dtype), *trees)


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
        self._traces: dict[Hashable, FunctionSet | TracedProblem] = {}
        self._compiled: dict[Hashable, _Compiled] = {}
        self._calls_left = collections.Counter(call.program for call in calls)
        self._counting, self._running = threading.Lock(), threading.Lock()
        for call in calls:
            for batches in call.by_function:
                self._trace_of(batches)

    def _trace_of(self, batches: list[StudyBatch]) -> FunctionSet | TracedProblem:
        """Trace the function of these batches. On a CPU, one trace holds all the plain ones."""
        plan, row = self._plan, self._plan.rows[batches[0].rows[0]]
        swarms = len(batches) * batches[0].width // self._mesh.size
        is_in_set = row.task.is_plain and not on_accelerator()
        key: Hashable = function_set_key(row) if is_in_set else (row.task, row.dim)
        if not row.task.is_plain:
            key = batches[0].program, swarms
        if key not in self._traces and is_in_set:
            tasks = (one.task for one in plan.rows if function_set_key(one) == key)
            self._traces[key] = FunctionSet(tasks, row.dim, plan.dtype, row.fresh_draws)
        elif key not in self._traces:
            traced = traced_for(row.algorithm, row.task.objective(row.dim, plan.dtype), swarms)
            traits = dataclasses.replace(traced.traits, noisy=row.fresh_draws)
            self._traces[key] = dataclasses.replace(traced, traits=traits)
        return self._traces[key]

    def _function_of(self, batches: list[StudyBatch]) -> tuple[_Function, Instance | None]:
        batch, trace = batches[0], self._trace_of(batches)
        row, repeats = self._plan.rows[batch.rows[0]], batch.padded(batch.repeats)
        if isinstance(trace, FunctionSet):
            problem, instances = (
                trace.problem(row.task.function),
                trace.instances(row.task, repeats),
            )
            return _Function(problem, len(batches)), instances
        each = [row.task.instance(row.dim, repeat) for repeat in repeats.tolist() if row.task.suite]
        return _Function(trace, len(batches)), _stacked(each, self._plan.dtype) if each else None

    def inputs(self, call: Call) -> Inputs:
        """The program's arguments, on the devices."""
        plan, batches = self._plan, call.batches
        functions, instances = zip(*map(self._function_of, call.by_function), strict=True)
        algorithms = [
            _stacked(
                [plan.rows[number].algorithm for number in batch.padded(batch.rows)], plan.dtype
            )
            for batch in batches
        ]
        repeats = np.stack([batch.padded(batch.repeats) for batch in batches])
        inputs = Inputs(
            algorithms=_stacked(algorithms),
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
        program = _program(self._mesh, form, plan.keep_diversity, plan.keep_members)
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
        part = as_part({name: runs[is_own] for name, runs in outcome.items()}, rows, repeats)
        return with_times(part, seconds, compile_seconds)
