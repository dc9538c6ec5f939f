"""One small problem gives one answer, whichever way its run is executed."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import B

import jaxdsa
from jaxdsa._jax.devices import working_precision

BUDGET = 300


def exact(x, centre):
    return ((x - centre) ** 2).sum(axis=-1)


def noisy(x, key, centre):
    words = key if isinstance(key, np.ndarray) else jax.random.key_data(key)
    return exact(x, centre) + 0.01 * words[0].astype(float) / 2**32


def below_one(x):
    return x.sum() - 1


def by_ask_and_tell(centre, seed, constrained):
    optimizer = jaxdsa.Optimizer(B, "pso", seed, max_evals=BUDGET, constrained=constrained)
    while not optimizer.done:
        points = optimizer.ask()
        optimizer.tell(exact(points, centre), list(map(below_one, points)) if constrained else None)
    return optimizer.result.x


def by_steps(centre, seed, constraints):
    problem, pso = jaxdsa.Problem(exact, B, args=(centre,), **constraints), jaxdsa.PSO()
    state = jaxdsa.init(pso, problem, seed, max_evals=BUDGET)
    for _ in range(BUDGET // 10):
        state = jaxdsa.step(pso, problem, state)
    return state.best_x


def answers(centre, seed, stochastic, constrained):
    fun, constraints = noisy if stochastic else exact, {"constraints": [below_one] * constrained}
    problem = {"args": (centre,), "stochastic": stochastic, **constraints}

    def solve(seed=seed, **path):
        return jaxdsa.minimize(
            fun, B, algorithm="pso", max_evals=BUDGET, seed=seed, **problem, **path
        )

    def study(jit):
        entry = problem | {"name": fun, "jit": jit}
        options = {"bounds": B, "max_evals": BUDGET, "repeats": 1, "seed": seed}
        return jaxdsa.Study("pso", entry, **options).run().best_x[0]

    with ThreadPoolExecutor(2) as pool:
        found = {
            "apart": solve(fused=False).x,
            "fused": solve(fused=True).x,
            "repeats": solve(repeats=2).x[0],
            "in a trace": jax.vmap(solve)(jnp.array([seed])).x[0],
            "python": solve(jit=False).x,
            "executor": solve(jit=False, executor=pool).x,
            "compiled study": study(True),
            "python study": study(False),
        }
    if not stochastic:
        found["ask and tell"] = by_ask_and_tell(centre, seed, constrained)
        found["steps"] = by_steps(centre, seed, constraints)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("stochastic", [False, True])
def test_every_path_gives_the_same_answer(stochastic, constrained):
    @settings(max_examples=3)
    @given(st.floats(-3, 3), st.integers(0, 2**20))
    def holds(centre, seed):
        with working_precision(np.float64):
            found = answers(centre, seed, stochastic, constrained)
        for path, x in found.items():
            # A Python problem with constraints keeps its last evaluation for the check.
            is_checked = constrained and path in ("python", "executor", "python study")
            same = found["python" if is_checked else "fused"]
            np.testing.assert_allclose(x, same, atol=1e-6, err_msg=path)
        np.testing.assert_allclose(found["python"], found["fused"], atol=0.3)

    holds()
