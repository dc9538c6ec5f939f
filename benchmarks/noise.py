"""Quality under noise, judged by the truth at the point returned.

The search was tuned on BBOB's instances 1-5 and on seeds below 10. These are others.
"""

import statistics
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

import jaxdsa
from benchmarks.ablations import VARIANTS
from benchmarks.coco import share_of_targets
from benchmarks.noisy_tasks import TASKS, evosax_trainer
from benchmarks.quality import WHOLE, described
from benchmarks.timing import verdict
from jaxdsa._jax.devices import working_precision
from jaxdsa.functions._bbob import BBOBFormula
from jaxdsa.functions._bbob.formulas import FORMULAS
from jaxdsa.functions._bbob.instances import Instance

DIM, INSTANCES, SEEDS = 10, range(6, 11), range(100, 107)
BOX = [(-5, 5)] * DIM


def _lra_cma(number: int, instance: int) -> float:
    """The error at the final mean of LRA-CMA-ES, from the `cmaes` package."""
    import cmaes
    import cocoex

    problem = cocoex.BareProblem("bbob", number, DIM, instance)
    generator = np.random.default_rng([number, instance])
    search = cmaes.CMA(
        generator.uniform(-4, 4, DIM), 2.0, seed=100 * number + instance, lr_adapt=True
    )
    for _ in range(2000 * DIM // search.population_size):
        points = [search.ask() for _ in range(search.population_size)]
        search.tell([(x, problem(x) + generator.normal()) for x in points])
    return problem(search.mean) - problem.best_value()


def _bbob(x: Array, number: int, data: Instance) -> Array:
    """Evaluate a function that is chosen at run time, so that one program serves the suite."""
    return jax.lax.switch(number - 1, list(FORMULAS.values()), x, data) + data.minimum[0]


def _noisy_bbob(x: Array, key: Array, number: int, data: Instance) -> Array:
    return _bbob(x, number, data) + jax.random.normal(key, dtype=x.dtype)


def _ours(number: int, instance: int) -> float:
    data = BBOBFormula(number, instance).data(DIM).padded()
    options = {
        "args": (np.int32(number), data),
        "seed": 100 * number + instance,
        "stochastic": True,
    }
    x = jaxdsa.minimize(_noisy_bbob, BOX, max_evals=2000 * DIM, **options).x
    function = jaxdsa.functions.bbob(number, instance)
    return float(jax.jit(_bbob)(x, np.int32(number), data)) - function.minimum


def bbob() -> Iterator[str]:
    """BBOB plus N(0, 1), D=10, 2,000·D evaluations: the share of 51 targets truly met."""
    with working_precision(np.float64):
        for name, run in ("adaptive-dsa", _ours), ("LRA-CMA-ES", _lra_cma):
            errors = np.array([[run(number, one) for one in INSTANCES] for number in range(1, 25)])
            yield f"{name}: {described(share_of_targets(errors).T)} (our target is 0.28)"


def sphere() -> Iterator[str]:
    """The 10-D sphere plus N(0, 1): the median true error of 20 runs, and what mirroring adds."""
    centre = np.linspace(-3, 3, DIM)

    def noisy(x: Array, key: Array) -> Array:
        return ((x - centre) ** 2).sum() + jax.random.normal(key)

    def errors(budget: int, repeats: int, variant: str = WHOLE) -> np.ndarray:
        options = {"max_evals": budget, "repeats": repeats, "algorithm": VARIANTS[variant]()}
        result = jaxdsa.minimize(noisy, BOX, stochastic=True, seed=100, **options)
        return ((result.x - centre) ** 2).sum(axis=1)

    early, late = (np.median(errors(budget, 20)) for budget in (10_000, 500_000))
    yield f"10,000 evaluations: {early:.2g}; 500,000: {late:.2g}"
    yield f"it falls {verdict(early / late, 5)}, and must end below 0.005"
    lost = np.log10(errors(10_000, 100, "no mirrored samples") / errors(10_000, 100))
    yield f"no mirrored samples: {lost.mean():.2f} ± {lost.std(ddof=1) / 10:.2f} decades higher"


def models() -> Iterator[str]:
    """Control tasks and digits beside evosax: the median true loss of 7 seeds, by kind of key."""
    for label, make in TASKS.items():
        task = make()
        weights = sum(leaf.size for leaf in jax.tree.leaves(task.start(0)))
        for stochastic in True, "shared":
            losses, deviations = [], []
            for seed in SEEDS:
                options = {"stochastic": stochastic, "max_evals": task.evaluations, "seed": seed}
                result = jaxdsa.minimize(task.loss, x0=task.start(seed), **options)
                truth, error = task.truth(result.x)
                losses.append(truth)
                deviations.append(
                    abs(result.fun - truth) / max(np.hypot(result.fun_error, error), 1e-9)
                )
            medians = {"adaptive-dsa": statistics.median(losses)}
            for name in "Open_ES", "Sep_CMA_ES":
                train = evosax_trainer(task, name, stochastic == "shared")
                medians[name] = statistics.median(task.truth(train(seed))[0] for seed in SEEDS)
            shown = ", ".join(f"{name} {median:.4g}" for name, median in medians.items())
            yield (
                f"{label}, {weights:,} weights, stochastic={stochastic!r}: {shown}; result.fun is "
                f"at most {max(deviations):.1f} standard errors off"
            )
