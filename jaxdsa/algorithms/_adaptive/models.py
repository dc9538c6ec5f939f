"""The models that give a descent its directions within bounds. Lengths are in its units."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._jax.control import choose, computed_once
from jaxdsa._problem.objective import Scope
from jaxdsa.algorithms._adaptive.context import SearchContext
from jaxdsa.algorithms._adaptive.differences import Point
from jaxdsa.algorithms._adaptive.quadratic import damped_solution

_MEMORY = 16
_DAMPING = 0.2
# The next three constants were tuned on BBOB's instances 1 to 5.
_OPTIMISM = 4
"""BFGS soon corrects an inverse Hessian that is too large, and slowly one that is too small."""
_LONGEST_GUESS = 0.3
_CLOSE = 1.3
"""A line search ends within this factor of its parabola's minimum."""
_LOOSE = 10
"""Where gradients are cheap, a line search ends even if the minimum lies so many times further on.
That is Wolfe's condition on the slope, with 0.9."""
# The rest were tuned on NIST's certified fits.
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


class Bfgs(NamedTuple):
    """A direction in the variables that no bound holds, and the model that gave it."""

    inverse_hessian: Dense | Limited
    direction: Array
    gradient: Array

    @classmethod
    def begin(cls, dense: bool, context: SearchContext) -> "Bfgs":
        zeros = jnp.zeros_like(context.space.width)
        return cls((Dense if dense else Limited).identity(context), zeros, zeros)

    def following(
        self, base: Point, jacobian: Array, move: Array, length: Array, context: SearchContext
    ) -> "Bfgs":
        """Update the model at `base`, which `length` times the last direction reached by `move`."""
        gradient = jacobian[:, 0]
        change, expected = (
            jnp.where(move != 0, vector, 0)
            for vector in (gradient - self.gradient, -length * self.gradient)
        )
        change, curvature = damped(move, change, expected)
        root = jnp.sqrt(curvature)
        move, change = (jnp.where(root > 0, vector / root, 0) for vector in (move, change))
        inverse = self.inverse_hessian.updated(move, change)
        free = free_variables(base.x, gradient, context)
        downhill = jnp.where(free, -gradient, 0)
        direction = jnp.where(
            inverse.scale > 0, inverse.times(downhill), downhill / steepness(downhill)
        )
        return Bfgs(inverse, jnp.where(free, direction, 0), gradient)

    def first_length(self, last_gain: Array) -> Array:
        """Fletcher's guess, that this step gains about as much as the last, within the box."""
        slope = abs((self.gradient * self.direction).sum())
        alike = jnp.where(last_gain > 0, 4 * last_gain / slope, 1)
        return jnp.fmin(jnp.fmin(alike, _LONGEST_GUESS / abs(self.direction).max()), 1)

    def merits(self, outputs: Array, context: SearchContext) -> Array:
        return outputs[..., 0]

    def lagrangian(self, outputs: Array) -> Array:
        return outputs[..., 0]

    def predicted(self, move: Array, length: Array) -> Array:
        """The change of merit, to first order."""
        return (move * self.gradient).sum()

    def next_length(self, ratio: Array, improved: Array, cheap: Array) -> tuple[Array, Array]:
        """The multiple of a point's length to try next, and whether the point is good enough.

        The parabola's minimum is `ratio` times as far as the point. A close search saves
        gradients, which is worth its trials unless they are `cheap`.
        """
        close = jnp.where(cheap, ratio < _LOOSE, (ratio < _CLOSE) & (ratio > 1 / _CLOSE))
        longest = jnp.where(cheap, 4, 2).astype(ratio.dtype)
        return jnp.clip(ratio, 0.01, jnp.where(improved, longest, 0.5)), close


def free_variables(point: Array, gradient: Array, context: SearchContext) -> Array:
    """The continuous variables that no bound holds."""
    space = context.space
    return jnp.where(gradient > 0, point > space.lower, point < space.upper) & context.continuous


def steepness(gradient: Array) -> Array:
    largest = abs(gradient).max()
    return jnp.where(largest > 0, largest, 1)


def damped(move: Array, change: Array, expected: Array) -> tuple[Array, Array]:
    """Powell's damping: the gradient's change, blended with the one that the model `expected`
    until the curvature along `move` is at least a fifth of the model's. Also that curvature."""
    found, modelled = (move * change).sum(), (move * expected).sum()
    trust = jnp.where(
        found < _DAMPING * modelled, (1 - _DAMPING) * modelled / (modelled - found), 1
    )
    return trust * change + (1 - trust) * expected, trust * found + (1 - trust) * modelled


def _step(
    at: Point, jacobian: Array, damping: Array, context: SearchContext
) -> tuple[Array, Array]:
    """Give the damping, kept within the Jacobian's scale, and the step."""
    shrink = jnp.where(at.outputs[0] > 0, lax.rsqrt(at.outputs[0]), 0)
    free = free_variables(at.x, jacobian[:, 0], context)
    columns = jnp.where(free[:, None], jacobian[:, 1:] * shrink, 0)
    damping = jnp.minimum(damping, (columns**2).sum(axis=1).max())
    damping = jnp.maximum(damping, np.finfo(damping.dtype).eps ** 2)
    target = -np.eye(1, columns.shape[1], dtype=damping.dtype)[0]  # The reduced residuals.
    return damping, damped_solution(columns, jnp.asarray(target), damping)


class Marquardt(NamedTuple):
    """Levenberg–Marquardt for a fit: the step d that minimizes |r + J d|² + damping |r|² |d|².

    Marquardt's own scaling by J's columns lets a parameter whose effect fades run away.
    """

    damping: Array
    direction: Array
    gradient: Array
    bend: Array
    """A length t leads to t direction + t² bend, which follows a curved valley."""

    @classmethod
    def begin(cls, context: SearchContext) -> "Marquardt":
        zeros = jnp.zeros_like(context.space.width)
        damping = _HASTY_DAMPING if context.scope is Scope.DESCENTS else _FIRST_DAMPING
        return cls(jnp.asarray(damping, zeros.dtype), zeros, zeros, zeros)

    def following(
        self, base: Point, jacobian: Array, move: Array, length: Array, context: SearchContext
    ) -> "Marquardt":
        """The model at `base`, which `length` times the last direction reached by `move`."""
        factor = jnp.where(length >= 1, 1 / _RELIEF, jnp.clip(1 / length, _STRAIN, 1e3))
        # A second gradient at one point follows a stall, which too much damping may have caused.
        unmoved = jnp.where((self.gradient != 0).any(), _AFTER_STALL, 1)
        damping = self.damping * jnp.where((move != 0).any(), factor, unmoved)
        return Marquardt(*_step(base, jacobian, damping, context), jacobian[:, 0], 0 * move)

    def bent(self, trial: Point, jacobian: Array, context: SearchContext) -> "Marquardt":
        """Add the step from a trial that has failed, which leads back to the valley's floor."""
        return self._replace(bend=_step(trial, jacobian, self.damping, context)[1])

    def first_length(self, last_gain: Array) -> Array:
        return jnp.ones_like(last_gain)

    def merits(self, outputs: Array, context: SearchContext) -> Array:
        return outputs[..., 0]

    def lagrangian(self, outputs: Array) -> Array:
        return outputs[..., 0]

    def predicted(self, move: Array, length: Array) -> Array:
        """The change of merit, to first order."""
        return (self.direction * self.gradient).sum() * length

    def next_length(self, ratio: Array, improved: Array, cheap: Array) -> tuple[Array, Array]:
        """Accept any gain, since the next step's damping corrects the length."""
        return jnp.clip(ratio, 0.1, 0.5), improved
