"""Linear algebra in an objective or an algorithm, on which some versions of jaxlib deadlock."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import B, python

import jaxdsa
from jaxdsa._jax import tracing, versions
from jaxdsa._jax.tracing import Traced

PREAMBLE = """
import faulthandler, jax, jax.numpy as jnp, jaxdsa
faulthandler.dump_traceback_later(120, exit=True)
def one(x):
    return jnp.linalg.solve(jnp.outer(x, x) + jnp.eye(len(x)), x + 1).var()
def four(x):
    return sum(one(jnp.tile(x, 2) * scale + 1) for scale in range(1, 5))
box, options = [(-5, 5)] * 30, {"algorithm": "dsa", "max_evals": 5000}
"""
CALLS = {
    "several-solves": "best = jaxdsa.minimize(four, box, **options).fun",
    "threads": "best = jaxdsa.minimize(jax.vmap(one), box, vectorized=True, repeats=20, "
    "**options).fun",
    "study": "best = jaxdsa.Study('dsa', [{'name': jax.vmap(one), 'label': 'a', 'bounds': (-5, 5), "
    "'vectorized': True}], 30, max_evals=[5000, 6000, 7000], repeats=10).run().runs['best'].values",
}


@pytest.mark.optimized
@pytest.mark.parametrize("call", CALLS)
def test_batches_of_matrices_do_not_hang(call, tmp_path):
    finished = python(tmp_path, "-c", f"{PREAMBLE}{CALLS[call]}\nassert jnp.isfinite(best).all()")
    assert finished.returncode == 0, finished.stderr


def test_a_step_gives_the_value_and_the_gradient_of_such_an_objective():
    def solved(x, scale):
        return jnp.linalg.solve(scale * jnp.eye(3), x) @ x

    def best(scale):
        problem, pso = jaxdsa.Problem(solved, B, args=(scale,)), jaxdsa.PSO()
        state = jaxdsa.step(pso, problem, jaxdsa.init(pso, problem, 0))
        return state.best_fun, state.best_x

    (value, x), slope = jax.jit(jax.value_and_grad(best, has_aux=True))(2.0)
    np.testing.assert_allclose([value, slope], [x @ x / 2, -x @ x / 4], rtol=1e-5)


def test_beside_an_accelerator_the_guard_follows_the_device_that_runs_the_work(
    monkeypatch, as_accelerator
):
    monkeypatch.setattr(versions, "LAPACK_CAN_HANG", True)
    points = np.arange(1, 16, dtype=np.float32).reshape(5, 3)
    factor = Traced.of(lambda _, x: jnp.linalg.cholesky(jnp.diag(x)).sum(), (), points[0])
    mapped = jax.jit(jax.vmap(factor))
    for platform, loops in ("cpu", True), ("tpu", False):
        lowered = mapped.trace(points).lower(lowering_platforms=(platform,))
        assert ("stablehlo.while" in lowered.as_text()) == loops
    np.testing.assert_allclose(mapped(points), np.sqrt(points).sum(axis=1), rtol=1e-6)
    assert tracing.hangs_in_threads(jax.jit(jax.vmap(factor.plainly)).trace(points))
