"""The host executor. Whoever evaluates takes the rows that are `pending`, and `tell`s their values.

A *row* is one candidate of the present batch, over all swarms.
"""

import dataclasses
import time
from collections.abc import Iterator

import jax
import numpy as np

from jaxdsa._core.driver import Setup
from jaxdsa._core.history import SLOTS, History, Origin, Run, padded, slot_of, swarms_in, with_entry
from jaxdsa._core.state import State
from jaxdsa._jax import programs
from jaxdsa._jax.devices import on_cpu
from jaxdsa._problem.constraints import ConstraintValues
from jaxdsa._problem.residuals import reduced_differences
from jaxdsa._problem.trials import Trial
from jaxdsa._solving.host.kernels import HostPrograms
from jaxdsa._solving.host.replay import Packed, Place, blank_batch, blank_constraints, read
from jaxdsa._storage.checkpoint import CALL, NO_CALL, SOURCE, VALUE, Evaluations, Saved
from jaxdsa._types import Numbers


def repeats_no_point(setup: Setup) -> bool:
    """Tell whether a run in Python remembers its points, as it does where they can be counted."""
    whole, is_pinned = setup.space.whole(), setup.space.lower == setup.space.upper
    return bool(whole.any() and (whole | is_pinned).all()) and not setup.traits.noisy


def fitted(constraints: ConstraintValues, counts: tuple[int, int] | None) -> ConstraintValues:
    """Fit a Python constraint's values to a program's fixed length, and keep their violation."""
    if counts is None or constraints.counts == counts:
        return constraints
    if constraints.counts[1] != counts[1] or not counts[0]:
        raise ValueError(
            f"The constraints gave {counts[0]} inequalities and {counts[1]} equalities at first, "
            f"and now {constraints.counts[0]} and {constraints.counts[1]}: give as many each time"
        )
    kept, rest = np.split(constraints.inequalities, [counts[0] - 1], axis=-1)
    levels = np.zeros((*kept.shape[:-1], counts[0]))
    levels[..., : kept.shape[-1]], levels[..., -1] = kept, np.maximum(rest, 0).sum(axis=-1)
    return ConstraintValues(levels, constraints.equalities)


