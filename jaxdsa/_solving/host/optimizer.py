"""Ask and tell, for loops that the user owns."""

import functools
import reprlib
import warnings
from collections.abc import Iterable, Mapping, Set
from typing import NamedTuple, cast

import numpy as np

from jaxdsa import _checks as checks
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._jax.random import repeat_keys
from jaxdsa._problem.bounds import Bounds, check_points
from jaxdsa._problem.constraints import (
    ConstraintValues,
    check_tolerance_fits,
    read_constraint_values,
    read_tolerance,
    returned_constraints,
)
from jaxdsa._problem.numbers import minimized, real_array
from jaxdsa._problem.objective import split_returned
from jaxdsa._solving.host.executor import HostExecutor, fitted
from jaxdsa._solving.minimize import Sequel, objective_of, prepared
from jaxdsa._solving.options import Options
from jaxdsa._solving.pipeline import Pipeline
from jaxdsa._solving.result import Result
from jaxdsa._stages.diagnostics import warn_of_coarse_box
from jaxdsa._types import (
    Candidate,
    Count,
    Frozen,
    PerVariable,
    PyTree,
    Real,
    Seed,
    Tolerance,
)

Reported = Iterable[PyTree] | Real

_FOR_TUPLES = " To tell (value, inequalities) tuples, make the Optimizer with has_constraints=True."


class _Asked(NamedTuple):
    point: np.ndarray
    row: int | None
    """The row is None once another point has taken its place, or its batch is over."""


def _point_key(point: np.ndarray) -> bytes:
    """Make a key of a point. Adding 0 merges 0.0 with the -0.0 that rounding gives."""
    return (point + 0.0).tobytes()


