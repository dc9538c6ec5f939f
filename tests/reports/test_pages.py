"""Tables, figures and exports, on made-up results."""

import io
import re
import warnings

import numpy as np
import pytest
from made_up import results
from matplotlib import font_manager, get_data_path
from matplotlib.text import Text

from jaxdsa._display import figures
from jaxdsa._reports import sections, tables

STEPS = np.arange(1, 9.0)
THREE = {
    (name, function): scale * STEPS + offset
    for function, offsets in {"f": (10, 0, 20), "g": (0, 0, 30)}.items()
    for name, scale, offset in zip("abc", (1, 1.01, 1), offsets, strict=True)
}


def test_the_table_has_means_signs_and_totals():
    assert results(THREE).table().values.tolist() == [
        ["f", "14.50 (2.4)", "4.54 (2.5) +", "24.50 (2.4) -"],
        ["g", "4.50 (2.4)", "4.54 (2.5) =", "34.50 (2.4) -"],
        ["wins/ties/losses", "", "1/1/0", "0/0/2"],
    ]
    assert results(THREE).table("c").iloc[-1].tolist()[1:] == ["2/0/0", "2/0/0", ""]


@pytest.mark.parametrize("minimum", [300.0, None])
def test_cells_near_a_large_minimum_are_told_apart(minimum):
    samples = {("a", "f"): 300.001 + 1e-5 * STEPS, ("b", "f"): 300.003 + 1e-5 * STEPS}
    made = results(samples, target=None, minimum=minimum)
    first, second = (text.split()[0] for text in made.table().iloc[0, 1:])
    assert first != second and float(first) == pytest.approx(300.001 - (minimum or 0), abs=1e-4)
    assert "300.001 " in str(made).partition("Summary")[2]


def test_a_column_has_one_format():
    formats = [[1, 2000], [0.5, 120.25], [1e-9, 3.5], [np.inf, np.nan]]
    assert list(map(tables.number_format, formats)) == [",.0f", ",.3f", ".2e", ",.0f"]


def test_the_verdict_a_picture_and_links_come_first_and_headers_are_words(tmp_path):
    assert " ".join(str(results(THREE)).split()).startswith(
        "Verdict ------- a and b share the first place"
    )
    page = results(THREE).report(tmp_path).read_text()
    places = [page.index(part) for part in ("share the first place", "<img", "<nav>", "<table")]
    assert places == sorted(places)
    links = re.findall('href="#([^"]*)', page)
    assert len(links) > 5 and all(f'id="{link}"' in page for link in links)
    assert not [header for header in re.findall("<th[^>]*>([^<]*)", page) if "_" in header]
    assert {path.stem for path in tmp_path.glob("figures/*.pdf")} == {
        path.stem for path in tmp_path.glob("figures/*.png")
    }
    assert b"/Type3" not in (tmp_path / "figures" / "box-1.pdf").read_bytes()


def test_a_larger_budget_is_said_wherever_its_algorithm_appears():
    made = results(THREE, arrays={"b": {"nfev": [165] * 8}})
    assert not re.search(r"(?<![\w-])b\b(?!\s\(3\.3×\sbudget\))", str(made))
    assert made.ranks().set_index("algorithm")["budget_factor"]["b"] == 3.3
    assert made.compare()["other_budget_factor"].max() == 3.3
    assert "b (3.3× budget)" in [text.get_text() for text in made.plot().legends[0].texts]


def test_boxes_are_labelled_and_show_the_quartiles_of_the_values():
    samples = {("a", "f"): [0, 0, 1, 1], ("b", "f"): [1, 2, 3, 4], ("c", "f"): [1e-16] * 4}
    (panel,) = results(samples).plot("box").axes
    (medians,) = (lines for lines in panel.collections if lines.get_label() == "median")
    assert [line[0, 1] for line in medians.get_segments()][:2] == [0.5, 2.5]
    assert [label.get_text() for label in panel.get_xticklabels()] == ["a", "b", "c"]
    assert panel.get_ylim()[0] > 1e-3 and "1e-16" in panel.texts[0].get_text()


