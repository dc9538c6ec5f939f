"""Plain Python objectives: executors, ask and tell, and checkpoints."""

import multiprocessing
import pickle
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from black_boxes import fragile, simulator
from dask.distributed import Client, LocalCluster
from support import compilations

import jaxdsa
from jaxdsa._solving.host.executor import HostExecutor
from jaxdsa._solving.host.kernels import synchronous_cpu
from jaxdsa._storage import archive

BOX = [(-5, 5)] * 3


def run(fun=simulator, bounds=BOX, **options):
    return jaxdsa.minimize(
        fun, bounds, **{"jit": False, "algorithm": "pso", "max_evals": 60} | options
    )


def test_a_new_function_compiles_nothing_and_sees_jax_as_it_was():
    run()
    seen = []
    with compilations() as compiled:
        run(
            lambda x: seen.append(jax.config.jax_enable_x64) or 0,
            [(0, 1)] * 3,
            seed=2,
            max_evals=99,
        )
    assert not compiled and seen == [False] * 99


def test_the_users_mesh_changes_nothing():
    expected = run().history
    with jax.set_mesh(jax.sharding.Mesh(jax.devices(), ("data",))):
        assert (run().history == expected).all()


def test_a_jaxlib_that_cannot_make_a_synchronous_device(monkeypatch):
    assert synchronous_cpu() not in jax.devices("cpu")
    monkeypatch.delattr("jaxlib.xla_client.make_cpu_client")
    assert synchronous_cpu.__wrapped__() in jax.devices("cpu")


def test_a_function_may_change_its_argument_and_return_any_number():
    def rude(x):
        value = simulator(x)
        x[:] = 99
        return value

    assert run(rude).fun == run().fun
    assert run(lambda x: int(x[0] > 0)).fun == 0
    assert run(lambda x: jnp.asarray([2.0])).fun == 2


@pytest.mark.slow
def test_repeats_pytrees_and_keys():
    keys = []

    def noisy(x, key):
        keys.append(tuple(key))
        return x["a"] ** 2 + np.random.default_rng(key).random() * 1e-3

    result = run(noisy, None, x0={"a": 1.0}, repeats=3, stochastic=True)
    assert result.x["a"].shape == (3,) and len(set(keys)) == len(keys) == result.nfev.sum() == 180


def assert_serial_result(executor, folder):
    result, serial = run(args=(folder,), executor=executor), run()
    assert (result.x == serial.x).all() and (result.history == serial.history).all()
    assert len(list(folder.iterdir())) == 60
    run(bounds=[(1, 1)] * 3, args=(folder,), executor=executor, max_evals=20)  # all alike
    assert len(list(folder.iterdir())) == 80
    with pytest.raises(ArithmeticError, match="diverged") as caught:
        run(fragile, x0=[4, 4, 4], executor=executor)
    assert caught.value.partial_result.nfev < 10


def test_a_process_pool(tmp_path):
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert_serial_result(pool, tmp_path)


@pytest.mark.slow
def test_a_dask_cluster(tmp_path):
    loopback = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    quiet = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback, **quiet) as cluster,
        Client(cluster) as client,
    ):
        assert_serial_result(client.get_executor(), tmp_path)
        with pytest.raises(ValueError, match="get_executor"):
            run(executor=client)


def test_an_executor_needs_jit_off():
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="add jit=False"):
        run(executor=pool, jit=True)


def test_max_time_cuts_a_slow_batch_short():
    calls = []

    def slow(x):
        calls.append(x)
        time.sleep(1.1 if len(calls) == 3 else 0)
        return simulator(x)

    run()
    result = run(slow, max_time=1.0)
    assert result.reason == "time" and result.nfev == len(calls) <= 3


def test_a_refused_tell_changes_nothing():
    optimizer = jaxdsa.Optimizer(BOX, "pso", max_evals=60)
    assert optimizer.result.nfev == 0 and not optimizer.result.success
    while not optimizer.done:
        with pytest.raises(RuntimeError, match="call ask before each tell"):
            optimizer.tell([0.0] * 10)
        candidates = optimizer.ask()
        for wrong, complaint in [
            ([0.0] * 9, "10 candidates, but tell got 9"),
            (np.zeros((10, 2)), r"shape \(10,\)"),
            ([None] * 10, "real numbers"),
            (0.0, "real numbers"),
        ]:
            with pytest.raises(ValueError, match=complaint):
                optimizer.tell(wrong)
        assert (optimizer.ask() == candidates).all()
        optimizer.tell(map(simulator, candidates))
    assert (optimizer.result.history == run().history).all()
    with pytest.raises(RuntimeError, match="run is over"):
        optimizer.ask()


def test_ask_and_tell_with_constraints_and_maximizing():
    optimizer = jaxdsa.Optimizer(BOX, "pso", constrained=True, maximize=True, max_evals=1500)
    while not optimizer.done:
        x = optimizer.ask()
        with pytest.raises(ValueError, match="constrained=True"):
            optimizer.tell(x[:, 0])
        optimizer.tell(x[:, 0], constraints=x - 2)
    assert 1.99 < optimizer.result.fun <= 2 and optimizer.result.success


