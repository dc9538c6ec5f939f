"""When two values of the objective count as different, and when two points do."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context


def resolution(value: Array) -> Array:
    """The smallest change near `value` that is worth searching for."""
    return max(4 * float(np.finfo(value.dtype).eps), 1e-13) * abs(value)


def rounding(value: Array) -> Array:
    """The most by which two searches that end at one optimum, near `value`, should differ."""
    return max(64 * float(np.finfo(value.dtype).eps), 1e-9) * abs(value)


def clearly_below(value: Array, other: Array) -> Array:
    return value + rounding(value) < other


def negligible(change: Array, context: Context) -> Array:
    """Mark the coordinates of a move that are too small to matter, even beside 0."""
    return abs(change) <= float(np.finfo(change.dtype).eps) ** 2 * jnp.minimum(
        context.space.width, 1
    )
