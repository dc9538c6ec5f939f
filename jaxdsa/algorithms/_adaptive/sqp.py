"""Quasi-Newton directions within constraints, and the merit function for their line searches."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._jax.control import product
from jaxdsa.algorithms._adaptive.context import SearchContext, resolution
from jaxdsa.algorithms._adaptive.differences import Point
from jaxdsa.algorithms._adaptive.models import Limited, damped, steepness
from jaxdsa.algorithms._adaptive.quadratic import (
    constrained_step,
    damped_solution,
    nearest_in_polytope,
)

_FIRST_SCALE = 10.0
"""The first model's free step, in widths. Bounds and constraints cut it short."""
_SUFFICIENT = 0.6
"""The least ratio of a parabola's minimum to the point tried: Armijo's rule, with 1/6."""
_FIRST_STEP = 0.1


class Merit(NamedTuple):
    """An augmented Lagrangian. An exact penalty would crawl along curved constraints."""

    multipliers: Array
    margins: Array
    """The step aims so far inside each inequality, so that rounding leaves it feasible."""
    units: Array
    """The factors that turn levels into distances in the model's metric."""
    urgency: Array
    """The cost of infeasibility itself, which keeps the last of it from drowning in rounding."""
    has_value: Array
    """True if the objective is known at the line's start. If not, only feasibility counts."""

    @classmethod
    def blank(cls, context: SearchContext) -> "Merit":
        each = jnp.zeros(context.constraints, context.space.dtype)
        return cls(each, each, each, each[0], jnp.array(False))

    @classmethod
    def at(
        cls, base: Point, multipliers: Array, margins: Array, units: Array, context: SearchContext
    ) -> "Merit":
        value, known = base.outputs[0], jnp.isfinite(base.outputs[0])
        excess = (units * context.excesses(base.outputs[1:])).sum()
        urgency = jnp.where(known & (excess > 0), 100 * resolution(value) / excess, 0)
        return cls(multipliers, margins, units, urgency, known)

    def slope(
        self, base: Point, direction: Array, jacobian: Array, context: SearchContext
    ) -> Array:
        """The merit is convex in the outputs, so this secant bounds its slope."""
        shifts = jnp.stack([0 * direction, direction])
        before, after = self.of(base.outputs + product(shifts, jacobian), context)
        return after - before

    def of(self, outputs: Array, context: SearchContext) -> Array:
        levels = outputs[..., 1:] + self.margins
        misses = jnp.where(self.multipliers != 0, levels, context.violations(levels))
        terms = self.multipliers * levels + (self.units * misses) ** 2 / 2
        terms += self.urgency * self.units * context.excesses(outputs[..., 1:])
        return jnp.where(self.has_value, outputs[..., 0], 0) + terms.sum(axis=-1)


def margins_of(base: Point, normals: Array, context: SearchContext) -> Array:
    """The distance inside each inequality at which a step aims."""
    eps, levels = np.finfo(base.x.dtype).eps, base.outputs[1:]
    rounding = eps * product(abs(normals), abs(context.relative(base.x)))
    inside = rounding + jnp.clip(levels, 0, 8 * rounding)
    return jnp.where(context.is_equality, 0, inside)


class Constrained:
    """The line search of a model that has a `merit` and its `slope`."""

    merit: Merit
    slope: Array

    def first_length(self, last_gain: Array) -> Array:
        return jnp.ones_like(last_gain)

    def merits(self, outputs: Array, context: SearchContext) -> Array:
        return self.merit.of(outputs, context)

    def lagrangian(self, outputs: Array) -> Array:
        return outputs[..., 0] + (outputs[..., 1:] * self.merit.multipliers).sum(axis=-1)

    def predicted(self, move: Array, length: Array) -> Array:
        """The change of merit, to first order."""
        return self.slope * length

    def next_length(self, ratio: Array, improved: Array, cheap: Array) -> tuple[Array, Array]:
        """Armijo's backtracking: a longer step than the program's would leave the constraints."""
        return jnp.clip(ratio, 0.1, 0.5), ratio > _SUFFICIENT


