"""Defining and running studies."""

import jax
import jax.export
import numpy as np
import pandas as pd
import pytest
from support import compilations, sphere

import jaxdsa
from jaxdsa._studies.batches import cut_into_batches

SMALL = {"dims": 3, "max_evals": 300, "repeats": 4, "bounds": (-5, 5)}


def study(algorithms="pso", functions="sphere", **options):
    return jaxdsa.Study(algorithms, functions, **SMALL | options)


@pytest.mark.slow
def test_one_program_serves_all_functions_seeds_budgets_bounds_and_settings():
    functions = ["sphere", "rastrigin", "step", "shifted-sphere"]
    with compilations() as first:
        results = study("dsa", functions, max_evals=[200, 300]).run()
    assert len([name for name in first if "run_call" in name]) == 1
    assert list(results.runs)[:8] == [
        "algorithm",
        "function",
        "dim",
        "population",
        "max_evals",
        "repeat",
        "best",
        "nfev",
    ]
    assert len(results.runs) == 32 and (results.runs["nfev"] == results.runs["max_evals"]).all()
    with compilations() as second:
        study(jaxdsa.DSA(acceleration=2), functions, seed=1, max_evals=999, bounds=(0, 1)).run()
    assert not second


def test_runs_are_minimize_s_and_keep_their_points_and_histories():
    results = study().run()
    alone = jaxdsa.minimize(sphere, [(-5, 5)] * 3, algorithm="pso", max_evals=300, repeats=4)
    np.testing.assert_allclose(results.runs["best"], alone.fun, rtol=1e-2)
    np.testing.assert_allclose([sphere(x) for x in results.best_x], results.runs["best"], rtol=1e-5)
    history = results.history(function="sphere")
    assert (
        len(history) == 4 * 30
        and history.groupby("repeat")["best"].min().tolist() == results.runs["best"].tolist()
    )


@pytest.mark.slow
def test_adding_rows_changes_no_other_row():
    alone = study().run().runs
    among = study(["ga", "pso"], ["rotated-ackley", "sphere"], max_evals=[100, 300]).run().runs
    same = among.query("algorithm == 'pso' and function == 'sphere' and max_evals == 300")
    pd.testing.assert_frame_equal(
        *(runs.drop(columns="seconds") for runs in (same.reset_index(drop=True), alone))
    )


@pytest.mark.slow
def test_a_sweep_is_one_batch_and_gives_each_value_its_own_run():
    sweep = study({"name": "pso", "inertia": [0.3, 0.8], "social": 2})
    assert len(cut_into_batches(sweep._plan, 1, 2**30)) == 1
    runs = sweep.run().runs
    assert runs["algorithm"].unique().tolist() == ["pso(inertia=0.3)", "pso(inertia=0.8)"]
    np.testing.assert_allclose(runs["best"][4:], study().run().runs["best"], rtol=1e-2)
    assert (runs["best"][:4].to_numpy() != runs["best"][4:].to_numpy()).all()


def test_a_memory_budget_cuts_equal_batches_and_changes_no_run():
    five = study(repeats=5)
    batches = cut_into_batches(five._plan, 1, 80_000)
    assert [(len(batch.rows), batch.width) for batch in batches] == [(2, 2), (2, 2), (1, 2)]
    np.testing.assert_allclose(
        five.run(memory=1).runs["best"][:4], study().run().runs["best"], rtol=1e-2
    )


@pytest.mark.slow
def test_own_functions_evosax_and_fixed_dimensions():
    def dip(x, key):
        return sphere(x) - 3 + 0 * jax.random.normal(key)

    own = {"name": dip, "stochastic": True, "minimum": -3, "target": 0.5, "label": "mine"}
    summary = study({"DE": "evosax:DifferentialEvolution"}, [own], max_evals=800).run().summary()
    assert summary[["algorithm", "function", "success_rate"]].values.tolist() == [
        ["DE", "mine", 1.0]
    ]
    assert [row.dim for row in study(functions=["sphere", "branin"], dims=[5, 6])._plan.rows] == [
        2,
        5,
        6,
    ]


@pytest.mark.slow
def test_float64_leaves_jax_as_it_was():
    results = study(
        functions="schwefel-2.22", dims=30, bounds=(-100, 100), dtype="float64", max_evals=10
    ).run()
    assert 1e39 < results.runs["best"].max() < np.inf and not jax.config.jax_enable_x64


@pytest.mark.slow
def test_a_study_makes_no_implicit_transfer():
    guarded = study("dsa", ["rotated-rastrigin", "bbob-f21"], dtype="float32")
    jax.config.update("jax_transfer_guard", "disallow")  # for the worker threads too
    try:
        assert len(guarded.run().runs) == 8
    finally:
        jax.config.update("jax_transfer_guard", None)


