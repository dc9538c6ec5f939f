"""Cutting a plan into batches for CPUs: runs that go side by side in one call."""

import collections
import math
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxdsa._core import memory
from jaxdsa._studies.plan import Plan, Row
from jaxdsa.functions._bbob import BBOBFormula
from jaxdsa.functions._bbob.instances import PEAKS

_MOST_SWARMS_PER_CPU = 256
"""Larger batches are no quicker on a CPU, and more is lost with one that is cut off."""


class StudyBatch(NamedTuple):
    rows: np.ndarray
    repeats: np.ndarray
    width: int
    """The number of swarms run: the last is repeated to fill a program's shape."""
    program: Hashable
    """This key is equal for batches that one compiled program runs."""

    def padded(self, values: np.ndarray) -> np.ndarray:
        return values[np.minimum(np.arange(self.width), len(values) - 1)]


def function_set_key(row: Row) -> Hashable:
    """Give a key that is equal for the rows whose functions are traced as one."""
    return row.dim, row.fresh_draws, None if row.task.is_plain else row.task


def bytes_of_run(row: Row, plan: Plan, has_instances: bool) -> int:
    instance = (2 * row.dim + 2 * max(PEAKS.values())) * row.dim * plan.dtype.itemsize
    return memory.swarm_bytes(row.algorithm, row.dim, plan.dtype) + has_instances * instance


def cut_into_batches(
    plan: Plan, devices: int, bytes_per_device: int, done: np.ndarray | None = None
) -> list[StudyBatch]:
    """Cut a plan into batches of one function, budget and sweep, each within the memory given.

    Runs that are `done` are left out afterwards, so that a resumed study has the same batches.
    """
    groups = collections.defaultdict(list)
    for number, row in enumerate(plan.rows):
        if row.is_compiled:
            program = jax.tree.structure(row.algorithm), function_set_key(row)
            shared = row.contender.sweep, row.task.function.name, row.max_evals, row.max_loops
            groups[program, shared].append(number)
    has_instances = any(isinstance(row.task.function.formula, BBOBFormula) for row in plan.rows)
    batches = []
    for (program, _), numbers in groups.items():
        needed = bytes_of_run(plan.rows[numbers[0]], plan, has_instances)
        per_device = min(max(bytes_per_device // needed, 1), _MOST_SWARMS_PER_CPU)
        rows = np.repeat(numbers, plan.repeats).astype(np.int32)
        repeats = np.tile(np.arange(plan.repeats, dtype=np.int32), len(numbers))
        count = math.ceil(len(rows) / (per_device * devices))
        width = devices * math.ceil(len(rows) / (count * devices))
        for start in range(0, len(rows), width):
            runs = np.arange(start, min(start + width, len(rows)))
            left = runs if done is None else runs[~done[rows[runs], repeats[runs]]]
            size = width if len(left) == len(runs) else devices * math.ceil(len(left) / devices)
            if size:
                batches.append(StudyBatch(rows[left], repeats[left], size, (program, size)))
    return batches
