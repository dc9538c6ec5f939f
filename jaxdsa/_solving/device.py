"""Running swarms whose objective is compiled into the program."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdsa import _checks as checks
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.history import continued, padded, slot_of
from jaxdsa._core.run import Run, advance, begin
from jaxdsa._core.state import Limits
from jaxdsa._core.stopping import is_running
from jaxdsa._jax import programs
from jaxdsa._jax.lapack import hangs_in_threads
from jaxdsa._jax.random import Words
from jaxdsa._jax.threads import compile_side_by_side, in_threads, usable_cores
from jaxdsa._jax.tracing import equations
from jaxdsa._jax.tuning import tuned
from jaxdsa._problem.layout import array_module
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._solving.course import Origin
from jaxdsa._storage.saved import Saved
from jaxdsa._types import Numbers

_FEWEST_SWARMS_PER_THREAD = 4
_LARGEST_RESENT = 2**16
_GROWTH = 64

_WithStatus = tuple[Run, Numbers]


def _with_status(run: Run) -> _WithStatus:
    """Adds the loop count and whether any swarm goes on, as one small array for the host."""
    return run, array_module(run.loop).stack(
        [run.loop, is_running(run.states).any().astype(np.int32)]
    )


def _begin(
    algorithm: Algorithm, problem: TracedProblem, keys: Words, limits: Limits
) -> _WithStatus:
    return _with_status(begin(algorithm, problem, keys, limits))


def _advance(algorithm: Algorithm, problem: TracedProblem, run: Run, until: Numbers) -> _WithStatus:
    return _with_status(advance(algorithm, problem, run, until))


def _part_count(swarms: int) -> int:
    """Parts are equal, so that one program serves them all."""
    most = max(min(usable_cores(), swarms // _FEWEST_SWARMS_PER_THREAD), 1)
    return max(count for count in range(1, most + 1) if swarms % count == 0)


def _merge(parts: list[Run]) -> Run:
    parts = jax.tree.map(np.asarray, parts)
    loop = max(part.loop for part in parts)
    lasts = [slot_of(int(part.loop)) for part in parts]

    def joined(*buffers: np.ndarray) -> np.ndarray:
        pairs = zip(buffers, lasts, strict=True)
        return np.hstack([continued(entries, last, max(lasts) + 1) for entries, last in pairs])

    states = parts[0].states
    if len(parts) > 1:
        states = jax.tree.map(lambda *rows: np.concatenate(rows), *(part.states for part in parts))
    return Run(states, jax.tree.map(joined, *(part.history for part in parts)), loop)


def _split(run: Run, count: int) -> list[Run]:
    def part(index: int) -> Run:
        states = jax.tree.map(lambda rows: np.split(rows, count)[index], run.states)
        history = jax.tree.map(lambda rows: np.split(rows, count, axis=1)[index], run.history)
        return Run(states, history, run.loop)

    return [part(index) for index in range(count)]


def _placed(problem: TracedProblem) -> TracedProblem:
    """Large arrays go to the device once, and not in each call or for each trace that has them."""
    large = (leaf for leaf in jax.tree.leaves(problem) if isinstance(leaf, np.ndarray))
    placed = {id(leaf): leaf for leaf in large if leaf.size > _LARGEST_RESENT}
    if not placed:
        return problem
    placed = jax.device_put(placed)
    return jax.tree.map(lambda leaf: placed.get(id(leaf), leaf), problem)


class DeviceRunner:
    """Advances in stretches of many loops, between which the host can look, save or stop."""

    def __init__(self, algorithm: Algorithm, problem: TracedProblem, origin: Origin) -> None:
        self._fixed, self._origin = (algorithm, _placed(problem)), origin
        self._count = _part_count(len(origin.states.nfev if isinstance(origin, Run) else origin[0]))
        self._loop = 0
        self._parts: list[Run] = []
        self._programs: tuple[Any, Any, bool] | None = None
        self._loop_seconds = np.inf
        self._stretch = checks.LARGEST_COUNT
        self.running = True
        if isinstance(origin, Run):
            self.restore(Saved(origin))

    def restore(self, saved: Saved) -> None:
        if saved.run is not None:
            run = saved.run._replace(history=padded(saved.run.history))
            self._keep([_with_status(part) for part in _split(run, self._count)])

    def _compile(self) -> tuple[Any, Any, bool]:
        """Both programs at once, and whether the parts must take turns to run them."""
        dim, split, first, traces = self._fixed[1].space.dim, self._count > 1, None, []
        if isinstance(self._origin, Run):
            like = self._parts[0]
        else:
            opening = *self._fixed, self._origin[0][:: self._count], self._origin[1]
            first = tuned(_begin, dim, split, opening)
            like, traces = first.eval_shape(*opening)[0], [first.trace(*opening)]
        advancing = *self._fixed, like, np.int32(0)
        second = tuned(_advance, dim, split, advancing)
        traces = [second.trace(*advancing), *traces]
        compile_side_by_side(traces)
        return first, second, any(hangs_in_threads(equations(one)) for one in traces)

    def _compiled(self) -> tuple[Any, Any, bool]:
        if self._programs is None:
            kind = programs.signature((self._fixed, self._origin)), self._count
            self._programs = programs.kept((DeviceRunner, kind), self._compile)
        return self._programs

    def start(self) -> None:
        first = self._compiled()[0]
        if not self._parts and not isinstance(self._origin, Run):
            keys, limits = self._origin
            began, each = time.perf_counter(), np.split(np.asarray(keys), self._count)
            self._keep(self._each(lambda own: first(*self._fixed, own, limits), each))
            self._loop_seconds = time.perf_counter() - began  # a first guess

    def advance(self, seconds: float) -> None:
        """At least one loop, and as many as should take `seconds`."""
        program = self._compiled()[1]
        guess = seconds / self._loop_seconds if self._loop_seconds < np.inf else 1
        loops = int(min(max(guess, 1), _GROWTH * self._stretch))
        before, began = self._loop, time.perf_counter()
        until = np.int32(min(before + loops, checks.LARGEST_COUNT))
        self._keep(self._each(lambda part: program(*self._fixed, part, until), self._parts))
        self._stretch = max(self._loop - before, 1)
        self._loop_seconds = (time.perf_counter() - began) / self._stretch

    def _each(self, program: Callable[[Any], _WithStatus], parts: list[Any]) -> list[_WithStatus]:
        def finished(part: Any) -> _WithStatus:
            run, status = program(part)
            return run, np.asarray(status)

        in_turns = self._compiled()[2]
        return list(map(finished, parts)) if in_turns else in_threads(finished, parts)

    def _keep(self, outcomes: list[_WithStatus]) -> None:
        self._parts = [part for part, _ in outcomes]
        loop, running = np.max([np.asarray(status) for _, status in outcomes], axis=0).tolist()
        self._loop, self.running = loop, bool(running)

    @property
    def nfev(self) -> int:
        return sum(
            int(np.sum(np.asarray(part.states.nfev), dtype=np.int64)) for part in self._parts
        )

    def snapshot(self) -> Run | None:
        return _merge(self._parts) if self._parts else None

    def saved(self) -> Saved:
        return Saved(self.snapshot())
