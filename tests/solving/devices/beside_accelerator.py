"""Where each program runs. `test_devices.py` runs these with several CPUs, of which all but the
first pass for accelerators, and the second is JAX's default device."""

import contextlib
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.interpreters import pxla
from support import B, bowl, compilations

import jaxdsa
from jaxdsa._core import run
from jaxdsa._jax import devices, programs

PSO = {"algorithm": jaxdsa.PSO(7), "max_evals": 100}
CPU, ACCELERATOR, SECOND = jax.devices()[:3]
FUSED, APART = {"_begin", "_advance"}, {"start", "kernels"}


@pytest.fixture(autouse=True)
def beside_an_accelerator(monkeypatch):
    monkeypatch.setattr(devices, "is_accelerator", lambda device: device.id > 0)
    with jax.default_device(ACCELERATOR):
        yield


@contextlib.contextmanager
def programs_run():
    """Gives a dict from each device's number to the names of the programs that it has run."""
    names, usual = {}, pxla.ExecuteReplicated.__call__

    def noted(self, *arguments):
        for device in self._local_devices:
            names.setdefault(device.id, set()).add(self.name.removeprefix("jit(").removesuffix(")"))
        return usual(self, *arguments)

    programs._kept.clear()
    jax.clear_caches()  # Only a program's first call passes through Python.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pxla.ExecuteReplicated, "__call__", noted)
        yield names


def where(fun=bowl, **options):
    def callback(so_far):
        assert devices.default_device() == ACCELERATOR
        return True

    with programs_run() as names:
        assert np.isfinite(jaxdsa.minimize(fun, B, callback=callback, **(PSO | options)).fun).all()
    return names


def test_a_small_run_sends_only_its_objective_to_the_accelerator():
    assert where() == where(repeats=3) == {0: APART, 1: {"evaluate"}}
    assert where(jnp.sum, max_evals=50_000 * 7) == {0: APART, 1: {"evaluate"}}
    for size in 3, 2**19:
        data = np.ones(size, np.float32)
        found = where(lambda x, data: bowl(x) + data[0], args=jax.device_put(data, SECOND))
        assert found == {0: APART, 2: {"evaluate"}}
        found = where(lambda x, data: bowl(x) + data[0], args=jax.device_put(data, CPU))
        assert found == {0: APART | {"evaluate"}}


def test_a_long_run_is_fused_and_the_user_can_overrule_either_choice():
    assert where(max_evals=50_001 * 7) == where(fused=True) == {1: FUSED}
    assert where(max_evals=50_001 * 7, fused=False) == {0: APART, 1: {"evaluate"}}
    assert where(algorithm=jaxdsa.RandomSearch(25_000), max_evals=50_000) == {1: FUSED}
    options = {"fun": lambda x, data, key: bowl(x - data * jax.random.uniform(key))}
    options["args"] = jax.device_put((np.ones(3, np.float32), jax.random.key(0)), SECOND)
    assert where(fused=True, **options) == {2: FUSED}
    assert where(devices=CPU, **options) == {0: FUSED}
    assert where(devices=ACCELERATOR, fused=False, **options) == {0: APART, 1: {"evaluate"}}
    closed_over = jax.device_put(np.ones(3, np.float32), SECOND)
    assert where(lambda x: bowl(x * closed_over), fused=True) == {2: FUSED}


def test_with_no_cpu_back_end_all_runs_on_the_accelerator(monkeypatch):
    monkeypatch.setattr(devices, "cpu_device", lambda: None)
    assert where() == {1: FUSED}


def noisy(x, key):
    assert devices.default_device() == ACCELERATOR  # The user's own JAX code keeps its device.
    return bowl(x) + np.random.default_rng(key).normal()


def rival(fun, bounds, max_evals):
    for share in np.linspace(0, 1, max_evals):
        fun(bounds[:, 0] + share * np.ptp(bounds, axis=1))


def in_python(tmp_path):
    options = {"jit": False, "checkpoint": tmp_path / "noisy.npz"} | PSO
    jaxdsa.minimize(noisy, B, stochastic=True, **options)
    resumed = jaxdsa.minimize(noisy, B, stochastic=True, **options | {"max_evals": 200})
    polished = jaxdsa.minimize(
        bowl, B, jit=False, gradient=lambda x: 2 * (x - 1), polish=True, **PSO
    )
    return resumed.population, resumed.optima(), polished.population, polished.optima()


