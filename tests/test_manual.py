"""The notebooks at a reduced size, and the code in the README and the docs."""

import re

import nbclient
import nbformat
import pytest
from support import ROOT, python

import jaxdsa

pytestmark = pytest.mark.manual

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDSA_QUICK", "1")
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=900)
    assert "jaxdsa " + jaxdsa.__version__ in notebook.cells[2].outputs[-1].text


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_code_runs(page, tmp_path):
    for text in blocks(page, "toml"):
        (tmp_path / "study.toml").write_text(text)
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    finished = python(tmp_path, "page.py")
    assert finished.returncode == 0, finished.stderr


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / link).exists(), f"{page.name} links to {link}"


def test_the_example_study_is_valid():
    assert (
        repr(jaxdsa.Study.from_file(ROOT / "examples" / "study.toml"))
        == "<Study: 16 rows of 10 repeats>"
    )
