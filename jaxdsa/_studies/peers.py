"""Other libraries' optimizers as rivals. Each restarts for ever."""

import contextlib
import dataclasses
import functools
import inspect
import itertools
import math
import types
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

from jaxdsa import _checks as checks
from jaxdsa._studies.entries import optional_package
from jaxdsa._studies.rivals import BudgetSpent, Given, Levels, Rival

_RESTARTS = 9
"""pycma advises this many restarts, in which the population doubles nine times."""
_NOISY_GROWTH, _NOISY_GENERATIONS = 8, 100
_INTEGER_MARGIN = 0.49
"""An integer's box is wider by this, so that its end values get as much of it as the others."""
_REHEARSED_EPOCHS, _MOST_EPOCHS = 20, 100_000
_WORST = 1e100
"""This stands for infinity, which mealpy's roulette wheels and means cannot take."""


def as_inequalities(given: Given) -> Levels | None:
    """No peer takes equalities, so each becomes the two sides of its tolerance."""
    constraints, equalities = given.constraints, given.equalities
    if equalities is None:
        return constraints

    def inequalities(x: np.ndarray) -> np.ndarray:
        residuals, others = equalities(x), np.zeros(0) if constraints is None else constraints(x)
        sides = np.stack([residuals, -residuals]) - given.equality_tolerance
        return np.concatenate([others, *sides])

    return inequalities


def _widened(given: Given) -> np.ndarray:
    return given.bounds + np.outer(given.integrality, [-_INTEGER_MARGIN, _INTEGER_MARGIN])


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Contain a peer, which seeds NumPy's global generator and warns of infinite values."""
    state = np.random.get_state()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", module=r"(cma|mealpy|optuna)(\.|$)|scipy\.optimize|numpy\."
            )
            warnings.filterwarnings("ignore", ".* experimental")
            yield
    finally:
        np.random.set_state(state)


