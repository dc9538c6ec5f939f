"""The default descends from its best point before it ends, whatever the problem's scales."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdsa

TIMES = np.linspace(0, 3, 200, dtype=np.float32)
SINE_BOX = [(0, 5), (0.1, 10), (-3.2, 3.2), (-2, 2)]


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def sine(p):
    return p[0] * jnp.sin(2 * np.pi * p[1] * TIMES + p[2]) + p[3]


def in_python(fun, reach=5.0, **options):
    """These share one program."""
    return jaxdsa.minimize(fun, [(-reach, reach)] * 4, x0=np.zeros(4), jit=False, **options)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", [None, False])
def test_every_sine_fit_ends_at_a_minimum(gradient):
    data = sine(np.float32([1.7, 2.3, 0.6, 0.4]))
    result = jaxdsa.minimize(
        lambda p: ((sine(p) - data) ** 2).sum(), SINE_BOX, repeats=20, gradient=gradient
    )
    assert result.fun.max() < 1e-6 and result.locally_optimal.all()


@pytest.mark.parametrize("sizes", [1.0, np.array([1e-5, 1e5, 1, 1e-2])])
@pytest.mark.slow
def test_a_start_in_a_huge_box_is_refined(sizes):
    result = in_python(lambda x: rosenbrock(x / sizes), 1e10)
    assert result.fun < 1e-15 and result.locally_optimal


@pytest.mark.slow
@pytest.mark.parametrize("gradient", [None, False])
def test_the_same_in_float32(gradient):
    result = jaxdsa.minimize(rosenbrock, [(-1e6, 1e6)] * 4, x0=np.zeros(4), gradient=gradient)
    assert result.fun < 1e-6 and result.locally_optimal


@pytest.mark.slow
def test_unbounded_parameters_of_very_different_sizes():
    """A rational function, with the sizes of NIST's Kirby2."""
    truth, x = np.array([1.7, -0.14, 2.6e-3, 2.2e-5]), np.linspace(10, 370, 60)

    def model(b):
        return (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x**2)

    start = [2, -0.1, 3e-3, 1e-5]
    result = jaxdsa.minimize(lambda b: ((model(b) - model(truth)) ** 2).sum(), x0=start, jit=False)
    np.testing.assert_allclose(result.x, truth, rtol=1e-5)


def test_a_descent_that_the_budget_ends_says_so():
    result = in_python(rosenbrock, max_evals=80, confirm=5)
    assert result.success and not result.locally_optimal and "raise max_evals" in result.message
    whole = in_python(rosenbrock)
    assert whole.locally_optimal and "raise max_evals" not in whole.message


@pytest.mark.parametrize("fun", [lambda x: 1.0, lambda x: np.nan], ids=["flat", "no value"])
def test_a_descent_that_ends_for_want_of_any_slope_is_not_called_a_minimum(fun):
    assert not in_python(fun, max_evals=300).locally_optimal


def test_a_kinked_valley_is_not_called_a_minimum_halfway():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]

    def ridge(x):
        z = turn @ (x - 2)
        return z[0] ** 2 + 100 * np.sqrt((z[1:] ** 2).sum())

    results = [in_python(ridge, max_evals=budget) for budget in (600, 1200, 2400, 10_000)]
    assert all(result.fun < 1e-4 for result in results if result.locally_optimal)
    assert results[-1].locally_optimal


@pytest.mark.parametrize("seed", range(3))
def test_patience_waits_for_the_last_descent(seed):
    def wavy(x):
        return ((x - 1) ** 2).sum() + 3 * np.cos(3 * x).sum()

    result = in_python(wavy, patience=60, seed=seed)
    slopes = 2 * (result.x - 1) - 9 * np.sin(3 * result.x)
    assert result.reason == "patience" and result.locally_optimal and abs(slopes).max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("population", [40, 256])
def test_a_given_population_claims_only_true_minima_and_lets_patience_stop(population):
    def rastrigin(x):
        return (x**2 - 10 * np.cos(2 * np.pi * x)).sum(axis=1)

    options = {"algorithm": jaxdsa.AdaptiveDSA(population), "vectorized": True, "jit": False}
    results = [
        jaxdsa.minimize(
            rastrigin, [(-5, 5)] * 2, max_evals=loops * population, seed=loops, **options
        )
        for loops in range(20, 420, 20)
    ]
    optimal = np.array([result.x for result in results if result.locally_optimal])
    assert (
        len(optimal) > 5
        and abs(2 * optimal + 20 * np.pi * np.sin(2 * np.pi * optimal)).max() < 1e-2
    )
    noise = np.random.default_rng(0)
    stalled = jaxdsa.minimize(
        lambda x: rastrigin(x) + noise.normal(size=len(x)),
        [(-5, 5)] * 2,
        patience=20,
        max_evals=10**6,
        **options,
    )
    assert stalled.reason == "patience" and stalled.nit < 500


@pytest.mark.slow
def test_a_polish_on_a_hidden_gradient_claims_nothing_that_it_could_not_confirm():
    options = {"algorithm": "pso", "polish": True, "max_evals": 150}
    hidden = jaxdsa.minimize(
        lambda x: rosenbrock(jax.lax.stop_gradient(x)), [(-2, 2)] * 20, **options
    )
    assert not hidden.locally_optimal


@pytest.mark.slow
def test_a_published_algorithm_is_locally_optimal_only_after_a_polish():
    options = {"algorithm": "pso", "max_evals": 2000}
    assert not jaxdsa.minimize(rosenbrock, [(-2, 2)] * 4, **options).locally_optimal
    assert jaxdsa.minimize(rosenbrock, [(-2, 2)] * 4, polish=True, **options).locally_optimal
    cut = jaxdsa.minimize(rosenbrock, [(-2, 2)] * 4, polish=True, polish_evals=4, **options)
    assert not cut.locally_optimal and "raise max_evals" in cut.message


def rescaled(x, sizes, of_value, of_inequality, of_equality):
    """Its minimum is 12, at (0, 0, 1, 3) in units of `sizes`, where both constraints hold."""
    z = x / sizes
    value = ((z - np.array([2, 2, 3, 3], np.float32)) ** 2).sum()
    return of_value * value, of_inequality * (z[:3].sum() - 1), of_equality * (z[0] - z[1])


@pytest.mark.slow
@pytest.mark.parametrize("jit", [False, True])
def test_powers_of_ten_change_nothing_without_a_word(jit):
    def powers(count, most):
        return st.lists(st.integers(-most, most), min_size=count, max_size=count)

    @settings(max_examples=25)
    @given(powers(4, 6), powers(3, 6), st.integers(0, 5))
    def holds(of_variables, of_outputs, widening):
        sizes, factors = 10.0 ** np.array(of_variables), [10.0**power for power in of_outputs]
        box = jaxdsa.Box(-5 * sizes * 10**widening, 5 * sizes * 10**widening)
        options = {"args": (sizes, *factors), "has_constraints": True, "max_evals": 2000}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = jaxdsa.minimize(rescaled, box, x0=2 * sizes, jit=jit, **options)
        said = " ".join([result.message, *(str(one.message) for one in caught)])
        is_right = np.allclose(result.x / sizes, [0, 0, 1, 3], atol=2e-2 if jit else 1e-4)
        assert (is_right and result.success) or "equality_tolerance" in said, said

    holds()
