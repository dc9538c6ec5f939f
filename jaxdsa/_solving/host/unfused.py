"""A small run of a JAX objective as two programs, so that a new objective compiles only itself.

Compiling an algorithm takes seconds, and passing a batch between two programs takes a tenth of a
millisecond. The algorithm runs on the CPU, wherever the objective does.
"""

import dataclasses
import time
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdsa._jax import devices, programs
from jaxdsa._jax.kernel import synchronous_cpu
from jaxdsa._jax.precision import usual_promotion
from jaxdsa._jax.sharding import is_sharded
from jaxdsa._jax.tuning import tuned
from jaxdsa._problem.constraints import Levels
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._solving.host.run import HostRun
from jaxdsa._solving.host.runner import BatchByBatch
from jaxdsa._types import PyTree

_LARGEST_COPIED = 2**18
"""An objective with more numbers than this stays on JAX's own device, whose dispatch is slower."""
_ALL = slice(None)


def _program(structure: Any, dim: int, sloped: bool, example: PyTree) -> Any:
    @usual_promotion()
    def evaluate(data: list[Array], points: Array, keys: Array | None, wanted: PyTree) -> PyTree:
        problem = jax.tree.unflatten(structure, data)
        if sloped:
            return problem.differentiate(points, keys)
        return problem.evaluate_wanted(points, keys, wanted)

    return tuned(evaluate, dim, False, example)


class UnfusedRunner(BatchByBatch):
    def __init__(self, run: HostRun, problem: TracedProblem, device: jax.Device | None) -> None:
        """Compile the objective for `device`. If that is None, large data stay where they are."""
        self.run, self._skips = run, problem.traits.skip_infeasible
        self._dim, self._dtype = problem.space.dim, problem.space.dtype
        self._by_row = problem.by_row
        bare: PyTree = dataclasses.replace(problem, space=None)  # type: ignore[arg-type]
        self._data, self._structure = jax.tree.flatten(bare)
        self._device = device
        self._accelerator = device if device and devices.is_accelerator(device) else None
        self._programs: dict[tuple[int, ...], Any] = {}
        small = sum(map(np.size, self._data)) <= _LARGEST_COPIED
        if (
            small
            and self._accelerator is None
            and not (problem.calls_the_host or is_sharded(problem))
            and all(map(_fits_numpy, self._data))
        ):
            self._device = synchronous_cpu()
            self._data = jax.device_get(self._data)
        self._data = jax.device_put(self._data, self._device)

    def advance(self, seconds: float) -> None:
        """Make at least one loop, and as many as take `seconds`."""
        run, deadline = self.run, time.monotonic() + seconds
        while True:
            loop = run.loop
            while run.loop == loop:
                self._evaluate()
                run.proceed()
            if not run.running or time.monotonic() >= deadline:
                return

    def _evaluate(self) -> None:
        run, (points, keys) = self.run, self.run.whole_batch()
        points, sloped = points.astype(self._dtype), run.sloped()
        if not sloped or run.count_wanted() > len(sloped):
            self._tell(_ALL, *self._call(points, keys, run.wanted() if self._by_row else None))
        for row in sloped:
            value, levels, slopes = self._call(points[row], None if keys is None else keys[row])
            run.tell_slopes(row, slopes)
            self._tell(row, value, levels)

    def _call(self, points: np.ndarray, keys: np.ndarray | None, wanted: PyTree = None) -> PyTree:
        """Evaluate a batch, or differentiate one point. Each compiles when it is first needed."""
        arguments = self._data, points, keys, wanted
        if (program := self._programs.get(points.shape)) is None:
            kind = UnfusedRunner, self._structure, programs.signature(arguments), self._device
            parts = self._structure, self._dim, points.ndim == 1, arguments
            program = self._programs[points.shape] = programs.kept(kind, lambda: _program(*parts))
        if self._accelerator is None:
            return program(*arguments)
        with jax.default_device(self._accelerator):  # a program that reads no data goes there too
            return program(*arguments)

    def _tell(self, rows: int | slice, values: Array, levels: Levels | None) -> None:
        if levels is not None:
            levels = Levels(*map(np.asarray, levels))
            self.run.tell_levels(rows, levels)
            if self._skips:
                allowed = levels.allow_objective
                self.run.tell(rows, np.where(allowed, values, np.nan), allowed)
                return
        self.run.tell(rows, values)


def _fits_numpy(array: Any) -> bool:
    """Say whether NumPy can hold the array, which it cannot if that is a key."""
    return not isinstance(array, jax.Array) or isinstance(array.dtype, np.dtype)
