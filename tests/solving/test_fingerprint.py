"""A checkpoint knows its objective."""

import functools
import types

import jax
import numpy as np
import pandas as pd
import pytest
from support import B, bowl, sphere

import jaxdsa
from jaxdsa._storage import archive
from jaxdsa._storage.digests import digest, plain_data

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::UserWarning")]

SOURCE = """
def model(x):
    return x - 1.0

def loss(x):
    return (model(x) ** 2).sum()
"""


@pytest.fixture
def run(tmp_path):
    def run(fun, max_evals=200, **options):
        options = {"algorithm": "pso", "checkpoint": tmp_path / "run.npz"} | options
        return jaxdsa.minimize(fun, B, max_evals=max_evals, **options)

    return run


@pytest.fixture
def loss_from(tmp_path):
    def load(source):
        path, module = tmp_path / f"edit{len(list(tmp_path.iterdir()))}.py", {}
        path.write_text(source)
        exec(compile(source, path, "exec"), module)
        return module["loss"]

    return load


@pytest.mark.parametrize("jit", [True, False])
def test_a_comment_does_not_matter_and_an_edit_does(run, loss_from, jit):
    run(loss_from(SOURCE), jit=jit)
    remarked = SOURCE.replace("def loss(x):", 'def loss(x):  # squares\n    """The loss."""\n')
    assert run(loss_from(remarked), 400, jit=jit).nfev == 400
    with pytest.raises(ValueError, match=r"other values|code of loss has changed"):
        run(loss_from(SOURCE.replace("** 2", "** 4")), 400, jit=jit)


def test_a_jax_function_s_helper_is_seen_and_its_name_is_not(run, loss_from):
    run(loss_from(SOURCE))
    with pytest.raises(ValueError, match="other values"):
        run(loss_from(SOURCE.replace("1.0", "1.001")))
    assert run(bowl, 400).nfev == 400


def test_a_change_near_the_best_point_alone_is_seen(run):
    run(bowl, 1000)
    with pytest.raises(ValueError, match="at its best point"):
        run(lambda x: bowl(x) + (bowl(x) < 0.1), 1000)


def test_a_function_that_is_nan_in_places_is_known_by_those_too(run):
    def undefined_above(edge):
        return lambda x: jax.numpy.where(x[0] > edge, np.nan, bowl(x))

    run(undefined_above(-2.0))
    assert run(undefined_above(-2.0), 400).nfev == 400
    with pytest.raises(ValueError, match="other values"):
        run(undefined_above(9.0), 400)


@pytest.mark.slow
def test_a_noisy_function_is_known_by_fixed_keys(run):
    def centred_on(centre):
        return lambda x, key: sphere(x - centre) + jax.random.normal(key)

    first = run(centred_on(1.0), stochastic=True)
    assert run(centred_on(1.0), stochastic=True).fun == first.fun
    with pytest.raises(ValueError, match="other values"):
        run(centred_on(2.0), stochastic=True)


def test_changed_arguments_are_refused_but_not_a_longer_log(run):
    def fun(x, data, log):
        log.append(x)
        return sphere(x - data["centre"])

    log = []
    for budget in 30, 30, 60:
        run(fun, budget, args=({"centre": 1.0}, log), jit=False)
    assert len(log) == 60
    with pytest.raises(ValueError, match="data"):
        run(fun, 60, args=({"centre": 2.0}, log), jit=False)


def shifted(x, data=None, a=0.0, b=0.0):
    return sphere(x - (data["a"] if data else a))


FIRST, REORDERED, SWAPPED = {"a": 1.0, "b": -3.0}, {"b": -3.0, "a": 1.0}, {"b": 1.0, "a": -3.0}


@pytest.mark.parametrize("as_keywords", [False, True])
def test_data_is_known_by_its_names_and_not_their_order(run, as_keywords):
    def given(data):
        if as_keywords:
            return run(functools.partial(shifted, **data), jit=False)
        return run(shifted, args=(data,), jit=False)

    assert given(FIRST).fun == given(REORDERED).fun
    with pytest.raises(ValueError, match="its data"):
        given(SWAPPED)


@pytest.mark.parametrize(
    "holder",
    [
        types.MappingProxyType,
        pd.Series,
        lambda data: pd.DataFrame([data]),
        lambda data: [{"inner": data}],
        lambda data: types.SimpleNamespace(**dict([next(iter(data.items()))])),
    ],
)
def test_names_count_in_other_containers(holder):
    assert digest(plain_data(holder(FIRST))) != digest(plain_data(holder(SWAPPED)))


def test_a_checkpoint_that_recorded_no_names_resumes_and_then_does(run, tmp_path):
    run(shifted, args=(FIRST, 2), jit=False)
    header, arrays = archive.read_arrays(tmp_path / "run.npz")
    del header["objective"]["named data"]
    header["objective"] |= {"data": [digest([1.0, -3.0]), digest([])], "settings": digest([2])}
    archive.write_arrays(tmp_path / "run.npz", header, arrays)
    assert run(shifted, 400, args=(FIRST, 2), jit=False).nfev == 400
    with pytest.raises(ValueError, match="its data"):
        run(shifted, 400, args=(SWAPPED, 2), jit=False)


def test_a_study_s_data_is_known_by_its_names(tmp_path):
    def study(data):
        function = {"name": shifted, "bounds": (-5, 5), "jit": False, "args": (data,)}
        return jaxdsa.Study("pso", [function], 3, max_evals=100, repeats=1)

    first = study(FIRST).run(tmp_path).runs["best"]
    assert study(REORDERED).run(tmp_path).runs["best"].equals(first)
    with pytest.raises(ValueError, match="code or data of shifted has changed"):
        study(SWAPPED).run(tmp_path)


def test_a_fresh_seed_is_the_stored_one(run):
    first = run(bowl, seed=None, jit=False)
    assert run(bowl, 400, seed=None, jit=False).seed == first.seed


def test_another_revision_keeps_the_best_the_history_and_the_count(run, monkeypatch):
    first = run(bowl, jit=False)
    monkeypatch.setattr(jaxdsa.PSO, "revision", 2)
    later = run(bowl, 2000, jit=False)
    np.testing.assert_array_equal(later.history[: len(first.history)], first.history)
    assert later.nfev == 2000 and later.fun == bowl(later.x) < first.fun
