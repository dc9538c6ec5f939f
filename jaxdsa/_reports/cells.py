"""The repeats of one algorithm on one problem, and which of them count as successes."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jaxdsa._studies.record import Part

ROW_COLUMNS = ["algorithm", "function", "dim", "population", "max_evals"]
PROBLEM_COLUMNS = ["function", "dim", "population", "max_evals"]
NOISE_MARGIN = 3
"""The standard errors by which the mean of a noisy run's fresh draws must clear a target."""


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
    place: int = 0
    """The algorithm's place in the study, which decides its colour."""
    budget_factor: float = 1.0
    """How many times the stated budget the algorithm spends, where a paper counts loops."""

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

    def timed(self, name: str) -> np.ndarray:
        """Give each run's "seconds" or "compile_seconds", or NaN where they were not stored."""
        return self.outcome.get(name, np.full(len(self.values), np.nan)).astype(float)

    @functools.cached_property
    def points(self) -> np.ndarray:
        """Each run's best point.

        For a `Choice` it holds the option, where the folder has its place.
        """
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

    @property
    def shown_values(self) -> np.ndarray:
        """Errors where the minimum is known, and otherwise values in the user's sign."""
        return self.sign * self.values if self.minimum is None else self.values - self.minimum

    @property
    def quantity(self) -> str:
        """The word for what `shown_values` holds."""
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


def by_problem(cells: list[Cell]) -> dict[ProblemKey, list[Cell]]:
    problems: dict[ProblemKey, list[Cell]] = {}
    for cell in cells:
        problems.setdefault(cell.problem, []).append(cell)
    return problems


def by_condition(cells: list[Cell]) -> dict[str, list[Cell]]:
    conditions: dict[str, list[Cell]] = {}
    for cell in cells:
        conditions.setdefault(cell.problem.condition, []).append(cell)
    return conditions


def algorithms_in(cells: list[Cell]) -> list[str]:
    return list(titles_in(cells))


def titles_in(cells: list[Cell]) -> dict[str, str]:
    return {cell.algorithm: cell.title for cell in cells}


def floor_of(rivals: list[Cell]) -> float:
    """Give the value that errors are measured from: the minimum, else 0 or the lowest found."""
    if rivals[0].minimum is not None:
        return rivals[0].minimum
    values = np.concatenate([cell.values for cell in rivals])
    return float(values[np.isfinite(values)].min(initial=0.0))
