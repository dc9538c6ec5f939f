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


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks_run(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDSA_QUICK", "1")
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=900)
    assert "jaxdsa " + jaxdsa.__version__ in notebook.cells[2].outputs[-1].text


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


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_code_runs(page, tmp_path):
    for text in blocks(page, "toml"):
        (tmp_path / "study.toml").write_text(text)
    code = [*blocks(page, "python"), CLAIMS.get(page.stem, "")]
    (tmp_path / "page.py").write_text("\n".join(code), encoding="utf-8")
    finished = python(tmp_path, "page.py")
    assert finished.returncode == 0, finished.stderr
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
