"""The compiled loop: its two forms agree, and a swarm that has stopped stays as it was."""

import chex
import jax
import numpy as np
import pytest

import jaxdsa
from jaxdsa._core.blocks import BLOCK
from jaxdsa._core.run import LoopForm, advance, begin, traced_for
from jaxdsa._core.state import Limits
from jaxdsa._jax.random import repeat_keys, seed_words

BOX = [(-5, 5)] * 2


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


@pytest.mark.parametrize("name", ["dsa", "pso"])
def test_the_accelerator_s_loop_gives_the_cpu_s_result_and_members(name):
    """One program holds both, and the accelerator's runs on to the end of its block."""
    algorithm = jaxdsa.algorithms.get(name, population=6)
    problem = traced_for(algorithm, jaxdsa.Problem(himmelblau, BOX)._objective)
    limits = Limits.of(np.float32, max_loops=BLOCK + 3, target=1.0)

    @jax.jit
    def both(problem, keys):
        first = begin(algorithm, problem, keys, limits)
        return [
            advance(algorithm, problem, first, form) for form in (LoopForm.PLAIN, LoopForm.BLOCKS)
        ]

    on_cpu, in_blocks = both(problem, repeat_keys(seed_words(0), 4))
    assert 0 < on_cpu.loop < 2 * BLOCK
    chex.assert_trees_all_close(on_cpu, in_blocks, rtol=1e-3, atol=1e-3)


def test_a_swarm_that_stops_early_keeps_its_members_bests():
    stood = {}

    def note(now):
        for repeat in np.flatnonzero(now.reason == "target"):
            stood.setdefault(repeat, (now.population[repeat], len(now.optima()[repeat])))

    options = {"algorithm": jaxdsa.ABC(population=20), "repeats": 4, "target": 1e-2}
    result = jaxdsa.minimize(himmelblau, BOX, callback=note, **options)
    assert len(set(result.nit.tolist())) > 1 and len(stood) == 4
    for repeat, (population, optima) in stood.items():
        np.testing.assert_array_equal(result.population[repeat], population)
        assert len(result.optima()[repeat]) == optima > 1


@pytest.mark.parametrize("count", [9, 64, 100, 136])
def test_the_best_of_any_number_is_the_first_of_the_lowest(count):
    fitness = np.float32(np.random.default_rng(count).integers(0, count // 3, (5, count)))
    fitness[0] = np.inf
    points = np.broadcast_to(np.arange(count, dtype=np.float32)[:, None], (5, count, 1))
    best = jaxdsa.Scored(points, fitness).best()
    np.testing.assert_array_equal(best.fitness, fitness.min(axis=1))
    np.testing.assert_array_equal(best.points[:, 0], fitness.argmin(axis=1))
