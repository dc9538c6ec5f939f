"""A lone run of the default computes few rows beyond those that it counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback

import jaxdsa
from benchmarks import rows
from jaxdsa._core.run import traced_for

BOX = [(-2, 2)] * rows.DIM


@pytest.mark.parametrize("fused", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("gradient", [None, False], ids=["gradients", "differences"])
@pytest.mark.slow
def test_it_computes_no_more_rows_than_it_counts(fused, gradient):
    computed, result = rows.counted(rows.rosenbrock, fused=fused, gradient=gradient)
    assert computed == result.nfev
    assert result.fun < 0.1 and (result.njev > 0) == (gradient is None)


@pytest.mark.slow
def test_an_objective_may_hold_an_io_callback():
    def logged(x, key=None):
        return x.sum() + io_callback(lambda x: x[0], jax.ShapeDtypeStruct((), x.dtype), x)

    def answer(x0, **options):
        return jaxdsa.minimize(logged, x0=x0, **options).x

    assert jax.eval_shape(answer, jnp.zeros(3)).shape == (3,)
    noisy = jax.eval_shape(lambda x0: answer(x0, stochastic=True), jnp.zeros(20_000))
    assert noisy.shape == (20_000,)


def by_row(fun, algorithm=None, swarms=1, **options):
    problem = jaxdsa.Problem(fun, BOX, **options)
    return traced_for(algorithm or jaxdsa.AdaptiveDSA(), problem._objective, swarms).by_row


def test_rows_go_one_at_a_time_only_where_a_batch_saves_little():
    costly = rows.peaks(3000)
    assert by_row(costly) and by_row(jax.jit(costly)) and by_row(rows.diffusion(2048))
    assert by_row(jax.vmap(costly), vectorized=True)
    assert by_row(rows.rosenbrock, constraints=costly)
    for cheap_in_a_batch in rows.rosenbrock, rows.logistic(2000, 500), rows.diffusion(16):
        assert not by_row(cheap_in_a_batch)
    assert not by_row(lambda x: x.sum() + costly(jnp.ones(rows.DIM)))


def test_batches_that_are_always_full_stay_whole():
    costly = rows.peaks(3000)
    assert not by_row(costly, jaxdsa.DSA()) and not by_row(costly, jaxdsa.AdaptiveDSA(16))
    assert not by_row(costly, swarms=2)
    assert not by_row(lambda x, key: costly(x), stochastic=True)


def test_a_vectorized_function_that_refuses_one_row_keeps_its_batches():
    def of_batches(points):
        assert len(points) > 1
        return jax.vmap(rows.peaks(3000))(points)

    assert not by_row(of_batches, vectorized=True)


def test_each_wanted_row_gets_its_own_value_and_levels():
    costly = rows.peaks(3000)
    problem = jaxdsa.Problem(costly, BOX, constraints=lambda x: x[:3], equalities=jnp.sum)
    traced = traced_for(jaxdsa.AdaptiveDSA(), problem._objective)
    points = np.random.default_rng(0).uniform(-2, 2, (2, 5, rows.DIM)).astype(np.float32)
    wanted = np.array([[1, 0, 0, 1, 0], [0, 0, 1, 1, 0]], bool)
    some = jax.jit(jax.vmap(lambda x, own: traced.evaluate_wanted(x, None, own)))(points, wanted)
    every = jax.jit(jax.vmap(lambda x: traced.evaluate(x, None)))(points)
    for found, expected in zip(*map(jax.tree.leaves, (some, every)), strict=True):
        np.testing.assert_allclose(np.asarray(found)[wanted], np.asarray(expected)[wanted], 1e-5)
    assert not np.asarray(some[0])[~wanted].any()
