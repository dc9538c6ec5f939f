"""A forked worker that would hang in JAX is told so."""

import multiprocessing

import pytest
from support import python

SCRIPT = """
import multiprocessing, concurrent.futures, jax.numpy as jnp, jaxdsa, pytest

def plain(x):
    return float((x**2).sum())

def with_jax(x):
    return float(jnp.sum(x**2))

def run(fun, **options):
    return jaxdsa.minimize(fun, [(-1, 1)], algorithm="pso", jit=False, max_evals=20, **options).fun

expected, forking = run(with_jax) and run(plain), multiprocessing.get_context("fork")
with forking.Pool(1) as pool, pytest.raises(RuntimeError, match="spawn"):
    pool.apply_async(run, [plain]).get(60)
with concurrent.futures.ProcessPoolExecutor(1, mp_context=forking) as pool:
    assert run(plain, executor=pool) == expected
    with pytest.raises(RuntimeError, match="fun uses JAX.*spawn"):
        run(with_jax, executor=pool)
"""


@pytest.mark.quick
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
@pytest.mark.slow
def test_jax_in_a_forked_worker_names_spawn_and_numpy_works(tmp_path):
    finished = python(tmp_path, "-c", SCRIPT)
    assert finished.returncode == 0, finished.stderr[-3000:]
