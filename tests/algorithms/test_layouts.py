"""An algorithm makes the same loops with its swarms in lanes as in rows."""

import collections

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import first_call

import jaxdsa
from jaxdsa._core import run
from jaxdsa._core.run import LoopForm, traced_for
from jaxdsa._core.state import Limits
from jaxdsa._jax import programs
from jaxdsa._jax.lanes import stepper
from jaxdsa._jax.lanes.layout import LaneLayout
from jaxdsa._jax.random import repeat_keys, seed_words
from jaxdsa._studies import program

NEVER_IN_LANES = {"adaptive-dsa", "bayesian", "l-shade"}
SWARMS, BOX = 3, [(-5, 5)] * 12


def bowl(x):
    return jnp.sum(np.arange(1, 13, dtype=np.float32) * (x - 1) ** 2)


def forced(body, settings, carry, rows):
    traced = stepper.traced_once(body, settings, carry)
    return stepper.in_lanes(*traced, settings, carry, LaneLayout(SWARMS, rows))[0]


def assert_alike_both_ways(algorithm, problem, monkeypatch):
    monkeypatch.setattr(run, "in_lanes_if_quicker", forced)
    limits = Limits.of(np.float32, max_evals=250, max_loops=3)

    def both(algorithm, problem, keys):
        first = run.begin(algorithm, problem, keys, limits, diversity=True)
        return [
            run.advance(algorithm, problem, first, form)
            for form in (LoopForm.LANES, LoopForm.PLAIN)
        ]

    compiled = jax.jit(both, compiler_options={"xla_backend_optimization_level": 0})
    in_lanes, in_rows = compiled(algorithm, problem, repeat_keys(seed_words(0), SWARMS))
    assert in_rows.loop > 1
    chex.assert_trees_all_close(in_lanes, in_rows, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(jaxdsa.algorithms.names()) - NEVER_IN_LANES))
def test_both_layouts_make_the_same_loops(name, monkeypatch):
    algorithm = jaxdsa.algorithms.get(name, population=6)
    monkeypatch.setattr(type(algorithm), "_fewest_swarms_in_lanes", SWARMS)
    assert_alike_both_ways(
        algorithm, traced_for(algorithm, jaxdsa.Problem(bowl, BOX)._objective), monkeypatch
    )


@pytest.mark.quick
@pytest.mark.slow
def test_so_they_do_with_swept_settings_constraints_integers_and_noise(monkeypatch):
    problem = jaxdsa.Problem(
        lambda x, key: bowl(x) + jax.random.normal(key),
        BOX,
        stochastic=True,
        integrality=np.arange(12) < 2,
        constraints=lambda x: x[:2] - x[2],
    )
    algorithm = jaxdsa.DSA(population=6, acceleration=np.float32([2, 5, 90]))
    assert_alike_both_ways(
        algorithm, traced_for(jaxdsa.DSA(population=6), problem._objective), monkeypatch
    )


@pytest.mark.parametrize(
    ("chosen", "repeats", "in_lanes"),
    [
        ("dsa", 10, True),
        ("pso", 1, False),
        ("abc", 10, False),
        ("abc", 32, True),
        ("l-shade", 32, False),
    ],
)
def test_repeats_of_small_swarms_go_into_lanes(chosen, repeats, in_lanes):
    algorithm = jaxdsa.algorithms.get(chosen)
    problem = traced_for(algorithm, jaxdsa.Problem(bowl, BOX)._objective)

    def whole(keys):
        first = run.begin(algorithm, problem, keys, Limits.of("f4"))
        return run.advance(algorithm, problem, first, LoopForm.LANES)

    trace = jax.make_jaxpr(whole)(repeat_keys(seed_words(0), repeats))
    assert stepper.uses_lanes(trace) == in_lanes


@pytest.mark.parametrize(("max_evals", "in_lanes"), [(500_000, True), (10_000, False)])
def test_a_study_goes_into_lanes_where_its_batches_are_long(max_evals, in_lanes):
    study = jaxdsa.Study("dsa", ["sphere", "rastrigin"], 10, max_evals=max_evals, repeats=20)
    compiled, inputs = first_call(study)
    assert stepper.uses_lanes(compiled.trace(inputs)) == in_lanes


@pytest.mark.optimized
def test_a_study_and_minimize_find_in_lanes_what_they_find_in_rows(monkeypatch):
    def found():
        options = {"max_evals": 610, "repeats": 16}
        study = jaxdsa.Study("dsa", ["sphere", "penalized-2"], 12, **options)
        result = jaxdsa.minimize(bowl, BOX, algorithm="dsa", fused=True, target=400, **options)
        return study.run().runs["best"], result.fun, result.nfev

    chosen = []

    def noted(*arguments):
        chosen.append(stepper.in_lanes_if_quicker(*arguments))
        return chosen[-1]

    monkeypatch.setattr(program, "_FEWEST_EVALUATIONS_IN_LANES", 0)
    monkeypatch.setattr(run, "in_lanes_if_quicker", noted)
    in_lanes = found()
    assert len(chosen) == 2 and all(chosen)
    monkeypatch.setattr(run, "in_lanes_if_quicker", lambda *_: None)
    monkeypatch.setattr(programs, "_kept", collections.OrderedDict())
    for ours, theirs in zip(in_lanes, found(), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3)
