"""Workers that stay busy, failures that are skipped, and the table of trials."""

import os
import pickle
import signal
import threading
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from support import python

import jaxdsa

BOX = [(-5, 5)] * 3
COLUMNS = ["x[0]", "x[1]", "x[2]"]


def bowl(x):
    return ((x - 1.5) ** 2).sum()


def searched(fun=bowl, **options):
    return jaxdsa.minimize(fun, BOX, **{"jit": False, "max_evals": 40} | options)


def on_threads(fun=bowl, workers=4, **options):
    with ThreadPoolExecutor(2 * workers) as pool:
        return searched(fun, workers=workers, executor=pool, **options)


@pytest.mark.slow
def test_a_slow_trial_holds_up_no_other_worker():
    """The first call ends only once all the others have, which a search in batches would await."""
    lock, rest_done, calls, running = threading.Lock(), threading.Event(), [], [0, 0]

    def uneven(x):
        with lock:
            calls.append(x)
            is_first, running[0] = len(calls) == 1, running[0] + 1
            running[1] = max(running)
            if len(calls) == 40:
                rest_done.set()
        assert not is_first or rest_done.wait(120)
        with lock:
            running[0] -= 1
        return bowl(x)

    result = on_threads(uneven)
    assert result.nfev == len(calls) == len(np.unique(calls, axis=0)) == 40 and running[1] <= 4
    np.testing.assert_array_equal(
        result.trials["value"], list(map(bowl, result.trials[COLUMNS].to_numpy()))
    )
    assert result.fun == result.trials["value"].min() == bowl(result.x) < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"target": 1.0},
        {"patience": 3},
        {"callback": lambda result: result.nfev > 15},
        {"repeats": 2, "target": 1.0},
        {"constraints": lambda x: x[0], "skip_infeasible": True},
        {"noisy": True},
    ],
    ids=lambda options: "-".join(options),
)
def test_every_call_is_counted_however_the_run_stops(options):
    calls, pauses = [], np.random.default_rng(0)
    result = on_threads(
        lambda x: calls.append(threading.Event().wait(pauses.random() / 20)) or bowl(x),
        12,
        **options,
    )
    assert np.sum(result.nfev) == len(calls) == len(result.trials) > 12


def test_a_search_in_batches_makes_them_as_wide_as_the_workers():
    together = threading.Barrier(10)
    result = on_threads(lambda x: together.wait(120) * 0 + bowl(x), 10, max_evals=300)
    assert result.nfev == 300 and result.fun < 1e-6


@pytest.mark.slow
def test_an_executor_alone_gives_the_serial_result():
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(searched(executor=pool).history, searched().history)


@pytest.mark.slow
def test_its_own_processes_take_a_lambda_and_skip_an_error_that_cannot_be_pickled():
    def fun(x):
        class Odd(Exception):
            def __init__(self, first, second):
                super().__init__(f"{first} {second}")

        if x[0] < -2:
            raise Odd("too", "low")
        return x @ x, os.getpid()

    options = {"workers": 2, "on_error": "skip", "has_aux": True, "algorithm": "pso"}
    result = searched(fun, **options)
    assert result.aux != os.getpid() and len(result.trials) == result.nfev == 40
    assert (
        result.trials["error"].dropna().str.contains("Odd: too low").sum() == result.nan_count > 0
    )


@pytest.mark.slow
def test_a_worker_that_dies_is_no_failed_trial():
    with pytest.raises(BrokenExecutor) as raised:
        searched(lambda x: os._exit(3), workers=2, on_error="skip", algorithm="pso")
    assert "a worker died" in "".join(raised.value.__notes__)


KILLED = """
import os, signal, sys, threading, time, jaxdsa
from concurrent.futures import ThreadPoolExecutor
lock, calls = threading.Lock(), []
def fun(x):
    with lock:
        calls.append(x)
        number = len(calls)
    if number > 20 and sys.argv[1] == "kill":
        time.sleep(5)
        os.kill(os.getpid(), signal.SIGKILL)
    os.write(1, f"{x.tolist()}\\n".encode())
    return ((x - 1.5) ** 2).sum()
workers = 3 if sys.argv[1] == "kill" else 5
result = jaxdsa.minimize(fun, [(-5, 5)] * 3, jit=False, max_evals=40, workers=workers,
                         executor=ThreadPoolExecutor(5), checkpoint="run")
assert len(result.trials) == result.nfev == 40
"""


@pytest.mark.slow
def test_a_killed_run_repeats_no_finished_evaluation(tmp_path):
    killed, resumed = (python(tmp_path, "-c", KILLED, word) for word in ("kill", "resume"))
    assert (killed.returncode, resumed.returncode) == (-signal.SIGKILL, 0), resumed.stderr
    before, after = killed.stdout.splitlines(), resumed.stdout.splitlines()
    assert len(before) == len(after) == 20 and len({*before, *after}) == 40


