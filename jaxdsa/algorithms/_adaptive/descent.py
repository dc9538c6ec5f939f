"""The local search: it chooses a start, descends, and tests an end that would be the answer.

A descent also stalls at a saddle, at a constrained maximum, on a kink, and where a `Log` variable
is so small that its logarithm has no slope. So each `Log` variable is raised until the objective
rises. Then the descent begins again beside the point, and has to come back to the same value.
"""

import enum
import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Differentiated
from jaxdsa._jax.control import choose, decided, masked_cond
from jaxdsa.algorithms._adaptive.context import SearchContext, clearly_below, rounding
from jaxdsa.algorithms._adaptive.differences import Point
from jaxdsa.algorithms._adaptive.hops import drawn_near_and_far, integer_neighbours
from jaxdsa.algorithms._adaptive.memory import CHECKS
from jaxdsa.algorithms._adaptive.newton import Newton, Phase
from jaxdsa.algorithms._adaptive.search import Origin, Proposal, Role, Standing, Start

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
# These constants were tuned on BBOB's instances 1 to 5.
_SHARE = 0.08
_BRANCHING = 0.75
"""The share of restarts that begin at integer neighbours of known optima."""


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

    def updated(self, point: Point, newton: Newton, context: SearchContext) -> tuple[Self, Point]:
        before, after = (newton.model.merits(at.outputs, context) for at in (newton.base, point))
        is_top = (self._axis & (point.x >= context.space.upper)).any()
        ends = is_top | ~(after <= before + _RISE * abs(before))
        follows = after <= before + rounding(before)
        height = jnp.where(ends | follows, 0, self.height) + _RUNG
        climb = self._replace(axes=self.axes & ~(self._axis & ends), height=height)
        return climb, choose(follows, point, newton.base)


class Verification(NamedTuple):
    """The test of a point at which a descent has stalled, before that is called a minimum."""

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
    def begin(cls, base: Point, context: SearchContext) -> "Verification":
        space, zero, climb = context.space, jnp.zeros((), context.space.dtype), None
        if space.log is not None:
            climb = Climb(context.continuous & space.log.used, zero + _RUNG)
        return cls(jnp.int32(Step.UNTESTED), base, zero, jnp.zeros_like(base.x), zero, climb)

    def is_at(self, step: Step) -> Array:
        return self.step == step.value

    @property
    def is_under_way(self) -> Array:
        return self.is_at(Step.CLIMBING) | self.is_at(Step.RETURNING)

    def updated(
        self, old: Newton, new: Newton, seen: Differentiated, wanted: Array, context: SearchContext
    ) -> tuple["Verification", Newton]:
        """Follow a batch that took the descent from `old` to `new`. It may send that on."""
        returning, value = self.is_at(Step.RETURNING), self.end.outputs[0]
        # Small residuals of large data round far more coarsely than their squares' sum does.
        noise = np.finfo(value.dtype).eps ** 0.5 * value if context.fitting else rounding(value)
        changes, level = new.base.outputs - self.end.outputs, _LEVEL[value.dtype.name]
        is_aside = old.is_in(Phase.PLACING) & (old.iterations == 0) & jnp.isfinite(changes[0])
        margin = jnp.where(returning & is_aside, level * abs(changes[0]) + noise, self.margin)
        # The Lagrangian discounts what is gained within the constraints' tolerance.
        is_level = jnp.minimum(abs(changes[0]), abs(new.model.lagrangian(changes))) <= margin
        is_back = (abs(new.base.x - self.end.x) <= level**0.5 * self.reach).all()
        is_over, gains = new.is_in(Phase.OVER), new.stalled & (changes[0] < 0)
        passes = decided(returning & is_level & (is_back | (is_over & new.stalled)))
        misses = returning & is_over & ~passes
        tries = self.tries + jnp.where(misses, jnp.where(gains, 1, 2), 0).astype(margin.dtype)
        missed = jnp.where(new.was_cut(context), np.int32(Step.UNTESTED), np.int32(Step.FAILED))
        step = jnp.where(passes, np.int32(Step.PASSED), jnp.where(misses, missed, self.step))
        after = self._replace(step=step, margin=margin, tries=tries)

        retries = after.is_at(Step.FAILED) & (tries < _MOST_TRIES)
        opens = decided((self.is_at(Step.UNTESTED) & is_over & new.stalled & wanted) | retries)
        base = choose(retries & ~gains, self.end, new.base)
        opened = self.begin(base, context)._replace(step=jnp.int32(Step.CLIMBING), tries=tries)
        if self.climb is not None:
            rung = Point(seen.measured.points[0], seen.outputs[0])
            climbed = self.climb.updated(rung, old, context)
            climb, base = choose(self.is_at(Step.CLIMBING), climbed, (self.climb, base))
            after = after._replace(climb=climb)
        new = new._replace(base=base, phase=jnp.where(passes, np.int32(Phase.OVER), new.phase))
        after = choose(opens, opened, after)
        leaves = after.is_at(Step.CLIMBING) & (after.climb is None or ~after.climb.axes.any())
        return masked_cond(leaves, lambda both: both[0]._aside(both[1], context), (after, new))

    def _aside(self, newton: Newton, context: SearchContext) -> tuple["Verification", Newton]:
        """Send the descent on from beside its end, or beside a lower point of the climb."""
        space = context.space
        has_gained = clearly_below(newton.base.outputs[0], self.end.outputs[0])
        point = jnp.where(has_gained, newton.base.x, self.end.x)
        least = _LEAST_BESIDE[point.dtype.name] * abs(point) / _BESIDE
        unit = jnp.maximum(newton.unit, jnp.minimum(least, space.width))
        reach = _BESIDE * 0.1 ** jnp.floor(self.tries / 2) * unit * context.continuous
        drawn = context.random.signed(point.shape)
        offset = reach * (drawn + jnp.sign(drawn)) / 2
        offset = jnp.where(space.clip(point + offset) == point + offset, offset, -offset)
        after = self._replace(step=jnp.int32(Step.RETURNING), reach=reach)
        forgets = (self.tries > 0) | (unit != newton.unit).any()
        return after, newton._replace(unit=unit).moved_to(point + offset, forgets, context)


