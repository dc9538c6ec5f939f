"""Results folders, and the stored files that every later version must open."""

import json
import linecache
import shutil

import filelock
import numpy as np
import pandas as pd
import pytest
import stored_calls
from support import DATA, sphere

import jaxdsa


def study(**options):
    small = {"dims": 3, "max_evals": [100, 200, 300], "repeats": 4, "bounds": (-5, 5)}
    return jaxdsa.Study(**{"algorithms": "pso", "functions": "sphere"} | small | options)


def untimed(results):
    return results.runs.drop(columns="seconds")


def contents(folder):
    return {
        path: path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file() and path.name != ".lock"
    }


def test_a_folder_records_its_study_and_loads_whole(tmp_path):
    results, loaded = study().run(tmp_path), jaxdsa.load_results(tmp_path)
    pd.testing.assert_frame_equal(loaded.runs, results.runs)
    pd.testing.assert_frame_equal(loaded.history(), results.history())
    assert pd.read_csv(tmp_path / "runs.csv", converters={"best": float})["best"].equals(
        results.runs["best"]
    )
    assert json.loads((tmp_path / "study.json").read_text())["format_version"] == 3
    assert {"seed", "dtype", "devices", "rows"} <= set(loaded.info) and "jax" in loaded.info[
        "versions"
    ]


def test_after_a_full_disk_the_same_study_resumes(tmp_path, monkeypatch):
    written, savez = [], np.savez

    def filling(file, **arrays):
        if written:
            file.write(b"half")
            raise OSError(28, "No space left on device")
        written.append(savez(file, **arrays))

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(np, "savez", filling)
        study().run(tmp_path)
    (kept,) = (tmp_path / "parts").iterdir()
    inode = kept.stat().st_ino
    with pytest.warns(UserWarning, match="8 runs are missing"):
        assert len(jaxdsa.load_results(tmp_path).runs) == 4
    pd.testing.assert_frame_equal(untimed(study().run(tmp_path)), untimed(study().run()))
    assert kept.stat().st_ino == inode


def flip_a_byte(folder):
    path = min((folder / "parts").iterdir())
    data = bytearray(path.read_bytes())
    data[data.index(np.load(path)["x"].tobytes())] ^= 0xFF
    path.write_bytes(data)


def hide_the_last_array(folder):
    path = min((folder / "parts").iterdir())
    data = bytearray(path.read_bytes())
    last_but_one = data.rindex(b"PK\1\2", 0, data.rindex(b"PK\1\2"))
    data[last_but_one + 32] = 0xFF  # the length of its comment
    path.write_bytes(data)


def edit_manifest(old, new):
    def edit(folder):
        (folder / "study.json").write_text((folder / "study.json").read_text().replace(old, new))

    return edit


@pytest.mark.parametrize(
    "harm, complaint",
    [
        (flip_a_byte, "is damaged.*Delete it"),
        (hide_the_last_array, "is damaged.*Delete it"),
        (edit_manifest("}", ""), "study.json is damaged"),
        (edit_manifest('"seed": 0', '"seed": 1'), "study.json is damaged"),
        (edit_manifest('"format_version": 3', '"format_version": 4'), "newer jaxdsa"),
        (edit_manifest('"earlier": {}', '"earlier": {"0": [0]}'), "study.json is damaged"),
        (lambda folder: (folder / "study.json").unlink(), "no study.json"),
    ],
)
def test_damaged_and_newer_folders_are_refused_and_kept(tmp_path, harm, complaint):
    study().run(tmp_path)
    harm(tmp_path)
    before = contents(tmp_path)
    for attempt in (study().run, jaxdsa.load_results):
        with pytest.raises(ValueError, match=complaint):
            attempt(tmp_path)
    assert contents(tmp_path) == before


def test_another_study_s_folder_and_one_in_use_are_refused(tmp_path):
    study().run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="different study: seed is 0 there and 1 here"):
        study(seed=1).run(tmp_path)
    with filelock.FileLock(tmp_path / ".lock"), pytest.raises(ValueError, match="in use"):
        study().run(tmp_path)
    with pytest.raises(ValueError, match="different study"):
        study(seed=1).run().report(tmp_path)
    assert contents(tmp_path) == before


def test_a_function_with_other_data_is_another_study(tmp_path):
    def centred_on(centre):
        return lambda x: sphere(x - centre)

    study(functions=centred_on(1.0)).run(tmp_path)
    assert len(study(functions=centred_on(1.0)).run(tmp_path).runs) == 12
    with pytest.raises(ValueError, match="code or data of lambda, D=3 has changed"):
        study(functions=centred_on(2.0)).run(tmp_path)


OWN = """def helper(x):
    return x - 1

def bowl(x):
    return (helper(x) ** 2).sum()
"""


@pytest.mark.parametrize(
    "jit, old, new, resumes",
    [
        ("true", "def bowl(x):", "def bowl(x):  # a comment", True),
        ("true", "x - 1", "x - 3", False),
        ("true", "x - 1", "(x - 1) * (abs(x - 1).max() > 0.7)", False),  # near the optimum alone
        ("false", "def bowl(x):", "def bowl(x):  # a comment", True),
        ("false", "** 2", "** 4", False),
    ],
)
def test_an_edited_function_is_refused_and_a_comment_is_not(tmp_path, jit, old, new, resumes):
    (tmp_path / "s.toml").write_text(
        f'algorithms = "pso"\nfunctions = {{name = "own:bowl", jit = {jit}}}\n'
        "dims = 3\nbounds = [-5, 5]\nmax_evals = 300\nrepeats = 4"
    )

    def run(source):
        (tmp_path / "own.py").write_text(source)
        linecache.checkcache()
        return jaxdsa.Study.from_file(tmp_path / "s.toml").run(tmp_path / "out")

    first, before = run(OWN), contents(tmp_path / "out")
    if resumes:
        pd.testing.assert_frame_equal(run(OWN.replace(old, new)).runs, first.runs)
    else:
        with pytest.raises(ValueError, match=r"code or data of bowl.* has changed"):
            run(OWN.replace(old, new))
    assert contents(tmp_path / "out") == before


