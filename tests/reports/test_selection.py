"""A subset of a study's algorithms and problems."""

import numpy as np
import pytest
from made_up import results

STEPS = np.arange(1, 9.0)
SAMPLES = {(name, f): STEPS + 10 * i for f in "fgh" for i, name in enumerate("abc")}


def test_a_selection_is_the_study_of_those_chosen_in_the_order_given():
    chosen = results(SAMPLES).select(function=["h", "f"], algorithm=("C", "b"))
    alone = results({(name, f): SAMPLES[name, f] for name in "cb" for f in "hf"})
    for view in ("table", "summary", "compare", "ranks", "history", "settings"):
        assert getattr(chosen, view)().equals(getattr(alone, view)())
    assert chosen.runs.equals(alone.runs) and chosen.info == alone.info
    assert chosen.table().columns.tolist() == ["function", "c", "b"]
    assert "This is a selection" in str(chosen) and "unfinished" not in str(chosen)


def test_a_selection_keeps_colours_and_what_the_whole_study_disproved():
    whole = results(SAMPLES | {("a", "g"): -STEPS})
    (line,) = whole.select(algorithm="c", function="f").plot().axes[0].lines
    assert line.get_color() == whole.plot(algorithm="c").axes[0].lines[0].get_color()
    assert "beyond its stated" in str(whole.select(algorithm="b", function="g"))
    assert whole.select(algorithm="b", function="g").summary()["mean_error"].isna().all()
    assert "beyond its stated" not in str(whole.select(function="f"))


@pytest.mark.parametrize(
    "only, complaint",
    [
        ({"algorithm": ["a", "bb"]}, "Unknown algorithm 'bb'. Did you mean 'b'"),
        ({"dim": 3}, "Unknown dim '3'"),
        ({"algorithms": "a"}, "Did you mean 'algorithm'"),
        ({"function": []}, "No run has"),
    ],
)
def test_an_unknown_name_is_refused(only, complaint):
    with pytest.raises(ValueError, match=complaint):
        results(SAMPLES).select(**only)
