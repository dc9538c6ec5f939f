"""The host executor. An evaluator takes each batch that is `pending`, and `tell`s its values."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdsa._core.driver import Setup
from jaxdsa._core.history import SLOTS, History, Origin, Run, padded, slot_of, swarms_in, with_entry
from jaxdsa._core.state import State
from jaxdsa._jax import programs
from jaxdsa._jax.devices import on_cpu
from jaxdsa._jax.random import Words
from jaxdsa._problem.constraints import ConstraintValues
from jaxdsa._problem.residuals import reduced_differences
from jaxdsa._problem.trials import Trial
from jaxdsa._solving.host.kernels import HostPrograms, Told, blank_batch
from jaxdsa._solving.host.replay import Packed, Source, read
from jaxdsa._storage.checkpoint import Evaluations, Saved
from jaxdsa._types import Numbers

_VALUE, _SOURCE = range(2)
_CALL, _NO_CALL = float(Source.CALL), float(Source.NO_CALL)


class Visited:
    """The points that are known. Each repeat has its own, so that no repeat affects another."""

    def __init__(self, dim: int) -> None:
        self._dim = dim
        self._outcomes: dict[bytes, np.ndarray] = {}

    @classmethod
    def if_useful(cls, setup: Setup) -> "Visited | None":
        space = setup.space
        countable = space.whole().any() and (space.whole() | (space.lower == space.upper)).all()
        return cls(space.dim) if countable and not setup.traits.noisy else None

    @staticmethod
    def names(repeats: np.ndarray, points: np.ndarray) -> list[bytes]:
        rows = np.column_stack([repeats, points]).astype(np.float64) + 0.0  # -0.0 is 0.0
        return [row.tobytes() for row in rows]

    def get(self, name: bytes) -> np.ndarray | None:
        """Give a known point's value, followed by the constraints' values."""
        return self._outcomes.get(name)

    def add(self, names: list[bytes], outcomes: np.ndarray) -> None:
        self._outcomes.update(zip(names, outcomes, strict=True))

    def as_array(self) -> np.ndarray | None:
        if not self._outcomes:
            return None
        points = np.frombuffer(b"".join(self._outcomes)).reshape(len(self._outcomes), -1)
        return np.hstack([points, np.stack(list(self._outcomes.values()))])

    def restore(self, rows: np.ndarray) -> None:
        self.add(self.names(rows[:, 0], rows[:, 1 : self._dim + 1]), rows[:, self._dim + 1 :])


class Pending(NamedTuple):
    """Candidates that want a value. The points are a copy, in the user's units."""

    rows: np.ndarray
    points: np.ndarray
    keys: np.ndarray | None


class _Snapshot(NamedTuple):
    """All that changes, so that Ctrl-C cannot catch a run half updated."""

    packed: Packed
    vector: np.ndarray
    places: Any
    """A `replay.Waiting` of the places in `vector`."""
    batch: Evaluations
    journal: tuple[Evaluations, ...]
    """The earlier batches of this loop."""
    loop: int
    """The number of loops completed, which is -1 before the starting points are told."""
    running: bool


def _fitted(constraints: ConstraintValues, counts: tuple[int, int]) -> ConstraintValues:
    """Fit a Python constraint's values to a program's fixed length, and keep their violation."""
    if constraints.counts == counts:
        return constraints
    if constraints.counts[1] != counts[1] or not counts[0]:
        raise ValueError(
            f"The constraints gave {counts[0]} inequalities and {counts[1]} equalities at first, "
            f"and now {constraints.counts[0]} and {constraints.counts[1]}: give as many each time"
        )
    kept, rest = np.split(constraints.inequalities, [counts[0] - 1], axis=-1)
    fitted = np.zeros((*kept.shape[:-1], counts[0]))
    fitted[..., : kept.shape[-1]], fitted[..., -1] = kept, np.maximum(rest, 0).sum(axis=-1)
    return ConstraintValues(fitted, constraints.equalities)


