"""pycma and SciPy, apart from the rest so that a process that times them loads no JAX."""

from collections.abc import Callable

import numpy as np

Objective = Callable[[np.ndarray], float]


def pycma(fun: Objective, dim: int, evals: int, seed: int, target: float) -> None:
    """IPOP-CMA-ES as it is run on COCO: from uniform points of [-4, 4], with a step of 2.

    It is given no bounds, which BBOB's functions do not need and which would slow it.
    """
    import cma

    starts = np.random.default_rng(seed)
    options = {"maxfevals": evals, "ftarget": target, "seed": seed + 1}
    options |= {"verbose": -9, "verb_log": 0, "verb_disp": 0}
    cma.fmin2(fun, lambda: starts.uniform(-4, 4, dim), 2.0, options, restarts=9)


def differential_evolution(
    fun: Objective, dim: int, evals: int, seed: int, target: float = -np.inf
) -> int:
    """SciPy's defaults, without the polish, and with no tolerance to stop it early."""
    from scipy import optimize

    def reached(intermediate_result: optimize.OptimizeResult) -> bool:
        return intermediate_result.fun <= target

    options = {
        "polish": False,
        "tol": 0,
        "rng": seed,
        "callback": reached if target > -np.inf else None,
    }
    return optimize.differential_evolution(
        fun, [(-5, 5)] * dim, maxiter=evals // (15 * dim), **options
    ).nfev