class _SqpFields(NamedTuple):
    factor: Array
    """The Lagrangian's inverse Hessian is `factor.T @ factor`."""
    whitened: Array
    direction: Array
    """The step `whitened @ factor`, in the search's units."""
    gradient: Array
    """The Lagrangian's gradient."""
    merit: Merit
    slope: Array
    fresh: Array
    """True if the model has yet to be scaled to its first gradient."""


class Sqp(_SqpFields, Constrained):
    """Han and Powell's sequential quadratic programming."""

    @classmethod
    def begin(cls, context: SearchContext) -> "Sqp":
        zeros = jnp.zeros_like(context.space.width)
        factor = jnp.diag(context.continuous.astype(zeros.dtype))
        return cls(factor, zeros, zeros, zeros, Merit.blank(context), zeros[0], jnp.array(True))

    def following(
        self, base: Point, jacobian: Array, move: Array, length: Array, context: SearchContext
    ) -> "Sqp":
        """Update the model at `base`, which `length` times the last direction reached by `move`."""
        space, equal = context.space, context.is_equality
        gradient, normals = jacobian[:, 0], jacobian[:, 1:].T
        change = gradient + product(self.merit.multipliers, normals) - self.gradient
        factor = self._updated_factor(jnp.where((move != 0).any(), length, 0), change)
        factor *= jnp.where(self.fresh, jnp.sqrt(_FIRST_SCALE / steepness(gradient)), 1)

        margins = margins_of(base, normals, context)
        room = (context.relative(side - base.x) for side in (space.lower, space.upper))
        whitened, multipliers = constrained_step(
            factor, gradient, normals, base.outputs[1:] + margins, equal, *room
        )
        direction = product(whitened, factor)

        lengths = jnp.sqrt((product(normals, factor.T) ** 2).sum(axis=1))
        merit = Merit.at(
            base, multipliers, margins, jnp.where(lengths > 0, 1 / lengths, 0), context
        )
        slope = merit.slope(base, direction, jacobian, context)
        gradient += product(multipliers, normals)
        return Sqp(factor, whitened, direction, gradient, merit, slope, jnp.array(False))

    def _updated_factor(self, length: Array, change: Array) -> Array:
        """BFGS in product form, in the variables in which the model's Hessian is the identity."""
        move = length * self.whitened
        change, curvature = damped(move, product(self.factor, change), move)
        column = move / jnp.sqrt(curvature) / jnp.sqrt((move**2).sum()) - change / curvature
        update = jnp.outer(column, length * self.direction)
        return self.factor + jnp.where(jnp.isfinite(update), update, 0)


class _ProjectedFields(NamedTuple):
    inverse_hessian: Limited
    """The Lagrangian's inverse Hessian along the constraints that hold."""
    direction: Array
    gradient: Array
    """The Lagrangian's gradient."""
    merit: Merit
    slope: Array


class ProjectedBfgs(_ProjectedFields, Constrained):
    """Directions within bounds and a few constraints, in memory that is linear in D.

    A projected gradient step finds the bounds and constraints that hold. L-BFGS then gives the step
    along them, and the sum is projected once more.
    """

    @classmethod
    def begin(cls, context: SearchContext) -> "ProjectedBfgs":
        zeros = jnp.zeros_like(context.space.width)
        return cls(Limited.identity(context), zeros, zeros, Merit.blank(context), zeros[0])

    def following(
        self, base: Point, jacobian: Array, move: Array, length: Array, context: SearchContext
    ) -> "ProjectedBfgs":
        """The model at `base`, which `length` times the last direction reached by `move`."""
        space, equal, inverse = (
            context.space,
            context.is_equality,
            self.inverse_hessian,
        )
        gradient, normals = jacobian[:, 0], jacobian[:, 1:].T
        margins, lengths = margins_of(base, normals, context), jnp.sqrt((normals**2).sum(axis=1))
        shrink = jnp.where(lengths > 0, 1 / lengths, 0)
        rows, levels = normals * shrink[:, None], (base.outputs[1:] + margins) * shrink
        lowest, highest = (
            jnp.where(context.continuous, context.relative(side - base.x), 0)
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
