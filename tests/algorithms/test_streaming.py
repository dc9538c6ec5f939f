"""The default under noise with so many weights that it never stores its population."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdsa
from jaxdsa._core.starts import starting_points, starting_rows
from jaxdsa._core.streaming import MOST_STORED_VARIABLES, whole
from jaxdsa._jax.random import Random, seed_words
from jaxdsa._problem import traced
from jaxdsa._solving import placement
from jaxdsa.algorithms._adaptive.noisy import Corners, NoisySearch, StreamedSearch

DIM = MOST_STORED_VARIABLES + 1
X0 = np.full(DIM, 0.1, np.float32)


def slope(x, key):
    return x.mean() + 1e-5 * jax.random.normal(key, dtype=x.dtype)


def run(fun=slope, **options):
    options = {"x0": X0, "stochastic": True, "max_evals": 1500, "seed": 0} | options
    return jaxdsa.minimize(fun, jaxdsa.Box(0.0, 1.0), **options)


@pytest.fixture(scope="module")
def result():
    return run()


@pytest.mark.parametrize("count", [7, 150])
def test_the_update_sees_the_corners_that_were_evaluated(count):
    line = jnp.linspace(-1, 1, 2000)
    corners = Corners(jnp.zeros(2000), jnp.ones(2000), line, jnp.asarray(seed_words(1)))
    offsets, draws = np.asarray(whole(corners.rows(count + 2))), count - count // 2
    signs = offsets[:count]
    assert (abs(signs) == 1).all() and (signs[draws:] == -signs[: count // 2]).all()
    np.testing.assert_array_equal(offsets[count:], [line, -line])
    assert abs(np.corrcoef(signs[:draws]) - np.eye(draws)).max() < 5 / 2000**0.5
    weights = np.random.default_rng(0).normal(size=count + 2).astype(np.float32)
    np.testing.assert_allclose(
        jax.jit(Corners.weighted_offsets)(corners, weights), weights @ offsets, atol=1e-4
    )


@pytest.mark.parametrize("given", [{}, {"x0": np.ones(5)}, {"starts": np.eye(5)[:3]}])
def test_it_starts_from_the_points_that_every_algorithm_does(given):
    space = jaxdsa.Problem(jnp.sum, [(-2, 3)] * 5, **given).space
    algorithm, key = jaxdsa.AdaptiveDSA(), jnp.asarray(seed_words(2**32 - 3) ^ np.uint32(2**32 - 1))
    expected = starting_points(algorithm, space, Random(key, space.dtype))
    np.testing.assert_allclose(whole(starting_rows(algorithm, space, key)), expected, atol=1e-6)


def test_it_descends_inside_the_box_and_reports_the_truth(result):
    assert isinstance(result.swarm, StreamedSearch) and result.success and result.nfev == 1500
    assert result.x.min() >= 0 and result.x.mean() < 0.097  # what the stored search reaches
    assert abs(result.fun - result.x.mean()) < 4 * result.fun_error


def test_the_members_and_the_luckiest_point_are_those_that_were_evaluated(result):
    assert result.population.shape == (64, DIM) and result.population.min() == 0
    values = np.sort(result.swarm.fitness)
    np.testing.assert_allclose(result.population[1:].mean(axis=1), values[1:], atol=5e-5)
    assert result._state.best_x.mean() == pytest.approx(result._state.best_fun, abs=5e-5)


def test_a_checkpoint_holds_no_population_and_resumes_to_the_same_answer(result, tmp_path):
    path = tmp_path / "run.npz"
    assert run(checkpoint=path, callback=lambda so_far: so_far.nit == 5).nit == 5
    with np.load(path) as stored:
        assert sum(array.size for array in stored.values()) < 16 * DIM
    np.testing.assert_array_equal(run(checkpoint=path).x, result.x)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_population():
    def temporary_bytes(population):
        def answer(x0):
            return run(x0=x0, algorithm=jaxdsa.AdaptiveDSA(population)).x

        program = jax.jit(answer).lower(jax.ShapeDtypeStruct((10**6,), np.float32)).compile()
        return program.memory_analysis().temp_size_in_bytes

    estimate = placement.streamed_bytes(10**6, np.float32, 1) - traced.CHUNK_BYTES
    assert temporary_bytes(256) < estimate < 256 * 4 * 10**6 / 4


def test_the_memory_check_knows_that_nothing_is_stored(monkeypatch):
    monkeypatch.setattr(placement, "device_memory", lambda: 2**30)
    algorithm, start = jaxdsa.AdaptiveDSA(4096), np.zeros(10**5, np.float32)
    noisy = jaxdsa.Problem(slope, x0=start, stochastic=True)
    assert jax.eval_shape(lambda: jaxdsa.init(algorithm, noisy, 0)).swarm.fitness.shape == (4096,)
    with pytest.raises(ValueError, match="GiB of memory"):
        jaxdsa.init(algorithm, jaxdsa.Problem(jnp.sum, x0=start), 0)


@pytest.mark.slow
def test_a_python_objective_learns_as_a_compiled_one_does(result):
    hosted = run(lambda x: x.mean(), stochastic=False, noisy=True, jit=False)
    assert isinstance(hosted.swarm, StreamedSearch) and hosted.nfev == 1500
    assert hosted.x.mean() == pytest.approx(float(result.x.mean()), abs=0.003)


@pytest.mark.slow
def test_a_vectorized_function_gets_equal_chunks_and_one_key_for_a_batch(monkeypatch):
    monkeypatch.setattr("jaxdsa._core.run.CHUNK_BYTES", 4 * DIM * 25)
    sizes = set()

    def same_for_all(points, key):
        sizes.add(len(points))
        return jax.random.normal(key) + 0 * points[:, 0]

    result = run(same_for_all, vectorized=True, max_evals=400, repeats=2, chunk_size=64)
    assert sizes == {16, 22} and (result.nfev == 400).all()
    assert (np.ptp(result.swarm.fitness, axis=1) == 0).all()


@pytest.mark.slow
def test_constraints_keep_the_stored_search():
    result = run(constraints=lambda x: x[0] - 0.5, max_evals=400)
    assert isinstance(result.swarm, NoisySearch) and result.success
    assert abs(result.fun - result.x.mean()) < 4 * result.fun_error


def test_fresh_draws_fit_a_vectorized_function_whose_search_stores_its_batches(monkeypatch):
    monkeypatch.setattr("jaxdsa._core.run.CHUNK_BYTES", 4 * DIM * 3)

    def answer(x0):
        return run(lambda points, key: points[:, 0], x0=x0, vectorized=True, algorithm="pso").x

    assert jax.eval_shape(answer, X0).shape == (DIM,)
