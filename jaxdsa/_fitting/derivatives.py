"""A fit's model near a point, and its derivatives there.

They are JAX's wherever central differences do not contradict them, and else the differences'.
"""

import dataclasses
from collections.abc import Iterable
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
COARSE_SHARE = 0.3
"""A step of this share of a standard error shows through a model's own rounding."""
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


Outputs = JaxOutputs | PythonOutputs


class Derivatives(NamedTuple):
    values: Numbers
    jacobian: Numbers
    """It has a row for each parameter, and a column for each output."""
    steps: Numbers
    """A step along each axis, which is small beside the parameter's error."""
    is_exact: Numbers
    """A flag for each parameter whose derivatives are JAX's."""
    hessians: Numbers = None
    """Of shape (D, D, outputs), and in units of the steps, in which they cannot overflow."""
    rounding: Numbers = 0.0
    """Each row's relative error where the model is coarser than its dtype, and elsewhere 0."""


def length(xp: ArrayModule, rows: Numbers) -> Numbers:
    """Each row's length. No square overflows or vanishes."""
    largest = abs(rows).max(axis=-1, initial=0)
    return largest * xp.sqrt(((rows / xp.where(largest > 0, largest, 1)[..., None]) ** 2).sum(-1))


def jacobian_noise(xp: ArrayModule, is_exact: Numbers, dtype: np.dtype) -> Numbers:
    eps = float(np.finfo(dtype).eps)
    return xp.where(is_exact, _EXACT_NOISE * eps, _DIFFERENCE_NOISE * eps**0.5)


def stacked(rows: Iterable[PyTree]) -> PyTree:
    return jax.tree.map(lambda *each: np.stack(each), *rows)


def each_row(xp: ArrayModule, function: Function, rows: Numbers) -> PyTree:
    """Map a function over rows: side by side in JAX, and in turn in NumPy."""
    if xp is np:
        return stacked(map(function, rows))
    return map_in_chunks(jax.vmap(function), (rows,), None, 1)


def _scan(xp: ArrayModule, step: Function, state: PyTree, count: int) -> PyTree:
    """Stack what the turns of a loop give. `lax.scan` holds one copy of the model for them all."""
    if xp is not np:
        return jax.lax.scan(lambda state, _: step(state), state, length=count)[1]
    found = []
    for _ in range(count):
        state, output = step(state)
        found.append(output)
    return stacked(found)


def exact_jacobian(outputs: Outputs, point: Numbers) -> tuple[Numbers, Numbers]:
    """Give the outputs and JAX's Jacobian."""
    assert outputs.mode is not None
    jacobian, values = outputs.mode(lambda x: (outputs.at(x),) * 2, has_aux=True)(point)
    return values, jacobian.T


def _inward(xp: ArrayModule, space: Space, point: Numbers, steps: Numbers) -> Numbers:
    """Turn the steps that would leave the box, and lengthen those that rounding would swallow."""
    steps = xp.maximum(steps, float(np.finfo(space.dtype).eps) ** 0.75 * abs(point))
    return xp.where(point + steps > space.sides()[1], -steps, steps)


def _along_axes(xp: ArrayModule, space: Space, point: Numbers, steps: Numbers) -> PyTree:
    """Give a point along each axis, and a column of the moves; NaN where the box has no room."""
    ends = xp.where(space.whole(), point, xp.clip(point + steps, *space.sides()))
    points = xp.where(np.eye(space.dim, dtype=bool), ends[..., None, :], point)
    return points, xp.where(ends == point, np.nan, ends - point)[..., None]


def quotients(
    xp: ArrayModule, function: Function, space: Space, point: Numbers, steps: Numbers
) -> tuple[Numbers, Numbers]:
    """Give the outputs, and their one-sided differences along each axis, as (D, outputs)."""
    points, moves = _along_axes(xp, space, point, _inward(xp, space, point, steps))
    outputs = each_row(xp, function, xp.vstack([point, points]))
    return outputs[0], (outputs[1:] - outputs[0]) / moves


def jacobian_evaluations(dim: int) -> int:
    """Count one evaluation at the answer, and on each axis one for scale and two for slope."""
    return 1 + 3 * dim


