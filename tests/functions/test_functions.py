import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdsa import functions
from jaxdsa._jax.devices import working_precision
from jaxdsa._jax.random import Random, repeat_keys, seed_words
from jaxdsa.functions._benchmark import rotation_matrix
from jaxdsa.functions._formulas import sin_pi_squared

POINT = [0.25, -1.5, 6.0]
KNOWN = {
    "sphere": 38.3125,
    "schwefel-2.22": 7.75 + 2.25,
    "schwefel-1.2": 0.25**2 + 1.25**2 + 4.75**2,
    "schwefel-2.21": 6,
    "step": 0 + 1 + 36,
    "quartic-noise": 0.25**4 + 2 * 1.5**4 + 3 * 6**4,
    "rosenbrock": 100 * 1.5625**2 + 0.75**2 + 100 * 3.75**2 + 2.5**2,
    "rastrigin": 38.3125 + 10 + 20 + 0,
    "griewank": 38.3125 / 4000 - math.cos(0.25) * math.cos(1.5 / 2**0.5) * math.cos(6 / 3**0.5) + 1,
    "penalized-2": 0.1 * (0.5 + 0.75**2 * 2 + 2.5**2 + 25) + 100,
    "ackley": 20 + math.e - 20 * math.exp(-0.2 * (38.3125 / 3) ** 0.5) - math.exp(0),
    "noncontinuous-rastrigin": 68.3125,
    "de-jong": 5 * (0.0625 + 2 * 2.25 + 3 * 36),
    "schaffer": 0.5 + (math.sin(38.3125**0.5) ** 2 - 0.5) / 1.0383125**2,
    "branin": (-1.5 - 5 / (64 * math.pi**2) + 1.25 / math.pi - 6) ** 2
    + 10 * (1 - 1 / (8 * math.pi)) * math.cos(0.25)
    + 10,
    "schwefel-2.26": 3 * 418.9828872724338 - sum(x * math.sin(abs(x) ** 0.5) for x in POINT),
    "penalized-1": math.pi
    / 3
    * (
        10 * math.sin(1.3125 * math.pi) ** 2
        + 0.3125**2 * (1 + 10 * math.sin(0.875 * math.pi) ** 2)
        + 0.125**2 * 6
        + 1.75**2
    ),
    "levy": math.sin(0.8125 * math.pi) ** 2
    + 0.1875**2 * (1 + 10 * math.sin(0.8125 * math.pi + 1) ** 2)
    + 0.625**2 * (1 + 10 * math.sin(0.375 * math.pi + 1) ** 2)
    + 1.25**2 * 2,
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "function", [*map(functions.get, functions.names())], ids=functions.names()
)
def test_known_values_and_optima(function, dtype):
    dim, tolerance = function.dim or 3, 20 * float(np.finfo(dtype).eps)
    with working_precision(dtype):
        points = np.array([POINT[:dim], function.optimum(dim)], dtype)
        known, lowest = jax.jit(jax.vmap(function))(points)
        assert known.dtype == dtype
        assert float(known) == pytest.approx(KNOWN[function.name], rel=tolerance)
        cancelled = 419 if function.name == "schwefel-2.26" else 1  # the size of its terms
        assert float(lowest) == pytest.approx(function.minimum, abs=tolerance * cancelled)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_fast_sine_is_as_accurate_as_the_dtype(dtype):
    x = np.append(np.linspace(-100, 100, 20_001), np.geomspace(1e-15, 0.5, 200)).astype(dtype)
    with working_precision(dtype):
        found = np.asarray(jax.jit(sin_pi_squared)(x))
    exact = np.sin(np.pi * (x - x.round()).astype(np.longdouble)) ** 2
    np.testing.assert_allclose(found, exact.astype(float), rtol=8 * np.finfo(dtype).eps)


def test_special_cases():
    assert functions.get("schwefel-2.26")([713.0]) > functions.get("schwefel-2.26")([500.0]) > 0
    assert functions.get("penalized-1")([-13.0]) == pytest.approx(9 * math.pi + 100 * 3**4)
    assert functions.get("noncontinuous-rastrigin")([0.74, -0.75]) == pytest.approx(20.25 + 1)
    assert functions.get("schwefel-1.2")(np.ones(200)) == 200 * 201 * 401 / 6
    assert functions.get("F8") is functions.get("Rastrigin")
    noise = jax.vmap(lambda key: functions.get("f6")([0.0], key))(
        jax.random.split(jax.random.key(0), 2000)
    )
    assert 0 < noise.min() < noise.max() < 1 and noise.mean() == pytest.approx(0.5, abs=0.03)
    with pytest.raises(ValueError, match="Did you mean 'rastrigin'"):
        functions.get("rastrign")
    with pytest.raises(ValueError, match="2 dimensions only"):
        functions.get("branin")(POINT)


@pytest.mark.parametrize("base", ["rosenbrock", "branin"])
def test_shift_and_rotation_move_the_optimum_within_the_box(base):
    plain = functions.get(base)
    moved, dim = functions.shifted(functions.rotated(plain, 1), 2), plain.dim or 6
    optimum, (lower, upper) = moved.optimum(dim), moved.bounds(dim).T
    assert ((lower < optimum) & (optimum < upper)).all() and (optimum != plain.optimum(dim)).all()
    assert moved(optimum) == pytest.approx(plain.minimum, abs=1e-5)
    assert moved(optimum + 1) != pytest.approx(plain(plain.optimum(dim) + 1))
    assert (functions.shifted(plain, 3).optimum(dim) != optimum).all()


def test_rotations_are_orthogonal_and_mix_the_coordinates():
    matrix = rotation_matrix(0, 30)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(30), atol=1e-14)
    assert np.linalg.det(matrix) == pytest.approx(1) and (matrix != 0).mean() > 0.5


def test_draws_have_their_moments_and_neighbouring_streams_are_uncorrelated():
    def draw(key):
        random = Random(key, np.float32)
        return jnp.stack(
            [random.uniform((20_000,)), random.signed((20_000,)), random.normal((20_000,))]
        )

    keys = np.concatenate([repeat_keys(seed_words(seed), 4) for seed in range(4)])
    draws = np.asarray(jax.vmap(draw)(keys))
    np.testing.assert_allclose(draws.mean(axis=(0, 2)), [0.5, 0, 0], atol=0.008)
    np.testing.assert_allclose(draws.var(axis=(0, 2)), [1 / 12, 1 / 3, 1], rtol=0.012)
    assert abs(np.corrcoef(draws.reshape(48, -1)) - np.eye(48)).max() < 5 / math.sqrt(20_000)
