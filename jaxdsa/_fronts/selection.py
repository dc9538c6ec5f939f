"""The choice, on the host, of the points that are returned."""

import moocore
import numpy as np

from jaxdsa._fronts.members import Ledger, Members, tilted
from jaxdsa._fronts.population import REFERENCE

_PASSES = 3
_MOST_OFFERS = {2: 6000, 3: 6000, 4: 600, 5: 40}
"""By the number of objectives, with which the cost of an exact hypervolume grows steeply."""
_NOTICEABLE = 0.005
"""Well-scaled test problems miss their best values by far less than this share."""


def chosen(count: int, members: Members, ledger: Ledger) -> tuple[np.ndarray, np.ndarray]:
    """Give points and their objectives, among the members and the latest points of the ledger."""
    evaluated, is_feasible = ledger.objectives[: ledger.length], members.violation == 0
    # Entries beyond the ledger's capacity have no objectives, but have written over older points.
    latest = np.arange(max(int(ledger.length) - len(ledger.points), 0), len(evaluated))[::-1]
    points = np.vstack([members.points[is_feasible], ledger.points[latest % len(ledger.points)]])
    values = np.vstack([members.objectives[is_feasible], evaluated[latest]])
    if not len(values):
        return points, values
    distinct, rows = np.unique(values, axis=0, return_index=True)
    are_kept = moocore.is_nondominated(np.vstack([distinct, evaluated]), keep_weakly=True)
    rows = rows[are_kept[: len(rows)]]
    if len(ledger.points) and len(rows):  # Points whose trade-offs are absurd go.
        rows = rows[moocore.is_nondominated(tilted(_in_unit_cube(values[rows])))]
    if len(rows) > count:
        rows = rows[_best_subset(_in_unit_cube(values[rows]), count, rows < is_feasible.sum())]
    return points[rows], values[rows]


def is_cut_short(count: int, front: np.ndarray, ledger: Ledger) -> bool:
    """Tell whether a front lacks an objective's best values, beside that objective's usual ones."""
    if not len(front) or count < 2 * front.shape[1]:  # So few points need not hold the ends.
        return False
    evaluated = np.asarray(ledger.objectives[: ledger.length], float)
    # A penalty counts once, however often it was returned.
    usual = np.array([np.median(np.unique(column)) for column in evaluated.T])
    lowest = evaluated.min(axis=0)
    return (front.min(axis=0) - lowest > _NOTICEABLE * (usual - lowest)).any()


def _in_unit_cube(values: np.ndarray) -> np.ndarray:
    heights = values.astype(float) - values.min(axis=0)
    return heights / np.where(heights.any(axis=0), heights.max(axis=0), 1)


def _best_subset(unit: np.ndarray, count: int, preferred: np.ndarray) -> np.ndarray:
    """Give the rows of `count` points of a front, with its ends and a large hypervolume.

    It starts from the `preferred` ones. Every other is tried in turn, and the least useful goes.
    """
    is_end = np.isin(np.arange(len(unit)), unit.argmin(axis=0)) & (count >= unit.shape[1])
    order = np.lexsort((np.random.default_rng(0).random(len(unit)), ~preferred, ~is_end))
    kept, corner = order[: count + 1].copy(), np.full(unit.shape[1], REFERENCE)
    turns = min(_MOST_OFFERS[unit.shape[1]] * 100 // max(count, 100), _PASSES * len(order))

    def least_useful() -> np.intp:
        shares = moocore.hv_contributions(unit[kept], ref=corner)
        return np.where(is_end[kept], np.inf, shares).argmin()

    for offered in np.resize(np.roll(order, -count - 1), turns).tolist():
        if offered not in kept:
            kept[least_useful()] = offered
    return np.sort(np.delete(kept, least_useful()))
