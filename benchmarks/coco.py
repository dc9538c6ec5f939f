"""COCO's problems as a study's functions, with COCO's own measure of a run."""

import contextlib
import functools
import tempfile
from typing import Any

import numpy as np

TARGETS = 10 ** np.linspace(2, -8, 51)


class Solved(Exception):
    """Ends a run at the last target, which halves the work."""


@functools.cache
def _suite(name: str, dim: int, instance: int) -> Any:
    import cocoex

    return cocoex.Suite(name, f"instances:{instance}", f"dimensions:{dim}")


def _optimal_value(problem: Any) -> float:
    """COCO tells a problem's optimum only by writing it to the working folder."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")
        return float(problem(np.loadtxt("._bbob_problem_best_parameter.txt")))


def share_of_targets(errors: np.ndarray | float) -> np.ndarray:
    return (np.asarray(errors)[..., None] <= TARGETS).mean(axis=-1)


class Observed:
    """One problem for one run, which keeps the lowest error of the points evaluated.

    A point's error is max(f - f*, 0) plus the sum of its violations. So COCO credits slightly
    infeasible points, which a study's own results never do.
    """

    def __init__(self, suite: str, dim: int, function: int, instance: int) -> None:
        self._problem = _suite(suite, dim, instance).get_problem_by_function_dimension_instance(
            function, dim, instance
        )
        self._optimum = _optimal_value(self._problem)
        self._constrained = self._problem.number_of_constraints > 0
        self.lowest_error = np.inf

    def error(self, x: np.ndarray) -> float:
        """Of a problem without constraints."""
        return self._problem(x) - self._optimum

    def objective(self, x: np.ndarray) -> float:
        value = self._problem(x)
        error = max(value - self._optimum, 0)
        if self._constrained and error < self.lowest_error:
            error += np.maximum(self._problem.constraint(x), 0).sum()
        self.lowest_error = min(self.lowest_error, error)
        if self.lowest_error <= TARGETS[-1]:
            raise Solved
        return value

    def entry(self) -> dict[str, object]:
        problem = self._problem
        whole = np.arange(problem.dimension) < problem.number_of_integer_variables
        return {
            "name": self.objective,
            "label": problem.id,
            "bounds": np.column_stack([problem.lower_bounds, problem.upper_bounds]),
            "constraints": self._constraints if self._constrained else None,
            "integrality": whole if whole.any() else None,
            "jit": False,
        }

    def _constraints(self, x: np.ndarray) -> np.ndarray:
        return self._problem.constraint(x)
