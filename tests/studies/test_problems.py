"""Studies of suites, and of all that `minimize` takes, by our algorithms and by rivals."""

import functools
import os
from unittest import mock

import cocoex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import compilations, sphere

import jaxdsa
from jaxdsa._studies import peers
from jaxdsa._studies.rivals import BudgetSpent, Given

PEERS = ["pycma", "scipy:differential_evolution"]
BOX = [(0, 1), (2, 9)]
GIVEN = Given(sphere, np.array(BOX, float), 100, 1, None, None, None, 0.5, None, None, False)


def random_search(fun, bounds, seed, max_evals):
    """It tries to overspend, and to leave the box."""
    draws = np.random.default_rng(seed)
    for _ in range(2 * max_evals):
        try:
            fun(draws.uniform(bounds[:, 0] - 1, bounds[:, 1] + 1))
        except Exception:
            continue


def slsqp(fun, bounds, constraints, equalities):
    limits = [{"type": "ineq", "fun": lambda x: -constraints(x)}] * bool(constraints)
    limits += [{"type": "eq", "fun": equalities}] * bool(equalities)
    optimize.minimize(fun, bounds.mean(axis=1), method="SLSQP", bounds=bounds, constraints=limits)


@pytest.mark.slow
def test_the_suite_compiles_once_and_each_repeat_has_its_own_instance():
    study = jaxdsa.Study(
        ["pso", random_search], {"name": "bbob", "instances": [7, 2]}, 3, None, "10*D"
    )
    with compilations() as compiled:
        results = study.run()
    assert len([name for name in compiled if "run_call" in name]) == 1
    runs = results.runs
    assert len(runs) == 2 * 24 * 2 and set(runs["nfev"]) == {30}
    assert runs["instance"].tolist() == [7, 2] * 48
    for run, x in zip(runs.itertuples(), results.best_x, strict=True):
        coco = cocoex.BareProblem("bbob", int(run.function[6:]), 3, run.instance)
        assert run.best == pytest.approx(coco(x) - coco.best_value(), rel=1e-9)


def test_one_instance_keeps_cocos_values_beside_other_functions():
    results = jaxdsa.Study(
        "pso", ["bbob-f1-i2", "sphere", "bbob-f1"], 2, None, 100, repeats=2
    ).run()
    own, plain, suite = np.reshape(results.best_x, (3, 2, 2))
    first, second = (cocoex.BareProblem("bbob", 1, 2, instance) for instance in (1, 2))
    errors = first(suite[0]) - first.best_value(), second(suite[1]) - second.best_value()
    expected = [*map(second, own), *map(sphere, plain), *errors]
    np.testing.assert_allclose(results.runs["best"], expected, rtol=1e-9)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.slow
def test_a_constrained_mixed_maximum_is_found_by_all(jit):
    problem = {"name": lambda x: x[0] + x[1], "bounds": BOX, "maximize": True, "jit": jit}
    problem |= {"constraints": lambda x: x[0] + 2 * x[1] - 12.5, "integrality": [False, True]}
    problem |= {"maximum": 6.5, "target": 0.01}
    results = jaxdsa.Study(["pso", *PEERS], problem, max_evals=1500, repeats=2).run()
    summary, points = results.summary(), np.array(results.best_x)
    assert summary["best"].between(6.49, 6.5 + 1e-5).all() and summary["success_rate"].all()
    assert (points[:, 1] % 1 == 0).all() and set(results.runs["nfev"]) == {1500}
    np.testing.assert_allclose(points.sum(axis=1), results.runs["best"], rtol=1e-6)


def test_a_rival_sees_equalities_and_pays_once_for_a_point():
    calls = {"fun": [], "h": []}

    def noting(name, function):
        return lambda x: calls[name].append(x) or function(x)

    problem = {"name": noting("fun", sphere), "equalities": noting("h", lambda x: x.sum() - 3)}
    problem |= {"constraints": optimize.LinearConstraint([1, 0], lb=0.8), "jit": False}
    (run,) = jaxdsa.Study(slsqp, problem, bounds=BOX, repeats=1).run().runs.itertuples()
    assert run.best == pytest.approx(1 + 4) and run.violation == 0
    assert run.nfev == len(calls["fun"]) == len(calls["h"]) == len(np.unique(calls["fun"], axis=0))


