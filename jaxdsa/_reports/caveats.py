"""A record's cells, without the minima and targets that its runs cannot support."""

import collections
import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxdsa._reports.cells import NOISE_MARGIN, Cell, where
from jaxdsa._studies import cec2022
from jaxdsa._studies.record import StudyRecord

_ROUNDING_STEPS = 32
_SMALLEST_SHORTFALL = 1e-8
_EQUALITY_SLACK = 100
_SMALLEST_EXCESS = 1.05


def _shortfall_allowed(cell: Cell) -> float:
    """Find how far rounding, or an equality's tolerance, can take a run below a true minimum."""
    rounding = _ROUNDING_STEPS * float(np.finfo(cell.outcome["best"].dtype).eps)
    slack = _EQUALITY_SLACK * np.max(cell.facts.get("equality_tolerance") or 0)
    return max(max(rounding, slack) * max(1, abs(cell.minimum or 0)), _SMALLEST_SHORTFALL)


def _beyond_minimum(cell: Cell) -> bool:
    if cell.minimum is None:
        return False
    surely = cell.values + 2 * NOISE_MARGIN * np.minimum(cell.standard_errors, np.finfo("f").max)
    return bool(surely.min() < cell.minimum - _shortfall_allowed(cell))


def _vetted(cells: list[Cell], paper: bool) -> tuple[list[Cell], str | None]:
    """Vet the cells of one function in one dimension, and say what their reader must be told."""
    first = cells[0]
    name = first.problem.function
    if not paper and any(cell.facts.get("noisy") and not cell.has_fresh_draws for cell in cells):
        return [dataclasses.replace(cell, target=None) for cell in cells], (
            f"The values of {name} are each run's luckiest noisy draw, so it has no success rate. "
            "Run the study into a new folder to judge its runs on fresh draws."
        )
    if first.minimum is not None and any(map(_beyond_minimum, cells)):
        word = "minimum" if first.sign > 0 else "maximum"
        found = first.sign * min(cell.values.min() for cell in cells)
        return [dataclasses.replace(cell, minimum=None, target=None) for cell in cells], (
            f"At D={first.problem.dim} a run on {name} reached {found:.10g}, beyond its stated "
            f"{word} of {first.sign * first.minimum + 0.0:.10g}, so it has no success rate and no "
            f"errors. Correct the function's {word}."
        )
    if first.minimum is not None and first.target is not None:
        gap, dtype = first.target - first.minimum, first.outcome["best"].dtype
        if gap < first.resolution:
            cure = 'Give dtype="float64", or' if dtype == np.float32 else "No dtype is finer: give"
            return [dataclasses.replace(cell, target=None) for cell in cells], (
                f"{dtype} cannot resolve a target of {gap:.2g} at {name}'s optimum of "
                f"{first.sign * first.minimum:g}, so it has no success rate. {cure} a target "
                f"above {first.resolution:.2g}."
            )
    return cells, None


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


def _mixed_revisions(cells: list[Cell]) -> Iterator[tuple[str, list[Cell]]]:
    revisions = collections.defaultdict(set)
    for cell in cells:
        revisions[cell.algorithm].add(cell.facts.get("revision", 1))
    for name in (name for name in revisions if len(revisions[name]) > 1):
        caveat = (
            f"The rows of {name} come from its revisions {sorted(revisions[name])}, as study.json "
            "records. For one revision throughout, run the study into a new folder."
        )
        yield caveat, where(cells, algorithm=name)


def _wrong_functions(cells: list[Cell]) -> Iterator[tuple[str, list[Cell]]]:
    for name in dict.fromkeys(c.problem.function for c in cells if cec2022.is_wrong(c.facts)):
        caveat = (
            f"The runs of {name} were made with values that are not CEC 2022's, so they cannot be "
            "compared with published results. Run the study again to replace them."
        )
        yield caveat, [cell for cell in cells if cell.problem.function == name]


def cells_and_caveats(record: StudyRecord) -> tuple[list[Cell], dict[str, list[Cell]]]:
    """Give the cells in the order of the rows, and each warning with the cells that it is about."""
    cells = list(_cells_as_stated(record))
    groups, caveats = collections.defaultdict(list), dict[str, list[Cell]]()
    for index, cell in enumerate(cells):
        groups[cell.problem.function, cell.problem.dim].append(index)
    for indices in groups.values():
        vetted, caveat = _vetted([cells[i] for i in indices], record.study["paper"] is not None)
        if caveat:
            caveats.setdefault(caveat, []).extend(vetted)
        for index, cell in zip(indices, vetted, strict=True):
            cells[index] = cell
    return cells, caveats | dict(_mixed_revisions(cells)) | dict(_wrong_functions(cells))
