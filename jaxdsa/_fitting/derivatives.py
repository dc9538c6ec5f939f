"""A fit's model near a point, and its derivatives there.

They are JAX's wherever central differences do not contradict them, and else the differences'.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdsa._jax.static import static_field
from jaxdsa._jax.tracing import Traced
from jaxdsa._problem.objective import Objective
from jaxdsa._problem.space import Space
from jaxdsa._problem.traced import map_in_chunks
from jaxdsa._types import ArrayModule, Function, Numbers, PyTree
from jaxdsa._worker_calls import timed

_STRAIGHT, _CONTRADICTS = 0.05, 0.2
"""Differences contradict a slope if the two sides agree to the first share, and it is off by the
second."""
_EXACT_NOISE, _DIFFERENCE_NOISE = 30, 10
"""A Jacobian's relative error, in units of the precision and of its square root."""
_CALIBRATIONS = 4
"""The rounds in which a Hessian's steps are found. Each changes them a thousandfold at most."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JaxOutputs:
    """A function from a point to one vector: the residuals or the value, and the constraints."""

    trace: Traced
    mode: Function | None = static_field()
    """`jax.jacfwd` or `jax.jacrev`, if JAX can differentiate it."""
    xp: ClassVar[ArrayModule] = jnp

    @property
    def counts(self) -> list[int]:
        return [part.size for part in self.trace.shapes]

    def at(self, point: Numbers) -> Numbers:
        return jnp.concatenate(self.trace(point))

    def each(self, points: Numbers) -> Numbers:
        return map_in_chunks(jax.vmap(self.at), (points,), None, 1)


@dataclasses.dataclass
class PythonOutputs:
    """The same for a Python function. A point that `skip_infeasible` forbids gives NaN."""

    objective: Objective
    answer: np.ndarray
    parts: tuple[np.ndarray, ...]
    """What the answer gave, which is not evaluated again."""
    calls: int = 0
    mode: ClassVar[None] = None
    xp: ClassVar[ArrayModule] = np

    @property
    def counts(self) -> list[int]:
        return list(map(len, self.parts))

    def at(self, point: Numbers) -> Numbers:
        if (point == self.answer).all():
            return np.concatenate(self.parts)
        parts, _, error = timed(self.objective.skips_errors, self.objective.fit_outputs, np, point)
        self.calls += parts is not None or error is not None
        return np.full(sum(self.counts), np.nan) if parts is None else np.concatenate(parts)

    def each(self, points: Numbers) -> Numbers:
        return np.array([self.at(point) for point in points])


Outputs = JaxOutputs | PythonOutputs


class Derivatives(NamedTuple):
    values: Numbers
    jacobian: Numbers
    """It has a row for each parameter, and a column for each output."""
    steps: Numbers
    """The steps of the differences. They are small beside the parameters' errors."""
    is_exact: Numbers
    """A flag for each parameter whose derivatives are JAX's."""
    hessians: Numbers = None
    """Of shape (D, D, outputs), and in units of the steps, in which they cannot overflow."""


def length(xp: ArrayModule, rows: Numbers) -> Numbers:
    """Each row's length. No square overflows or vanishes."""
    largest = abs(rows).max(axis=-1, initial=0)
    return largest * xp.sqrt(((rows / xp.where(largest > 0, largest, 1)[..., None]) ** 2).sum(-1))


def jacobian_noise(xp: ArrayModule, is_exact: Numbers, dtype: np.dtype) -> Numbers:
    eps = float(np.finfo(dtype).eps)
    return xp.where(is_exact, _EXACT_NOISE * eps, _DIFFERENCE_NOISE * eps**0.5)


def _scan(xp: ArrayModule, step: Callable[..., PyTree], state: PyTree, rows: Numbers) -> PyTree:
    """`lax.scan`, which holds one copy of the model, or the same loop in NumPy."""
    if xp is not np:
        return jax.lax.scan(step, state, rows)
    found = []
    for row in rows:
        state, output = step(state, row)
        found.append(output)
    return state, np.array(found)


