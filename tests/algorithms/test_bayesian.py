"""The model-based search, by itself and as the default's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdsa
from benchmarks.costly_tasks import held_out
from jaxdsa._jax.devices import usual_promotion, working_precision
from jaxdsa.algorithms._bayesian import acquisition, process
from jaxdsa.algorithms._bayesian.search import ModelSearch

BOX = [(-5, 5)] * 3
pytestmark = pytest.mark.slow


def bowl(x):
    return ((x - 1.5) ** 2).sum()


def searched(fun=bowl, bounds=BOX, **options):
    return jaxdsa.minimize(fun, bounds, **{"jit": False, "max_evals": 50} | options)


def test_the_process_has_the_textbook_s_moments_and_an_awaited_point_keeps_the_mean():
    random, rows = np.random.default_rng(0), np.arange(16)
    with working_precision(np.float64), usual_promotion():
        points, at = (jnp.asarray(random.uniform(-0.5, 0.5, (n, 2))) for n in (16, 5))
        data = process.Data(points, jnp.sin(5 * points).sum(axis=1), rows < 10, None)
        logs = process.prior(2, True, np.float64)[0]
        scores = process._warped(logs, data.heights(), data.used)[0][:10]
        matrix, across = data.covariance(logs, rows < 16), data.kernel(logs, at)
        whole = data._replace(points=at).kernel(logs, at).diagonal()
        mean = across[:, :10] @ np.linalg.solve(matrix[:10, :10], scores)
        for seen in (10, 13):
            found = process.Process.of(data, logs, (rows >= 10) & (rows < seen)).moments(at)
            gains = across[:, :seen] @ np.linalg.inv(matrix[:seen, :seen]) * across[:, :seen]
            np.testing.assert_allclose(found, [mean, np.sqrt(whole - gains.sum(axis=1))], rtol=1e-7)


def test_the_log_improvement_is_the_integral_s():
    z = np.float32([-30, -8, -3.5, -1, 0, 4])
    exact = stats.norm.logpdf(z) + np.log1p(z * np.exp(stats.norm.logcdf(z) - stats.norm.logpdf(z)))
    np.testing.assert_allclose(acquisition._log_improvement(jnp.asarray(z)), exact, atol=0.05)


@pytest.mark.parametrize(
    ("options", "is_modelled"),
    [
        ({}, True),
        ({"max_evals": 128}, True),
        ({"max_evals": 129}, False),
        ({"max_evals": 250, "bounds": BOX * 4}, True),
        ({"bounds": BOX * 7}, False),
        ({"gradient": None}, False),
        ({"gradient": None, "integrality": True}, True),
        ({"bounds": None, "x0": np.ones(3)}, False),
        ({"confirm": 2}, False),
        ({"equalities": lambda x: x[0]}, False),
        ({"algorithm": jaxdsa.AdaptiveDSA(population=8)}, False),
    ],
)
def test_the_default_uses_the_model_by_the_stated_rule_and_else_does_not_trace_it(
    options, is_modelled
):
    options = {"bounds": BOX, "max_evals": 60, "gradient": False} | options
    trace = jax.jit(lambda seed: jaxdsa.minimize(bowl, seed=seed, **options).swarm).trace(0)
    assert isinstance(trace.out_info, ModelSearch) == ("top_k" in str(trace.jaxpr)) == is_modelled


def test_a_smooth_function_is_solved_closely_and_the_two_names_are_one_search():
    result = searched()
    assert result.fun < 1e-8 and searched(algorithm="bayesian").fun == result.fun
    assert result.nfev == len(result.trials.drop_duplicates(["x[0]", "x[1]", "x[2]"])) == 50


def test_the_order_of_labels_is_no_distance():
    data = process.Data(jnp.arange(4.0)[:, None], jnp.zeros(4), np.ones(4, bool), np.array([True]))
    with usual_promotion():
        matrix = np.asarray(data.kernel(process.prior(1, False, np.float32)[0], data.points))
    assert len(np.unique(matrix[~np.eye(4, dtype=bool)])) == 1 and matrix[0, 0] > matrix[0, 1]


def test_mixed_variables_are_solved_and_an_int_is_an_int():
    task = held_out()["mixed, 5"]

    def checked(p):
        assert type(p["count"]) is type(p["size"]) is int and len(range(p["count"])) <= 20
        return task.fun(p)

    result = searched(checked, task.bounds, max_evals=100, repeats=4)
    assert np.median(result.fun) < 0.35 and result.x["count"].dtype == int


@pytest.mark.parametrize("jit", [False, True])
def test_no_integer_point_is_repeated(jit):
    result = searched(bounds=[jaxdsa.Int(0, 2)] * 3, jit=jit, max_evals=27)
    assert len(result.trials.drop_duplicates(["x[0]", "x[1]", "x[2]"])) == result.nfev == 27


def test_a_constraint_is_followed_and_a_region_of_nan_is_left():
    def failing(x):
        return np.nan if x[0] < -1 else bowl(x)

    result = searched(failing, constraints=lambda x: x.sum() - 1.5, max_evals=70)
    assert result.success and result.fun == pytest.approx(3, abs=0.02) and result.nan_count < 20


def test_known_starts_are_modelled_however_many():
    starts = np.random.default_rng(0).uniform(-5, 5, (30, 3))
    result = searched(starts=starts, max_evals=34)
    assert result.fun < 1e-2 * min(map(bowl, starts))


def test_under_noise_the_answer_is_the_model_s():
    random = np.random.default_rng(0)
    result = searched(lambda x: bowl(x) + random.normal(), noisy=True, max_evals=120, repeats=4)
    assert np.mean(list(map(bowl, result.x))) < 0.6 and len(result.trials) == result.nfev.sum()


def test_a_full_table_keeps_its_best_and_goes_on():
    starts = np.random.default_rng(0).uniform(-5, 5, (260, 3))
    result = searched(algorithm="bayesian", starts=starts, max_evals=268)
    assert result.nfev == 268 and result.swarm.trials.fitness.min() == result.fun < 1e-3


def test_a_study_runs_it_and_the_default_alike_in_one_call_beside_optuna():
    names = ["bayesian", "adaptive-dsa", "random-search", "optuna:TPESampler"]
    runs = jaxdsa.Study(names, ["sphere"], 3, max_evals=40, repeats=4).run().runs
    means = runs.groupby("algorithm")["best"].mean()
    assert means["bayesian"] == pytest.approx(means["adaptive-dsa"]) and (runs["nfev"] == 40).all()
    assert means["bayesian"] < 1e-3 * means["optuna:TPESampler"] < 1e-3 * means["random-search"]


def test_optuna_is_given_labels_integers_and_constraints():
    bounds = {"kind": jaxdsa.Choice(["a", "b", "c"]), "n": jaxdsa.Int(1, 9), "x": (0, 1)}
    task = {"name": lambda p: "cab".index(p["kind"]) + p["n"] + p["x"], "bounds": bounds}
    task |= {"constraints": lambda p: 3 - p["n"], "jit": False, "label": "mixed"}
    runs = jaxdsa.Study("optuna:tpesampler", task, max_evals=60, repeats=2).run().runs
    assert runs["best"].between(3, 4).all()


def test_importances_are_the_shares_of_the_variance():
    result = searched(lambda x: 3 * x[0] + x[1], algorithm="random-search", max_evals=60)
    np.testing.assert_allclose(result.importances(), [0.9, 0.1, 0], atol=0.04)
    bounds = {"kind": jaxdsa.Choice(["a", "b", "c"]), "rate": jaxdsa.Log(1e-4, 1), "idle": (0, 1)}
    shares = searched(lambda p: 5 * (p["kind"] != "b") + np.log10(p["rate"]), bounds).importances()
    assert shares["kind"] > 2 * shares["rate"] > 20 * shares["idle"]


@pytest.mark.parametrize(("fun", "count"), [(bowl, 8), (lambda x: np.sin(1e4 * x).sum(), 40)])
def test_importances_say_when_the_trials_are_too_few(fun, count):
    with pytest.raises(ValueError, match="too few to tell"):
        searched(fun, algorithm="random-search", max_evals=count).importances()
