"""The notebooks at a reduced size, and the code in the README and the docs."""

import importlib.util
import re
import subprocess
import sys
import types
from unittest import mock

import jax
import nbclient
import nbformat
import pytest
from support import ROOT, python

import jaxdsa

pytestmark = pytest.mark.manual

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
CLAIMS = {
    "README": "assert abs(result.x - 1).max() < 5e-3 and result.nfev == 20_000",
    "api": """
first = jaxdsa.init(algorithm, problem, jax.random.split(jax.random.key(0), 20)[0])
assert len(set(best_values.tolist())) == 20 and 0 <= best_values[0] < first.best_fun
""",
    "choosing": "assert by_name == by_class != jaxdsa.PSO()",
    "constraints": """
assert abs(result.x.sum() - 1) < 2e-5 and result.violation == 0
assert abs(design.fun - 3**0.5) < 1e-4 and max(beam(design.x)[1]) <= 0
""",
    "dpo": """
import numpy as np

found = np.array([x for x, _ in result.optima(tolerance=0.01)])
minima = np.array([[-np.pi, 12.25], [np.pi, 2.25], [3 * np.pi, 2.25]])
assert (np.linalg.norm(found[:, None] - minima, axis=-1).min(axis=0) < 0.2).all()
""",
    "functions": """
assert design.violation == 0 and abs(design.fun - beam.minimum) < 1e-3
assert abs(result.fun - rosenbrock.minimum) < 1e-2
assert abs(moved(moved.optimum(10))) < 1e-4 and moved(0 * moved.optimum(10)) > 1
""",
    "l-shade": "assert 0 <= result.fun < 1e-6 and result.nfev == 20_000",
    "noise": """
true_value = jnp.sum((result.x - 1) ** 2)
assert true_value < 0.1 and abs(result.fun - true_value) < 4 * result.fun_error < 0.25
""",
    "own-algorithms": "assert result.fun < 1e-2 and result.fun < result.history[0]",
    "own-models": """
assert again.fun <= first.fun and again.x["layers"] == 3
assert jnp.mean(abs(fits.x["rate"] - rates) < 1e-2) > 0.9
""",
    "plain-python": """
serial = jaxdsa.minimize(simulate, [(-5, 5)] * 4, jit=False, max_evals=1000)
assert (serial.x == result.x).all() and type(chosen["bolt"]) is int
assert optimizer.result.nfev == 1000 and optimizer.result.fun < 0.1
""",
    "reports": """
from pathlib import Path

assert list(chosen.table().columns) == ["function", "abc", "pso"]
assert list(chosen.table()["function"]) == ["sphere", "ackley", "wins/ties/losses"]
assert "selection" in Path("results/for-the-paper/report.html").read_text("utf-8")
""",
    "scaling": """
import numpy as np

alone = jaxdsa.minimize(sphere, box, algorithm="pso", repeats=6)
assert len(jax.devices("cpu")) == 2 and result.x.shape == (6, 10)
np.testing.assert_allclose(result.history[:, :3], alone.history[:, :3], rtol=1e-4)
""",
    "stopping": """
unbroken = jaxdsa.minimize(simulate, [(-5, 5)] * 4, jit=False, max_evals=2000)
assert sure.fun < nearest.fun and 500 < stopped.nfev < 600 and (result.x == unbroken.x).all()
""",
    "studies": """
assert len(results.runs) == 3 * 2 * 20 and (results.runs["nfev"] == 5000).all()
assert jaxdsa.load_results("results/first").table().equals(results.table())
assert len(contest.runs) == 2 * 5 and (contest.runs["nfev"] == 500).all()
assert contest.select(algorithm="nelder_mead").runs["best"].median() < 1e-4
""",
    "fitting": """
truth = {"height": 2.0, "damping": 0.3, "rate": 4.0}
assert all(abs(fit.x[name] - truth[name]) < 3 * fit.x_error[name] for name in truth)
assert (table["low"] < table["value"]).all() and (table["value"] < table["high"]).all()
""",
    "costly": "assert len(trials) == 40 and trials['error'].isna().all() and result.fun < 0.5",
    "pareto": "assert len(front) == 40 and max(beam(front.x)[1][0]) <= 1e-6",
    "tutorial": """
assert abs(result.x - jnp.array([1, -2])).max() < 1e-3
assert all(abs(fit.x[name] - truth[name]) < 3 * fit.x_error[name] for name in truth)
assert abs(tuned.fun - new_costs.mean()) < 4 * tuned.fun_error < tuned.fun - new_costs.min()
assert list(results.table().iloc[-1, -2:]) == ["0/0/3", "0/0/3"]
""",
}
"""What a page's text says of its results, checked after its code."""
UNSTEADY = {"fitting", "pareto", "tutorial"}
"""These pages show digits that depend on rounding. All others must print what they show."""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def shows_a_picture(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    return any("image/png" in output.get("data", ()) for output in outputs)


PAGES_WITH_CODE = [page for page in PAGES if blocks(page, "python")]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks_run(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDSA_QUICK", "1")
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=900)
    assert "jaxdsa " + jaxdsa.__version__ in notebook.cells[2].outputs[-1].text
    assert shows_a_picture(notebook)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks_are_stored_with_a_picture(path):
    assert shows_a_picture(nbformat.read(path, as_version=4))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks_are_stored_run_small_and_free_of_local_paths(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    stored = [cell for cell in cells if "unstored" not in cell.metadata.get("tags", ())]
    assert [cell.execution_count for cell in stored] == list(range(1, len(stored) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert len(outputs) >= 3 and path.stat().st_size < 250_000
    assert not any(output.output_type == "error" for output in outputs)
    texts = [output.get("text") or output.data["text/plain"] for output in outputs]
    assert not re.findall(r"(?<![\w./])/\w+/\S*|\b[A-Z]:\\\S*|site-packages", "\n".join(texts))


def test_every_page_with_code_has_claims():
    assert sorted(page.stem for page in PAGES_WITH_CODE) == sorted(CLAIMS)
    assert all(re.search("^assert ", claims, re.M) for claims in CLAIMS.values())


@pytest.mark.parametrize("page", PAGES_WITH_CODE, ids=lambda p: p.stem)
def test_code_does_what_its_page_says(page, tmp_path):
    for text in blocks(page, "toml"):
        (tmp_path / "study.toml").write_text(text)
    code = [*blocks(page, "python"), CLAIMS[page.stem]]
    (tmp_path / "page.py").write_text("\n".join(code), encoding="utf-8")
    finished = python(tmp_path, "page.py")
    assert finished.returncode == 0, finished.stdout + finished.stderr
    if page.stem not in UNSTEADY:
        for shown in blocks(page, "text"):
            assert shown in finished.stdout
    for picture in tmp_path.glob("*.png"):
        assert f"](images/{picture.name})" in page.read_text(encoding="utf-8")


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"


def test_the_example_study_is_valid():
    assert (
        repr(jaxdsa.Study.from_file(ROOT / "examples" / "study.toml"))
        == "<Study: 16 rows of 10 repeats>"
    )


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_on_colab_the_first_cell_asks_for_the_wheel_and_installs_it(path, tmp_path, monkeypatch):
    wheel, commands, find = "jaxdsa-1-py3-none-any.whl", [], importlib.util.find_spec
    files = types.SimpleNamespace(upload=(tmp_path / wheel).touch)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(importlib.util, "find_spec", lambda n: None if n == "jaxdsa" else find(n))
    monkeypatch.setattr(subprocess, "run", lambda command, check: commands.append(command))
    cell = nbformat.read(path, as_version=4).cells[1].source
    with pytest.raises(RuntimeError, match="pip wheel"):
        exec(cell, {})
    for name in ("google.colab", "google.colab.files"):
        monkeypatch.setitem(sys.modules, name, files)
    exec(cell, {})
    assert wheel in commands[0] and any(word.startswith("jax==") for word in commands[0])


@pytest.mark.parametrize("missing", ["gymnax", "six", None])
def test_gymnax_is_installed_with_six_unless_it_imports(missing, tmp_path, monkeypatch):
    """The gymnax that stands in here imports six, as the one that pip chooses for JAX 0.12 does."""
    (tmp_path / "gymnax.py").write_text("import six")
    (tmp_path / "six.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    cells = nbformat.read(ROOT / "notebooks" / "3-your-own-model.ipynb", as_version=4).cells
    (cell,) = (cell.source for cell in cells if '"gymnax"' in cell.source)
    with mock.patch.dict(sys.modules), mock.patch.object(subprocess, "run") as run:
        for name in ("gymnax", "six"):
            sys.modules.pop(name, None)
        sys.modules.update({missing: None} if missing else {})
        exec(cell, {"importlib": importlib, "subprocess": subprocess, "sys": sys})
    assert run.call_count == bool(missing)
    if missing:
        assert {"gymnax", "six", f"jax=={jax.__version__}"} <= set(run.call_args.args[0])
