"""`devices=` on two CPU devices against one, with a costly objective."""

import contextlib
import functools
import os
import subprocess
import sys
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxdsa
from benchmarks.timing import rates, verdict

CASES = {
    "pso, 64 candidates": {"algorithm": jaxdsa.PSO(64), "max_evals": 768},
    "pso, 4 repeats": {"algorithm": jaxdsa.PSO(16), "max_evals": 192, "repeats": 4},
}


def pendulums(x: jax.Array) -> jax.Array:
    """The energy left in a chain of 128 driven pendulums after 1,600 steps."""

    def step(state: tuple[jax.Array, jax.Array], time: jax.Array) -> tuple[tuple, None]:
        angles, speeds = state
        coupling = jnp.roll(angles, 1) + jnp.roll(angles, -1) - 2 * angles
        force = x[0] * coupling - jnp.sin(angles) - x[1] * speeds + x[2] * jnp.cos(x[3] * time)
        speeds += 0.02 * force
        return (angles + 0.02 * speeds, speeds), None

    start = jnp.linspace(-1, 1, 128), jnp.zeros(128)
    angles, speeds = jax.lax.scan(step, start, 0.02 * jnp.arange(1600.0))[0]
    return (speeds**2 / 2 + 1 - jnp.cos(angles)).mean()


def _search(options: dict, devices: list[jax.Device]) -> int:
    return int(np.sum(jaxdsa.minimize(pendulums, [(0.1, 2)] * 4, devices=devices, **options).nfev))


_batch = jax.jit(jax.vmap(pendulums))


def _objective_alone(devices: list[jax.Device]) -> int:
    """The same batches with no search and no exchange, which is the most that the cores give."""
    by_row = NamedSharding(Mesh(devices, ("rows",)), PartitionSpec("rows"))
    points = jax.device_put(np.ones((64, 4), np.float32), by_row)
    return sum(map(len, jax.block_until_ready([_batch(points) for _ in range(12)])))


def _pinned(work: Callable[[list[jax.Device]], int], devices: int, cores: list[int]) -> int:
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):  # the thread has ended
            os.sched_setaffinity(int(thread), cores)
    return work(jax.devices()[:devices])


def _measured() -> Iterator[str]:
    cores = sorted(os.sched_getaffinity(0))
    searches = {name: functools.partial(_search, options) for name, options in CASES.items()}
    works = searches | {"the objective alone": _objective_alone}
    runners = {
        (name, count): functools.partial(_pinned, work, count, cores[:count])
        for name, work in works.items()
        for count in (2, 1)  # XLA counts the cores in its first call
    }
    found = rates(runners, 9)
    for name in works:
        ratio = found[name, 2] / found[name, 1]
        gain = verdict(ratio, 1.6) if name in searches else f"{ratio:.2f}×"
        yield f"{name}: {gain}, from {1e3 / found[name, 1]:.2f} ms an evaluation"


def two_against_one() -> Iterator[str]:
    """Two CPU devices against one, with a core for each device."""
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        yield "This needs Linux and two cores."
        return
    # JAX fixes its number of devices when it starts, so they need a process of their own.
    settings = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    command = [sys.executable, "-m", "benchmarks.devices"]
    yield from subprocess.check_output(command, env=settings, text=True).splitlines()


if __name__ == "__main__":
    print(*_measured(), sep="\n")
