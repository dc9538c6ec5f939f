"""Likelihoods and profile intervals, against formulas, lmfit and iminuit."""

import iminuit
import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
from scipy import optimize, stats

import jaxdsa

TIMES = np.linspace(0, 3, 15)
BOX = {"height": (0, 20), "rate": jaxdsa.Log(0.01, 20), "floor": (-9, 9)}
BOTH = pytest.mark.parametrize("jit", [pytest.param(True, marks=pytest.mark.slow), False])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def module_of(value):
    return jnp if isinstance(value, jax.Array) else np


def decay(times, height, rate, floor):
    return height * module_of(rate).exp(-rate * times) + floor


DATA = decay(TIMES, 3, 1.3, 0.5) + 0.25 * np.random.default_rng(0).normal(size=15)


def fitted(model=decay, bounds=BOX, data=DATA, **options):
    return jaxdsa.curve_fit(
        model, TIMES, data, bounds, **{"max_evals": 200, "jit": False} | options
    )


def assert_agree(ours, theirs):
    for name, (low, high) in theirs.items():
        np.testing.assert_allclose(ours[name], [low, high], atol=3e-3 * (high - low))


def minos(cost, level, lowest, **start):
    minuit = iminuit.Minuit(
        lambda *p: cost(dict(zip(start, p, strict=True))), *start.values(), name=start
    )
    minuit.strategy, minuit.tol = 2, 1e-4
    minuit.limits = (lowest, None)
    minuit.migrad().hesse().minos(cl=level)
    each = minuit.merrors.items()
    return minuit, {n: minuit.values[n] + np.array([e.lower, e.upper]) for n, e in each}


@BOTH
def test_intervals_are_lmfit_s(jit):
    theirs = lmfit.Model(decay).fit(DATA, times=TIMES, height=3, rate=1, floor=0)
    ends = {
        name: (low[1], high[1])
        for name, (low, _, high) in theirs.conf_interval(sigmas=[0.95]).items()
    }
    assert_agree(fitted(jit=jit).intervals(), ends)
    assert ends["rate"][1] - theirs.params["rate"] > 1.1 * (theirs.params["rate"] - ends["rate"][0])


@BOTH
def test_known_errors_and_a_robust_loss_give_iminuit_s_intervals(jit):
    def cost(p):
        return 2 * np.sqrt(1 + ((decay(TIMES, **p) - DATA) / 0.2) ** 2).sum()

    fit = fitted(sigma=0.2, absolute_sigma=True, loss="soft_l1", jit=jit)
    assert_agree(fit.intervals(0.9), minos(cost, 0.9, None, height=3, rate=1, floor=0)[1])


@BOTH
def test_a_likelihood_has_iminuit_s_errors_and_intervals(jit):
    counts = np.random.default_rng(0).poisson(decay(TIMES, 30, 1.3, 5))

    def poisson(p):
        mean = decay(TIMES, **p)
        return (counts * module_of(mean).log(mean) - mean).sum()

    bounds = {"height": (1, 99), "rate": (0.1, 9), "floor": (0.01, 20)}
    fit = jaxdsa.maximum_likelihood(poisson, bounds, jit=jit, max_evals=1000)
    minuit, ends = minos(lambda p: -2 * poisson(p), 0.68, 0, floor=5, height=30, rate=1.3)
    np.testing.assert_allclose(fit.covariance, np.array(minuit.covariance), rtol=1e-2)
    assert fit.fun == pytest.approx(-minuit.fval / 2, rel=1e-6) and fit.dof is None
    assert_agree(fit.intervals(0.68), ends)


def likeliest(log_likelihood, bounds, **options):
    return jaxdsa.maximum_likelihood(log_likelihood, bounds, jit=False, max_evals=600, **options)


def test_a_poisson_mean_has_its_error_and_every_call_is_counted():
    calls = []
    fit = likeliest(lambda p: calls.append(p) or 10 * np.log(p[0]) - 10 * p[0], [(0.01, 9)])
    assert (fit.x[0], fit.x_error[0]) == pytest.approx((1, 0.1**0.5), rel=1e-4)
    assert len(calls) == fit.nfev <= 600 and "log-likelihood = -10" in str(fit)


@pytest.mark.parametrize("seed", range(4))
def test_a_python_likelihood_in_float32_has_its_whole_intervals(seed):
    data = np.float32(np.random.default_rng(seed).normal(3, 2, 3000))

    def normal(p):
        mean, deviation = np.float32(p)
        return float((-(((data - mean) / deviation) ** 2) / 2 - np.log(deviation)).sum())

    widths = np.diff(likeliest(normal, [(0, 10), (0.1, 5)]).intervals()).ravel()
    np.testing.assert_allclose(widths, 2 * 1.96 * data.std() / np.sqrt([3000, 6000]), rtol=0.02)


def test_a_likelihood_on_a_curved_equality_has_the_errors_along_it():
    """On the unit circle this is 50 cos(angle), whose own Hessian in x is 0."""
    options = {"equalities": lambda p: p @ p - 1}
    fit = likeliest(lambda p: 30 * p[0] + 40 * p[1] - p @ p, [(-2, 2)] * 2, **options)
    np.testing.assert_allclose(fit.x_error, np.array([0.8, 0.6]) / 50**0.5, rtol=1e-2)
    with pytest.raises(ValueError, match="no other constraints"):
        fit.intervals()


