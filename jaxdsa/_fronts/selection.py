"""The choice, on the host, of the points that are returned."""

import numpy as np

from jaxdsa._fronts.members import tilted
from jaxdsa._fronts.population import REFERENCE

_PASSES = 3
_MOST_OFFERS = {2: 6000, 3: 6000, 4: 600, 5: 40}
"""By the number of objectives, with which the cost of an exact hypervolume grows steeply."""


def undominated(candidates: np.ndarray, evaluated: np.ndarray) -> np.ndarray:
    """Give the rows of the distinct candidates that no evaluated point dominates, in order."""
    import moocore  # It is slow to load.

    if not len(candidates):
        return np.zeros(0, int)
    distinct, rows = np.unique(candidates, axis=0, return_index=True)
    are_kept = moocore.is_nondominated(np.vstack([distinct, evaluated]), keep_weakly=True)
    return rows[are_kept[: len(rows)]]


def _in_unit_cube(values: np.ndarray) -> np.ndarray:
    sizes = np.ptp(values, axis=0)
    return (values - values.min(axis=0)) / np.where(sizes > 0, sizes, 1)


def proper(values: np.ndarray) -> np.ndarray:
    """Give the rows of a front whose trade-offs are not absurd."""
    if not len(values):
        return np.zeros(0, int)
    leaning = tilted(_in_unit_cube(values))
    return np.sort(undominated(leaning, leaning[:0]))


def best_subset(values: np.ndarray, count: int, preferred: np.ndarray) -> np.ndarray:
    """Give the rows of `count` points of a front, with its ends and a large hypervolume.

    It starts from the `preferred` ones. Every other is tried in turn, and the least useful goes.
    """
    import moocore

    if len(values) <= count:
        return np.arange(len(values))
    unit = _in_unit_cube(values)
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
