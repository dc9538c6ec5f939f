"""What XLA's real GPU compiler makes of jaxdsa. `scripts/gpu` runs these."""

import functools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import first_call

import jaxdsa
from benchmarks.gpu_compiler import (
    busiest_loop,
    compiled_for_t4,
    loops_of,
    run_of,
    small_swarms,
    sphere,
    waiting_operations,
)
from jaxdsa._jax.control import anywhere
from jaxdsa._jax.devices import working_precision
from jaxdsa._solving.placement import swarm_bytes

pytestmark = pytest.mark.gpu

BOX = [(-5, 5)] * 6
MOST_OPERATIONS = {
    "dsa": 20,
    "adaptive-dsa": 52,
    "pso": 9,
    "ga": 9,
    "abc": 17,
    "dpo": 25,
    "hscpso": 28,
    "cf-gpso": 12,
    "cf-lpso": 12,
    "fdr-pso": 20,
    "fips": 11,
    "cpso-h": 47,
    "clpso": 12,
    "c-pso": 17,
    "l-shade": 22,
    "random-search": 9,
    "bayesian": 120,
}


@functools.cache
def compiled_swarms(name):
    return compiled_for_t4(small_swarms(name), 0)


def test_a_loop_launches_no_more_than_it_did_and_waits_once_in_a_block(name):
    program = compiled_swarms(name)
    assert 0 < busiest_loop(program).total() <= MOST_OPERATIONS[name]
    # A model's elimination is a loop over the trials so far, whose number the compiler cannot know.
    assert waiting_operations(program) == (2 if name == "bayesian" else 1)


@pytest.mark.parametrize("name", ["adaptive-dsa"])
def test_the_loop_s_body_is_compiled_once(name):
    block, turn = sorted(loops_of(compiled_swarms(name)), key=Counter.total)
    assert block["while"] == 1 and block.total() <= 9 < turn.total()


def test_a_branch_and_an_open_ended_loop_are_counted_as_waits():
    class Branching(jaxdsa.PSO):
        def loop(self, swarm, context):
            swarm = yield from super().loop(swarm, context)
            turn = jnp.sin, jnp.sort
            return swarm._replace(
                positions=jax.lax.cond(anywhere(context.nit > 3), *turn, swarm.positions)
            )

    def open_ended(seed):
        def fun(x):
            return jax.lax.while_loop(lambda y: y > 1, jnp.sqrt, sphere(x))

        return jaxdsa.minimize(fun, BOX, algorithm="pso", seed=seed).fun

    assert waiting_operations(compiled_for_t4(run_of(Branching(), "plain"), 0)) == 2
    # The objective's loop is in the start and in the run's two nested loops.
    assert waiting_operations(compiled_for_t4(open_ended, 0)) == 4


@pytest.mark.parametrize(
    "algorithm, case",
    [("adaptive-dsa", "least_squares"), (jaxdsa.AdaptiveDSA(256), "plain")],
    ids=["fit", "wide"],
)
def test_a_fit_and_a_wide_search_wait_once_in_a_block(algorithm, case):
    assert waiting_operations(compiled_for_t4(run_of(algorithm, case), 0)) == 1


def test_every_stage_compiles_in_float64_with_constraints_and_integers():
    with working_precision(np.float64):
        assert "f64[" in compiled_for_t4(run_of("adaptive-dsa", "noise"), 0).as_text()


@pytest.mark.parametrize("constraints", [(), lambda x: x[1] - x[0]])
def test_the_errors_of_a_thousand_fits_take_memory_linear_in_their_data(constraints):
    times = np.linspace(0, 3, 1000, dtype=np.float32)

    def errors(data):
        residuals = lambda x: x[0] * jnp.exp(-x[1] * times) + x[2] - data  # noqa: E731
        options = {"algorithm": "pso", "max_evals": 100, "constraints": constraints}
        return jaxdsa.least_squares(residuals, BOX[:3], polish=True, **options).x_error

    data = np.zeros((1000, 1000), np.float32)
    used = compiled_for_t4(jax.vmap(errors), data).memory_analysis()
    assert used.temp_size_in_bytes < 100 * data.nbytes


def test_a_study_s_program_compiles(as_accelerator):
    functions = ["sphere", "rotated-rastrigin", "griewank"]
    study = jaxdsa.Study("dsa", functions, dims=10, max_evals=[1000, 2000], bounds=(-5, 5))
    program, inputs = first_call(study)
    assert len(inputs.keys) == 6
    assert loops_of(compiled_for_t4(program.__wrapped__, jax.device_get(inputs)))


def test_a_large_dsa_swarm_fits_its_estimate_and_has_one_formula_for_distances():
    algorithm = jaxdsa.DSA(4096)
    program = compiled_for_t4(
        lambda seed: jaxdsa.minimize(sphere, [(-5, 5)] * 1000, algorithm=algorithm, seed=seed), 0
    )
    used = program.memory_analysis()
    assert used.temp_size_in_bytes + used.output_size_in_bytes < swarm_bytes(
        algorithm, 1000, np.float32
    )
    assert "gemm" not in program.as_text() and " dot(" not in program.as_text()
