"""Cutting a plan into batches: runs that go side by side in one device call."""

import collections
import math
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxdsa._core import memory
from jaxdsa._studies.plan import Plan

_MOST_SWARMS_PER_CPU = 256
"""Larger batches are no quicker there, and more is lost with one that is cut off."""


class StudyBatch(NamedTuple):
    rows: np.ndarray
    repeats: np.ndarray
    width: int
    """The number of swarms run: the last is repeated to fill a program's shape."""
    program: Hashable
    """Equal for batches that one compiled program runs."""

    def padded(self, values: np.ndarray) -> np.ndarray:
        return values[np.minimum(np.arange(self.width), len(values) - 1)]


def cut_into_batches(plan: Plan, devices: int, bytes_per_device: int) -> list[StudyBatch]:
    """Batches of one function, one budget and one sweep, each within the memory given."""
    groups = collections.defaultdict(list)
    for number, row in enumerate(plan.rows):
        program = jax.tree.structure(row.contender.algorithm), row.dim
        shared = row.contender.sweep, row.task.function.name, row.max_evals, row.max_loops
        groups[program, shared].append(number)
    batches = []
    for (program, _), numbers in groups.items():
        first = plan.rows[numbers[0]]
        swarm = memory.swarm_bytes(first.contender.algorithm, first.dim, plan.dtype)
        per_device = max(bytes_per_device // swarm, 1)
        if jax.default_backend() == "cpu":
            per_device = min(per_device, _MOST_SWARMS_PER_CPU)
        rows = np.repeat(numbers, plan.repeats).astype(np.int32)
        repeats = np.tile(np.arange(plan.repeats, dtype=np.int32), len(numbers))
        count = math.ceil(len(rows) / (per_device * devices))
        width = devices * math.ceil(len(rows) / (count * devices))
        for start in range(0, len(rows), width):
            span = slice(start, start + width)
            batches.append(StudyBatch(rows[span], repeats[span], width, (program, width)))
    return batches
