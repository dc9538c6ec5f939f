"""The objective as a rival sees it: counted, boxed and recorded by the rules of our own driver."""

import collections
import dataclasses
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from jaxdsa._core import ranking
from jaxdsa._core.history import slot_of
from jaxdsa._core.state import Incumbent
from jaxdsa._core.stopping import feasible_value
from jaxdsa._problem.constraints import ConstraintValues
from jaxdsa._problem.objective import Traits
from jaxdsa._problem.space import Space

Evaluate = Callable[[np.ndarray], tuple[float, ConstraintValues | None]]
"""A function from a point in the user's units to its minimized value and its constraint values."""

_REMEMBERED_NUMBERS = 2**22
_MOST_UNCOUNTED = 100_000
"""A rival that asks so many times in a row for nothing that counts would never finish."""


class BudgetSpent(BaseException):
    """The signal that ends a rival's loop.

    It is no `Exception`, so the rival's handlers let it pass.
    """


def _worst_for_nan(constraint_values: np.ndarray) -> np.ndarray:
    return np.fmin(constraint_values, np.inf, dtype=float)


@dataclasses.dataclass
class Visit:
    found: Incumbent
    constraint_values: ConstraintValues | None
    value_was_read: bool = False


class Counter:
    """The counted objective of a rival.

    A point's value and constraints are one evaluation, in whatever order they are asked for.

    Asking for the value again is another. Rivals search the logarithm of a `Log` variable.
    """

    def __init__(self, evaluate: Evaluate, space: Space, traits: Traits, budget: int) -> None:
        self._evaluate, self._space, self._traits, self.budget = evaluate, space, traits, budget
        self.integer = np.zeros(space.dim, bool) if space.integer is None else space.integer
        lower, upper = np.asarray(space.lower, float), np.asarray(space.upper, float)
        self._lower = np.where(self.integer, np.ceil(lower), lower)
        self._upper = np.where(self.integer, np.floor(upper), upper)
        self._recent: collections.OrderedDict[bytes, Visit] = collections.OrderedDict()
        self._draws: list[float] = []
        self._lowest, self.constraint_counts = np.inf, (0, 0)
        self._uncounted = self.nfev = self.nan_count = 0
        self.best: Incumbent | None = None
        self.history: list[tuple[int, float]] = []
        """Evaluations and the best feasible value; under noise, the mean of the latest values."""

    @property
    def bounds(self) -> np.ndarray:
        return np.stack([self._lower, self._upper], axis=1)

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

    def visit(self, point: np.ndarray) -> Visit:
        """Evaluate a point in the user's units."""
        if self.nfev >= self.budget:
            raise BudgetSpent
        value, constraint_values = self._evaluate(point.copy())
        skipped = (
            self._traits.skip_infeasible
            and constraint_values is not None
            and not constraint_values.allow_objective
        )
        found = Incumbent(point, np.asarray(np.nan if skipped else value, float), None)
        if constraint_values is not None:
            self.constraint_counts = constraint_values.counts
            violation = constraint_values.violation(np, self._traits.equality_tolerance)
            found = found._replace(violation=ranking.ranked_violation(np, found.value, violation))
        if self.best is None or ranking.outranks(np, found, self.best):
            self.best, self._lowest = found, float(feasible_value(found))
        if not skipped:
            self._count(found)
        return Visit(found, constraint_values)

    def _constraint_values(self, x: ArrayLike) -> ConstraintValues:
        constraint_values = self._known(x, for_value=False).constraint_values
        assert constraint_values is not None
        return constraint_values

    def _known(self, x: ArrayLike, for_value: bool) -> Visit:
        self._uncounted += 1
        if self._uncounted > _MOST_UNCOUNTED:
            raise BudgetSpent
        point = self.decoded(x)
        if not self._traits.constrained:
            return self.visit(point)
        visit = self._recent.pop(key := point.tobytes(), None)
        if visit is None or (for_value and visit.value_was_read):
            visit = self.visit(point)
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
