"""Fits and their errors, against SciPy's and against formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxdsa
from jaxdsa._problem.residuals import reduced_differences

TIMES = np.linspace(0, 4, 30, dtype=np.float32)
BOX = [(0, 10), (0, 5), (-3, 3)]


def decay(times, height, rate, floor):
    return height * (jnp if isinstance(rate, jax.Array) else np).exp(-rate * times) + floor


DATA = np.float32(decay(TIMES, 3, 1.3, 0.5) + 0.05 * np.random.default_rng(0).normal(size=30))
KNOWN, COVARIANCE = optimize.curve_fit(decay, TIMES.astype(float), DATA.astype(float), [3, 1, 0])


def misfit(p, data=DATA):
    return decay(TIMES, *p) - data


def quickly(residuals, bounds=BOX, **options):
    """Errors do not depend on the search, so a swarm that is quick to compile starts at the fit."""
    return jaxdsa.least_squares(residuals, bounds, algorithm="pso", max_evals=30, **options)


@pytest.mark.parametrize("jit", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_fit_and_its_covariance_are_curve_fit_s(jit):
    calls = []
    fit = jaxdsa.least_squares(lambda p: calls.append(p) or misfit(p), BOX, jit=jit, max_evals=400)
    np.testing.assert_allclose(fit.x, KNOWN, rtol=1e-3)
    np.testing.assert_allclose(fit.covariance, COVARIANCE, rtol=5e-3)
    np.testing.assert_allclose(fit["x_error"], np.sqrt(np.diag(COVARIANCE)), rtol=2e-3)
    assert fit.fun == pytest.approx((misfit(KNOWN) ** 2).sum(), rel=1e-4)
    assert fit.success and fit.locally_optimal and fit.violation == 0 and fit.nfev == 400
    assert jit or len(calls) == 400


@pytest.mark.slow
def test_a_wrong_rule_for_the_derivative_makes_no_wrong_error():
    def hidden(p):
        return misfit([p[0], 0.5 * p[1] + jax.lax.stop_gradient(0.5 * p[1]), p[2]])

    np.testing.assert_allclose(quickly(hidden, x0=KNOWN).covariance, COVARIANCE, rtol=2e-2)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.slow
def test_parameters_that_the_data_do_not_determine_get_no_error(jit):
    def product(p):
        return misfit([p["a"] * p["b"], p["rate"], p["floor"]]) + 0 * p["unused"]

    start = {"a": KNOWN[0] / 2, "b": 2.0, "rate": KNOWN[1], "floor": KNOWN[2], "unused": 1.0}
    fit = quickly(product, jaxdsa.Box(-9, 9), x0=start, jit=jit)
    assert {name for name, flag in fit.undetermined.items() if flag} == {"a", "b", "unused"}
    assert np.isnan([fit.x_error[name] for name in ("a", "b", "unused")]).all()
    assert fit.x_error["rate"] == pytest.approx(COVARIANCE[1, 1] ** 0.5, rel=1e-2)
    assert "x['a'], x['b'], x['unused']" in fit.message


def test_a_parameter_on_a_bound_gets_none_and_a_pinned_or_frozen_one_gets_zero():
    (height,), variance = optimize.curve_fit(lambda t, h: decay(t, h, 1.0, 0.5), TIMES, DATA)
    start = {"height": float(height), "rate": 1.0, "floor": 0.5, "shift": 0.0}
    bounds = {"height": (0, 9), "rate": jaxdsa.Log(0.1, 1), "floor": (0.5, 0.5), "shift": (0, 1)}

    def residuals(p):
        return {"all": misfit([p["height"], p["rate"], p["floor"]]) + p["shift"]}

    fit = quickly(residuals, bounds, x0=start, frozen={"shift": True}, jit=False)
    assert fit.at_bound == {"height": False, "rate": True, "floor": False, "shift": False}
    assert np.isnan(fit.x_error["rate"]) and fit.x_error["floor"] == fit.x_error["shift"] == 0
    assert fit.x_error["height"] == pytest.approx(variance[0, 0] ** 0.5, rel=1e-3)
    assert "bound holds x['rate']" in fit.message


def test_a_complex_residual_counts_as_two():
    data = np.array([1 + 2j, 1.5 + 1j, 0.5 + 3j])
    fit = quickly(lambda p: p[0] + 1j * p[1] - data, [(0, 4)] * 2, x0=[1, 2], jit=False)
    assert fit.fun == pytest.approx(2.5)
    np.testing.assert_allclose(fit.x_error, (2.5 / (6 - 2) / 3) ** 0.5)


@pytest.mark.filterwarnings("ignore:.*only ranks points")
@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.slow
def test_an_equality_takes_its_direction_out_of_the_errors(copies):
    data = np.array([[0.2, 0.6], [0.4, 0.8]])
    options = {"x0": [0.3, 0.7], "equalities": [lambda p: p.sum() - 1] * copies, "jit": False}
    fit = quickly(lambda p: p - data, [(0, 1)] * 2, **options)
    np.testing.assert_allclose(fit.covariance, 0.04 / 3 / 4 * np.array([[1, -1], [-1, 1]]))


@pytest.mark.slow
def test_a_python_jacobian_is_used():
    def jacobian(p):
        fading = np.exp(-p[1] * TIMES)
        return np.column_stack([fading, -p[0] * TIMES * fading, np.ones(30)])

    fit = jaxdsa.least_squares(misfit, BOX, gradient=jacobian, jit=False, max_evals=60)
    np.testing.assert_allclose(fit.x, KNOWN, rtol=1e-5)
    assert fit.njev > 3


@pytest.mark.slow
def test_many_fits_are_one_call_and_the_search_is_global():
    def wave(p, data):
        return p[0] * jnp.sin(p[1] * TIMES) - data

    rates = np.linspace(2, 19, 12, dtype=np.float32)

    def fit(data):
        return jaxdsa.least_squares(wave, [(0.1, 3), (1, 20)], args=(data,), max_evals=1000)

    fits = jax.jit(jax.vmap(fit))(np.sin(rates[:, None] * TIMES))
    np.testing.assert_allclose(fits.x[:, 1], rates, rtol=1e-4)
    assert fits.x_error.shape == (12, 2) and fits.covariance.shape == (12, 2, 2)


def peak(p, axis=np.linspace(-5, 5, 50)):  # noqa: B008
    return p[0] * np.exp(-(((axis - p[1]) / p[2]) ** 2) / 2) + p[3] + p[4] * axis


def test_a_fit_descends_however_small_its_budget():
    data = peak([3, 0.5, 1, 1, 0.1]) + 0.05 * np.random.default_rng(0).normal(size=50)
    residuals, guess = lambda p: peak(p) - data, [2.5, 0.3, 1.2, 0.8, 0]
    lowest = 2 * optimize.least_squares(residuals, guess).cost
    tiny, small = (
        jaxdsa.least_squares(residuals, x0=guess, jit=False, max_evals=n) for n in (26, 50)
    )
    assert tiny.fun < 0.5 * (residuals(guess) ** 2).sum() and not tiny.locally_optimal
    assert small.fun == pytest.approx(lowest, rel=1e-4)


@pytest.mark.slow
@np.errstate(all="ignore")
def test_a_fit_follows_a_valley_through_fifty_decades():
    years = np.arange(1980.0, 2020)
    data = 100 * np.exp(0.06 * (years - 1980)) + 5 * np.random.default_rng(0).normal(size=40)

    def residuals(p):
        return p[0] * np.exp(p[1] * years) - data

    lowest = 2 * optimize.least_squares(residuals, [1, 0.01], method="lm", max_nfev=10**4).cost
    fits = jaxdsa.least_squares(residuals, x0=[1, 0.01], jit=False, repeats=3)
    np.testing.assert_allclose(fits.fun, lowest, rtol=1e-6)


@pytest.mark.parametrize("gradient", [None, False])
def test_a_fit_s_state_does_not_grow_with_its_residuals(gradient):
    def numbers(count):
        def fit(data):
            return jaxdsa.least_squares(lambda p: p[0] * data - p[1], BOX, gradient=gradient)._state

        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(fit, np.ones(count, "f"))))

    assert numbers(2) == numbers(1000)


def test_a_fit_s_program_holds_four_copies_of_the_model():
    """They are for the starts, a batch, a Jacobian, and the errors."""

    def fit(data):
        return jaxdsa.least_squares(lambda p: jax.lax.erf(p[0] * TIMES) - data, BOX).x_error

    program = jax.jit(jax.vmap(fit)).lower(np.ones((2, 30), "f")).as_text()
    assert program.count("chlo.erf") == 4


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_reduced_jacobian_keeps_every_inner_product(xp):
    """The axes have central, one-sided and single probes, and one of the probes is NaN."""
    point, moves = np.float32([3, 1.3, 0.5]), np.float32([1, 1, 1, -1, 2, 2]) / 100
    points = point + np.vstack([np.zeros(3), np.vstack([np.eye(3)] * 2) * moves[:, None]])
    rows = np.array([misfit(p) for p in points])
    rows[6, 0] = np.nan
    found = reduced_differences(xp, xp.asarray(points), xp.asarray(rows), xp.ones(7, bool))
    exact = jax.jacfwd(misfit)(jnp.asarray(point)).T
    np.testing.assert_allclose(found[:, 0], 2 * exact @ rows[0], atol=2e-3)
    np.testing.assert_allclose(found[:, 1:] @ found[:, 1:].T, exact @ exact.T, rtol=2e-3)


def test_a_python_fit_resumes_inside_a_gradient_and_can_be_extended(tmp_path):
    calls, options = [], {"jit": False, "x0": [1, 1, 1], "max_evals": 100}

    def failing(p):
        calls.append(p)
        return misfit(p) if len(calls) != cut else 1 / 0

    cut = 0
    whole = jaxdsa.least_squares(failing, BOX, **options)
    calls, cut, options["checkpoint"] = [], 11, tmp_path / "fit"
    with pytest.raises(ZeroDivisionError):
        jaxdsa.least_squares(failing, BOX, **options)
    resumed = jaxdsa.least_squares(failing, BOX, **options)
    np.testing.assert_array_equal(resumed.history, whole.history)
    assert len(calls) == 101
    longer = jaxdsa.least_squares(failing, BOX, **options | {"max_evals": 1000})
    assert longer.nfev == 1000 and longer.fun <= whole.fun and longer.confirmations > 1


def test_bad_uses_name_their_cause():
    with pytest.raises(ValueError, match="least_squares"):
        jaxdsa.minimize(misfit, BOX)
    with pytest.raises(ValueError, match="max_evals must be at least 11"):
        jaxdsa.least_squares(misfit, BOX, max_evals=10)
    with pytest.raises(ValueError, match="same at every call"):
        jaxdsa.least_squares(misfit, BOX, noisy=True, jit=False)
    with pytest.raises(ValueError, match="residuals must return numbers"):
        quickly(lambda p: None)


@pytest.mark.slow
def test_a_start_decades_too_small_is_not_called_a_minimum():
    fit = jaxdsa.least_squares(lambda p: p[0] * TIMES - 1e4 * TIMES, x0=[1.0], max_evals=60)
    assert fit.x[0] == pytest.approx(1e4, rel=1e-5)


def test_an_error_does_not_depend_on_a_parameter_s_origin():
    def peak(centre):
        return np.exp(-(((5 * TIMES.astype(float) - centre) / 5) ** 2))

    def error(origin):
        def residuals(p):
            return peak(p[0] - origin) - peak(10) + misfit(KNOWN)

        return quickly(residuals, [(origin, origin + 598)], starts=[origin + 10], jit=False).x_error

    assert error(1.7e9) == pytest.approx(error(0.0), rel=1e-2)


def test_a_checkpoint_leaves_room_for_the_errors_and_no_value_is_no_violation(tmp_path):
    options = {"algorithm": "pso", "jit": False, "checkpoint": tmp_path / "fit"}
    first = jaxdsa.least_squares(misfit, BOX, max_evals=130, **options)
    with pytest.raises(ValueError, match="fit's errors"):
        jaxdsa.least_squares(misfit, BOX, max_evals=120, **options)
    again = jaxdsa.least_squares(misfit, BOX, max_evals=130, **options)
    np.testing.assert_array_equal(again.covariance, first.covariance)
    failed = quickly(lambda p: np.nan * misfit(p), jit=False)
    assert not failed.success and failed.violation == 0 and "constraints" not in failed.message
