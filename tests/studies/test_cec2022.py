"""CEC 2022 against its organisers' values, and a folder that holds runs of ioh's f3, f5 and f9."""

import importlib.resources
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from support import DATA

import jaxdsa
from jaxdsa._studies import cec2022

STORED = ["cec2022-f1", "cec2022-f3", {"name": "cec2022-f5", "label": "renamed"}, "cec2022-f9"]
WRONG = ["cec2022-f3", "renamed", "cec2022-f9"]
EACH = pytest.mark.parametrize("number, dim", [(n, d) for d in (10, 20) for n in range(1, 13)])


def reference(name, number, dim):
    table = pd.read_csv(DATA / name, comment="#", index_col=["function", "dim"]).sort_index()
    return table.loc[[(number, dim)]].to_numpy()


@EACH
def test_values_are_the_organisers(number, dim):
    points = np.zeros(dim), np.full(dim, 50.0), np.linspace(-80, 80, dim)
    (expected,) = reference("cec2022-values.csv", number, dim)
    assert [cec2022.value(x, number) for x in points] == pytest.approx(expected, rel=1e-11)


@EACH
def test_values_at_and_near_the_optimum_of_each_component(number, dim):
    folder = importlib.resources.files("ioh") / "static/cec_transformations/2022"
    shifts = np.loadtxt(folder / f"shift_data_{number}.txt", ndmin=2)[:, :dim]
    steps = np.outer([0, 0.001, 1, 15], np.cos(np.arange(1, dim + 1)))
    assert cec2022.value(shifts[0], number) == pytest.approx(cec2022.minimum(number), abs=1e-10)
    for component, *expected in reference("cec2022-near-shifts.csv", number, dim):
        values = [cec2022.value(x, number) for x in shifts[int(component)] + steps]
        assert values == pytest.approx(expected, rel=1e-11)


def study(functions=STORED, repeats=1):
    return jaxdsa.Study("pso", functions, dims=10, populations=10, max_evals=30, repeats=repeats)


@pytest.fixture
def folder(tmp_path):
    """The folder of `study()`, as commit fb49c80 wrote it."""
    return shutil.copytree(DATA / "results-cec2022-v3", tmp_path / "results")


def test_stored_runs_of_the_wrong_functions_open_and_say_so(folder):
    with pytest.warns(UserWarning, match="not CEC 2022's") as caught:
        results = jaxdsa.load_results(folder)
    assert [str(one.message).split()[3] for one in caught] == WRONG
    stored = pd.read_csv(folder / "runs.csv")
    assert results.runs["best"].tolist() == pytest.approx(stored["best"].tolist())
    page = results.report(folder).read_text(encoding="utf-8")
    assert all(f"The runs of {name} were made with values" in page for name in WRONG)
    assert "The runs of renamed" in " ".join(str(results.select(function="renamed")).split())
    assert "The runs of" not in str(results.select(function="cec2022-f1"))


@pytest.mark.parametrize("repeats", [1, 2])
def test_only_the_wrong_rows_are_run_again(folder, repeats):
    before = {path: path.read_bytes() for path in folder.glob("parts/*")}
    with pytest.warns(UserWarning, match=f"stored runs of {', '.join(WRONG)} were"):
        study(repeats=repeats).run(folder)
    assert all(path.read_bytes() == content for path, content in before.items())
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        study(repeats=repeats).run(folder)
        results = jaxdsa.load_results(folder)
    assert len(list(folder.glob("parts/*"))) == len(before) + 4 * repeats - 1
    numbers = np.repeat([1, 3, 5, 9], repeats)
    values = [cec2022.value(x, n) for x, n in zip(results.best_x, numbers, strict=True)]
    assert results.runs["best"].tolist() == pytest.approx(values, rel=1e-12)


def test_a_wrong_row_that_has_no_runs_yet_needs_no_warning(folder):
    for path in folder.glob("parts/00000[123]-*"):
        path.unlink()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert len(study().run(folder).runs) == 4


def test_new_results_are_not_reported_into_a_folder_of_wrong_runs(folder):
    before = (folder / "runs.csv").read_bytes()
    with pytest.raises(ValueError, match="CEC 2022 functions are of another revision"):
        study().run().report(folder)
    assert (folder / "runs.csv").read_bytes() == before


def test_a_label_cannot_pass_from_a_wrong_function_to_another(folder):
    other = [*STORED[:2], {"name": "cec2022-f4", "label": "renamed"}, STORED[3]]
    with pytest.raises(ValueError, match="code or data of renamed has changed"):
        study(other).run(folder)
