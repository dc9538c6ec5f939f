"""A study as data frames: its runs, their statistics, the best designs and the settings."""

import itertools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from jaxdsa._reports import inference
from jaxdsa._reports.cells import ROW_COLUMNS, Cell, ProblemKey, by_algorithm, by_problem, floor_of
from jaxdsa._studies.record import StudyRecord

TESTS = ("rank-sum", "signed-rank")
TOO_FEW = "too few repeats"
"""The verdict of a test that no outcome of so few runs could make significant."""
SMALLEST_ERROR = 1e-8
"""In shift ratios smaller errors count as this: floats are denser at the origin than elsewhere."""
_LETTERS = {"x": "x", "inequalities": "g", "equalities": "h"}


def _with_whole_populations(frame: pd.DataFrame) -> pd.DataFrame:
    """Keep populations whole numbers, even beside a user's rival that has none."""
    populations = pd.to_numeric(frame["population"])
    return frame.assign(population=populations.astype("Int64" if populations.hasnans else int))


def _with_row_columns(cells: list[Cell], pieces: list[dict[str, np.ndarray]]) -> pd.DataFrame:
    sizes = [len(piece["repeat"]) for piece in pieces]
    shared = {key: np.repeat([cell.facts[key] for cell in cells], sizes) for key in ROW_COLUMNS}
    own = {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}
    return _with_whole_populations(pd.DataFrame(shared | own))


def runs(cells: list[Cell]) -> pd.DataFrame:
    noisy = any(cell.has_fresh_draws for cell in cells)
    suite = any(cell.facts.get("suite") for cell in cells)

    def piece(cell: Cell) -> dict[str, np.ndarray]:
        outcome = cell.outcome
        best = np.where(cell.feasible, cell.sign * outcome["best"].astype(float), np.nan)
        columns = {"repeat": outcome["repeat"].astype(int), "best": best}
        columns |= {key: outcome[key].astype(int) for key in ("nfev", "nit", "nan_count")}
        columns |= {"evals_to_target": cell.evals_to_target, "violation": cell.violations}
        columns |= {"standard_error": cell.standard_errors} if noisy else {}
        columns |= {"instance": cell.instances} if suite else {}
        return columns | {"seconds": cell.timed("seconds")}

    frame = _with_row_columns(cells, [piece(cell) for cell in cells])
    return frame.astype({"instance": "Int64"}) if suite else frame


def history(cells: list[Cell]) -> pd.DataFrame:
    def piece(cell: Cell) -> dict[str, np.ndarray]:
        new = np.diff(cell.outcome["history_nit"], axis=1, prepend=-1) > 0
        records = {key: cell.outcome[f"history_{key}"][new] for key in ("nit", "nfev", "best")}
        records["best"] *= cell.sign
        return {"repeat": np.repeat(cell.outcome["repeat"], new.sum(axis=1))} | records

    return _with_row_columns(cells, [piece(cell) for cell in cells])


def designs(cells: list[Cell]) -> pd.DataFrame:
    """Tabulate each cell's cheapest feasible run, or else the one with the least violation."""
    lines, vectors = [], []
    for cell in cells:
        run = np.lexsort((cell.values, cell.violations))[0]
        line = {key: cell.facts[key] for key in ROW_COLUMNS}
        line["repeat"] = int(cell.outcome["repeat"][run])
        line["best"] = cell.sign * cell.values[run] if cell.feasible[run] else np.nan
        line["violation"] = cell.violations[run]
        arrays = cell.outcome | {"x": cell.points}
        design: dict[str, object] = {}
        for array, letter in _LETTERS.items():
            values = arrays[array][run].tolist() if array in arrays else []
            design |= {f"{letter}{number}": value for number, value in enumerate(values, start=1)}
        lines.append(line)
        vectors.append(design)
    numbered = pd.DataFrame(vectors)
    order = sorted(numbered, key=lambda name: list(_LETTERS.values()).index(name[0]))
    return _with_whole_populations(pd.DataFrame(lines).join(numbered[order]))


def expected_running_time(cell: Cell) -> float:
    """Divide the evaluations of all runs, each up to its success, by the number of successes."""
    if cell.target is None:
        return np.nan
    reached = cell.succeeded
    spent = np.where(reached, cell.evals_to_target, cell.outcome["nfev"]).sum()
    return float(spent / reached.sum()) if reached.any() else np.inf


