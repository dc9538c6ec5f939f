"""Optimizers that run their own loop, and the counted objective that holds them to our rules."""

import collections
import contextlib
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxdsa import _checks as checks
from jaxdsa._core import ranking
from jaxdsa._core.history import slot_of
from jaxdsa._core.state import Incumbent
from jaxdsa._core.stopping import feasible_value
from jaxdsa._problem.constraints import ConstraintValues
from jaxdsa._problem.objective import Objective, Traits
from jaxdsa._problem.space import Space
from jaxdsa._types import Numbers

Evaluate = Callable[[np.ndarray], tuple[float, ConstraintValues | None]]
"""A function from a point in the user's units to its minimized value and its constraint values."""
Levels = Callable[[np.ndarray], np.ndarray]

_REMEMBERED_NUMBERS = 2**22
_MOST_UNCOUNTED = 100_000
"""A rival that asks so many times in a row for nothing that counts would never finish."""


class Given(NamedTuple):
    """What a study supplies to a rival. A user's gets the first two, and those that it names."""

    fun: Callable[[np.ndarray], float]
    bounds: np.ndarray
    max_evals: int
    seed: int
    x0: np.ndarray | None
    constraints: Levels | None
    equalities: Levels | None
    equality_tolerance: float | np.ndarray
    integrality: np.ndarray
    noisy: bool
    unordered: Numbers
    """To a rival that has a default or a setting of this name, it means something else."""


_SUPPLIED = Given._fields[2:-1]


@dataclasses.dataclass(frozen=True)
class Rival:
    """An optimizer with its own loop: `solve(fun, bounds, ...)`, or a peer's `solve(given)`."""

    name: str
    solve: Callable[..., object]
    package: str | None = None
    """The package of a peer, or built-in rival. Its version is recorded."""
    settings: Mapping[str, object] = dataclasses.field(default_factory=dict)
    revision = 1

    @functools.cached_property
    def _parameters(self) -> dict[str, inspect.Parameter]:
        """The parameters of `solve` that follow those given by position."""
        signature = inspect.signature(self.solve)
        try:
            taken = signature.bind_partial(*[None] * (1 if self.package else 2)).arguments
        except TypeError as error:
            raise ValueError(
                f"The rival {self.name} must take (fun, bounds) first, and may then take any of "
                f"{', '.join(_SUPPLIED)}"
            ) from error
        return {name: one for name, one in signature.parameters.items() if name not in taken}

    def takes(self, name: str) -> bool:
        kinds = (one.kind for one in self._parameters.values())
        takes_any = inspect.Parameter.VAR_KEYWORD in kinds
        return name in self._parameters or takes_any or bool(self.package and name in _SUPPLIED)

    def __call__(self, given: Given) -> object:
        if self.package:
            return self.solve(given, **self.settings)
        keywords = {name: getattr(given, name) for name in _SUPPLIED if self.takes(name)}
        if "unordered" in self._parameters and "unordered" not in self.all_settings:
            keywords["unordered"] = given.unordered
        return self.solve(given.fun, given.bounds, **keywords, **self.settings)

    @property
    def takes_population(self) -> bool:
        """A peer that passes any setting on to its library has no population to set."""
        return "population" in self._parameters or (not self.package and self.takes("population"))

    def spelled_settings(self, settings: Mapping[str, object]) -> dict[str, object]:
        """Spell the settings as `solve` does, and require all that it has no default for."""
        own = [name for name in self._parameters if name not in _SUPPLIED]
        named = {}
        for key, value in settings.items():
            if key in _SUPPLIED or not self.takes(key):
                key = checks.match_name(f"{self.name} setting", key, own)
            named[key] = value
        for name, one in self._parameters.items():
            is_variadic = one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD)
            if not is_variadic and name not in (*Given._fields[2:], *self.all_settings, *named):
                raise ValueError(
                    f"The rival {self.name} needs {name!r}. Give it as a setting, or rename it: a "
                    f"study supplies {', '.join(_SUPPLIED)}."
                )
        return named

    @property
    def all_settings(self) -> dict[str, object]:
        own = (one for one in self._parameters.values() if one.name not in _SUPPLIED)
        defaults = {one.name: one.default for one in own if one.default is not one.empty}
        return defaults | dict(self.settings)

    def size(self, dim: int) -> int | None:
        population = self.settings.get("population")
        return None if population is None else checks.whole_number("population", population)


class BudgetSpent(BaseException):
    """The signal that ends a rival's loop.

    It is no `Exception`, so the rival's handlers let it pass.
    """


def _worst_for_nan(constraint_values: np.ndarray) -> np.ndarray:
    return np.fmin(constraint_values, np.inf, dtype=float)


@dataclasses.dataclass
class _Visit:
    found: Incumbent
    constraint_values: ConstraintValues | None
    value_was_read: bool = False


