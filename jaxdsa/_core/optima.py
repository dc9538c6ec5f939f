"""Telling distinct optima apart."""

from typing import Any

import numpy as np

from jaxdsa._core.ranking import feasible_ceiling


def distinct(
    points: Any,
    fitness: Any,
    width: Any,
    radius: float,
    tolerance: float,
    constrained: bool = False,
) -> list[int]:
    """Pick the points with no better one kept within `radius` widths, as indices, best first."""
    ceiling = feasible_ceiling(fitness.dtype) if constrained else np.finfo(fitness.dtype).max
    scaled = points / np.where(width > 0, width, 1)
    kept: list[int] = []
    for index in np.argsort(fitness, kind="stable").tolist():
        if not fitness[index] < ceiling or (kept and fitness[index] > fitness[kept[0]] + tolerance):
            break
        if not (np.linalg.norm(scaled[kept] - scaled[index], axis=1) <= radius).any():
            kept.append(index)
    return kept
