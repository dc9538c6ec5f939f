"""A study's runs, best designs and settings as data frames."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxdsa._reports.cells import ROW_COLUMNS, Cell, by_algorithm, grouped
from jaxdsa._studies.record import StudyRecord

_LETTERS = {"x": "x", "inequalities": "g", "equalities": "h"}


def with_whole_populations(frame: pd.DataFrame) -> pd.DataFrame:
    """Keep populations whole numbers, even beside a user's rival that has none."""
    populations = pd.to_numeric(frame["population"])
    return frame.assign(population=populations.astype("Int64" if populations.hasnans else int))


def _with_row_columns(cells: list[Cell], pieces: list[dict[str, np.ndarray]]) -> pd.DataFrame:
    sizes = [len(piece["repeat"]) for piece in pieces]
    shared = {key: np.repeat([cell.facts[key] for cell in cells], sizes) for key in ROW_COLUMNS}
    own = {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}
    return with_whole_populations(pd.DataFrame(shared | own))


def instances_of(cell: Cell) -> np.ndarray:
    """Give the instance of a suite's function that each run had, or NaN for other functions."""
    repeats, instances = cell.outcome["repeat"], cell.facts.get("instances")
    if not cell.facts.get("suite"):
        return np.full(len(repeats), np.nan)
    return repeats + 1 if instances is None else np.take(instances, repeats, mode="wrap")


def runs_frame(cells: list[Cell]) -> pd.DataFrame:
    noisy = any(cell.has_fresh_draws for cell in cells)
    suite = any(cell.facts.get("suite") for cell in cells)

    def piece(cell: Cell) -> dict[str, np.ndarray]:
        outcome = cell.outcome
        best = np.where(cell.feasible, cell.sign * outcome["best"].astype(float), np.nan)
        columns = {"repeat": outcome["repeat"].astype(int), "best": best}
        columns |= {key: outcome[key].astype(int) for key in ("nfev", "nit", "nan_count")}
        columns |= {"evals_to_target": cell.evals_to_target, "violation": cell.violations}
        columns |= {"standard_error": cell.standard_errors} if noisy else {}
        columns |= {"instance": instances_of(cell)} if suite else {}
        return columns | {"seconds": cell.timed("seconds")}

    frame = _with_row_columns(cells, [piece(cell) for cell in cells])
    return frame.astype({"instance": "Int64"}) if suite else frame


def history_frame(cells: list[Cell]) -> pd.DataFrame:
    def piece(cell: Cell) -> dict[str, np.ndarray]:
        new = np.diff(cell.outcome["history_nit"], axis=1, prepend=-1) > 0
        records = {key: cell.outcome[f"history_{key}"][new] for key in ("nit", "nfev", "best")}
        records["best"] *= cell.sign
        return {"repeat": np.repeat(cell.outcome["repeat"], new.sum(axis=1))} | records

    return _with_row_columns(cells, [piece(cell) for cell in cells])


def designs_frame(cells: list[Cell]) -> pd.DataFrame:
    """Tabulate each cell's cheapest feasible run, or else the one with the least violation."""
    lines, designs = [], []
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
        designs.append(design)
    numbered = pd.DataFrame(designs)
    order = sorted(numbered, key=lambda name: list(_LETTERS.values()).index(name[0]))
    return with_whole_populations(pd.DataFrame(lines).join(numbered[order]))


def _settings_text(settings: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={value}" for name, value in settings.items())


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
        listed["instances"] = np.unique(instances_of(cell)).tolist()
    keys = "shift_seed", "rotation_seed", "noisy", "maximize", "equality_tolerance"
    given = {key: facts.get(key) for key in keys} | facts.get("options", {})
    return listed | {k: v for k, v in given.items() if v is not None and v is not False}


def _algorithm_lines(cells: list[Cell]) -> dict[str, object]:
    """List each algorithm's settings. A version 1 folder has only those that were not defaults."""
    first = cells[0].facts
    values: dict[str, dict[str, None]] = {}
    for facts in (cell.facts for cell in cells):
        settings = facts.get("all_settings", facts.get("settings", {}))
        for key, value in (settings | {"population": facts["population"] or "its own"}).items():
            values.setdefault(key, {})[str(value)] = None
    rest = {} if "all_settings" in first else {"others": "the defaults"}
    listed = {key: " or ".join(found) for key, found in values.items()}
    revisions = dict.fromkeys(str(cell.facts.get("revision", 1)) for cell in cells)
    return {"name": first.get("algorithm_name"), "revision": " or ".join(revisions)} | listed | rest


def settings_frame(record: StudyRecord, cells: list[Cell]) -> pd.DataFrame:
    """Tabulate every algorithm's settings and every function's box, then the study's own facts."""
    lines = []
    for name, own in by_algorithm(cells).items():
        lines.append(("algorithm", name, _settings_text(_algorithm_lines(own))))
    dims: dict[tuple[str, str], list[str]] = {}
    for (name, dim), own in grouped(cells, lambda cell: cell.problem[:2]).items():
        dims.setdefault((name, _settings_text(_function_line(own[-1]))), []).append(str(dim))
    for (name, listed), alike in dims.items():
        lines.append(("function", name, f"D={' or '.join(alike)}, {listed}"))
    study = {key: record.study[key] for key in ("repeats", "seed", "dtype")}
    study["budgets"] = ", ".join(dict.fromkeys(str(cell.problem.max_evals) for cell in cells))
    study["devices"] = ", ".join(record.environment["devices"])
    for kind, facts in ("study", study), ("version", record.environment["versions"]):
        lines += [(kind, name, str(value)) for name, value in facts.items()]
    return pd.DataFrame(lines, columns=["kind", "name", "settings"])
