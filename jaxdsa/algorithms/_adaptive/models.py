"""The four models that give a descent its directions. Lengths are in the descent's units."""

import dataclasses
from typing import NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._jax.control import choose, computed_once, product
from jaxdsa._problem.objective import Gradients, Scope
from jaxdsa.algorithms._adaptive.context import SearchContext, resolution
from jaxdsa.algorithms._adaptive.differences import Point
from jaxdsa.algorithms._adaptive.quadratic import (
    constrained_step,
    damped_solution,
    nearest_in_polytope,
)

_MEMORY = 16
_DAMPING = 0.2
_FIRST_STEP = 0.1
_FIRST_SCALE = 10.0
"""SQP's first free step, in widths. Bounds and constraints cut it short."""
_SUFFICIENT = 0.6
"""The least ratio of a parabola's minimum to the point tried: Armijo's rule, with 1/6."""
# The next three constants were tuned on BBOB's instances 1 to 5.
_OPTIMISM = 4
"""BFGS soon corrects an inverse Hessian that is too large, and slowly one that is too small."""
_LONGEST_GUESS = 0.3
_CLOSE = 1.3
"""A line search ends within this factor of its parabola's minimum."""
_LOOSE = 10
"""Where gradients are cheap, a line search ends even if the minimum lies so many times further on.
That is Wolfe's condition on the slope, with 0.9."""
# The rest were tuned on Lennard-Jones clusters and NIST's certified fits.
_LARGEST_DENSE_HOP = 30
"""Above this dimension, L-BFGS takes fewer given gradients to cross a basin than BFGS does."""
_FIRST_DAMPING, _HASTY_DAMPING = 100.0, 10.0
"""The first is safer from a far start, and the second saves a short budget an iteration."""
_AFTER_STALL = 1e-6
_RELIEF, _STRAIN = 5, 3
"""The damping is divided by the first after a whole step, and multiplied by at least the second
after a shortened one."""


class Dense(NamedTuple):
    """BFGS's inverse Hessian, in two parts, so that its first guess can be revised at any time.

    The guess, which matters in directions not yet explored, follows the flattest curvature seen.
    """

    learnt: Array
    guessed: Array
    """The part of the identity matrix that the updates have left."""
    scale: Array
    """The multiple of the identity that is guessed. It is 0 before any update."""

    @classmethod
    def identity(cls, context: SearchContext) -> "Dense":
        eye = jnp.eye(context.space.dim, dtype=context.space.dtype)
        return cls(0 * eye, eye, jnp.zeros((), eye.dtype))

    def times(self, vector: Array) -> Array:
        return _times(self.learnt + self.scale * self.guessed, vector)

    def updated(self, move: Array, change: Array) -> "Dense":
        """Make the BFGS update of the inverse Hessian.

        It needs `move @ change` to be 1. A pair of zeros leaves the model unchanged.
        """

        def part(matrix: Array, added: float) -> Array:
            image = _times(matrix, change)
            half = computed_once((added + (change * image).sum()) / 2 * move - image)
            return matrix + jnp.outer(half, move) + jnp.outer(move, half)

        scale = jnp.maximum(self.scale, _OPTIMISM * (move**2).sum())
        return Dense(part(self.learnt, 1), part(self.guessed, 0), scale)


def _times(matrix: Array, vector: Array) -> Array:
    """Multiply a symmetric matrix by a vector.

    Summed by rows, the product vectorizes and fuses with its neighbours.
    """
    return computed_once((matrix * vector[:, None]).sum(axis=0))


