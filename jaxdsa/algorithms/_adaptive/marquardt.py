"""Levenberg–Marquardt directions for a sum of squared residuals, within bounds."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import Context
from jaxdsa._problem.objective import Scope
from jaxdsa.algorithms._adaptive.bfgs import free_variables
from jaxdsa.algorithms._adaptive.differences import Point
from jaxdsa.algorithms._adaptive.linear import damped_solution

# These constants were tuned on NIST's certified fits.
_FIRST_DAMPING, _HASTY_DAMPING = 100.0, 10.0
"""The first is safer from a far start, and the second saves a short budget an iteration."""
_AFTER_STALL = 1e-6
_RELIEF, _STRAIN = 5, 3
"""The damping is divided by the first after a whole step, and multiplied by at least the second
after a shortened one."""


def _step(at: Point, jacobian: Array, damping: Array, context: Context) -> tuple[Array, Array]:
    """Give the damping, kept within the Jacobian's scale, and the step."""
    shrink = jnp.where(at.outputs[0] > 0, lax.rsqrt(at.outputs[0]), 0)
    free = free_variables(at.x, jacobian[:, 0], context)
    columns = jnp.where(free[:, None], jacobian[:, 1:] * shrink, 0)
    damping = jnp.minimum(damping, (columns**2).sum(axis=1).max())
    damping = jnp.maximum(damping, np.finfo(damping.dtype).eps ** 2)
    target = -np.eye(1, columns.shape[1], dtype=damping.dtype)[0]  # The reduced residuals.
    return damping, damped_solution(columns, jnp.asarray(target), damping)


class Marquardt(NamedTuple):
    """The step d that minimizes |r + J d|² + damping |r|² |d|², in the search's units.

    Marquardt's own scaling by J's columns lets a parameter whose effect fades run away.
    """

    damping: Array
    direction: Array
    gradient: Array
    bend: Array
    """A length t leads to t direction + t² bend, which follows a curved valley."""

    @classmethod
    def begin(cls, context: Context) -> "Marquardt":
        zeros = jnp.zeros_like(context.space.width)
        damping = _HASTY_DAMPING if context.scope is Scope.DESCENTS else _FIRST_DAMPING
        return cls(jnp.asarray(damping, zeros.dtype), zeros, zeros, zeros)

    def following(
        self, base: Point, jacobian: Array, move: Array, length: Array, context: Context
    ) -> "Marquardt":
        """The model at `base`, which `length` times the last direction reached by `move`."""
        factor = jnp.where(length >= 1, 1 / _RELIEF, jnp.clip(1 / length, _STRAIN, 1e3))
        # A second gradient at one point follows a stall, which too much damping may have caused.
        unmoved = jnp.where((self.gradient != 0).any(), _AFTER_STALL, 1)
        damping = self.damping * jnp.where((move != 0).any(), factor, unmoved)
        return Marquardt(*_step(base, jacobian, damping, context), jacobian[:, 0], 0 * move)

    def bent(self, trial: Point, jacobian: Array, context: Context) -> "Marquardt":
        """Add the step from a trial that has failed, which leads back to the valley's floor."""
        return self._replace(bend=_step(trial, jacobian, self.damping, context)[1])

    def first_length(self, last_gain: Array) -> Array:
        return jnp.ones_like(last_gain)

    def merits(self, outputs: Array, context: Context) -> Array:
        return outputs[..., 0]

    def lagrangian(self, outputs: Array) -> Array:
        return outputs[..., 0]

    def predicted(self, move: Array, length: Array) -> Array:
        """The change of merit, to first order."""
        return (self.direction * self.gradient).sum() * length

    def next_length(self, ratio: Array, improved: Array, cheap: Array) -> tuple[Array, Array]:
        """Accept any gain, since the next step's damping corrects the length."""
        return jnp.clip(ratio, 0.1, 0.5), improved
