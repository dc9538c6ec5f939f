"""Quasi-Newton directions within bounds and a few constraints, in memory that is linear in D.

A projected gradient step finds the bounds and constraints that hold. L-BFGS then gives the step
along them, and the sum is projected once more.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import Context
from jaxdsa._jax.control import product
from jaxdsa.algorithms._adaptive import constraints
from jaxdsa.algorithms._adaptive.bfgs import Limited, steepness
from jaxdsa.algorithms._adaptive.differences import Point, continuous
from jaxdsa.algorithms._adaptive.linear import damped_solution
from jaxdsa.algorithms._adaptive.sqp import Constrained, Merit, margins_of

_FIRST_STEP = 0.1
_MOST_DUAL_STEPS = 40
_LENGTHS = 3.0 ** -np.arange(20)
"""The multiples of a dual Newton step that are tried, all at once."""


def nearest_in_polytope(
    target: Array, normals: Array, levels: Array, equal: np.ndarray, lowest: Array, highest: Array
) -> tuple[Array, Array]:
    """The point of a box nearest `target` with `levels + normals @ point <= 0`, and multipliers.

    Rows marked `equal` hold with equality, and all have length 1 or 0. Given the multipliers, the
    point is the target moved against the normals and clipped. So Newton's method on the dual
    problem has only as many unknowns as there are rows.
    """
    eps = float(np.finfo(target.dtype).eps)

    def at(multipliers: Array) -> tuple[Array, Array]:
        point = jnp.clip(target - product(multipliers, normals), lowest, highest)
        return point, levels + product(point, normals.T)

    def unmet(multipliers: Array) -> tuple[Array, Array, Array]:
        point, excess = at(multipliers)
        movable = (equal | (multipliers > 0) | (excess > 0)) & (normals != 0).any(axis=1)
        return point, movable, jnp.where(movable, excess, 0)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        multipliers, _, steps = carry
        point, movable, excess = unmet(multipliers)
        rows = jnp.where(movable[:, None] & (point > lowest) & (point < highest), normals, 0)
        curvature = product(rows, rows.T) + eps**0.5 * jnp.eye(len(rows), dtype=rows.dtype)
        change = damped_solution(curvature, excess, jnp.zeros((), rows.dtype))
        trials = multipliers + jnp.asarray(_LENGTHS, rows.dtype)[:, None] * change
        trials = jnp.where(equal, trials, jnp.maximum(trials, 0))
        # The dual is concave, so the longest step that still climbs at its end has gained.
        moves = trials - multipliers
        climbs = (at(trials)[1] * moves).sum(axis=1) >= -0.1 * abs(product(moves, excess))
        chosen = jnp.where(climbs.any(), trials[climbs.argmax()], multipliers)
        point, _, excess = unmet(chosen)
        rounding = 8 * eps * (product(abs(normals), abs(point)) + abs(levels))
        return chosen, (abs(excess) > rounding).any() & (chosen != multipliers).any(), steps + 1

    first = jnp.zeros_like(levels), jnp.array(True), jnp.zeros((), np.int32)
    multipliers, *_ = lax.while_loop(lambda now: now[1] & (now[2] < _MOST_DUAL_STEPS), step, first)
    return at(multipliers)[0], multipliers


class _ProjectedFields(NamedTuple):
    inverse_hessian: Limited
    """The Lagrangian's inverse Hessian along the constraints that hold."""
    direction: Array
    gradient: Array
    """The Lagrangian's gradient."""
    merit: Merit
    slope: Array


class ProjectedBfgs(_ProjectedFields, Constrained):
    """A direction, the model that gave it, and the merit function for its line search."""

    @classmethod
    def begin(cls, context: Context) -> "ProjectedBfgs":
        zeros = jnp.zeros_like(context.space.width)
        return cls(Limited.identity(context), zeros, zeros, Merit.blank(context), zeros[0])

    def following(
        self, base: Point, jacobian: Array, move: Array, length: Array, context: Context
    ) -> "ProjectedBfgs":
        """The model at `base`, which `length` times the last direction reached by `move`."""
        space, equal, inverse = (
            context.space,
            constraints.is_equality(context),
            self.inverse_hessian,
        )
        gradient, normals = jacobian[:, 0], jacobian[:, 1:].T
        margins, lengths = margins_of(base, normals, context), jnp.sqrt((normals**2).sum(axis=1))
        shrink = jnp.where(lengths > 0, 1 / lengths, 0)
        rows, levels = normals * shrink[:, None], (base.outputs[1:] + margins) * shrink
        lowest, highest = (
            jnp.where(continuous(space), context.relative(side - base.x), 0)
            for side in (space.lower, space.upper)
        )
        scale = jnp.where(inverse.scale > 0, inverse.scale, _FIRST_STEP / steepness(gradient))
        polytope = rows, levels, equal, lowest, highest
        steepest, pulls = nearest_in_polytope(-scale * gradient, *polytope)
        free = (steepest > lowest) & (steepest < highest)
        holding = jnp.where((equal | (pulls > 0))[:, None] & free, rows, 0)

        def along(vector: Array) -> Array:
            """The part of a vector that keeps to the bounds and constraints that hold."""
            vector, damping = jnp.where(free, vector, 0), jnp.asarray(np.finfo(space.dtype).eps)
            return vector - product(damped_solution(holding, vector, damping), holding)

        change = along(gradient + product(self.merit.multipliers, normals) - self.gradient)
        moved = along(move)
        root = jnp.sqrt((moved * change).sum())
        # A step that mostly crossed the constraints says little of the curvature along them.
        learns = (root > 0) & ((moved**2).sum() > 0.01 * (move**2).sum())
        inverse = inverse.updated(*(jnp.where(learns, one / root, 0) for one in (moved, change)))
        tangent = along(steepest)
        target = steepest - tangent + along(inverse.times(tangent / scale))
        direction = nearest_in_polytope(target, *polytope)[0]

        multipliers = pulls * shrink / scale
        merit = Merit.at(base, multipliers, margins, shrink / jnp.sqrt(scale), context)
        slopes = [merit.slope(base, one, jacobian, context) for one in (direction, steepest)]
        is_better = (inverse.scale > 0) & (slopes[0] < 0.1 * slopes[1])
        return ProjectedBfgs(
            inverse,
            jnp.where(is_better, direction, steepest),
            gradient + product(multipliers, normals),
            merit,
            jnp.where(is_better, slopes[0], slopes[1]),
        )
