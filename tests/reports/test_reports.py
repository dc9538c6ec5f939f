"""Statistics, tables and pages, on made-up results."""

import csv
import html.parser
import io

import numpy as np
import pandas as pd
import pytest
from made_up import results
from scipy import stats
from support import sphere

import jaxdsa
from jaxdsa._reports import inference, tables

HOSTILE = "=cmd|<script>alert(1)</script> $\\frac{ & 100% _x"


def test_summary():
    line = results({("a", "f"): [0.5, 1.0, 2.0, 4.5]}).summary().iloc[0]
    low, high = stats.ttest_1samp([0.5, 1.0, 2.0, 4.5], 0).confidence_interval()
    expected = {"mean": 2, "sd": (9.5 / 3) ** 0.5, "median": 1.5, "ci_low": low, "ci_high": high}
    expected |= {"success_rate": 0.5, "evals_to_target": 50, "best": 0.5, "worst": 4.5}
    assert line[list(expected)].to_dict() == pytest.approx(expected)


def test_comparisons_agree_with_scipy_and_holm():
    a, b, c = (
        np.arange(8.0),
        np.arange(8.0) * 1.1 + 20,
        np.array([3.5, 0.2, 6.1, 1.3, 7.7, 2.9, 5.4, 4.6]),
    )
    made = results({("a", "f"): a, ("b", "f"): b, ("c", "f"): c}, target=None)
    table = made.compare()
    assert table["p_value"].tolist() == [
        stats.mannwhitneyu(*pair).pvalue for pair in ((a, b), (a, c), (b, c))
    ]
    assert table["p_holm"][0] == 3 * table["p_value"][0]
    assert table["verdict"].tolist() == ["better", "no difference", "worse"]
    assert table["a12"].tolist()[::2] == [1, 0]
    paired = made.compare(baseline="B", test="signed-rank")
    assert paired["p_value"][0] == stats.wilcoxon(a, b).pvalue and set(paired["verdict"]) == {
        "better"
    }
    assert inference.holm(np.array([0.04, 0.01, 0.03, 0.9])) == pytest.approx(
        [0.09, 0.04, 0.09, 0.9]
    )


def apart(algorithms, repeats, problems=1):
    """Every run of each algorithm beats every run of the next."""
    values = {f"a{i}": 100.0**i * (2 + np.arange(repeats) / repeats) for i in range(algorithms)}
    return results({(name, f"f{j}"): values[name] for j in range(problems) for name in values})


@pytest.mark.parametrize(
    "test, algorithms, needed",
    # The least n for which the pairs times 2 / 2^n, or times 2 / C(2n, n), is under 0.05.
    [("signed-rank", 5, 9), ("signed-rank", 2, 6), ("rank-sum", 2, 4), ("rank-sum", 5, 6)],
)
def test_too_few_repeats_are_said_with_the_number_that_would_do(test, algorithms, needed):
    few, enough = apart(algorithms, needed - 1), apart(algorithms, needed)
    assert set(few.compare(test=test)["verdict"]) == {"too few repeats"}
    assert set(few.compare(test=test)["repeats_needed"]) == {needed}
    assert set(enough.compare(test=test)["verdict"]) == {"better"}
    for made, said in (few, True), (enough, False):
        (section,) = (part for part in made._whole(None) if part.name == test)
        assert (f"at least {needed} repeats" in section.paragraphs[-1]) == said


def test_too_few_repeats_are_no_ties_and_no_wins():
    # SciPy's approximation gives these tied samples p = 0.047, where the exact p is 0.1.
    made = results({("a", "f"): [2.0] * 3, ("b", "f"): [5.0] * 3})
    assert made.table().values.tolist() == [["f", "2 (0)", "5 (0) ?"]]
    text = " ".join(str(made).split())
    assert "at least 4 repeats" in text and "Ties" not in text


@pytest.mark.parametrize(
    "shape, words",
    [
        ((2, 8, 5), "takes at least 6 of them"),
        ((2, 8, 6), "on 6 of the 6 problems. Across problems, the lead over all the others is sig"),
        ((4, 8, 6), "the lead over a1 could be chance"),
        ((3, 8, 1), "a0 did best: it has the best median result. The lead over all the others"),
        ((3, 2, 1), "too few repeats to tell whether that is chance"),
        ((1, 8, 2), "a0 reached the target in 0 of 16 runs"),
    ],
)
def test_the_verdict_says_who_did_best_and_how_surely(shape, words):
    assert words in apart(*shape)._brief(None)[0].paragraphs[0]


def test_the_verdict_s_picture_counts_each_algorithm_s_places():
    medians = {"c": [9, 9, 2], "a": [2, 2, 2], "b": [2, 5, 9]}
    made = results({(name, f"f{i}"): [medians[name][i]] for i in range(3) for name in medians})
    (panel,) = made._brief(None)[0].draw().axes
    assert [label.get_text() for label in panel.get_yticklabels()] == ["a", "b", "c"]
    widths = [bars.datavalues.tolist() for bars in panel.containers]
    assert widths == [[3, 1, 1], [0, 1, 0], [0, 1, 2]]


