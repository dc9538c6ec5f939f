"""The accelerator's path, run on the CPU: its answers, its waits and its precision."""

import collections
import re
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import sphere

import jaxdsa
from jaxdsa._core import blocks
from jaxdsa._core.answers import traced_for
from jaxdsa._core.history import slot_of
from jaxdsa._core.run import advance, begin
from jaxdsa._core.state import Limits
from jaxdsa._jax import programs
from jaxdsa._jax.carry import as_one_vector, parted
from jaxdsa._jax.control import rarely
from jaxdsa._jax.instalments import TURNS, resumable_while
from jaxdsa._jax.precision import working_precision
from jaxdsa._jax.random import repeat_keys, seed_words
from jaxdsa._jax.tracing import equations

BOX = [(-5, 5)] * 3


def take_arm(monkeypatch, arm):
    monkeypatch.setattr(programs, "_kept", collections.OrderedDict())
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *given, **arms: arms[arm](*given))


@pytest.fixture
def waits(monkeypatch):
    """Takes the accelerator's path, and gains an item for each block that is run."""
    made, write = [], blocks.with_entries

    def noted(history, entries, loops):
        jax.debug.callback(made.append, loops[-1])
        return write(history, entries, loops)

    take_arm(monkeypatch, "default")
    monkeypatch.setattr(blocks, "with_entries", noted)
    return made


class Walk(NamedTuple):
    positions: jax.Array
    bests: jaxdsa.Scored
    digest: jax.Array


class Counting(jaxdsa.Algorithm):
    """Two inner loops, of which the second's length follows from the first's result."""

    def init(self, start, context):
        return Walk(start.points, start, jnp.uint32(1))

    def loop(self, swarm, context):
        def stirred(digest, turns):
            def turn(now):
                return now[0] + 1, now[1] * 31 + now[0]

            return resumable_while(lambda now: now[0] < turns, turn, (jnp.uint32(0), digest))[1]

        tried = yield swarm.bests.points + 0.05 * context.random.signed(swarm.positions.shape)
        digest = stirred(swarm.digest, context.random.bits() % (3 * TURNS))
        digest = rarely(context.nit % 3 == 0, lambda old: stirred(old, old % (5 * TURNS)), digest)
        return Walk(tried.points, swarm.bests.improved_by(tried), digest)


@pytest.mark.parametrize("costly", [False, True])
@pytest.mark.slow
def test_stretches_of_any_length_give_the_cpu_s_run(costly, monkeypatch):
    """Swarms stop at different loops, and a second `vmap` is round that over swarms."""
    algorithm = Counting(population=4)
    problem = traced_for(algorithm, jaxdsa.Problem(sphere, BOX))
    limits = Limits.of(np.float32, max_loops=170, target=1.0)
    keys = repeat_keys(seed_words(0), 6).reshape(2, 3, 2)
    first = jax.jit(jax.vmap(lambda own: begin(algorithm, problem, own, limits)))(keys)
    first, axes = first._replace(loop=np.int32(0)), type(first)(0, 0, None)
    if costly:
        monkeypatch.setattr(blocks, "_COSTLY", 0)

    def stretches(arm):
        take_arm(monkeypatch, arm)
        stretch = jax.vmap(lambda *given: advance(algorithm, problem, *given), (axes, None), axes)
        run, stretch = first, jax.jit(stretch)
        for until in 1, 2, 7, 23, 131, 10**6:
            run = stretch(run, np.int32(until))
            filled = slice(slot_of(int(run.loop)) + 1)
            yield run._replace(history=jax.tree.map(lambda rows: rows[:, filled], run.history))  # noqa: B023

    expected, found = list(stretches("cpu")), list(stretches("default"))
    assert [run.loop for run in found[:4]] == [1, 2, 7, 23]
    assert len(np.unique(found[-1].states.nit)) > 2
    chex.assert_trees_all_close(found, expected, rtol=1e-4, atol=1e-5)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_array_equal(ours.states.swarm.digest, theirs.states.swarm.digest)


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
    assert block_lengths(sphere) == [16] and block_lengths(COSTLY[kind]) == [1]


def test_a_callback_sees_every_loop(waits):
    seen = []
    options = {"algorithm": jaxdsa.PSO(population=10), "max_evals": 210, "fused": True}
    jaxdsa.minimize(sphere, BOX, callback=lambda now: seen.append(now.nit), **options)
    assert waits and seen == list(range(1, 21))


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
        whole = jax.jit(as_one_vector)(tree)
        found = jax.jit(lambda whole: parted(whole, tree))(whole)
        text = jax.jit(lambda tree: parted(as_one_vector(tree), tree)).lower(tree).as_text()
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
def test_an_equality_is_met_with_at_most_two_waits_in_16_loops(algorithm, waits):
    """Ten bounds hold at the answer, so a quadratic program needs more than one turn."""
    options = {"algorithm": algorithm, "max_evals": 100 * algorithm.size(20)}

    def run(seed):
        problem = lambda x: sphere(x - CENTRE), [(-5, 5)] * 20
        result = jaxdsa.minimize(*problem, equalities=lambda x: x.sum() - 1, seed=seed, **options)
        return result.x, result.nit

    x, loops = jax.jit(run)(0)
    jax.effects_barrier()
    np.testing.assert_allclose(x, [5, -5] * 5 + [0.1] * 10, atol=5e-3)
    assert loops / 32 < len(waits) <= 2 * loops / 16


@pytest.mark.slow
def test_a_fit_in_float64(waits):
    times = np.linspace(0, 3, 30)

    def residuals(x):
        return x[0] * jnp.exp(-x[1] * times) - 2 * np.exp(-0.7 * times)

    with working_precision(np.float64):
        fit = jaxdsa.least_squares(residuals, [(0, 5)] * 2, max_evals=300, fused=True)
    assert waits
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
