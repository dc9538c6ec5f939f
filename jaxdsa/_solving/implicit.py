"""Derivatives of a result with respect to the objective's data and the bounds.

A search has none. But at a smooth minimum the gradient vanishes along the free coordinates, and
the implicit function theorem says how the point must move for that to stay so. Anywhere else
this raises, since JAX's own answer would be zeros.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxdsa._checks import is_traced
from jaxdsa._core.state import answer_of, with_answer
from jaxdsa._jax.control import product
from jaxdsa._jax.devices import usual_promotion
from jaxdsa._jax.static import Split
from jaxdsa._jax.tracing import Traced
from jaxdsa._problem.objective import Objective
from jaxdsa._problem.space import Space
from jaxdsa._problem.tracer import Tracer
from jaxdsa._stages.sequence import Outcome
from jaxdsa._types import Numbers, PyTree

_LARGEST_DIM = 4096
"""The Hessian is dense, so the dimension is limited to this."""
_LONGEST_STEP = 1e-3
"""Newton's method may still want to move a converged point this far, in widths of the box."""
_FLATTEST = 100
"""A curvature counts as none below so many roundings of the largest."""

_NOT_A_MINIMUM = (
    "jax.grad through minimize needs result.x to be a smooth minimum, with no active constraint "
    "but the bounds, and here it is not. If fun is smooth, raise max_evals or pass polish=True."
)
_NOT_ISOLATED = (
    "jax.grad through result.x needs an isolated minimum, and here fun is flat along some "
    "direction. Regularize it, or differentiate result.fun."
)


class _Inputs(NamedTuple):
    """What the result depends on."""

    outcome: Traced
    lower: Array
    upper: Array


def _refuse_unless(holds: Array, complaint: str) -> None:
    def refuse(holds: Numbers) -> None:
        if not np.all(holds):
            raise ValueError(complaint)

    jax.debug.callback(refuse, holds) if is_traced(holds) else refuse(holds)


def _pull_back(
    inputs: _Inputs, space: Space, point: Array, on_point: Array, on_value: Array
) -> tuple[tuple[Array, ...], Array, Array]:
    """Give one swarm's cotangents, and whether its point is stationary and isolated."""

    def value(outcome: Traced, point: Array) -> Array:
        return outcome.plainly(point, None)[0]

    gradient = jax.grad(value, 1)(inputs.outcome, point)
    hessian = jax.jacrev(jax.grad(value, 1), 1)(inputs.outcome, point)
    scale = space.decode_slope(point) * space.width
    # A side holds a coordinate that lies on it, or that would cross it on its way downhill.
    reach = jnp.minimum(abs(gradient / jnp.diagonal(hessian)), _LONGEST_STEP * scale)
    pinned = inputs.lower == inputs.upper
    at_lower = ~space.whole() & (pinned | ((gradient > 0) & (point - inputs.lower <= reach)))
    at_upper = ~space.whole() & ~pinned & (gradient < 0) & (inputs.upper - point <= reach)
    free = ~at_lower & ~at_upper & (scale > 0)

    # With a unit diagonal, variables of very different scales do not look flat.
    curved = jnp.where(jnp.diagonal(hessian) > 0, jax.lax.rsqrt(jnp.diagonal(hessian)), scale)
    unit, both = jnp.where(free, curved, 0), free[:, None] & free[None]
    scaled = jnp.where(
        both, unit[:, None] * hessian * unit[None], jnp.eye(len(point), dtype=point.dtype)
    )
    curvatures, axes = jnp.linalg.eigh(scaled)
    least = _FLATTEST * np.finfo(point.dtype).eps * jnp.maximum(curvatures[-1], 1)

    def solved(vector: Array) -> Array:
        along = product(jnp.where(free, unit * vector, 0), axes)
        return unit * product(axes, along / jnp.maximum(curvatures, least))

    stationary = (abs(solved(gradient)) <= _LONGEST_STEP * scale).all() & (
        curvatures[0] > -(least**0.5)
    )
    if (constraints := inputs.outcome(point, None)[1]) is not None:
        stationary &= (constraints.inequalities < 0).all()

    reals = Split.of(inputs, _is_real)

    def change(data: tuple[Array, ...]) -> Array:
        """Give a number whose derivative is the weighted sum of the result's derivatives."""
        outcome, lower, upper = dataclasses.replace(reals, data=data).join()
        held = jnp.where(at_lower, lower, jnp.where(at_upper, upper, 0))
        moved = point + held - jax.lax.stop_gradient(held)
        found, slope = jax.value_and_grad(value, 1)(outcome, moved)
        through_free = jnp.where(free, solved(on_point) * slope, 0).sum()
        return on_value * found + (on_point * moved).sum() - through_free

    return jax.grad(change)(reals.data), stationary, curvatures[0] > least


def _is_real(leaf: PyTree) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(leaf.dtype, jnp.floating)


def with_derivatives(solved: Outcome, objective: Objective) -> Outcome:
    """Give derivatives to the points and values of `solved`, and make its other numbers refuse."""
    traits, outcome = objective.traits, Tracer(objective).one_point()

    @jax.custom_vjp
    def attach(inputs: _Inputs, space: Space, found: tuple[Array, Array], others: PyTree) -> PyTree:
        return found, others

    def forward(*primals: PyTree) -> PyTree:
        inputs, space, found, others = jax.tree.map(lambda primal: primal.value, primals)
        return (found, others), (inputs, space, found[0])

    @usual_promotion()
    def backward(saved: PyTree, cotangents: PyTree) -> PyTree:
        (inputs, space, points), ((on_points, on_values), on_others) = saved, cotangents
        uses_point, uses_value, *uses_others = (
            not isinstance(one, SymbolicZero) for one in (on_points, on_values, *on_others)
        )
        if not (uses_point or uses_value or any(uses_others)):
            return None, None, None, None
        for refused, cause in [
            (traits.noisy, "a noisy objective has no exact minimum"),
            (any(uses_others), "only result.x, result.fun and result.aux have derivatives"),
            (traits.constrained and outcome.shapes[1].counts[1], "it has equalities"),
            (space.dim > _LARGEST_DIM, f"it has over {_LARGEST_DIM:,} variables"),
        ]:
            if refused:
                raise ValueError(f"jax.grad cannot go through this call of minimize: {cause}")
        on_points = on_points if uses_point else jnp.zeros_like(points)
        on_values = on_values if uses_value else jnp.zeros_like(points[:, 0])
        each = jax.vmap(_pull_back, (None, None, 0, 0, 0))
        found, stationary, isolated = each(inputs, space, points, on_points, on_values)
        _refuse_unless(stationary, _NOT_A_MINIMUM)
        if uses_point:
            _refuse_unless(isolated, _NOT_ISOLATED)
        # A compiled program may drop the refusal, so a wrong number is NaN as well.
        right = (stationary & (isolated | (not uses_point))).all()
        totals = iter([jnp.where(right, rows.sum(axis=0), jnp.nan) for rows in found])
        on_inputs = jax.tree.map(lambda leaf: next(totals) if _is_real(leaf) else None, inputs)
        return on_inputs, None, None, None

    attach.defvjp(forward, backward, symbolic_zeros=True)
    inputs, reals = _Inputs(outcome, *objective.space.sides()), Split.of(solved, _is_real)
    best = answer_of(solved.run.states)
    (point, value), others = attach(inputs, objective.space, best[:2], reals.data)
    run, termination = dataclasses.replace(reals, data=others).join()
    states = with_answer(run.states, answer_of(run.states)._replace(point=point, value=value))
    return Outcome(run._replace(states=states), termination)
