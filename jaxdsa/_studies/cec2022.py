"""The CEC 2022 suite, with the values of its organisers' C code.

The package `ioh` supplies the data and nine of the functions. Its other three differ: it shrinks
x - o in f3 and f5, and does not rotate the second component of f9. Those are computed here.
"""

import functools
import importlib.resources
from typing import TYPE_CHECKING

import numpy as np

from jaxdsa._storage.digests import digest
from jaxdsa._studies.entries import optional_package
from jaxdsa._studies.record import Facts

if TYPE_CHECKING:
    import ioh

NUMBERS = range(1, 13)
DIMS = (10, 20)
BOUNDS = (-100, 100)
_ID_OFFSET = 1000
_F9_WIDTHS = np.array([10, 20, 30, 40, 50])
_F9_BIASES = np.array([0, 200, 300, 100, 400])


@functools.cache
def _ioh_problem(number: int, dim: int) -> "ioh.ProblemType":
    """Make one of ioh's problems.

    Each process makes its own, since they cannot be sent to a worker.
    """
    ioh = optional_package("ioh")
    return ioh.get_problem(_ID_OFFSET + number, 1, dim, ioh.ProblemClass.CEC2022)


@functools.cache
def _shifts_and_rotations(number: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Read one of each for each component. The files of f9 have more than its five use."""
    folder = importlib.resources.files("ioh") / "static" / "cec_transformations" / "2022"
    shifts, rotations = (
        np.loadtxt((folder / name).read_text().splitlines(), ndmin=2)
        for name in (f"shift_data_{number}.txt", f"M_{number}_D{dim}.txt")
    )
    return shifts[: len(_F9_WIDTHS), :dim], rotations.reshape(-1, dim, dim)[: len(_F9_WIDTHS)]


def _schaffer_f7(offsets: np.ndarray, rotated: np.ndarray) -> float:
    """The organisers' code rotates the point, but then reads the one that is not rotated."""
    radii = np.hypot(offsets[0, :-1], offsets[0, 1:])
    return np.mean(np.sqrt(radii) * (1 + np.sin(50 * radii**0.2) ** 2)) ** 2


def _levy(offsets: np.ndarray, rotated: np.ndarray) -> float:
    z = rotated[0] / 4
    chain = z[:-1] ** 2 @ (1 + 10 * np.sin(np.pi * z[:-1] + 1) ** 2)
    return np.sin(np.pi * z[0]) ** 2 + chain + z[-1] ** 2 * (1 + np.sin(2 * np.pi * z[-1]) ** 2)


def _first_composition(offsets: np.ndarray, rotated: np.ndarray) -> float:
    """Blend Rosenbrock's, an ellipsoid, a cigar, a discus and an ellipsoid that is not rotated."""
    dim, distances = offsets.shape[1], np.linalg.norm(offsets, axis=1)
    if not distances.all():
        return _F9_BIASES[distances.argmin()]
    z, squares = 1 + 0.02048 * rotated[0], rotated**2
    steepness = 1e6 ** (np.arange(dim) / (dim - 1))
    components = [
        np.sum(100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2),
        1e-6 * (steepness @ squares[1]),
        1e-26 * (squares[2, 0] + 1e6 * squares[2, 1:].sum()),
        1e-6 * (1e6 * squares[3, 0] + squares[3, 1:].sum()),
        1e-6 * (steepness @ offsets[4] ** 2),
    ]
    weights = np.exp(-((distances / _F9_WIDTHS) ** 2) / (2 * dim)) / distances
    return weights @ (_F9_BIASES + components) / weights.sum()


_CORRECTED = {3: _schaffer_f7, 5: _levy, 9: _first_composition}


def value(x: np.ndarray, number: int) -> float:
    if number not in _CORRECTED:
        return _ioh_problem(number, len(x))(x)
    least, (shifts, rotations) = minimum(number), _shifts_and_rotations(number, len(x))
    offsets = x - shifts
    rotated = np.einsum("kij,kj->ki", rotations, offsets)
    return float(least + _CORRECTED[number](offsets, rotated))


def revision_facts(number: int) -> Facts:
    """Mark the rows of a corrected function alone, so that the others' stored rows still match."""
    return {"function_revision": 2} if number in _CORRECTED else {}


def is_wrong(row: Facts) -> bool:
    """Say whether a stored row ran ioh's own f3, f5 or f9.

    Its label may be anything, so it is known by the digest of its argument, which is its number.
    """
    if row.get("formula") != value.__name__ or "function_revision" in row:
        return False
    return any(row.get("function_code") == digest([number]) for number in _CORRECTED)


def minimum(number: int) -> float:
    if number not in NUMBERS:
        raise ValueError(f"cec2022 has functions 1 to {NUMBERS[-1]}, not {number}")
    return _ioh_problem(number, DIMS[0]).optimum.y


def check_dim(dim: int) -> None:
    if dim not in DIMS:
        raise ValueError(f"cec2022 is defined in 10 and 20 dimensions only, not {dim}")
