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
    CASES,
    busiest_loop,
    compiled_for_t4,
    loops_of,
    run_of,
    small_swarms,
    sphere,
    waiting_operations,
    waits_in_16_turns,
)
from jaxdsa._jax.control import anywhere
from jaxdsa._jax.devices import working_precision
from jaxdsa._solving.placement import swarm_bytes

pytestmark = pytest.mark.gpu

BOX = [(-5, 5)] * 6
MOST_OPERATIONS = {
    "dsa": 17,
    "adaptive-dsa": 47,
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
}


@functools.cache
def compiled_swarms(name, dtype):
    with working_precision(dtype):
        return compiled_for_t4(small_swarms(name), 0)


def test_a_loop_launches_no_more_than_it_did_and_waits_once_in_a_block(name):
    program = compiled_swarms(name, np.float32)
    assert 0 < busiest_loop(program).total() <= MOST_OPERATIONS[name]
    assert waiting_operations(program) == 1


@pytest.mark.parametrize("name, most", [("pso", 9), ("dsa", 22), ("adaptive-dsa", 61)])
def test_float64_is_carried_as_one_matrix_and_launches_no_more_than_it_did(name, most):
    program = compiled_swarms(name, np.float64)
    assert "f64[" in program.as_text() and waiting_operations(program) == 1
    turn = next(loop for loop in loops_of(program) if not loop["while"])
    assert turn["copy"] <= 1 and busiest_loop(program).total() <= most


SPLIT_SUMS = pytest.mark.xfail(strict=True, reason="XLA keeps float64 sums apart from their terms")


@pytest.mark.parametrize(
    "name", ["pso", *(pytest.param(name, marks=SPLIT_SUMS) for name in ("dsa", "adaptive-dsa"))]
)
def test_float64_launches_as_many_as_float32_to_within_one(name):
    single, double = (compiled_swarms(name, dtype) for dtype in (np.float32, np.float64))
    assert busiest_loop(double).total() <= busiest_loop(single).total() + 1


@pytest.mark.parametrize("name", ["adaptive-dsa"])
def test_the_loop_s_body_is_compiled_once(name):
    block, turn = sorted(loops_of(compiled_swarms(name, np.float32)), key=Counter.total)
    assert block["while"] == 1 and block.total() <= 9 < turn.total()


@pytest.mark.parametrize("case", CASES)
def test_a_run_waits_at_most_twice_in_16_turns(name, case):
    with working_precision(np.float64 if case == "noise" else np.float32):
        assert 0 < waits_in_16_turns(run_of(name, case), 0) <= 2


def test_a_branch_and_an_open_ended_loop_are_counted_as_waits():
    class Branching(jaxdsa.PSO):
        def loop(self, swarm, context):
            swarm = yield from super().loop(swarm, context)
            sign = jax.lax.cond(anywhere(context.nit > 3), lambda: 1.0, lambda: -1.0)
            return swarm._replace(positions=sign * swarm.positions)

    def open_ended(seed):
        def fun(x):
            return jax.lax.while_loop(lambda y: y > 1, jnp.sqrt, sphere(x))

        return jaxdsa.minimize(fun, BOX, algorithm="pso", seed=seed).fun

    assert waits_in_16_turns(run_of(Branching(), "plain"), 0) == 1 + 16
    assert waits_in_16_turns(open_ended, 0) == 16 * (1 + 2)
    assert waiting_operations(compiled_for_t4(open_ended, 0)) == 3  # one is at the start


@pytest.mark.parametrize(
    "algorithm, case, dtype, stages",
    [
        ("adaptive-dsa", "constraints", np.float32, 2),
        ("adaptive-dsa", "least_squares", np.float32, 1),
        ("adaptive-dsa", "noise", np.float64, 4),  # three, and a loop round them
        (jaxdsa.AdaptiveDSA(256), "plain", np.float32, 1),
    ],
    ids=["constraints", "least_squares", "noise", "wide"],
)
def test_the_compiler_adds_no_wait_to_that_of_each_stage(algorithm, case, dtype, stages):
    with working_precision(dtype):
        assert waiting_operations(compiled_for_t4(run_of(algorithm, case), 0)) == stages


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
