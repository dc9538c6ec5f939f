"""The program that runs one batch of one function, sharded over the devices."""

import contextlib
import dataclasses
import functools
import threading
import time
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.answers import traced_for
from jaxdsa._core.run import each_swarm
from jaxdsa._jax.lapack import hangs_in_threads
from jaxdsa._jax.random import Words, fold, seed_words
from jaxdsa._jax.sharding import placed
from jaxdsa._jax.tracing import equations
from jaxdsa._jax.tuning import compiled
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._stages.budget import Budget
from jaxdsa._stages.sequence import whole_run
from jaxdsa._studies.batches import StudyBatch, function_set_key
from jaxdsa._studies.function_set import FunctionSet, WithInstances
from jaxdsa._studies.levels import traced_levels
from jaxdsa._studies.outcomes import as_part, outcome_of
from jaxdsa._studies.plan import Plan, Row
from jaxdsa._studies.record import Part
from jaxdsa._studies.timing import with_times
from jaxdsa._types import PyTree
from jaxdsa.functions._bbob.instances import Instance

BY_RUN, WHOLE = PartitionSpec("runs"), PartitionSpec()
_INPUTS = (BY_RUN, WHOLE, BY_RUN, WHOLE, BY_RUN)
_FEWEST_EVALUATIONS_IN_LANES = 10_000_000
"""A batch of so many evaluations repays the longer compilation of lanes.

The count is tuned on the DSA paper's study.
"""

BatchProgram = Callable[..., dict[str, Array]]


def run_swarms(
    algorithm: Algorithm,
    problem: TracedProblem,
    keys: Words,
    budget: Budget,
    keep_diversity: bool,
    keep_members: bool,
    lanes: bool = False,
) -> dict[str, Array]:
    run, verdict = whole_run(algorithm, problem, keys, budget, None, keep_diversity, lanes)
    outcome = outcome_of(run, verdict)
    outcome |= traced_levels(problem, outcome["x"])
    if keep_members:
        members = each_swarm(type(algorithm).bests, algorithm, run.states.swarm)
        outcome |= {"member_points": members.points, "member_fitness": members.fitness}
    return outcome


def sharded(
    program: BatchProgram, mesh: Mesh, inputs: tuple[PartitionSpec, ...], output: PartitionSpec
) -> BatchProgram:
    def run_sharded(*arguments: PyTree) -> dict[str, Array]:
        # Each device loops at its own pace; they meet only to share the outcome.
        shards = jax.shard_map(
            program, mesh=mesh, in_specs=inputs, out_specs=output, check_vma=False
        )
        return jax.lax.with_sharding_constraint(shards(*arguments), NamedSharding(mesh, WHOLE))

    return program if mesh.size == 1 else run_sharded


def on_mesh(mesh: Mesh, inputs: PyTree, specs: tuple[PartitionSpec, ...]) -> list[PyTree]:
    pairs = zip(jax.tree.map(np.asarray, inputs), specs, strict=True)
    return [placed(mesh, tree, spec) for tree, spec in pairs]


def traced_alone(row: Row, dtype: np.dtype, swarms: int) -> TracedProblem:
    traced = traced_for(row.algorithm, row.task.problem(row.dim, dtype), swarms)
    traits = dataclasses.replace(traced.traits, noisy=row.fresh_draws)
    return dataclasses.replace(traced, traits=traits)


@functools.cache
def _program(mesh: Mesh, keep_diversity: bool, keep_members: bool, lanes: bool) -> BatchProgram:
    def run_batch(
        algorithm: Algorithm,
        problem: TracedProblem,
        keys: Words,
        budget: Budget,
        instances: Instance | None,
    ) -> dict[str, Array]:
        if instances is not None:
            problem = WithInstances(**vars(problem), instances=instances)
        return run_swarms(algorithm, problem, keys, budget, keep_diversity, keep_members, lanes)

    return sharded(run_batch, mesh, _INPUTS, BY_RUN)


class BatchRunner:
    """A runner of batches. It traces their functions first, so threads never call users' code."""

    def __init__(
        self, plan: Plan, batches: list[StudyBatch], devices: Sequence[jax.Device], one_thread: bool
    ) -> None:
        self._plan, self._mesh = plan, Mesh(np.array(devices), ("runs",))
        self._one_thread = one_thread
        self._sets: dict[Hashable, FunctionSet] = {}
        self._others: dict[Hashable, TracedProblem] = {}
        self._lock = threading.Lock()
        self._executables = weakref.WeakKeyDictionary[BatchProgram, BatchProgram]()
        self._turns: dict[Hashable, contextlib.AbstractContextManager[object]] = {}
        for batch in batches:
            row = plan.rows[batch.rows[0]]
            if row.task.is_plain and function_set_key(row) not in self._sets:
                self._sets[function_set_key(row)] = self._set_with(row)
            elif not row.task.is_plain and batch.program not in self._others:
                swarms = batch.width // len(devices)
                self._others[batch.program] = traced_alone(row, plan.dtype, swarms)

    def _set_with(self, row: Row) -> FunctionSet:
        rows = (one for one in self._plan.rows if function_set_key(one) == function_set_key(row))
        return FunctionSet((one.task for one in rows), row.dim, self._plan.dtype, row.fresh_draws)

    def program(self, inputs: list[PyTree]) -> Any:
        plan, swarms = self._plan, len(inputs[2]) // self._mesh.size
        lanes = swarms * max(row.max_evals for row in plan.rows) >= _FEWEST_EVALUATIONS_IN_LANES
        program = _program(self._mesh, plan.keep_diversity, plan.keep_members, lanes)
        return compiled(program, inputs[1].space.dim, self._one_thread, inputs)

    def inputs(self, batch: StudyBatch) -> list[PyTree]:
        """The program's arguments, on the devices."""
        plan, row = self._plan, self._plan.rows[batch.rows[0]]
        algorithms = [plan.rows[number].algorithm for number in batch.padded(batch.rows)]
        repeats, functions = batch.padded(batch.repeats), self._sets.get(function_set_key(row))
        inputs = (
            jax.tree.map(lambda *values: np.array(values, plan.dtype), *algorithms),
            functions.problem(row.task.function) if functions else self._others[batch.program],
            fold(seed_words(plan.seed)[None], repeats),
            row.budget(plan.dtype),
            functions.instances(row.task, repeats) if functions else None,
        )
        return on_mesh(self._mesh, inputs, _INPUTS)

    def __call__(self, batch: StudyBatch) -> Part:
        inputs, began = self.inputs(batch), time.perf_counter()
        program = self.program(inputs)
        if batch.program not in self._turns:
            hangs = hangs_in_threads(equations(program.trace(*inputs)))
            self._turns[batch.program] = self._lock if hangs else contextlib.nullcontext()
        if program not in self._executables:
            self._executables[program] = program.lower(*inputs).compile()
        compiling = time.perf_counter() - began
        with self._turns[batch.program]:
            began = time.perf_counter()
            outcome = jax.device_get(self._executables[program](*inputs))
            seconds = time.perf_counter() - began
        return with_times(as_part(outcome, batch.rows, batch.repeats), seconds, compiling)
