"""A fit's covariance, from the residuals' Jacobian at the answer.

It is s² (JᵀJ)⁻¹, where s² is the sum of squares over the degrees of freedom. The Jacobian is
JAX's wherever central differences do not contradict it, and else theirs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdsa._core.state import answer_of
from jaxdsa._jax import programs
from jaxdsa._jax.devices import usual_promotion
from jaxdsa._jax.tracing import Traced
from jaxdsa._problem.objective import Gradients, Objective
from jaxdsa._problem.space import Space
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._problem.tracer import Tracer, with_gradients
from jaxdsa._stages.check import with_extra_evaluations
from jaxdsa._stages.sequence import Outcome
from jaxdsa._types import ArrayModule, Numbers

_STRAIGHT, _CONTRADICTS = 0.05, 0.2
"""Differences contradict a slope if the two sides agree to the first share, and it is off by the
second."""
_EXACT_NOISE, _DIFFERENCE_NOISE = 30, 10
"""A Jacobian's relative error, in units of the precision and of its square root."""

_Outputs = Callable[[Numbers], tuple[Numbers, ...]]
"""A function from (K, D) points to each one's residuals, inequalities and equalities."""


class Uncertainty(NamedTuple):
    covariance: Numbers
    undetermined: Numbers
    at_bound: Numbers


def evaluations_for(dim: int) -> int:
    """Count one evaluation at the answer, and on each axis one for scale and two for slope."""
    return 1 + 3 * dim


def _length(xp: ArrayModule, rows: Numbers) -> Numbers:
    """Each row's length. No square overflows or vanishes."""
    largest = abs(rows).max(axis=-1, initial=0)
    return largest * xp.sqrt(((rows / xp.where(largest > 0, largest, 1)[..., None]) ** 2).sum(-1))


def _quotients(
    xp: ArrayModule, outputs: _Outputs, space: Space, point: Numbers, at: Numbers, steps: Numbers
) -> Numbers:
    """One-sided differences along each axis, as (D, outputs); NaN where the box leaves no room."""
    ends = xp.where(space.whole(), point, xp.clip(point + steps, *space.sides()))
    moved = xp.concatenate(outputs(xp.where(np.eye(space.dim, dtype=bool), ends, point)), axis=1)
    return (moved - at) / xp.where(ends == point, np.nan, ends - point)[:, None]


def _jacobian(
    xp: ArrayModule,
    outputs: _Outputs,
    space: Space,
    point: Numbers,
    at: Numbers,
    count: int,
    exact: Numbers,
) -> tuple[Numbers, Numbers, Numbers]:
    """The Jacobian as (D, outputs), which of its rows are exact, and the steps of the others."""
    eps, size = float(np.finfo(space.dtype).eps), space.first_unit * space.decode_slope(point)
    first = xp.minimum(eps**0.5 * xp.where(point == 0, size, abs(point)), 1e-4 * size)
    first = xp.maximum(first, eps**0.75 * abs(point))
    first = xp.where(point + first > space.sides()[1], -first, first)
    widest = eps ** (1 / 3) * xp.maximum(abs(point), size)

    def probe(steps: Numbers, is_rough: Numbers) -> tuple[Numbers, Numbers]:
        """Take differences, and give the next steps: first suited ones, and then their mirror."""
        quotients = _quotients(xp, outputs, space, point, at, steps)
        # A step is a small share of the variable's standard error if all others were known.
        suited = eps**0.2 * _length(xp, at[:count]) / count**0.5 / _length(xp, quotients[:, :count])
        suited = xp.where(xp.isfinite(suited), xp.minimum(suited, widest), widest)
        return xp.where(is_rough, xp.maximum(suited, abs(first)), -steps), quotients

    if xp is np:
        mirrored, above = probe(probe(first, True)[0], False)
        steps, below = probe(mirrored, False)
    else:  # A scan holds one copy of the model.
        steps, (_, above, below) = jax.lax.scan(probe, first, np.arange(3) == 0)
    central = xp.where(
        xp.isnan(above), below, xp.where(xp.isnan(below), above, (above + below) / 2)
    )
    length = _length(xp, central[:, :count])
    is_straight = _length(xp, (above - below)[:, :count]) < _STRAIGHT * length
    is_wrong = is_straight & (_length(xp, (exact - central)[:, :count]) > _CONTRADICTS * length)
    is_exact = xp.isfinite(exact).all(axis=1) & ~is_wrong
    return xp.where(is_exact[:, None], exact, central), is_exact, steps


def _singular_axes(xp: ArrayModule, matrix: Numbers) -> tuple[Numbers, Numbers]:
    """Give the singular values and the right singular vectors of an (M, D) matrix.

    They are those of its QR triangle. A GPU's SVD of the matrix would make an M × M factor.
    """
    return xp.linalg.svd(xp.linalg.qr(matrix, mode="r"), full_matrices=False)[1:]


def _null_projector(xp: ArrayModule, normals: Numbers, noise: Numbers) -> Numbers:
    """The projection on the directions that keep these (M, D) constraints as they are."""
    lengths, eye = _length(xp, normals), xp.eye(normals.shape[1], dtype=normals.dtype)
    if not len(normals):
        return eye
    rows = normals / xp.where(lengths > 0, lengths, 1)[:, None]
    values, axes = _singular_axes(xp, rows)
    return eye - axes.T @ xp.where((values > noise)[:, None], axes, 0)


