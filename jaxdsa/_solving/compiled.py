"""The compiled executor, which runs `begin` and `advance` with the objective inside them."""

import dataclasses
import math
import time
from typing import Any

import jax
import numpy as np

from jaxdsa import _checks as checks
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.driver import Setup
from jaxdsa._core.history import Origin, Run, continued, padded, slot_of, swarms_in
from jaxdsa._core.run import LoopForm, advance, begin
from jaxdsa._core.state import Limits
from jaxdsa._core.stopping import is_running
from jaxdsa._core.streaming import MOST_STORED_VARIABLES
from jaxdsa._jax import programs
from jaxdsa._jax.devices import default_device, in_threads, usable_cores
from jaxdsa._jax.programs import compile_side_by_side, tuned
from jaxdsa._jax.random import Words
from jaxdsa._jax.sharding import Hosts, is_sharded
from jaxdsa._jax.tracing import hangs_in_threads
from jaxdsa._problem.layout import array_module
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._solving.shards import Program, Shards
from jaxdsa._storage.checkpoint import Saved
from jaxdsa._types import Numbers, PyTree

_FEWEST_SWARMS_PER_THREAD = 4
_CACHED_NUMBERS = 2**19
"""The most numbers in the swarms of one part, so that a loop's arrays stay in a core's cache."""
_LARGEST_RESENT = 2**16
_GROWTH = 64
_MOST_OVERHEAD = 16
"""A loop is never taken to be over so many times quicker than the start: its data may be new."""

_WithStatus = tuple[Run, Numbers]


@dataclasses.dataclass
class _Programs:
    begin: Any
    advance: Any
    in_turns: bool
    """True if the parts must take turns to run these programs."""
    loop_seconds: float = np.inf
    """The pace of the latest segment, which spares the next call a short first one."""


def _with_status(run: Run) -> _WithStatus:
    """Add one small array for the host: the loop count, whether any swarm goes on, each nfev."""
    xp, running = array_module(run.loop), is_running(run.states).any().astype(np.int32)
    return run, xp.concatenate([xp.stack([run.loop, running]), run.states.nfev])


def _begin(
    algorithm: Algorithm, problem: TracedProblem, keys: Words, limits: Limits
) -> _WithStatus:
    return _with_status(begin(algorithm, problem, keys, limits))


def programs_for(shards: Shards | None, form: LoopForm) -> tuple[Program, Program]:
    """The functions that begin and advance a run, on one device or on several."""

    def _advance(
        algorithm: Algorithm, problem: TracedProblem, run: Run, until: Numbers
    ) -> _WithStatus:
        return _with_status(advance(algorithm, problem, run, form, until))

    return (
        (_begin, _advance) if shards is None else (shards.mapped(_begin), shards.mapped(_advance))
    )


