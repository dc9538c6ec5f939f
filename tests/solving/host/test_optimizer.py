"""Ask and tell, with workers that answer as they please."""

import pickle

import numpy as np
import pytest
from support import B, bowl

import jaxdsa


def optimizer(**options):
    return jaxdsa.Optimizer(B, **{"algorithm": "pso", "max_evals": 200} | options)


def test_one_at_a_time_in_any_order_makes_the_same_run():
    worker, shuffle = optimizer(algorithm="dsa"), np.random.default_rng(0)
    while not worker.done:
        out = worker.ask()
        x = out[shuffle.integers(len(out))]
        worker.tell(bowl(x), candidates=x)
        if len(out) > 1:
            assert sorted(map(tuple, worker.ask())) == sorted({*map(tuple, out)} - {tuple(x)})
        if worker.result.nfev % 37 == 0:
            worker = pickle.loads(pickle.dumps(worker))
    whole = jaxdsa.minimize(bowl, B, algorithm="dsa", max_evals=200, jit=False)
    np.testing.assert_array_equal(worker.result.history, whole.history)


def test_changed_candidates_must_be_named():
    worker = optimizer()
    candidates = worker.ask()
    candidates[0] = 1
    with pytest.raises(ValueError, match="candidates="):
        worker.tell([bowl(x) for x in candidates])
    worker.tell([bowl(x) for x in candidates], candidates=candidates)
    assert (worker.result.fun, bowl(worker.result.x), worker.result.nfev) == (0, 0, 10)


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.slow
def test_a_loop_that_repairs_every_candidate_converges(together):
    worker = optimizer(algorithm="adaptive-dsa", max_evals=1500)
    while not worker.done:
        repaired = worker.ask()
        repaired[:, 0] = np.minimum(repaired[:, 0], 0)
        for part in [repaired] if together else repaired[:, None]:
            worker.tell([bowl(x) for x in part], candidates=part)
    result = worker.result
    assert result.nfev == 1500 and result.fun == bowl(result.x) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("asks_first", [True, False])
def test_a_known_point_counts_and_guides_the_swarm(asks_first):
    worker = optimizer()
    out = worker.ask() if asks_first else []
    worker.tell([0.0], candidates=[[1, 1, 1]])
    if asks_first:
        worker.tell([bowl(x) for x in out])
    assert (worker.result.nfev, worker.result.fun) == (1 + len(out), 0)
    while not worker.done:
        worker.tell([bowl(x) for x in worker.ask()])
    assert worker.result.nfev == 200 and worker.result.swarm.bests.fitness.min() == 0


def test_one_that_never_returns_is_given_up_with_nan():
    worker = optimizer()
    lost, *others = worker.ask()
    worker.tell(map(bowl, others), candidates=others)
    assert worker.ask().tolist() == [lost.tolist()]
    worker.tell([np.nan], candidates=[lost])
    assert len(worker.ask()) == 10 and worker.result.nan_count == 1


def test_bad_tells_change_nothing():
    worker = optimizer()
    first, *_ = candidates = worker.ask()
    worker.tell([5.0], candidates=[first])
    for values, options, complaint in [
        (dict(enumerate(range(9))), {}, "not a dict"),
        ([1.0], {"candidates": [first]}, "told already"),
        ([1.0], {"candidates": [[9, 0, 0]]}, "within bounds"),
        ([1.0], {"candidates": candidates[1:3]}, "2 candidates, but tell got 1"),
        ([1.0], {"candidates": [[0, 0]]}, "one point in each row"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            worker.tell(values, **options)
    assert (worker.ask() == candidates[1:]).all() and worker.result.fun == 5


def test_names_logs_and_equalities():
    bounds = {"rate": jaxdsa.Log(1e-3, 10), "share": (0, 1)}
    worker = jaxdsa.Optimizer(bounds, "pso", constrained=True, equality_tolerance=0.1, max_evals=30)
    worker.tell(-1.0, equalities=0.05, candidates={"rate": 0.3, "share": 0.55})
    while not worker.done:
        out = worker.ask()[::-1]
        worker.tell(
            [p["rate"] for p in out], equalities=[p["share"] - 0.5 for p in out], candidates=out
        )
    assert worker.result.success and worker.result.x == {"rate": 0.3, "share": 0.55}


def test_integer_points_are_asked_for_once():
    worker, asked = jaxdsa.Optimizer([(0, 2)] * 2, "pso", integrality=True), []
    while not worker.done:
        asked += map(tuple, out := worker.ask())
        worker.tell(map(bowl, out))
    assert (
        len(asked) == len(set(asked)) == worker.result.nfev and worker.result.reason == "exhausted"
    )


def test_it_keeps_its_trials_by_the_rule_of_minimize():
    assert optimizer(max_evals=None).result.trials is None
    worker = optimizer(max_evals=None, workers=2)
    worker.tell(map(bowl, worker.ask()))
    assert len(worker.result.trials) == 10


def test_a_tolerance_without_constraints_is_checked_and_has_no_effect():
    np.testing.assert_array_equal(optimizer(equality_tolerance=[1, 2]).ask(), optimizer().ask())
    with pytest.raises(ValueError, match="at least 0"):
        optimizer(equality_tolerance=[1, -2])


def test_a_whole_value_is_printed_as_python_prints_it():
    worker = optimizer()
    worker.tell([0.0] * len(worker.ask()))
    assert "      fun: 0.0" in repr(worker.result).splitlines()
