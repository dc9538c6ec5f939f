"""Every algorithm makes the same loops with its swarms in lanes as in rows."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdsa
from jaxdsa._core import run
from jaxdsa._core.answering import traced_for
from jaxdsa._core.state import Limits
from jaxdsa._jax.lanes import stepper
from jaxdsa._jax.lanes.layout import Layout
from jaxdsa._jax.random import repeat_keys, seed_words

SWARMS, BOX = 3, [(-5, 5)] * 12


def bowl(x):
    return jnp.sum(np.arange(1, 13, dtype=np.float32) * (x - 1) ** 2)


def forced(body, settings, carry, rows):
    traced = stepper.traced_once(body, settings, carry)
    return stepper.in_lanes(*traced, settings, carry, Layout(SWARMS, rows))[0]


def assert_alike_both_ways(algorithm, problem, monkeypatch):
    monkeypatch.setattr(run, "in_lanes_if_quicker", forced)
    limits = Limits.of(np.float32, max_evals=250, max_loops=3)

    def both(algorithm, problem, keys):
        first = run.begin(algorithm, problem, keys, limits, diversity=True)
        return [run.advance(algorithm, problem, first, lanes=lanes) for lanes in (True, False)]

    program = jax.jit(both, compiler_options={"xla_backend_optimization_level": 0})
    in_lanes, in_rows = program(algorithm, problem, repeat_keys(seed_words(0), SWARMS))
    assert in_rows.loop > 1
    chex.assert_trees_all_close(in_lanes, in_rows, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_both_layouts_make_the_same_loops(name, monkeypatch):
    algorithm = jaxdsa.algorithms.get(name, population=6)
    assert_alike_both_ways(algorithm, traced_for(algorithm, jaxdsa.Problem(bowl, BOX)), monkeypatch)


@pytest.mark.quick
def test_so_they_do_with_swept_settings_constraints_integers_and_noise(monkeypatch):
    problem = jaxdsa.Problem(
        lambda x, key: bowl(x) + jax.random.normal(key),
        BOX,
        stochastic=True,
        integrality=np.arange(12) < 2,
        constraints=lambda x: x[:2] - x[2],
    )
    algorithm = jaxdsa.DSA(population=6, acceleration=np.float32([2, 5, 90]))
    assert_alike_both_ways(algorithm, traced_for(jaxdsa.DSA(population=6), problem), monkeypatch)


@pytest.mark.parametrize(("chosen", "repeats", "in_lanes"), [("dsa", 10, True), ("pso", 1, False)])
def test_repeats_of_small_swarms_go_into_lanes(chosen, repeats, in_lanes):
    algorithm = jaxdsa.algorithms.get(chosen)
    problem = traced_for(algorithm, jaxdsa.Problem(bowl, BOX))

    def whole(keys):
        return run.advance(algorithm, problem, run.begin(algorithm, problem, keys, Limits.of("f4")))

    trace = jax.make_jaxpr(whole)(repeat_keys(seed_words(0), repeats))
    assert stepper.uses_lanes(trace) == in_lanes