@pytest.mark.slow
def test_one_study_follows_a_helper_that_changes_between_its_runs(monkeypatch):
    same = study(functions=stored_calls.bowl, max_evals=300)
    assert np.median(same.run().best_x) == pytest.approx(1, abs=0.2)
    monkeypatch.setitem(stored_calls.CENTRE, "at", 3.0)
    assert np.median(same.run().best_x) == pytest.approx(3, abs=0.2)


@pytest.mark.slow
def test_a_study_grows_and_makes_only_the_new_runs(tmp_path):
    calls = []

    def counted(x):
        calls.append(x)
        return float(x @ x)

    own = {"name": counted, "jit": False}
    study(functions=["sphere", own], max_evals=100, repeats=2).run(tmp_path)
    first_parts = contents(tmp_path / "parts")
    study(functions=["step", "sphere", own], max_evals=100, repeats=2).run(tmp_path)
    larger = study(algorithms=["ga", "pso"], functions=[own, "step", "sphere"], max_evals=100)
    grown = larger.run(tmp_path)
    assert len(calls) == 2 * 4 * 100 and first_parts.items() <= contents(tmp_path / "parts").items()
    assert sum(len(np.load(path)["row"]) for path in tmp_path.glob("parts/*")) == 24
    pd.testing.assert_frame_equal(jaxdsa.load_results(tmp_path).runs, grown.runs)
    pd.testing.assert_frame_equal(untimed(grown), untimed(larger.run()), rtol=1e-3)
    with pytest.raises(ValueError, match=r"it also has ga on counted.*list that too"):
        study(functions=[own, "step", "sphere"], max_evals=100).run(tmp_path)
    with pytest.raises(ValueError, match="it has 4 repeats"):
        study(repeats=3).run(tmp_path)


def test_a_wrong_minimum_gets_a_warning_and_is_corrected_without_a_run(tmp_path):
    sunken = jaxdsa.functions.Benchmark("sunken", lambda x: sphere(x) - 7, -5, 5)
    with pytest.warns(UserWarning, match="beyond its stated minimum of 0"):
        assert study(functions=sunken).run(tmp_path).summary()["success_rate"].isna().all()
    parts, corrected = contents(tmp_path / "parts"), {"name": sunken, "minimum": -7, "target": 5}
    assert study(functions=corrected).run(tmp_path).summary()["success_rate"].min() == 1
    assert contents(tmp_path / "parts") == parts


def test_a_row_never_mixes_two_revisions_of_its_algorithm(tmp_path, monkeypatch):
    first = study().run(tmp_path)
    monkeypatch.setattr(jaxdsa.PSO, "revision", 2)
    pd.testing.assert_frame_equal(study().run(tmp_path).runs, first.runs)
    with pytest.warns(UserWarning, match=r"revisions \[1, 2\]"):
        study(max_evals=[100, 200, 300, 400]).run(tmp_path)
    kept = contents(tmp_path / "parts")
    with pytest.warns(UserWarning, match="and 2 more rows began with another revision"):
        results = study(max_evals=[100, 200, 300, 400], repeats=8).run(tmp_path)
    assert {row["revision"] for row in results.info["rows"]} == {2}
    assert kept.items() <= contents(tmp_path / "parts").items()
    assert sum(len(np.load(path)["row"]) for path in tmp_path.glob("parts/*")) == 12 + 32


@pytest.mark.filterwarnings("ignore:.*(luckiest noisy draw|noisy function|revisions)")
@pytest.mark.parametrize("version", [1, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 3))])
@pytest.mark.parametrize("kind", ["results", "results-own"])
def test_stored_folders_open_report_resume_and_grow(tmp_path, kind, version):
    folder = shutil.copytree(DATA / f"{kind}-v{version}", tmp_path / "results")
    expected, before = (
        pd.read_csv(folder / "runs.csv", converters={"best": float}),
        contents(folder),
    )
    loaded = jaxdsa.load_results(folder)
    pd.testing.assert_frame_equal(loaded.runs[expected.columns], expected, check_dtype=False)
    assert loaded.runs["best"].equals(expected["best"]) and contents(folder) == before
    assert "Verdict" in loaded.report(folder).read_text()

    arguments, last = stored_calls.STUDIES[kind], len(expected) // 4 - 2
    next(folder.glob(f"parts/{last:06d}-*")).unlink()  # pso's, whose numbers never change
    resumed = jaxdsa.Study(**arguments).run(folder)
    np.testing.assert_allclose(resumed.runs["best"], expected["best"], rtol=1e-2)
    jaxdsa.Study(**arguments | {"algorithms": ["ga", *arguments["algorithms"]]}).run(folder)
    grown = jaxdsa.load_results(folder).runs
    assert grown.query("algorithm != 'ga'")["best"].tolist() == resumed.runs["best"].tolist()


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_folder_refuses_a_function_that_has_changed(tmp_path, monkeypatch, version):
    folder = shutil.copytree(DATA / f"results-own-v{version}", tmp_path / "results")
    monkeypatch.setitem(stored_calls.CENTRE, "at", 1.5)
    with pytest.raises(ValueError, match="code or data of bowl"):
        jaxdsa.Study(**stored_calls.STUDIES["results-own"]).run(folder)
