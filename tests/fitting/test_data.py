"""Weights, losses and gaps, against SciPy's fits."""

import functools
import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxdsa

TIMES = np.linspace(0, 4, 40)
BOX = [(0, 10), (0, 5)]
SIGMA = np.linspace(0.05, 0.2, 40)
CORRELATED = np.outer(SIGMA, SIGMA) * 0.6 ** abs(np.arange(40) - np.arange(40)[:, None])
BOTH = pytest.mark.parametrize("jit", [pytest.param(True, marks=pytest.mark.slow), False])


def decay(times, height, rate):
    return height * (jnp if isinstance(rate, jax.Array) else np).exp(-rate * times)


DATA = decay(TIMES, 3, 0.7) + SIGMA * np.random.default_rng(0).normal(size=40)
SPOILT = DATA + 4 * np.isin(np.arange(40), [5, 17, 30])
GOOD = np.arange(40) % 4 == 1


def fitted(data=DATA, times=TIMES, **options):
    return jaxdsa.curve_fit(decay, times, data, BOX, **{"max_evals": 200, "jit": False} | options)


def assert_is_scipy_s(fit, data=DATA, times=TIMES, **options):
    values, covariance = optimize.curve_fit(decay, times, data, [3, 0.7], method="trf", **options)
    np.testing.assert_allclose(fit.x, values, rtol=1e-3)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-2)
    assert fit.dof == len(data) - 2


@BOTH
@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("sigma", [SIGMA, CORRELATED], ids=["vector", "matrix"])
def test_sigma_gives_scipy_s_errors(sigma, absolute, jit):
    options = {"sigma": sigma, "absolute_sigma": absolute}
    fit = fitted(jit=jit, **options)
    assert_is_scipy_s(fit, **options)
    assert (fit.residuals**2).sum() == pytest.approx(fit.reduced_chi2 * 38, rel=1e-5)


@BOTH
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_loss_gives_scipy_s_fit(loss, jit):
    options = {"loss": loss, "f_scale": 1.5, "sigma": SIGMA}
    fit = fitted(SPOILT, jit=jit, **options)
    assert_is_scipy_s(fit, SPOILT, **options)
    theirs = optimize.least_squares(
        lambda p: (decay(TIMES, *p) - SPOILT) / SIGMA, [3, 0.7], loss=loss, f_scale=1.5
    )
    assert fit.fun == pytest.approx(2 * theirs.cost, rel=1e-4)


def test_a_python_jacobian_is_weighted_too():
    def jacobian(times, height, rate):
        return np.column_stack([decay(times, 1, rate), -times * decay(times, height, rate)])

    options = {"loss": "soft_l1", "sigma": CORRELATED}
    fit = fitted(SPOILT, gradient=jacobian, max_evals=40, **options)
    assert_is_scipy_s(fit, SPOILT, **options)
    assert fit.njev > 3


@pytest.mark.parametrize(
    ("rows", "errors"), [([0, 1, 2], [0.1528, 0.0707]), ([0, 2], [0.158, 0.0707])]
)
def test_known_errors_set_the_error_bars(rows, errors):
    x, y = np.array([[1, 2, 3], [2.1, 4.01, 5.9]])[:, rows]
    options = {"sigma": 0.1, "absolute_sigma": True, "jit": False, "max_evals": 200}
    fit = jaxdsa.least_squares(lambda p: p[0] + p[1] * x - y, [(-5, 5)] * 2, **options)
    np.testing.assert_allclose(fit.x_error, errors, rtol=2e-3)


def misfit(p, data):
    return decay(TIMES, *p) - data


WITH_NAN = np.where(GOOD, DATA, np.nan)
MASKED = np.ma.array(np.where(GOOD, DATA, 99), mask=~GOOD)
GAPS = {
    "NaN": lambda **more: jaxdsa.least_squares(
        lambda p: misfit(p, WITH_NAN), BOX, nan_policy="omit", **more
    ),
    "padding": lambda **more: jaxdsa.least_squares(lambda p: misfit(p, DATA) * GOOD, BOX, **more),
    "sigma": lambda **more: jaxdsa.least_squares(
        misfit, BOX, args=(WITH_NAN,), sigma=np.where(GOOD, 1, np.inf), **more
    ),
    "mask": lambda **more: fitted(MASKED, **more),
    "NaN in x": lambda **more: fitted(times=TIMES + 0 * WITH_NAN, nan_policy="omit", **more),
    "pandas": lambda **more: fitted(
        pd.Series(WITH_NAN, dtype="Float64"), nan_policy="omit", **more
    ),
}