@pytest.mark.parametrize(
    "log_likelihood",
    [
        lambda p: -abs(DATA - p[0]).sum() - (p[1] - 1) ** 2,
        lambda p: -((DATA - p[0] * p[1]) ** 2).sum(),
    ],
    ids=["kink", "product"],
)
def test_a_likelihood_without_a_curvature_gives_no_error(log_likelihood):
    fit = likeliest(log_likelihood, [(0.1, 3)] * 2)
    assert fit.undetermined[0] and np.isnan(fit.x_error[0])


@BOTH
def test_an_end_on_a_bound_or_open_is_named(jit):
    def model(times, height, rate, floor, unused):
        return decay(times, height, rate, floor) + 0 * unused

    bounds = BOX | {"rate": (1.2, 20), "unused": (None, None)}
    fit = fitted(model, bounds, x0=dict.fromkeys(bounds, 2.0), jit=jit)
    with pytest.warns(UserWarning, match="low end of rate lies on a bound.*end of unused is open"):
        ends = fit.intervals()
    assert ends["rate"][0] == pytest.approx(1.2) and ends["unused"].tolist() == [-np.inf, np.inf]


def test_a_parameter_on_its_bound_has_an_upper_limit():
    fit = fitted(lambda times, mean: mean, [(0, 9)], -DATA / 99, sigma=1, absolute_sigma=True)
    with pytest.warns(UserWarning, match="low end of mean lies on a bound"):
        low, high = fit.intervals()[0]
    centre = -DATA.mean() / 99
    assert low == 0 and high == pytest.approx(centre + np.hypot(centre, 1.96 / 15**0.5), rel=1e-3)


def test_a_better_minimum_is_reported():
    fit = fitted(x0={"height": 2.5, "rate": 1.0, "floor": 0.3}, max_evals=11)
    with pytest.warns(UserWarning, match="better minimum"):
        fit.intervals()


@np.errstate(invalid="ignore")
def test_an_end_at_the_model_s_edge_is_named():
    options = {"sigma": 30, "absolute_sigma": True}
    fit = fitted(lambda times, mean: np.sqrt(mean) ** 2, [(-50, 50)], **options)
    with pytest.warns(UserWarning, match="low end of mean lies where the model stops"):
        assert fit.intervals()[0, 0] == pytest.approx(0, abs=1e-2)


@pytest.mark.slow
def test_an_ill_conditioned_polynomial_has_its_exact_intervals_in_float32():
    design = np.vander(TIMES + 20, 3)
    values, (squares,), *_ = np.linalg.lstsq(design, DATA)
    errors = np.sqrt(np.linalg.inv(design.T @ design).diagonal() * squares / 12)
    fit = jaxdsa.least_squares(lambda p: design @ p - DATA, x0=values, max_evals=100)
    ends = (fit.intervals() - values[:, None]) / errors[:, None]
    np.testing.assert_allclose(abs(ends), stats.t.ppf(0.975, 12), rtol=1e-2)


@pytest.mark.slow
def test_a_hidden_slope_does_not_narrow_an_interval():
    def hidden(times, height, rate, floor):
        return decay(times, height, rate, jax.lax.stop_gradient(floor))

    known = fitted()
    fit = fitted(hidden, x0=known.x, jit=True, algorithm="pso", max_evals=30)
    assert_agree(fit.intervals(), known.intervals())
    traced = jax.jit(lambda fit: fit.predict([9])[1])(fit)
    np.testing.assert_allclose(traced, known.predict([9])[1], rtol=0.02)


@pytest.mark.slow
def test_many_fits_have_intervals_and_predictions_inside_vmap_and_after_it():
    def with_intervals(data):
        fit = fitted(data=data, jit=True)
        return fit, fit.intervals()

    fits, inside = jax.jit(jax.vmap(with_intervals))(np.float32([DATA, 2 * DATA]))
    for ends in (inside, fits.intervals()):
        assert_agree(
            {name: rows[1] for name, rows in ends.items()}, fitted(data=2 * DATA).intervals()
        )
    np.testing.assert_allclose(fits.predict([0, 5])[1][0], fitted().predict([0, 5])[1], rtol=1e-2)


def test_changed_data_are_noticed_and_repeats_have_an_axis():
    data = DATA.copy()
    options = {"jit": False, "repeats": 2, "max_evals": 200}
    fit = jaxdsa.least_squares(lambda p: p[0] - data, [(-5, 5)], **options)
    expected = stats.t.interval(0.95, 14, DATA.mean(), stats.sem(DATA))
    np.testing.assert_allclose(fit.intervals(), [[expected]] * 2, rtol=1e-4)
    data += 1
    with pytest.raises(ValueError, match="have changed"):
        fit.intervals()


@BOTH
def test_a_prediction_has_the_error_of_the_linear_model(jit):
    values, covariance = optimize.curve_fit(decay, TIMES, DATA)
    at = np.array([0.0, 1, 9])
    slopes = np.array(jax.jacfwd(lambda p: decay(at, *p))(np.float32(values)))
    errors = np.sqrt((slopes @ covariance * slopes).sum(axis=1))
    np.testing.assert_allclose(fitted(jit=jit).predict(at), [decay(at, *values), errors], rtol=5e-3)
