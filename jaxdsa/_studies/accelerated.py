"""A study on accelerators: all the rows of one algorithm and shape in one call.

Small swarms leave an accelerator waiting for launches, so a call runs a grid of rows by repeats.
Each function is evaluated on its own rows, with no branch, for which a GPU would ask its host.
"""

import collections
import dataclasses
import functools
import itertools
import math
import os
import time
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._jax import programs
from jaxdsa._jax.random import Words, fold, seed_words
from jaxdsa._jax.static import static_field
from jaxdsa._jax.threads import with_these_settings
from jaxdsa._jax.tuning import compiled
from jaxdsa._problem.constraints import Levels
from jaxdsa._problem.space import Space
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._stages.budget import Budget
from jaxdsa._studies.batches import bytes_of_run, function_set_key
from jaxdsa._studies.function_set import own_row
from jaxdsa._studies.outcomes import as_part
from jaxdsa._studies.plan import Plan
from jaxdsa._studies.program import (
    BY_RUN,
    WHOLE,
    BatchProgram,
    on_mesh,
    run_swarms,
    sharded,
    traced_alone,
)
from jaxdsa._studies.record import Part
from jaxdsa._studies.timing import with_times
from jaxdsa._types import PyTree
from jaxdsa.functions._bbob.instances import Instance

_ROWS = "rows"
_INPUTS = (WHOLE, WHOLE, WHOLE, WHOLE, BY_RUN, BY_RUN)
_MOST_FUNCTIONS = 32
"""One call holds at most so many functions, since each adds its operations to the program."""
_MOST_COMPILING = 8
_Compiling = Future[tuple[BatchProgram, float]]


class GridBatch(NamedTuple):
    """A batch in which each of `rows` makes each of `repeats`. A function's rows are adjacent."""

    rows: np.ndarray
    repeats: np.ndarray
    width: int
    """The repeats run: the last is made again to fill a program's shape."""