@BOTH
@pytest.mark.parametrize("kind", GAPS)
def test_a_gap_is_no_datum(kind, jit):
    fit = GAPS[kind](jit=jit, max_evals=200)
    assert_is_scipy_s(fit, DATA[GOOD], TIMES[GOOD])
    assert 190 < fit.nfev <= 200


def test_a_python_function_s_mask_is_honoured_and_every_call_is_counted():
    calls = []
    fit = jaxdsa.least_squares(
        lambda p: calls.append(p) or misfit(p, MASKED) / 2, BOX, jit=False, max_evals=200
    )
    assert_is_scipy_s(fit, DATA[GOOD], TIMES[GOOD])
    assert fit.nfev == len(calls) == 200


def test_a_mask_is_honoured_among_columns_and_on_complex_data():
    options = {"jit": False, "max_evals": 200}
    columns = np.ma.array(np.where(GOOD, TIMES, 99), mask=~GOOD), TIMES
    fit = jaxdsa.curve_fit(lambda x, *p: decay(x[0], *p), columns, DATA, BOX, **options)
    assert_is_scipy_s(fit, DATA[GOOD], TIMES[GOOD])
    fit = jaxdsa.curve_fit(lambda x, *p: 1j * decay(x, *p), TIMES, 1j * MASKED, BOX, **options)
    real = fitted(MASKED)
    np.testing.assert_allclose(fit.predict(TIMES)[1], real.predict(TIMES)[1], rtol=1e-3)


def test_the_search_for_gaps_skips_errors_too():
    def failing(p):
        return misfit(p, WITH_NAN) * (float(p[0]) / float(p[0]))

    options = {"nan_policy": "omit", "on_error": "skip", "jit": False, "max_evals": 200}
    assert_is_scipy_s(jaxdsa.least_squares(failing, BOX, **options), DATA[GOOD], TIMES[GOOD])


@pytest.mark.parametrize("kind", [pd.Index, pd.array])
def test_an_index_or_an_array_of_pandas_is_a_column(kind):
    assert_is_scipy_s(fitted(kind(DATA), kind(TIMES)))


def test_a_keyword_of_the_model_gets_no_guess():
    model = functools.partial(lambda x, slope, start, power: start + slope * x**power, power=2)
    fit = jaxdsa.curve_fit(model, TIMES, DATA, jit=False, max_evals=200)
    np.testing.assert_allclose(fit.x, np.polyfit(TIMES**2, DATA, 1), atol=1e-6)


@pytest.mark.parametrize("noise", [1e-2, 1e-3])
@pytest.mark.parametrize(
    "model",
    [lambda *given: decay(*map(np.float32, given)), lambda *given: decay(*given).round(6)],
    ids=["float32", "six decimals"],
)
def test_a_model_s_own_rounding_narrows_no_error(model, noise):
    data = decay(TIMES, 3, 0.7) + noise * np.random.default_rng(0).normal(size=40)
    fit, smooth = jaxdsa.curve_fit(model, TIMES, data, BOX, jit=False, max_evals=600), fitted(data)
    np.testing.assert_allclose(fit.x_error, smooth.x_error, rtol=0.03)
    np.testing.assert_allclose(np.diff(fit.intervals()), np.diff(smooth.intervals()), rtol=0.03)
    np.testing.assert_allclose(fit.predict(TIMES[:9])[1], smooth.predict(TIMES[:9])[1], rtol=0.1)


def test_a_wide_box_hides_no_curved_valley():
    options = {"x0": [0.3, 0.8], "jit": False, "max_evals": 200}
    fit = jaxdsa.least_squares(
        lambda p: decay(TIMES, 3, np.tanh(p[0] + p[1] ** 3)) - DATA, [(-1e3, 1e3)] * 2, **options
    )
    assert fit.undetermined.all()


