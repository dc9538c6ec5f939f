"""The point with the highest expected improvement, times its chance of being feasible."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from jaxdsa._core.algorithm import Context
from jaxdsa._problem.space import Space
from jaxdsa.algorithms._bayesian.process import Process, descended

_ANYWHERE, _NEAR_EACH = 128, 48
"""The points drawn all over the region, and round each of the leading ones."""
_LEADERS, _CLIMBING_STEPS = 4, 40


def snapped(space: Space, points: Array) -> Array:
    """Move points into the box, and to the values that their integers can take."""
    points = space.clip(points)
    return jnp.where(space.whole(), space.encode(space.decode(points)), points)


def _integer_steps(space: Space, points: Array) -> Array:
    """The distance to each integer's next value, in the search's coordinates. Others get 0."""
    return jnp.where(space.whole(), space.encode(space.decode(points) + 1) - points, 0)


class Region(NamedTuple):
    """The box in which a point is sought, and the origin and unit of its model's coordinates."""

    lower: Array
    upper: Array
    origin: Array
    unit: Array

    @classmethod
    def whole(cls, space: Space, best: Array) -> Self:
        """Give the box. An open side lies half a width from the best point."""
        lower = jnp.where(jnp.isinf(space.lower), best - space.width / 2, space.lower)
        upper = jnp.where(jnp.isinf(space.upper), best + space.width / 2, space.upper)
        return cls(lower, upper, lower / 2 + upper / 2, jnp.where(space.width > 0, space.width, 1))

    @classmethod
    def round(cls, space: Space, best: Array, reach: Array, unit: Array) -> Self:
        """Give a box round the best point, which holds its integers' neighbours and every label."""
        steps = _integer_steps(space, best)
        reach = jnp.maximum(reach, steps)
        if space.unordered is not None:
            reach = jnp.where(space.unordered, space.width, reach)
        unit = jnp.maximum(unit, 2 * steps)
        return cls(space.clip(best - reach), space.clip(best + reach), best, unit)

    def scaled(self, points: Array) -> Array:
        return (points - self.origin) / self.unit


def _log_improvement(z: Array) -> Array:
    """The logarithm of a standard normal's expected improvement on z, with its tail's asymptote."""
    near, far = jnp.maximum(z, -3), jnp.minimum(z, -3)
    exact = jnp.log(near * special.ndtr(near) + jnp.exp(-(near**2) / 2) / (2 * np.pi) ** 0.5)
    return exact - (far**2 - 9) / 2 - jnp.log((far**2 + 3) / 12)


class Promise(NamedTuple):
    models: Process
    """The value's model, and then each level's, along a leading axis."""
    goal: Array
    """The lowest mean among feasible trials. It is infinite while there is none."""
    region: Region
    points: Array
    taken: Array
    """Marks the `points` that must not be proposed again."""

    def logarithm(self, points: Array) -> Array:
        """Without a goal it seeks feasibility, or with no constraints the greatest variance."""
        scaled, has_goal = self.region.scaled(points), self.goal < jnp.inf
        mean, spread = lax.map(lambda model: model.moments(scaled), self.models)
        z = (jnp.where(has_goal, self.goal, 0) - mean[0]) / spread[0]
        gain = jnp.log(spread[0]) + jnp.where(has_goal, _log_improvement(z), 0)
        if len(mean) == 1:
            return gain
        return gain + special.log_ndtr((self.models.zero[:, None] - mean) / spread)[1:].sum(axis=0)

    def leaders(self, points: Array, space: Space) -> tuple[Array, Array]:
        """Give the most promising of these points, and whether each is new."""
        points, lowest = snapped(space, points), np.finfo(space.dtype).min
        is_old = (points.T[..., None] == self.points.T[:, None]).all(axis=0) & self.taken
        scores = jnp.nan_to_num(self.logarithm(points), nan=lowest, neginf=lowest)
        scores, rows = lax.top_k(jnp.where(is_old.any(axis=1), -jnp.inf, scores), _LEADERS)
        return points[rows], scores > -jnp.inf


def most_promising(promise: Promise, elite: Array, context: Context) -> tuple[Array, Array]:
    """Draw points, let the best climb, and draw again round those. Also tell if it is new."""
    space, random, (lower, upper, *_) = context.space, context.random, promise.region
    size = jnp.minimum(upper - lower, space.width)

    def anywhere(count: int) -> Array:
        share = random.uniform((count, space.dim))
        return lower * (1 - share) + upper * share

    def near(leaders: Array) -> Array:
        """Move some coordinates, by between a 250th and two fifths of the region."""
        centres = jnp.tile(leaders, (_NEAR_EACH, 1))
        scale, share = random.uniform((2, len(centres), 1))
        step = size * 10 ** (-0.4 - 2 * scale) * random.normal(centres.shape)
        least = 0.6 * _integer_steps(space, centres)
        moved = centres + jnp.sign(step) * jnp.maximum(abs(step), least)
        if space.unordered is not None:
            moved = jnp.where(space.unordered, anywhere(len(centres)), moved)
        return jnp.where(random.uniform(centres.shape) < share, moved, centres).clip(lower, upper)

    drawn = jnp.concatenate([anywhere(_ANYWHERE), near(elite[:_LEADERS])])
    leaders, _ = promise.leaders(drawn, space)
    slope = jax.grad(lambda points: -promise.logarithm(points).sum())
    step = jnp.where(space.whole(), 0, size / 30)
    climbed = descended(slope, leaders, step, jnp.stack([lower, upper]), _CLIMBING_STEPS)
    points, are_new = promise.leaders(jnp.concatenate([climbed, leaders, near(climbed)]), space)
    return points[0], are_new[0]