def _cut(
    plan: Plan, rows: list[int], repeats: np.ndarray, devices: int, room: int
) -> Iterator[GridBatch]:
    """Cut rows into batches of at most `room` swarms on each device.

    It cuts by repeats before it cuts by rows, so that the batches share a program.
    """
    by_function = collections.defaultdict(list)
    for number in rows:
        by_function[plan.rows[number].task.function.name].append(number)
    functions = list(by_function.values())
    for first in range(0, len(functions), _MOST_FUNCTIONS):
        numbers = np.concatenate(functions[first : first + _MOST_FUNCTIONS], dtype=np.int32)
        for some in np.array_split(numbers, math.ceil(len(numbers) / room)):
            count = math.ceil(len(repeats) / (room // len(some) * devices))
            width = devices * math.ceil(len(repeats) / (count * devices))
            for start in range(0, len(repeats), width):
                yield GridBatch(some, repeats[start : start + width], width)


def cut_into_grids(
    plan: Plan, devices: int, bytes_per_device: int, done: np.ndarray
) -> list[GridBatch]:
    """Group the rows that share an algorithm and a shape, and lack the same repeats."""
    groups = collections.defaultdict(list)
    for number, row in enumerate(plan.rows):
        if row.is_compiled and not done[number].all():
            key = jax.tree.structure(row.algorithm), function_set_key(row), done[number].tobytes()
            groups[key].append(number)
    batches: list[GridBatch] = []
    for rows in groups.values():
        has_instances = any(plan.rows[number].task.suite for number in rows)
        room = max(bytes_per_device // bytes_of_run(plan.rows[rows[0]], plan, has_instances), 1)
        missing = np.flatnonzero(~done[rows[0]]).astype(np.int32)
        batches += _cut(plan, rows, missing, devices, room)
    return batches


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Function:
    problem: TracedProblem
    rows: int = static_field()


@dataclasses.dataclass(frozen=True)
class _InGrid(TracedProblem):
    """One row's problem, under the `vmap` over rows and that over repeats."""

    functions: Sequence[_Function] = ()
    instances: Sequence[Instance | None] = ()
    """Each function of a suite has an instance for each repeat."""

    def evaluate(self, points: Array, keys: Array, swarms: int = 1) -> tuple[Array, Levels | None]:
        of_all_rows, outcomes, start = lax.all_gather((points, keys), _ROWS), [], 0
        for function, instances in zip(self.functions, self.instances, strict=True):
            problem = function.problem
            if instances is not None:
                own = own_row(lax.stop_gradient(points), instances)
                values = {size: one.holding(own) for size, one in problem.values.items()}
                problem = dataclasses.replace(problem, values=values)
            evaluate = functools.partial(problem.evaluate, swarms=swarms * function.rows)
            its_rows = (rows[start : start + function.rows] for rows in of_all_rows)
            outcomes.append(jax.vmap(evaluate)(*its_rows))
            start += function.rows
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[lax.axis_index(_ROWS)], *outcomes)


@functools.cache
def _program(mesh: Mesh, keep_diversity: bool, keep_members: bool) -> BatchProgram:
    def run_grid(
        algorithms: Algorithm,
        spaces: Space,
        budgets: Budget,
        functions: list[_Function],
        instances: list[Instance | None],
        keys: Words,
    ) -> dict[str, Array]:
        first = functions[0].problem
        keyed = any(function.problem.traits.keyed for function in functions)
        traits = dataclasses.replace(first.traits, keyed=keyed)

        def run_row(algorithm: Algorithm, space: Space, budget: Budget) -> dict[str, Array]:
            own = dataclasses.replace(first, space=space, traits=traits)
            problem = _InGrid(**vars(own), functions=functions, instances=instances)
            return run_swarms(algorithm, problem, keys, budget, keep_diversity, keep_members)

        return jax.vmap(run_row, axis_name=_ROWS)(algorithms, spaces, budgets)

    return sharded(run_grid, mesh, _INPUTS, PartitionSpec(None, *BY_RUN))


def _stacked(trees: list[PyTree], dtype: np.dtype | None = None) -> PyTree:
    return jax.tree.map(lambda *leaves: np.array(leaves, dtype), *trees)


class GridRunner:
    def __init__(self, plan: Plan, devices: Sequence[jax.Device]) -> None:
        self._plan, self._mesh = plan, Mesh(np.array(devices), tuple(BY_RUN))
        self._traced: dict[Hashable, TracedProblem] = {}

    def _problem(self, number: int, swarms: int) -> TracedProblem:
        row = self._plan.rows[number]
        of_program = None if row.task.is_plain else (jax.tree.structure(row.algorithm), swarms)
        if (key := (row.task, row.dim, of_program)) not in self._traced:
            self._traced[key] = traced_alone(row, self._plan.dtype, swarms)
        return self._traced[key]

    def inputs(self, batch: GridBatch) -> list[PyTree]:
        """The program's arguments, on the devices."""
        plan, functions, instances, spaces = self._plan, [], [], []
        rows = [plan.rows[number] for number in batch.rows]
        repeats = batch.repeats[np.minimum(np.arange(batch.width), len(batch.repeats) - 1)]
        for _, group in itertools.groupby(batch.rows, lambda n: plan.rows[n].task.function.name):
            numbers = list(group)
            problem = self._problem(numbers[0], len(numbers) * batch.width // self._mesh.size)
            functions.append(_Function(problem, len(numbers)))
            spaces += [problem.space] * len(numbers)
            task, dim = plan.rows[numbers[0]].task, rows[0].dim
            each = [task.instance(dim, repeat) for repeat in repeats.tolist() if task.suite]
            instances.append(_stacked(each, plan.dtype) if each else None)
        inputs = (
            _stacked([row.algorithm for row in rows], plan.dtype),
            _stacked(spaces),
            _stacked([row.budget(plan.dtype) for row in rows]),
            functions,
            instances,
            fold(seed_words(plan.seed)[None], repeats),
        )
        return on_mesh(self._mesh, inputs, _INPUTS)

    def program(self, inputs: list[PyTree]) -> jax.stages.Wrapped:
        program = _program(self._mesh, self._plan.keep_diversity, self._plan.keep_members)
        return compiled(program, inputs[1].dim, False, inputs)

    def _compile(self, inputs: list[PyTree]) -> tuple[BatchProgram, float]:
        began = time.perf_counter()
        return self.program(inputs).lower(*inputs).compile(), time.perf_counter() - began

    def parts(self, batches: list[GridBatch]) -> Iterator[Part]:
        """Yield the parts in order, as hosts must. Later programs compile in threads meanwhile."""
        pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_COMPILING))
        ahead: collections.deque[tuple[GridBatch, list[PyTree], Hashable, _Compiling, bool]]
        ahead, waiting = collections.deque(), iter(batches)
        try:
            while True:
                for batch in itertools.islice(waiting, _MOST_COMPILING - len(ahead)):
                    inputs = self.inputs(batch)
                    kind = programs.signature(inputs)
                    begun = next((future for *_, other, future, _ in ahead if other == kind), None)
                    future = begun or pool.submit(with_these_settings(self._compile), inputs)
                    ahead.append((batch, inputs, kind, future, begun is None))
                if not ahead:
                    return
                batch, inputs, _, future, is_first = ahead.popleft()
                (program, compiling), began = future.result(), time.perf_counter()
                outcome = jax.device_get(program(*inputs))
                seconds = time.perf_counter() - began
                yield with_times(_as_part(batch, outcome), seconds, compiling * is_first)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _as_part(batch: GridBatch, outcome: Part) -> Part:
    count = len(batch.repeats)
    flat = {name: np.concatenate(grid[:, :count]) for name, grid in outcome.items()}
    return as_part(flat, np.repeat(batch.rows, count), np.tile(batch.repeats, len(batch.rows)))