@pytest.mark.parametrize("kind", ["box", "convergence"])
@pytest.mark.parametrize("draws", [{}, {"standard_error": [1e-3] * 8}], ids=["plain", "noisy"])
def test_one_far_worse_algorithm_does_not_flatten_the_others(kind, draws):
    medians = dict(zip("abcdef", [1.5e9, 2.5, 3e3, 8e3, 8e4, 0.02], strict=True))
    samples = {(name, "f"): median * STEPS / 4.5 for name, median in medians.items()}
    (panel,) = results(samples, arrays=dict.fromkeys(medians, draws)).plot(kind).axes
    low, high = panel.get_ylim()
    assert panel.get_yscale() == "log" and low < 0.02 and high > 1.5e9 and not panel.texts


def test_noise_about_the_minimum_keeps_a_linear_axis():
    samples = {("a", "f"): (STEPS - 5) / 10, ("b", "f"): STEPS / 10}
    made = results(samples, arrays={name: {"standard_error": [0.2] * 8} for name in "ab"})
    (panel,) = made.plot("box").axes
    assert panel.get_yscale() == "linear" and panel.get_ylim()[0] < -0.4


def test_log_axes_are_real_and_a_filter_changes_no_style():
    made = results(THREE)
    (panel,) = made.plot(function="f").axes
    panel.set_ylim(1e-8, 1e5)
    assert panel.get_yscale() == "log" and 1e-8 <= min(panel.get_yticks()) < 1e-4
    looks = {
        line.get_label(): (line.get_color(), line.get_linestyle(), line.get_marker())
        for line in panel.lines
    }
    assert all(len(set(column)) == 3 for column in zip(*looks.values(), strict=True))
    (line,) = made.plot(function="f", algorithm="c").axes[0].lines
    assert (line.get_color(), line.get_linestyle(), line.get_marker()) == looks["c"]
    assert line.get_ydata()[-1] == 24.5


def glyph_warnings(figure):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure.savefig(io.BytesIO())
    return [str(warning.message) for warning in caught if "Glyph" in str(warning.message)]


@pytest.mark.parametrize("kind", ["convergence", "box", "ranks"])
def test_a_label_gets_a_font_that_has_its_characters_and_stays_text(kind):
    # Matplotlib's default font lacks the hiragana, and the STIX font that it ships has it.
    figure = results({("のGWO", "の"): STEPS, ("$x^2$", "の"): STEPS}).plot(kind)
    assert not glyph_warnings(figure)
    assert any(r"\$x^2\$" in text.get_text() for text in figure.findobj(Text))


@pytest.mark.slow
def test_a_label_that_no_font_has_is_named_in_a_warning(monkeypatch, tmp_path):
    shipped = [f for f in font_manager.fontManager.ttflist if get_data_path() in f.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", shipped)
    monkeypatch.setattr(font_manager, "findSystemFonts", list)
    monkeypatch.setattr(figures, "_family_with", figures._family_with.__wrapped__)
    made = results({("改进GWO", "f"): STEPS})
    for draw in (made.plot, lambda: made.report(tmp_path)):
        with pytest.warns(UserWarning, match="No installed font .* '改进GWO'") as caught:
            draw()
        assert len(caught) == 1


def test_iohinspector_reads_the_export(tmp_path):
    import iohinspector

    made = results({("../a", "f"): [3.0, 1.0], ("b", "f"): [2.0, 1000.0], ("b", "g"): [5.0, 6.0]})
    manager = iohinspector.DataManager()
    manager.add_folder(str(made.to_iohanalyzer(tmp_path / "ioh")))
    keys = ["algorithm_name", "function_name", "run_id"]
    overview = manager.overview.sort(keys)
    assert overview["algorithm_name"].to_list() == made.runs["algorithm"].tolist()
    assert overview["best_y"].to_list() == made.runs["best"].tolist()
    data = manager.load(monotonic=False, include_meta_data=True).to_pandas().groupby(keys)
    assert data["raw_y"].min().tolist() == made.runs["best"].tolist()
    assert data["evaluations"].max().tolist() == made.runs["nfev"].tolist()
    with pytest.raises(ValueError, match="not an empty folder"):
        made.to_iohanalyzer(tmp_path / "ioh")


def test_a_large_study_gets_its_first_figures_and_is_told_so():
    def figures(problems):
        cells = results({("a", f"f{i}"): [1.0] for i in range(problems)})._cells
        return list(sections.figures(cells, "box", "Boxes", "", "box"))

    assert len(figures(96)) == 8 and len(figures(97)) == 2
    assert "the first 24 of 97 problems" in figures(97)[0].paragraphs[0]
