"""Costs, best designs and seconds, on made-up results."""

import numpy as np
import pandas as pd
import pytest
from made_up import results

from jaxdsa._reports import tables

BEST_KNOWN = 6059.714335
POINTS = [[1, 1, 50, 100], [0.8125, 0.4375, 42.09844559585492, 176.6365958], [0.1, 0.1, 9, 9]]
LIMITS = [[-0.035, -0.523], [-1e-9, -0.03588], [0.07, 2.0]]


def vessel(**facts):
    """The cheapest run of "a" is infeasible, and so are all the runs of "lost"."""
    arrays = {
        "a": {"x": POINTS, "violation": [0, 0, 2.07], "inequalities": LIMITS},
        "old": {"x": POINTS, "violation": [0, 0, 0]},
        "lost": {"x": POINTS, "violation": [3, 4, 2.07], "inequalities": LIMITS},
    }
    costs = {"a": [6090.526, 6059.7144, 50], "old": [6400, 6500, 6600], "lost": [1, 2, 3]}
    samples = {(name, "pressure-vessel"): values for name, values in costs.items()}
    return results(samples, None, arrays, **{"minimum": BEST_KNOWN, "dim": 4} | facts)


def section(made, name):
    (found,) = (part for part in made._whole(None) if part.name == name)
    return found


def test_a_design_problem_s_main_table_has_costs():
    assert vessel().table().iloc[0, 1].startswith("6,075.120 (22) [1 infeasible]")
    assert "final costs" in section(vessel(), "means-1").table.caption


def test_the_best_design_is_the_cheapest_feasible_run_or_else_the_least_violating():
    designs = vessel().designs().set_index("algorithm")
    assert designs["repeat"].tolist() == [1, 0, 2]
    assert designs.loc["a", "best":].tolist() == [6059.7144, 0, *POINTS[1], *LIMITS[1]]
    assert np.isnan(designs.loc["lost", "best"]) and designs.loc["lost", "violation"] == 2.07
    assert designs.loc["old", ["g1", "g2"]].isna().all()
    assert vessel(maximize=True, minimum=None).designs()["best"][0] == -6059.7144
    with pytest.raises(ValueError, match="no constrained problem"):
        results({("a", "f"): [1.0]}).designs()


def test_the_report_has_each_algorithm_s_variables_and_constraint_values(tmp_path):
    page = vessel().report(tmp_path).read_text()
    for words in (">42.09845<", ">-0.0359<", "cost is 6059.714335", "have no constraint values"):
        assert words in page
    path = tmp_path / "tables" / "design-1.csv"
    exact = pd.read_csv(path, index_col=0, converters={"a": float})["a"]
    assert exact["x1":"x4"].tolist() == POINTS[1]
    assert exact[["feasible runs", "worst cost", "best cost"]].tolist() == [2, 6090.526, 6059.7144]


def test_equalities_follow_inequalities_whatever_the_problems_order():
    arrays = {
        "a": {"violation": [0], "equalities": [[1e-9]]},
        "b": {"violation": [0], "inequalities": [[-1.0]], "x": [[1.0, 2.0, 3.0]]},
    }
    designs = results({("a", "f"): [2.0], ("b", "g"): [2.0]}, arrays=arrays).designs()
    assert designs.loc[:, "x1":].columns.tolist() == ["x1", "x2", "x3", "g1", "h1"]


def test_seconds_are_shown_with_compilation_apart_and_are_nan_where_unknown():
    samples = {("new", "f"): [1, 2, 3], ("old", "f"): [1, 2, 3]}
    times = {"seconds": [np.nan, 0.25, 0.75], "compile_seconds": [np.nan, 2, 2]}
    made = results(samples, arrays={"new": times})
    np.testing.assert_array_equal(made.runs["seconds"], [np.nan, 0.25, 0.75, *[np.nan] * 3])
    shown = section(made, "seconds-1")
    assert shown.table.frame.values.tolist() == [
        ["f", "0.500", ""],
        ["all compilation", "4", ""],
    ]
    assert "one batch share" in shown.paragraphs[0] and "out 4 runs" in shown.paragraphs[0]
    assert "seconds-1" not in [part.name for part in results(samples)._whole(None)]


def test_a_choice_is_shown_as_its_option_and_not_its_place():
    choices = [
        {"coordinates": [0], "options": [6, 8.5, 12]},
        {"coordinates": [1], "options": ["S235", "=S355"]},
    ]
    arrays = {"a": {"violation": [0, 0], "x": [[0, 0, 3.0], [1, 1, 4.0]]}}
    made = results({("a", "f"): [3.0, 2.0]}, arrays=arrays, choices=choices)
    assert made.designs().loc[0, "x1":].tolist() == [8.5, "=S355", 4.0]
    table = section(made, "design-1").table
    assert table.frame["a"].tolist()[-3:] == ["8.5", "=S355", "4"]
    assert "'=S355" in tables.as_csv(table.exact)


def test_a_label_s_control_characters_never_reach_the_terminal():
    label = "a\x1b[2Jb"
    made = results({(label, label): [1.0, 2.0]}, arrays={label: {"violation": [0.0, 0.0]}})
    assert "Best designs: a [2Jb" in str(made)
    assert "\x1b" not in str(made) + repr(made)