def test_friedman_ranks():
    medians = np.array([[1, 2, 3], [1, 3, 2], [1, 2, 3], [2, 2, 3]])
    table = results(
        {("abc"[j], f"f{i}"): [value] for (i, j), value in np.ndenumerate(medians)}
    ).ranks()
    assert table["mean_rank"].tolist() == [1.125, 2.125, 2.75]
    assert table["friedman_p"][0] == stats.friedmanchisquare(*medians.T).pvalue
    assert table["critical_difference"][0] == pytest.approx(
        2.343 * (12 / 24) ** 0.5, rel=1e-3
    )  # Demšar's q


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "values",
    [
        [0.0] * 5,
        [np.inf] * 5,
        [np.nan] * 5,
        [1.0, 1.0, 2.0, np.inf, np.inf],
        [3.0],
        [1e300, 1e-300],
    ],
)
@pytest.mark.slow
def test_ties_infinities_and_single_runs(values, tmp_path):
    made = results({(algorithm, function): values for algorithm in "abc" for function in "fg"})
    for test in ("rank-sum", "signed-rank"):
        table = made.compare(test=test)
        assert (table["p_holm"] == 1).all() and (table["a12"] == 0.5).all()
    assert (made.ranks()["mean_rank"] == 2).all() and (made.ranks()["friedman_p"] == 1).all()
    assert made.summary()[["mean", "median"]].notna().all(axis=None)
    assert made.report(tmp_path).exists()


@pytest.mark.parametrize("size", [4, 8, 13, 14, 30, 60])
@pytest.mark.slow
def test_p_values_are_scipy_s_with_and_without_ties(size):
    draws = np.random.default_rng(size).normal(size=(6, 2, size)) + np.array([[0], [0.5]])
    for first, second in [*draws[:3], *(2 * draws[3:]).round()]:
        assert inference.rank_sum(first, second)[0] == pytest.approx(
            stats.mannwhitneyu(first, second).pvalue
        )
        differences = (first - second)[first != second]
        if len(differences) > 1 and (size != 13 or first[0] % 1):  # SciPy takes 2 s for each
            expected = stats.wilcoxon(differences).pvalue
            assert inference.signed_rank(first, second)[0] == pytest.approx(expected)


def test_shift_ratios():
    made = results(
        {("a", "f"): [0.0], ("b", "f"): [2.0], ("a", "shifted-f"): [1.0], ("b", "shifted-f"): [3.0]}
    )
    assert made.shift_ratios()["ratio"].tolist() == [1e8, 1.5]
    with pytest.raises(ValueError, match="shift_check=True"):
        results({("a", "f"): [0.0]}).shift_ratios()


def test_the_share_of_targets_is_coco_s():
    (line,) = results({("a", "f"): [1.0001e-3, 0.0]}).plot("targets").axes[0].lines
    assert (line.get_ydata()[0], line.get_ydata()[-1]) == pytest.approx((0, (25 + 51) / 102))


def test_labels_stay_text_everywhere(tmp_path):
    page = results({(HOSTILE, HOSTILE): [1.0, 2.0], ("_b", HOSTILE): [3.0, 4.0]}).report(tmp_path)
    tags, texts, parser = [], [], html.parser.HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda *tag: tags.append(tag), texts.append
    parser.feed(page.read_text())
    assert HOSTILE in texts and "script" not in [tag for tag, _ in tags]
    links = [value for _, pairs in tags for key, value in pairs if key in ("src", "href")]
    assert all(link.startswith(("#", "data:image/png")) for link in links)
    for path in tmp_path.rglob("*.csv"):
        cells = {cell for row in csv.reader(io.StringIO(path.read_text())) for cell in row}
        assert "'" + HOSTILE in cells and HOSTILE not in cells
    latex = (tmp_path / "tables" / "summary.tex").read_text()
    assert r"\textless{}script" in latex and r"\$\textbackslash{}frac\{" in latex
    assert r"100\%" in latex and "<" not in latex
    assert r"=cmd\|&lt;script&gt;" in (tmp_path / "tables" / "summary.md").read_text()


def test_negative_numbers_stay_numbers_in_csv():
    assert tables.as_csv(pd.DataFrame({"label": ["-x"], "best": [-1.5]})).split() == [
        "label,best",
        "'-x,-1.5",
    ]


def test_an_animation_draws_sounds_and_calls(tmp_path):
    animation = jaxdsa.animate(sphere, [(-5, 5)] * 2, loops=3)
    animation.save(tmp_path / "swarm.gif", writer="pillow")
    sounds, calls, members, _ = animation._func(0)
    assert len(sounds.get_segments()) == 90 and len(members.get_offsets()) == 10
    assert 0 < len(calls.get_segments()) <= 45
    with pytest.raises(ValueError, match="2 dimensions"):
        jaxdsa.animate(sphere, [(-5, 5)] * 3)


def test_a_bar_joins_just_the_algorithms_within_the_critical_difference():
    """The mean ranks are 1, 2 and 3, and over five problems the difference is 1.48."""
    samples = {(name, f): [rank] for rank, name in enumerate("abc") for f in "fghij"}
    (panel,) = results(samples, target=None).plot("ranks").axes
    bars = [line.get_xdata() for line in panel.lines if line.get_color() == "black"]
    np.testing.assert_allclose(bars, [[1, 2], [2, 3]], atol=0.05)