def test_runs_that_find_nothing_feasible_are_no_results():
    problem = {"name": sphere, "constraints": lambda x: 20 - x[1], "minimum": 400}
    results = jaxdsa.Study(
        ["pso", *PEERS], problem, bounds=BOX, max_evals=200, repeats=2, target=1
    ).run()
    assert results.runs["best"].isna().all() and (results.runs["violation"] >= 11).all()
    assert results.summary()[["infeasible", "success_rate"]].values.tolist() == [[2, 0]] * 3


def test_every_call_of_a_python_function_is_counted_and_in_the_box():
    seen = []

    def slope(x):
        seen.append(x)
        return float("nan") if x[0] > 0.9 else float(x.sum())

    state = np.random.get_state()[1].copy()
    study = jaxdsa.Study(
        ["dsa", *PEERS, random_search], {"name": slope, "jit": False}, None, None, 333, BOX, 2
    )
    results = study.run()
    points, runs = np.reshape(seen, (8, 333, 2)), results.runs
    assert set(runs["nfev"]) == {333} and (points >= [0, 2]).all() and (points <= [1, 9]).all()
    assert runs["nan_count"].tolist() == (points[..., 0] > 0.9).sum(axis=1).tolist()
    values = np.where(points[..., 0] > 0.9, np.inf, points.sum(axis=2))
    assert runs["best"].tolist() == values.min(axis=1).tolist()
    history = results.history(algorithm="pycma").query("repeat == 0")
    assert (
        history["best"].tolist() == np.minimum.accumulate(values[2])[history["nfev"] - 1].tolist()
    )
    assert (np.random.get_state()[1] == state).all()
    alone = jaxdsa.minimize(slope, BOX, algorithm="dsa", max_evals=333, repeats=2, jit=False)
    np.testing.assert_allclose(runs["best"][:2], alone.fun)


def test_pycma_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = {"name": np.sum, "constraints": lambda x: 3 - x.sum(), "jit": False}
    runs = jaxdsa.Study("pycma", problem, max_evals=60, bounds=BOX, repeats=1).run().runs
    assert runs["nfev"].tolist() == [60] and not list(tmp_path.iterdir())


def test_pycma_gives_an_integers_end_values_their_whole_share():
    with mock.patch("cma.fmin2", side_effect=BudgetSpent) as fmin:
        peers.pycma(GIVEN._replace(integrality=np.array([True, False])))
    np.testing.assert_allclose(fmin.call_args.kwargs["options"]["bounds"], [[-0.49, 2], [1.49, 9]])


def test_a_rival_is_given_the_lowest_and_highest_whole_number_as_an_integer_s_bounds():
    given = []

    def rival(fun, bounds):
        given.append(bounds.tolist())
        fun(bounds[:, 1])

    problem = {"name": sphere, "integrality": [True, False], "jit": False}
    jaxdsa.Study(rival, problem, bounds=[(0.25, 4.75)] * 2, max_evals=1, repeats=1).run()
    assert given == [[[1, 4], [0.25, 4.75]]]


def test_for_a_peer_an_equality_becomes_both_sides_of_its_tolerance():
    given = GIVEN._replace(constraints=lambda x: x[:1], equalities=lambda x: x[1:])
    levels = peers.as_inequalities(given)
    assert levels(np.array([7.0, 2.0])).tolist() == [7, 1.5, -2.5]


def test_named_logarithmic_pinned_and_single_variables():
    def fit(x, centre):
        return (np.log10(x["rate"]) - centre) ** 2 + x["fixed"]

    bounds = {"rate": jaxdsa.Log(1e-9, 1), "fixed": (2, 2)}
    problem = {"name": fit, "bounds": bounds, "args": -6.0, "jit": False}
    results = jaxdsa.Study(["pso", *PEERS], problem, max_evals=400, repeats=1).run()
    np.testing.assert_allclose(results.best_x, [[2, 1e-6]] * 3, rtol=0.05)