def by_ask_and_tell(_):
    optimizer = jaxdsa.Optimizer(B, noisy=True, **PSO)
    while not optimizer.done:
        optimizer.tell([bowl(x) for x in optimizer.ask()])
    return optimizer.result.population


def with_rivals(tmp_path):
    limited = {"name": bowl, "constraints": lambda x: x[0]}
    functions = ["sphere", "quartic-noise", limited]
    solve = lambda fun, bounds, max_evals, constraints: rival(fun, bounds, max_evals)  # noqa: E731
    return jaxdsa.Study(solve, functions, 3, None, 50, (-1, 1), repeats=1).run(tmp_path)


def on_chosen_cpu(_):
    result = jaxdsa.minimize(bowl, B, devices=CPU, repeats=2, **PSO)
    study = jaxdsa.Study(["pso", rival], bowl, 3, None, 50, (-1, 1), repeats=2)
    return result.x, result.population, result.optima(), study.run(devices=[CPU])


def with_args_from_elsewhere(tmp_path):
    options = {"args": jax.device_put(np.ones(3, np.float32), SECOND), "devices": CPU} | PSO
    return jaxdsa.least_squares(
        lambda x, data: (x - data, x), B, has_aux=True, checkpoint=tmp_path / "fit.npz", **options
    ).x_error


@pytest.mark.parametrize(
    "work", [in_python, by_ask_and_tell, with_rivals, on_chosen_cpu, with_args_from_elsewhere]
)
def test_work_for_the_cpu_leaves_the_accelerator_alone(work, tmp_path):
    def held_there():
        gc.collect()
        return {id(array) for array in jax.live_arrays() if ACCELERATOR in array.devices()}

    before = held_there()
    with programs_run() as names:
        kept = work(tmp_path)
    assert kept is not None and set(names) == {0} and held_there() <= before


@pytest.mark.parametrize("how", ["devices", "default_device", "data", "closure"])
def test_a_cpu_beside_an_accelerator_runs_as_if_it_were_alone(how, monkeypatch):
    """It has lanes, its compiler options, threads and its own memory, and the accelerator none."""
    seen = []

    def noting(owner, name):
        usual = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: seen.append(name) or usual(*given))

    def solve(**options):
        options = {"algorithm": "dsa", "repeats": 9, "max_evals": 300, "fused": True} | options
        return jaxdsa.minimize(lambda x, given: bowl(x - given - centre), B, **options)

    noting(run, "in_lanes_if_quicker")
    noting(programs.Tuning, "options")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1})
    monkeypatch.setattr(devices, "memory_of", lambda device: 2**34 if device == CPU else 2**10)
    monkeypatch.setattr(
        "jaxdsa._solving.compiled.in_threads",
        lambda work, parts: [seen.append(len(parts)) or work(part) for part in parts],
    )
    centre = np.zeros(3, np.float32)
    with pytest.raises(ValueError, match="GiB of memory"):
        solve(args=centre)
    with (
        programs_run() as names,
        jax.default_device("cpu" if how == "default_device" else ACCELERATOR),
    ):
        centre = jax.device_put(centre, CPU) if how in ("data", "closure") else centre
        solve(args=0.0 if how == "closure" else centre, devices=CPU if how == "devices" else None)
    assert names == {0: FUSED} and set(seen) == {"in_lanes_if_quicker", "options", 2}


def test_a_study_on_a_cpu_beside_an_accelerator_has_threads_and_its_memory(monkeypatch):
    threads = []

    def serially(runner, calls, count):
        threads.append(count)
        return map(runner, calls)

    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1})
    monkeypatch.setattr(devices, "memory_of", lambda device: 2**34 if device == CPU else 2**10)
    monkeypatch.setattr("jaxdsa._studies.scheduler._parts_from_threads", serially)
    study = jaxdsa.Study("pso", ["sphere", "step"], 3, max_evals=50, repeats=2)
    with pytest.raises(ValueError, match="GiB of memory"):
        study.run(devices=[ACCELERATOR])
    assert len(study.run(devices=[CPU]).runs) == 4 and threads == [2]


def test_a_study_on_an_accelerator_is_one_call_there():
    study = jaxdsa.Study("pso", ["sphere", "step"], 3, max_evals=[50, 60], repeats=2)
    with programs_run() as names, compilations() as compiled:
        assert len(study.run(devices=[SECOND]).runs) == 8
    assert names == {2: {"run_call"}} and compiled == ["jit(run_call)"]