def _with_budget_factors(table: pd.DataFrame, cells: list[Cell]) -> pd.DataFrame:
    """Add the column `budget_factor`, if some algorithm spent more than the stated budget."""
    factors = {cell.algorithm: cell.budget_factor for cell in cells}
    if max(factors.values()) == 1:
        return table
    names = {"budget_factor": "algorithm", "other_budget_factor": "other"}
    return table.assign(**{new: table[by].map(factors) for new, by in names.items() if by in table})


def summary(cells: list[Cell]) -> pd.DataFrame:
    """Summarize each cell in the user's sign. Infeasible runs count only in the median, as last."""

    def line(cell: Cell) -> dict[str, object]:
        values = cell.values[cell.feasible]
        mean, sd, half = inference.moments(values)
        best, worst = (values.min(), values.max()) if len(values) else (np.nan, np.nan)
        reached = cell.succeeded
        return {key: cell.facts[key] for key in ROW_COLUMNS} | {
            "runs": len(cell.values),
            "mean": cell.sign * mean,
            "sd": sd,
            "median": cell.sign * inference.median(cell.values),
            "ci_low": cell.sign * mean - half,
            "ci_high": cell.sign * mean + half,
            "best": cell.sign * best,
            "worst": cell.sign * worst,
            "success_rate": np.nan if cell.target is None else reached.mean(),
            "evals_to_target": cell.evals_to_target[reached].mean() if reached.any() else np.nan,
            "ert": expected_running_time(cell),
            "mean_error": np.nan if cell.minimum is None else mean - cell.minimum,
            "infeasible": len(cell.values) - len(values),
        }

    return _with_budget_factors(_with_whole_populations(pd.DataFrame(map(line, cells))), cells)


class Contest(NamedTuple):
    first: Cell
    second: Cell
    p_value: float
    p_holm: float
    a12: float
    verdict: str
    """How the first cell fares against the second."""
    repeats_needed: int


def _tested(first: Cell, second: Cell, test: str) -> tuple[float, float, float, float]:
    """Test two cells. Give p, the least possible p, A12, and a lean, negative if `first` wins."""
    p_value, a12 = inference.rank_sum(first.scores, second.scores)
    if test == "rank-sum":
        smallest = inference.smallest_p(test, len(first.scores), len(second.scores))
        return p_value, smallest, a12, 0.5 - a12
    repeats = first.outcome["repeat"], second.outcome["repeat"]
    _, mine, theirs = np.intersect1d(*repeats, assume_unique=True, return_indices=True)
    p_value, lean = inference.signed_rank(first.scores[mine], second.scores[theirs])
    return p_value, inference.smallest_p(test, len(mine), len(theirs)), a12, lean


def contests(cells: list[Cell], baseline: str | None, test: str = "rank-sum") -> list[Contest]:
    """Test all pairs on each problem, or each algorithm against `baseline`."""
    found = []
    for rivals in by_problem(cells).values():
        if baseline is None:
            pairs = list(itertools.combinations(rivals, 2))
        else:
            fixed = [cell for cell in rivals if cell.algorithm == baseline]
            pairs = [(cell, one) for one in fixed for cell in rivals if cell is not one]
        outcomes = np.reshape([_tested(*pair, test) for pair in pairs], (-1, 4))
        p_values, smallest, a12, leans = outcomes.T
        adjusted = inference.holm(p_values)
        # Too few comes first: with ties, SciPy's normal approximation can undercut any exact p.
        verdicts = np.select(
            [inference.holm(smallest) >= inference.LEVEL, adjusted >= inference.LEVEL, leans < 0],
            [TOO_FEW, "no difference", "better"],
            "worse",
        )
        needed = inference.repeats_needed(test, len(pairs))
        for index, (first, second) in enumerate(pairs):
            figures = p_values[index], adjusted[index], a12[index]
            found.append(Contest(first, second, *figures, str(verdicts[index]), needed))
    return found


def as_frame(found: Iterable[Contest], cells: list[Cell]) -> pd.DataFrame:
    lines = [
        (*first.problem, first.algorithm, second.algorithm, *outcome)
        for first, second, *outcome in found
    ]
    columns = [*ProblemKey._fields, "algorithm", "other", *Contest._fields[2:]]
    return _with_budget_factors(pd.DataFrame(lines, columns=columns), cells)