def test_rounding_that_swamps_the_differences_gives_no_error():
    def jittery(times, height, rate):
        return decay(times, height, rate) + 1e-3 * np.sin(1e12 * (height + rate) * (1 + times))

    fit = jaxdsa.curve_fit(jittery, TIMES, DATA, BOX, jit=False, max_evals=200)
    assert fit.undetermined.all() and np.isnan(fit.predict([1])[1])


def test_a_prediction_has_no_error_where_it_needs_what_the_data_do_not_determine():
    def model(times, level, later):
        return np.where(times < 5, level, later)

    fit = jaxdsa.curve_fit(model, TIMES, DATA, BOX, jit=False, max_evals=200)
    np.testing.assert_allclose(fit.predict([1, 9])[1], [fit.x_error[0], np.nan])


def test_a_constant_model_that_fits_exactly_is_drawn_and_is_not_called_fixed():
    options = {"x0": [2, 1], "jit": False, "max_evals": 200}
    fit = jaxdsa.curve_fit(lambda x, level, _: level, TIMES, [2] * 40, [(0, 9), (1, 1)], **options)
    assert [row.split()[1:] for row in str(fit).splitlines()[:2]] == [
        ["2", "±", "0"],
        ["1", "fixed"],
    ]
    assert set(fit.plot().axes[0].lines[-1].get_ydata()) == {2}


def test_a_covariance_matrix_loses_the_rows_of_gaps():
    fit = fitted(WITH_NAN, sigma=CORRELATED, nan_policy="omit")
    assert_is_scipy_s(fit, DATA[GOOD], TIMES[GOOD], sigma=CORRELATED[GOOD][:, GOOD])


@pytest.mark.slow
def test_each_data_set_under_vmap_has_its_own_gaps():
    kept = np.array([GOOD, ~GOOD, TIMES < 9])

    def fit(data):
        return jaxdsa.least_squares(misfit, BOX, args=(data,), nan_policy="omit", max_evals=100)

    frame = jax.vmap(fit)(np.where(kept, DATA, np.nan)).to_frame()
    assert frame["dof"].tolist() == [8, 28, 38]
    for rows, error in zip(kept, frame["x[1]_error"], strict=True):
        covariance = optimize.curve_fit(decay, TIMES[rows], DATA[rows])[1]
        assert error == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-2)


@BOTH
@np.errstate(invalid="ignore")
def test_a_model_s_own_nan_is_no_gap(jit):
    """Most of this box gives NaN for the first data, and without them the fit would be closer."""
    times, sqrt = TIMES + 0.2, (jnp if jit else np).sqrt
    data = np.where(np.arange(40) == 9, np.nan, np.sqrt(np.maximum(times - 1, 0)))
    options = {"nan_policy": "omit", "jit": jit, "max_evals": 200}
    fit = jaxdsa.least_squares(lambda p: sqrt(times - p[0]) - data, [(0, 4)], **options)
    assert fit.x[0] <= 0.2 + 1e-6 and fit.dof >= 38 and fit.fun > 1


def test_a_jax_model_that_is_nan_everywhere_is_not_excused():
    options = {"nan_policy": "omit", "algorithm": "pso", "max_evals": 60}
    fit = jaxdsa.least_squares(lambda p: jnp.sin(p * TIMES) / TIMES - DATA, [(0, 4)], **options)
    assert not fit.success and "Residual 0 gave only NaN" in fit.message


@pytest.mark.parametrize("jit", [True, False])
def test_missing_data_are_named_soon(jit):
    calls, data = [], np.where(np.arange(40) == 7, np.nan, DATA)
    with pytest.raises(ValueError, match=r"Residual 7 .*nan_policy"):
        jaxdsa.least_squares(lambda p: calls.append(p) or misfit(p, data), BOX, jit=jit)
    assert len(calls) <= 50