@pytest.mark.slow
def test_ask_gives_new_candidates_while_others_are_out():
    optimizer = jaxdsa.Optimizer(BOX, max_evals=40)
    out, random = list(optimizer.ask(10)), np.random.default_rng(0)
    assert len(out) == 10
    while out:
        x = out.pop(random.integers(len(out)))
        optimizer.tell(bowl(x), candidates=x)
        if len(optimizer.result.trials) == 20:
            optimizer = pickle.loads(pickle.dumps(optimizer))
        out += [] if optimizer.done else list(optimizer.ask(1))
        assert len(out) == min(10, 40 - optimizer.result.nfev)
    result = optimizer.result
    assert optimizer.done and len(result.trials.drop_duplicates(COLUMNS)) == 40 and result.fun < 0.1


def test_ask_hands_out_a_whole_batch_in_parts():
    optimizer = jaxdsa.Optimizer(BOX, jaxdsa.PSO(population=6), max_evals=12)
    first, second = optimizer.ask(4), optimizer.ask(4)
    optimizer.tell(list(map(bowl, second)))
    with pytest.raises(RuntimeError, match="call ask"):
        optimizer.tell(list(map(bowl, second)))
    assert (len(second), len(optimizer.ask(1))) == (2, 0)
    np.testing.assert_array_equal(optimizer.ask(), first)


def flaky(x):
    if x[0] < 0:
        raise ZeroDivisionError("no luck")
    return -bowl(x), [x[1] - 4, -1]


def test_a_failed_trial_is_recorded_and_the_table_survives_a_checkpoint(tmp_path):
    options = {"algorithm": "pso", "jit": False, "has_constraints": True, "on_error": "skip"}
    for budget in (30, 60):
        result = jaxdsa.maximize(
            flaky, BOX, max_evals=budget, checkpoint=tmp_path / "run", **options
        )
    table = result.trials
    failed = table["x[0]"] < 0
    assert list(table) == [*COLUMNS, "value", "g1", "g2", "seconds", "error"] and len(table) == 60
    assert set(table["error"][failed]) == {"ZeroDivisionError: no luck"} and failed.any()
    assert table["error"][~failed].isna().all() and table[failed][["value", "g1"]].isna().all(
        axis=None
    )
    np.testing.assert_array_equal(table["g1"][~failed], table["x[1]"][~failed] - 4)
    assert table["value"][table["g1"] <= 0].max() == result.fun and (table["seconds"] > 0).all()


def test_if_the_whole_first_batch_fails_its_first_error_is_raised():
    calls = []

    def broken(x):
        calls.append(x)
        raise KeyError(len(calls))

    with pytest.raises(KeyError, match="1") as raised:
        searched(broken, algorithm=jaxdsa.PSO(population=6), on_error="skip")
    assert raised.value.args == (1,) and len(calls) == len(raised.value.partial_result.trials) == 6


def test_the_table_survives_an_exception():
    calls = []
    with pytest.raises(ZeroDivisionError) as raised:
        searched(lambda x: calls.append(x) or 1 / (25 - len(calls)), algorithm="pso")
    np.testing.assert_array_equal(raised.value.partial_result.trials[COLUMNS], calls[:24])


@pytest.mark.parametrize(
    ("options", "is_kept"),
    [
        ({"max_evals": 2000}, True),
        ({"max_evals": 2001}, False),
        ({"max_evals": 2001, "trials": True}, True),
        ({"trials": False}, False),
        ({"constraints": lambda x: x[0], "vectorized": False}, True),
        ({"jit": True}, True),
        ({"jit": True, "repeats": 2}, False),
        ({"jit": True, "repeats": 2, "trials": True}, True),
    ],
)
def test_trials_are_kept_by_the_stated_rule(options, is_kept):
    result = searched(algorithm="pso", **options)
    assert (result.trials is not None) == is_kept
    assert not is_kept or len(result.trials) == np.sum(result.nfev)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"workers": 0}, "workers must be a whole number"),
        ({"workers": 2, "jit": True}, "add jit=False"),
        ({"on_error": "ignore"}, "Unknown on_error"),
        ({"on_error": "skip", "jit": True}, "needs jit=False"),
        ({"trials": True, "jit": True, "fused": True}, "cannot go with fused"),
        ({"trials": 100}, "True or False"),
    ],
)
def test_bad_options_name_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        searched(**options)


@pytest.mark.parametrize("jit", [True, False])
def test_a_constraint_that_wants_args_is_told_what_to_write(jit):
    with pytest.raises(TypeError) as raised:
        searched(
            lambda x, e: bowl(x),
            args=(2.0,),
            constraints=lambda x, e: x - e,
            jit=jit,
            algorithm="pso",
        )
    assert "args go to fun alone" in "".join(raised.value.__notes__)


def test_an_int_keeps_its_ends_and_its_scale():
    bounds = {"n": jaxdsa.Int(1, 1000, log=True), "pair": jaxdsa.Int([0, 5], [1, 6]), "x": (0, 1)}
    drawn = jaxdsa.Optimizer(bounds, jaxdsa.RandomSearch(population=400)).ask()
    counts, pairs = [one["n"] for one in drawn], np.array([one["pair"] for one in drawn])
    assert {type(n) for n in counts} == {int} and min(counts) == 1 and 10 < np.median(counts) < 50
    assert pairs.dtype == int and set(pairs.ravel()) == {0, 1, 5, 6}
    with pytest.raises(ValueError, match="hold none"):
        jaxdsa.Optimizer([jaxdsa.Int(1.2, 1.8)])
