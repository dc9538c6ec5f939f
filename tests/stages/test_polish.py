import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import sphere

import jaxdsa

BOX = [(-2, 2)] * 4
ROSENBROCK = jaxdsa.functions.get("rosenbrock")


def swarm_and_polished(fun, polish=True, bounds=BOX, **options):
    options = {"algorithm": "pso", "repeats": 4} | options
    alone = jaxdsa.minimize(fun, bounds, max_evals=400, **options)
    polished = jaxdsa.minimize(
        fun, bounds, max_evals=700, polish=polish, polish_evals=300, **options
    )
    assert (polished.nfev > 400).all() and (polished.nfev <= 700).all()
    assert (polished.fun <= alone.fun).all()
    np.testing.assert_array_equal(polished.history[:, -1], polished.fun)
    return alone, polished


@pytest.mark.parametrize("polish", [True, optax.lbfgs()], ids=["default", "optax"])
def test_lbfgs_finishes_what_the_swarm_began(polish):
    alone, polished = swarm_and_polished(ROSENBROCK, polish)
    assert np.median(polished.fun) < 1e-8 < 1e-3 < alone.fun.min()


@pytest.mark.slow
def test_the_user_s_optimizer_with_a_warm_up():
    _, polished = swarm_and_polished(sphere, optax.sgd(optax.linear_schedule(0.0, 0.3, 5)))
    assert polished.fun.max() < 1e-20


@pytest.mark.slow
def test_a_diverging_optimizer_does_no_harm():
    swarm_and_polished(sphere, optax.sgd(1e30))


@pytest.mark.slow
def test_nan_gradients_do_no_harm():
    def kinked(x):
        return sphere(x) + jnp.sqrt(0 * x.sum())

    assert jnp.isnan(jax.grad(kinked)(jnp.ones(4))).all()
    alone, polished = swarm_and_polished(kinked)
    np.testing.assert_allclose(polished.fun, alone.fun, rtol=1e-6)
    assert set(polished.reason) == {"gradients"} and "NaN" in polished.message


@pytest.mark.slow
def test_every_evaluation_is_inside_the_box_whole_and_counted():
    seen = []

    def outside(points):
        jax.debug.callback(lambda points: seen.extend(np.array(points)), points)
        return ((points - jnp.array([9, 0.3, 0.6, -1])) ** 2).sum(axis=1)

    options = {"integrality": [0, 0, 1, 0], "vectorized": True, "algorithm": "pso"}
    result = jaxdsa.minimize(outside, BOX, max_evals=125, polish=True, **options)
    jax.effects_barrier()
    assert len(seen) == result.nfev and abs(np.array(seen)).max() <= 2
    assert set(np.array(seen)[:, 2]) <= {-2, -1, 0, 1, 2}
    np.testing.assert_allclose(np.delete(result.x, 2), [2, 0.3, -1], atol=5e-3)


@pytest.mark.slow
def test_it_stays_feasible_and_maximizes_under_jit():
    @jax.jit
    def run(seed):
        options = {"constraints": lambda x: x[0] + 1, "algorithm": "pso", "max_evals": 500}
        return jaxdsa.maximize(lambda x: -sphere(x), BOX, polish=True, seed=seed, **options)

    result = run(0)
    assert result.success and result.x[0] <= -1 and -1.2 < result.fun <= -1


def test_a_function_without_gradients_is_refused():
    def on_the_host(x):
        return jax.pure_callback(sphere, x[0], x, vmap_method="sequential")

    with pytest.raises(ValueError, match="polish needs gradients"):
        jaxdsa.minimize(on_the_host, BOX, polish=True)


@pytest.mark.slow
def test_constraints_are_followed_by_their_gradients():
    """A curved inequality and an equality are both active, and PSO alone meets neither well."""
    options = {"constraints": lambda x: sphere(x) - 1, "equalities": lambda x: x[0] - 2 * x[1]}
    result = jaxdsa.maximize(
        jnp.sum, BOX, algorithm="pso", max_evals=1000, polish=True, repeats=4, **options
    )
    assert result.success.all() and (jax.vmap(sphere)(result.x) <= 1 + 1e-7).all()
    np.testing.assert_allclose(result.fun, np.sqrt(9 / 5 + 2), atol=1e-4)


@pytest.mark.slow
def test_an_infinite_slope_along_a_pinned_variable_does_not_stop_it():
    def steep(x):
        return sphere(x[:3] - 1) + jnp.sqrt(x[3])

    alone, polished = swarm_and_polished(steep, bounds=[*BOX[:3], (0, 0)])
    assert polished.fun.max() < 1e-10 < alone.fun.min()