@pytest.mark.slow
def test_noisy_runs_end_on_fresh_draws_and_none_succeeds_by_luck():
    def noisy(x, key):
        return sphere(x) + jax.random.normal(key)

    problem = {"name": noisy, "stochastic": True, "minimum": 0}
    study = jaxdsa.Study(["pso", *PEERS, random_search], problem, 3, None, 1500, (-5, 5), 4)
    results = study.run()
    runs, true = results.runs, np.array([sphere(x) for x in results.best_x])
    assert (abs(runs["best"] - true) < 4 * runs["standard_error"]).all()
    assert runs["standard_error"].max() < 0.3 and set(runs["nfev"]) == {1500}
    assert (results.summary()["success_rate"] == 0).all()


def test_float32_cannot_reach_a_fine_target_at_a_large_minimum():
    problem = {"name": lambda x: jnp.sum(x * x) + 300, "minimum": 300}
    with pytest.warns(UserWarning, match='dtype="float64"'):
        results = jaxdsa.Study("pso", problem, 2, None, 2000, (-5, 5), 4).run()
    assert results.runs["best"].min() == 300 and results.runs["evals_to_target"].isna().all()


def test_the_settings_table_has_every_setting_box_and_version():
    rival = {"name": "pycma", "step": [0.1, 0.3]}
    results = jaxdsa.Study(["pso", rival], "sphere", None, None, 100, BOX, 2).run()
    settings = results.settings().set_index("name")["settings"]
    assert "inertia=0.8" in settings["pso"] and "bipop=True" in settings["pycma(step=0.3)"]
    assert "box=[0, 1] × [2, 9]" in settings["sphere"] and {"jax", "cma", "seed"} <= set(
        settings.index
    )


@pytest.mark.slow
def test_workers_make_the_same_runs_in_other_processes(tmp_path):
    @functools.cache
    def sign_in():
        (tmp_path / str(os.getpid())).touch()

    def tilted(x):
        sign_in()
        return float(x @ x + x[0])

    study = jaxdsa.Study(["pso", "pycma"], {"name": tilted, "jit": False}, None, None, 100, BOX, 2)
    shared = study.run(workers=2).runs
    assert list(tmp_path.iterdir()) and not (tmp_path / str(os.getpid())).exists()
    pd.testing.assert_frame_equal(
        *(runs.drop(columns="seconds") for runs in (shared, study.run().runs))
    )


def test_a_failure_names_its_run_and_keeps_the_finished_ones(tmp_path):
    study = jaxdsa.Study({"fine": random_search, "idle": lambda f, b: None}, "sphere", 2, None, 9)
    with pytest.raises(ValueError, match=r"(?s)without calling fun.*repeat 0 of idle on sphere"):
        study.run(tmp_path)
    with pytest.warns(UserWarning, match="20 runs are missing"):
        assert len(jaxdsa.load_results(tmp_path).runs) == 20


@pytest.mark.slow
@pytest.mark.parametrize("jit", [True, False])
def test_a_function_of_your_own_is_shifted_alike_for_jax_and_numpy(jit):
    entry = {"name": sphere, "bounds": [(-5, 5)] * 2, "minimum": 0, "jit": jit}
    study = jaxdsa.Study(["pso", PEERS[1]], entry, max_evals=1500, repeats=1, shift_check=True)
    results = study.run()
    points, is_shifted = np.array(results.best_x), results.runs["function"] != "sphere"
    assert results.runs["best"].max() < 1e-4 and is_shifted.sum() == 2
    np.testing.assert_allclose(points[~is_shifted], 0, atol=0.02)
    np.testing.assert_allclose(*points[is_shifted], atol=0.02)
    assert 0.1 < abs(points[is_shifted]).max() <= 2


def test_a_folder_refuses_other_instances_of_the_suite(tmp_path):
    def study(*instances):
        entry = {"name": "bbob-f1", "instances": list(instances)}
        return jaxdsa.Study(random_search, entry, 2, max_evals=10, repeats=2)

    study(1, 2).run(tmp_path)
    with pytest.raises(ValueError, match=r"instances \[1, 2\] there and \[1, 3\] here"):
        study(1, 3).run(tmp_path)