def test_sigma_follows_a_pytree_and_both_parts_of_complex_data():
    def residuals(p):
        return {"real": p[0] - np.zeros((2, 3)), "complex": p[0] * (1 + 1j) - np.zeros(4)}

    options = {"absolute_sigma": True, "jit": False, "max_evals": 200}
    sigma = {"real": [1, 1, np.inf], "complex": 2}
    fit = jaxdsa.least_squares(residuals, [(-1, 2)], sigma=sigma, **options)
    assert fit.x_error[0] == pytest.approx((4 + 8 / 4) ** -0.5) and fit.dof == 11


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ydata": DATA[1:]}, "40 entries, but ydata"),
        ({"ydata": WITH_NAN}, "Datum 0 is NaN.*nan_policy"),
        ({"ydata": DATA + np.inf}, "infinite"),
        ({"ydata": DATA * np.nan, "nan_policy": "omit"}, "Every datum is missing"),
        ({"ydata": ["a"] * 40}, "ydata must be numbers"),
        ({"sigma": -SIGMA}, "sigma must be above 0"),
        ({"sigma": 0 * SIGMA}, "sigma must be above 0"),
        ({"sigma": SIGMA[1:]}, r"sigma has the shape \(39,\)"),
        ({"sigma": np.ones((40, 40))}, "positive definite"),
        ({"sigma": np.tril(CORRELATED)}, "symmetric"),
        ({"loss": "l1"}, "Unknown loss"),
        ({"f_scale": 0}, "f_scale must be"),
        ({"nan_policy": "drop"}, "Unknown nan_policy"),
        ({"bounds": {"height": (0, 1), "rte": (0, 1)}}, "Did you mean 'rate'"),
        ({"bounds": {"height": (0, 1)}}, "also needs rate"),
        ({"bounds": BOX * 2}, "parameters are height, rate"),
    ],
)
def test_bad_input_is_refused_before_any_call(options, cause):
    def model(times, height, rate):
        raise AssertionError

    with pytest.raises(ValueError, match=cause):
        jaxdsa.curve_fit(model, TIMES, **{"ydata": DATA, "bounds": BOX, "jit": False} | options)


def test_data_that_the_dtype_blurs_get_a_warning_and_a_column_is_not_broadcast():
    with pytest.warns(UserWarning, match="rounds xdata"), pytest.raises(ValueError, match="shape"):
        jaxdsa.curve_fit(decay, TIMES + 1.7e9, DATA[:, None], BOX)


def test_lists_and_integers_serve_with_no_guess_and_on_workers():
    x, y = [1, 2, 3, 4], [3, 4, 8, 9]
    with ThreadPoolExecutor(2) as pool:
        options = {"jit": False, "executor": pool, "max_evals": 200}
        fit = jaxdsa.curve_fit(lambda x, slope, start: start + slope * x, x, y, **options)
    np.testing.assert_allclose(fit.x, np.polyfit(x, y, 1), atol=1e-6)
    assert fit.names == ["slope", "start"] and fit.intervals().shape == (2, 2)


def test_a_checkpoint_knows_the_weights_and_the_model(tmp_path):
    first = fitted(checkpoint=tmp_path / "fit", sigma=SIGMA)
    assert fitted(checkpoint=tmp_path / "fit", sigma=SIGMA).fun == first.fun
    with pytest.raises(ValueError, match="sigma, loss or missing data"):
        fitted(checkpoint=tmp_path / "fit", sigma=SIGMA, loss="huber")

    def decay(times, height, rate):
        return height / (1 + rate * times)

    with pytest.raises(ValueError, match="code of decay has changed"):
        options = {"sigma": SIGMA, "jit": False, "checkpoint": tmp_path / "fit"}
        jaxdsa.curve_fit(decay, TIMES, DATA, BOX, **options)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-18, 1e22])
def test_an_error_survives_a_square_that_float32_cannot_hold(unit):
    times = np.float32(TIMES / unit)
    fit = jaxdsa.curve_fit(decay, times, DATA, [(0, 10), (0, 5 * unit)], max_evals=200)
    expected = optimize.curve_fit(decay, TIMES, DATA)[1][1, 1] * unit**2
    assert fit.covariance[1, 1] / expected == pytest.approx(1, rel=1e-2)
    assert fit.x_error[1] / expected**0.5 == pytest.approx(1, rel=1e-2)


def test_a_pickled_fit_keeps_its_numbers_and_says_what_it_has_lost():
    fit = pickle.loads(pickle.dumps(fitted()))
    assert_is_scipy_s(fit)
    with pytest.raises(ValueError, match="lost its model"):
        fit.intervals()