def _told_rows(name: str, given: Reported, count: int, asked: bool) -> np.ndarray:
    """Read one row of numbers for each of `count` candidates."""
    if isinstance(given, Mapping | Set):
        raise ValueError(
            f"{name} must be a sequence in the candidates' order, not a {type(given).__name__}. To "
            "tell only some, pass tell(values, candidates=those)."
        )
    several = isinstance(given, Iterable) and getattr(given, "shape", None) != ()
    numbers = real_array(np, list(given) if several else given)  # type: ignore[arg-type]
    if numbers is None or (asked and not several):
        raise ValueError(
            f"{name} must be {count} real numbers (NaN for a failure), got {reprlib.repr(given)}."
            + _FOR_TUPLES * (name == "values")
        )
    if count == 1 and not asked:
        return numbers.reshape(1, -1)
    if not numbers.ndim or len(numbers) != count:
        source, cure = "tell was given", ""
        if asked:
            source, cure = "ask gave", ". To tell only some, pass tell(values, candidates=those)."
        raise ValueError(
            f"{source} {count} candidates, but tell got {len(np.atleast_1d(numbers))} {name}{cure}"
        )
    return numbers.reshape(count, numbers.size // max(count, 1))


def _simulated(
    given: Reported, count: int, asked: bool, known: tuple[int, int] | None
) -> tuple[list[PyTree], ConstraintValues | None]:
    """Split a simulation's tuples into values and constraints, of which `known` are expected."""
    several = isinstance(given, Iterable) and not isinstance(given, Mapping | Set)
    entries = list(given) if several and getattr(given, "ndim", 1) else [given]  # type: ignore[arg-type]
    if count == 1 and not asked and len(entries) > 1:
        entries = [tuple(entries)]
    elif isinstance(given, tuple) and any(isinstance(entry, list) for entry in entries):
        raise ValueError("values must hold one tuple for each candidate, not one for the batch")
    values, each = [], []
    for entry in entries:
        is_failure = isinstance(entry, float | np.floating) and np.isnan(entry)
        value, sides, _ = (entry, (), 0) if is_failure else split_returned(entry, True, False)
        values.append(value)
        each.append(returned_constraints(np, sides, None, np.float64) if sides else None)
    counts = {one.counts for one in each if one is not None}
    if len(counts) > 1:
        raise ValueError("Each candidate must have as many inequalities, and as many equalities")
    if not entries:
        return values, None
    if (shared := counts.pop() if counts else known) is None:
        raise ValueError(
            "The number of constraints is not known yet, so tell this failure as a tuple, with NaN "
            "for the value and for each constraint, or after a candidate that did not fail"
        )
    failed = ConstraintValues(*(np.full(size, np.nan) for size in shared))
    columns = zip(*(one or failed for one in each), strict=True)
    return values, ConstraintValues(*map(np.array, columns))


class Optimizer:
    """A swarm that hands out candidates and is told their values. It works in float64.

    It makes the run that `minimize(..., jit=False)` makes, whose arguments it shares. It can be
    pickled, to go on later under the same version of jaxdsa.

    >>> optimizer = Optimizer([(-5, 5)] * 3, max_evals=3000)
    >>> while not optimizer.done:
    ...     candidates = optimizer.ask()
    ...     optimizer.tell([((x - 1) ** 2).sum() for x in candidates])
    >>> optimizer.result.x.round(3).tolist()
    [1.0, 1.0, 1.0]

    Args:
        max_evals: Without it the run has no end, and schedules span the default budget.
        constrained: `tell` then takes the values of the constraints, the equalities or both.
        has_constraints: `tell` then takes a simulation's `(value, inequalities)` or `(value,
            inequalities, equalities)` for each candidate, in place of its value.
        maximize: Look for the highest value.
        workers: The evaluations that you run at once. The default makes its batches that wide.
    """

    def __init__(
        self,
        bounds: Bounds = None,
        algorithm: str | Algorithm = "adaptive-dsa",
        seed: Seed = 0,
        *,
        x0: Candidate = None,
        starts: PyTree = None,
        max_evals: Count | None = None,
        integrality: PerVariable = None,
        constrained: bool = False,
        has_constraints: bool = False,
        equality_tolerance: Tolerance = None,
        noisy: bool = False,
        maximize: bool = False,
        target: Real | None = None,
        patience: Count | None = None,
        tol: Real | None = None,
        spread: PerVariable = None,
        frozen: Frozen = None,
        workers: Count | None = None,
        trials: bool | None = None,
    ) -> None:
        self._takes_tuples = checks.flag("has_constraints", has_constraints)
        constrained = checks.flag("constrained", constrained) or has_constraints
        tolerance = read_tolerance(equality_tolerance, np.float64)
        options = Options(
            lambda x: np.nan,  # It is never called.
            bounds,
            jit=False,
            algorithm=algorithm,
            seed=seed,
            x0=x0,
            starts=starts,
            max_evals=checks.LARGEST_COUNT if max_evals is None else max_evals,
            integrality=integrality,
            has_constraints=constrained,
            equality_tolerance=tolerance if constrained else None,
            noisy=noisy,
            target=target,
            patience=patience,
            tol=tol,
            spread=spread,
            frozen=frozen,
            workers=workers,
            trials=trials,
        )
        call = prepared(options, objective_of(options, maximize), Sequel())
        self._report, (_, self._space, self._traits) = call.reporter, call.setup
        warn_of_coarse_box(self._space, self._report.layout, stacklevel=2)
        origin = repeat_keys(call.seed, 1), call.budget.search
        executor_for = functools.partial(HostExecutor, trials=call.trials)
        self._pipeline = Pipeline(call.setup, call.budget, None, origin, executor_for)
        self._asked: list[_Asked] = []
        self._handed_out: tuple[PyTree, np.ndarray] | None = None
        self._is_part = False
        """True if the last `ask` gave only some of the candidates that are out."""
        self._answered: set[bytes] = set()
        self._takes_others = self._space.whole().any()
        """True if a point told again may be a repair that happens to equal an earlier one."""

    @property
    def _run(self) -> HostExecutor:
        return cast(HostExecutor, self._pipeline.executor)

    @property
    def done(self) -> bool:
        """True if a limit has ended the run."""
        return not self._pipeline.running

    @property
    def result(self) -> Result:
        """The `Result` of the run so far."""
        outcome = self._pipeline.outcome()
        assert outcome is not None
        return self._report(outcome, warns_at=2 if self.done else 0)

    def ask(self, count: Count | None = None) -> PyTree:
        """Give candidates: an array with one in each row, or a list of pytrees.

        Args:
            count: Give so many new ones, while others are still out. A model-based search chooses
                each with those in mind. Any other gives what is left of its batch, and so may give
                fewer, as all do at the budget's end. Without it, all that are still out are given,
                and new ones come once all of those are told.
        """
        self._check_running()
        self._is_part = count is not None
        if count is None:
            rows = self._run.pending()
            points = self._run.batch.points[rows]
            self._asked = list(map(_Asked, points, rows.tolist()))
        else:
            points = self._new_points(checks.whole_number("count", count, 0))
        self._handed_out = self._report.layout.each(points.copy()), points
        return self._handed_out[0]

    def _new_points(self, count: int) -> np.ndarray:
        known = len(self._asked)
        self._take(count)
        while len(self._asked) < known + count and (moved := self._run.proceed_early()) is not None:
            self._asked = [
                _Asked(point, None if row is None else moved[row]) for point, row in self._asked
            ]
            if not self._take(1):
                break
        return np.reshape([one.point for one in self._asked[known:]], (-1, self._space.dim))

    def _take(self, count: int) -> list[_Asked]:
        """Hand out at most so many of the batch's candidates that are not yet out."""
        out, points = {one.row for one in self._asked}, self._run.batch.points
        rows = [row for row in self._run.pending().tolist() if row not in out][:count]
        new = list(map(_Asked, points[rows], rows))
        self._asked += new
        return new

    def tell(
        self,
        values: Reported,
        constraints: Reported | None = None,
        *,
        equalities: Reported | None = None,
        candidates: PyTree = None,
    ) -> None:
        """Take one value for each candidate. A refused call changes nothing.

        Args:
            values: NaN marks an evaluation that failed, or that you have given up waiting for.
            constraints: With `constrained=True`, each candidate's g(x): a number or a row.
            equalities: Likewise, each candidate's h(x).
            candidates: The points that the values belong to, or just one point. By default they
                are those of the last `ask`, in order. Any of those may come, in any order. Any
                other point, repaired or already known, takes the place of a candidate that is
                still out, and counts as an evaluation.
        """
        if candidates is None and (not self._asked or self._handed_out is None):
            raise RuntimeError("Nothing is waiting for values: call ask before each tell")
        self._check_running()
        points = self._asked_points() if candidates is None else self._checked(candidates)
        numbers, levels = self._read(
            values, constraints, equalities, len(points), candidates is None
        )
        is_all = candidates is None and not self._is_part
        places = list(range(len(points))) if is_all else self._places(points)

        # Nothing has changed so far, and nothing more is refused.
        self._handed_out = None if self._is_part else self._handed_out
        taken = set(places)
        asked = [None if place is None else self._asked[place] for place in places]
        self._asked = [one for place, one in enumerate(self._asked) if place not in taken]
        self._answered |= {_point_key(one.point) for one in asked if one}
        rows = [one and one.row for one in asked]
        for index in sorted(range(len(points)), key=lambda index: rows[index] is None):
            if (row := rows[index]) is None and (row := self._nearest_row(points[index])) is None:
                warnings.warn("The run ended before all of these values were used", stacklevel=2)
                break
            if rows[index] is None or (self._run.batch.points[row] != points[index]).any():
                self._run.batch.replace(row, points[index])
                self._takes_others = True
            if levels is not None:
                self._run.tell_constraints(row, ConstraintValues(*(side[index] for side in levels)))
            self._run.tell(row, numbers[index])
        self._move_on()

    def _read(
        self,
        values: Reported,
        constraints: Reported | None,
        equalities: Reported | None,
        count: int,
        asked: bool,
    ) -> tuple[np.ndarray, ConstraintValues | None]:
        """Check what `tell` was given, and give the minimized values and the constraints."""
        levels, is_apart = None, constraints is not None or equalities is not None
        if self._takes_tuples and not is_apart:
            values, levels = _simulated(values, count, asked, self._run.batch.counts)
        numbers = _told_rows("values", values, count, asked).astype(np.float64)
        if numbers.shape[1] != 1 and count:
            cure = _FOR_TUPLES * (not self._takes_tuples)
            raise ValueError(f"values must have shape ({count},), got {numbers.shape}.{cure}")
        if is_apart != self._traits.constrained and not self._takes_tuples:
            raise ValueError(
                "Pass constraints or equalities to tell exactly if Optimizer has constrained=True"
            )
        if is_apart:
            sides = (
                np.zeros((count, 0))
                if given is None
                else read_constraint_values(np, _told_rows(name, given, count, asked), np.float64)
                for name, given in (("constraints", constraints), ("equalities", equalities))
            )
            levels = ConstraintValues(*sides)
        if levels is not None and count:
            check_tolerance_fits(self._traits.equality_tolerance, levels.counts[1])
            fitted(levels, self._run.batch.counts)
        return minimized(numbers.ravel(), self._report.maximize), levels

    def _check_running(self) -> None:
        if self.done:
            raise RuntimeError(f"The run is over, as `done` says. {self.result.message}")

    def _asked_points(self) -> np.ndarray:
        assert self._handed_out is not None
        given, original = self._handed_out
        if not np.array_equal(self._report.layout.rows_of("candidates", given), original):
            raise ValueError(
                "The candidates were changed after ask gave them. If the values are those of the "
                "changed points, pass tell(values, candidates=changed); if not, work on a copy."
            )
        return original if self._is_part else np.array([one.point for one in self._asked])

    def _checked(self, candidates: PyTree) -> np.ndarray:
        layout, space = self._report.layout, self._space
        points = layout.rows_of("candidates", candidates)
        check_points("candidates", layout, points, *space.sides())
        if (points != points.round())[:, space.whole()].any():
            raise ValueError("candidates must hold whole numbers where integrality asks for them")
        return points

    def _places(self, points: np.ndarray) -> list[int | None]:
        """Find which candidate each point is, or is a repair of. Any other point gets None."""
        free: dict[bytes, list[int]] = {}
        for place, one in reversed(list(enumerate(self._asked))):
            free.setdefault(_point_key(one.point), []).append(place)
        places = [same.pop() if (same := free.get(_point_key(point))) else None for point in points]
        others = [point for point, place in zip(points, places, strict=True) if place is None]
        if others and self._traits.noisy:
            raise ValueError("With noisy=True, candidates must be exactly those that ask gave")
        told_before = [_point_key(point) in self._answered for point in others]
        if len(others) == len(points) > 0 and all(told_before) and not self._takes_others:
            raise ValueError("These candidates have been told already")
        in_order = all(place in (None, index) for index, place in enumerate(places))
        return list(range(len(points))) if in_order and len(points) == len(self._asked) else places

    def _nearest_row(self, point: np.ndarray) -> int | None:
        """Take the place of the nearest candidate that wants a value, unless the run is over."""
        self._move_on()
        if self.done:
            return None
        space, rows = self._space, self._run.pending()
        offsets = space.encode(self._run.batch.points[rows]) - space.encode(point)
        distances = ((offsets / np.where(space.width > 0, space.width, 1)) ** 2).sum(axis=1)
        row = int(rows[distances.argmin()])
        self._asked = [one._replace(row=None) if one.row == row else one for one in self._asked]
        return row

    def _move_on(self) -> None:
        while self._pipeline.running and not len(self._run.pending()):
            self._run.proceed()
            self._pipeline.move_on()
            self._asked, self._answered = [one._replace(row=None) for one in self._asked], set()
