"""What the commands print, and `jaxdsa report` on stored results."""

import errno
import shutil

import numpy as np
import pandas as pd
import pytest
from made_up import results
from support import DATA

from jaxdsa._cli import commands, main
from jaxdsa._reports import document, tables
from jaxdsa._storage import archive


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    monkeypatch.setattr(document, "_write_figure", lambda *_: "")


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(DATA / "results-own-v2", tmp_path / "stored")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "names, functions, lowest",
    [
        (["pso", "ga"], 3, 2),
        ([f"a{i}" for i in range(30)], 2, 2),
        (["改进" * 30, "W" * 150], 2, 2),
        (["pso", "ga"], 40, -9),  # each function gets a warning
    ],
)
@pytest.mark.filterwarnings("ignore:No installed font")
def test_one_screen_ends_on_the_verdict_and_the_path(tmp_path, capsys, names, functions, lowest):
    values = {name: lowest + 10 * i + np.arange(8.0) for i, name in enumerate(names)}
    made = results({(name, f"f{j}"): values[name] for j in range(functions) for name in names})
    commands._present(made, tmp_path, full=False)
    *lines, path = capsys.readouterr().out.splitlines()
    assert len(lines) < 45 and max(map(tables.columns_of, lines)) <= 100
    assert path == str(tmp_path / "report.html")
    assert "did best" in " ".join("\n".join(lines).split("\n\n")[-2].split())
    assert any("more notes are in the report" in line for line in lines) == (lowest < 0)


def test_a_flag_prints_the_full_tables_before_the_verdict(stored, capsys):
    assert main(["report", str(stored), "--full"]) == 0
    printed = capsys.readouterr().out
    assert printed.index("Summary") < printed.index("The study") < printed.index("Verdict")


def test_a_subset_goes_beside_the_whole_report_and_leaves_no_outdated_table(stored, capsys):
    before, runs = contents(stored), pd.read_csv(stored / "runs.csv")
    algorithm, function = runs.iloc[-1][["algorithm", "function"]]
    assert main(["report", str(stored), "--functions", function]) == 0
    tables = stored / "selection" / "tables"
    (tables / "mine.tex").write_text("")
    assert (tables / "rank-sum.tex").exists()
    assert main(["report", str(stored), "--algorithms", algorithm]) == 0
    assert set(pd.read_csv(stored / "selection" / "runs.csv")["algorithm"]) == {algorithm}
    assert (tables / "mine.tex").exists() and not (tables / "rank-sum.tex").exists()
    assert main(["report", str(stored), "--algorithms", algorithm, "--out", str(stored)]) == 1
    assert "holds a whole study" in capsys.readouterr().err
    assert before.items() <= contents(stored).items()


@pytest.mark.parametrize("number", [errno.EACCES, errno.EROFS])
def test_a_read_only_folder_is_named_and_out_writes_elsewhere(stored, monkeypatch, capsys, number):
    def refusing(path, mode):  # permissions would not stop root, as whom CI may run
        if "w" in mode and stored in path.parents:
            raise OSError(number, "Not allowed", str(path))
        return open(path, mode)

    monkeypatch.setattr(archive, "open", refusing, raising=False)
    before = contents(stored)
    assert main(["report", str(stored)]) == 1
    line = capsys.readouterr().err.splitlines()[-1]
    assert f"{stored} (" in line and "--out" in line and "unfinished" not in line
    assert main(["report", str(stored), "--out", str(stored.with_name("other"))]) == 0
    assert (stored.with_name("other") / "report.html").exists() and contents(stored) == before
