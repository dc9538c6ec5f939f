"""Study files, as people write and save them."""

import sys

import pytest

import jaxdsa
from jaxdsa._studies.description import described

CLEAN = """algorithms = ["dsa", { name = "pso", inertia = [0.5, 0.7], per_coordinate = true }]
functions = ["sphere"]  # café
dims = [3]
max_evals = [10000]
bounds = [-5, 5]
"""


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.upper().encode(),
        CLEAN.replace('["sphere"]', "“F1”").replace("[3]", "3").replace("[10000]", "1e4").encode(),
        CLEAN.replace("max_evals = [10000]", 'Max-Evals = "1e4"').encode(),
    ],
)
@pytest.mark.filterwarnings("error")
def test_study_files_as_people_save_them(tmp_path, content):
    (tmp_path / "clean.toml").write_bytes(CLEAN.encode())
    (tmp_path / "typed.toml").write_bytes(content)
    clean, typed = (
        jaxdsa.Study.from_file(tmp_path / f"{stem}.toml") for stem in ("clean", "typed")
    )
    assert described(typed._plan) == described(clean._plan)


def test_a_guessed_code_page_is_said_where_it_changes_a_value(tmp_path):
    text = 'algorithms = { name = "pso", label = "PSO-ω" }\nfunctions = "sphere"\ndims = 2'
    (tmp_path / "greek.toml").write_bytes(text.encode("cp1253"))
    with pytest.warns(UserWarning, match="gives 'PSO-ù'.*save it as UTF-8"):
        jaxdsa.Study.from_file(tmp_path / "greek.toml")


@pytest.mark.slow
def test_each_study_file_gets_the_module_beside_it_as_it_is_now(tmp_path):
    for folder, offset in [("a", 0), ("b", 1000), ("a", 2000)]:
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "random.py").write_text(f"def f(x): return x.sum() * 0 + {offset}")
        text = (
            'algorithms = "pso"\nfunctions = "random:f"\ndims = 2\nbounds = [0, 1]\nmax_evals = 10'
        )
        (tmp_path / folder / "s.toml").write_text(text)
        assert set(jaxdsa.Study.from_file(tmp_path / folder / "s.toml").run().runs["best"]) == {
            offset
        }


def from_text(folder, **changes):
    keys = {"algorithms": '"pso"', "functions": '"sphere"', "dims": "3"} | changes
    (folder / "s.toml").write_text("".join(f"{key} = {value}\n" for key, value in keys.items()))
    return jaxdsa.Study.from_file(folder / "s.toml")


@pytest.mark.parametrize(
    "text, budgets",
    [
        ('"10000*D"', [30_000]),
        ('"D × 1e4"', [30_000]),
        ('"10,000 d"', [30_000]),
        ('["100*D^2", "300*D", 50]', [900, 50]),
        ("10.0", [10]),
    ],
)
def test_budgets(tmp_path, text, budgets):
    assert [row.max_evals for row in from_text(tmp_path, max_evals=text)._plan.rows] == budgets


@pytest.mark.parametrize(
    "changes, complaint",
    [
        ({"max_evals": "10.000"}, "may mean 10 or 10000"),
        ({"max_evals": '"2.500*D"'}, "may mean 2.5 or 2500"),
        ({"max_evals": "10,000"}, "not valid TOML.*max_evals = 10,000"),
        ({"algorithms": '{name = "pso", population = "1.000"}'}, "may mean 1 or 1000"),
        ({"algorithms": '{name = "pso", inertia = 0.5, Inertia = 0.9}'}, "set twice"),
        ({"functions": '{name = "sphere", skip-infeasible = 1, skip_infeasible = 0}'}, "twice"),
        ({"dims": "[" * 2000 + "]" * 2000}, "nested too deeply"),
        ({"dims": '"' + "1" * 10**6 + 'x"'}, "dims must be a number"),
        ({"dims": "9" * 400}, "too large"),
        ({"algorithms": '"' + "x" * 10**6 + '"'}, "Unknown algorithm"),
        ({"functions": '"' + "x" * 10**6 + ':f"'}, "Cannot import"),
        ({"functions": '{name = "sphere", stochastic = true}'}, "takes no key. Drop it"),
        ({"runs": "5"}, "it is called 'repeats'"),
        ({"budget": "5"}, "it is called 'max_evals'"),
        ({"algorithms": '"cma-es"'}, "it is called 'pycma'"),
    ],
)
def test_a_mistake_gets_one_short_line_with_the_cure(tmp_path, changes, complaint):
    with pytest.raises(ValueError, match=complaint) as caught:
        from_text(tmp_path, **changes)
    assert len(str(caught.value)) <= 500 and "\n" not in str(caught.value)


def test_three_decimals_are_no_mistake_in_a_real_number(tmp_path):
    study = from_text(tmp_path, algorithms='{name = "pso", social = 1.492}', bounds="[0, 2.048]")
    assert study._plan.rows[0].algorithm.social == 1.492


def test_a_missing_peer_gets_the_command_that_installs_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cma", None)
    with pytest.raises(ValueError, match="pip install cma"):
        from_text(tmp_path, algorithms='"pycma"')


@pytest.mark.parametrize("label", ["改良、版", "表"])
def test_an_encoding_that_cannot_be_read_gets_the_cure(tmp_path, label):
    text = f'functions = "sphere"\ndims = 2\nalgorithms = {{name = "pso", label = "{label}"}}'
    (tmp_path / "s.toml").write_bytes(text.encode("shift-jis"))
    with pytest.raises(ValueError, match="save it as UTF-8"):
        jaxdsa.Study.from_file(tmp_path / "s.toml")


def test_too_many_dimensions_are_blamed_on_dims(tmp_path):
    with pytest.raises(ValueError, match="Lower dims"):
        from_text(tmp_path, dims="1000000000")
