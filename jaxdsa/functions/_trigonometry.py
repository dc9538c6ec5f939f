"""Sines for the benchmark functions: XLA's CPU sine is not vectorized in every version."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array


def sin_pi_squared(x: Array) -> Array:
    """sin(πx)², accurate to the dtype, also near its zeros. cos(2πx) is 1 - 2 sin(πx)²."""
    reduced = x - jnp.round(x)  # exact, and within ±1/2
    terms = 7 if x.dtype == np.float32 else 11  # of Taylor's series; the next is below rounding
    square, series = reduced * reduced, jnp.zeros_like(x)
    for k in reversed(range(terms)):
        series = series * square + (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1)
    return square * series * series
