"""The accelerator's path, run on the CPU: its answers, its waits and its precision."""

import collections
import functools
import itertools
import math
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import sphere

import jaxdsa
from jaxdsa._core import blocks, driver
from jaxdsa._core.history import slot_of
from jaxdsa._core.run import LoopForm, advance, begin, traced_for
from jaxdsa._core.state import Limits
from jaxdsa._jax import programs
from jaxdsa._jax.devices import working_precision
from jaxdsa._jax.random import repeat_keys, seed_words
from jaxdsa._jax.versions import equations

BOX = [(-5, 5)] * 3


@pytest.mark.slow
def test_stretches_of_any_length_give_the_cpu_s_run():
    """Swarms stop at different loops, and a second `vmap` is round that over swarms."""
    algorithm = jaxdsa.RandomSearch(population=4)
    problem = traced_for(algorithm, jaxdsa.Problem(sphere, BOX)._objective)
    limits = Limits.of(np.float32, max_loops=170, target=0.8)
    keys = repeat_keys(seed_words(0), 6).reshape(2, 3, 2)
    first = jax.jit(jax.vmap(lambda own: begin(algorithm, problem, own, limits)))(keys)
    first, axes = first._replace(loop=np.int32(0)), type(first)(0, 0, None)

    def stretches(form, ends):
        stretch = functools.partial(advance, algorithm, problem)
        run, stretch = first, jax.jit(jax.vmap(stretch, (axes, None, None), axes))
        for until in ends:
            run = stretch(run, form, np.int32(until))
            filled = slice(slot_of(int(run.loop)) + 1)
            yield run._replace(history=jax.tree.map(lambda rows: rows[:, filled], run.history))  # noqa: B023

    found = list(stretches(LoopForm.BLOCKS, [1, 17, 32, 131, 10**6]))
    assert [run.loop for run in found] == [16, 32, 32, 144, 170]
    assert len(np.unique(found[-1].states.nit)) > 2
    expected = list(stretches(LoopForm.PLAIN, [run.loop for run in found]))
    chex.assert_trees_all_close(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "watch",
    [{}, {"max_time": 600.0}, {"callback": lambda _: False}],
    ids=["plain", "max_time", "callback"],
)
def test_slow_loops_take_a_turn_each(watch, as_accelerator, monkeypatch):
    """The clock makes each stretch as short as it can be."""
    turns, step = [], driver.looping

    def counted(setup, state):
        jax.debug.callback(turns.append, state.nit)
        return step(setup, state)

    monkeypatch.setattr(programs, "_kept", collections.OrderedDict())
    monkeypatch.setattr(driver, "looping", counted)
    monkeypatch.setattr("jaxdsa._core.run.suits_blocks", lambda *_: True)
    monkeypatch.setattr("time.perf_counter", itertools.count().__next__)
    options = {"algorithm": jaxdsa.PSO(population=10), "max_evals": 490, "fused": True}
    result = jaxdsa.minimize(sphere, BOX, **options, **watch)
    jax.effects_barrier()
    assert result.nit == len(turns) == 48


def test_a_callback_sees_every_loop(as_accelerator):
    seen = []
    options = {"algorithm": jaxdsa.PSO(population=10), "max_evals": 210, "fused": True}
    jaxdsa.minimize(sphere, BOX, callback=lambda now: seen.append(now.nit), **options)
    assert seen == list(range(1, 21))


def block_lengths(fun):
    run = jax.jit(lambda seed: jaxdsa.minimize(fun, BOX, algorithm="pso", seed=seed).fun)
    return [
        equation.params["length"]
        for equation in equations(run.trace(0))
        if equation.primitive.name == "scan" and "block" in str(equation.source_info.name_stack)
    ]


COSTLY = {
    "large": lambda x: sphere(
        jnp.tanh(jnp.ones((1000, 1000)) * x[0]) @ jnp.ones((1000, 4000))
    ).sum(),
    "long": lambda x: sphere(jax.lax.fori_loop(0, 1000, lambda _, x: jnp.sin(x), x)),
    "open-ended": lambda x: jax.lax.while_loop(lambda y: y > 1, jnp.sqrt, sphere(x)),
    "callback": lambda x: jax.pure_callback(np.sum, x[0], x, vmap_method="sequential"),
}


@pytest.mark.parametrize("kind", COSTLY)
@pytest.mark.slow
def test_a_costly_objective_is_never_evaluated_for_an_idle_turn(kind):
    assert block_lengths(sphere) == [16] and block_lengths(COSTLY[kind]) == []


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_joining_keeps_every_value(dtype):
    odd = [[np.nan, -0.0, np.inf], [np.finfo(dtype).tiny, np.finfo(dtype).max, 1 / 3]]
    tree = {
        "floats": [
            np.array(odd, dtype),
            np.array(odd, dtype)[::-1],
            np.float32([[0.1], [-np.inf]]),
        ],
        "whole": [np.int32([-(2**31), 2**31 - 1]), np.uint32([2**32 - 1, 0]), np.int8([-1, 1])],
        "others": [np.array([True, False]), np.zeros((2, 0), dtype), np.ones((2, 2**18), dtype)],
    }
    with working_precision(dtype):
        whole = jax.jit(blocks._joined)(tree)
        found = jax.jit(lambda whole: blocks._parted(whole, tree))(whole)
        text = (
            jax.jit(lambda tree: blocks._parted(blocks._joined(tree), tree)).lower(tree).as_text()
        )
    assert whole.matrix.shape == (2, 10) and len(whole.apart) == 3
    assert not re.search("bitcast_convert.*f64", text)  # a TPU could not
    for ours, given in zip(jax.tree.leaves(found), jax.tree.leaves(tree), strict=True):
        assert (ours.shape, ours.dtype) == (given.shape, given.dtype)
        assert np.asarray(ours).tobytes() == given.tobytes()