def pycma(
    given: Given, population: int | None = None, step: float = 0.2, bipop: bool = True
) -> np.ndarray | None:
    """Run BIPOP-CMA-ES, or with constraints IPOP restarts of pycma's augmented Lagrangian.

    `step` is the first standard deviation, as a share of the box's width. It recommends its mean.
    """
    cma, random = optional_package("cma"), np.random.default_rng(given.seed)
    free = np.flatnonzero(given.bounds[:, 0] < given.bounds[:, 1])
    # pycma needs two variables, so any that are lacking are made up and ignored.
    lower, upper = np.vstack([_widened(given)[free], *[[0, 1]] * (2 - len(free))]).T
    options: dict[str, object] = {"bounds": [lower, upper], "CMA_stds": upper - lower}
    options |= {"verbose": -9, "verb_log": 0, "verb_disp": 0, "signals_filename": ""}
    options["integer_variables"] = np.flatnonzero(given.integrality[free]).tolist()
    options |= {"tolstagnation": 0} if given.noisy else {}
    first = [] if given.x0 is None else [np.append(given.x0[free], [0.5] * (2 - len(free)))]
    limits = as_inequalities(given)
    latest: list[Any] = []

    def point(searched: np.ndarray) -> np.ndarray:
        x = given.bounds[:, 0].copy()
        x[free] = searched[: len(free)]
        return x

    def start() -> np.ndarray:
        share = random.uniform(0.1, 0.9, len(lower))
        return first.pop() if first else lower + share * (upper - lower)

    def note(strategy: object) -> None:
        latest[:] = [strategy]

    def value(searched: np.ndarray) -> float:
        return given.fun(point(searched))

    size = 4 + int(3 * np.log(len(lower)))
    if given.noisy:  # on noisy quadratics, this ends several times lower than pycma's noise handler
        size = int(np.clip(given.max_evals // _NOISY_GENERATIONS, size, _NOISY_GROWTH * size))
    size = population or size
    # Even with logging off, its Lagrangian would make a folder of logs. This is pycma's own cure.
    no_logs = mock.patch.object(
        cma.constraints_handler, "_Logger", cma.logger.LoggerDummy, create=True
    )
    with _quietly(), no_logs, contextlib.suppress(BudgetSpent):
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
    given: Given,
    population: int | None = None,
    strategy: str = "best1bin",
    mutation: float | tuple[float, float] = (0.5, 1),
    recombination: float = 0.7,
) -> None:
    """Run SciPy's differential evolution with no polish. It restarts once all values are equal."""
    from scipy import optimize, stats

    bounds, x0, random = given.bounds, given.x0, np.random.default_rng(given.seed)
    limits = as_inequalities(given)
    options: dict[str, object] = {"strategy": strategy, "mutation": mutation}
    options |= {"recombination": recombination, "integrality": given.integrality}
    options |= {"maxiter": given.max_evals, "tol": 0, "polish": False}
    if limits is not None:
        options["constraints"] = optimize.NonlinearConstraint(limits, -np.inf, 0)
    with _quietly():
        while True:
            if population is not None:
                shares = stats.qmc.LatinHypercube(len(bounds), rng=random).random(population)
                options["init"] = bounds[:, 0] + shares * np.ptp(bounds, axis=1)
            optimize.differential_evolution(given.fun, bounds, x0=x0, rng=random, **options)
            x0 = None


@functools.cache
def _optimizers() -> dict[str, type]:
    """List mealpy's optimizers by class name, or by MODULE.NAME where two classes share a name."""
    mealpy, found = optional_package("mealpy"), dict[str, dict[str, type]]()
    for _, module in inspect.getmembers(mealpy, inspect.ismodule):
        for name, one in inspect.getmembers(module, inspect.isclass):
            if mealpy.Optimizer in one.__mro__[1:]:
                found.setdefault(name, {})[f"{one.__module__.rpartition('.')[2]}.{name}"] = one
    return {
        name if len(namesakes) == 1 else full: one
        for name, namesakes in found.items()
        for full, one in namesakes.items()
    }


@dataclasses.dataclass
class _Penalized:
    fun: Callable[[np.ndarray], float]
    limits: Levels | None
    penalty: float
    calls: int = 0

    def __call__(self, x: np.ndarray) -> float:
        self.calls += 1
        excess = 0 if self.limits is None else np.maximum(self.limits(x), 0).sum()
        violation, value = min(float(excess), _WORST), self.fun(x)
        if value >= _WORST:
            return _WORST * (1 + math.log1p(violation))
        return max(value, -_WORST) + self.penalty * violation


@contextlib.contextmanager
def _mealpy_seeded(random: np.random.Generator) -> Iterator[None]:
    """Seed mealpy's Cauchy draws and Latin hypercubes, which its own seed does not reach."""
    from scipy.stats import qmc

    hypercube = functools.partial(qmc.LatinHypercube, rng=random)
    sampler = types.SimpleNamespace(LatinHypercube=hypercube)
    with _quietly(), mock.patch.object(optional_package("mealpy").PSS, "qmc", sampler):
        np.random.seed(random.integers(2**31))
        yield


def _run_mealpy(
    optimizer: Any,
    fun: Callable[[np.ndarray], float],
    box: np.ndarray,
    random: np.random.Generator,
    x0: object = None,
) -> None:
    starts = None
    if x0 is not None:
        starts = [x0, *random.uniform(box[:, 0], box[:, 1], (optimizer.pop_size - 1, len(box)))]
    bounds = optional_package("mealpy").FloatVar(*box.T)
    problem = {"obj_func": fun, "bounds": bounds, "log_to": None}
    optimizer.solve(problem, starting_solutions=starts, seed=int(random.integers(2**31)))


def _rehearsed(
    optimizer: Any, box: np.ndarray, random: np.random.Generator, max_evals: int
) -> tuple[int, float]:
    """Count the calls before the first epoch and in a mean one, on a bowl that costs nothing."""
    centre, widths = random.uniform(*box.T), np.where(box[:, 0] < box[:, 1], np.ptp(box, axis=1), 1)
    calls, marks, evolve = 0, list[int](), optimizer.evolve

    def bowl(x: np.ndarray) -> float:
        nonlocal calls
        if (calls := calls + 1) > max_evals:
            raise BudgetSpent
        return float(np.fmin(np.sum(((x - centre) / widths) ** 2), _WORST))

    def marked(epoch: int) -> None:
        marks.append(calls)
        evolve(epoch)

    optimizer.evolve = marked
    with contextlib.suppress(BudgetSpent):
        _run_mealpy(optimizer, bowl, box, random)
        marks.append(calls)
    if len(marks) < 2:
        return 0, max_evals
    return marks[0], max((marks[-1] - marks[0]) / (len(marks) - 1), 1)


@dataclasses.dataclass(frozen=True)
class Mealpy:
    """A mealpy optimizer as a rival's `solve`, on a schedule that spans the study's budget.

    It takes `population` in place of `pop_size`.
    """

    optimizer: str

    @property
    def __signature__(self) -> inspect.Signature:
        *ours, _ = inspect.signature(self.__call__).parameters.values()
        theirs = [
            one.replace(name=name.replace("pop_size", "population"), kind=one.KEYWORD_ONLY)
            for name, one in inspect.signature(_optimizers()[self.optimizer]).parameters.items()
            if name not in ("epoch", *(own.name for own in ours)) and one.kind != one.VAR_KEYWORD
        ]
        return inspect.Signature(ours + theirs)

    def _build(self, settings: dict[str, object], epochs: int) -> Any:
        theirs = {name.replace("population", "pop_size"): one for name, one in settings.items()}
        # Some refuse their own default settings if they are built for few epochs.
        optimizer = _optimizers()[self.optimizer](epoch=_MOST_EPOCHS, **theirs)
        optimizer.epoch = epochs
        return optimizer

    def __call__(self, given: Given, penalty: float = 1e9, **settings: object) -> None:
        if not 0 < checks.real_number("penalty", penalty) < _WORST:
            raise ValueError(f"penalty must be above 0 and finite, got {penalty!r}")
        box, random = _widened(given), np.random.default_rng(given.seed)
        fitness = _Penalized(given.fun, as_inequalities(given), penalty)
        x0, max_evals, build = given.x0, given.max_evals, functools.partial(self._build, settings)
        with _mealpy_seeded(random):
            opening, each_epoch = _rehearsed(build(_REHEARSED_EPOCHS), box, random, max_evals)
            while True:
                # Skipped points cost nothing, so the calls may outrun the budget.
                left = max_evals - fitness.calls % max_evals
                epochs = max(math.ceil((left - opening) / each_epoch), 2)
                _run_mealpy(build(epochs), fitness, box, random, x0)
                x0 = None


def mealpy_rival(name: str) -> Rival:
    """Find "mealpy:NAME" by mealpy's name for its class, with or without "Original"."""
    known = {one.removeprefix("Original"): one for one in _optimizers()}
    known |= {one: one for one in _optimizers()}
    optimizer = known[checks.match_name("mealpy optimizer", name.partition(":")[2].strip(), known)]
    return Rival(f"mealpy:{optimizer}", Mealpy(optimizer), package="mealpy")


@dataclasses.dataclass(frozen=True)
class Optuna:
    """One of Optuna's samplers as a rival's `solve`. Settings go to its constructor."""

    sampler: str

    def __call__(self, given: Given, **settings: object) -> None:
        optuna = optional_package("optuna")
        kind, limits = getattr(optuna.samplers, self.sampler), as_inequalities(given)
        names = [f"x{i}" for i in range(len(given.bounds))]

        def levels_of(trial: Any) -> list[float]:
            return trial.user_attrs["levels"]

        supplied = {"seed": given.seed, "constraints_func": None if limits is None else levels_of}
        taken = supplied.keys() & inspect.signature(kind).parameters

        def suggested(trial: Any, index: int) -> float:
            name, (low, high) = names[index], given.bounds[index]
            if given.unordered[index]:
                return trial.suggest_categorical(name, range(int(low), int(high) + 1))
            if given.integrality[index]:
                return trial.suggest_int(name, int(low), int(high))
            return trial.suggest_float(name, low, high)

        verbosity = optuna.logging.get_verbosity()
        with _quietly(), contextlib.ExitStack() as afterwards:
            afterwards.callback(optuna.logging.set_verbosity, verbosity)
            optuna.logging.set_verbosity(optuna.logging.ERROR)
            sampler = kind(**{name: supplied[name] for name in taken}, **settings)
            study = optuna.create_study(sampler=sampler)
            if given.x0 is not None:
                study.enqueue_trial(dict(zip(names, given.x0.tolist(), strict=True)))
            while True:
                trial = study.ask()
                x = np.array([suggested(trial, index) for index in range(len(names))], float)
                if limits is not None:
                    trial.set_user_attr("levels", limits(x).tolist())
                study.tell(trial, given.fun(x))


def optuna_rival(name: str) -> Rival:
    known = [
        f"{one}Sampler" for one in ("TPE", "GP", "CmaEs", "Random", "QMC", "NSGAII", "NSGAIII")
    ]
    sampler = checks.match_name("Optuna sampler", name.partition(":")[2].strip(), known)
    optional_package("optuna")
    return Rival(f"optuna:{sampler}", Optuna(sampler), package="optuna")
