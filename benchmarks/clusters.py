"""Lennard-Jones clusters: smooth functions with very many basins, in float64."""

import statistics
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxdsa
from benchmarks.ablations import VARIANTS
from benchmarks.timing import in_float64, verdict

LOWEST = {13: -44.326801, 19: -72.659782, 26: -108.315616, 38: -173.928427}
"""The lowest known energy, by the number of atoms."""
_SMALL, _BUDGET, _SEEDS = (13, 19, 26), 20_000, range(10)


def energy(x: jax.Array) -> jax.Array:
    atoms = x.reshape(-1, 3).T
    alone = jnp.eye(atoms.shape[1], dtype=x.dtype)
    squares = sum((axis[:, None] - axis[None]) ** 2 for axis in atoms) + alone
    attraction = (1 - alone) / squares**3
    return 2 * (attraction**2 - attraction).sum()


def box(atoms: int) -> list[tuple[float, float]]:
    return [(-0.65 * atoms ** (1 / 3), 0.65 * atoms ** (1 / 3))] * (3 * atoms)


def _ours(atoms: int, seed: int, **options: object) -> jaxdsa.Result:
    options = {"max_evals": _BUDGET, "target": LOWEST[atoms] + 1e-4} | options
    return jaxdsa.minimize(energy, box(atoms), seed=seed, **options)


def _basinhopping(atoms: int, seed: int, with_gradient: object) -> bool:
    """With L-BFGS-B and SciPy's own step and temperature, for at most five times our budget."""
    random, calls = np.random.default_rng(seed), []

    def counted(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = with_gradient(x)
        calls.append(float(value))
        return calls[-1], np.asarray(gradient)

    def is_over(x: np.ndarray, value: float, accepted: bool) -> bool:
        return value < LOWEST[atoms] + 1e-4 or len(calls) > 5 * _BUDGET

    start, local = random.uniform(*np.transpose(box(atoms))), {"method": "L-BFGS-B", "jac": True}
    optimize.basinhopping(
        counted, start, 10**6, minimizer_kwargs=local, callback=is_over, rng=random
    )
    return min(calls) < LOWEST[atoms] + 1e-4


@in_float64
def small_clusters() -> Iterator[str]:
    """Runs that find the lowest energy in 20,000 evaluations, and warm time beside basinhopping."""
    with_gradient = jax.jit(jax.value_and_grad(energy))
    for atoms in _SMALL:
        contenders = {
            "the default": lambda seed, n=atoms: _ours(n, seed).success,
            "fused=True": lambda seed, n=atoms: _ours(n, seed, fused=True).success,
            "basinhopping": lambda seed, n=atoms: _basinhopping(n, seed, with_gradient),
        }
        with_gradient(np.arange(3.0 * atoms))
        _ours(atoms, 0, max_evals=200), _ours(atoms, 0, max_evals=200, fused=True)
        runs: dict[str, list[tuple[bool, float]]] = {name: [] for name in contenders}
        for seed in _SEEDS:
            for name, solve in contenders.items():
                began = time.perf_counter()
                runs[name].append((solve(seed), time.perf_counter() - began))
        seconds = {name: statistics.mean(t for _, t in found) for name, found in runs.items()}
        for name, found in runs.items():
            solved = sum(success for success, _ in found)
            ratio = verdict(seconds["basinhopping"] / seconds[name], 5) * (name != "basinhopping")
            yield f"{atoms} atoms, {name}: {solved} of {len(found)}, {seconds[name]:.2f} s {ratio}"


@in_float64
def large_cluster() -> Iterator[str]:
    """Runs that find the lowest energy of 38 atoms in a million evaluations."""
    for name, options in ("the whole", {}), ("no shakes", {"algorithm": VARIANTS["no shakes"]()}):
        runs = [_ours(38, seed, max_evals=10**6, **options) for seed in range(6)]
        solved, made = sum(run.success for run in runs), [run.nfev for run in runs]
        yield f"{name}: {solved} of {len(runs)}; evaluations {made}"


@in_float64
def ablated_hops() -> Iterator[str]:
    """The energy left above the lowest for 26 atoms, with one part of the hopping taken out."""
    for name in "the whole", "no hops", "no pauses", "no shakes", "no redraws":
        gaps = _ours(26, 0, algorithm=VARIANTS[name](), repeats=16).fun - LOWEST[26]
        yield f"{name}: {gaps.mean():.2f} ± {gaps.std(ddof=1) / 4:.2f}"
