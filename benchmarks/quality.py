"""Search quality on COCO's 24 BBOB functions: the share of its 51 targets that is reached.

Adaptive DSA was tuned on instances 1-5, so these are instances 6-10. A run ends at the last target.
"""

import itertools
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import jaxdsa
from benchmarks import python_peers
from benchmarks.ablations import VARIANTS

FUNCTIONS, INSTANCES, DIMS = range(1, 25), range(6, 11), (5, 10, 20)
TARGETS = 10 ** np.linspace(2, -8, 51)
BUDGET = 2000
MARKS = np.unique(np.append(np.geomspace(1, BUDGET, 60).astype(int), [100, BUDGET]))
"""In evaluations for each dimension."""
CONTENDERS = ("adaptive-dsa", "pycma", "differential_evolution", "dsa")
PLOT = Path("results", "coco.png")


def shares(job: tuple[str, int, int, int, int]) -> np.ndarray:
    """Of one run, at each of `MARKS`. Evaluations are counted here, alike for all."""
    import cocoex

    name, dim, function, instance, repeat = job
    problem, values = cocoex.BareProblem("bbob", function, dim, instance), []

    def fun(x: np.ndarray) -> float:
        values.append(problem(x))
        return values[-1]

    evals, seed = BUDGET * dim, 10_000 * repeat + 100 * function + instance
    target = problem.best_value() + TARGETS[-1]
    if name in ("pycma", "differential_evolution"):
        getattr(python_peers, name)(fun, dim, evals, seed, target)
    else:
        options = {"algorithm": VARIANTS.get(name, name), "max_evals": evals, "target": target}
        jaxdsa.minimize(fun, [(-5, 5)] * dim, jit=False, seed=seed, **options)
    best = np.minimum.accumulate(values)[np.minimum(MARKS * dim, len(values)) - 1]
    return (best[:, None] <= problem.best_value() + TARGETS).mean(axis=1)


def _measured(pool: Any, name: str, dim: int, repeats: int = 1) -> np.ndarray:
    """(functions, runs, marks)."""
    jobs = itertools.product([name], [dim], FUNCTIONS, INSTANCES, range(repeats))
    return np.reshape(list(pool.map(shares, jobs)), (len(FUNCTIONS), -1, len(MARKS)))


def _described(found: np.ndarray) -> str:
    """With the standard error over runs, for this set of functions."""
    errors = np.sqrt(found.var(axis=1, ddof=1).sum(axis=0) / found.shape[1]) / len(found)
    at = np.searchsorted(MARKS, [100, BUDGET])
    return "; ".join(f"{found[..., i].mean():.3f} ± {errors[i]:.3f} at {MARKS[i]}·D" for i in at)


def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))


def against_peers() -> Iterator[str]:
    """BBOB targets reached, beside pycma with IPOP restarts and SciPy's differential_evolution."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.3), layout="constrained")
    panels = figure.subplots(1, len(DIMS), sharey=True)
    with _pool() as pool:
        for panel, dim in zip(panels, DIMS, strict=True):
            for name in CONTENDERS:
                found = _measured(pool, name, dim)
                panel.semilogx(MARKS, found.mean(axis=(0, 1)), label=name)
                yield f"D={dim}, {name}: {_described(found)}"
            panel.set(
                title=f"BBOB, D={dim}", xlabel="evaluations / D", xlim=(10, BUDGET), ylim=(0, 0.9)
            )
    panels[0].set_ylabel("share of targets reached")
    panels[0].legend(frameon=False)
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=100)
    yield f"plot: {PLOT}"


def ablation() -> Iterator[str]:
    """BBOB targets reached at D=10 with one part of Adaptive DSA taken out; 240 runs each."""
    with _pool() as pool:
        for name in VARIANTS:
            yield f"{name}: {_described(_measured(pool, name, 10, repeats=2))}"