def rows_for(count: int, context: SearchContext) -> int:
    """Count the rows of a batch with `count` samples. A fit's also holds a whole stencil."""
    return max(count, 2 * context.space.dim + 1) if context.fitting else count


class LocalSearch(NamedTuple):
    start: Array
    newton: Newton
    verification: Verification

    @property
    def roles(self) -> tuple[Role, ...]:
        return (Role(_SHARE, restarts=True, is_local=True),)

    @classmethod
    def begin(cls, origin: Origin, context: SearchContext) -> "LocalSearch":
        space = context.space
        unit = space.width if context.wide else space.unit_at(origin.centre) * origin.reach
        newton = Newton.begin(origin.centre, unit, origin.exact, context)
        return cls(jnp.asarray(origin.start), newton, Verification.begin(newton.base, context))

    @property
    def starting(self) -> Array:
        return self.newton.is_in(Phase.CHOOSING)

    @property
    def passed(self) -> Array:
        return self.verification.is_at(Step.PASSED)

    def propose(self, count: int, standing: Standing, context: SearchContext) -> Proposal:
        proposal, climb = self.newton.propose(count, context), self.verification.climb
        points, needed, centre = proposal.points, proposal.mask, self.newton.base.x
        if climb is not None:
            climbing = self.verification.is_at(Step.CLIMBING)
            points = jnp.where(climbing, climb.rung(self.newton.base), points)
        if count == 1 or context.wide:  # A wide batch draws the spare rows of all its descents.
            return proposal._replace(points=points)

        # The rows that the descent leaves are drawn, and one from anywhere starts at their best.
        centres = jnp.broadcast_to(centre, points.shape)
        is_cheap = self.newton.given is not None or context.fitting
        spare = drawn_near_and_far(centres, context) if is_cheap else context.redraw(centres)
        anywhere = self.starting & (self.start == Start.ANYWHERE.value)
        both = self.starting & (self.start == Start.RECORD_OR_POINT.value)
        given = both & (np.arange(count) == CHECKS)  # The first rows may be taken for the record.
        spare = jnp.where(given[:, None], centre, spare)
        if context.space.integer is not None and standing.optima is not None:
            branching = anywhere & (context.random.uniform() < _BRANCHING)
            optima = standing.optima[np.arange(count) % len(standing.optima)]
            neighbours, are_new = integer_neighbours(optima, context)
            spare = jnp.where(branching & are_new[:, None], neighbours, spare)
        points = jnp.where(both, standing.best.points, points)
        points = jnp.where((needed & ~anywhere)[:, None], points, spare)
        return proposal._replace(points=points, mask=needed | given | anywhere)

    def updated(
        self, proposal: Proposal, seen: Differentiated, standing: Standing, context: SearchContext
    ) -> "LocalSearch":
        testing = self.verification.is_under_way
        wanted, rival = ~testing & standing.verifies, jnp.where(testing, jnp.inf, standing.rival)
        doubts = wanted | (~testing & standing.doubts_gradient)
        standing = standing._replace(rival=rival, doubts_gradient=doubts)
        newton = self.newton.updated(proposal.draws, seen, standing, context)
        verification, newton = self.verification.updated(self.newton, newton, seen, wanted, context)
        return LocalSearch(self.start, newton, verification)

    def is_over(self, count: int = 1, moving: Array | bool = False) -> Array:
        return self.newton.is_in(Phase.OVER) & ~self.verification.is_under_way
