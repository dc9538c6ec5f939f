"""One small problem gives one answer, whichever way its run is executed."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import B

import jaxdsa
from jaxdsa._jax import devices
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
@pytest.mark.parametrize("stochastic, constrained", [(False, True), (True, False), (True, True)])
def test_every_path_gives_the_same_answer(stochastic, constrained):
    @settings(max_examples=2)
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


CENTRE = np.float32([1, -2, 0.5])


def bowl(x):
    return (np.float32([1, 3, 10]) * (x - CENTRE) ** 2).sum()


def on_every_path(algorithm, budget, monkeypatch):
    """Yield each path's name, with the point, value and evaluations of its first repeat."""
    options = {"algorithm": algorithm, "max_evals": budget}

    def solve(**path):
        result = jaxdsa.minimize(bowl, B, **options, **path)
        return result.x, result.fun, result.nfev

    def first(found):
        return tuple(rows[0] for rows in found)

    def study(jit):
        results = jaxdsa.Study(
            algorithm, {"name": bowl, "jit": jit}, None, None, budget, B, 1
        ).run()
        return first((results.best_x, results.runs["best"], results.runs["nfev"]))

    @jax.jit
    def by_steps():
        chosen, problem = jaxdsa.algorithms.get(algorithm), jaxdsa.Problem(bowl, B)
        state = jaxdsa.init(chosen, problem, 0, max_evals=budget)
        step = functools.partial(jaxdsa.step, chosen, problem)
        state = jax.lax.while_loop(lambda state: state.nfev < budget, step, state)
        return state.best_x, state.best_fun, state.nfev

    yield "apart", solve()
    yield "fused", solve(fused=True)
    yield "threads and lanes", first(solve(repeats=9))
    yield "under vmap", first(jax.vmap(lambda seed: solve(seed=seed))(jnp.arange(2)))
    yield "steps", by_steps()
    yield "compiled study", study(True)
    yield "python", solve(jit=False)
    with ThreadPoolExecutor(2) as pool:
        yield "python executor", solve(jit=False, executor=pool)
    yield "python study", study(False)
    optimizer = jaxdsa.Optimizer(B, **options)
    while not optimizer.done:
        optimizer.tell(list(map(bowl, optimizer.ask())))
    yield (
        "python by ask and tell",
        (optimizer.result.x, optimizer.result.fun, optimizer.result.nfev),
    )
    monkeypatch.setattr(devices, "is_accelerator", lambda device: True)
    yield "an accelerator's blocks", solve(fused=True)


@pytest.mark.optimized
@pytest.mark.shipped
@pytest.mark.parametrize("name, budget, worst", [("adaptive-dsa", 600, 1e-6), ("dsa", 400, 10)])
def test_every_path_works_as_users_get_it(name, budget, worst, monkeypatch):
    assert "xla_backend_optimization_level" not in os.environ.get("XLA_FLAGS", "")
    found = dict(on_every_path(name, budget, monkeypatch))
    for path, (x, value, nfev) in found.items():
        assert nfev == budget and value < worst, path
        assert value == pytest.approx(bowl(np.asarray(x)), rel=1e-4, abs=1e-10), path
        # The default amplifies rounding, but both end at the one minimum.
        same = found["python" if path.startswith("python") else "fused"][0]
        np.testing.assert_allclose(x, same, atol=1e-3, err_msg=path)
