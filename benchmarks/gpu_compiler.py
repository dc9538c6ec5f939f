"""XLA's real compiler for an NVIDIA T4, Colab's GPU, run with no GPU present.

Its errors and its memory figures are real. Nothing is executed, so it gives no time of a run.
`scripts/gpu` builds the environment that it needs, and runs these commands by name.
"""

import argparse
import collections
import os
import re
import statistics
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jaxdsa
from benchmarks.peers import evosax_cma_run, evosax_swarms
from benchmarks.timing import verdict

_T4 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 1024,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 64 * 2**10,
    "shared_memory_per_core": 64 * 2**10,
    "core_count": 40,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.59,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "memory_bandwidth": 320 * 10**9,
    "l2_cache_size": 4 * 2**20,
    "device_memory_size": 16 * 10**9,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 7 minor: 5 }",
}
_LAUNCH_NOTHING = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


def lowered_for_t4(function: Callable[..., Any], *arguments: Any) -> Any:
    """Lower a function for a T4. Only the shapes and dtypes of `arguments` are used."""
    jax.devices()  # loads the plug-in
    facts = " ".join(f"{name}: {value}" for name, value in _T4.items())
    target = (
        f'gpu_device_info {{ {facts} }} platform_name: "CUDA" device_description_str: "Tesla T4"'
    )
    (device,) = topologies.get_topology_desc(
        "t4", "cuda", target_config=target, topology="1x1x1"
    ).devices
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        there = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.eval_shape(lambda: arguments)
    placed = jax.tree.map(
        lambda one: jax.ShapeDtypeStruct(one.shape, one.dtype, sharding=there), shapes
    )
    return jax.jit(function).lower(*placed)


def compiled_for_t4(function: Callable[..., Any], *arguments: Any) -> Any:
    return lowered_for_t4(function, *arguments).compile()


def loops_of(program: Any) -> list[collections.Counter[str]]:
    """For each loop, the operations that one turn launches, by kind."""
    computations = dict(re.findall(r"^%([\w.-]+) \(.*?\n(.*?)^}", program.as_text(), re.M | re.S))
    bodies = (computations[name] for name in re.findall(r"body=%([\w.-]+)", program.as_text()))
    kinds = (re.findall(r" = .*?[]})] ([a-z-]+)\(", body) for body in bodies)
    return [
        collections.Counter(kind for kind in found if kind not in _LAUNCH_NOTHING)
        for found in kinds
    ]


def waiting_operations(program: Any) -> int:
    """The branches of a compiled program, and its loops whose length the compiler does not know."""
    lines = program.as_text().splitlines()
    return sum(
        " conditional(" in line or (" while(" in line and "known_trip_count" not in line)
        for line in lines
    )


def sphere(x: jax.Array) -> jax.Array:
    return (x * x).sum()


def small_swarms(name: str) -> Callable[[jax.Array], jax.Array]:
    """20 swarms on the 30-D sphere, as a function of the seed."""
    if name == "evosax's PSO":
        swarms = evosax_swarms(sphere, 100, 10, 30, 20_000)
        return lambda seed: swarms(jax.random.split(jax.random.key(seed), 20))
    options = {"algorithm": name, "max_evals": 20_000, "repeats": 20}
    return lambda seed: jaxdsa.minimize(sphere, [(-100, 100)] * 30, seed=seed, **options).fun


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _noisy_sphere(x: jax.Array, key: jax.Array) -> jax.Array:
    return sphere(x) + jax.random.normal(key)


_CONSTRAINED = {"equalities": lambda x: x.sum() - 1, "constraints": lambda x: x[:2] - 1}
CASES: dict[str, tuple[Callable[..., Any], Callable[..., Any], dict[str, Any]]] = {
    "plain": (jaxdsa.minimize, sphere, {}),
    "noise": (
        jaxdsa.minimize,
        _noisy_sphere,
        _CONSTRAINED | {"stochastic": True, "polish": True, "integrality": [1] + [0] * 19},
    ),
    "least_squares": (jaxdsa.least_squares, lambda x: jnp.exp(x[1:]) - x[:-1], {}),
}


def run_of(algorithm: Any, case: str) -> Callable[[jax.Array], jax.Array]:
    """One of `CASES` in 20 dimensions, as a function of the seed."""
    solver, fun, options = CASES[case]
    return lambda seed: solver(fun, [(-5, 5)] * 20, algorithm=algorithm, seed=seed, **options).fun


def busiest_loop(program: Any) -> collections.Counter[str]:
    return max(loops_of(program), key=collections.Counter.total)


def operations_a_loop(name: str) -> collections.Counter[str]:
    return busiest_loop(compiled_for_t4(small_swarms(name), 0))


def operations() -> Iterator[str]:
    """Operations that each loop launches on a T4, for 20 swarms at D=30."""
    for name in "evosax's PSO", *jaxdsa.algorithms._REGISTRY:
        found = operations_a_loop(name)
        yield f"{name}: {found.total()} {dict(found)}"


def _processor_seconds() -> float:
    """The time of this process and of its children, since ptxas is a program of its own."""
    return sum(os.times()[:4])


def compilation(rounds: int = 3) -> Iterator[str]:
    """Processor seconds to trace and compile a whole run on the 10-D Rosenbrock function."""
    cma = evosax_cma_run(rosenbrock, 5, 10, 10, 20_000)
    programs = {
        "the default": lambda seed: jaxdsa.minimize(rosenbrock, [(-5, 5)] * 10, seed=seed).fun,
        "evosax's CMA_ES": lambda seed: cma(jax.random.key(seed)),
    }
    compiled_for_t4(sphere, jnp.zeros(2))  # the compiler's own start is charged to neither
    seconds: dict[str, list[tuple[float, float]]] = {name: [] for name in programs}
    for _ in range(rounds):
        for name, program in programs.items():
            jax.clear_caches()
            began, lowered = _processor_seconds(), lowered_for_t4(program, 0)
            between = _processor_seconds()
            lowered.compile()
            seconds[name].append((between - began, _processor_seconds() - between))
    medians = {
        name: [statistics.median(step) for step in zip(*found, strict=True)]
        for name, found in seconds.items()
    }
    for name, (tracing, compiling) in medians.items():
        yield f"{name}: {tracing:.1f} s to trace and lower, and {compiling:.1f} s to compile"
    ours, theirs = medians.values()
    yield f"compiling: {verdict(ours[1] / theirs[1], 3, at_most=True)}"
    yield f"with tracing: {verdict(sum(ours) / sum(theirs), 3, at_most=True)}"


COMMANDS: dict[str, Callable[[], Iterator[str]]] = {
    "counts": operations,
    "compilation": compilation,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="scripts/gpu", description=__doc__)
    parser.add_argument("command", choices=COMMANDS, nargs="?", default="counts")
    jax.config.update("jax_enable_compilation_cache", False)
    for line in COMMANDS[parser.parse_args().command]():
        print(line, flush=True)
