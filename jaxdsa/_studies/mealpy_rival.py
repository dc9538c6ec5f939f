"""Any optimizer of mealpy's as a rival, on a schedule that spans the study's budget."""

import contextlib
import dataclasses
import functools
import inspect
import math
import types
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

from jaxdsa import _checks as checks
from jaxdsa._studies.entries import optional_package
from jaxdsa._studies.peers import RivalConstraint, RivalObjective, as_inequalities, quietly, widened
from jaxdsa._studies.rivals import BudgetSpent, Rival

_REHEARSED_EPOCHS, _MOST_EPOCHS = 20, 100_000
_WORST = 1e100
"""This stands for infinity, which mealpy's roulette wheels and means cannot take."""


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
    fun: RivalObjective
    limits: RivalConstraint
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
def _seeded(random: np.random.Generator) -> Iterator[None]:
    """Seed mealpy's Cauchy draws and Latin hypercubes, which its own seed does not reach."""
    from scipy.stats import qmc

    hypercube = functools.partial(qmc.LatinHypercube, rng=random)
    sampler = types.SimpleNamespace(LatinHypercube=hypercube)
    with quietly(), mock.patch.object(optional_package("mealpy").PSS, "qmc", sampler):
        np.random.seed(random.integers(2**31))
        yield


def _solve(
    optimizer: Any,
    fun: RivalObjective,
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
        _solve(optimizer, bowl, box, random)
        marks.append(calls)
    if len(marks) < 2:
        return 0, max_evals
    return marks[0], max((marks[-1] - marks[0]) / (len(marks) - 1), 1)


@dataclasses.dataclass(frozen=True)
class Mealpy:
    """A mealpy optimizer as a rival's `solve`. It takes `population` in place of `pop_size`."""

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

    def __call__(
        self,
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
        penalty: float = 1e9,
        **settings: object,
    ) -> None:
        if not 0 < checks.real_number("penalty", penalty) < _WORST:
            raise ValueError(f"penalty must be above 0 and finite, got {penalty!r}")
        box, random = widened(bounds, integrality), np.random.default_rng(seed)
        limits = as_inequalities(constraints, equalities, equality_tolerance)
        fitness, build = _Penalized(fun, limits, penalty), functools.partial(self._build, settings)
        with _seeded(random):
            opening, each_epoch = _rehearsed(build(_REHEARSED_EPOCHS), box, random, max_evals)
            while True:
                # Skipped points cost nothing, so the calls may outrun the budget.
                left = max_evals - fitness.calls % max_evals
                epochs = max(math.ceil((left - opening) / each_epoch), 2)
                _solve(build(epochs), fitness, box, random, x0)
                x0 = None


def mealpy_rival(name: str) -> Rival:
    """Find "mealpy:NAME" by mealpy's name for its class, with or without "Original"."""
    known = {one.removeprefix("Original"): one for one in _optimizers()}
    known |= {one: one for one in _optimizers()}
    optimizer = known[checks.match_name("mealpy optimizer", name.partition(":")[2].strip(), known)]
    return Rival(f"mealpy:{optimizer}", Mealpy(optimizer), package="mealpy")
