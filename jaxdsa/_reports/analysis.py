"""A study's tables: summary, comparisons, ranks and the shift check."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxdsa._reports import inference
from jaxdsa._reports.frames import (
    PROBLEM_COLUMNS,
    ROW_COLUMNS,
    Cell,
    algorithms_in,
    by_problem,
    floor_of,
)

TESTS = ("rank-sum", "signed-rank")
SMALLEST_ERROR = 1e-8
"""In shift ratios smaller errors count as this: floats are denser at the origin than elsewhere."""


def summary(cells: list[Cell]) -> pd.DataFrame:
    def line(cell: Cell) -> dict[str, Any]:
        mean, sd, half = inference.moments(cell.values)
        evals = cell.evals_to(cell.facts["target"])
        reached = np.isfinite(evals)
        return {key: cell.facts[key] for key in ROW_COLUMNS} | {
            "runs": len(cell.values),
            "mean": mean,
            "sd": sd,
            "median": inference.median(cell.values),
            "ci_low": mean - half,
            "ci_high": mean + half,
            "best": cell.values.min(),
            "worst": cell.values.max(),
            "success_rate": np.nan if cell.facts["target"] is None else reached.mean(),
            "evals_to_target": evals[reached].mean() if reached.any() else np.nan,
        }

    return pd.DataFrame([line(cell) for cell in cells])


def _contest(first: Cell, second: Cell, test: str) -> tuple[float, float, float]:
    """p, A12, and a number that is negative where `first` is the lower by that test."""
    p_value, a12 = inference.rank_sum(first.values, second.values)
    if test == "rank-sum":
        return p_value, a12, 0.5 - a12
    repeats = first.outcome["repeat"], second.outcome["repeat"]
    _, mine, theirs = np.intersect1d(*repeats, return_indices=True)
    p_value, lean = inference.signed_rank(first.values[mine], second.values[theirs])
    return p_value, a12, lean


def compare(cells: list[Cell], baseline: str | None, test: str) -> pd.DataFrame:
    lines = []
    for problem, rivals in by_problem(cells).items():
        pairs = list(itertools.combinations(rivals, 2))
        if baseline is not None:
            fixed = [cell for cell in rivals if cell.algorithm == baseline]
            pairs = [(cell, one) for one in fixed for cell in rivals if cell is not one]
        contests = [_contest(*pair, test) for pair in pairs]
        adjusted = inference.holm(np.array([contest[0] for contest in contests]))
        for (first, second), (p, a12, lean), holm in zip(pairs, contests, adjusted, strict=True):
            verdict = (
                "no difference" if holm >= inference.LEVEL else "better" if lean < 0 else "worse"
            )
            lines.append((*problem, first.algorithm, second.algorithm, p, holm, a12, verdict))
    own = ["algorithm", "other", "p_value", "p_holm", "a12", "verdict"]
    return pd.DataFrame(lines, columns=PROBLEM_COLUMNS + own)


def ranks(cells: list[Cell]) -> pd.DataFrame:
    """By median, over the problems that every algorithm has run."""
    names, medians = algorithms_in(cells), []
    for rivals in by_problem(cells).values():
        found = {cell.algorithm: inference.median(cell.values) for cell in rivals}
        if len(found) == len(names):
            medians.append([found[name] for name in names])
    places = stats.rankdata(np.reshape(medians, (-1, len(names))), axis=1)
    table = pd.DataFrame({"algorithm": names})
    table["mean_rank"] = places.mean(axis=0) if medians else np.nan
    table["problems"] = len(medians)
    table["friedman_p"] = inference.friedman(places)
    table["critical_difference"] = inference.critical_difference(*places.shape)
    return table.sort_values("mean_rank", kind="stable", ignore_index=True)


def shift_ratios(cells: list[Cell]) -> pd.DataFrame:
    problems, lines = by_problem(cells), []
    for (_, *condition), moved in problems.items():
        problem = (moved[0].facts["centred"], *condition)
        originals = {cell.algorithm: cell for cell in problems.get(problem, [])}
        floor = floor_of([*moved, *originals.values()])
        for cell in moved:
            if cell.algorithm in originals:
                pair = originals[cell.algorithm], cell
                errors = [inference.median(one.values) - floor for one in pair]
                centred, shifted = (max(error, SMALLEST_ERROR) for error in errors)
                ratio = 1.0 if centred == shifted else shifted / centred
                lines.append((cell.algorithm, *problem, *errors, ratio))
    return pd.DataFrame(lines, columns=[*ROW_COLUMNS, "centred", "shifted", "ratio"])


def shift_ratio_by_algorithm(ratios: pd.DataFrame) -> pd.DataFrame:
    groups = ratios.groupby("algorithm", sort=False)["ratio"]
    return groups.agg(geometric_mean=stats.gmean, largest="max").reset_index()
