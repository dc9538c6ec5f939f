"""LaTeX tables, on made-up results."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from made_up import results

from jaxdsa._reports import document

NAMES = ["adaptive-dsa", "l-shade", "mealpy:OriginalGWO", "scipy:differential_evolution", *"abcde"]
AWKWARD = ["PSO-ω", "Müller & Søn ≤ 群", "W" * 150, "pso(inertia=0.5, social=2)", *"abcd"]


def written(folder, names, functions, **options):
    """The report's LaTeX files by name. Its figures are left out, as they take the time."""
    draws = np.random.default_rng(0)
    samples = {(n, f"f{i}"): draws.lognormal(0, 9, 8) for i in range(functions) for n in names}
    sections = results(samples, **options)._whole(None)
    document.write_report("", [part._replace(draw=None) for part in sections], folder)
    return {path.stem: path.read_text() for path in folder.glob("tables/*.tex")}


@pytest.mark.parametrize("count", [5, 8])
def test_up_to_eight_algorithms_are_one_table_with_a_caption_and_a_label(tmp_path, count):
    text = written(tmp_path / "my study", NAMES[:count], 3)["means-1"]
    assert text.count(r"\toprule") == 1 and r"\label{tab:my-study-means-1}" in text
    assert all(row.count("&") == count for row in text.splitlines() if row.endswith(r"\\"))
    (caption,) = re.findall(r"\\caption\{(.*)\}", text)
    for words in ("Dimension 2", "50 evaluations", "8 repeats", "rank-sum", "Holm", NAMES[0]):
        assert words in caption


def test_a_larger_table_is_cut_evenly_and_loses_no_cell(tmp_path):
    text = written(tmp_path, NAMES, 33)["means-1"]
    assert len(set(re.findall(r"\\label\{.*\}", text))) == 4
    assert sorted(re.findall(r"@\{\}l(r+)@", text)) == ["rrrr", "rrrr", "rrrrr", "rrrrr"]
    assert len(re.findall(r"\(\d\.\de[-+]\d+\)", text)) == 9 * 33


def test_tables_are_ascii_and_the_long_ones_are_in_short_blocks(tmp_path):
    texts = written(tmp_path, AWKWARD, 7)
    assert all(map(str.isascii, texts.values())) and r"PSO-$\omega$" in texts["means-1"]
    assert max(block.count("\\\\\n") for block in texts["rank-sum"].split(r"\toprule")) <= 48


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize(
    "columns, names, functions",
    [
        ("onecolumn", AWKWARD, 7),
        ("onecolumn", NAMES[:4], 30),
        ("twocolumn", NAMES[:8], 30),
        ("twocolumn", ["a", "b"], 7),
    ],
)
def test_tables_compile_and_fit(tmp_path, columns, names, functions):
    design = {"violation": [0] * 7 + [1], "inequalities": np.full((8, 3), -1.2345e-5)}
    arrays = dict.fromkeys(names, design | {"seconds": np.ones(8)})
    inputs = ""
    for folder, options in ("plain", {}), ("design", {"arrays": arrays}):
        texts = written(tmp_path / folder, names, 1 if options else functions, **options)
        fitting = (name for name in texts if columns == "onecolumn" or r"\caption" in texts[name])
        inputs += "".join(rf"\input{{{folder}/tables/{name}}}\clearpage" for name in fitting)
    opening = rf"\documentclass[{columns}]{{article}}\usepackage{{booktabs}}\begin{{document}}"
    (tmp_path / "all.tex").write_text(opening + inputs + r"\end{document}")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "all.tex"]
    finished = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout
    assert not re.search("Overfull|too large", finished.stdout), finished.stdout
