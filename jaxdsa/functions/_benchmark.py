"""A benchmark function with its box and optimum, and the shift and rotation that move it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxdsa._jax.control import product
from jaxdsa._jax.random import fold, seed_words
from jaxdsa._problem.problem import MayTakeKey
from jaxdsa._types import Numbers

_LARGEST_SHIFT = 0.2
"""The largest shift, in widths of the box. It is 0.4 of a symmetric box's upper bound."""


class Displacement(NamedTuple):
    """A shift, and a rotation about `pivot`, as arrays that a compiled program can be given."""

    shift: np.ndarray
    pivot: np.ndarray
    rotation: np.ndarray | None

    def undo(self, x: Numbers, rotated: bool) -> Numbers:
        """The point that the formula sees. NumPy stays NumPy."""
        x = x - self.shift
        if not rotated or self.rotation is None:
            return x
        if isinstance(x, np.ndarray):
            return (x - self.pivot) @ self.rotation + self.pivot
        return product(x - self.pivot, jnp.asarray(self.rotation)) + self.pivot


@dataclasses.dataclass(frozen=True)
class Benchmark(MayTakeKey):
    """A function to minimize, with its box and its optimum. Call it on one point.

    >>> cone = Benchmark("cone", lambda x: abs(x - 1).sum(), -5.0, 5.0, minimizer=1.0)
    >>> float(cone([0.0, 3.0])), cone.bounds(2).tolist(), cone.optimum(2).tolist()
    (3.0, [[-5.0, 5.0], [-5.0, 5.0]], [1.0, 1.0])

    Attributes:
        name: As `jaxdsa.functions.get` knows it.
        formula: The value of one point, before any shift or rotation.
        lower: The box's lower side: one number, or one for each coordinate.
        upper: Its upper side, likewise.
        minimizer: A point where the formula's minimum lies, likewise.
        minimum: The lowest noise-free value, or None where it is unknown.
        dim: The only dimension in which it is defined, or None for any.
        noisy: Whether `formula` takes a key after the point. `minimize` and studies pass one.
        shift_seed: Set by `shifted`.
        rotation_seed: Set by `rotated`.
    """

    name: str
    formula: Callable[..., Array] = dataclasses.field(repr=False)
    lower: float | tuple[float, ...] = -100.0
    upper: float | tuple[float, ...] = 100.0
    minimizer: float | tuple[float, ...] = 0.0
    minimum: float | None = 0.0
    dim: int | None = None
    noisy: bool = False
    shift_seed: int | None = None
    rotation_seed: int | None = None

    def __call__(self, x: ArrayLike, key: Array | None = None) -> Array:
        point = jnp.asarray(x)
        if not jnp.issubdtype(point.dtype, jnp.floating):
            point = point.astype(float)
        if point.ndim != 1:
            raise ValueError(f"{self.name} takes one point, of shape (D,); got {point.shape}")
        self._check_dim(len(point))
        if (self.shift_seed, self.rotation_seed) != (None, None):
            displacement = displacement_of(self, len(point), point.dtype)
            point = displacement.undo(point, self.rotation_seed is not None)
        return self.formula(point, key) if self.noisy else self.formula(point)

    def bounds(self, dim: int) -> np.ndarray:
        """The function's own box, as `dim` (low, high) pairs."""
        self._check_dim(dim)
        return np.stack([np.broadcast_to(side, dim) for side in (self.lower, self.upper)], axis=1)

    def optimum(self, dim: int) -> np.ndarray:
        """A point at which the function takes its minimum."""
        self._check_dim(dim)
        unrotated = dataclasses.replace(self, rotation_seed=None)
        displacement = displacement_of(unrotated, dim, np.float64)
        return displacement.pivot + displacement.shift

    def _minimizer_in(self, dim: int) -> np.ndarray:
        return np.broadcast_to(self.minimizer, dim)

    def _check_dim(self, dim: int) -> None:
        if self.dim not in (None, dim):
            raise ValueError(f"{self.name} is defined in {self.dim} dimensions only, not {dim}")


def _signed(seed: int, stream: int, count: int) -> np.ndarray:
    """Draw from (-1, 1) with jaxdsa's generator, so that NumPy's cannot change the draws."""
    words = fold(fold(seed_words(seed), stream)[None], np.arange(count))
    return (words[:, 0] + 0.5) / 2**31 - 1


def _shift_vector(seed: int, bounds: np.ndarray, optimum: np.ndarray) -> np.ndarray:
    """A uniform shift. A coordinate that would take the optimum out of the box is reversed."""
    lower, upper = bounds.T
    shift = _LARGEST_SHIFT * (upper - lower) * _signed(seed, 0, len(bounds))
    return np.where((optimum + shift < lower) | (optimum + shift > upper), -shift, shift)


def rotation_matrix(seed: int, dim: int) -> np.ndarray:
    """Salomon's rotation: turns of up to 45° in the planes (1, i), then in the planes (i, D)."""
    planes = [(0, i) for i in range(1, dim)] + [(i, dim - 1) for i in range(1, dim - 1)]
    matrix = np.eye(dim)
    for plane, angle in zip(planes, np.pi / 4 * _signed(seed, 1, len(planes)), strict=True):
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        matrix[list(plane)] = turn @ matrix[list(plane)]
    return matrix


def displacement_of(function: Benchmark, dim: int, dtype: DTypeLike) -> Displacement:
    pivot, shift, rotation = function._minimizer_in(dim), np.zeros(dim), None
    if function.shift_seed is not None:
        shift = _shift_vector(function.shift_seed, function.bounds(dim), pivot)
    if function.rotation_seed is not None:
        rotation = rotation_matrix(function.rotation_seed, dim).astype(dtype)
    return Displacement(shift.astype(dtype), pivot.astype(dtype), rotation)
