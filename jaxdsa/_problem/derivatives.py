"""The test of whether JAX can differentiate a problem, and a Python problem's derivatives."""

import dataclasses
import functools
from collections.abc import Hashable

import jax
import numpy as np

from jaxdsa._jax.precision import usual_promotion
from jaxdsa._jax.programs import signature
from jaxdsa._problem.objective import Gradients, Objective
from jaxdsa._problem.space import Space
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._types import PyTree

_STEP = np.finfo(np.float64).eps ** (1 / 3)


@functools.lru_cache(maxsize=256)
def _faults(kind: Hashable) -> list[Exception | None]:
    """Give a cache for the error, if any, that differentiating a problem of this kind raises."""
    return []


def _fault(problem: TracedProblem) -> Exception | None:
    if any(trace.operations.rules_fail for trace in problem.traces):
        return ValueError("A custom rule for a derivative raises, or closes over fun's arguments")
    if not (known := _faults(signature(problem))):
        point = jax.ShapeDtypeStruct((problem.space.dim,), problem.space.dtype)
        try:
            with usual_promotion():
                jax.eval_shape(
                    lambda *given: TracedProblem.differentiate(*given),
                    *(problem, point, np.zeros(2, np.uint32)),
                )
            known.append(None)
        except Exception as error:  # JAX has no one kind of error for a missing rule
            known.append(error.with_traceback(None))
    return known[0]


def with_gradients(problem: TracedProblem, wanted: Gradients, needed_by: str) -> TracedProblem:
    """Give the problem JAX's derivatives if it has them. If they are insisted on, it must."""
    traits, fault = dataclasses.replace(problem.traits, gradients=wanted), None
    # Forward mode suits many residuals of few variables, and it passes through any loop.
    for forward in (True, False) if traits.fitting else (False,):
        candidate = dataclasses.replace(problem, traits=traits, forward=forward)
        if (fault := _fault(candidate)) is None:
            return candidate
    if needed_by:
        raise ValueError(
            f"{needed_by} needs gradients, and JAX cannot differentiate fun or a constraint (the "
            f"cause is above). Leave {needed_by} out."
        ) from fault
    return problem


def _constraint_slopes(objective: Objective, space: Space, point: np.ndarray) -> np.ndarray:
    """Differentiate the constraints alone, by central differences inside the box."""
    lower, upper = space.sides()
    sizes = np.maximum(abs(point), 1e-3 * np.minimum(space.first_unit * space.stretch(point), 1))
    rows = []
    for axis, step in enumerate(_STEP * sizes * ~space.whole()):
        ends = np.tile(point, (2, 1))
        ends[:, axis] = np.clip(ends[:, axis] + [step, -step], lower[axis], upper[axis])
        above, below = (np.concatenate(objective.levels(np, end)) for end in ends)
        with np.errstate(invalid="ignore"):
            rows.append((above - below) / (ends[0, axis] - ends[1, axis] or 1))
    return np.array(rows)


def given_slopes(
    objective: Objective, space: Space, point: np.ndarray, returned: PyTree, gradient: PyTree
) -> np.ndarray:
    """Build the (D, 1 + levels) Jacobian from what a Python objective and `gradient` returned."""
    columns = objective.gradient_rows(gradient).T
    if objective.sums_squares:
        residuals = objective.residuals_in(np, returned, None, np.float64)
        if len(residuals) != columns.shape[1]:
            raise ValueError(
                f"gradient must give a row for each of the {len(residuals)} residuals, and gave "
                f"{columns.shape[1]}"
            )
        of_sum = 2 * columns @ residuals[:, None]
        columns = np.hstack([of_sum, columns]) if objective.gives_residuals else of_sum
    elif columns.shape[1] != 1:
        raise ValueError(f"gradient must be shaped like x, but has {columns.shape[1]} such rows")
    columns = -columns if objective.maximize else columns
    if not objective.constraints:
        return columns
    return np.hstack([columns, _constraint_slopes(objective, space, point)])
