"""Checks that need several devices. `test_devices.py` runs them in a process with four CPUs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from support import B, bowl, compilations

import jaxdsa
from jaxdsa._jax import versions

PSO = {"algorithm": jaxdsa.PSO(7), "max_evals": 100}


def assert_same(found, expected):
    for name in "nfev", "njev", "nit", "reason", "history_nfev":
        np.testing.assert_array_equal(found[name], expected[name], name)
    for name in "x", "fun", "history", "violation", "population":
        np.testing.assert_allclose(found[name], expected[name], 1e-4, 1e-5, err_msg=name)


def on_one_and_on(count, fun, solve=jaxdsa.minimize, **options):
    alone, shared = (solve(fun, B, devices=jax.devices()[-n:], **options) for n in (1, count))
    assert_same(shared, alone)
    return shared


def test_five_repeats_that_stop_apart_on_four_devices():
    result = on_one_and_on(4, bowl, repeats=5, target=0.5, **PSO)
    assert len(set(result.nit)) > 1 and result.x.shape == (5, 3)


def test_seven_candidates_on_three_devices_with_constraints_and_new_data():
    def moved(x, centre):
        return -jax.nn.softplus(bowl(x - centre)), x.sum()

    options = {"constraints": lambda x: x[0] - 0.5, "has_aux": True, "repeats": 2} | PSO
    with compilations() as compiled:
        result = on_one_and_on(3, moved, jaxdsa.maximize, args=jnp.ones(3), **options)
        on_one_and_on(3, moved, jaxdsa.maximize, args=-jnp.ones(3), seed=1, **options)
    np.testing.assert_allclose(result.aux, result.x.sum(axis=1), rtol=1e-5)
    assert compiled.count("jit(on_each_device)") == 2  # one to begin, and one to advance


def test_each_device_evaluates_only_its_share():
    batches = []

    def watched(points):
        jax.debug.callback(lambda rows: batches.append(np.array(rows)), points)
        return jax.vmap(bowl)(points)

    options = {"algorithm": jaxdsa.PSO(8), "max_evals": 24, "vectorized": True}
    result = jaxdsa.minimize(watched, B, devices=jax.devices(), **options)
    jax.effects_barrier()
    assert [len(batch) for batch in batches] == [2] * 12
    assert result.nfev == 24 and result.fun == pytest.approx(min(map(bowl, np.vstack(batches))))


@pytest.mark.parametrize("repeats", [None, 3])
def test_noise_and_its_appraisal(repeats):
    def noisy(x, key):
        return bowl(x) + jax.random.normal(key)

    assert np.all(on_one_and_on(2, noisy, stochastic=True, repeats=repeats, **PSO).fun_error > 0)


def test_a_large_noisy_model_whose_rows_are_made_on_demand():
    def noisy(x, key):
        return ((x - 0.1) ** 2).mean() + 1e-3 * jax.random.normal(key)

    options = {"x0": np.zeros(10_001, np.float32), "stochastic": True, "max_evals": 300}
    alone, shared = (jaxdsa.minimize(noisy, devices=jax.devices()[:n], **options) for n in (1, 3))
    np.testing.assert_array_equal(shared.history_nfev, alone.history_nfev)
    np.testing.assert_allclose(shared.history, alone.history, rtol=1e-4)
    np.testing.assert_allclose(shared.x, alone.x, atol=1e-4)


def test_the_default_fits_with_its_gradients_on_several_devices():
    times = np.linspace(0, 2, 9, dtype=np.float32)
    residuals = lambda x: x[0] * jnp.exp(-x[1] * times) + x[2] - (2 * np.exp(-times) + 1)  # noqa: E731
    fit = jaxdsa.least_squares(residuals, B, max_evals=400, devices=jax.devices())
    np.testing.assert_allclose(fit.x, [2, 1, 1], atol=1e-3)
    assert fit.njev > 1 and fit.nfev == 400 and np.isfinite(fit.x_error).all()


def test_a_checkpoint_resumes_on_other_numbers_of_devices(tmp_path):
    options = {"repeats": 5, "target": 0.5} | PSO
    for count, loops in (4, 2), (1, 4), (2, np.inf):
        seen = []
        result = jaxdsa.minimize(
            bowl,
            B,
            devices=jax.devices()[-count:],
            checkpoint=tmp_path / "run.npz",
            callback=lambda so_far, s=seen, n=loops: s.append(max(so_far.nit)) or s[-1] >= n,
            **options,
        )
        assert seen[0] == {4: 1, 1: 3, 2: 5}[count]
    assert_same(result, jaxdsa.minimize(bowl, B, devices=jax.devices()[-1], **options))


def test_an_interrupted_run_keeps_its_progress():
    def interrupt(so_far):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        jaxdsa.minimize(bowl, B, devices=jax.devices(), repeats=5, callback=interrupt, **PSO)
    assert caught.value.partial_result.nfev.tolist() == [14] * 5


def test_what_several_devices_cannot_do_is_refused(monkeypatch):
    def refuses(complaint, fun=bowl, **options):
        with pytest.raises(ValueError, match=complaint):
            jaxdsa.minimize(fun, B, devices=jax.devices(), **options, **PSO)

    refuses("fused=False cannot go with several", fused=False)
    refuses("from one key", lambda x, key: x.sum(axis=1), vectorized=True, stochastic=True)
    sharding = NamedSharding(Mesh(jax.devices(), ("data",)), PartitionSpec("data"))
    refuses(
        "already has a mesh",
        lambda x, data: x[0] * data.sum(),
        args=jax.device_put(np.ones(4), sharding),
    )
    monkeypatch.setattr(versions, "LAPACK_CAN_HANG", True)
    factors = jax.vmap(lambda x: jnp.linalg.cholesky(jnp.diag(x * x + 1)).sum())
    refuses("can deadlock", factors, vectorized=True)


def test_a_default_device_may_be_named_by_its_platform():
    with jax.default_device("cpu"):
        assert jaxdsa.minimize(bowl, B, **PSO).nfev == 100


def test_sharded_data_compile_the_loop_once():
    sharding = NamedSharding(Mesh(jax.devices(), ("data",)), PartitionSpec("data"))
    data = jax.device_put(np.ones(4, np.float32), sharding)
    with compilations() as compiled:
        jaxdsa.minimize(lambda x, data: bowl(x) * data.sum(), B, args=data, **PSO)
    assert compiled.count("jit(_advance)") == 1
