"""The best design that each algorithm found for a constrained problem."""

import numpy as np
import pandas as pd

from jaxdsa._reports import by_function, inference
from jaxdsa._reports.cells import ROW_COLUMNS, Cell
from jaxdsa._reports.frames import with_whole_populations
from jaxdsa._reports.tables import Table

_LETTERS = {"x": "x", "inequalities": "g", "equalities": "h"}


def _best_run(cell: Cell) -> int:
    """The feasible run with the lowest cost, or else the one with the least violation."""
    return int(np.lexsort((cell.values, cell.violations))[0])


def _best_design(cell: Cell) -> dict[str, object]:
    run = _best_run(cell)
    cost = cell.sign * float(cell.values[run]) if cell.feasible[run] else np.nan
    design: dict[str, object] = {"best": cost, "violation": float(cell.violations[run])}
    arrays = cell.outcome | {"x": cell.points}
    for array, letter in _LETTERS.items():
        values = arrays[array][run].tolist() if array in arrays else []
        design |= {f"{letter}{number}": value for number, value in enumerate(values, start=1)}
    return design


def _in_order(designs: list[dict[str, object]]) -> pd.DataFrame:
    frame, kinds = pd.DataFrame(designs), ["best", "violation", *_LETTERS.values()]
    return frame[sorted(frame, key=lambda name: kinds.index(name.rstrip("0123456789")))]


def designs_frame(cells: list[Cell]) -> pd.DataFrame:
    rows = pd.DataFrame([{key: cell.facts[key] for key in ROW_COLUMNS} for cell in cells])
    rows["repeat"] = [int(cell.outcome["repeat"][_best_run(cell)]) for cell in cells]
    return with_whole_populations(rows.join(_in_order([_best_design(cell) for cell in cells])))


def lacks_constraint_values(cell: Cell) -> bool:
    return all(pd.isna(value) for name, value in _best_design(cell).items() if name[0] in "gh")


def _costs(cell: Cell) -> dict[str, float]:
    values = cell.values[cell.feasible]
    mean, sd, _ = inference.moments(values)
    worst = values.max() if len(values) else np.nan
    return {
        "feasible runs": len(values),
        "worst cost": cell.sign * worst,
        "mean cost": cell.sign * mean,
        "SD": sd,
    }


def design_table(rivals: list[Cell]) -> Table:
    """Tabulate each algorithm's costs, then the variables and constraints of its best run."""
    designs = _in_order([_best_design(cell) for cell in rivals])
    if not designs["violation"].any():
        designs = designs.drop(columns="violation")
    exact = pd.DataFrame(map(_costs, rivals)).join(designs.rename(columns={"best": "best cost"})).T

    def text(name: str, value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        is_rough = name in ("SD", "violation") or name[0] in "gh"
        digits = 3 if is_rough else by_function.COST_DIGITS
        return "" if np.isnan(value) else f"{value + 0.0:.{digits}g}"

    columns = ["quantity", *(cell.algorithm for cell in rivals)]
    lines = [(name, *values) for name, values in zip(exact.index, exact.to_numpy(), strict=True)]
    texts = [(name, *(text(name, value) for value in values)) for name, *values in lines]
    return Table(
        pd.DataFrame(texts, columns=columns),
        figures=True,
        exact=pd.DataFrame(lines, columns=columns),
    )