class Counter:
    """The counted objective of a rival.

    A point's value and constraints are one evaluation, in whatever order they are asked for.

    Asking for the value again is another. Rivals search the logarithm of a `Log` variable.
    """

    def __init__(
        self, rival: Rival, evaluate: Evaluate, space: Space, traits: Traits, budget: int
    ) -> None:
        self._rival, self._sees_equalities = rival, rival.takes("equalities")
        self._evaluate, self._space, self._traits, self._budget = evaluate, space, traits, budget
        self._integer = np.zeros(space.dim, bool) if space.integer is None else space.integer
        lower, upper = np.asarray(space.lower, float), np.asarray(space.upper, float)
        self._lower = np.where(self._integer, np.ceil(lower), lower)
        self._upper = np.where(self._integer, np.floor(upper), upper)
        self._recent: collections.OrderedDict[bytes, _Visit] = collections.OrderedDict()
        self._draws: list[float] = []
        self._lowest, self.constraint_counts = np.inf, (0, 0)
        self._uncounted = self.nfev = self.nan_count = 0
        self.best: Incumbent | None = None
        self.history: list[tuple[int, float]] = []
        """Evaluations and the best feasible value; under noise, the mean of the latest values."""

    def search(self, objective: Objective, seed: int) -> object:
        """Run the rival until it returns or the budget is spent, and give what it returned."""
        x0, marks, traits = self._space.x0, self._space.unordered, objective.traits
        tolerance = np.array(traits.equality_tolerance if traits.constrained else 0, float)
        given = Given(
            self.fun,
            np.stack([self._lower, self._upper], axis=1),
            self._budget,
            seed,
            x0=None if x0 is None else np.array(x0, float),
            constraints=self.constraints if objective.may_have_inequalities else None,
            equalities=self.equalities if objective.may_have_equalities else None,
            equality_tolerance=tolerance if tolerance.ndim else float(tolerance),
            integrality=np.array(self._integer),
            unordered=np.zeros_like(self._integer) if marks is None else marks,
            noisy=traits.noisy,
        )
        rival, returned = self._rival, None
        with contextlib.suppress(BudgetSpent):
            returned = rival(given)
        if self.best is None:
            raise ValueError(
                f"The rival {rival.name} returned without calling fun. It must call the one that "
                "it is given, in this process, since that counts its evaluations."
            )
        return returned

    def fun(self, x: ArrayLike) -> float:
        visit = self._known(x, for_value=True)
        visit.value_was_read = True
        return float(np.fmin(visit.found.value, np.inf))

    def constraints(self, x: ArrayLike) -> np.ndarray:
        return _worst_for_nan(self._constraint_values(x).inequalities)

    def equalities(self, x: ArrayLike) -> np.ndarray:
        return _worst_for_nan(self._constraint_values(x).equalities)

    def decoded(self, x: ArrayLike) -> np.ndarray:
        """The nearest point of the box, with its integers whole, in the user's units."""
        point = np.asarray(x, float)
        if point.shape != self._lower.shape:
            raise ValueError(
                f"A rival must give one point at a time, of shape {self._lower.shape}; "
                f"got {point.shape}"
            )
        point = np.fmin(np.fmax(point, self._lower), self._upper)
        return self._space.decode(point).astype(self._space.dtype)

    def _visit(self, point: np.ndarray) -> _Visit:
        """Evaluate a point in the user's units."""
        if self.nfev >= self._budget:
            raise BudgetSpent
        value, constraint_values = self._evaluate(point.copy())
        found, skipped = Incumbent(point, np.asarray(value, float), None), False
        if constraint_values is not None:
            self.constraint_counts = constraint_values.counts
            # Only a call shows whether `fun` has any equalities.
            if self.constraint_counts[1] and not self._sees_equalities:
                raise ValueError(
                    f"fun returns equalities, so the rival {self._rival.name} needs a parameter "
                    "called 'equalities'"
                )
            skipped = self._traits.skip_infeasible and not constraint_values.allow_objective
            seen = np.asarray(np.nan) if skipped else found.value
            violation = constraint_values.violation(np, self._traits.equality_tolerance)
            found = Incumbent(point, seen, ranking.ranked_violation(np, seen, violation))
        if self.best is None or ranking.outranks(np, found, self.best):
            self.best, self._lowest = found, float(feasible_value(found))
        if not skipped:
            self._count(found)
        return _Visit(found, constraint_values)

    def _constraint_values(self, x: ArrayLike) -> ConstraintValues:
        constraint_values = self._known(x, for_value=False).constraint_values
        assert constraint_values is not None
        return constraint_values

    def _known(self, x: ArrayLike, for_value: bool) -> _Visit:
        self._uncounted += 1
        if self._uncounted > _MOST_UNCOUNTED:
            raise BudgetSpent
        point = self.decoded(x)
        if not self._traits.constrained:
            return self._visit(point)
        visit = self._recent.pop(key := point.tobytes(), None)
        if visit is None or (for_value and visit.value_was_read):
            visit = self._visit(point)
        self._recent[key] = visit
        if len(self._recent) > max(_REMEMBERED_NUMBERS // (len(point) + 100), 4 * len(point)):
            self._recent.popitem(last=False)
        return visit

    def _count(self, found: Incumbent) -> None:
        if slot_of(self.nfev) < len(self.history):
            self.history.pop()
        else:
            self._draws.clear()
        self.nfev, self._uncounted = self.nfev + 1, 0
        self.nan_count += bool(np.isnan(found.value))
        shown = self._lowest
        if self._traits.noisy:
            if math.isfinite(draw := float(feasible_value(found))):
                self._draws.append(draw)
            shown = sum(self._draws) / len(self._draws) if self._draws else np.inf
        self.history.append((self.nfev, shown))
