"""A study's cells: the repeats of one algorithm on one problem, and which count as successes.

A cell loses a minimum or a target that its runs cannot support, and a caveat says why.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxdsa._studies import cec2022
from jaxdsa._studies.record import Part, StudyRecord

ROW_COLUMNS = ["algorithm", "function", "dim", "population", "max_evals"]
PROBLEM_COLUMNS = ["function", "dim", "population", "max_evals"]
NOISE_MARGIN = 3
"""The standard errors by which the mean of a noisy run's fresh draws must clear a target."""
_ROUNDING_STEPS = 32
_SMALLEST_SHORTFALL = 1e-8
_EQUALITY_SLACK = 100
_SMALLEST_EXCESS = 1.05
_Key = TypeVar("_Key")


class ProblemKey(NamedTuple):
    """The function, dimension, population and budget on which algorithms are compared."""

    function: str
    dim: int
    population: int | None
    """The population is None where each algorithm has its own."""
    max_evals: int

    @property
    def condition(self) -> str:
        population = f"N={self.population}, " if self.population else ""
        return f"D={self.dim}, {population}budget {self.max_evals:,}"


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """The repeats of one algorithm on one problem.

    Values are in the minimized sign; `sign` turns them into the user's.
    """

    facts: dict[str, Any]
    """The row of `study.json`."""
    outcome: Part
    minimum: float | None
    """The minimum is None where it is unknown, or where runs have disproved the stated one."""
    target: float | None
    """The target is None where success cannot be judged."""
    place: int
    """The algorithm's place in the study, which decides its colour."""
    budget_factor: float
    """How many times the stated budget the algorithm spends, where a paper counts loops."""
    caveat: str | None = None
    """Why the cell has lost its minimum or its target, if it has."""

    @property
    def algorithm(self) -> str:
        return self.facts["algorithm"]

    @property
    def title(self) -> str:
        """The algorithm as reports name it."""
        excess = f" ({self.budget_factor:.1f}× budget)" if self.budget_factor > 1 else ""
        return self.algorithm + excess

    @property
    def problem(self) -> ProblemKey:
        keys = "function", "dim", "grid_population", "max_evals"
        return ProblemKey(*(self.facts[key] for key in keys))

    @property
    def sign(self) -> int:
        return -1 if self.facts.get("maximize") else 1

    @property
    def constrained(self) -> bool:
        return "violation" in self.outcome

    @property
    def instances(self) -> np.ndarray:
        """The instance of a suite's function that each run had, or NaN for other functions."""
        repeats, listed = self.outcome["repeat"], self.facts.get("instances")
        if not self.facts.get("suite"):
            return np.full(len(repeats), np.nan)
        return repeats + 1 if listed is None else np.take(listed, repeats, mode="wrap")

    def timed(self, name: str) -> np.ndarray:
        """Give each run's "seconds" or "compile_seconds", or NaN where they were not stored."""
        return self.outcome.get(name, np.full(len(self.values), np.nan)).astype(float)

    @functools.cached_property
    def points(self) -> np.ndarray:
        """Each run's best point. A `Choice` has its option here, and its place in the folder."""
        places, menus = self.outcome["x"], self.facts.get("choices", [])
        numeric = all(type(one) in (int, float) for menu in menus for one in menu["options"])
        points = places.astype(places.dtype if numeric else object)
        for menu in menus:
            chosen = places[:, menu["coordinates"]].astype(int)
            points[:, menu["coordinates"]] = np.array(menu["options"], object)[chosen]
        return points

    @functools.cached_property
    def violations(self) -> np.ndarray:
        return self.outcome.get("violation", np.zeros(len(self.outcome["best"]))).astype(float)

    @property
    def feasible(self) -> np.ndarray:
        return self.violations == 0

    @functools.cached_property
    def values(self) -> np.ndarray:
        """The final value of each run. One that is infeasible or saw only NaN ranks last."""
        best = self.outcome["best"].astype(float)
        return np.where(np.isnan(best) | ~self.feasible, np.inf, best)

    @property
    def has_fresh_draws(self) -> bool:
        return "standard_error" in self.outcome

    @property
    def standard_errors(self) -> np.ndarray:
        """Each run's standard error, which is infinite where there were too few fresh draws."""
        errors = self.outcome.get("standard_error", np.zeros(len(self.values))).astype(float)
        return np.where(np.isnan(errors), np.inf, errors)

    @property
    def resolution(self) -> float:
        """The smallest error that the runs' dtype can show at the minimum."""
        if self.facts.get("all_integer"):
            return 0.0
        return float(np.finfo(self.outcome["best"].dtype).eps) * abs(self.minimum or 0.0)

    @functools.cached_property
    def scores(self) -> np.ndarray:
        """The values that ranks and tests compare. All runs that are within the target tie."""
        return self.values if self.target is None else np.maximum(self.values, self.target)

    def shown(self, values: np.ndarray) -> np.ndarray:
        """Give errors where the minimum is known, and otherwise values in the user's sign."""
        return self.sign * values if self.minimum is None else values - self.minimum

    @property
    def quantity(self) -> str:
        """The word for what `shown` gives."""
        if self.minimum is not None:
            return "error"
        return "value" if self.sign > 0 else "value, maximized"

    @functools.cached_property
    def attained(self) -> tuple[np.ndarray, np.ndarray]:
        """Evaluations, and the values that each run had surely reached by then.

        A noisy run's best draws are partly luck, so only its final, fresh draws count.
        """
        if not self.has_fresh_draws:
            return self.outcome["history_nfev"], self.outcome["history_best"].astype(float)
        possible = self.values if self.minimum is None else np.maximum(self.values, self.minimum)
        assured = possible + NOISE_MARGIN * self.standard_errors
        return self.outcome["nfev"][:, None], assured[:, None]

    @functools.cached_property
    def evals_to_target(self) -> np.ndarray:
        """Each run's evaluations at its first record within the target, or NaN if it has none."""
        if self.target is None:
            return np.full(len(self.values), np.nan)
        counts, values = self.attained
        reached = values <= self.target
        first = np.take_along_axis(counts, reached.argmax(axis=1)[:, None], axis=1)
        return np.where(reached.any(axis=1), first[:, 0], np.nan)

    @property
    def succeeded(self) -> np.ndarray:
        return np.isfinite(self.evals_to_target)

    def curves(self, name: str, by: str, at: np.ndarray) -> np.ndarray:
        """Sample the history `name` at the counts `at` of `by`, with one run in each row."""
        return sampled(self.outcome[f"history_{by}"], self.outcome[f"history_{name}"], at)


