"""The benchmark formulas, each of one point. f1-f10 are Eqs. 25-34 of the DSA paper."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._jax.control import product
from jaxdsa._jax.random import Random, seed_words

_LARGEST_TRIANGLE = 128
_SCHWEFEL_DEPTH = 418.9828872724338


def sin_pi_squared(x: Array) -> Array:
    """sin(πx)², accurate to the dtype, also near its zeros. cos(2πx) is 1 - 2 sin(πx)².

    It is written out because XLA's CPU sine is not vectorized in every version.
    """
    reduced = x - jnp.round(x)  # exact, and within ±1/2
    terms = 7 if x.dtype == np.float32 else 11  # of Taylor's series; the next is below rounding
    square, series = reduced * reduced, jnp.zeros_like(x)
    for k in reversed(range(terms)):
        series = series * square + (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1)
    return square * series * series


def _ordinals(x: Array) -> np.ndarray:
    return np.arange(1, len(x) + 1, dtype=x.dtype)


def sphere(x: Array) -> Array:
    return jnp.sum(x * x)


def schwefel_2_22(x: Array) -> Array:
    return jnp.sum(abs(x)) + jnp.prod(abs(x))


def schwefel_1_2(x: Array) -> Array:
    if len(x) > _LARGEST_TRIANGLE:
        return sphere(jnp.cumsum(x))
    # For short vectors a product is several times quicker than XLA's cumulative sum.
    triangle = np.triu(np.ones((len(x), len(x)), x.dtype))
    return sphere(product(x, jnp.asarray(triangle)))


def schwefel_2_21(x: Array) -> Array:
    return jnp.max(abs(x))


def step(x: Array) -> Array:
    return sphere(jnp.floor(x + 0.5))


def quartic_noise(x: Array, key: Array | None) -> Array:
    """The quartic function, plus noise that is uniform on (0, 1) if there is a key."""
    noise = 0 if key is None else Random(seed_words(key), x.dtype).uniform()
    return jnp.sum(_ordinals(x) * x**4) + noise


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def rastrigin(x: Array) -> Array:
    return jnp.sum(x * x + 20 * sin_pi_squared(x))


def griewank(x: Array) -> Array:
    turns = x * (1 / (2 * np.pi * np.sqrt(_ordinals(x)))).astype(x.dtype)
    return sphere(x) / 4000 + (1 - jnp.prod(1 - 2 * sin_pi_squared(turns)))


def penalized_2(x: Array) -> Array:
    """The second penalized function, with its last term squared as in Yao, Liu and Lin (1999).

    As the DSA paper prints it, it goes negative.
    """
    error = x - 1  # the sines have period 1, and this way vanish exactly at the optimum
    chain = jnp.sum(error[:-1] ** 2 * (1 + sin_pi_squared(3 * error[1:])))
    ends = sin_pi_squared(3 * error[0]) + error[-1] ** 2 * (1 + sin_pi_squared(2 * error[-1]))
    return 0.1 * (chain + ends) + 100 * jnp.sum(jnp.maximum(abs(x) - 5, 0) ** 4)


def penalized_1(x: Array) -> Array:
    error = (x + 1) / 4
    ripples = 10 * sin_pi_squared(error)
    chain = ripples[0] + jnp.sum(error[:-1] ** 2 * (1 + ripples[1:])) + error[-1] ** 2
    return np.pi / len(x) * chain + 100 * jnp.sum(jnp.maximum(abs(x) - 10, 0) ** 4)


def levy(x: Array) -> Array:
    error = (x - 1) / 4
    chain = jnp.sum(error[:-1] ** 2 * (1 + 10 * sin_pi_squared(error[:-1] + 1 / np.pi)))
    return sin_pi_squared(error[0]) + chain + error[-1] ** 2 * (1 + sin_pi_squared(2 * error[-1]))


def schwefel_2_26(x: Array) -> Array:
    """Schwefel's 2.26, raised to a minimum of 0. Walls at ±500 keep a shift from finding less."""
    inside = jnp.clip(x, -500, 500)
    heights = _SCHWEFEL_DEPTH - inside * jnp.sin(jnp.sqrt(abs(inside)))
    return jnp.sum(jnp.maximum(heights, 0)) + sphere(x - inside)


def ackley(x: Array) -> Array:
    """Ackley's function, written with expm1 so that rounding cannot take it below its minimum."""
    funnel = jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(x * x)))
    return -20 * funnel - np.e * jnp.expm1(-2 * jnp.mean(sin_pi_squared(x)))


def noncontinuous_rastrigin(x: Array) -> Array:
    halves = jnp.sign(x) * jnp.floor(2 * abs(x) + 0.5) / 2
    return rastrigin(jnp.where(abs(x) < 0.5, x, halves))


def de_jong(x: Array) -> Array:
    """De Jong's function, as in Eq. 12 of the DPO paper."""
    return jnp.sum(5 * _ordinals(x) * x * x)


def schaffer(x: Array) -> Array:
    """Schaffer's function, as in Eq. 13 of the DPO paper, for any dimension."""
    return 0.5 + (jnp.sin(jnp.sqrt(sphere(x))) ** 2 - 0.5) / (1 + 0.001 * sphere(x)) ** 2


def branin(x: Array) -> Array:
    """Branin's function, with the DPO paper's coefficient of 5 where most sources have 5.1."""
    valley = x[1] - 5 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * jnp.cos(x[0]) + 10
