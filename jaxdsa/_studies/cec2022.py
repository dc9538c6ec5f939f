"""The CEC 2022 suite, as the package `ioh` computes it."""

import functools
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import ioh

NUMBERS = range(1, 13)
DIMS = (10, 20)
BOUNDS = (-100, 100)
_ID_OFFSET = 1000


@functools.cache
def _ioh_problem(number: int, dim: int) -> "ioh.ProblemType":
    """Make one of ioh's problems.

    Each process makes its own, since they cannot be sent to a worker.
    """
    try:
        import ioh
    except ImportError as error:
        raise ValueError("cec2022 needs the package ioh: run `pip install ioh`") from error
    return ioh.get_problem(_ID_OFFSET + number, 1, dim, ioh.ProblemClass.CEC2022)


def value(x: np.ndarray, number: int) -> float:
    return _ioh_problem(number, len(x))(x)


def minimum(number: int) -> float:
    if number not in NUMBERS:
        raise ValueError(f"cec2022 has functions 1 to {NUMBERS[-1]}, not {number}")
    return _ioh_problem(number, DIMS[0]).optimum.y


def check_dim(dim: int) -> None:
    if dim not in DIMS:
        raise ValueError(f"cec2022 is defined in 10 and 20 dimensions only, not {dim}")
