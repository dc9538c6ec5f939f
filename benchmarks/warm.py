"""Speed once everything is compiled. jaxdsa is timed through `minimize`, results and all."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsa
from benchmarks import peers, plain_jax, python_peers
from benchmarks.timing import Runner, rates, verdict

BOUND = 100.0
USUAL = {"repeats": 20, "population": 10, "dim": 30, "evals": 20_000}


def sphere(x: Array) -> Array:
    return jnp.sum(x**2)


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def objectives(dim: int) -> dict[str, Callable[[Array], Array]]:
    """Two formulas, a rotated ellipsoid, and the error of a network with one hidden layer."""
    random, units = np.random.default_rng(0), dim // 5
    rotation = np.linalg.qr(random.normal(size=(dim, dim)))[0].astype(np.float32)
    scales = np.logspace(0, 3, dim, dtype=np.float32)
    inputs = random.normal(size=(16, 3)).astype(np.float32)

    def network(x: Array) -> Array:
        weights = x.reshape(5, units) / BOUND
        outputs = jnp.tanh(inputs @ weights[:3] + weights[3]) @ weights[4]
        return jnp.mean((outputs - np.sin(inputs.sum(axis=1))) ** 2)

    return {
        "sphere": sphere,
        "Rosenbrock": rosenbrock,
        "rotated": lambda x: jnp.sum(scales * (rotation @ x) ** 2),
        "network": network,
    }


def ours(
    name: str, fun: Any, repeats: int, population: int, dim: int, evals: int, **more: Any
) -> Runner:
    algorithm, bounds = jaxdsa.algorithms.get(name, population=population), [(-BOUND, BOUND)] * dim
    options = {"algorithm": algorithm, "repeats": repeats, "max_evals": evals, "fused": True}
    return lambda: int(jaxdsa.minimize(fun, bounds, **options, **more).nfev.sum())


def _best_options(size: dict[str, int]) -> list[dict[str, Any]]:
    """The set, if any, with which evosax is quickest on Rosenbrock in a shorter run."""
    shorter = min(size["evals"] // 10, 200 * size["population"])
    choices, short = peers.compiler_options(), size | {"evals": shorter}
    trials = (peers.evosax_pso(rosenbrock, BOUND, **short, options=one) for one in choices)
    found = rates(dict(enumerate(trials)), 3)
    return [choices[number] for number in sorted(found, key=found.get)[-1:]]


def _against_evosax(size: dict[str, int], rounds: int, targets: dict[str, float]) -> Iterator[str]:
    """Ratios to evosax's PSO in its quickest form, on each objective and as a geometric mean."""
    measured, choices = {}, [None, *_best_options(size)]
    for label, fun in objectives(size["dim"]).items():
        forms = dict(enumerate(peers.evosax_pso(fun, BOUND, **size, options=o) for o in choices))
        found = rates(forms | {name: ours(name, fun, **size) for name in targets}, rounds)
        measured[label] = found | {"evosax": max(found[form] for form in forms)}
    peer = statistics.geometric_mean(found["evosax"] for found in measured.values())
    yield f"{size}: evosax {peer / 1e6:.2f} M/s"
    for name, target in targets.items():
        ratios = {label: found[name] / found["evosax"] for label, found in measured.items()}
        each = ", ".join(f"{label} {ratio:.2f}×" for label, ratio in ratios.items())
        yield f"  {name}: {verdict(statistics.geometric_mean(ratios.values()), target)}; {each}"


def against_evosax() -> Iterator[str]:
    """20 swarms of 10 at D=30, against evosax's PSO, in float32."""
    return _against_evosax(USUAL, 15, {"dsa": 7, "pso": 5})


def long_run() -> Iterator[str]:
    """20 swarms of 10 at D=30 for 400,000 evaluations, against evosax's PSO."""
    return _against_evosax(USUAL | {"evals": 400_000}, 3, {"dsa": 10})


def many_repeats() -> Iterator[str]:
    """1,000 swarms of 10 at D=30, against evosax's PSO."""
    return _against_evosax(USUAL | {"repeats": 1000, "evals": 3000}, 3, {"dsa": 5})


def medium_swarms() -> Iterator[str]:
    """20 swarms of 128 at D=100, against evosax's PSO."""
    return _against_evosax(USUAL | {"population": 128, "dim": 100, "evals": 64_000}, 3, {"dsa": 2})


def large_swarm() -> Iterator[str]:
    """One swarm of 256 at D=1,000, against evosax's PSO."""
    size = {"repeats": 1, "population": 256, "dim": 1000, "evals": 64_000}
    return _against_evosax(size, 3, {"dsa": 1})


