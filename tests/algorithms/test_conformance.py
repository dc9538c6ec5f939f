"""What every algorithm owes to `init`, `step`, `vmap` and accelerators."""

import dataclasses
import re

import chex
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from support import sphere

import jaxdsa

BOX = [(-5, 5)] * 7


@pytest.mark.slow
def test_step_is_pure_and_runs_under_scan_and_vmap(unlike):
    algorithm, problem = jaxdsa.algorithms.get(unlike, population=6), jaxdsa.Problem(sphere, BOX)

    @jax.jit
    @jax.vmap
    def run(key):
        def loop(state, _):
            state = jaxdsa.step(algorithm, problem, state)
            return state, state.best_fun

        first = jaxdsa.init(algorithm, problem, key, max_evals=200)
        return first, *jax.lax.scan(loop, first, length=150)

    first, last, bests = run(jnp.stack([jax.random.key(seed) for seed in (0, 1, 0)]))
    chex.assert_trees_all_equal_shapes_and_dtypes(first, last)
    assert first.nfev.tolist() == [6] * 3 and last.nfev.tolist() == [200] * 3
    assert (bests[0] == bests[2]).all() and (bests[0] != bests[1]).any()
    assert (last.best_fun < first.best_fun).all()
    np.testing.assert_allclose(jax.vmap(sphere)(last.best_x), last.best_fun, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 150])
def test_traces_in_one_and_many_dimensions(name, dim):
    algorithm, problem = jaxdsa.algorithms.get(name), jaxdsa.Problem(sphere, [(-1, 1)] * dim)

    def run(seed):
        return jaxdsa.step(algorithm, problem, jaxdsa.init(algorithm, problem, seed)).best_x

    assert jax.eval_shape(run, 0).shape == (dim,)


def accelerator_operations(jaxpr):
    """Of a choice by platform, only the arm that is not the CPU's."""
    for equation in jaxpr.eqns:
        inner = jax.tree.leaves(list(equation.params.values()))
        if platforms := equation.params.get("branches_platforms"):
            inner = [equation.params["branches"][platforms.index(None)]]
        else:
            yield equation.primitive.name
        for called in (getattr(one, "jaxpr", one) for one in inner):
            if hasattr(called, "eqns"):
                yield from accelerator_operations(called)


def test_a_branch_inside_a_loop_is_seen():
    def branching(x):
        return jax.lax.fori_loop(0, 3, lambda _, x: jax.lax.cond(x > 0, jnp.sin, jnp.cos, x), x)

    assert "cond" in accelerator_operations(jax.make_jaxpr(branching)(1.0).jaxpr)


@pytest.mark.slow
def test_lowers_for_accelerators(name):
    def run(key):
        function = jaxdsa.functions.get("rotated-rastrigin")
        return jaxdsa.minimize(function, BOX, algorithm=name, seed=key, repeats=13).fun

    program, key = jax.jit(run), jax.random.key(0)
    text = jax.export.export(program, platforms=["cuda", "tpu"])(key).mlir_module()
    assert not re.search("callback|infeed|outfeed|stablehlo.send|stablehlo.recv", text)
    assert not re.search(r"[<x]f64>", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    # The loops work on all 13 swarms at once, and none of them branches on the device.
    assert "cond" not in accelerator_operations(program.trace(key).jaxpr.jaxpr)
    assert "stablehlo.while" in text and re.search(r"tensor<13x\d+x7xf32>", text)


def test_real_settings_are_leaves_and_sizes_are_static(name):
    algorithm = jaxdsa.algorithms.get(name)
    halved = jax.tree.map(lambda value: value / 2, algorithm)
    assert jax.tree.structure(halved) == jax.tree.structure(algorithm)
    assert halved != algorithm or name in ("random-search", "bayesian")  # they have no real setting
    assert jax.tree.structure(dataclasses.replace(algorithm, population=17)) != jax.tree.structure(
        algorithm
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        algorithm.population = 3
    with pytest.raises(ValueError, match="population must be a whole number"):
        jaxdsa.algorithms.get(name, population=0)
    assert jaxdsa.algorithms.get(name.upper()) == algorithm
    assert getattr(jaxdsa, type(algorithm).__name__) is type(algorithm)
