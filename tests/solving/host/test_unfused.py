"""A short run keeps the algorithm's program apart from the objective's."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import B, bowl, compilations

import jaxdsa


@pytest.mark.quick
@pytest.mark.slow
def test_a_new_objective_compiles_only_itself_and_earlier_calls_change_nothing():
    first = jaxdsa.minimize(bowl, B, max_evals=300)
    with compilations() as compiled:
        result = jaxdsa.minimize(lambda x: abs(jnp.tanh(x - 2)).sum() ** 2, B)
    assert compiled == ["jit(evaluate)"] * 2  # a batch, and a point with its gradient
    assert isinstance(result.x, jax.Array) and result.x.dtype == result.fun.dtype == np.float32
    np.testing.assert_allclose(result.x, 2, atol=1e-3)
    jaxdsa.minimize(bowl, B, max_evals=300, fused=True)
    np.testing.assert_array_equal(jaxdsa.minimize(bowl, B, max_evals=300).history, first.history)


@pytest.mark.quick
@pytest.mark.parametrize(("repeats", "programs"), [(None, 5), (8, 2)])
def test_threads_compile_no_program_twice(repeats, programs):
    """Apart, they are the objective, the start, and the steps after three kinds of batch."""
    options = {"algorithm": jaxdsa.DSA(population=3, sounds=1, search_time=1), "max_evals": 30}
    with compilations() as compiled:
        jaxdsa.minimize(bowl, [(-5, 5)] * 7, repeats=repeats, **options)
    assert len([name for name in compiled if "computed_once" not in name]) == programs


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pso", "abc"])
def test_it_makes_the_fused_run_but_for_rounding(name):
    options = {
        "algorithm": name,
        "max_evals": 90,
        "integrality": [0, 0, 1],
        "skip_infeasible": True,
    }
    apart, fused = (
        jaxdsa.minimize(bowl, B, constraints=lambda x: x[0] - 2, fused=fused, **options)
        for fused in (False, True)
    )
    np.testing.assert_array_equal(apart.history_nfev[:3], fused.history_nfev[:3])
    np.testing.assert_allclose(apart.history[:3], fused.history[:3], rtol=1e-3)


def test_an_error_in_the_objective_loses_no_loop():
    def failing(x):
        def check(values):
            if values.min() < 1e-3:
                raise ArithmeticError("diverged")
            return values

        return jax.pure_callback(check, bowl(x), bowl(x), vmap_method="expand_dims")

    with pytest.raises(Exception, match="diverged") as caught:
        jaxdsa.minimize(failing, B, algorithm="pso")
    assert caught.value.partial_result.fun < 0.1


def test_max_time_counts_the_wait_before_the_first_evaluation():
    def slow_to_trace(x):
        time.sleep(0.2)
        return bowl(x)

    jaxdsa.minimize(bowl, B, max_evals=300)
    result = jaxdsa.minimize(slow_to_trace, B, max_time=0.1)
    assert (result.reason, result.nit) == ("time", 0) and np.isfinite(result.fun)
