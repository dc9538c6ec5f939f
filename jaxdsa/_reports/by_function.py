"""The tables that papers print: a row for each function, and a column for each algorithm."""

import collections
import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxdsa._reports import analysis, inference
from jaxdsa._reports.cells import Cell, algorithms_in, by_condition, by_problem, where
from jaxdsa._reports.tables import Table, number_format

_SIGNS = {"better": "+", "no difference": "=", "worse": "-", analysis.TOO_FEW: "?"}
COST_DIGITS = 7
"""Papers on design problems compare costs in so many digits, as in 1.724852."""
_MOST_DIGITS = 10
_ROUNDING = 1e-9


def digits_for(samples: list[list[np.ndarray]]) -> int:
    """Count the digits that tell apart, in each list, means that differ by more than their SDs."""
    pairs = []
    for rivals in samples:
        moments = (inference.moments(values)[:2] for values in rivals if len(values))
        ordered = sorted((mean, np.nan_to_num(sd)) for mean, sd in moments if np.isfinite(mean))
        pairs += [
            (low, high)
            for (low, first), (high, second) in itertools.pairwise(ordered)
            if high - low > max(min(first, second), _ROUNDING * abs(high))
        ]
    for digits in range(3, _MOST_DIGITS):
        if all(f"{low:.{digits - 1}e}" != f"{high:.{digits - 1}e}" for low, high in pairs):
            return digits
    return _MOST_DIGITS


def _best(rivals: list[Cell]) -> list[Cell]:
    """Find the cells with the fewest infeasible runs, then the best mean. Successes tie."""

    def standing(cell: Cell) -> tuple[float, float]:
        mean = inference.moments(cell.values[cell.feasible])[0]
        return 1 - cell.feasible.mean(), mean if cell.target is None else max(mean, cell.target)

    standings = {cell: standing(cell) for cell in rivals if np.isfinite(standing(cell)[1])}
    best = min(standings.values(), default=None)
    return [cell for cell in standings if standings[cell] == best]


def _laid_out(
    cells: list[Cell], texts: dict[Cell, str], bold: set[Cell], last: list[str] | None = None
) -> Table:
    """Lay texts out by function and algorithm, above the row `last`.

    Where there are several conditions, each function is named with its own.
    """
    names, several = algorithms_in(cells), len(by_condition(cells)) > 1
    rows, mask = [], []
    for problem, rivals in by_problem(cells).items():
        found = {cell.algorithm: cell for cell in rivals}
        label = f"{problem.function} ({problem.condition})" if several else problem.function
        rows.append([label, *(texts[found[name]] if name in found else "" for name in names)])
        mask.append([False, *(found.get(name) in bold for name in names)])
    if last:
        rows.append(last)
        mask.append([False] * len(last))
    return Table(
        pd.DataFrame(rows, columns=["function", *names]), bold=np.array(mask), figures=True
    )


def _sample(cell: Cell) -> np.ndarray:
    """Give the errors of a cell's feasible runs, or their costs where there are constraints."""
    return (cell.sign * cell.values if cell.constrained else cell.shown_values)[cell.feasible]


def _formats(cells: list[Cell], fewest_digits: int) -> dict[Cell, tuple[str, str]]:
    """Choose one format for all these cells' means, and one for their SDs."""
    samples = [[_sample(cell) for cell in rivals] for rivals in by_problem(cells).values()]
    moments = np.reshape([inference.moments(_sample(cell)) for cell in cells], (-1, 3))
    digits = max(fewest_digits, digits_for(samples))
    formats = number_format(moments[:, 0], digits), number_format(moments[:, 1], 2)
    return dict.fromkeys(cells, formats)


def means(cells: list[Cell], baseline: str) -> Table:
    """Tabulate the mean (SD) of the feasible runs, with a sign for the test against `baseline`."""
    problems, names = by_problem(cells), algorithms_in(cells)
    formats = _formats([cell for cell in cells if not cell.constrained], 3)
    for rivals in problems.values():
        formats |= _formats([cell for cell in rivals if cell.constrained], COST_DIGITS)
    contests = analysis.contests(cells, baseline, "rank-sum")
    signs = {contest.first: _SIGNS[contest.verdict] for contest in contests}

    def text(cell: Cell) -> str:
        (mean, sd, _), infeasible = inference.moments(_sample(cell)), int((~cell.feasible).sum())
        mean_format, sd_format = formats[cell]
        words = [format(mean + 0.0, mean_format)] if cell.feasible.any() else []
        words += [f"({sd:{sd_format}})"] * (not np.isnan(sd))
        words += [f"[{infeasible} infeasible]"] * bool(infeasible)
        return " ".join([*words, signs[cell]] if cell in signs else words)

    counts = collections.Counter((cell.algorithm, sign) for cell, sign in signs.items())
    totals = ["/".join(str(counts[name, sign]) for sign in "+=-") for name in names]
    totals = ["" if total == "0/0/0" else total for total in totals]
    best = {cell for rivals in problems.values() if len(rivals) > 1 for cell in _best(rivals)}
    last = ["wins/ties/losses", *totals] if any(totals) else None
    return _laid_out(cells, {cell: text(cell) for cell in cells}, best, last)


def seconds(cells: list[Cell]) -> Table:
    """Tabulate the mean seconds of a run, and in the last row the seconds of compilation."""

    def text(times: np.ndarray, total: Callable[[np.ndarray], float]) -> str:
        known = times[~np.isnan(times)]
        return format(total(known), number_format(total(known))) if len(known) else ""

    compiling = (
        np.concatenate([cell.timed("compile_seconds") for cell in where(cells, algorithm=name)])
        for name in algorithms_in(cells)
    )
    last = ["all compilation", *(text(times, np.sum) for times in compiling)]
    texts = {cell: text(cell.timed("seconds"), np.mean) for cell in cells}
    return _laid_out(cells, texts, set(), last)


def running_times(cells: list[Cell]) -> Table:
    """Tabulate the expected running time and the share of successes, where there is a target."""
    times = {cell: analysis.expected_running_time(cell) for cell in cells}

    def text(cell: Cell) -> str:
        successes = np.isfinite(cell.evals_to_target)
        if not successes.any():
            return "never"
        return f"{times[cell]:,.0f} ({successes.sum()}/{len(successes)})"

    best = set()
    for rivals in by_problem(cells).values():
        shortest = min(times[cell] for cell in rivals)
        best |= {cell for cell in rivals if len(rivals) > 1 and times[cell] == shortest < np.inf}
    return _laid_out(cells, {cell: text(cell) for cell in cells}, best)