@pytest.mark.parametrize(
    "options, complaint",
    [
        ({"algorithms": []}, "algorithms is empty"),
        ({"algorithms": ["pso", "PSO"]}, "2 algorithms are called 'pso'"),
        ({"algorithms": {"name": "pso", "inertai": 1}}, "Did you mean 'inertia'"),
        ({"algorithms": "nowhere:Mine"}, "Cannot import nowhere:Mine"),
        ({"algorithms": "evosax:CMAES"}, "Did you mean 'CMA_ES'"),
        ({"functions": "support:sphre"}, "Did you mean 'sphere'"),
        ({"functions": sphere, "bounds": None}, "give the study bounds"),
        ({"functions": lambda x: float(x[0])}, "lambda fails on a traced point"),
        ({"functions": lambda x: x}, r"got shape \(3,\)"),
        ({"dims": None}, "Give dims"),
        ({"dims": 0}, "dims must be a whole number"),
        ({"dims": 10**9}, "GiB of memory"),
        ({"bounds": (5, -5)}, "lower one first"),
        ({"bounds": [(0, 1)] * 4}, "4 variables, but dims"),
        ({"bounds": (0, 1, 2)}, "one .low, high."),
        ({"functions": "rotated-sphere", "dims": 100_000}, "GiB of memory for its matrices"),
        ({"functions": "bbob", "dims": 1}, "at least 2 dimensions"),
        ({"functions": {"name": "bbob", "instances": [1, 2, 3]}}, "among 3 instances"),
        ({"functions": {"name": "bbob", "shift": True}}, "does not apply to the BBOB suite"),
        ({"functions": {"name": sphere, "maximize": True, "minimum": 0}}, "give its 'maximum'"),
        ({"functions": {"name": sphere, "constraints": sphere}, "shift_check": True}, "behind"),
        ({"functions": {"name": sphere, "noisy": True}}, "same value each time"),
        ({"algorithms": lambda fun: 0}, r"must take \(fun, bounds\)"),
        ({"algorithms": lambda fun, bounds, budget: 0}, "needs 'budget'.*max_evals"),
        ({"algorithms": {"name": "pycma", "seed": 1}}, "Unknown pycma setting"),
        (
            {"algorithms": lambda f, b: 0, "functions": {"name": sphere, "equalities": sphere}},
            "needs a parameter called 'equalities'",
        ),
        ({"functions": {"name": "sphere", "instances": [1]}}, "instances is for 'bbob'"),
        ({"functions": [{"label": "mine"}]}, "needs a name"),
        ({"functions": {"name": sphere, "minimum": -np.inf}}, "must be finite"),
        ({"max_evals": "D+5"}, "such as '10000.D'"),
        ({"repeats": 10**9}, "1,000,000,000 runs"),
        (
            {
                "algorithms": {"name": "pso"}
                | dict.fromkeys(["inertia", "social", "cognitive"], range(1000))
            },
            "1,000,000,000 rows",
        ),
        ({"bounds": (0, 1e39)}, "beyond float32"),
        ({"dtype": "float16"}, "Unknown dtype"),
    ],
)
def test_bad_studies_are_refused_before_a_folder_is_made(tmp_path, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        study(**options).run(tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "options, words",
    [
        ({"algorithms": "gwo"}, ["called 'mealpy:GWO'", "evosax", "module:name"]),
        ({"algorithms": "mealpy"}, ["Did you mean 'mealpy:GWO'"]),
        ({"algorithms": "whale"}, ["dsa", "pycma", "scipy:", "mealpy:", "evosax:", "module:name"]),
        ({"functions": "cec2017"}, ["mean 'cec2022'", "sphere", "spring", "bbob,", "module:name"]),
        ({"functions": "bbbo"}, ["Did you mean 'bbob'"]),
        ({"functions": "bbob-f25-i1"}, ["1 to 24"]),
        ({"functions": "shifted-spring"}, ["cannot be moved"]),
    ],
)
def test_an_unknown_name_is_answered_with_every_kind_that_a_study_takes(options, words):
    with pytest.raises(ValueError) as refusal:
        study(**options)
    assert [word for word in words if word not in str(refusal.value)] == []
    assert "…" not in str(refusal.value)


def corner(fun, bounds):
    fun(bounds[:, 0])


def test_devices_are_read_as_in_minimize_and_none_stands_for_all():
    hosted = study(corner, {"name": sphere, "jit": False}, repeats=1)
    first = jax.devices()[:1]
    for nothing in [], False:
        assert len(hosted.run(devices=nothing).info["devices"]) == jax.device_count()
    for one in set(first), iter(first), np.array([first]), first[0]:
        assert len(hosted.run(devices=one).info["devices"]) == 1
    for wrong, complaint in ("cpu", "devices must be"), (first * 2, "a device twice"):
        with pytest.raises(ValueError, match=complaint):
            study().run(devices=wrong)


def test_a_study_of_all_names_has_no_row_that_fits_a_model_for_each_point():
    assert "bayesian" not in jaxdsa.algorithms.names()
    assert repr(study([*jaxdsa.algorithms.names(), "Bayesian"])) == "<Study: 17 rows of 4 repeats>"


def test_a_rival_s_own_setting_called_unordered_stays_its_own():
    seen = []

    def asks(fun, bounds, unordered):
        seen.append(np.asarray(unordered).tolist())
        corner(fun, bounds)

    def has_default(fun, bounds, unordered="mine"):
        asks(fun, bounds, unordered)

    rivals = [asks, {"name": asks, "unordered": 7}, has_default]
    bounds = {"kind": jaxdsa.Choice(["a", "b", "c"]), "size": (0, 1)}
    study(rivals, {"name": len, "jit": False}, bounds=bounds, dims=2, repeats=1).run()
    assert seen == [[True, False], 7, "mine"]
