"""A study's runs in the format of IOHexperimenter, which IOHanalyzer and iohinspector read."""

import collections
import json
from pathlib import Path

import numpy as np

from jaxdsa._display.tables import one_line
from jaxdsa._reports.cells import Cell, by_problem
from jaxdsa._storage import archive

_FORMAT_VERSION = "0.3.18"
_FIRST_OWN_ID = 101
"""The BBOB functions keep their numbers, and the others are numbered from here."""
_LARGEST = float(np.finfo(float).max)
"""JSON has no infinity, so this stands for a run with no feasible value."""


def _first_value(rivals: list[Cell]) -> float:
    """Give the worst recorded value, to stand at evaluation 1, which histories lack."""
    if any(cell.constrained or cell.has_fresh_draws for cell in rivals):
        return np.inf
    values = np.concatenate([cell.attained[1].ravel() for cell in rivals])
    return float(values[np.isfinite(values)].max()) if np.isfinite(values).any() else np.inf


def _scenario(cell: Cell, first_value: float, path: str) -> tuple[dict[str, object], str]:
    """A cell's entry in the JSON file, and its data file."""
    lines, runs = [], []
    instances = np.nan_to_num(cell.instances, nan=1).astype(int).tolist()
    for run, (counts, values) in enumerate(zip(*cell.attained, strict=True)):
        if counts[0] > 1:
            counts, values = np.append(1, counts), np.append(first_value, values)
        counts, latest = np.unique(counts[::-1], return_index=True)
        values = values[::-1][latest]
        shown = np.clip(cell.shown(values), -_LARGEST, _LARGEST)
        improved = np.append(True, values[1:] < values[:-1])
        kept = improved | (counts == counts[-1])
        pairs = zip(counts[kept].tolist(), shown[kept].tolist(), strict=True)
        lines += ["evaluations raw_y", *(f"{count} {value!r}" for count, value in pairs)]
        point = cell.points[run].tolist()
        best = {"evals": int(counts[improved][-1]), "y": float(shown[-1]), "x": point}
        evals = int(cell.outcome["nfev"][run])
        runs.append({"instance": instances[run], "evals": evals, "best": best})
    return {"dimension": cell.problem.dim, "path": path, "runs": runs}, "\n".join([*lines, ""])


def _by_name(cells: list[Cell]) -> dict[str, dict[str, list[Cell]]]:
    """Group cells by algorithm and function. The format has no budgets, so those go into names."""
    sizes = collections.Counter((cell.algorithm, *cell.problem[:2]) for cell in cells)
    several = max(sizes.values()) > 1
    groups: dict[str, dict[str, list[Cell]]] = {}
    for cell in cells:
        name = cell.title + f", {cell.problem.condition.partition(', ')[2]}" * several
        groups.setdefault(name, {}).setdefault(cell.problem.function, []).append(cell)
    return groups


def export(cells: list[Cell], folder: Path) -> None:
    """Write one folder for each algorithm. Labels stay out of paths, where they could do harm."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ValueError(f"{folder} is not an empty folder; choose another, or empty it")
    firsts = {problem: _first_value(rivals) for problem, rivals in by_problem(cells).items()}
    names = dict.fromkeys(cell.problem.function for cell in cells)
    ids = {name: number for number, name in enumerate(names, start=_FIRST_OWN_ID)}
    bbob = {
        cell.problem.function: cell.facts["number"] for cell in cells if cell.facts.get("suite")
    }
    if len(set(bbob.values())) == len(bbob):
        ids |= bbob
    for place, (algorithm, functions) in enumerate(_by_name(cells).items(), start=1):
        home = folder / f"algorithm-{place}"
        for function, own in functions.items():
            number, scenarios = ids[function], []
            (home / f"data_f{number}").mkdir(parents=True)
            for cell in own:
                path = f"data_f{number}/IOHprofiler_f{number}_DIM{cell.problem.dim}.dat"
                scenario, data = _scenario(cell, firsts[cell.problem], path)
                archive.write_text(home / path, data)
                scenarios.append(scenario)
            description = {
                "version": _FORMAT_VERSION,
                "suite": "BBOB" if len(bbob) == len(names) else "unknown_suite",
                "function_id": number,
                "function_name": one_line(function),
                "maximization": own[0].minimum is None and own[0].sign < 0,
                "algorithm": {"name": one_line(algorithm), "info": "run by jaxdsa"},
                "attributes": ["evaluations", "raw_y"],
                "scenarios": scenarios,
            }
            archive.write_text(home / f"IOHprofiler_f{number}.json", json.dumps(description))
