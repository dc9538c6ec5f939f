"""New starts for a quasi-Newton search, which cannot itself move the integer variables."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context
from jaxdsa.algorithms._selection import other_than

# These constants were tuned on COCO's instances 1 to 5.
_BY_DIFFERENCE = 0.6
_MOST_CHANGED = 3


def integer_neighbours(optima: Array, context: Context) -> tuple[Array, Array]:
    """A point near each of these optima, and whether its integers differ from those of them all.

    Some add the difference of two optima, as differential evolution does. That follows a valley
    that no single integer can, and takes the real variables along.
    """
    space, random, count = context.space, context.random, len(optima)
    optima, first = space.snap(optima), random.integers((count,), count)
    moved = optima + optima[first] - optima[other_than(first, count, random)]
    by_difference = random.uniform((count, 1)) < _BY_DIFFERENCE
    points = space.snap(space.clip(jnp.where(by_difference, moved, _stepped(optima, context))))
    # Rows are compared by a hash of their integers, which takes N² steps and not N² D.
    weights = jnp.where(jnp.asarray(space.integer), random.bits((space.dim,)), 0)
    new, known = (
        (rows.astype(np.int32).astype(np.uint32) * weights).sum(axis=1) for rows in (points, optima)
    )
    return points, (new[:, None] != known).all(axis=1)


def _stepped(points: Array, context: Context) -> Array:
    """Change one to three of each point's integers by 1."""
    space, random, count = context.space, context.random, len(points)
    movable = jnp.asarray(space.integer) & (space.width > 0)
    chosen = jnp.zeros(points.shape, bool)
    lots = jnp.where(movable, random.uniform(points.shape), 2)
    last = random.integers((count, 1), _MOST_CHANGED)
    for turn in range(_MOST_CHANGED):
        left = jnp.where(chosen, 2, lots)
        chosen |= movable & (left == left.min(axis=1, keepdims=True)) & (turn <= last)
    step = jnp.sign(random.signed(points.shape))
    step = jnp.where(space.clip(points + step) == points + step, step, -step)
    return jnp.where(chosen, points + step, points)
