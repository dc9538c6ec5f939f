"""Other libraries' optimizers, written as a user would write a rival. Each restarts for ever."""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

from jaxdsa._studies.entries import optional_package
from jaxdsa._studies.rivals import BudgetSpent, Rival

RivalObjective = Callable[[np.ndarray], float]
RivalConstraint = Callable[[np.ndarray], np.ndarray] | None

_RESTARTS = 9
"""pycma advises this many restarts, in which the population doubles nine times."""
_NOISY_GROWTH, _NOISY_GENERATIONS = 8, 100
_INTEGER_MARGIN = 0.49
"""An integer's box is wider by this, so that its end values get as much of it as the others."""


def as_inequalities(
    constraints: RivalConstraint, equalities: RivalConstraint, tolerance: float | np.ndarray
) -> RivalConstraint:
    """No peer takes equalities, so each becomes the two sides of its tolerance."""
    if equalities is None:
        return constraints

    def inequalities(x: np.ndarray) -> np.ndarray:
        residuals, others = equalities(x), np.zeros(0) if constraints is None else constraints(x)
        return np.concatenate([others, residuals - tolerance, -residuals - tolerance])

    return inequalities


def widened(bounds: np.ndarray, integrality: np.ndarray) -> np.ndarray:
    return bounds + np.outer(integrality, [-_INTEGER_MARGIN, _INTEGER_MARGIN])


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Contain a peer, which seeds NumPy's global generator and warns of infinite values."""
    state = np.random.get_state()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"(cma|mealpy)(\.|$)|scipy\.optimize|numpy\.")
            yield
    finally:
        np.random.set_state(state)


def pycma(
    fun: RivalObjective,
    bounds: np.ndarray,
    *,
    seed: int,
    max_evals: int,
    x0: np.ndarray | None,
    constraints: RivalConstraint,
    equalities: RivalConstraint,
    equality_tolerance: float | np.ndarray,
    integrality: np.ndarray,
    noisy: bool,
    population: int | None = None,
    step: float = 0.2,
    bipop: bool = True,
) -> np.ndarray | None:
    """Run BIPOP-CMA-ES, or with constraints IPOP restarts of pycma's augmented Lagrangian.

    `step` is the first standard deviation, as a share of the box's width. It recommends its mean.
    """
    cma, random = optional_package("cma"), np.random.default_rng(seed)
    free = np.flatnonzero(bounds[:, 0] < bounds[:, 1])
    # pycma needs two variables, so any that are lacking are made up and ignored.
    lower, upper = np.vstack([widened(bounds, integrality)[free], *[[0, 1]] * (2 - len(free))]).T
    options: dict[str, object] = {"bounds": [lower, upper], "CMA_stds": upper - lower}
    options |= {"verbose": -9, "verb_log": 0, "verb_disp": 0, "signals_filename": ""}
    options["integer_variables"] = np.flatnonzero(integrality[free]).tolist()
    options |= {"tolstagnation": 0} if noisy else {}
    first = [] if x0 is None else [np.append(x0[free], [0.5] * (2 - len(free)))]
    limits = as_inequalities(constraints, equalities, equality_tolerance)
    latest: list[Any] = []

    def point(searched: np.ndarray) -> np.ndarray:
        x = bounds[:, 0].copy()
        x[free] = searched[: len(free)]
        return x

    def start() -> np.ndarray:
        share = random.uniform(0.1, 0.9, len(lower))
        return first.pop() if first else lower + share * (upper - lower)

    def note(strategy: object) -> None:
        latest[:] = [strategy]

    def value(searched: np.ndarray) -> float:
        return fun(point(searched))

    size = 4 + int(3 * np.log(len(lower)))
    if noisy:  # on noisy quadratics, this ends several times lower than pycma's noise handler
        size = int(np.clip(max_evals // _NOISY_GENERATIONS, size, _NOISY_GROWTH * size))
    size = population or size
    # Even with logging off, its Lagrangian would make a folder of logs. This is pycma's own cure.
    no_logs = mock.patch.object(
        cma.constraints_handler, "_Logger", cma.logger.LoggerDummy, create=True
    )
    with quietly(), no_logs, contextlib.suppress(BudgetSpent):
        for restart in itertools.count():
            options |= {"seed": int(random.integers(1, 2**31)), "popsize": size}
            run = functools.partial(cma.fmin2, x0=start, sigma0=step)
            if limits is None:
                run(value, options=dict(options), restarts=_RESTARTS, bipop=bipop, callback=note)
                continue
            penalized = cma.ConstrainedFitnessAL(
                value, lambda searched: limits(point(searched)), logging=0, archives=()
            )
            grown = {"popsize": size * 2 ** min(restart, _RESTARTS), "tolstagnation": 0}
            run(penalized, options=options | grown, callback=[penalized.update, note])
    return point(latest[0].result.xfavorite) if latest else None


def differential_evolution(
    fun: RivalObjective,
    bounds: np.ndarray,
    *,
    seed: int,
    max_evals: int,
    x0: np.ndarray | None,
    constraints: RivalConstraint,
    equalities: RivalConstraint,
    equality_tolerance: float | np.ndarray,
    integrality: np.ndarray,
    population: int | None = None,
    strategy: str = "best1bin",
    mutation: float | tuple[float, float] = (0.5, 1),
    recombination: float = 0.7,
) -> None:
    """Run SciPy's differential evolution with no polish. It restarts once all values are equal."""
    from scipy import optimize, stats

    random = np.random.default_rng(seed)
    limits = as_inequalities(constraints, equalities, equality_tolerance)
    options: dict[str, object] = {"strategy": strategy, "mutation": mutation}
    options["recombination"] = recombination
    options |= {"integrality": integrality, "maxiter": max_evals, "tol": 0, "polish": False}
    if limits is not None:
        options["constraints"] = optimize.NonlinearConstraint(limits, -np.inf, 0)
    with quietly():
        while True:
            if population is not None:
                shares = stats.qmc.LatinHypercube(len(bounds), rng=random).random(population)
                options["init"] = bounds[:, 0] + shares * np.ptp(bounds, axis=1)
            optimize.differential_evolution(fun, bounds, x0=x0, rng=random, **options)
            x0 = None


PEERS = (
    Rival("pycma", pycma, package="cma"),
    Rival("scipy:differential_evolution", differential_evolution, package="scipy"),
)