class HostExecutor:
    """R swarms on the CPU. A *row* is one candidate of the present batch, over all swarms."""

    def __init__(
        self,
        setup: Setup,
        origin: Origin,
        evaluator_for: Callable[["HostExecutor"], Callable[[], None]] | None = None,
        traced: bool = False,
        trials: list[Trial] | None = None,
        compiles_first: bool = False,
    ) -> None:
        """Begin the swarms.

        Args:
            evaluator_for: Makes the function that tells a batch's values. Ask and tell needs none.
            traced: False if the objective may be costly, or fail at once.
            trials: A list to which each evaluation is added.
            compiles_first: True if workers would otherwise wait for the compiler.
        """
        self._evaluate = evaluator_for and evaluator_for(self)
        self._setup, self._origin, self.trials = setup, origin, trials
        first = origin.states if isinstance(origin, Run) else origin[0]
        self._limits = None if isinstance(origin, Run) else origin[1]
        swarms = swarms_in(origin)
        self._history = np.zeros((SLOTS, 3, swarms))
        self._replayed: list[Evaluations] = []
        self._counts: tuple[int, int] | None = None
        self._visited = None if traced else Visited.if_useful(setup)
        with on_cpu():
            key = HostExecutor, programs.signature((setup, first, self._limits))
            self._programs = programs.kept(key, lambda: HostPrograms(setup, swarms))
        if isinstance(origin, Run):
            self.restore(Saved(origin))
            return
        if (traced or compiles_first) and not setup.traits.constrained:
            self._programs.compile_before_start(setup, origin[1], origin[0])
        self._now = self._started(first, None, -1)

    def __getstate__(self) -> tuple[Setup, Origin, list[Trial] | None, Saved]:
        return self._setup, self._origin, self.trials, self.saved()

    def __setstate__(self, state: tuple[Setup, Origin, list[Trial] | None, Saved]) -> None:
        setup, origin, trials, saved = state
        HostExecutor.__init__(self, setup, origin, trials=trials)
        self.restore(saved)
        for _ in saved.journal[1:]:
            self.proceed()

    @property
    def loop(self) -> int:
        return self._now.loop

    @property
    def running(self) -> bool:
        return self._now.running

    @property
    def remembers(self) -> bool:
        """True if no point is evaluated twice."""
        return self._visited is not None

    @property
    def nfev(self) -> int:
        """The evaluations made by the end of the last whole loop."""
        return int(self._history[slot_of(max(self.loop, 0)), 1].sum())

    def start(self) -> None:
        if self.loop < 0:
            self.advance(0)

    def advance(self, seconds: float) -> None:
        """Make at least one loop, and as many as take `seconds`."""
        assert self._evaluate is not None
        deadline = time.monotonic() + seconds
        while True:
            loop = self.loop
            while self.loop == loop:
                self._evaluate()
                if self.loop == loop:  # Workers may have made it proceed early.
                    self.proceed()
            if not self.running or time.monotonic() >= deadline:
                return

    def settle(self) -> None:
        """Wait for the evaluations that are under way."""
        getattr(self._evaluate, "settle", lambda: None)()

    def pending(self) -> Pending:
        """Give the candidates that want a value. Once there are none, the run can `proceed`."""
        now = self._now
        rows = (now.vector[now.places.wanted.span] > now.batch.table[_SOURCE]).nonzero()[0]
        if self._visited is not None:
            rows = self._unvisited(self._visited, rows)
        keys = now.places.keys and now.places.keys.read(now.vector).reshape(-1, 2)[rows]
        return Pending(rows, self.points(rows), keys)

    def whole_batch(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The points and keys of all rows, wanted or not, for a program of fixed shape."""
        vector, places = self._now.vector, self._now.places
        place = places.decoded or places.points
        keys = places.keys and places.keys.read(vector).reshape(-1, 2)
        return vector[place.span].reshape(-1, place.shape[-1]), keys

    def tell(
        self,
        rows: Numbers,
        values: Numbers,
        called: Numbers = True,
        seconds: float = np.nan,
        error: str = "",
    ) -> None:
        """Take the minimized values of one row or several, which took `seconds` together.

        Their constraints must be told first.
        """
        table = self._now.batch.table
        table[_VALUE, rows] = values
        table[_SOURCE, rows] = _CALL if called is True else np.where(called, _CALL, _NO_CALL)
        if self.trials is not None:
            rows = np.arange(table.shape[1])[rows].ravel()
            self.trials += self._as_trials(rows[table[_SOURCE, rows] == _CALL], seconds, error)

    def _as_trials(self, rows: np.ndarray, seconds: float, error: str) -> Iterator[Trial]:
        batch, width = self._now.batch, self._now.places.wanted.shape[1]
        levels = batch.constraints if self._setup.traits.constrained and not error else None
        for row, point in zip(rows.tolist(), self.points(rows), strict=True):
            own = levels and ConstraintValues(*(side[row].copy() for side in levels))
            yield Trial(
                row // width, point, batch.table[_VALUE, row], own, seconds / len(rows), error
            )

    def tell_constraints(self, rows: Numbers, constraints: ConstraintValues) -> None:
        if self._setup.traits.fitting:
            self._tell_residuals(rows, constraints)
            return
        if self._counts is None:
            self._counts = constraints.counts if any(constraints.counts) else (1, 0)
            self._now = self._now._replace(batch=self._with_constraints(self._now.batch))
        for stored, told in zip(
            self._now.batch.constraints or (),
            _fitted(constraints, self._counts),
            strict=True,
        ):
            stored[rows] = told

    def stencils(self) -> list[int]:
        """The swarms of a fit that want a Jacobian by differences from this batch."""
        place = self._now.places.is_stencil
        return [] if place is None else self._now.vector[place.span].nonzero()[0].tolist()

    def _tell_residuals(self, rows: Numbers, told: ConstraintValues) -> None:
        """Keep a fit's residuals until its batch is done, if differences need them."""
        if not self.stencils():
            return
        batch = self._now.batch
        kept = batch.constraints or ConstraintValues(
            *(np.zeros((batch.table.shape[1], count)) for count in told.counts)
        )
        kept.equalities[rows] = _fitted(told, kept.counts).equalities
        self._now = self._now._replace(batch=batch._replace(constraints=kept))

    def jacobian_rows(self) -> list[int]:
        """The rows whose derivatives are wanted with their values."""
        vector, places = self._now.vector, self._now.places
        flags = [] if places.wants_jacobian is None else vector[places.wants_jacobian.span].tolist()
        return [swarm * places.wanted.shape[1] for swarm, flag in enumerate(flags) if flag]

    def wanted(self) -> np.ndarray:
        """Mark the rows whose value is wanted without their derivatives."""
        rows = self._now.vector[self._now.places.wanted.span] > 0
        rows[self.jacobian_rows()] = False
        return rows

    def count_wanted(self) -> int:
        return int(np.count_nonzero(self._now.vector[self._now.places.wanted.span]))

    def tell_jacobian(self, row: int, jacobian: Numbers) -> None:
        """Take a row's (D, 1 + constraints) Jacobian. It must be told before the row's value."""
        self._now.batch.jacobian[row // self._now.places.wanted.shape[1]] = jacobian

    def check_constraints(self, constraints: ConstraintValues) -> None:
        """Raise what `tell_constraints` would."""
        _fitted(constraints, self._counts or constraints.counts)

    def replace(self, row: int, point: np.ndarray) -> None:
        """Put this point, in the user's units, in place of the row's own."""
        batch = self._now.batch
        replaced = (
            np.full((batch.table.shape[1], len(point)), np.nan)
            if batch.replaced is None
            else batch.replaced
        )
        replaced[row] = point
        self._now = self._now._replace(batch=batch._replace(replaced=replaced))

    def proceed(self) -> None:
        """Give the swarms what is known of this batch, and take their next."""
        now = self._now
        self._remember()
        self._programs.compile_ahead(told := self._told())
        packed = self._programs.proceed(told)
        if packed.outline.places[-1].answers:
            self._now = self._snapshot(packed, (*now.journal, now.batch), now.loop)
        else:
            self._now = self._snapshot(packed, (), now.loop + 1)

    def proceed_early(self) -> dict[int, int] | None:
        """Proceed while some candidates are out, for one more. Give the new row of each that is.

        If the algorithm must first have their values, or would stop, this does nothing.
        """
        before, (algorithm, _, traits) = self._now, self._setup
        counts = self._counts or (None if traits.constrained else (0, 0))
        if counts is None or self._replayed or not algorithm._awaits(traits, counts[1]):
            return None
        rows, points, _ = self.pending()
        swarms = rows // before.places.wanted.shape[1]
        ranks = np.arange(len(rows)) - np.searchsorted(swarms, swarms)
        self.proceed()
        wanted = self._now.places.wanted.read(self._now.vector)
        if ranks.max(initial=0) >= wanted.shape[1] or not wanted[swarms, ranks].all():
            self._now = before
            return None
        moved = swarms * wanted.shape[1] + ranks
        for row in np.flatnonzero((self.points(moved) != points).any(axis=1)):
            self.replace(moved[row], points[row])  # Another program has rounded its logarithm.
        if before.loop < 0:  # The first loop has no new candidate yet. Its rows keep their places.
            self.proceed_early()
        return dict(zip(rows.tolist(), moved.tolist(), strict=True))

    def snapshot(self) -> Run:
        """The run with every value known so far, also in the middle of a batch."""
        now = self._now
        ahead = now.loop < 0 or now.batch.table[_SOURCE].any()
        packed = self._programs.proceed(self._told()) if ahead else now.packed
        waiting = read(packed.outline.places[-1], np.asarray(packed.vector))
        states = waiting.origin
        if waiting.latest is not None:
            states = dataclasses.replace(waiting.latest, swarm=states.swarm)
        return with_entry(self._run(states, now.loop + bool(ahead or now.journal)))

    def saved(self) -> Saved:
        now = self._now
        run = None if now.loop < 0 else self._run(read(now.places.origin, now.vector), now.loop)
        begun = zip((*now.journal, now.batch), (*now.places.answers, now.places), strict=True)
        journal = [batch._replace(points=place.points.read(now.vector)) for batch, place in begun]
        self._remember()
        return Saved(
            run,
            (*journal, *self._replayed),
            None if self._visited is None else self._visited.as_array(),
        )

    def restore(self, saved: Saved) -> None:
        """Go back to the last whole loop; later batches come back with their values filled in."""
        run, journal = saved.run, saved.journal
        if run is not None:
            self._counts = run.states._counts
        elif journal and journal[0].constraints is not None and any(journal[0].constraints.counts):
            self._counts = journal[0].constraints.counts
        self._replayed = [
            self._with_constraints(jax.tree.map(np.array, batch)) for batch in journal
        ]
        if saved.visited is not None and self._visited is not None:
            # Earlier releases kept a fit's residuals after each value.
            end = self._setup.space.dim + 2 if self._setup.traits.fitting else None
            self._visited.restore(saved.visited[:, :end])
        if run is None:
            self._now = self._snapshot(self._now.packed, (), -1)
        else:
            self._history[:] = np.stack(padded(run.history)[:3], axis=1)
            self._now = self._started(
                run.states, journal[0].points if journal else None, int(run.loop)
            )

    def points(self, rows: np.ndarray) -> np.ndarray:
        """Copy the points of these rows, in the user's units."""
        now = self._now
        place = now.places.decoded or now.places.points
        points = now.vector[place.span].reshape(-1, place.shape[-1]).take(rows, axis=0)
        if (replaced := now.batch.replaced) is not None:
            points = np.where(np.isnan(replaced[rows]), points, replaced[rows])
        return points

    def _names(self, rows: np.ndarray) -> list[bytes]:
        return Visited.names(rows // self._now.places.wanted.shape[1], self.points(rows))

    def _remember(self) -> None:
        batch = self._now.batch
        if self._visited is not None and len(rows := batch.table[_SOURCE].nonzero()[0]):
            outcomes = np.column_stack([batch.table[_VALUE], *(batch.constraints or ())])
            self._visited.add(self._names(rows), outcomes[rows])

    def _unvisited(self, visited: Visited, rows: np.ndarray) -> np.ndarray:
        """Keep one row for each point that is new, and fill in the rows that are known."""
        self._remember()
        first: dict[bytes, int] = {}
        for row, name in zip(rows.tolist(), self._names(rows), strict=True):
            if (outcome := visited.get(name)) is None:
                first.setdefault(name, row)
                continue
            if self._setup.traits.constrained and self._counts:
                self.tell_constraints(
                    row, ConstraintValues(*np.split(outcome[1:], self._counts[:1]))
                )
            self.tell(row, outcome[0], called=False)
        return np.array(list(first.values()), int)

    def _with_constraints(self, batch: Evaluations) -> Evaluations:
        if not self._setup.traits.constrained:
            return batch
        counts, size = self._counts or (0, 0), batch.table.shape[1]
        if batch.constraints is not None and any(batch.constraints.counts):
            return batch._replace(constraints=_fitted(batch.constraints, counts))
        return batch._replace(
            constraints=ConstraintValues(*(np.zeros((size, count)) for count in counts))
        )

    def _started(self, origins: State | Words, points: np.ndarray | None, loop: int) -> _Snapshot:
        return self._snapshot(
            self._programs.start(self._setup, self._limits, origins, points), (), loop
        )

    def _told(self) -> Told:
        now, batch = self._now, self._now.batch._replace(points=None)
        if not self._setup.traits.fitting or batch.constraints is None:
            return Told(now.packed, batch)
        points = now.places.points.read(now.vector)
        residuals = batch.constraints.equalities.reshape(*points.shape[:2], -1)
        known = batch.table[_SOURCE].reshape(points.shape[:2]) * now.places.wanted.read(now.vector)
        known = known * ~np.isnan(batch.table[_VALUE]).reshape(known.shape)
        for swarm in self.stencils():
            rows = slice(known[swarm].nonzero()[0].max(initial=0) + 1)
            stencil = points[swarm, rows], residuals[swarm, rows], known[swarm, rows] > 0
            batch.jacobian[swarm] = reduced_differences(np, *stencil)
        return Told(now.packed, batch._replace(constraints=None))

    def _snapshot(self, packed: Packed, journal: tuple[Evaluations, ...], loop: int) -> _Snapshot:
        vector, places, running = np.asarray(packed.vector), packed.outline.places[-1], True
        if places.entry is not None:
            entry = vector[places.entry.span].reshape(-1, 4).T
            self._history[slot_of(loop)] = entry[:3]
            running = 1 in entry[3].tolist()
        if self._replayed:
            batch = self._replayed.pop(0)
        else:
            counts = (self._counts or (0, 0)) if self._setup.traits.constrained else None
            batch = blank_batch(self._setup, places, counts)
        return _Snapshot(packed, vector, places, batch, journal, loop, running)

    def _run(self, states: State, loop: int) -> Run:
        best, *counts = self._history.swapaxes(0, 1)
        nfev, nit = (count.astype(np.int32) for count in counts)
        return Run(
            states, History(best.astype(self._setup.space.dtype), nfev, nit), np.int32(max(loop, 0))
        )