class Limited(NamedTuple):
    """Nocedal's L-BFGS: the last few moves and changes of gradient, the newest first."""

    moves: Array
    changes: Array
    scale: Array

    @classmethod
    def identity(cls, context: SearchContext) -> "Limited":
        empty = jnp.zeros((_MEMORY, context.space.dim), context.space.dtype)
        return cls(empty, empty, jnp.zeros((), empty.dtype))

    def times(self, vector: Array) -> Array:
        def backward(vector: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            weight = (pair[0] * vector).sum()
            return vector - weight * pair[1], weight

        def forward(vector: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
            move, change, weight = row
            return vector + (weight - (change * vector).sum()) * move, None

        vector, weights = lax.scan(backward, vector, (self.moves, self.changes))
        rows = self.moves, self.changes, weights
        return lax.scan(forward, self.scale * vector, rows, reverse=True)[0]

    def updated(self, move: Array, change: Array) -> "Limited":
        moves = jnp.concatenate([move[None], self.moves[:-1]])
        changes = jnp.concatenate([change[None], self.changes[:-1]])
        squares = (change**2).sum()
        return choose(squares > 0, Limited(moves, changes, 1 / squares), self)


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
    def at(
        cls, base: Point, multipliers: Array, margins: Array, units: Array, context: SearchContext
    ) -> "Merit":
        value, known = base.outputs[0], jnp.isfinite(base.outputs[0])
        excess = (units * context.excesses(base.outputs[1:])).sum()
        urgency = jnp.where(known & (excess > 0), 100 * resolution(value) / excess, 0)
        return cls(multipliers, margins, units, urgency, known)

    def slope(self, base: Point, step: Array, jacobian: Array, context: SearchContext) -> Array:
        """The merit is convex in the outputs, so this secant bounds its slope."""
        shifts = jnp.stack([0 * step, step])
        before, after = self.of(base.outputs + product(shifts, jacobian), context)
        return after - before

    def of(self, outputs: Array, context: SearchContext) -> Array:
        levels = outputs[..., 1:] + self.margins
        misses = jnp.where(self.multipliers != 0, levels, context.violations(levels))
        terms = self.multipliers * levels + (self.units * misses) ** 2 / 2
        terms += self.urgency * self.units * context.excesses(outputs[..., 1:])
        return jnp.where(self.has_value, outputs[..., 0], 0) + terms.sum(axis=-1)


def _margins_of(base: Point, normals: Array, context: SearchContext) -> Array:
    """The distance inside each inequality at which a step aims."""
    eps, levels = np.finfo(base.x.dtype).eps, base.outputs[1:]
    rounding = eps * product(abs(normals), abs(context.relative(base.x)))
    inside = rounding + jnp.clip(levels, 0, 8 * rounding)
    return jnp.where(context.is_equality, 0, inside)


@dataclass_transform(frozen_default=True)
@dataclasses.dataclass(frozen=True)
class Model:
    """A direction, what was learnt to find it, and the rules of the line search along it."""

    direction: Array
    gradient: Array
    """The Lagrangian's gradient."""
    slope: Array
    """The merit's slope along the direction."""
    merit: Merit | None
    """Without constraints it is None, and the merit is the objective."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))

    def following(
        self, base: Point, jacobian: Array, move: Array, length: Array, context: SearchContext
    ) -> "Model":
        """Update the model at `base`, which `length` times the last direction reached by `move`."""
        raise NotImplementedError

    def merits(self, outputs: Array, context: SearchContext) -> Array:
        return outputs[..., 0] if self.merit is None else self.merit.of(outputs, context)

    def lagrangian(self, outputs: Array) -> Array:
        if self.merit is None:
            return outputs[..., 0]
        return outputs[..., 0] + (outputs[..., 1:] * self.merit.multipliers).sum(axis=-1)

    def first_length(self, last_gain: Array) -> Array:
        return jnp.ones_like(last_gain)

    def predicted(self, move: Array, length: Array) -> Array:
        """The change of merit, to first order."""
        return self.slope * length

    def next_length(self, ratio: Array, improved: Array, cheap: Array) -> tuple[Array, Array]:
        """The multiple of a point's length to try next, and whether the point is good enough.

        The parabola's minimum is `ratio` times as far as the point. The usual rule is Armijo's
        backtracking, since a longer step than the model's would leave the constraints.
        """
        return jnp.clip(ratio, 0.1, 0.5), ratio > _SUFFICIENT


class Bfgs(Model):
    """Quasi-Newton directions in the variables that no bound holds."""

    inverse_hessian: Dense | Limited

    def following(
        self, base: Point, jacobian: Array, move: Array, length: Array, context: SearchContext
    ) -> "Bfgs":
        gradient = jacobian[:, 0]
        change = jnp.where(move != 0, gradient - self.gradient, 0)
        expected = jnp.where(move != 0, -length * self.gradient, 0)
        change, curvature = _damped(move, change, expected)
        root = jnp.sqrt(curvature)
        move, change = (jnp.where(root > 0, vector / root, 0) for vector in (move, change))
        inverse = self.inverse_hessian.updated(move, change)
        free = _free_variables(base.x, gradient, context)
        downhill = jnp.where(free, -gradient, 0)
        steepest = downhill / _steepness(downhill)
        direction = jnp.where(inverse.scale > 0, inverse.times(downhill), steepest)
        direction = jnp.where(free, direction, 0)
        return Bfgs(direction, gradient, (gradient * direction).sum(), None, inverse)

    def first_length(self, last_gain: Array) -> Array:
        """Fletcher's guess, that this step gains about as much as the last, within the box."""
        alike = jnp.where(last_gain > 0, 4 * last_gain / abs(self.slope), 1)
        return jnp.fmin(jnp.fmin(alike, _LONGEST_GUESS / abs(self.direction).max()), 1)

    def predicted(self, move: Array, length: Array) -> Array:
        """A bound may have cut the step short, so the move that was made counts."""
        return (move * self.gradient).sum()

    def next_length(self, ratio: Array, improved: Array, cheap: Array) -> tuple[Array, Array]:
        """A close search saves gradients, which is worth its trials unless they are `cheap`."""
        close = jnp.where(cheap, ratio < _LOOSE, (ratio < _CLOSE) & (ratio > 1 / _CLOSE))
        longest = jnp.where(cheap, 4, 2).astype(ratio.dtype)
        return jnp.clip(ratio, 0.01, jnp.where(improved, longest, 0.5)), close


def _free_variables(point: Array, gradient: Array, context: SearchContext) -> Array:
    """The continuous variables that no bound holds."""
    space = context.space
    return jnp.where(gradient > 0, point > space.lower, point < space.upper) & context.continuous


def _steepness(gradient: Array) -> Array:
    largest = abs(gradient).max()
    return jnp.where(largest > 0, largest, 1)


def _damped(move: Array, change: Array, expected: Array) -> tuple[Array, Array]:
    """Powell's damping: the gradient's change, blended with the one that the model `expected`
    until the curvature along `move` is at least a fifth of the model's. Also that curvature."""
    found, modelled = (move * change).sum(), (move * expected).sum()
    is_flat = found < _DAMPING * modelled
    trust = jnp.where(is_flat, (1 - _DAMPING) * modelled / (modelled - found), 1)
    return trust * change + (1 - trust) * expected, trust * found + (1 - trust) * modelled


class Marquardt(Model):
    """Levenberg–Marquardt for a fit: the step d that minimizes |r + J d|² + damping |r|² |d|².

    Marquardt's own scaling by J's columns lets a parameter whose effect fades run away.
    """

    damping: Array
    bend: Array
    """A length t leads to t direction + t² bend, which follows a curved valley."""

    def following(
        self, base: Point, jacobian: Array, move: Array, length: Array, context: SearchContext
    ) -> "Marquardt":
        factor = jnp.where(length >= 1, 1 / _RELIEF, jnp.clip(1 / length, _STRAIN, 1e3))
        # A second gradient at one point follows a stall, which too much damping may have caused.
        unmoved = jnp.where((self.gradient != 0).any(), _AFTER_STALL, 1)
        damping = self.damping * jnp.where((move != 0).any(), factor, unmoved)
        damping, direction = _damped_step(base, jacobian, damping, context)
        slope = (direction * jacobian[:, 0]).sum()
        return Marquardt(direction, jacobian[:, 0], slope, None, damping, 0 * move)

    def bent(self, trial: Point, jacobian: Array, context: SearchContext) -> Self:
        """Add the step from a trial that has failed, which leads back to the valley's floor."""
        _, bend = _damped_step(trial, jacobian, self.damping, context)
        return dataclasses.replace(self, bend=bend)

    def next_length(self, ratio: Array, improved: Array, cheap: Array) -> tuple[Array, Array]:
        """Accept any gain, since the next step's damping corrects the length."""
        return jnp.clip(ratio, 0.1, 0.5), improved


def _damped_step(
    at: Point, jacobian: Array, damping: Array, context: SearchContext
) -> tuple[Array, Array]:
    """Give the damping, kept within the Jacobian's scale, and the step."""
    shrink = jnp.where(at.outputs[0] > 0, lax.rsqrt(at.outputs[0]), 0)
    free = _free_variables(at.x, jacobian[:, 0], context)
    columns = jnp.where(free[:, None], jacobian[:, 1:] * shrink, 0)
    damping = jnp.minimum(damping, (columns**2).sum(axis=1).max())
    damping = jnp.maximum(damping, np.finfo(damping.dtype).eps ** 2)
    target = -np.eye(1, columns.shape[1], dtype=damping.dtype)[0]  # The reduced residuals.
    return damping, damped_solution(columns, jnp.asarray(target), damping)


class Sqp(Model):
    """Han and Powell's sequential quadratic programming."""

    merit: Merit
    factor: Array
    """The Lagrangian's inverse Hessian is `factor.T @ factor`."""
    whitened: Array
    """The direction is `whitened @ factor`."""
    fresh: Array
    """True if the model has yet to be scaled to its first gradient."""

    def following(
        self, base: Point, jacobian: Array, move: Array, length: Array, context: SearchContext
    ) -> "Sqp":
        space, equal = context.space, context.is_equality
        gradient, normals = jacobian[:, 0], jacobian[:, 1:].T
        change = gradient + product(self.merit.multipliers, normals) - self.gradient
        factor = self._updated_factor(jnp.where((move != 0).any(), length, 0), change)
        factor *= jnp.where(self.fresh, jnp.sqrt(_FIRST_SCALE / _steepness(gradient)), 1)

        margins = _margins_of(base, normals, context)
        room = (context.relative(side - base.x) for side in (space.lower, space.upper))
        whitened, multipliers = constrained_step(
            factor, gradient, normals, base.outputs[1:] + margins, equal, *room
        )
        direction = product(whitened, factor)

        lengths = jnp.sqrt((product(normals, factor.T) ** 2).sum(axis=1))
        units = jnp.where(lengths > 0, 1 / lengths, 0)
        merit = Merit.at(base, multipliers, margins, units, context)
        slope = merit.slope(base, direction, jacobian, context)
        gradient += product(multipliers, normals)
        return Sqp(direction, gradient, slope, merit, factor, whitened, jnp.array(False))

    def _updated_factor(self, length: Array, change: Array) -> Array:
        """BFGS in product form, in the variables in which the model's Hessian is the identity."""
        move = length * self.whitened
        change, curvature = _damped(move, product(self.factor, change), move)
        column = move / jnp.sqrt(curvature) / jnp.sqrt((move**2).sum()) - change / curvature
        update = jnp.outer(column, length * self.direction)
        return self.factor + jnp.where(jnp.isfinite(update), update, 0)


class ProjectedBfgs(Model):
    """Directions within bounds and a few constraints, in memory that is linear in D.

    A projected gradient step finds the bounds and constraints that hold. L-BFGS then gives the step
    along them, and the sum is projected once more.
    """

    merit: Merit
    inverse_hessian: Limited
    """The Lagrangian's inverse Hessian along the constraints that hold."""

    def following(
        self, base: Point, jacobian: Array, move: Array, length: Array, context: SearchContext
    ) -> "ProjectedBfgs":
        space, equal, inverse = context.space, context.is_equality, self.inverse_hessian
        gradient, normals = jacobian[:, 0], jacobian[:, 1:].T
        margins, lengths = _margins_of(base, normals, context), jnp.sqrt((normals**2).sum(axis=1))
        shrink = jnp.where(lengths > 0, 1 / lengths, 0)
        rows, levels = normals * shrink[:, None], (base.outputs[1:] + margins) * shrink
        lowest, highest = (
            jnp.where(context.continuous, context.relative(side - base.x), 0)
            for side in (space.lower, space.upper)
        )
        scale = jnp.where(inverse.scale > 0, inverse.scale, _FIRST_STEP / _steepness(gradient))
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
        direction, slope = choose(is_better, (direction, slopes[0]), (steepest, slopes[1]))
        gradient += product(multipliers, normals)
        return ProjectedBfgs(direction, gradient, slope, merit, inverse)


def first_model(context: SearchContext) -> Model:
    """Give the model that suits the problem, before it has learnt anything."""
    space, zeros = context.space, jnp.zeros_like(context.space.width)
    if context.constraints:
        each = jnp.zeros(context.constraints, space.dtype)
        merit = Merit(each, each, each, urgency=each[0], has_value=jnp.array(False))
        if not context.dense:
            return ProjectedBfgs(zeros, zeros, zeros[0], merit, Limited.identity(context))
        factor = jnp.diag(context.continuous.astype(space.dtype))
        return Sqp(zeros, zeros, zeros[0], merit, factor, whitened=zeros, fresh=jnp.array(True))
    if context.fitting:
        damping = _HASTY_DAMPING if context.scope is Scope.DESCENTS else _FIRST_DAMPING
        return Marquardt(zeros, zeros, zeros[0], None, zeros[0] + damping, bend=zeros)
    is_hopping = context.gradients is not Gradients.NONE and space.dim > _LARGEST_DENSE_HOP
    kind = Dense if context.dense and not is_hopping else Limited
    return Bfgs(zeros, zeros, zeros[0], None, kind.identity(context))
