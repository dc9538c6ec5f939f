"""`devices=` on two CPU devices against one, with a costly objective."""

import functools
import os
import subprocess
import sys
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxdsa
from benchmarks.timing import rates, verdict

CASES = {
    "pso, 64 candidates": {"algorithm": jaxdsa.PSO(64), "max_evals": 1024},
    "pso, 4 repeats": {"algorithm": jaxdsa.PSO(16), "max_evals": 256, "repeats": 4},
}


def pendulums(x: jax.Array) -> jax.Array:
    """The energy left in a chain of 128 driven pendulums after 400 steps."""

    def step(state: tuple[jax.Array, jax.Array], time: jax.Array) -> tuple[tuple, None]:
        angles, speeds = state
        coupling = jnp.roll(angles, 1) + jnp.roll(angles, -1) - 2 * angles
        force = x[0] * coupling - jnp.sin(angles) - x[1] * speeds + x[2] * jnp.cos(x[3] * time)
        speeds += 0.02 * force
        return (angles + 0.02 * speeds, speeds), None

    start = jnp.linspace(-1, 1, 128), jnp.zeros(128)
    angles, speeds = jax.lax.scan(step, start, 0.02 * jnp.arange(400.0))[0]
    return (speeds**2 / 2 + 1 - jnp.cos(angles)).mean()


def _evaluations(options: dict, devices: int, cores: list[int]) -> int:
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), cores)
    result = jaxdsa.minimize(pendulums, [(0.1, 2)] * 4, devices=jax.devices()[:devices], **options)
    return int(np.sum(result.nfev))


def _measured() -> Iterator[str]:
    cores = sorted(os.sched_getaffinity(0))[:2]
    for name, options in CASES.items():
        run = functools.partial(_evaluations, options)
        shapes = (2, 2), (1, 2), (1, 1)  # devices and cores; XLA counts the cores in the first
        found = rates({(n, k): functools.partial(run, n, cores[:k]) for n, k in shapes}, 5)
        yield (
            f"{name}, {1e3 / found[1, 1]:.2f} ms an evaluation: "
            f"{verdict(found[2, 2] / found[1, 1], 1.6)}; one device with both cores, "
            f"{found[1, 2] / found[1, 1]:.2f}×"
        )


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
