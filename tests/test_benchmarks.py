"""The quality benchmarks measure what a study finds."""

import numpy as np
import pytest

import jaxdsa
from benchmarks import rivals
from benchmarks.coco import Observed, Solved


def run(problem):
    return jaxdsa.Study(rivals.restarted_slsqp, problem.entry(), max_evals=200, repeats=1).run()


def test_the_lowest_error_is_that_of_the_studys_best_point():
    rastrigin = Observed("bbob", 5, 15, 6)
    (best,) = run(rastrigin).runs["best"]
    assert rastrigin.lowest_error == pytest.approx(best - jaxdsa.functions.bbob(15, 6).minimum)


def test_a_run_ends_at_the_last_target_and_violations_count():
    with pytest.raises(Solved):
        run(Observed("bbob-constrained", 2, 1, 6))
    slope = Observed("bbob-constrained", 2, 13, 6)
    corners = 5.0 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    values = list(map(slope.objective, corners))
    assert min(values) < slope._optimum and slope.lowest_error > 0
