"""New starts for a descent, near the minima that are known.

Where the problem's own gradients make descents cheap, a hop disturbs a local minimum, the centre,
and descends. The centre moves only to a lower minimum. Where there are integers, which a descent
cannot itself move, it begins at a neighbour of an optimum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import Context, Scored
from jaxdsa._core.ranking import feasible_ceiling
from jaxdsa._problem.space import unbounded
from jaxdsa.algorithms._adaptive.context import clearly_below
from jaxdsa.algorithms._adaptive.search import Origin, Start
from jaxdsa.algorithms._selection import other_than, ranks

# These constants were tuned on Lennard-Jones clusters of 20 to 38 atoms, and on NIST's fits.
_FIRST_REACH, _LONGEST_REACH = 0.12, 0.5
"""A shake moves every coordinate by up to about this share of the box."""
_GROWTH, _SHRINKAGE = 1.04, 0.97
"""The reach grows when a shake leads back to the centre, so that about two in five do."""
_EARLY_HOPS = 300
"""Redrawing a few coordinates gains soonest, and shaking all reaches further. So one in six of the
early hops is a shake, and three in four of the later ones."""
_MOST_REDRAWN = 3
_UNIT = 2
"""A hop's descent measures its steps in so many reaches."""
_MARGIN = 0.01
"""A descent has returned if it ends within this share of the usual gap from the centre's value."""
_NEARNESS = 3
# These two were tuned on COCO's instances 1 to 5.
_BY_DIFFERENCE = 0.6
_MOST_CHANGED = 3


def drawn_near_and_far(centres: Array, context: Context) -> Array:
    """Draw points from the whole box. Half of their coordinates follow what is known of their size.

    A variable whose box ends at 0 often lies decades below its other side, so it is drawn nearer
    0. An open one is drawn round `x0`, within its size.
    """
    space, share = context.space, context.random.uniform(centres.shape)
    sized = share < 0.5
    share = 2 * share - (~sized).astype(share.dtype)
    nearer = jnp.where(sized, share**_NEARNESS, share)
    rises, falls = (abs(side) <= 0.01 * space.width for side in (space.lower, space.upper))
    along = jnp.where(rises, nearer, jnp.where(falls, 1 - nearer, share))
    in_box = space.lower * (1 - along) + space.upper * along
    if space.x0 is None:
        return in_box
    sign = 2 * share - 1
    in_open = jnp.where(sized, space.x0 + space.first_unit * sign, centres + space.width * sign / 2)
    return space.clip(jnp.where(unbounded(space), in_open, in_box))


class Hops(NamedTuple):
    centre: Scored
    reach: Array
    gap: Array
    """The usual height above the centre at which a failed descent ends."""
    failures: Array
    made: Array
    """The descents so far that did not begin at the record."""

    @classmethod
    def begin(cls, best: Scored) -> "Hops":
        zero, none = jnp.zeros((), np.int32), jnp.zeros_like(best.fitness)
        return cls(best, none + _FIRST_REACH, none, zero, zero)

    def to_beat(self) -> Array:
        """Give a value a little below the centre's, so that a returning descent gives up early."""
        return self.centre.fitness - _MARGIN * self.gap

    def is_due(self, context: Context) -> Array:
        """Tell whether the next descent begins near the centre, and not anywhere."""
        # One descent in each cycle begins anywhere. In many dimensions that seldom gains.
        cycle = min(max(context.space.dim // 2, 2), 30) | 1
        return (self._turn_in(cycle) != 0) & (self.centre.fitness < jnp.inf)

    @property
    def _shakes(self) -> Array:
        return jnp.where(self.made < _EARLY_HOPS, self._turn_in(6) == 1, self._turn_in(4) != 0)

    def _turn_in(self, cycle: int) -> Array:
        return lax.rem(self.made, np.int32(cycle))  # `%` would also compile a rule for signs

    def hop(self, origin: Origin, context: Context) -> Origin:
        space, centre = context.space, self.centre.points
        length, first, count = context.random.uniform((3,))
        is_open = unbounded(space)
        size = jnp.where(is_open, jnp.maximum(space.first_unit, 2 * abs(centre)), space.width)
        shaken = centre + (0.5 + length) * self.reach * size * context.random.signed(centre.shape)
        # Neighbouring coordinates often belong together, as those of one atom or one peak do.
        places = np.arange(space.dim, dtype=space.dtype) - jnp.floor(first * space.dim)
        is_redrawn = places % space.dim < count * _MOST_REDRAWN
        redrawn = jnp.where(is_redrawn, drawn_near_and_far(centre, context), centre)
        point = space.clip(jnp.where(self._shakes, shaken, redrawn))
        reach = jnp.minimum(_UNIT * self.reach, 1)
        return origin._replace(centre=point, start=jnp.int32(Start.POINT), reach=reach)

    def after_descent(self, found: Scored, at_record: Array, hopped: Array) -> "Hops":
        gained = clearly_below(found.fitness, self.centre.fitness)
        gap = found.fitness - self.centre.fitness
        is_higher = clearly_below(self.centre.fitness, found.fitness) & (gap > _MARGIN * self.gap)
        returned = ~gained & ~is_higher
        reach = jnp.minimum(self.reach * jnp.where(returned, _GROWTH, _SHRINKAGE), _LONGEST_REACH)
        # The usual gap moves by a fixed factor, so that it settles at the median.
        usual = jnp.where(self.gap > 0, self.gap * jnp.where(gap > self.gap, 1.5, 1 / 1.5), gap)
        is_higher &= found.fitness < feasible_ceiling(gap.dtype)
        failures = jnp.where(gained, 0, self.failures + (~at_record).astype(np.int32))
        patience = min(5 + 2 * len(found.points), 150)  # in descents without a gain
        centre, gives_up = self.centre.improved_by(found), failures >= patience
        return Hops(
            centre._replace(fitness=jnp.where(gives_up, jnp.inf, centre.fitness)),
            jnp.where(hopped & ~at_record & self._shakes, reach, self.reach),
            jnp.where(is_higher, usual, self.gap),
            jnp.where(gives_up, 0, failures),
            self.made + (~at_record).astype(np.int32),
        )


def integer_neighbours(optima: Array, context: Context) -> tuple[Array, Array]:
    """A point near each of these optima, and whether its integers differ from those of them all.

    Some add the difference of two optima, as differential evolution does. That follows a valley
    that no single integer can, and takes the real variables along. The rest change a few by 1.
    """
    space, random, count = context.space, context.random, len(optima)
    optima, first = space.snap(optima), random.integers((count,), count)
    moved = optima + optima[first] - optima[other_than(first, count, random)]
    by_difference = random.uniform((count, 1)) < _BY_DIFFERENCE
    movable = jnp.asarray(space.integer) & (space.width > 0)
    places = jax.vmap(ranks)(jnp.where(movable, random.uniform(optima.shape), 2))
    chosen = movable & (places <= random.integers((count, 1), _MOST_CHANGED))
    step = jnp.where(chosen, jnp.sign(random.signed(optima.shape)), 0)
    stepped = optima + jnp.where(space.clip(optima + step) == optima + step, step, -step)
    points = space.snap(space.clip(jnp.where(by_difference, moved, stepped)))
    # Rows are compared by a hash of their integers, which takes N² steps and not N² D.
    weights = jnp.where(jnp.asarray(space.integer), random.bits((space.dim,)), 0)
    new, known = (
        (rows.astype(np.int32).astype(np.uint32) * weights).sum(axis=1) for rows in (points, optima)
    )
    return points, (new[:, None] != known).all(axis=1)
