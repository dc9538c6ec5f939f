"""The rivals and problems that a paper is expected to have, by their names in a study."""

import random
import sys

import numpy as np
import pytest

import jaxdsa
from jaxdsa._studies import cec2022, peers

BOX = [(-5, 5)] * 3


@pytest.fixture
def mealpy():
    return pytest.importorskip("mealpy")


def bowl(x):
    return float((x - 1) @ (x - 1))


def runs_of(rival, problem=None, max_evals=400):
    problem = {"name": bowl, "jit": False} | (problem or {})
    rival = {"name": f"mealpy:{rival}", "population": 10}
    return jaxdsa.Study(rival, problem, bounds=BOX, max_evals=max_evals, repeats=1).run()


@pytest.mark.parametrize("optimizer", ["OriginalGWO", "OriginalTLO"])  # N and 2 N calls an epoch
def test_a_mealpy_schedule_ends_with_the_budget(mealpy, optimizer, monkeypatch):
    kind, shares = peers._optimizers()[optimizer], []
    evolve = kind.evolve

    def noted(self, epoch):
        shares.append(epoch / self.epoch)
        evolve(self, epoch)

    monkeypatch.setattr(kind, "evolve", noted)
    runs = runs_of(optimizer, max_evals=995).runs
    shares = shares[peers._REHEARSED_EPOCHS :]
    assert shares == sorted(shares) and shares[-1] == 1
    assert runs["nfev"].tolist() == [995] and runs["best"][0] < 0.01


@pytest.mark.parametrize("optimizer", ["JADE", "pss"])  # mealpy's own seed misses some draws
def test_mealpy_is_seeded_and_leaves_no_trace(mealpy, optimizer, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    before = np.random.get_state()[1].tolist(), random.getstate()
    first = runs_of(optimizer).best_x
    assert (np.random.get_state()[1].tolist(), random.getstate()) == before
    np.random.seed(3)
    np.testing.assert_array_equal(runs_of(optimizer).best_x, first)
    assert capfd.readouterr() == ("", "") and not list(tmp_path.iterdir())


def test_mealpy_follows_constraints_integers_and_a_start(mealpy):
    problem = {"constraints": lambda x: 2.5 - x[:2], "integrality": [True, False, False]}
    results = runs_of("JADE", problem, 1000)
    np.testing.assert_allclose(results.best_x[0], [3, 2.5, 1], atol=0.1)
    assert results.runs["violation"][0] == 0
    assert runs_of("OriginalGWO", {"x0": [1.0] * 3}, 20).runs["best"][0] == 0


def test_mealpy_s_defaults_hold_for_a_short_run(mealpy):
    assert runs_of("OriginalCHIO", max_evals=50).runs["nfev"].tolist() == [50]


def test_a_study_s_populations_leave_a_sampler_as_it_is():
    pytest.importorskip("optuna")
    problem = {"name": bowl, "jit": False}
    study = jaxdsa.Study("optuna:RandomSampler", problem, None, 10, 5, BOX, repeats=1)
    assert study.run().runs["nfev"].tolist() == [5]


def test_mealpy_s_names_and_settings_are_checked(mealpy):
    with pytest.raises(ValueError, match="Did you mean 'OriginalGWO'"):
        jaxdsa.Study("mealpy:OriginalGWOO", "sphere", dims=2)
    with pytest.raises(ValueError, match="setting 'epoch'"):
        jaxdsa.Study({"name": "mealpy:GWO", "epoch": 5}, "sphere", dims=2)


@pytest.mark.parametrize(
    "package, algorithm, function", [("mealpy", "mealpy:GWO", "sphere"), ("ioh", "pso", "cec2022")]
)
def test_a_missing_extra_gets_its_command(package, algorithm, function, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    peers._optimizers.cache_clear()
    cec2022._ioh_problem.cache_clear()
    with pytest.raises(ValueError, match=f'pip install "?{package}'):
        jaxdsa.Study(algorithm, function, dims=10)


def test_designs_keep_their_own_box_constraints_and_minimum():
    names = ["Welded beam", "speed_reducer"]
    rival = {"name": "scipy:differential_evolution", "population": 20}
    study = jaxdsa.Study(rival, names, bounds=(-1, 1), max_evals=1000, repeats=1, dtype="float64")
    results = study.run()
    for run, x in zip(results.runs.itertuples(), results.best_x, strict=True):
        design = jaxdsa.functions.design(run.function)
        assert run.dim == len(design.bounds) and run.violation == 0
        assert design.minimum < run.best < 2 * design.minimum
        assert design.constraints(np.asarray(x[: run.dim])).max() < 0.01
    assert x[2] % 1 == 0
    assert [row.task.function.minimum for row in study._plan.rows] == pytest.approx(
        [1.724852, 2996.348165]
    )


def test_a_study_of_cec_2022_has_its_twelve_functions_and_minima():
    rival = "scipy:differential_evolution"
    study = jaxdsa.Study(rival, "CEC2022", dims=20, max_evals=5, repeats=1)
    results, minima = study.run(), [row.task.function.minimum for row in study._plan.rows]
    assert minima == [300, 400, 600, 800, 900, 1800, 2000, 2200, 2300, 2400, 2600, 2700]
    for number, run in enumerate(results.runs.itertuples(), start=1):
        assert run.function == f"cec2022-f{number}"
        assert run.best == cec2022.value(results.best_x[number - 1], number)


@pytest.mark.parametrize(
    "function, options, complaint",
    [
        ("cec2022", {"dims": 30}, "10 and 20 dimensions"),
        ("cec2022-f13", {"dims": 10}, "1 to 12"),
        ("cec2022-f1", {"dims": 10, "shift_check": True}, "shifted already"),
        ({"name": "spring", "bounds": (0, 1)}, {}, "bounds does not apply to spring"),
        ("spring", {"shift_check": True}, "cannot move spring"),
        ("welded-bean", {}, "Did you mean 'welded-beam'"),
    ],
)
def test_what_would_change_a_named_problem_is_refused(function, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        jaxdsa.Study("pso", function, **options)
