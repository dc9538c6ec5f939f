"""Starting points in the unit cube."""

import math

import numpy as np


def _first_prime_from(number: int) -> int:
    number = max(number, 2)
    while any(number % factor == 0 for factor in range(2, math.isqrt(number) + 1)):
        number += 1
    return number


def faure(count: int, dim: int) -> np.ndarray:
    """Points 1 to `count` of the Faure sequence, in the smallest prime base of at least `dim`.

    The first `base` points lie on the cube's diagonal, so it suits few dimensions.

    >>> faure(3, 2).tolist()
    [[0.5, 0.5], [0.25, 0.75], [0.75, 0.25]]
    """
    base = _first_prime_from(dim)
    places = 1
    while base**places <= count:
        places += 1
    powers = base ** np.arange(places)
    digits = np.arange(1, count + 1)[:, None] // powers % base
    pascal = np.array(
        [[math.comb(row, column) for column in range(places)] for row in range(places)]
    )
    points = np.empty((count, dim))
    for axis in range(dim):
        points[:, axis] = digits @ (1 / (powers * base))
        digits = digits @ pascal % base
    return points