def against_evosax_cma() -> Iterator[str]:
    """The default against evosax's CMA_ES, 20 swarms at D=30; sphere and Rosenbrock, in float32."""
    size, measured = USUAL | {"population": jaxdsa.AdaptiveDSA().size(USUAL["dim"])}, []
    for fun in sphere, rosenbrock:
        runners = {
            "evosax": peers.evosax_cma(fun, BOUND, **size | {"evals": size["evals"] // 20}),
            "without": ours("adaptive-dsa", fun, **size | {"population": None}, gradient=False),
            "with": ours("adaptive-dsa", fun, **size | {"population": None}),
        }
        measured.append(list(rates(runners, 3).values()))
    other, *own = map(statistics.geometric_mean, zip(*measured, strict=True))
    yield f"evosax {other / 1e6:.2f} M/s"
    for label, rate in zip(("without", "with"), own, strict=True):
        yield f"ours {label} gradients {rate / 1e6:.2f} M/s: {verdict(rate / other, 20)}"


def against_plain_jax() -> Iterator[str]:
    """DSA against DSA in plain JAX, on the sphere in float32."""
    plain, keys = (
        plain_jax.cell("dsa", sphere, 30, 10, 20_000),
        jax.random.split(jax.random.key(0), 20),
    )
    runners = {
        "plain": lambda: len(np.asarray(plain(keys))) * 20_010,
        "ours": ours("dsa", sphere, **USUAL),
    }
    found = rates(runners, 15)
    yield f"plain {found['plain'] / 1e6:.2f} M/s, ours {found['ours'] / 1e6:.2f} M/s"
    yield verdict(found["ours"] / found["plain"], 2)


def python_objectives() -> Iterator[str]:
    """jit=False against SciPy's differential_evolution, on a NumPy sphere."""

    def fun(x: np.ndarray) -> float:
        return x @ x

    def hosted(name: str, dim: int) -> int:
        return jaxdsa.minimize(
            fun, [(-5, 5)] * dim, algorithm=name, jit=False, max_evals=10_000
        ).nfev

    for dim in (10, 30):
        runners = {name: partial(hosted, name, dim) for name in ("adaptive-dsa", "dsa")}
        found = rates(
            runners | {"scipy": partial(python_peers.differential_evolution, fun, dim, 10_000, 0)},
            7,
        )
        yield f"D={dim}: SciPy {1e6 / found['scipy']:.1f} µs an evaluation"
        for name in runners:
            ratio = found[name] / found["scipy"]
            yield f"  {name}: {1e6 / found[name]:.1f} µs, {verdict(ratio, 3)}"


def numpy_swarms() -> Iterator[str]:
    """PSO on the sphere against NiaPy's and pyswarms', which run one repeat at a time."""
    size = BOUND, USUAL["population"], USUAL["dim"], USUAL["evals"]
    runners = {
        "NiaPy": partial(peers.niapy_pso, *size),
        "pyswarms": partial(peers.pyswarms_pso, *size),
    }
    found = rates(runners | {"ours": ours("pso", sphere, **USUAL)}, 3)
    for name in runners:
        yield f"{name}: {found[name] / 1e6:.3f} M/s; ours {found['ours'] / found[name]:.0f}× that"


def _program_bytes(evals: int) -> int:
    options = {"algorithm": "dsa", "repeats": 20, "max_evals": evals}
    run = jax.jit(
        lambda seed: jaxdsa.minimize(sphere, [(-BOUND, BOUND)] * 30, seed=seed, **options)
    )
    used = run.lower(0).compile().memory_analysis()
    return used.temp_size_in_bytes + used.output_size_in_bytes


def scaling() -> Iterator[str]:
    """The time for ten times the work, on the sphere."""
    for name, axes in ("dsa", ("repeats", "evals", "dim")), ("adaptive-dsa", ("repeats", "evals")):
        sizes = {axis: USUAL | {axis: 10 * USUAL[axis]} for axis in axes} | {"usual": USUAL}
        found = rates({axis: ours(name, sphere, **size) for axis, size in sizes.items()}, 5)
        seconds = {
            axis: size["repeats"] * size["evals"] / found[axis] for axis, size in sizes.items()
        }
        for axis in axes:
            yield f"{name}, {axis}: {verdict(seconds[axis] / seconds['usual'], 12, at_most=True)}"
    growth = _program_bytes(200_000) / _program_bytes(20_000)
    yield f"dsa, memory at ten times the budget: {growth:.2f}×"