def places(cells: list[Cell]) -> np.ndarray:
    """Rank the medians, as (problems, algorithms), on the problems that every algorithm has run."""
    names, medians = list(by_algorithm(cells)), []
    for rivals in by_problem(cells).values():
        found = {cell.algorithm: inference.median(cell.scores) for cell in rivals}
        if len(found) == len(names):
            medians.append([found[name] for name in names])
    return stats.rankdata(np.reshape(medians, (-1, len(names))), axis=1)


def ranks(cells: list[Cell]) -> pd.DataFrame:
    names, ranked = list(by_algorithm(cells)), places(cells)
    table = pd.DataFrame({"algorithm": names})
    table["mean_rank"] = ranked.mean(axis=0) if len(ranked) else np.nan
    table["problems"] = len(ranked)
    table["friedman_p"] = inference.friedman(ranked)
    table["critical_difference"] = inference.critical_difference(*ranked.shape)
    table = table.sort_values("mean_rank", kind="stable", ignore_index=True)
    return _with_budget_factors(table, cells)


def shift_ratios(cells: list[Cell]) -> pd.DataFrame:
    problems, lines = by_problem(cells), []
    for moved in problems.values():
        problem = moved[0].problem._replace(function=moved[0].facts["centred"])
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


def _settings_text(values: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={value}" for name, value in values.items())


def _box_text(lower: float | list[float], upper: float | list[float]) -> str:
    sides = np.stack(np.broadcast_arrays(np.atleast_1d(lower), upper), axis=1).astype(float)
    if (sides == sides[0]).all():
        sides = sides[:1]
    return " × ".join(f"[{low:.10g}, {high:.10g}]" for low, high in sides)


def _function_line(cell: Cell) -> dict[str, object]:
    facts, word = cell.facts, "minimum" if cell.sign > 0 else "maximum"
    listed: dict[str, object] = {"box": _box_text(*facts["bounds"])} if "bounds" in facts else {}
    if facts["minimum"] is not None:
        listed[word] = f"{cell.sign * facts['minimum'] + 0.0:.12g}"
    if facts["target"] is not None and facts["minimum"] is not None:
        listed["target error"] = f"{facts['target'] - facts['minimum']:.4g}"
    elif facts["target"] is not None:
        listed["target"] = f"{cell.sign * facts['target']:.12g}"
    if facts.get("suite"):
        listed["instances"] = np.unique(cell.instances).tolist()
    keys = "shift_seed", "rotation_seed", "noisy", "maximize", "equality_tolerance"
    given = {key: facts.get(key) for key in keys} | facts.get("options", {})
    return listed | {k: v for k, v in given.items() if v is not None and v is not False}


def _algorithm_lines(cells: list[Cell]) -> dict[str, object]:
    """List each algorithm's settings. A version 1 folder has only those that were not defaults."""
    first = cells[0].facts
    values: dict[str, dict[str, None]] = {}
    for facts in (cell.facts for cell in cells):
        given = facts.get("all_settings", facts.get("settings", {}))
        for key, value in (given | {"population": facts["population"] or "its own"}).items():
            values.setdefault(key, {})[str(value)] = None
    rest = {} if "all_settings" in first else {"others": "the defaults"}
    listed = {key: " or ".join(found) for key, found in values.items()}
    revisions = dict.fromkeys(str(cell.facts.get("revision", 1)) for cell in cells)
    return {"name": first.get("algorithm_name"), "revision": " or ".join(revisions)} | listed | rest


def settings(record: StudyRecord, cells: list[Cell]) -> pd.DataFrame:
    """Tabulate every algorithm's settings and every function's box, then the study's own facts."""
    lines = []
    for name, own in by_algorithm(cells).items():
        lines.append(("algorithm", name, _settings_text(_algorithm_lines(own))))
    dims: dict[tuple[str, str], list[str]] = {}
    for (name, dim), last in {cell.problem[:2]: cell for cell in cells}.items():
        dims.setdefault((name, _settings_text(_function_line(last))), []).append(str(dim))
    for (name, listed), alike in dims.items():
        lines.append(("function", name, f"D={' or '.join(alike)}, {listed}"))
    study = {key: record.study[key] for key in ("repeats", "seed", "dtype")}
    study["budgets"] = ", ".join(dict.fromkeys(str(cell.problem.max_evals) for cell in cells))
    study["devices"] = ", ".join(record.environment["devices"])
    for kind, facts in ("study", study), ("version", record.environment["versions"]):
        lines += [(kind, name, str(value)) for name, value in facts.items()]
    return pd.DataFrame(lines, columns=["kind", "name", "settings"])
