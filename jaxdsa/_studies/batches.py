"""Cutting a plan into batches, whose runs go side by side, and grouping those into calls.

On a CPU each batch is a call. Small swarms leave an accelerator waiting for launches, so there a
call takes all the batches of one algorithm and shape.
"""

import collections
import itertools
import math
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._jax.devices import on_accelerator
from jaxdsa._solving.placement import swarm_bytes
from jaxdsa._studies.plan import Plan, Row
from jaxdsa._studies.tasks import Task
from jaxdsa.functions._bbob import BBOBFormula
from jaxdsa.functions._bbob.instances import PEAKS

_MOST_SWARMS_PER_CPU = 256
"""Larger batches are no quicker on a CPU, and more is lost with one that is cut off."""
_MOST_FUNCTIONS = 32
"""One call holds at most so many functions, since each adds its operations to the program."""


class StudyBatch(NamedTuple):
    rows: np.ndarray
    repeats: np.ndarray
    width: int
    """The number of swarms run: the last is repeated to fill a program's shape."""
    program: Hashable
    """This key is equal for batches of one algorithm and shape."""
    bytes_per_device: int

    def padded(self, values: np.ndarray) -> np.ndarray:
        return values[np.minimum(np.arange(self.width), len(values) - 1)]


class Call(NamedTuple):
    """Batches of one width that run together. Those that share a function's data are adjacent."""

    by_function: list[list[StudyBatch]]
    program: Hashable
    """This key is equal for calls that one compiled program runs."""

    @property
    def batches(self) -> list[StudyBatch]:
        return list(itertools.chain(*self.by_function))


def function_set_key(row: Row) -> Hashable:
    """Give a key that is equal for the rows whose functions are traced as one."""
    return row.dim, row.fresh_draws, None if row.task.is_plain else row.task


def _short_budget(row: Row) -> int | None:
    """Give a budget that is short enough to decide which searches are compiled."""
    has_scopes = type(row.algorithm)._scope is not Algorithm._scope
    return row.max_evals if has_scopes and row.max_evals <= max(400, 15 * row.dim) else None


def _bytes_of_run(row: Row, plan: Plan, has_instances: bool) -> int:
    instance = (2 * row.dim + 2 * max(PEAKS.values())) * row.dim * plan.dtype.itemsize
    return swarm_bytes(row.algorithm, row.dim, plan.dtype) + has_instances * instance


def cut_into_batches(
    plan: Plan, devices: int, bytes_per_device: int, done: np.ndarray | None = None
) -> list[StudyBatch]:
    """Cut a plan into batches of one function, budget and sweep, each within the memory given.

    Runs that are `done` are left out afterwards, so that a resumed study has the same batches.
    """
    groups = collections.defaultdict(list)
    for number, row in enumerate(plan.rows):
        if row.is_compiled:
            program = jax.tree.structure(row.algorithm), function_set_key(row), _short_budget(row)
            shared = row.contender.sweep, row.task.function.name, row.max_evals, row.max_loops
            groups[program, shared].append(number)
    has_instances = any(isinstance(row.task.function.formula, BBOBFormula) for row in plan.rows)
    batches = []
    for (program, _), numbers in groups.items():
        needed = _bytes_of_run(plan.rows[numbers[0]], plan, has_instances)
        per_device = max(bytes_per_device // needed, 1)
        if not on_accelerator():
            per_device = min(per_device, _MOST_SWARMS_PER_CPU)
        rows = np.repeat(numbers, plan.repeats).astype(np.int32)
        repeats = np.tile(np.arange(plan.repeats, dtype=np.int32), len(numbers))
        count = math.ceil(len(rows) / (per_device * devices))
        width = devices * math.ceil(len(rows) / (count * devices))
        for start in range(0, len(rows), width):
            runs = np.arange(start, min(start + width, len(rows)))
            left = runs if done is None else runs[~done[rows[runs], repeats[runs]]]
            size = width if len(left) == len(runs) else devices * math.ceil(len(left) / devices)
            if size:
                taken = needed * size // devices
                batches.append(StudyBatch(rows[left], repeats[left], size, (program, size), taken))
    return batches


def _side_by_side(plan: Plan, batches: list[StudyBatch]) -> Call:
    by_function = collections.defaultdict(list)
    for batch in batches:
        task = plan.rows[batch.rows[0]].task
        by_function[task, batch.repeats.tobytes() if task.suite else None].append(batch)
    functions = tuple((task, len(its)) for (task, _), its in by_function.items())
    return Call(list(by_function.values()), (batches[0].program, functions))


def grouped_into_calls(plan: Plan, batches: list[StudyBatch], bytes_per_device: int) -> list[Call]:
    """Group the batches into as few calls as suit the run's device, and fit in its memory."""
    if not on_accelerator():
        return [Call([[batch]], batch.program) for batch in batches]
    alike: dict[Hashable, dict[Task, list[StudyBatch]]] = {}
    for batch in batches:
        task = plan.rows[batch.rows[0]].task
        alike.setdefault(batch.program, {}).setdefault(task, []).append(batch)
    calls = []
    for by_task in alike.values():
        functions = list(by_task.values())
        for first in range(0, len(functions), _MOST_FUNCTIONS):
            some = list(itertools.chain(*functions[first : first + _MOST_FUNCTIONS]))
            most = max(bytes_per_device // some[0].bytes_per_device, 1)
            calls += [_side_by_side(plan, some[i : i + most]) for i in range(0, len(some), most)]
    return calls