CENTRE = np.float32([7, -7] * 5 + [1] * 10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [jaxdsa.AdaptiveDSA(), jaxdsa.AdaptiveDSA(full_shape_limit=0), jaxdsa.AdaptiveDSA(160)],
    ids=["sqp", "projected", "wide"],
)
def test_an_equality_is_met(algorithm, as_accelerator):
    """Ten bounds hold at the answer, so a quadratic program takes many steps."""
    options = {"algorithm": algorithm, "max_evals": 100 * algorithm.size(20)}
    problem = lambda x: sphere(x - CENTRE), [(-5, 5)] * 20
    result = jaxdsa.minimize(*problem, equalities=lambda x: x.sum() - 1, fused=True, **options)
    np.testing.assert_allclose(result.x, [5, -5] * 5 + [0.1] * 10, atol=5e-3)


@pytest.mark.slow
def test_a_fit_in_float64(as_accelerator):
    times = np.linspace(0, 3, 30)

    def residuals(x):
        return x[0] * jnp.exp(-x[1] * times) - 2 * np.exp(-0.7 * times)

    with working_precision(np.float64):
        fit = jaxdsa.least_squares(residuals, [(0, 5)] * 2, max_evals=300, fused=True)
    np.testing.assert_allclose(fit.x, [2, 0.7], rtol=1e-10)


MATRIX = np.random.default_rng(0).normal(size=(30, 10)).astype(np.float32)
TARGET = MATRIX @ np.linspace(-1, 1, 10, dtype=np.float32)


@pytest.mark.slow
def test_products_that_an_accelerator_would_round_do_not_spoil_a_linear_fit():
    def rounded(array):
        is_full = jax.config.jax_default_matmul_precision == "highest"
        return array if is_full else jax.lax.reduce_precision(array, 8, 7)

    def fun(x):
        return sphere(rounded(MATRIX) @ rounded(x) - TARGET)

    assert jaxdsa.minimize(fun, [(-5, 5)] * 10, max_evals=500, gradient=False).fun < 1e-7
    with jax.default_matmul_precision("bfloat16"):
        assert jaxdsa.minimize(fun, [(-5, 5)] * 10, max_evals=500, gradient=False).fun > 1e-5


@pytest.mark.parametrize("chosen, lowered", [(None, "HIGHEST"), ("bfloat16", "DEFAULT")])
@pytest.mark.slow
def test_a_run_s_products_with_their_gradients_are_lowered_in_full_precision(chosen, lowered):
    def run(seed):
        problem = lambda x: sphere(MATRIX @ x - TARGET), [(-5, 5)] * 10
        return jaxdsa.minimize(*problem, constraints=lambda x: MATRIX[:7] @ x, seed=seed).fun

    with jax.default_matmul_precision(chosen):
        text = jax.jit(run).trace(0).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    users = [line for line in products if "<30x10x" in line or "<7x10x" in line]
    assert len(users) >= 6 and all(f"[{lowered}, {lowered}]" in line for line in users)
    assert chosen or all("[HIGHEST, HIGHEST]" in line for line in products)


def lowered_for(platform, function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def test_float64_constraints_are_refused_for_a_tpu_with_the_cause():
    def constrained(seed, **options):
        return jaxdsa.minimize(sphere, BOX, algorithm="pso", seed=seed, **options).fun

    limited = functools.partial(constrained, constraints=lambda x: 1 - x[0])
    with working_precision(np.float64):
        assert not re.search("bitcast_convert.*f64", lowered_for("tpu", constrained, 0))
        assert "f64" in lowered_for("cuda", limited, 0)
        with pytest.raises(ValueError, match=r"On a TPU, constraints .* need float32"):
            lowered_for("tpu", limited, 0)
    assert "f64" not in lowered_for("tpu", limited, 0)


def test_the_errors_of_many_fits_take_memory_linear_in_their_data():
    times = np.linspace(0, 3, 1000, dtype=np.float32)

    def errors(data):
        residuals = lambda x: x[0] * jnp.exp(-x[1] * times) + x[2] - data  # noqa: E731
        return jaxdsa.least_squares(residuals, BOX, algorithm="pso", max_evals=100).x_error

    text = lowered_for("cuda", jax.vmap(errors), jax.ShapeDtypeStruct((77, 1000), np.float32))
    shapes = re.findall(r"tensor<([\dx]+)xf32>", text)
    assert max(math.prod(map(int, shape.split("x"))) for shape in shapes) <= 77 * 1000 * 32
    decomposed = re.findall(r"gesvd.* : \(tensor<([\dx]+)xf32>\)", text)
    assert decomposed and all(shape.endswith("x3x3") for shape in decomposed)
