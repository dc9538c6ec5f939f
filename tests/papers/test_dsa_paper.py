"""The DSA paper's whole study, from the command line."""

import contextlib
import io
import re
import types

import pandas as pd
import pytest
from support import DATA, compilations

import jaxdsa
from jaxdsa import _papers
from jaxdsa._cli import main, runtime
from jaxdsa._studies.batches import cut_into_batches, grouped_into_calls

CELL = ["algorithm", "function", "dim", "population", "max_evals"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, printed = tmp_path_factory.mktemp("dsa"), io.StringIO()
    with (
        pytest.MonkeyPatch.context() as patch,
        contextlib.redirect_stdout(printed),
        compilations() as compiled,
    ):
        patch.setattr(runtime, "keep_compiled_programs", lambda: None)
        assert main(["reproduce", "dsa", "--out", str(folder)]) == 0
    runs = pd.read_csv(folder / "runs.csv")
    return types.SimpleNamespace(
        folder=folder, text=printed.getvalue(), compiled=compiled, runs=runs
    )


@pytest.mark.parametrize("row", ["dsa", "dsa-paper-budget", "pso", "ga", "abc"])
def test_medians_lie_within_an_independent_implementation_s_quartiles(study, row):
    quartiles = pd.read_csv(DATA / "prototype-quartiles.csv", comment="#").set_index(CELL).loc[row]
    medians = study.runs.groupby(CELL)["best"].median().loc[row].loc[quartiles.index]
    assert len(medians) == 40
    assert medians.between(quartiles["q25"] / 1.5, quartiles["q75"] * 1.5).sum() >= 33


def test_every_evaluation_is_counted(study):
    generous = study.runs["algorithm"] == "dsa-paper-budget"
    assert len(study.runs) == 6 * 40 * 20
    assert (study.runs["nfev"] == study.runs["max_evals"])[~generous].all()
    assert set(study.runs["nfev"][generous]) == {10 + 333 * 100, 10 + 666 * 100, 20 + 333 * 200}


def test_one_program_for_each_algorithm_and_shape(study):
    assert len([name for name in study.compiled if "run_call" in name]) == 5 * 3


def test_on_an_accelerator_it_is_few_calls_and_few_loops_in_a_row(study, as_accelerator):
    plan = _papers.get("dsa").plan(None, 0, "float64")
    calls = grouped_into_calls(plan, cut_into_batches(plan, 1, 2**32), 2**32)
    loops = study.runs["nit"].to_numpy().reshape(-1, 20).max(axis=1)
    longest = [max(loops[batch.rows].max() for batch in call.batches) for call in calls]
    assert len(calls) == 15 and sum(longest) <= 20_000


def test_it_prints_one_screen_that_ends_on_the_verdict_and_the_report(study):
    *lines, path = study.text.splitlines()
    assert len(lines) < 45 and max(map(len, lines)) <= 100
    assert path == str(study.folder / "report.html")
    assert re.search(r"DSA \(stated budget\)[^.]* do not reproduce", " ".join(lines[-5:]))


def test_it_has_the_tables_and_findings_and_draws_the_figures(study):
    text = " ".join(str(jaxdsa.load_results(study.folder)).split())
    for words in (
        *(f"Table {n}:" for n in range(2, 10)),
        "rank-sum",
        "not the paper's",
        "FITEE.1500287",
    ):
        assert words in text
    assert "4.10e-02 " in text  # the printed mean of DSA on the first cell
    assert all((study.folder / "figures" / f"fig-{n}.png").exists() for n in range(7, 11))
    assert text.startswith("What reproduces") and "sphere printed best level worse worse" in text
    page = (study.folder / "report.html").read_text()
    assert "dsa-paper-budget</t" not in page and 'class="number match">* ' in page


def test_the_default_never_stalls_on_noise_that_it_was_not_told_of(study):
    own = study.runs.query("algorithm == 'adaptive-dsa' and function == 'quartic-noise'")
    assert len(own) == 80 and own["best"].max() < 1
