"""Under noise, nothing that a result says is luck."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import B, bowl

import jaxdsa
from jaxdsa._core.state import Moments
from jaxdsa._stages.appraisal import Appraisal

REPEATS = 60
SIZES = np.array([1e-5, 1, 1e5])


def noisy(x, key, noise=1.0):
    return bowl(x) + noise * jax.random.normal(key)


def solve(noise=1.0, **options):
    options = {
        "stochastic": True,
        "repeats": REPEATS,
        "max_evals": 3000,
        "algorithm": "pso",
    } | options
    return jaxdsa.minimize(noisy, B, args=(noise,), **options)


def assert_calibrated(result):
    scores = (result.fun - jax.vmap(bowl)(result.x)) / result.fun_error
    assert abs(scores.mean()) < 3.5 / REPEATS**0.5 and 0.7 < scores.std() < 1.5


@pytest.mark.parametrize("stochastic", [True, "shared"])
def test_the_value_is_unbiased_and_its_error_is_right(stochastic):
    result = solve(stochastic=stochastic)
    assert_calibrated(result)
    assert result.success.all() and (result.nfev == 3000).all() and set(result.reason) == {"budget"}
    np.testing.assert_array_equal(result.history[:, -1], result.fun)
    assert np.median(jax.vmap(bowl)(result.x)) < 0.3


@pytest.mark.slow
def test_noise_that_a_whole_batch_shares_is_not_averaged_away():
    def batched(points, key):
        return jax.vmap(bowl)(points) + jax.random.normal(key)

    options = {"stochastic": True, "vectorized": True, "algorithm": "pso", "max_evals": 3000}
    assert_calibrated(jaxdsa.minimize(batched, B, repeats=REPEATS, **options))


def test_a_target_is_not_met_by_luck_but_is_met():
    missed, met = solve(target=-0.5), solve(target=1.5)
    assert not missed.success.any() and (missed.nfev == 3000).all()
    assert met.success.all() and np.median(met.nfev) < 1000 and set(met.reason) == {"target"}
    assert (jax.vmap(bowl)(met.x) < 1.5).all()


def test_patience_ends_with_an_estimate_and_without_noise_the_best_is_chosen():
    result = solve(patience=20, max_evals=100_000)
    assert set(result.reason) == {"patience"} and result.nfev.max() < 10_000
    assert_calibrated(result)
    exact = solve(noise=0.0, max_evals=300)
    np.testing.assert_allclose(exact.fun, exact._state._incumbent.value, rtol=1e-5)


def test_a_budget_too_small_for_an_estimate_is_no_success():
    result = solve(max_evals=4)
    assert not result.success.any() and "no fresh estimate" in result.message


def keyed(x, key):
    return bowl(x) + np.random.default_rng(key).normal()


@pytest.mark.slow
def test_a_batch_shares_its_key_while_searching_but_not_in_the_estimate():
    keys = []
    options = {"stochastic": "shared", "algorithm": "pso", "jit": False, "max_evals": 600}
    jaxdsa.minimize(lambda x, key: keys.append(tuple(key)) or keyed(x, key), B, **options)
    assert len(set(keys[:500])) == 50 and len(set(keys[:10])) == 1 and len(set(keys[-64:])) == 64


@pytest.mark.slow
def test_a_callback_s_stop_is_appraised_and_the_run_resumes_as_if_unbroken(tmp_path):
    def run(**options):
        return jaxdsa.minimize(keyed, B, stochastic=True, algorithm="pso", jit=False, **options)

    options, seen = {"checkpoint": tmp_path / "run", "max_evals": 600}, []
    for loops in 20, 55:  # in the search, and in the appraisal
        cut = run(
            callback=lambda now, at=loops: seen.append(now.success) or now.nit == at, **options
        )
        assert cut.success and abs(cut.fun - bowl(cut.x)) < 4 * cut.fun_error and not any(seen)
        assert cut.reason == ("callback" if loops == 20 else "budget")
    whole, resumed = run(max_evals=600), run(**options)
    assert (resumed.fun, resumed.fun_error, resumed.nfev) == (whole.fun, whole.fun_error, 600)
    longer = run(**options | {"max_evals": 2000})
    assert longer.nfev == 2000 and longer.fun_error != whole.fun_error and longer.success
    assert run(max_time=1e-9).reason == "time"


def test_a_search_that_ran_out_of_patience_goes_on_when_it_is_given_more(tmp_path):
    options = {"stochastic": True, "algorithm": "pso", "jit": False, "checkpoint": tmp_path / "run"}
    first = jaxdsa.minimize(keyed, B, patience=3, max_evals=2000, **options)
    assert first.reason == "patience" and first.nfev < 2000
    later = jaxdsa.minimize(keyed, B, patience=500, max_evals=2000, **options)
    assert (later.reason, later.nfev) == ("budget", 2000)


def test_a_feasible_finalist_is_chosen_over_a_lower_infeasible_one():
    trials = Moments(jnp.full(4, 9.0), jnp.array([0.0, 1, 3, 2]), jnp.zeros(4))
    violations = jnp.array([0.5, 0.1, 0, 0])
    assert Appraisal(None, None, None, violations, trials, None).chosen() == 3


@pytest.mark.slow
def test_a_function_without_a_key_is_called_exactly_nfev_times_also_by_ask_and_tell():
    generator, calls = np.random.default_rng(0), []

    def simulation(x):
        calls.append(x)
        return bowl(x) + generator.normal()

    options = {"noisy": True, "algorithm": "pso", "max_evals": 2000, "integrality": True}
    result = jaxdsa.minimize(simulation, B, jit=False, **options)
    assert len(calls) == result.nfev == 2000
    worker = jaxdsa.Optimizer(B, **options)
    while not worker.done:
        worker.tell(map(simulation, worker.ask()))
    for found in result, worker.result:
        assert found.x.tolist() == [1, 1, 1] and abs(found.fun) < 4 * found.fun_error < 0.8


@pytest.mark.slow
def test_an_algorithm_s_recommendation_is_returned_and_follows_a_drift():
    cma, times = jaxdsa.Evosax(strategy="CMA_ES"), jnp.linspace(0, 3, 300)

    def problem(centre):
        return jaxdsa.Problem(lambda x, centre: bowl(x + 1 - centre), B, args=(centre,))

    for algorithm in cma, jaxdsa.AdaptiveDSA():

        def loop(state, centre, algorithm=algorithm):
            return jaxdsa.step(algorithm, problem(centre), state), None

        centres = jnp.concatenate([jnp.zeros(30), times])
        state = jax.lax.scan(loop, jaxdsa.init(algorithm, problem(0.0), 0), centres)[0]
        np.testing.assert_allclose(state.recommended_x, 3, atol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("polish", [True, optax.sgd(25.0)], ids=["default", "averaged"])
def test_polish_suits_noise(polish):
    """At this rate each iterate is as noisy as one draw, so only their average is near."""

    def minibatch_loss(x, key):
        return ((x - 1 - 3 * jax.random.normal(key, x.shape)) ** 2).mean()

    options = {"stochastic": True, "algorithm": "pso", "max_evals": 5000, "repeats": 4}
    result = jaxdsa.minimize(minibatch_loss, [(-5, 5)] * 50, polish=polish, **options)
    errors = ((result.x - 1) ** 2).mean(axis=1)
    assert (errors < 0.05).all() and (result.nfev == 5000).all() and result.success.all()
    assert (abs(result.fun - 9 - errors) < 4 * result.fun_error).all()


@pytest.mark.parametrize("lucky", [{}, {"target": -0.5, "starts": np.ones((32, 3))}])
@pytest.mark.slow
def test_max_time_covers_the_fresh_draws_of_a_slow_objective(monkeypatch, lucky):
    """The clock is the test's own, and each call takes 50 ms of it."""
    generator, calls = np.random.default_rng(0), []
    monkeypatch.setattr("time.monotonic", lambda: 0.05 * len(calls))

    def slow(x):
        calls.append(x)
        return bowl(x) + generator.normal()

    result = jaxdsa.minimize(
        slow, B, noisy=True, jit=False, max_time=1, algorithm=jaxdsa.PSO(32), **lucky
    )
    assert 17 <= len(calls) == result.nfev <= 22
    assert result.reason == "time" and result.success != bool(lucky) and 0.1 < result.fun_error < 2


@pytest.mark.slow
@pytest.mark.parametrize("polish", [None, True])
def test_the_default_follows_an_equality_under_noise(polish):
    weights = np.linspace(-1, 1, 5, dtype=np.float32)
    options = {"stochastic": True, "equalities": lambda x: x @ x - 1, "polish": polish}
    result = jaxdsa.minimize(
        lambda x, key: weights @ x + 1e-3 * jax.random.normal(key), [(-2, 2)] * 5, **options
    )
    assert result.success and weights @ result.x == pytest.approx(-1.581, abs=2e-3)


@pytest.mark.slow
def test_a_noisy_search_sizes_its_steps_by_x0():
    def misfit(x, key):
        return ((x / SIZES - 2) ** 2).sum() + 0.01 * np.random.default_rng(key).normal()

    result = jaxdsa.minimize(misfit, x0=SIZES, stochastic=True, jit=False, max_evals=3000)
    np.testing.assert_allclose(result.x, 2 * SIZES, rtol=0.05)