def exact_jacobian(outputs: Outputs, point: Numbers) -> tuple[Numbers, Numbers]:
    """Give the outputs and JAX's Jacobian, which is NaN if JAX has none."""
    if outputs.mode is None:
        values = outputs.at(point)
        return values, outputs.xp.full((len(point), len(values)), np.nan, point.dtype)
    jacobian, values = outputs.mode(lambda x: (outputs.at(x),) * 2, has_aux=True)(point)
    return values, jacobian.T


def quotients(
    xp: ArrayModule, each: Function, space: Space, point: Numbers, at: Numbers, steps: Numbers
) -> Numbers:
    """One-sided differences along each axis, as (D, outputs); NaN where the box leaves no room."""
    ends = xp.where(space.whole(), point, xp.clip(point + steps, *space.sides()))
    moved = each(xp.where(np.eye(space.dim, dtype=bool), ends, point))
    return (moved - at) / xp.where(ends == point, np.nan, ends - point)[:, None]


def inward(xp: ArrayModule, space: Space, point: Numbers, steps: Numbers) -> Numbers:
    """Turn the steps that would leave the box, and lengthen those that rounding would swallow."""
    steps = xp.maximum(steps, float(np.finfo(space.dtype).eps) ** 0.75 * abs(point))
    return xp.where(point + steps > space.sides()[1], -steps, steps)


def jacobian_evaluations(dim: int) -> int:
    """Count one evaluation at the answer, and on each axis one for scale and two for slope."""
    return 1 + 3 * dim


def checked_jacobian(outputs: Outputs, space: Space, point: Numbers) -> Derivatives:
    xp, count = outputs.xp, outputs.counts[0]
    at, exact = exact_jacobian(outputs, point)
    eps, size = float(np.finfo(space.dtype).eps), space.first_unit * space.decode_slope(point)
    first = xp.minimum(eps**0.5 * xp.where(point == 0, size, abs(point)), 1e-4 * size)
    first = inward(xp, space, point, first)
    widest = eps ** (1 / 3) * xp.maximum(abs(point), size)

    def probe(steps: Numbers, is_rough: Numbers) -> tuple[Numbers, Numbers]:
        """Take differences, and give the next steps: first suited ones, and then their mirror."""
        slopes = quotients(xp, outputs.each, space, point, at, steps)
        # A step is a small share of the variable's standard error if all others were known.
        suited = eps**0.2 * length(xp, at[:count]) / count**0.5 / length(xp, slopes[:, :count])
        suited = xp.where(xp.isfinite(suited), xp.minimum(suited, widest), widest)
        return xp.where(is_rough, xp.maximum(suited, abs(first)), -steps), slopes

    steps, (_, above, below) = _scan(xp, probe, first, np.arange(3) == 0)
    central = xp.where(xp.isnan(below), above, (above + below) / 2)
    central = xp.where(xp.isnan(above), below, central)
    lengths = length(xp, central[:, :count])
    is_straight = length(xp, (above - below)[:, :count]) < _STRAIGHT * lengths
    is_wrong = is_straight & (length(xp, (exact - central)[:, :count]) > _CONTRADICTS * lengths)
    is_exact = xp.isfinite(exact).all(axis=1) & ~is_wrong
    return Derivatives(at, xp.where(is_exact[:, None], exact, central), steps, is_exact)


def _stencil(
    outputs: Outputs, space: Space, point: Numbers, steps: Numbers, axes: np.ndarray
) -> tuple[Numbers, Numbers, Numbers, Numbers]:
    """Step both ways along each row of `axes`, from a centre that has room for that in the box.

    Give the steps, the centre's outputs, and the first and the second differences.
    """
    xp, (lower, upper) = outputs.xp, space.sides()
    steps = xp.where(space.whole(), 0, xp.minimum(steps, upper / 2 - lower / 2))
    centre = xp.clip(point, lower + steps, upper - steps)
    steps = (centre + steps) - centre
    moves = xp.where(axes, steps, 0)
    points = xp.concatenate([centre[None], centre + moves, centre - moves])
    centre, above, below = xp.split(outputs.each(xp.clip(points, lower, upper)), [1, 1 + len(axes)])
    return steps, centre[0], (above - below) / 2, (above - centre) + (below - centre)


