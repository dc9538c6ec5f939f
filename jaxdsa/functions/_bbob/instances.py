"""The arrays that tell one instance of a BBOB function from another.

They are drawn with COCO's generator, so the same seeds give COCO's numbers.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike

Data = np.ndarray | Array

LAST_INSTANCE = 200_000
"""Beyond this instance, COCO's seeds leave the range of its generator."""
PEAKS = {21: 101, 22: 21}
SCHWEFEL_OPTIMUM = 4.2096874637
LUNACEK_CENTRE = 2.5

_MODULUS = 2**31 - 1
_MULTIPLIER = 16807
_TABLE_SIZE = 32
_DISCARDED = 8
_SEPARABLE = (1, 2, 3, 4, 5, 8, 20)
_SEEDED_AS = {4: 3, 18: 17}
_CONDITIONS = {6: 10, 7: 10, 13: 10, 15: 10, 16: 0.01, 17: 10, 18: 1000, 23: 100, 24: 100}
"""The α of the scaling Λ^α that a function applies after the rotation Q."""


class Instance(NamedTuple):
    """An instance's arrays, for a compiled program. Those that a function lacks are empty."""

    optimum: Data
    minimum: Data
    """The minimum has shape (1,), since JAX would write a scalar into the program."""
    r: Data
    """The rotation R of the definitions."""
    q: Data
    """The rotation Q, followed by the function's scaling Λ if it has one."""
    peaks: Data
    """Gallagher's peaks, one in each row, after the rotation."""
    peak_scales: Data

    def astype(self, dtype: DTypeLike) -> "Instance":
        return Instance(*(array.astype(dtype) for array in self))

    def padded(self) -> "Instance":
        """Pad the arrays to shapes that suit all 24 functions, so that one program can take any."""
        dim, peaks = len(self.optimum), max(PEAKS.values())

        def grown(array: Data, rows: int) -> np.ndarray:
            return np.pad(array, [(0, rows - len(array)), (0, 0)])

        matrices = map(grown, self[2:], (dim, dim, peaks, peaks))
        return Instance(self.optimum, self.minimum, *matrices)


def ramp(dim: int) -> np.ndarray:
    """Give (i - 1) / (D - 1) for each coordinate i."""
    return np.linspace(0, 1, dim)


def rosenbrock_scale(dim: int) -> float:
    return max(1.0, math.sqrt(dim) / 8)


def _uniform(seed: int, count: int) -> np.ndarray:
    """Park and Miller's minimal standard generator, with the shuffle of Bays and Durham."""
    state, table = seed, []
    for _ in range(_DISCARDED + _TABLE_SIZE):
        state = state * _MULTIPLIER % _MODULUS
        table.append(state)
    table = table[::-1][:_TABLE_SIZE]
    drawn, draws = table[0], np.empty(count)
    for index in range(count):
        state = state * _MULTIPLIER % _MODULUS
        slot = drawn // (2**31 // _TABLE_SIZE + 1)
        drawn, table[slot] = table[slot], state
        draws[index] = drawn
    return draws / _MODULUS


def _normal(seed: int, count: int) -> np.ndarray:
    """Draw normal numbers by the Box-Muller transform."""
    radii, angles = _uniform(seed, 2 * count).reshape(2, count)
    return np.sqrt(-2 * np.log(radii)) * np.cos(2 * np.pi * angles)


def _rotation(seed: int, dim: int) -> np.ndarray:
    """The Gram-Schmidt orthogonalization of a normal matrix that is filled column by column."""
    orthogonal, triangle = np.linalg.qr(_normal(seed, dim * dim).reshape(dim, dim).T)
    return orthogonal * np.sign(np.diag(triangle))


def _point(seed: int, dim: int) -> np.ndarray:
    """A point of a grid in [-4, 4), with no coordinate at 0."""
    coordinates = 8 * np.floor(1e4 * _uniform(seed, dim)) / 1e4 - 4
    return np.where(coordinates == 0, -1e-5, coordinates)


def _seed(number: int, instance: int) -> int:
    return _SEEDED_AS.get(number, number) + 10_000 * instance


def minimum_of(number: int, instance: int) -> float:
    """A Cauchy draw of scale 100, rounded to hundredths and cut off at ±1,000."""
    seed = _seed(number, instance)
    ratio = _normal(seed, 1)[0] / _normal(seed + 1, 1)[0]
    return min(1000.0, max(-1000.0, math.floor(1e4 * ratio + 0.5) / 100))


def _peaks(number: int, seed: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of Gallagher's peaks, the highest first, and their scales along each axis."""
    count = PEAKS[number]
    reach, first_condition = (5.0, math.sqrt(1000)) if number == 21 else (4.9, 1000.0)
    places = 2 * reach * _uniform(seed, count * dim).reshape(count, dim) - reach
    places[0] *= 0.8
    exponents = np.argsort(_uniform(seed, count - 1)) / (count - 2)
    conditions = np.append(first_condition, 1000.0**exponents)
    orders = np.argsort([_uniform(seed + 1000 * peak, dim) for peak in range(count)])
    return places, conditions[:, None] ** (orders / (dim - 1) - 0.5)


def _optimum(number: int, seed: int, dim: int, q: np.ndarray) -> np.ndarray:
    point = _point(seed + 1_000_000 * (number == 12), dim)
    match number:
        case 4:
            point[::2] = abs(point[::2])
        case 5:
            return 5 * np.sign(point)
        case 8:
            return 0.75 * point
        case 9 | 19:
            return q.sum(axis=0) / (2 * rosenbrock_scale(dim))
        case 20:
            return np.where(_uniform(seed, dim) < 0.5, -0.5, 0.5) * SCHWEFEL_OPTIMUM
        case 24:
            return np.sign(_normal(seed, dim)) * LUNACEK_CENTRE / 2
    return point


@functools.lru_cache(maxsize=32)
def instance_of(number: int, instance: int, dim: int) -> Instance:
    """Build an instance in float64. Its arrays are shared between callers, and so are read-only."""
    seed = _seed(number, instance)
    r = q = peaks = scales = np.empty((0, dim))
    if number not in _SEPARABLE:
        r, q = _rotation(seed + 1_000_000, dim), _rotation(seed, dim)
    optimum = _optimum(number, seed, dim, q)
    if number in _CONDITIONS:
        q = _CONDITIONS[number] ** (ramp(dim)[:, None] / 2) * q
    if number in PEAKS:
        places, scales = _peaks(number, seed, dim)
        optimum, peaks = places[0], (places - places[0]) @ q.T
    arrays = optimum, np.array([minimum_of(number, instance)]), r, q, peaks, scales
    for array in arrays:
        array.flags.writeable = False
    return Instance(*arrays)
