"""The 24 noiseless BBOB functions, each as the height of a point above the instance's minimum.

They follow Hansen, Finck, Ros and Auger, "Real-Parameter Black-Box Optimization Benchmarking 2009:
Noiseless Functions Definitions". Where COCO's values differ from that text, they follow COCO.
"""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._jax.control import product
from jaxdsa.functions import _formulas as classic
from jaxdsa.functions._bbob import instances
from jaxdsa.functions._bbob.instances import LUNACEK_CENTRE, SCHWEFEL_OPTIMUM, Data, Instance, ramp
from jaxdsa.functions._formulas import sin_pi_squared


def _turned(x: Array, *matrices: Data) -> Array:
    """Multiply `x` by each of the matrices in turn."""
    for matrix in matrices:
        x = product(x, jnp.asarray(matrix).T)
    return x


def _graded(last: float, x: Array) -> np.ndarray:
    """A factor for each coordinate, rising geometrically from 1 to `last`."""
    return (last ** ramp(len(x))).astype(x.dtype)


def _oscillated(x: Array) -> Array:
    """Apply T_osz of the definitions, which adds small smooth ripples."""
    log = jnp.log(jnp.where(x == 0, 1, abs(x)))
    first, second = jnp.where(x > 0, 10.0, 5.5), jnp.where(x > 0, 7.9, 3.1)
    return x * jnp.exp(0.049 * (jnp.sin(first * log) + jnp.sin(second * log)))


def _skewed(x: Array, beta: float) -> Array:
    """Apply T_asy of the definitions, which stretches the positive side."""
    positive = jnp.where(x > 0, x, 1)
    slopes = (beta * ramp(len(x))).astype(x.dtype)
    return x * jnp.exp(slopes * jnp.sqrt(positive) * jnp.log(positive))


def _outside(x: Array, side: float = 5) -> Array:
    """Give f_pen of the definitions, the penalty for leaving the box."""
    return classic.sphere(jnp.maximum(abs(x) - side, 0))


def _rosenbrock_terms(offset: Array) -> Array:
    """Give Rosenbrock's terms from the offset to the optimum, which rounds less than the point."""
    z = instances.rosenbrock_scale(len(offset)) * offset
    return 100 * (z[:-1] * (z[:-1] + 2) - z[1:]) ** 2 + z[:-1] ** 2


def sphere(x: Array, at: Instance) -> Array:
    return classic.sphere(x - at.optimum)


def separable_ellipsoid(x: Array, at: Instance) -> Array:
    return jnp.sum(_graded(1e6, x) * _oscillated(x - at.optimum) ** 2)


def separable_rastrigin(x: Array, at: Instance) -> Array:
    return classic.rastrigin(_graded(10**0.5, x) * _skewed(_oscillated(x - at.optimum), 0.2))


def bueche_rastrigin(x: Array, at: Instance) -> Array:
    z = _graded(10**0.5, x) * _oscillated(x - at.optimum)
    steep = (z > 0) & (np.arange(len(x)) % 2 == 0)
    return classic.rastrigin(jnp.where(steep, 10 * z, z)) + 100 * _outside(x)


def linear_slope(x: Array, at: Instance) -> Array:
    return jnp.sum(_graded(10, x) * jnp.maximum(5 - jnp.sign(at.optimum) * x, 0))


def attractive_sector(x: Array, at: Instance) -> Array:
    z = _turned(x - at.optimum, at.q, at.r)
    return _oscillated(classic.sphere(jnp.where(z * at.optimum > 0, 100 * z, z))) ** 0.9


def step_ellipsoid(x: Array, at: Instance) -> Array:
    z = _turned(x - at.optimum, at.q)
    rounded = jnp.where(abs(z) > 0.5, jnp.floor(z + 0.5), jnp.floor(10 * z + 0.5) / 10)
    steps = jnp.sum(_graded(100, x) * _turned(rounded, at.r) ** 2)
    return 0.1 * jnp.maximum(abs(z[0]) / 1e4, steps) + _outside(x)


def rosenbrock(x: Array, at: Instance) -> Array:
    return jnp.sum(_rosenbrock_terms(x - at.optimum))


def rotated_rosenbrock(x: Array, at: Instance) -> Array:
    return jnp.sum(_rosenbrock_terms(_turned(x - at.optimum, at.q)))


def ellipsoid(x: Array, at: Instance) -> Array:
    return jnp.sum(_graded(1e6, x) * _oscillated(_turned(x - at.optimum, at.r)) ** 2)


def discus(x: Array, at: Instance) -> Array:
    weights = np.append(1e6, np.ones(len(x) - 1)).astype(x.dtype)
    return jnp.sum(weights * _oscillated(_turned(x - at.optimum, at.r)) ** 2)


def bent_cigar(x: Array, at: Instance) -> Array:
    weights = np.append(1, np.full(len(x) - 1, 1e6)).astype(x.dtype)
    return jnp.sum(weights * _turned(_skewed(_turned(x - at.optimum, at.r), 0.5), at.r) ** 2)


