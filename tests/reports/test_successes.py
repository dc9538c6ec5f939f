"""What counts as a success, a tie and a result."""

import re

import numpy as np
import pytest
from made_up import results

STEPS = np.arange(1, 9.0)


def test_errors_within_the_target_tie():
    made = results({("a", "f"): 1e-16 * STEPS, ("b", "f"): 1e-9 * STEPS}, target=1e-8)
    for test in ("rank-sum", "signed-rank"):
        assert made.compare(test=test)["verdict"].tolist() == ["no difference"]
    assert made.ranks()["mean_rank"].tolist() == [1.5, 1.5]
    assert made.table().iloc[-1].tolist() == ["wins/ties/losses", "", "0/1/0"]


def test_the_expected_running_time_charges_failures_to_the_successes():
    early = {"a": {"history_nfev": [[10, 20], [10, 30], [10, 50], [10, 50]]}}
    made = results({("a", "f"): [0, 0, 5, 5], ("b", "f"): [5] * 4}, arrays=early)
    assert made.summary()["ert"].tolist() == [(20 + 30 + 50 + 50) / 2, np.inf]


def test_infeasible_runs_are_counted_ranked_last_and_no_results(tmp_path):
    violations = {"cheat": {"violation": [0] + [2.0] * 7}, "fair": {"violation": [0] * 8}}
    samples = {("cheat", "f"): [20] + [-50] * 7, ("fair", "f"): 30 + STEPS}
    made = results(samples, arrays=violations)
    line = made.summary().iloc[0]
    assert line[["infeasible", "mean", "best", "median"]].tolist() == [7, 20, 20, np.inf]
    assert made.runs["best"].min() == 20 and made.runs["violation"].sum() == 14
    assert made.ranks()["algorithm"].tolist() == ["fair", "cheat"]
    assert made.compare()["verdict"].tolist() == ["worse"]
    page = made.report(tmp_path).read_text()
    assert "7 runs found no feasible point" in page and "-50" not in re.sub("<img[^>]*>", "", page)
    assert "[7 infeasible]</td>" in page and "<b>34.50000 (2.4) +</b>" in page


def test_a_maximized_function_is_shown_in_its_own_sign():
    samples = {("low", "f"): -STEPS, ("high", "f"): -STEPS - 10}
    made = results(samples, target=None, minimum=None, maximize=True)
    assert made.summary()[["mean", "best", "worst"]].values.tolist() == [
        [4.5, 8, 1],
        [14.5, 18, 11],
    ]
    assert made.ranks()["algorithm"][0] == "high" and made.history()["best"].max() == 18


def test_a_run_below_the_stated_minimum_takes_the_success_rate_away():
    made = results({("a", "f"): [-3.0, 5.0], ("b", "f"): [0.5, 0.5], ("a", "g"): [-1e-17, 2]})
    assert made.summary()["success_rate"].isna().tolist() == [True, True, False]
    assert "reached -3, beyond its stated minimum of 0" in " ".join(str(made).split())


@pytest.mark.parametrize("dtype, judged", [(np.float32, False), (np.float64, True)])
def test_a_target_that_the_dtype_cannot_resolve_is_not_reached(dtype, judged):
    made = results({("a", "f"): [300, 300]}, target=300 + 1e-8, minimum=300.0, dtype=dtype)
    assert made.summary()["success_rate"].notna().item() == judged
    assert ('dtype="float64"' in str(made)) != judged
    assert (made.plot("targets").axes[0].lines[0].get_ydata()[-1] == 1) == judged


def test_a_noisy_run_must_clear_the_target_by_its_standard_error():
    noise = {"a": {"standard_error": [0.1, 0.1, 0.1, 0.5, np.nan]}}
    made = results({("a", "f"): [0.5, 0.9, -0.2, -1.0, 0.0]}, arrays=noise, noisy=True)
    assert made.runs["evals_to_target"].notna().tolist() == [True, False, True, False, False]
    lucky = results({("a", "f"): [-3.0, -2.9]}, noisy=True)  # as version 1 stored them
    assert lucky.summary()["success_rate"].isna().all() and "luckiest" in str(lucky)
