"""A call answers for its functions as they are now, and keeps none of their data."""

import argparse
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import B, bowl, compilations, sphere

import jaxdsa
from jaxdsa._jax import programs
from jaxdsa._jax.tracing import Traced

pytestmark = pytest.mark.quick

QUICK = {"algorithm": "pso", "max_evals": 3000}


def notebook(centre):
    cells = {}
    exec("def loss(x): return (model(x) ** 2).sum()\ndef limit(x): return -model(x)", cells)

    def define(centre):
        exec(f"def model(x): return x - {centre}", cells)

    define(centre)
    return cells, define


def holder(kind):
    """An objective, and a way to move its optimum."""

    class Settings:
        centre = 1.0

    options, array = argparse.Namespace(centre=1.0), np.ones(3)
    table = pd.DataFrame({"centre": [1.0] * 3, "name": list("abc")})
    cells, define = notebook(1.0)
    return {
        "helper": (cells["loss"], define),
        "class": (lambda x: sphere(x - Settings.centre), lambda c: setattr(Settings, "centre", c)),
        "namespace": (
            lambda x: sphere(x - options.centre),
            lambda c: vars(options).update(centre=c),
        ),
        "table": (
            lambda x: sphere(x - table["centre"].to_numpy()),
            lambda c: table.update({"centre": [c] * 3}),
        ),
        "array": (lambda x: sphere(x - array), array.fill),
    }[kind]


@pytest.mark.parametrize("kind", ["helper", "class", "namespace", "table", "array"])
def test_a_change_anywhere_is_seen(kind):
    fun, move = holder(kind)
    for centre in 1.0, 3.0:
        move(centre)
        result = jaxdsa.minimize(fun, B, **QUICK)
        np.testing.assert_allclose(result.x, centre, atol=0.02)
        assert fun(result.x) == pytest.approx(result.fun, abs=1e-7)


def test_a_constraint_s_helper_is_seen():
    cells, define = notebook(1.0)
    for centre in 1.0, 3.0:
        define(centre)
        result = jaxdsa.minimize(sphere, [(-5, 5)], constraints=cells["limit"], **QUICK)
        np.testing.assert_allclose(result.x, centre, atol=0.02)


@pytest.mark.parametrize("kind", ["helper", "array"])
@pytest.mark.slow
def test_one_problem_follows_its_function_also_through_the_user_s_jit(kind):
    fun, move = holder(kind)
    problem, pso = jaxdsa.Problem(fun, B), jaxdsa.PSO()

    def run(problem):
        return jaxdsa.step(pso, problem, jaxdsa.init(pso, problem, 0))

    compiled = jax.jit(run)
    for centre in 1.0, 3.0:
        move(centre)
        for state in run(problem), compiled(problem):
            assert fun(state.best_x) == pytest.approx(float(state.best_fun), rel=1e-5)
    with compilations() as again:
        compiled(problem)
    assert not again


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
@pytest.mark.slow
def test_a_new_closure_compiles_nothing_and_is_freed(wrap):
    def over(data):
        return wrap(lambda x: jax.nn.relu(sphere(x - data)))

    for centre in 0.0, 1.0, 2.0:
        data = jax.device_put(np.full(3, centre, np.float32))
        with compilations() as compiled:
            result = jaxdsa.minimize(over(data), B, **QUICK)
        np.testing.assert_allclose(result.x, centre, atol=0.02)
        assert not (centre and compiled)
        watched = weakref.ref(data)
        del data
        gc.collect()
        assert watched() is None


def traced(function):
    return Traced.of(lambda _, x: function(x), (), np.zeros(3, np.float32)).operations


def test_what_a_printed_trace_hides_tells_programs_apart():
    def in_a_loop(data):
        return lambda x: jax.lax.scan(
            lambda x, _: (jax.jit(lambda x: x * data)(x), None), x, length=2
        )[0]

    def calling(function):
        return lambda x: jax.pure_callback(function, x, x)

    def adding(amount):
        return lambda x: x + amount

    assert (
        traced(in_a_loop(np.ones(3)))
        == traced(in_a_loop(np.ones(3)))
        != traced(in_a_loop(np.zeros(3)))
    )
    assert traced(calling(np.sin)) == traced(calling(np.sin)) != traced(calling(np.cos))
    assert traced(calling(adding(1))) != traced(calling(adding(2)))
    assert traced(lambda x: x**2.0) != traced(lambda x: x**3.0)
    assert traced(lambda x: x[0]) != traced(lambda x: x[1])


@pytest.mark.slow
def test_polish_follows_a_changed_derivative_rule():
    def with_slope(slope):
        fun = jax.custom_jvp(bowl)
        fun.defjvp(lambda xs, dxs: (bowl(*xs), slope * jnp.sum((xs[0] - 1) * dxs[0])))
        return fun

    options = {"algorithm": "pso", "max_evals": 100, "polish": True}
    right, useless = (jaxdsa.minimize(with_slope(slope), B, **options).fun for slope in (2.0, 0.0))
    assert right < 1e-9 < useless


@pytest.mark.slow
def test_the_programs_kept_are_bounded_and_the_oldest_is_freed(monkeypatch):
    monkeypatch.setattr(programs, "_kept", type(programs._kept)())
    monkeypatch.setattr(programs, "MOST_KEPT", 3)
    backend, counts = jax.devices()[0].client, []
    for size in range(1, 8):
        programs.call(sphere, np.ones(size))
        gc.collect()
        counts.append(len(backend.live_executables()))
    assert counts[0] < counts[2] and counts[-1] <= counts[2]


def test_a_python_objective_is_never_looked_at(tmp_path):
    class Touchy:
        def __array__(self, *_, **__):
            raise AssertionError("looked at")

        def __call__(self, x, *_):
            return bowl(x)

    class Long(list):
        def __iter__(self):
            raise AssertionError("looked at")

    touchy, long = Touchy(), Long()
    for fun in touchy, lambda x, *_: touchy(x) + len(long):
        assert jaxdsa.minimize(fun, B, args=(touchy, long), jit=False, **QUICK).fun < 1e-3
    jaxdsa.minimize(touchy, B, args=touchy, jit=False, checkpoint=tmp_path / "run", **QUICK)


def test_a_float_inside_a_scan_compiles_again_only_if_it_is_closed_over():
    def decayed(x, rate):
        return jax.lax.scan(lambda x, _: (rate * x + 1, None), x, length=2)[0].sum() ** 2

    def compiled_for(fun, *args):
        with compilations() as compiled:
            result = jaxdsa.minimize(fun, B, args=args, algorithm="pso", max_evals=60)
        assert result.fun == pytest.approx(float(fun(result.x, *args)), rel=1e-3, abs=1e-6)
        return compiled

    compiled_for(decayed, 0.5)
    assert not compiled_for(decayed, 0.7)
    compiled_for(lambda x: decayed(x, 0.5))
    assert compiled_for(lambda x: decayed(x, 0.7)) == ["jit(evaluate)"]


def test_data_on_a_device_compile_the_loop_once(tmp_path):
    def solve(centre, **options):
        options = {"algorithm": "pso", "max_evals": 60, "fused": True} | options
        return jaxdsa.minimize(lambda x, at: abs(x - at).sum() ** 3, B, args=centre, **options)

    committed = jax.device_put(np.ones(3, np.float32), jax.devices()[0])
    with compilations() as compiled:
        solve(committed, checkpoint=tmp_path / "run.npz")
        solve(committed, checkpoint=tmp_path / "run.npz", max_evals=90)
        solve(np.zeros(3, np.float32))
    assert compiled.count("jit(_begin)") == compiled.count("jit(_advance)") == 1