@np.errstate(all="ignore")
def _uncertainty(
    xp: ArrayModule, outputs: _Outputs, space: Space, point: Numbers, parts: Numbers, exact: Numbers
) -> Uncertainty:
    """Find the covariance at `point`, where `parts` are the residuals and the constraints."""
    residuals, inequalities, equalities = parts
    count, dim, eps = len(residuals), space.dim, float(np.finfo(space.dtype).eps)
    jacobian, is_exact, steps = _jacobian(
        xp, outputs, space, point, xp.concatenate(parts), count, exact
    )
    lower, upper = space.sides()
    near, fixed = 4 * eps * abs(point), (lower == upper)
    on_side = ~fixed & ~space.whole() & ((point - lower <= near) | (upper - point <= near))
    free = ~fixed & ~on_side & ~space.whole() & xp.isfinite(jacobian).all(axis=1)
    jacobian = xp.where(free[:, None], jacobian, 0)
    noise = xp.where((is_exact | ~free).all(), _EXACT_NOISE * eps, _DIFFERENCE_NOISE * eps**0.5)
    reach = (abs(jacobian[:, count:]) * steps[:, None]).sum(axis=0)
    binds = inequalities + reach[: len(inequalities)] >= 0
    normals = xp.where(
        xp.concatenate([binds, xp.ones(len(equalities), bool)]), jacobian[:, count:], 0
    )
    on_side |= (normals[:, : len(inequalities)] != 0).any(axis=1)

    lengths = _length(xp, jacobian[:, :count])
    scales = 1 / xp.where(lengths > 0, lengths, 1)
    projector = _null_projector(xp, normals.T * scales, noise)
    # The constraints' own directions get a curvature of 1, which the projector takes out again.
    crossing = xp.eye(dim, dtype=point.dtype) - projector
    scaled = xp.concatenate([(jacobian[:, :count].T * scales) @ projector, crossing])
    values, axes = _singular_axes(xp, xp.nan_to_num(scaled))
    is_flat = values <= noise * values[0]
    undetermined = (xp.where(is_flat[:, None], axes, 0) ** 2).sum(axis=0) > noise
    freedom = count - (~is_flat).sum().astype(point.dtype) + xp.trace(crossing).round()
    spread = _length(xp, residuals) / xp.sqrt(freedom)
    factor = xp.where(is_flat[:, None], 0, axes / values[:, None]) @ projector * (scales * spread)
    undetermined = (undetermined | ~free | ~xp.isfinite(spread)) & ~fixed & ~on_side
    unknown = undetermined | on_side
    covariance = xp.where(fixed[:, None] | fixed[None], 0, factor.T @ factor)
    covariance = xp.where(unknown[:, None] | unknown[None], np.nan, covariance)
    return Uncertainty(covariance.astype(point.dtype), undetermined, on_side)


@usual_promotion()
def _jax_uncertainty(outputs: Traced, problem: TracedProblem, points: Numbers) -> Uncertainty:
    def flat(point: Numbers) -> tuple[Numbers, tuple[Numbers, ...]]:
        parts = outputs(point)
        return jnp.concatenate(parts), parts

    def at(point: Numbers) -> Uncertainty:
        if problem.traits.gradients is Gradients.NONE:
            values, parts = flat(point)
            exact = jnp.full((len(values), len(point)), jnp.nan, point.dtype)
        else:
            exact, parts = (jax.jacfwd if problem.forward else jax.jacrev)(flat, has_aux=True)(
                point
            )
        return _uncertainty(jnp, jax.vmap(outputs), problem.space, point, parts, exact.T)

    with jax.default_matmul_precision("highest"):
        return jax.vmap(at)(points)


def _python_uncertainty(objective: Objective, point: np.ndarray) -> tuple[Uncertainty, int]:
    """The uncertainty at one point, and the calls that it took."""
    calls = [1]
    if (parts := objective.fit_outputs(np, point)) is None:
        unknown = np.ones(len(point), bool)
        return Uncertainty(np.full((len(point),) * 2, np.nan), unknown, ~unknown), 0

    def outputs(points: np.ndarray) -> tuple[np.ndarray, ...]:
        each = [objective.fit_outputs(np, one) if (one != point).any() else None for one in points]
        calls.append(sum(one is not None for one in each))
        unknown = [np.full_like(part, np.nan) for part in parts]
        return tuple(map(np.array, zip(*(one or unknown for one in each), strict=True)))

    exact = np.full((len(point), sum(map(len, parts))), np.nan)
    return _uncertainty(np, outputs, objective.space, point, parts, exact), sum(calls)


def uncertainty_of(
    outcome: Outcome, objective: Objective, traced: TracedProblem | None
) -> tuple[Outcome, Uncertainty]:
    """Each swarm's uncertainty, and the outcome with the evaluations for it counted."""
    points = answer_of(outcome.run.states).point
    if traced is not None:
        if (gradients := traced.traits.gradients) is not Gradients.NONE:
            traced = with_gradients(traced, gradients, None, of_residuals=True)
        found = programs.call(_jax_uncertainty, Tracer(objective).fit_outputs(), traced, points)
        return with_extra_evaluations(
            outcome, np.int32(evaluations_for(points.shape[-1])), np.int32(1)
        ), found
    each, calls = zip(*(_python_uncertainty(objective, point) for point in points), strict=True)
    found = Uncertainty(*map(np.array, zip(*each, strict=True)))
    return with_extra_evaluations(outcome, np.array(calls, np.int32)), found
