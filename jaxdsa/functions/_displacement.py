"""Seeded shifts and rotations. They draw from jaxdsa's generator, so NumPy's cannot change them."""

import numpy as np

from jaxdsa._jax.random import fold, seed_words

_LARGEST_SHIFT = 0.2
"""The largest shift, in widths of the box. It is 0.4 of a symmetric box's upper bound."""


def _signed(seed: int, stream: int, count: int) -> np.ndarray:
    words = fold(fold(seed_words(seed), stream)[None], np.arange(count))
    return (words[:, 0] + 0.5) / 2**31 - 1


def shift_vector(seed: int, bounds: np.ndarray, optimum: np.ndarray) -> np.ndarray:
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
