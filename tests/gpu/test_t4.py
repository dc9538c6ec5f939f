"""What XLA's real GPU compiler makes of jaxdsa. `scripts/gpu` runs these."""

import jax
import numpy as np
import pytest

import jaxdsa
from benchmarks.gpu_compiler import compiled_for_t4, loops_of, operations_a_loop, sphere
from jaxdsa._core.memory import swarm_bytes
from jaxdsa._jax.precision import working_precision
from jaxdsa._studies.accelerated import GridRunner, cut_into_grids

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


def test_a_loop_launches_no_more_than_it_did(name):
    launched = operations_a_loop(name)
    assert 0 < launched.total() <= MOST_OPERATIONS[name] and "conditional" not in launched


def test_noise_constraints_and_polish_compile_in_float64(name):
    def noisy(x, key):
        return sphere(x) + jax.random.normal(key)

    def run(seed):
        options = {
            "algorithm": name,
            "stochastic": True,
            "polish": True,
            "integrality": [1] + [0] * 5,
        }
        return jaxdsa.minimize(
            noisy, BOX, constraints=lambda x: x[:2] - 1, seed=seed, **options
        ).fun

    with working_precision(np.float64):
        program = compiled_for_t4(run, 0)
    assert loops_of(program) and "f64[" in program.as_text()


@pytest.mark.parametrize(
    "algorithm", ["pso", "adaptive-dsa", jaxdsa.AdaptiveDSA(256)], ids=["pso", "default", "wide"]
)
@pytest.mark.parametrize(
    "options", [{}, {"equalities": lambda x: x.sum() - 1}], ids=["free", "constrained"]
)
def test_exact_searches_and_their_polish_compile(algorithm, options):
    def run(seed):
        return jaxdsa.minimize(
            sphere, BOX, algorithm=algorithm, polish=True, seed=seed, **options
        ).fun

    assert loops_of(compiled_for_t4(run, 0))


def test_a_study_s_program_compiles():
    functions = ["sphere", "rotated-rastrigin", "griewank"]
    plan = jaxdsa.Study("dsa", functions, dims=10, max_evals=[1000, 2000], bounds=(-5, 5))._plan
    runner, done = GridRunner(plan, jax.devices()), np.zeros((len(plan.rows), plan.repeats), bool)
    (batch,) = cut_into_grids(plan, 1, 2**32, done)
    inputs = jax.device_get(runner.inputs(batch))
    assert loops_of(compiled_for_t4(runner.program(inputs).__wrapped__, *inputs))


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
