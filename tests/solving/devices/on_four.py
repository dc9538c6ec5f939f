"""Checks that need several devices. `test_devices.py` runs them in a process with four CPUs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from support import B, bowl, compilations

import jaxdsa
from jaxdsa._jax import devices, versions
from jaxdsa._solving import course, device
from jaxdsa._solving.host import unfused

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


@pytest.fixture
def where(monkeypatch):
    """Gives a function that tells the devices of a call's programs. All but 0 pass for GPUs."""
    monkeypatch.setattr(devices, "is_accelerator", lambda device: device.id > 0)
    seen = {}

    def watch(owner, method, label, find):
        original = getattr(owner, method)

        def watched(self, *arguments):
            returned = original(self, *arguments)
            seen.setdefault(label, set()).update(one.id for one in find(self, returned))
            return returned

        monkeypatch.setattr(owner, method, watched)

    watch(unfused.UnfusedRunner, "_call", "objective", lambda _, found: found[0].devices())
    watch(device.DeviceRunner, "start", "fused", lambda runner, _: runner._held[0].loop.devices())
    watch(course.Course, "move_on", "algorithm", lambda *_: [devices.default_device()])

    def call(fun=bowl, **options):
        def callback(so_far):
            seen["callback"] = {devices.default_device().id}
            return True

        seen.clear()
        with jax.default_device(jax.devices()[1]):
            result = jaxdsa.minimize(fun, B, callback=callback, **(PSO | options))
        assert np.isfinite(result.fun).all() and seen.pop("callback") == {1}
        return {label: one for label, (one,) in seen.items()}

    return call


def test_a_small_run_sends_only_its_objective_to_the_accelerator(where):
    assert where() == where(repeats=3) == {"algorithm": 0, "objective": 1}
    assert where(jnp.sum) == where(max_evals=50_000 * 7) == {"algorithm": 0, "objective": 1}
    for index, size in itertools.product((0, 2), (3, 2**19)):
        data = jax.device_put(np.ones(size, np.float32), jax.devices()[index])
        found = where(lambda x, data: bowl(x) + data[0], args=data)
        assert found == {"algorithm": 0, "objective": index}


def test_a_long_run_is_fused_and_the_user_can_overrule_either_choice(where):
    assert where(max_evals=50_001 * 7) == where(fused=True) == {"algorithm": 1, "fused": 1}
    assert where(max_evals=50_001 * 7, fused=False) == {"algorithm": 0, "objective": 1}
    assert where(algorithm=jaxdsa.RandomSearch(25_000), max_evals=50_000) == {
        "algorithm": 1,
        "fused": 1,
    }
    data = jax.device_put(np.ones(3, np.float32), jax.devices()[2])
    options = {"fun": lambda x, data, key: bowl(x - data * jax.random.uniform(key))}
    options["args"] = data, jax.device_put(jax.random.key(0), jax.devices()[2])
    assert where(fused=True, **options) == {"algorithm": 2, "fused": 2}
    assert where(devices=jax.devices()[0], **options) == {"algorithm": 0, "fused": 0}
    assert where(devices=jax.devices()[3], fused=False, **options) == {
        "algorithm": 0,
        "objective": 3,
    }


def test_a_default_device_may_be_named_by_its_platform():
    with jax.default_device("cpu"):
        assert jaxdsa.minimize(bowl, B, **PSO).nfev == 100


def test_with_no_cpu_back_end_all_runs_on_the_accelerator(where, monkeypatch):
    monkeypatch.setattr(devices, "cpu_device", lambda: None)
    assert where() == {"algorithm": 1, "fused": 1}
    assert where(fused=False) == {"algorithm": 1, "objective": 1}