def second_differences(
    outputs: Outputs, space: Space, point: Numbers, steps: Numbers
) -> Derivatives:
    """Take the Jacobian and the Hessians by differences, in D² + D + 1 evaluations."""
    eye, (rows, columns) = np.eye(space.dim, dtype=bool), np.triu_indices(space.dim)
    steps, at, slopes, bends = _stencil(outputs, space, point, steps, eye[rows] | eye[columns])
    pairs = np.zeros(eye.shape, int)
    pairs[rows, columns] = pairs[columns, rows] = np.arange(len(rows))
    own = bends[pairs.diagonal()]
    hessians = outputs.xp.where(eye[..., None], own, (bends[pairs] - own - own[:, None]) / 2)
    return Derivatives(at, slopes[pairs.diagonal()] / steps[:, None], steps, steps < 0, hessians)


def exact_hessians(outputs: Outputs, point: Numbers, steps: Numbers) -> Derivatives:
    assert outputs.mode is not None

    def slopes(move: Numbers) -> PyTree:
        values, jacobian = exact_jacobian(outputs, point + steps * move)
        return steps[:, None] * jacobian, (values, jacobian)

    hessians, (values, jacobian) = outputs.mode(slopes, has_aux=True)(jnp.zeros_like(point))
    return Derivatives(values, jacobian, steps, steps >= 0, hessians.swapaxes(1, 2))


def hessian_evaluations(dim: int) -> int:
    return 1 + _CALIBRATIONS * (2 * dim + 1) + dim**2 + dim + 1


def wanted_bend(xp: ArrayModule, value: Numbers) -> Numbers:
    """The second difference of a log-likelihood that balances rounding against truncation."""
    return (float(np.finfo(value.dtype).eps) * xp.maximum(abs(value), 1)) ** (1 / 3)


def checked_hessians(outputs: Outputs, space: Space, point: Numbers) -> Derivatives:
    """Give the second derivatives. On a kink there are none, and a parameter's row is NaN."""
    xp, eye = outputs.xp, np.eye(space.dim, dtype=bool)
    size = xp.maximum(abs(point), space.first_unit * space.decode_slope(point))

    def calibrate(steps: Numbers, is_last: Numbers) -> tuple[Numbers, Numbers]:
        steps, at, _, bends = _stencil(outputs, space, point, steps, eye)
        factor = xp.sqrt(wanted_bend(xp, at[0]) / abs(bends[:, 0])).clip(1e-3, 1e3)
        suited = xp.minimum(steps * xp.where(xp.isnan(factor), 1e-2, factor), size)
        return xp.where(is_last, 2 * steps, suited), bends[:, 0] / xp.where(steps > 0, 1, np.nan)

    first = 1e-3 * xp.where(point == 0, size, abs(point))
    steps, bends = _scan(xp, calibrate, first, np.arange(1, _CALIBRATIONS + 1) == _CALIBRATIONS)
    found = second_differences(outputs, space, point, steps)
    # A doubled step makes a smooth function's second difference four times as large.
    bend, expected = found.hessians[..., 0].diagonal(), bends[-1] * (2 * found.steps / steps) ** 2
    is_smooth = abs(bend - expected) <= _CONTRADICTS * abs(expected)
    if outputs.mode is None:
        found = found._replace(values=outputs.at(point))
    else:
        exact = exact_hessians(outputs, point, found.steps)
        agrees = abs(exact.hessians[..., 0].diagonal() - bend) <= _CONTRADICTS * abs(bend)
        is_exact = (agrees | (steps == 0)) & xp.isfinite(exact.jacobian).all(axis=1)
        both = (is_exact[:, None] & is_exact)[..., None]
        jacobian = xp.where(is_exact[:, None], exact.jacobian, found.jacobian)
        hessians = xp.where(both, exact.hessians, found.hessians)
        found = Derivatives(exact.values, jacobian, found.steps, is_exact, hessians)
        is_smooth |= is_exact
    return found._replace(jacobian=xp.where(is_smooth[:, None], found.jacobian, np.nan))
