"""A record's runs as data frames and curves."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdsa._studies.record import Part, Record

ROW_COLUMNS = ["algorithm", "function", "dim", "population", "max_evals"]
PROBLEM_COLUMNS = ["function", "dim", "population", "max_evals"]


class Cell(NamedTuple):
    """All the repeats of one algorithm on one problem."""

    facts: dict[str, Any]
    outcome: Part

    @property
    def algorithm(self) -> str:
        return self.facts["algorithm"]

    @property
    def problem(self) -> tuple[Any, ...]:
        """What the algorithms compared share. The population is None where each has its own."""
        return tuple(self.facts[key] for key in ("function", "dim", "grid_population", "max_evals"))

    @property
    def values(self) -> np.ndarray:
        """The best of each run. One that saw only NaN ranks worst."""
        best = self.outcome["best"].astype(float)
        return np.where(np.isnan(best), np.inf, best)

    def evals_to(self, level: float | None) -> np.ndarray:
        """For each run, the evaluations at its first record at or below `level`; else NaN."""
        if level is None:
            return np.full(len(self.values), np.nan)
        reached = self.outcome["history_best"] <= level
        first = np.take_along_axis(self.outcome["history_nfev"], reached.argmax(1)[:, None], 1)
        return np.where(reached.any(axis=1), first[:, 0], np.nan)

    def curves(self, name: str, by: str, at: np.ndarray) -> np.ndarray:
        """(runs, len(at)): the history `name` at counts of `by`; infinite before the first."""
        counts, values = self.outcome[f"history_{by}"], self.outcome[f"history_{name}"]
        latest = np.array([np.searchsorted(row, at, side="right") - 1 for row in counts])
        return np.where(latest < 0, np.inf, np.take_along_axis(values, latest, axis=1))


def cells_of(record: Record) -> list[Cell]:
    return [Cell(record.study["rows"][row], outcome) for row, outcome in record.outcomes.items()]


def where(cells: list[Cell], **wanted: Any) -> list[Cell]:
    """The cells whose facts have the given value, or one of a given list."""

    def matches(cell: Cell) -> Iterator[bool]:
        for key, value in wanted.items():
            yield cell.facts[key] in (value if isinstance(value, list | tuple) else [value])

    return [cell for cell in cells if all(matches(cell))]


def by_problem(cells: list[Cell]) -> dict[tuple[Any, ...], list[Cell]]:
    problems: dict[tuple[Any, ...], list[Cell]] = {}
    for cell in cells:
        problems.setdefault(cell.problem, []).append(cell)
    return problems


def algorithms_in(cells: list[Cell]) -> list[str]:
    return list(dict.fromkeys(cell.algorithm for cell in cells))


def floor_of(rivals: list[Cell]) -> float:
    """What errors on one problem are measured from: its minimum, else 0 or the lowest found."""
    if rivals[0].facts["minimum"] is not None:
        return rivals[0].facts["minimum"]
    values = np.concatenate([cell.values for cell in rivals])
    return float(values[np.isfinite(values)].min(initial=0.0))


def _with_row_columns(cells: list[Cell], pieces: list[dict[str, np.ndarray]]) -> pd.DataFrame:
    sizes = [len(piece["repeat"]) for piece in pieces]
    shared = {key: np.repeat([cell.facts[key] for cell in cells], sizes) for key in ROW_COLUMNS}
    own = {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}
    return pd.DataFrame(shared | own)


def runs_frame(cells: list[Cell]) -> pd.DataFrame:
    def piece(cell: Cell) -> dict[str, np.ndarray]:
        outcome = cell.outcome
        first = {"repeat": outcome["repeat"].astype(int), "best": outcome["best"].astype(float)}
        counts = {key: outcome[key].astype(int) for key in ("nfev", "nit", "nan_count")}
        return first | counts | {"evals_to_target": cell.evals_to(cell.facts["target"])}

    return _with_row_columns(cells, [piece(cell) for cell in cells])


def history_frame(cells: list[Cell]) -> pd.DataFrame:
    def piece(cell: Cell) -> dict[str, np.ndarray]:
        new = np.diff(cell.outcome["history_nit"], axis=1, prepend=-1) > 0
        records = {key: cell.outcome[f"history_{key}"][new] for key in ("nit", "nfev", "best")}
        return {"repeat": np.repeat(cell.outcome["repeat"], new.sum(axis=1))} | records

    return _with_row_columns(cells, [piece(cell) for cell in cells])