@pytest.mark.parametrize(
    "change, complaint",
    [
        ({"seed": 1}, "seed differs"),
        ({"algorithm": jaxdsa.PSO(inertia=0.1)}, "algorithm differs"),
        ({"bounds": [(-5, 6)] * 3}, "bounds"),
        ({"args": (np.ones(2),)}, "data"),
        ({"args": ([1, 2],)}, "data"),
        ({"max_evals": 30}, "above max_evals"),
    ],
)
def test_a_checkpoint_of_another_call_is_refused_and_kept(tmp_path, change, complaint):
    path = tmp_path / "run.npz"
    run(checkpoint=path)
    stored = path.read_bytes()
    with pytest.raises(ValueError, match=complaint):
        run(checkpoint=path, **change)
    assert path.read_bytes() == stored


def test_damaged_newer_and_foreign_checkpoints_are_refused_and_kept(tmp_path):
    path = tmp_path / "run.npz"
    run(checkpoint=path)
    whole, (header, arrays) = path.read_bytes(), archive.read_arrays(path)
    with pytest.warns(UserWarning, match="written for the objective simulator"):
        run(lambda x: 0, checkpoint=path)
    archive.write_arrays(path, header | {"format_version": 99}, arrays)
    for content, complaint in [
        (path.read_bytes(), "newer jaxdsa"),
        (whole[:-200], "damaged"),
        (b"notes", "damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=complaint):
            run(checkpoint=path)
        assert path.read_bytes() == content


def test_a_failed_write_leaves_the_last_checkpoint(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    run(checkpoint=path)
    stored = path.read_bytes()

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space") as caught:
        run(checkpoint=path, max_evals=90)
    assert caught.value.partial_result.nfev == 90
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == stored


def test_threads_resume_like_one(tmp_path):
    options = {"jit": True, "repeats": 8, "max_evals": 3000, "target": 1e-2}
    fun = jaxdsa.functions.get("sphere")
    run(fun, checkpoint=tmp_path / "run", callback=lambda r: r.nit == 20, **options)
    resumed, whole = run(fun, checkpoint=tmp_path / "run", **options), run(fun, **options)
    np.testing.assert_array_equal(resumed.history, whole.history)


def test_ctrl_c_while_resuming_leaves_the_checkpoint(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    run(checkpoint=path)
    stored = path.read_bytes()

    def interrupted(run, saved):
        raise KeyboardInterrupt

    monkeypatch.setattr(HostExecutor, "restore", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path)
    assert path.read_bytes() == stored


def test_a_checkpoint_knows_its_constraints(tmp_path):
    def at_least(limit):
        return lambda x: limit - x[0]

    run(checkpoint=tmp_path / "run", constraints=at_least(1))
    with pytest.raises(ValueError, match="constraints"):
        run(checkpoint=tmp_path / "run", constraints=at_least(3))
    with pytest.raises(ValueError, match="not True or False"):
        run(constraints=lambda x: x[0] >= 1)


def test_an_optimizer_can_be_pickled_at_any_point():
    optimizer = jaxdsa.Optimizer(BOX, "dsa", max_evals=300)
    while not optimizer.done:
        candidates = optimizer.ask()
        optimizer = pickle.loads(pickle.dumps(optimizer))
        optimizer.tell(map(simulator, candidates))
    assert (optimizer.result.history == run(algorithm="dsa", max_evals=300).history).all()


def test_only_true_stops_a_run_and_minus_infinity_is_no_target():
    assert run(callback=lambda result: 12).nfev == 60
    result = run(lambda x: -np.inf)
    assert (result.nfev, result.success) == (60, False) and "unbounded" in result.message


def test_values_that_an_executor_has_finished_are_kept_at_max_time():
    class Slow(Executor):
        """Finishes the whole batch before the first value can be read."""

        def submit(self, function, *arguments):
            future = Future()
            future.set_result(function(*arguments))
            time.sleep(0.06)
            return future

    run()  # compiles
    result = run(executor=Slow(), max_time=0.5)
    assert (result.reason, result.nfev) == ("time", 10)


def test_a_registered_algorithm_may_call_lapack(monkeypatch):
    class Whitened(jaxdsa.PSO):
        def pull(self, swarm, context):
            _, axes = jnp.linalg.eigh(swarm.positions.T @ swarm.positions)
            return super().pull(swarm, context) @ axes @ axes.T

    monkeypatch.setitem(jaxdsa.algorithms._REGISTRY, "whitened", Whitened)
    assert run(algorithm="whitened").fun == pytest.approx(run().fun)


def test_a_large_swarm_runs_where_jax_has_no_cpu_back_end(monkeypatch):
    local_devices = jax.local_devices

    def without_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return local_devices()

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    assert run(bounds=[(-5, 5)] * 700).nfev == 60


def test_a_checkpoint_that_cannot_be_written_is_refused_before_the_search(tmp_path):
    (tmp_path / "file").touch()
    for path, complaint in (tmp_path, "is a folder"), (tmp_path / "file" / "run", "be written"):
        with pytest.raises(ValueError, match=complaint):
            jaxdsa.minimize(lambda x: 1 / 0, [(0, 1)], jit=False, checkpoint=path)


def test_bad_values_from_an_executor_cancel_the_rest_of_the_batch():
    futures = []

    class Busy(Executor):
        """Finishes two calls, and leaves the others in its queue."""

        def submit(self, function, *arguments):
            futures.append(Future())
            if len(futures) <= 2:
                futures[-1].set_result(function(*arguments))
            return futures[-1]

    with pytest.raises(ValueError, match="must return real numbers"):
        run(lambda x: None, executor=Busy())
    assert [future.cancelled() for future in futures] == [False] * 2 + [True] * 8
