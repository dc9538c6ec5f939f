"""The record of a run's evaluations."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxdsa._problem.constraints import ConstraintValues

_LONGEST_ERROR = 500


class Trial(NamedTuple):
    repeat: int
    point: np.ndarray
    """The point is in the user's units."""
    value: float
    """The value is in the minimized sign."""
    constraints: ConstraintValues | None
    seconds: float = np.nan
    error: str = ""


def described(error: Exception | None) -> str:
    return "" if error is None else f"{type(error).__name__}: {error}"[:_LONGEST_ERROR]


def as_columns(trials: list[Trial], dim: int) -> dict[str, np.ndarray]:
    """Give an array for each field. Constraint values that are not known are NaN."""
    kinds = {"repeat": int, "value": float, "seconds": float, "error": str}
    columns: dict[str, np.ndarray] = {
        name: np.array([getattr(one, name) for one in trials], kind) for name, kind in kinds.items()
    }
    columns["point"] = np.reshape([one.point for one in trials], (len(trials), dim))
    for side, name in enumerate(ConstraintValues._fields):
        each = [one.constraints[side] if one.constraints else () for one in trials]
        columns[name] = np.full((len(each), max(map(len, each), default=0)), np.nan)
        for row, levels in zip(columns[name], each, strict=True):
            row[: len(levels)] = levels
    return columns


def from_columns(columns: Mapping[str, np.ndarray]) -> list[Trial]:
    constraints = map(ConstraintValues, columns["inequalities"], columns["equalities"])
    first = columns["repeat"], columns["point"], columns["value"]
    return list(map(Trial, *first, constraints, columns["seconds"], columns["error"]))