def _part_size(swarms: int, footprint: int, calls_the_host: bool) -> int:
    """Count the swarms of one part: a core's share, or fewer if they outgrow its cache."""
    cores = max(min(usable_cores(), swarms // _FEWEST_SWARMS_PER_THREAD), 1)
    if calls_the_host:  # A copy would make calls that no count shows.
        return swarms // max(count for count in range(1, cores + 1) if swarms % count == 0)
    share = math.ceil(swarms / cores)
    most = max(_CACHED_NUMBERS / max(footprint, 1), 1)  # A user's footprint may be 0.
    cached = 2 ** int(math.log2(most))  # A power of two fills whole vectors.
    return share if cores == 1 or share <= 2 * cached else cached


def _with_data_on(device: jax.Device, problem: TracedProblem) -> TracedProblem:
    """Large arrays go to the device once, and not in each call or for each trace that has them."""

    def moves(leaf: object) -> bool:
        if isinstance(leaf, jax.Array):
            return leaf.devices() != {device}
        return isinstance(leaf, np.ndarray) and leaf.size > _LARGEST_RESENT

    placed = {id(leaf): leaf for leaf in jax.tree.leaves(problem) if moves(leaf)}
    if not placed:
        return problem
    placed = jax.device_put(placed, device)
    return jax.tree.map(lambda leaf: placed.get(id(leaf), leaf), problem)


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


def _swarms_of_parts(swarms: int, count: int, size: int) -> np.ndarray:
    """The swarms of `count` parts of one size. The last swarm is repeated to fill them."""
    return np.minimum(np.arange(count * size), swarms - 1).reshape(count, size)


def _part(run: Run, rows: np.ndarray | slice) -> Run:
    states = jax.tree.map(lambda each: each[rows], run.states)
    return Run(states, jax.tree.map(lambda entries: entries[:, rows], run.history), run.loop)


class CompiledExecutor:
    """Advances in segments of many loops, between which the host can look, save or stop.

    The swarms are in equal parts. The cores share those out, or with `shards` each has a device.
    """

    def __init__(
        self,
        setup: Setup,
        origin: Origin,
        problem: TracedProblem,
        shards: Shards | None = None,
        stops_at_any_loop: bool = False,
    ) -> None:
        """Run on the default device, or on `shards`. Sharded data stay where they are."""
        self._origin, self._swarms, self._shards = origin, swarms_in(origin), shards
        self._hosts = Hosts(shards.mesh if shards else None)
        self._device = None if shards or is_sharded(problem) else default_device()
        self._form = LoopForm.on_device(lanes=shards is None)
        if stops_at_any_loop and self._form is LoopForm.BLOCKS:
            self._form = LoopForm.PLAIN
        if shards:
            count, size = shards.count, math.ceil(self._swarms / shards.count)
        else:
            footprint = setup.algorithm.footprint(setup.space.dim)
            size = _part_size(self._swarms, footprint, problem.calls_the_host)
            count = math.ceil(self._swarms / size)
        self._rows = _swarms_of_parts(self._swarms, count, size)
        problem = dataclasses.replace(problem, traits=setup.traits)
        fixed = setup.algorithm, _with_data_on(self._device, problem) if self._device else problem
        self._fixed = shards.copied(fixed) if shards else fixed
        self._loop = self.nfev = 0
        self._held: list[Run] = []
        """What the programs take: each thread's part, or the devices' parts stacked as one."""
        self._programs: _Programs | None = None
        self._loop_seconds = np.inf
        self._segment_loops = checks.LARGEST_COUNT
        self.running = True
        if isinstance(origin, Run):
            self.restore(Saved(origin))

    def restore(self, saved: Saved) -> None:
        if saved.run is not None:
            run = saved.run._replace(history=padded(saved.run.history))
            parts = [_part(run, rows) for rows in self._rows]
            self._keep(self._to_hold(parts), [_with_status(part)[1] for part in parts])

    def _to_hold(self, parts: list[PyTree]) -> list[PyTree]:
        return [self._shards.stacked(parts)] if self._shards else parts

    def _to_parts(self, held: list[PyTree]) -> list[PyTree]:
        return self._shards.unstacked(*held) if self._shards else held

    def _compile(self) -> _Programs:
        """Compile both programs at once."""
        begin_all, advance_all = programs_for(self._shards, self._form)
        dim, first, traces = self._fixed[1].space.dim, None, []
        side_by_side = self._shards is not None or len(self._rows) > 1
        # A noisy run compiles its objective three times, and then spends its time in that.
        brief = self._fixed[1].traits.noisy and self._swarms == 1 and dim <= MOST_STORED_VARIABLES
        if isinstance(self._origin, Run):
            like = self._held[0]
        else:
            opening = *self._fixed, self._keys()[0], self._origin[1]
            first = tuned(begin_all, dim, side_by_side, opening, brief, self._device)
            like, traces = first.eval_shape(*opening)[0], [first.trace(*opening)]
            if self._shards is not None:
                like = self._shards.outline(like)
        advancing = *self._fixed, like, np.int32(0)
        second = tuned(advance_all, dim, side_by_side, advancing, brief, self._device)
        traces = [second.trace(*advancing), *traces]
        hangs = any(hangs_in_threads(one) for one in traces)
        if hangs and self._shards is not None:
            self._shards.refuse_shared_threads()
        if self._shards or self._device:  # Else only a call shows where XLA puts the swarms.
            compile_side_by_side(traces)
        return _Programs(first, second, hangs)

    def _keys(self) -> list[Words]:
        return self._to_hold(list(np.asarray(self._origin[0])[self._rows]))

    def _compiled(self) -> _Programs:
        if self._programs is None:
            where = self._rows.shape, self._shards or self._device, self._form
            kind = CompiledExecutor, programs.signature((self._fixed, self._origin)), where
            self._programs = programs.kept(kind, self._compile)
        return self._programs

    def start(self) -> None:
        first = self._compiled().begin
        if not self._held and not isinstance(self._origin, Run):
            began = self._now()
            self._call(first, self._keys(), self._origin[1])
            seconds, before = self._now() - began, self._compiled().loop_seconds
            self._loop_seconds = seconds
            if before < seconds and self._shards is None:  # hosts must agree on every segment
                self._loop_seconds = max(before, seconds / _MOST_OVERHEAD)

    def advance(self, seconds: float) -> None:
        """Run as many loops as should take `seconds`, and at least one."""
        program = self._compiled().advance
        guess = seconds / self._loop_seconds if self._loop_seconds < np.inf else 1
        loops = int(min(max(guess, 1), _GROWTH * self._segment_loops))
        before, began = self._loop, self._now()
        self._call(program, self._held, np.int32(min(before + loops, checks.LARGEST_COUNT)))
        self._segment_loops = max(self._loop - before, 1)
        self._compiled().loop_seconds = self._loop_seconds = (
            self._now() - began
        ) / self._segment_loops

    def settle(self) -> None:
        """No evaluation is under way between segments."""

    def _now(self) -> float:
        return self._hosts.first(time.perf_counter())

    def _call(self, program: Program, held: list[PyTree], common: PyTree) -> None:
        algorithm, problem = self._fixed

        def finished(own: PyTree) -> _WithStatus:
            run, status = program(algorithm, problem, own, common)
            return run, status.block_until_ready()

        in_turns = self._compiled().in_turns
        outcomes = list(map(finished, held)) if in_turns else in_threads(finished, held)
        runs, statuses = map(list, zip(*outcomes, strict=True))
        self._keep(runs, self._to_parts(statuses))

    def _keep(self, held: list[Run], statuses: list[Numbers]) -> None:
        table = np.stack([np.asarray(status) for status in statuses])
        loop, running = table[:, :2].max(axis=0).tolist()
        self._held, self._loop, self.running = held, loop, bool(running)
        self.nfev = int(table[:, 2:].ravel()[: self._swarms].sum(dtype=np.int64))

    def snapshot(self) -> Run | None:
        if not self._held:
            return None
        return _part(_merge(self._to_parts(self._held)), slice(self._swarms))

    def saved(self) -> Saved:
        return Saved(self.snapshot())
