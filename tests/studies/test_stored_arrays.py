"""What a study keeps beside each run's value: its times, constraint values and gradients."""

import os
import shutil

import numpy as np
import pytest
import stored_calls
from support import DATA, sphere

import jaxdsa
from jaxdsa._jax import devices


def rival(fun, bounds, constraints=None, equalities=None):
    for share in np.linspace(-1, 1, 9):
        fun(share * bounds[:, 0] + [0, 1])


def study(function, algorithms="pso"):
    return jaxdsa.Study(algorithms, function, 2, max_evals=40, bounds=(-5, 5), repeats=2)


@pytest.mark.parametrize(
    "jit, together", [(True, True), (True, False), (False, True), (False, False)]
)
@pytest.mark.filterwarnings("ignore:.*equalit")
@pytest.mark.slow
def test_constraint_values_are_stored_with_no_further_call(tmp_path, monkeypatch, jit, together):
    calls = []

    def simulate(x):
        calls.append(x)
        return (sphere(x), 1 - x) if together else sphere(x)

    limits = {"has_constraints": True} if together else {"constraints": lambda x: 1 - x}
    function = {"name": simulate, "jit": jit, "equalities": lambda x: x[0] - 2 * x[1]} | limits
    monkeypatch.setattr(devices, "is_accelerator", lambda device: together)
    results = study(function, ["pso", rival]).run(tmp_path)
    assert jit or len(calls) == results.runs["nfev"].sum()
    for part in map(np.load, tmp_path.glob("parts/*")):
        x = part["x"]
        np.testing.assert_allclose(part["inequalities"], 1 - x, atol=1e-6)
        np.testing.assert_allclose(part["equalities"], x[:, :1] - 2 * x[:, 1:], atol=1e-6)
        assert len(set(part["seconds"])) == 1 and part["seconds"][0] > 0
        assert (part["compile_seconds"] >= 0).all()
    assert results.designs()[["g1", "g2", "h1"]].notna().all(axis=None)


@pytest.mark.slow
def test_a_row_of_old_and_new_parts_has_nan_for_the_old(tmp_path):
    folder = shutil.copytree(DATA / "results-v2", tmp_path / "results")
    jaxdsa.Study(**stored_calls.STUDIES["results"] | {"repeats": 5}).run(folder)
    runs = jaxdsa.load_results(folder).runs
    assert runs["seconds"].notna().equals(runs["repeat"] == 4)


@pytest.mark.slow
def test_gradients_make_another_study_and_are_named_in_tables(tmp_path):
    results = study({"name": "sphere", "gradient": True}).run(tmp_path)
    assert results.info["rows"][0]["gradient"] is True
    with pytest.raises(ValueError, match="gradient is True there and False here"):
        study("sphere").run(tmp_path)
    for file in results.report(tmp_path), tmp_path / "tables/means-1.tex":
        assert "Gradients were given by sphere" in file.read_text()


@pytest.mark.slow
def test_a_worker_that_dies_is_named_with_its_exit_code():
    functions = [
        {"name": lambda x: 0.0, "label": "sound", "jit": False},
        {"name": lambda x: os._exit(9), "label": "fatal", "jit": False},
    ]
    with pytest.raises(RuntimeError, match=r"exit code 9 in repeat \d of pso on fatal") as caught:
        study(functions).run(workers=2)
    assert "pickle" not in str(caught.value) and "sound" not in str(caught.value)
