"""The random numbers from which COCO makes its instances. The same seeds give COCO's numbers."""

import numpy as np

_MODULUS = 2**31 - 1
_MULTIPLIER = 16807
_TABLE_SIZE = 32
_DISCARDED = 8


def uniform(seed: int, count: int) -> np.ndarray:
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


def normal(seed: int, count: int) -> np.ndarray:
    """Draw normal numbers by the Box-Muller transform."""
    radii, angles = uniform(seed, 2 * count).reshape(2, count)
    return np.sqrt(-2 * np.log(radii)) * np.cos(2 * np.pi * angles)


def rotation(seed: int, dim: int) -> np.ndarray:
    """The Gram-Schmidt orthogonalization of a normal matrix that is filled column by column."""
    orthogonal, triangle = np.linalg.qr(normal(seed, dim * dim).reshape(dim, dim).T)
    return orthogonal * np.sign(np.diag(triangle))


def point(seed: int, dim: int) -> np.ndarray:
    """A point of a grid in [-4, 4), with no coordinate at 0."""
    coordinates = 8 * np.floor(1e4 * uniform(seed, dim)) / 1e4 - 4
    return np.where(coordinates == 0, -1e-5, coordinates)
