"""jaxdsa's L-SHADE beside Minion's, which is written in C++: `pip install minionpy`."""

import jax
import minionpy
import numpy as np
from scipy import stats

import jaxdsa

FUNCTIONS = ["shifted-sphere", "rosenbrock", "shifted-ackley", "rastrigin", "rotated-rastrigin"]
DIM, MAX_EVALS, REPEATS = 10, 20_000, 25
POPULATION = 18 * DIM


def minion_bests(function: jaxdsa.functions.Benchmark) -> list[float]:
    batched = jax.jit(jax.vmap(function))

    def values(points: list[list[float]]) -> list[float]:
        return np.asarray(batched(np.resize(points, (POPULATION, DIM))))[: len(points)].tolist()

    box = [tuple(pair) for pair in function.bounds(DIM)]
    options = {"population_size": POPULATION, "x_tol": 0.0}
    return [
        minionpy.LSHADE(values, box, maxevals=MAX_EVALS, seed=seed, options=options).optimize().fun
        for seed in range(1, REPEATS + 1)
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    runs = jaxdsa.Study("l-shade", FUNCTIONS, DIM, max_evals=MAX_EVALS, repeats=REPEATS).run().runs
    for name, ours in runs.groupby("function", sort=False)["best"]:
        theirs = minion_bests(jaxdsa.functions.get(name))
        chance = stats.mannwhitneyu(ours, theirs).pvalue
        print(f"{name}: {np.median(ours):.2g} and {np.median(theirs):.2g}, p = {chance:.2g}")