class OpenBatch:
    """The batch for which the swarms wait, and what has been `told` of it.

    It holds all that changes from one batch to the next, so Ctrl-C cannot catch a run half updated.
    """

    def __init__(
        self, packed: Packed, told: Evaluations, journal: tuple[Evaluations, ...], loop: int
    ) -> None:
        self.packed, self.told = packed, told
        self.journal = journal
        """The earlier batches of this loop."""
        self.loop = loop
        """The number of loops completed, which is -1 before the starting points are told."""
        self.vector, self.places = np.asarray(packed.vector), packed.places
        request = self.places.request
        self.width: int = request.wanted.shape[1]
        self.wanted = self.vector[request.wanted.span] > 0
        self.points = self.vector[(request.decoded or request.points).span].reshape(
            len(self.wanted), -1
        )
        """Each row's point, in the user's units. It must be copied for the user."""
        if told.replaced is not None:
            self.points = np.where(np.isnan(told.replaced), self.points, told.replaced)
        self.keys = request.keys and request.keys.read(self.vector).reshape(-1, 2)
        self.jacobian_rows = [swarm * self.width for swarm in self._flagged(request.wants_jacobian)]
        """The rows whose derivatives are wanted with their values."""
        self.stencils = self._flagged(request.is_stencil)
        """The swarms of a fit that want a Jacobian by differences from this batch."""

    def _flagged(self, flags: Place | None) -> list[int]:
        return [] if flags is None else self.vector[flags.span].nonzero()[0].tolist()

    @property
    def counts(self) -> tuple[int, int] | None:
        """The numbers of inequalities and of equalities, once they are known."""
        constraints = self.told.constraints
        return constraints.counts if constraints and any(constraints.counts) else None

    def key(self, row: int) -> np.ndarray | None:
        return None if self.keys is None else self.keys[row].copy()

    def replace(self, row: int, point: np.ndarray) -> None:
        """Put this point, in the user's units, in place of the row's own."""
        if self.told.replaced is None:
            self.told = self.told._replace(replaced=np.full_like(self.points, np.nan))
            self.points = self.points.copy()
        self.points[row] = self.told.replaced[row] = point

    def named(self, rows: np.ndarray) -> np.ndarray:
        """Put each row's repeat before its point, so that no repeat knows another's points."""
        return np.column_stack([rows // self.width, self.points[rows]]) + 0.0  # -0.0 is 0.0

    def with_residuals_reduced(self) -> Evaluations:
        """Give what is known of a fit's batch, with Jacobians in the place of its residuals."""
        if (told := self.told).constraints is None:
            return told
        points = self.places.request.points.read(self.vector)
        residuals = told.constraints.equalities.reshape(*points.shape[:2], -1)
        known = self.wanted & (told.table[SOURCE] > 0) & ~np.isnan(told.table[VALUE])
        known = known.reshape(points.shape[:2])
        for swarm in self.stencils:
            stencil = swarm, slice(known[swarm].nonzero()[0].max(initial=0) + 1)
            told.jacobian[swarm] = reduced_differences(
                np, points[stencil], residuals[stencil], known[stencil]
            )
        return told._replace(constraints=None)


class HostExecutor:
    """R swarms on the CPU. Ask and tell drives them itself, and a subclass can `evaluate`."""

    batch: OpenBatch

    def __init__(
        self,
        setup: Setup,
        origin: Origin,
        trials: list[Trial] | None = None,
        remembers: bool = True,
        compiles_first: bool = False,
    ) -> None:
        """Begin the swarms.

        Args:
            trials: A list to which each evaluation is added.
            remembers: False if an integer point may be evaluated twice.
            compiles_first: False if the objective may fail at once, and no workers would wait.
        """
        self._setup, self._origin, self._trials = setup, origin, trials
        first = origin.states if isinstance(origin, Run) else origin[0]
        self._limits = None if isinstance(origin, Run) else origin[1]
        swarms = swarms_in(origin)
        self._history = np.zeros((SLOTS, 3, swarms))
        self._replayed: list[Evaluations] = []
        self._visited = dict[bytes, np.ndarray]() if remembers and repeats_no_point(setup) else None
        """The rows of `Saved.visited`, by their repeats and points."""
        with on_cpu():
            key = HostExecutor, programs.signature((setup, first, self._limits))
            self._programs = programs.kept(key, lambda: HostPrograms(setup, swarms))
        if isinstance(origin, Run):
            self.restore(Saved(origin))
        else:
            packed = self._programs.start(setup, self._limits, first, compiles_all=compiles_first)
            self._open(packed, (), -1)

    def __getstate__(self) -> tuple[Setup, Origin, list[Trial] | None, Saved]:
        return self._setup, self._origin, self._trials, self.saved()

    def __setstate__(self, state: tuple[Setup, Origin, list[Trial] | None, Saved]) -> None:
        setup, origin, trials, saved = state
        HostExecutor.__init__(self, setup, origin, trials)
        self.restore(saved)
        for _ in saved.journal[1:]:
            self.proceed()

    @property
    def running(self) -> bool:
        entry = self.batch.places.entry
        return entry is None or 1 in self.batch.vector[entry.span][3::4].tolist()

    @property
    def nfev(self) -> int:
        """The evaluations made by the end of the last whole loop."""
        return int(self._history[slot_of(max(self.batch.loop, 0)), 1].sum())

    def evaluate(self) -> None:
        """Tell the values of the rows that are pending."""
        raise NotImplementedError

    def settle(self) -> None:
        """Wait for any evaluations that are under way."""

    def start(self) -> None:
        if self.batch.loop < 0:
            self.advance(0)

    def advance(self, seconds: float) -> None:
        """Make at least one loop, and as many as take `seconds`."""
        deadline = time.monotonic() + seconds
        while True:
            loop = self.batch.loop
            while self.batch.loop == loop:
                self.evaluate()
                if self.batch.loop == loop:  # Workers may have made it proceed early.
                    self.proceed()
            if not self.running or time.monotonic() >= deadline:
                return

    def pending(self) -> np.ndarray:
        """Give the rows that want a value. Once there are none, the run can `proceed`.

        Where points are remembered, it gives one row for each new one, and fills in the known.
        """
        batch = self.batch
        rows = (batch.wanted > batch.told.table[SOURCE]).nonzero()[0]
        if self._visited is None:
            return rows
        self._remember()
        first: dict[bytes, int] = {}
        for row, name in zip(rows.tolist(), batch.named(rows), strict=True):
            if (known := self._visited.get(name.tobytes())) is None:
                first.setdefault(name.tobytes(), row)
                continue
            if self._setup.traits.constrained and batch.counts:
                levels = np.split(known[len(name) + 1 :], batch.counts[:1])
                self.tell_constraints(row, ConstraintValues(*levels))
            self.tell(row, known[len(name)], called=False)
        return np.array(list(first.values()), int)

    def tell(
        self,
        rows: Numbers,
        values: Numbers,
        called: Numbers = True,
        seconds: float = np.nan,
        error: str = "",
    ) -> None:
        """Take the minimized values of one row or several, which took `seconds` together.

        Their constraints and Jacobians must be told first.
        """
        table = self.batch.told.table
        table[VALUE, rows] = values
        table[SOURCE, rows] = CALL if called is True else np.where(called, CALL, NO_CALL)
        if self._trials is not None:
            rows = np.arange(table.shape[1])[rows].ravel()
            self._trials += self._as_trials(rows[table[SOURCE, rows] == CALL], seconds, error)

    def _as_trials(self, rows: np.ndarray, seconds: float, error: str) -> Iterator[Trial]:
        batch, values = self.batch, self.batch.told.table[VALUE]
        levels = batch.told.constraints if self._setup.traits.constrained and not error else None
        for row, point in zip(rows.tolist(), batch.points.take(rows, axis=0), strict=True):
            own = levels and ConstraintValues(*(side[row].copy() for side in levels))
            yield Trial(row // batch.width, point, values[row], own, seconds / len(rows), error)

    def tell_constraints(self, rows: Numbers, constraints: ConstraintValues) -> None:
        """Take constraint values. A fit's residuals are kept only if differences need them."""
        batch = self.batch
        if self._setup.traits.fitting and not batch.stencils:
            return
        if (counts := batch.counts) is None:
            counts = constraints.counts if any(constraints.counts) else (1, 0)
            blank = blank_constraints(len(batch.wanted), counts)
            batch.told = batch.told._replace(constraints=blank)
        for kept, new in zip(
            batch.told.constraints or (), fitted(constraints, counts), strict=True
        ):
            kept[rows] = new

    def tell_jacobian(self, row: int, jacobian: Numbers) -> None:
        """Take a row's (D, 1 + constraints) Jacobian."""
        self.batch.told.jacobian[row // self.batch.width] = jacobian

    def proceed(self) -> None:
        """Give the swarms what is known of this batch, and take their next."""
        batch = self.batch
        if self._visited is not None:
            self.pending()  # This fills in the rows that repeat a point of the batch.
        packed = self._programs.proceed(batch.packed, self._told(), compiles_all=True)
        if packed.places.answers:
            self._open(packed, (*batch.journal, batch.told), batch.loop)
        else:
            self._open(packed, (), batch.loop + 1)

    def proceed_early(self) -> dict[int, int] | None:
        """Proceed while some candidates are out, for one more. Give the new row of each that is.

        If the algorithm must first have their values, or would stop, this does nothing.
        """
        before, (algorithm, _, traits) = self.batch, self._setup
        counts = before.counts if traits.constrained else (0, 0)
        if counts is None or self._replayed or not algorithm._awaits(traits, counts[1]):
            return None
        rows = self.pending()
        swarms = rows // before.width
        ranks = np.arange(len(rows)) - np.searchsorted(swarms, swarms)
        self.proceed()
        moved = swarms * self.batch.width + ranks
        if ranks.max(initial=0) >= self.batch.width or not self.batch.wanted[moved].all():
            self.batch = before
            return None
        for row, point in zip(moved, before.points[rows], strict=True):
            if (self.batch.points[row] != point).any():  # Another program rounded its logarithm.
                self.batch.replace(row, point)
        if before.loop < 0:  # The first loop has no new candidate yet. Its rows keep their places.
            self.proceed_early()
        return dict(zip(rows.tolist(), moved.tolist(), strict=True))

    def snapshot(self) -> Run:
        """The run with every value known so far, also in the middle of a batch."""
        batch = self.batch
        ahead = batch.loop < 0 or batch.told.table[SOURCE].any()
        packed = self._programs.proceed(batch.packed, self._told()) if ahead else batch.packed
        states, _, request, _ = read(packed.places, np.asarray(packed.vector))
        if request.state is not None:
            states = dataclasses.replace(request.state, swarm=states.swarm)
        return with_entry(self._run(states, batch.loop + bool(ahead or batch.journal)))

    def saved(self) -> Saved:
        batch, (origin, answers, request, _) = self.batch, self.batch.places
        run = None if batch.loop < 0 else self._run(read(origin, batch.vector), batch.loop)
        begun = zip((*batch.journal, batch.told), (*answers, request), strict=True)
        journal = [told._replace(points=place.points.read(batch.vector)) for told, place in begun]
        self._remember()
        visited = np.stack(list(self._visited.values())) if self._visited else None
        return Saved(run, (*journal, *self._replayed), visited)

    def restore(self, saved: Saved) -> None:
        """Go back to the last whole loop; later batches come back with their values filled in."""
        self._replayed = jax.tree.map(np.array, list(saved.journal))
        if saved.visited is not None:
            self._visit(saved.visited)
        if saved.run is None:
            self._open(self.batch.packed, (), -1)
            return
        states, history, loop = saved.run
        for number, told in enumerate(self._replayed):
            if self._setup.traits.constrained and told.constraints:  # Version 1 stored their sum.
                constraints = fitted(told.constraints, states._counts)
                self._replayed[number] = told._replace(constraints=constraints)
        self._history[:] = np.stack(padded(history)[:3], axis=1)
        points = saved.journal[0].points if saved.journal else None
        self._open(self._programs.start(self._setup, self._limits, states, points), (), int(loop))

    def _remember(self) -> None:
        told = self.batch.told
        if self._visited is not None and len(rows := told.table[SOURCE].nonzero()[0]):
            outcomes = np.column_stack([told.table[VALUE], *(told.constraints or ())])
            self._visit(np.hstack([self.batch.named(rows), outcomes[rows]]))

    def _visit(self, outcomes: np.ndarray) -> None:
        """Keep these rows of `Saved.visited`, without a fit's residuals."""
        if self._visited is not None:
            named = 1 + self._setup.space.dim
            outcomes = outcomes if self._setup.traits.constrained else outcomes[:, : named + 1]
            self._visited |= {one[:named].tobytes(): one for one in outcomes}

    def _told(self) -> Evaluations:
        batch = self.batch
        told = batch.with_residuals_reduced() if self._setup.traits.fitting else batch.told
        return told._replace(points=None)

    def _open(self, packed: Packed, journal: tuple[Evaluations, ...], loop: int) -> None:
        """Make the swarms' next batch the present one."""
        told = self._replayed.pop(0) if self._replayed else blank_batch(self._setup, packed.places)
        batch = OpenBatch(packed, told, journal, loop)
        if (entry := batch.places.entry) is not None:
            self._history[slot_of(loop)] = batch.vector[entry.span].reshape(-1, 4).T[:3]
        self.batch = batch

    def _run(self, states: State, loop: int) -> Run:
        best, *counts = self._history.swapaxes(0, 1)
        nfev, nit = (count.astype(np.int32) for count in counts)
        history = History(best.astype(self._setup.space.dtype), nfev, nit)
        return Run(states, history, np.int32(max(loop, 0)))
