"""Basin hopping: where descents begin when the problem's own gradients make them cheap.

A hop disturbs a local minimum, the centre, and descends. The centre moves only to a lower minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context, Scored
from jaxdsa._jax.control import choose
from jaxdsa._problem.objective import Gradients
from jaxdsa.algorithms._adaptive.newton import Given
from jaxdsa.algorithms._adaptive.values import clearly_below

# These constants were tuned on Lennard-Jones clusters of 15 to 30 atoms, Morse clusters and fits.
_SHORTEST, _LONGEST = 0.04, 0.25
"""A shake moves every coordinate by up to a share of the box between these."""
_SHAKES = 0.5
"""The share of hops that are shakes. The others draw up to `_MOST_REDRAWN` coordinates anew."""
_MOST_REDRAWN = 3
_FRESH_EVERY = 8
"""One descent in so many begins anywhere."""
_PATIENCE = 60
"""A centre is given up after so many descents without a gain."""
_MOST_DOUBTS = 3
_NEARNESS = 3


def drawn_near_and_far(centres: Array, context: Context) -> Array:
    """Points from all over the box, half of whose coordinates follow what is known of their size.

    A variable of one sign often lies decades below its outer bound, so it is drawn nearer 0. An
    open one is drawn round `x0`, within its size.
    """
    space, share = context.space, context.random.uniform(centres.shape)
    sized = share < 0.5
    share = 2 * share % 1
    nearer = jnp.where(sized, share**_NEARNESS, share)
    along = jnp.where(space.lower >= 0, nearer, jnp.where(space.upper <= 0, 1 - nearer, share))
    in_box = space.lower * (1 - along) + space.upper * along
    if space.x0 is None:
        return in_box
    sign = 2 * share - 1
    in_open = jnp.where(sized, space.x0 + space.first_unit * sign, centres + space.width * sign / 2)
    return space.clip(jnp.where(jnp.isinf(space.lower) | jnp.isinf(space.upper), in_open, in_box))


class Hops(NamedTuple):
    centre: Scored
    failures: Array
    count: Array  # type: ignore[assignment]
    """The descents so far that did not begin at the record."""
    doubts: Array
    """How many descents in a row got nowhere by the given gradient."""

    @classmethod
    def begin(cls, best: Scored) -> "Hops":
        zero = jnp.zeros((), np.int32)
        return cls(best, zero, zero, zero)

    def trusts(self, context: Context) -> Array:
        """Whether the given gradients are still used."""
        return (self.doubts < _MOST_DOUBTS) | (context.gradients is Gradients.INSISTED)

    def is_fresh(self, context: Context) -> Array:
        """Whether the next descent begins anywhere, and not near the centre."""
        has_centre = self.centre.fitness < jnp.inf
        return (self.count % _FRESH_EVERY == 0) | ~has_centre | ~self.trusts(context)

    def start(self, context: Context) -> Array:
        space, random, centre = context.space, context.random, self.centre.points
        is_open = jnp.isinf(space.lower) | jnp.isinf(space.upper)
        size = jnp.where(is_open, jnp.maximum(space.first_unit, 2 * abs(centre)), space.width)
        share = _SHORTEST * (_LONGEST / _SHORTEST) ** random.uniform()
        shaken = centre + share * size * random.signed(centre.shape)
        # Neighbouring coordinates often belong together, as those of one atom or one peak do.
        places = (np.arange(space.dim, dtype=np.int32) - random.integers((), space.dim)) % space.dim
        anywhere = drawn_near_and_far(centre, context)
        redrawn = jnp.where(places <= random.integers((), _MOST_REDRAWN), anywhere, centre)
        return space.clip(jnp.where(random.uniform() < _SHAKES, shaken, redrawn))

    def after_descent(self, found: Scored, at_record: Array, given: Given) -> "Hops":
        gained = clearly_below(found.fitness, self.centre.fitness)
        failures = jnp.where(gained, 0, self.failures + (~at_record).astype(np.int32))
        centre = self.centre.improved_by(found)
        gives_up = failures >= _PATIENCE
        doubts = jnp.where(given.gain > 0, 0, self.doubts + 1)
        doubts = jnp.where(given.is_refuted & (given.gain > 0), _MOST_DOUBTS, doubts)
        return Hops(
            centre._replace(fitness=jnp.where(gives_up, jnp.inf, centre.fitness)),
            jnp.where(gives_up, 0, failures),
            self.count + (~at_record).astype(np.int32),
            choose(given.trusted, doubts, self.doubts),
        )