def sampled(counts: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Take each run's latest record at each count in `at`. Before its first, that is infinite."""
    latest = np.array([row.searchsorted(at, side="right") - 1 for row in counts])
    return np.where(latest < 0, np.inf, np.take_along_axis(values, latest, axis=1))


def where(cells: list[Cell], **wanted: object) -> list[Cell]:
    """Keep the cells whose facts have the given value, or one of a given list."""
    lists = {key: v if isinstance(v, list | tuple) else [v] for key, v in wanted.items()}
    return [cell for cell in cells if all(cell.facts[key] in v for key, v in lists.items())]


def grouped(cells: list[Cell], key: Callable[[Cell], _Key]) -> dict[_Key, list[Cell]]:
    groups: dict[_Key, list[Cell]] = {}
    for cell in cells:
        groups.setdefault(key(cell), []).append(cell)
    return groups


def by_problem(cells: list[Cell]) -> dict[ProblemKey, list[Cell]]:
    return grouped(cells, lambda cell: cell.problem)


def by_algorithm(cells: list[Cell]) -> dict[str, list[Cell]]:
    return grouped(cells, lambda cell: cell.algorithm)


def by_condition(cells: list[Cell]) -> dict[str, list[Cell]]:
    return grouped(cells, lambda cell: cell.problem.condition)


def titles_in(cells: list[Cell]) -> dict[str, str]:
    return {cell.algorithm: cell.title for cell in cells}


def floor_of(rivals: list[Cell]) -> float:
    """Give the value that errors are measured from: the minimum, else 0 or the lowest found."""
    if rivals[0].minimum is not None:
        return rivals[0].minimum
    values = np.concatenate([cell.values for cell in rivals])
    return float(values[np.isfinite(values)].min(initial=0.0))


def _is_below(cell: Cell, minimum: float) -> bool:
    """Say whether a run is lower than noise, rounding or an equality's tolerance could take it."""
    rounding = _ROUNDING_STEPS * float(np.finfo(cell.outcome["best"].dtype).eps)
    slack = _EQUALITY_SLACK * np.max(cell.facts.get("equality_tolerance") or 0)
    allowed = max(max(rounding, slack) * max(1, abs(minimum)), _SMALLEST_SHORTFALL)
    surely = cell.values + 2 * NOISE_MARGIN * np.minimum(cell.standard_errors, np.finfo("f").max)
    return bool(surely.min() < minimum - allowed)


def _corrections(cells: list[Cell], paper: bool) -> dict[str, Any]:
    """Vet the cells of one function in one dimension, and give the fields that must change."""
    first = cells[0]
    name = first.problem.function
    if not paper and any(cell.facts.get("noisy") and not cell.has_fresh_draws for cell in cells):
        caveat = (
            f"The values of {name} are each run's luckiest noisy draw, so it has no success rate. "
            "Run the study into a new folder to judge its runs on fresh draws."
        )
        return {"target": None, "caveat": caveat}
    if first.minimum is None:
        return {}
    if any(_is_below(cell, first.minimum) for cell in cells):
        word = "minimum" if first.sign > 0 else "maximum"
        found = first.sign * min(cell.values.min() for cell in cells)
        caveat = (
            f"At D={first.problem.dim} a run on {name} reached {found:.10g}, beyond its stated "
            f"{word} of {first.sign * first.minimum + 0.0:.10g}, so it has no success rate and no "
            f"errors. Correct the function's {word}."
        )
        return {"minimum": None, "target": None, "caveat": caveat}
    if first.target is not None and (gap := first.target - first.minimum) < first.resolution:
        dtype = first.outcome["best"].dtype
        cure = 'Give dtype="float64", or' if dtype == np.float32 else "No dtype is finer: give"
        caveat = (
            f"{dtype} cannot resolve a target of {gap:.2g} at {name}'s optimum of "
            f"{first.sign * first.minimum:g}, so it has no success rate. {cure} a target "
            f"above {first.resolution:.2g}."
        )
        return {"target": None, "caveat": caveat}
    return {}


def _cells_as_stated(record: StudyRecord) -> Iterator[Cell]:
    rows = record.study["rows"]
    spent: dict[str, list[float]] = {row["algorithm"]: [] for row in rows}
    for number, outcome in record.outcomes.items():
        spent[rows[number]["algorithm"]].append(outcome["nfev"].mean() / rows[number]["max_evals"])
    places = {name: place for place, name in enumerate(spent)}
    factors = {name: float(np.median(shares or 1)) for name, shares in spent.items()}
    for number, outcome in record.outcomes.items():
        row = rows[number]
        factor = factors[row["algorithm"]]
        factor = factor if factor >= _SMALLEST_EXCESS else 1.0
        yield Cell(row, outcome, row["minimum"], row["target"], places[row["algorithm"]], factor)


def cells_of(record: StudyRecord) -> list[Cell]:
    """Give the vetted cells, in the order of the rows."""
    stated, paper = list(_cells_as_stated(record)), record.study["paper"] is not None
    groups = grouped(stated, lambda cell: cell.problem[:2])
    changes = {key: _corrections(own, paper) for key, own in groups.items()}
    return [dataclasses.replace(cell, **changes[cell.problem[:2]]) for cell in stated]


def caveats(cells: list[Cell]) -> Iterator[str]:
    """Warn of what the cells have lost, of mixed revisions, and of runs on a faulty function."""
    yield from dict.fromkeys(cell.caveat for cell in cells if cell.caveat)
    for name, own in by_algorithm(cells).items():
        revisions = sorted({cell.facts.get("revision", 1) for cell in own})
        if len(revisions) > 1:
            yield (
                f"The rows of {name} come from its revisions {revisions}, as study.json records. "
                "For one revision throughout, run the study into a new folder."
            )
    for name in dict.fromkeys(c.problem.function for c in cells if cec2022.is_wrong(c.facts)):
        yield (
            f"The runs of {name} were made with values that are not CEC 2022's, so they cannot be "
            "compared with published results. Run the study again to replace them."
        )