def checked_jacobian(outputs: Outputs, space: Space, point: Numbers) -> Derivatives:
    """Make two turns of 2 D points: the answer with rough steps, and suited steps both ways.

    In forward mode each point also gives its slope along its axis, so the first D give JAX's
    Jacobian, and a program needs no other copy of the model.
    """
    xp, count, dim = outputs.xp, outputs.counts[0], space.dim
    eps, size = float(np.finfo(space.dtype).eps), space.first_unit * space.decode_slope(point)
    rough = xp.minimum(eps**0.5 * xp.where(point == 0, size, abs(point)), 1e-4 * size)
    rough = _inward(xp, space, point, rough)
    widest = eps ** (1 / 3) * xp.maximum(abs(point), size)
    # A Python model may round its values unseen, so its steps may grow to reach the fourth digit.
    share = COARSE_SHARE if xp is np else eps**0.2

    def with_slope(row: Numbers) -> tuple[Numbers, Numbers]:
        if outputs.mode is jax.jacfwd:
            return jax.jvp(outputs.at, (row[0],), (row[1],))
        return outputs.at(row[0]), xp.full(sum(outputs.counts), np.nan, space.dtype)

    def probe(steps: Numbers) -> tuple[Numbers, PyTree]:
        points, moves = _along_axes(xp, space, point, steps)
        axes = np.tile(np.eye(dim, dtype=space.dtype), (2, 1))
        values, slopes = each_row(xp, with_slope, xp.stack([points.reshape(-1, dim), axes], axis=1))
        at, rises = values[0, :count], ((values[dim:] - values[0]) / moves[1])[:, :count]
        # A step is a share of the variable's standard error if all others were known.
        reach = length(xp, at) / count**0.5 / length(xp, rises)
        suited = xp.clip(1e-4 * abs(point), eps**0.2 * reach, share * reach)
        suited = xp.maximum(xp.fmin(suited, widest), abs(rough))
        return xp.stack([suited, -suited]), (reach, rises, moves, values, slopes[:dim])

    first = xp.stack([xp.zeros_like(rough), rough])
    reach, rises, moves, values, slopes = _scan(xp, probe, first, 2)
    at, steps = values[0, 0], xp.maximum(xp.fmin(eps**0.2 * reach[0], widest), abs(rough))
    exact = exact_jacobian(outputs, point)[1] if outputs.mode is jax.jacrev else slopes[0]
    above, below = (values[1].reshape(2, dim, -1) - at) / moves[1]
    central = xp.where(xp.isnan(below), above, (above + below) / 2)
    central = xp.where(xp.isnan(above), below, central)

    def apart(one: Numbers, other: Numbers) -> Numbers:
        return length(xp, one[:, :count] - other[:, :count]) / length(xp, central[:, :count])

    is_wrong = (apart(above, below) < _STRAIGHT) & (apart(exact, central) > _CONTRADICTS)
    is_exact = xp.isfinite(exact).all(axis=1) & ~is_wrong
    # At a kink the two sides differ too, but there the rough step agrees with one of them.
    is_coarse = ~is_exact & (xp.fmin(apart(rises[0], above), apart(rises[0], below)) > _CONTRADICTS)
    rounding = xp.where(is_coarse, xp.fmax(apart(above, below) / 2, eps), 0)
    jacobian = xp.where(is_exact[:, None], exact, central)
    return Derivatives(at, jacobian, steps, is_exact, rounding=rounding)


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
    values = each_row(xp, outputs.at, xp.clip(points, lower, upper))
    centre, above, below = xp.split(values, [1, 1 + len(axes)])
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

    def calibrate(steps: Numbers) -> tuple[Numbers, PyTree]:
        steps, at, _, bends = _stencil(outputs, space, point, steps, eye)
        factor = xp.sqrt(wanted_bend(xp, at[0]) / abs(bends[:, 0])).clip(1e-3, 1e3)
        suited = xp.minimum(steps * xp.where(xp.isnan(factor), 1e-2, factor), size)
        return suited, (steps, bends[:, 0] / xp.where(steps > 0, 1, np.nan))

    first = 1e-3 * xp.where(point == 0, size, abs(point))
    steps, bends = (turns[-1] for turns in _scan(xp, calibrate, first, _CALIBRATIONS))
    found = second_differences(outputs, space, point, 2 * steps)
    # A doubled step makes a smooth function's second difference four times as large.
    bend, expected = found.hessians[..., 0].diagonal(), bends * (found.steps / steps) ** 2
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
    jacobian = xp.where(is_smooth[:, None], found.jacobian, np.nan)
    return found._replace(jacobian=jacobian, rounding=~is_smooth)
