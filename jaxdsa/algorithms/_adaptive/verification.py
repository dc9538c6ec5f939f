"""The test of a point at which a descent has stalled, before that is called a minimum.

A descent also stalls at a saddle, at a constrained maximum, on a kink, and where a `Log` variable
is so small that its logarithm has no slope. So each `Log` variable is raised until the objective
rises. Then the descent begins again beside the point, and has to come back to the same value.
"""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context, Differentiated
from jaxdsa._jax.control import choose, decided, masked_cond
from jaxdsa.algorithms._adaptive.differences import Point, continuous
from jaxdsa.algorithms._adaptive.newton import Newton, Phase
from jaxdsa.algorithms._adaptive.values import clearly_below, rounding

_BESIDE = 1e-3
"""The descent begins again within this share of its units, and ten times nearer at each retry."""
_LEAST_BESIDE = {"float32": 3e-4, "float64": 1e-5}
"""It is at least this share of the point, since units shrink on a kink or near a value of 0."""
_LEVEL = {"float32": 1e-3, "float64": 1e-6}
"""Two values are level if they differ by this share of what the step aside changed."""
_RISE = 1e-3
"""A climb ends where the value has risen by this share."""
_MOST_TRIES = 4
_RUNG = math.log(30)


class Step(enum.IntEnum):
    """How far the test has come."""

    UNTESTED = 0
    CLIMBING = 1
    RETURNING = 2
    PASSED = 3
    FAILED = 4


class Climb(NamedTuple):
    """Each `Log` variable in turn, raised rung by rung.

    The base follows unless the value rises, since one small factor can hide another's effect.
    """

    axes: Array
    """The variables that are still to be raised."""
    height: Array

    @property
    def _axis(self) -> Array:
        return self.axes & (jnp.cumsum(self.axes, dtype=np.int32) == 1)

    def rung(self, base: Point) -> Array:
        return base.x + jnp.where(self._axis, self.height, 0)

    def updated(self, point: Point, newton: Newton, context: Context) -> tuple["Climb", Point]:
        before, after = (newton.model.merits(at.outputs, context) for at in (newton.base, point))
        is_top = (self._axis & (point.x >= context.space.upper)).any()
        ends = is_top | ~(after <= before + _RISE * abs(before))
        follows = after <= before + rounding(before)
        height = jnp.where(ends | follows, 0, self.height) + _RUNG
        climb = Climb(self.axes & ~(self._axis & ends), height)
        return climb, choose(follows, point, newton.base)


class Verification(NamedTuple):
    step: Array
    end: Point
    """The point that is being tested."""
    margin: Array
    """Values that differ by no more than this are level."""
    reach: Array
    """The longest step aside, along each variable."""
    tries: Array
    climb: Climb | None

    @classmethod
    def begin(cls, base: Point, context: Context) -> "Verification":
        space, zero, climb = context.space, jnp.zeros((), context.space.dtype), None
        if space.log is not None:
            climb = Climb(continuous(space) & space.log.used, zero + _RUNG)
        return cls(jnp.int32(Step.UNTESTED), base, zero, jnp.zeros_like(base.x), zero, climb)

    def is_at(self, step: Step) -> Array:
        return self.step == step.value

    @property
    def is_under_way(self) -> Array:
        return self.is_at(Step.CLIMBING) | self.is_at(Step.RETURNING)

    def updated(
        self,
        before: Newton,
        newton: Newton,
        seen: Differentiated,
        wanted: Array | bool,
        context: Context,
    ) -> tuple["Verification", Newton]:
        """Follow a batch that took the descent from `before` to `newton`. It may send that on."""
        returning, value = self.is_at(Step.RETURNING), self.end.outputs[0]
        # Small residuals of large data round far more coarsely than their squares' sum does.
        noise = np.finfo(value.dtype).eps ** 0.5 * value if context.fitting else rounding(value)
        changes, level = newton.base.outputs - self.end.outputs, _LEVEL[value.dtype.name]
        is_aside = before.is_in(Phase.PLACING) & (before.iterations == 0) & jnp.isfinite(changes[0])
        margin = jnp.where(returning & is_aside, level * abs(changes[0]) + noise, self.margin)
        # The Lagrangian discounts what is gained within the constraints' tolerance.
        is_level = jnp.minimum(abs(changes[0]), abs(newton.model.lagrangian(changes))) <= margin
        is_back = (abs(newton.base.x - self.end.x) <= level**0.5 * self.reach).all()
        is_over = newton.is_in(Phase.OVER)
        passes = decided(returning & is_level & (is_back | (is_over & newton.stalled)))
        misses = returning & is_over & ~passes
        gains = newton.stalled & (changes[0] < 0)
        tries = self.tries + jnp.where(misses, jnp.where(gains, 1, 2), 0).astype(margin.dtype)
        step = jnp.where(misses, np.int32(Step.FAILED), self.step)
        step = jnp.where(misses & newton.was_cut(context), np.int32(Step.UNTESTED), step)
        after = self._replace(
            step=jnp.where(passes, np.int32(Step.PASSED), step), margin=margin, tries=tries
        )
        retries = after.is_at(Step.FAILED) & (tries < _MOST_TRIES)
        opens = decided((self.is_at(Step.UNTESTED) & is_over & newton.stalled & wanted) | retries)
        base = choose(retries & ~gains, self.end, newton.base)
        newton = newton._replace(
            base=base, phase=jnp.where(passes, np.int32(Phase.OVER), newton.phase)
        )
        opened = Verification.begin(base, context)._replace(
            step=jnp.int32(Step.CLIMBING), tries=tries
        )
        if self.climb is not None:
            rung = Point(seen.measured.points[0], seen.outputs[0])
            climbed = self.climb.updated(rung, before, context)
            climb, base = choose(self.is_at(Step.CLIMBING), climbed, (self.climb, base))
            after, newton = after._replace(climb=climb), newton._replace(base=base)
        after = choose(opens, opened, after)
        leaves = after.is_at(Step.CLIMBING) & (after.climb is None or ~after.climb.axes.any())
        return masked_cond(leaves, lambda both: both[0]._aside(both[1], context), (after, newton))

    def _aside(self, newton: Newton, context: Context) -> tuple["Verification", Newton]:
        """Send the descent on from beside its end, or beside a lower point of the climb."""
        space, has_gained = (
            context.space,
            clearly_below(newton.base.outputs[0], self.end.outputs[0]),
        )
        point = jnp.where(has_gained, newton.base.x, self.end.x)
        least = _LEAST_BESIDE[point.dtype.name] * abs(point) / _BESIDE
        unit = jnp.maximum(newton.unit, jnp.minimum(least, space.width))
        reach = _BESIDE * 0.1 ** jnp.floor(self.tries / 2) * unit * continuous(space)
        drawn = context.random.signed(point.shape)
        offset = reach * (drawn + jnp.sign(drawn)) / 2
        offset = jnp.where(space.clip(point + offset) == point + offset, offset, -offset)
        after = self._replace(step=jnp.int32(Step.RETURNING), reach=reach)
        forgets = (self.tries > 0) | (unit != newton.unit).any()
        return after, newton._replace(unit=unit).moved_to(point + offset, forgets, context)
