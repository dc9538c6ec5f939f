"""The peers on COCO's suites that a study does not have built in, written as its rivals."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from benchmarks.python_peers import Objective


def _starts(bounds: np.ndarray, seed: int) -> Callable[[], np.ndarray]:
    """Uniform points of the box's inner four fifths, where BBOB has its optima."""
    random, (lower, upper) = np.random.default_rng(seed), bounds.T
    return lambda: lower + (upper - lower) * random.uniform(0.1, 0.9, len(bounds))


def restarted_slsqp(
    fun: Objective,
    bounds: np.ndarray,
    seed: int,
    constraints: Callable[[np.ndarray], np.ndarray] | None,
) -> None:
    """With forward differences, and a tolerance below the last target."""
    start, options = _starts(bounds, seed), {"ftol": 1e-12, "maxiter": 1000}
    feasible = {"type": "ineq", "fun": lambda x: -constraints(x)} if constraints else ()
    while True:
        optimize.minimize(
            fun, start(), method="SLSQP", bounds=bounds, constraints=feasible, options=options
        )


def _pycma(
    fun: Objective, dim: int, seed: int, options: dict[str, object], **restarts: int
) -> None:
    """As it is run on COCO: from uniform points of [-4, 4], with a step of 2 and no bounds."""
    import cma

    start = _starts(np.tile([-5, 5], (dim, 1)), seed)
    cma.fmin2(fun, start, 2.0, options | {"seed": seed, "verbose": -9, "verb_log": 0}, **restarts)


def bipop_pycma(fun: Objective, bounds: np.ndarray, seed: int) -> None:
    _pycma(fun, len(bounds), seed, {}, restarts=9, bipop=True)


def wide_pycma(fun: Objective, bounds: np.ndarray, seed: int) -> None:
    """With a population of 1,024 in every restart."""
    _pycma(fun, len(bounds), seed, {"popsize": 1024}, restarts=99, incpopsize=1)


def diagonal_pycma(fun: Objective, bounds: np.ndarray, seed: int) -> None:
    _pycma(fun, len(bounds), seed, {"CMA_diagonal": True}, restarts=9)


UNBOUNDED = bipop_pycma, wide_pycma, diagonal_pycma
"""They are to be given a box so wide that they never meet it. BBOB's functions allow that."""
