"""Finite differences along the axes, gathered over as many batches as they need."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._jax.control import product
from jaxdsa.algorithms._adaptive.context import SearchContext

_OF_LAST_MOVE = 0.01
"""Steps shrink with the search's own, since the box may be far wider than the optimum's basin."""
_WANTED_BEND = 1000
"""A central step suits a variable if its second difference is about so many roundings."""
_LARGEST_RESCALE = 1e4
_UNSUITED = 30
"""Units are changed only if some step or some ratio of two units is off by this factor."""


def _places(context: SearchContext) -> tuple[Array, Array | int]:
    """Give each coordinate its place among those that are probed, and count those."""
    space, free = context.space, context.continuous
    if space.integer is None and space.log is None:
        return jnp.arange(space.dim, dtype=np.int32), space.dim
    return jnp.cumsum(free, dtype=np.int32) - 1, free.sum(dtype=np.int32)


class Point(NamedTuple):
    x: Array
    outputs: Array
    """The objective's value, and then the constraints'."""


class Stencil(NamedTuple):
    offsets: Array
    weights: Array
    """The (N, D) weights of the candidates' difference quotients; 0 where they do not move."""
    bends: Array
    """The (N, D) weights of the candidates' changes in the second difference."""


def _share(central: Array | bool, dtype: np.dtype) -> Array:
    """A step as a share of the unit. Both are below the textbook's square and cube roots of the
    precision, since a step's truncation error grows with the condition number."""
    eps = float(np.finfo(dtype).eps)
    return jnp.where(central, 0.1 * eps ** (1 / 3), 2 * eps**0.625).astype(dtype)


def _steps(central: Array | bool, point: Array, last_move: Array | float, unit: Array) -> Array:
    share = jnp.minimum(_share(central, point.dtype), _OF_LAST_MOVE * last_move)
    return jnp.maximum(share * unit, float(np.finfo(point.dtype).eps) ** 0.75 * abs(point))


class Differences(NamedTuple):
    """The slopes of the objective and of each constraint or residual, in the search's units."""

    sums: Array
    """The weighted sums of difference quotients, of shape (D, 1 + constraints)."""
    weights: Array
    bends: Array
    """The Lagrangian's second difference along each axis, once central probes are all made."""
    taken: Array
    central: Array
    """True if each axis has two probes, for an error of second order."""

    @classmethod
    def begin(cls, outputs: int, central: Array, context: SearchContext) -> "Differences":
        """No probes yet. A fit's follow the point itself, since its residuals are not kept."""
        zeros = jnp.zeros((context.space.dim, outputs), context.space.dtype)
        return cls(zeros, zeros, zeros[:, 0], jnp.int32(-1 if context.fitting else 0), central)

    @classmethod
    def known(cls, jacobian: Array) -> "Differences":
        """A Jacobian that needs no probes."""
        taken, bends = jnp.int32(len(jacobian)), jnp.zeros_like(jacobian[:, 0])
        return cls(jacobian, jnp.ones_like(jacobian), bends, taken, jnp.array(False))

    def left(self, context: SearchContext) -> Array:
        """Count the probes that are still to be made."""
        return _places(context)[1] * (1 + self.central.astype(np.int32)) - self.taken

    def probes(self, point: Array, last_move: Array, count: int, context: SearchContext) -> Stencil:
        """Give the next `count` probes round `point`. `last_move` is the last step's length."""
        space, free, (place, axes) = context.space, context.continuous, _places(context)
        index = self.taken + jnp.arange(count, dtype=np.int32)[:, None]
        first, second = free & (index == place), free & (index == place + axes) & self.central

        step = _steps(self.central, point, last_move, space.width)
        step = jnp.where(point + 2 * step > space.upper, -step, step)
        # Beside a bound both probes lie on one side, and Richardson's weights keep the order.
        one_sided = (point - step < space.lower) | (point - step > space.upper)
        second_step = jnp.where(one_sided, 2 * step, -step)
        offsets = jnp.where(second, second_step, jnp.where(first, step, 0))
        weights = jnp.where(one_sided & second, -0.5, (first | second).astype(point.dtype))
        bends = jnp.where(one_sided & first, -2, (first | second).astype(point.dtype))
        return Stencil(offsets, weights, bends)

    def updated(self, probes: Stencil, moves: Array, changes: Array, rises: Array) -> "Differences":
        """Add a batch of probes, given each one's move and changes of outputs and Lagrangian."""
        axes = probes.weights != 0
        quotients = changes / jnp.where(axes, moves, 0).sum(axis=1, keepdims=True)
        known = jnp.isfinite(quotients)
        return Differences(
            self.sums + product(probes.weights.T, jnp.where(known, quotients, 0)),
            self.weights + product(probes.weights.T, known.astype(moves.dtype)),
            self.bends + jnp.where(axes, probes.bends * rises[:, None], 0).sum(axis=0),
            self.taken + len(moves),
            self.central,
        )

    def jacobian(self) -> Array:
        """The slopes, of shape (D, 1 + constraints). They are 0 where no probe gave a number."""
        return jnp.where(self.weights != 0, self.sums / self.weights, 0)

    def suited_units(
        self, base: Point, last_move: Array, unit: Array, context: SearchContext
    ) -> tuple[Array, Array]:
        """The units in which these central differences find every variable curved alike.

        It also gives whether they differ enough from the present ones to be worth a fresh start.
        """
        point, widest, free = base.x, context.space.width, context.with_widths(unit).continuous
        step = _steps(True, point, last_move, unit)
        rounding = float(np.finfo(point.dtype).eps) * abs(base.outputs[0])
        bends = jnp.where(jnp.isnan(self.bends), jnp.inf, abs(self.bends))
        factor = jnp.sqrt(_WANTED_BEND * rounding / bends)
        factor = jnp.clip(jnp.nan_to_num(factor), 1 / _LARGEST_RESCALE, _LARGEST_RESCALE)
        suited = step * factor / _share(True, point.dtype)
        # A bend that is lost in rounding says only that the step was short.
        suited = jnp.where(bends > 4 * rounding, suited, _UNSUITED**2 * unit)
        suited = jnp.minimum(suited, jnp.maximum(widest, jnp.minimum(abs(point), 1e3 * unit)))
        suited = jnp.where(free & (suited > 0), suited, unit)
        growth = _steps(True, point, 1.0, suited) / _steps(True, point, 1.0, unit)
        ratios = suited / unit
        highest, lowest = jnp.where(free, ratios, 0).max(), jnp.where(free, ratios, jnp.inf).min()
        is_off = (free & (jnp.maximum(growth, 1 / growth) > _UNSUITED)).any()
        return suited, is_off | (highest > _UNSUITED * lowest)