def sharp_ridge(x: Array, at: Instance) -> Array:
    z = _turned(x - at.optimum, at.q, at.r)
    return z[0] ** 2 + 100 * jnp.sqrt(classic.sphere(z[1:]))


def different_powers(x: Array, at: Instance) -> Array:
    powers = (2 + 4 * ramp(len(x))).astype(x.dtype)
    return jnp.sqrt(jnp.sum(abs(_turned(x - at.optimum, at.r)) ** powers))


def rastrigin(x: Array, at: Instance) -> Array:
    z = _skewed(_oscillated(_turned(x - at.optimum, at.r)), 0.2)
    return classic.rastrigin(_turned(z, at.q, at.r))


def weierstrass(x: Array, at: Instance) -> Array:
    z = _turned(_oscillated(_turned(x - at.optimum, at.r)), at.q, at.r)
    k = np.arange(12, dtype=x.dtype)[:, None]
    # cos(2π 3^k (z + 1/2)) - cos(π 3^k) is 2 sin(π 3^k z)², as 3^k is odd.
    waves = jnp.sum(2 * 0.5**k * sin_pi_squared(3**k * z[None]))
    return 10 * (waves / len(x)) ** 3 + 10 / len(x) * _outside(x)


def schaffer(x: Array, at: Instance) -> Array:
    """Schaffer's F7 serves both f17 and f18, whose instances differ in their scaling."""
    z = _turned(_skewed(_turned(x - at.optimum, at.r), 0.5), at.q)
    squares = z[:-1] ** 2 + z[1:] ** 2
    ripples = 1 + sin_pi_squared(50 / math.pi * squares**0.1)
    return jnp.mean(jnp.sqrt(jnp.sqrt(squares)) * ripples) ** 2 + 10 * _outside(x)


def griewank_rosenbrock(x: Array, at: Instance) -> Array:
    terms = _rosenbrock_terms(_turned(x - at.optimum, at.q))
    return 10 * jnp.mean(terms / 4000 + 2 * sin_pi_squared(terms / (2 * math.pi)))


def schwefel(x: Array, at: Instance) -> Array:
    offset = 2 * jnp.sign(at.optimum) * x - SCHWEFEL_OPTIMUM
    offset += 0.25 * jnp.pad(offset[:-1], (1, 0))
    z = 100 * (_graded(10**0.5, x) * offset + SCHWEFEL_OPTIMUM)
    return 0.01 * (418.9828872724339 - jnp.mean(z * jnp.sin(jnp.sqrt(abs(z)))) + _outside(z, 500))


def gallagher(count: int, x: Array, at: Instance) -> Array:
    offsets = _turned(x - at.optimum, at.q)[None] - at.peaks[:count]
    distances = jnp.sum(at.peak_scales[:count] * offsets**2, axis=1) / (2 * len(x))
    # In logarithms of a share of the highest peak, one exponential serves for all the peaks.
    heights = np.log(np.append(10, np.linspace(1.1, 9.1, count - 1)) / 10).astype(x.dtype)
    return _oscillated(-10 * jnp.expm1(jnp.max(heights - distances))) ** 2 + _outside(x)


def katsuura(x: Array, at: Instance) -> Array:
    z, dim = _turned(x - at.optimum, at.q, at.r)[None], len(x)
    powers = 2 ** np.arange(1, 33, dtype=x.dtype)[:, None]
    teeth = jnp.sum(abs(powers * z - jnp.round(powers * z)) / powers, axis=0)
    logs = jnp.log1p(np.arange(1, dim + 1, dtype=x.dtype) * teeth)
    return 10 / dim**2 * jnp.expm1(10 / dim**1.2 * jnp.sum(logs)) + _outside(x)


def lunacek(x: Array, at: Instance) -> Array:
    depth = 1 - 1 / (2 * math.sqrt(len(x) + 20) - 8.2)
    gap = LUNACEK_CENTRE + math.sqrt((LUNACEK_CENTRE**2 - 1) / depth)
    offset = 2 * jnp.sign(at.optimum) * x - LUNACEK_CENTRE
    funnels = jnp.minimum(classic.sphere(offset), len(x) + depth * classic.sphere(offset + gap))
    return funnels + 20 * jnp.sum(sin_pi_squared(_turned(offset, at.q, at.r))) + 1e4 * _outside(x)


FORMULAS: dict[int, Callable[[Array, Instance], Array]] = {
    1: sphere,
    2: separable_ellipsoid,
    3: separable_rastrigin,
    4: bueche_rastrigin,
    5: linear_slope,
    6: attractive_sector,
    7: step_ellipsoid,
    8: rosenbrock,
    9: rotated_rosenbrock,
    10: ellipsoid,
    11: discus,
    12: bent_cigar,
    13: sharp_ridge,
    14: different_powers,
    15: rastrigin,
    16: weierstrass,
    17: schaffer,
    18: schaffer,
    19: griewank_rosenbrock,
    20: schwefel,
    21: partial(gallagher, instances.PEAKS[21]),
    22: partial(gallagher, instances.PEAKS[22]),
    23: katsuura,
    24: lunacek,
}
