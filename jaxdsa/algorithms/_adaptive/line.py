"""A line search by parabolas. Lengths are multiples of the direction."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context
from jaxdsa._jax.control import choose, decided
from jaxdsa.algorithms._adaptive.bfgs import Bfgs
from jaxdsa.algorithms._adaptive.differences import Point
from jaxdsa.algorithms._adaptive.marquardt import Marquardt
from jaxdsa.algorithms._adaptive.projected import ProjectedBfgs
from jaxdsa.algorithms._adaptive.sqp import Sqp
from jaxdsa.algorithms._adaptive.values import resolution

_MOST_ROUNDS = 6
"""The trials in one line search, of which twice as many are allowed where gradients are given."""

Model = Bfgs | Sqp | ProjectedBfgs | Marquardt


def ladder(count: int) -> np.ndarray:
    """Multiples of the guessed length, for `count` candidates on the line; 1 comes first."""
    rungs = np.arange(1, count + 1) // 2 * (-1.0) ** np.arange(count)
    return 2.0 ** (rungs * min(1, 16 / count))


class Line(NamedTuple):
    guess: Array
    best: Point
    best_length: Array
    """The length at which `best` lies. It is 0 until a point has improved on the line's start."""
    rounds: Array

    def lengths(self, count: int) -> Array:
        return self.guess * jnp.asarray(ladder(count), self.guess.dtype)

    def after(
        self,
        base: Point,
        point: Point,
        length: Array,
        improved: Array,
        model: Model,
        exact: Array,
        context: Context,
    ) -> tuple["Line", Array]:
        """Take in a point of the line from `base`, and guess again. Also tell if it ends."""
        best, best_length = choose(improved, (point, length), (self.best, self.best_length))
        start, here = (model.merits(at.outputs, context) for at in (base, point))
        # The parabola through this point that has the merit and the slope of the line's start.
        linear = model.predicted(context.relative(point.x - base.x), length)
        bend = here - start - linear
        ratio = jnp.where(bend > 0, -linear / bend / 2, jnp.where(improved, jnp.inf, 0))
        ratio = jnp.where(jnp.isfinite(here), ratio, 0.2)
        ratio, good = model.next_length(ratio, improved, exact)
        # A parabola asks for about half, however far beyond a narrow basin the point is.
        ratio = jnp.where(improved, ratio, jnp.minimum(ratio, 0.5 ** (self.rounds + 1)))
        futile = (best_length > 0) | ~(abs(linear) > resolution(start))
        line = Line(length * ratio, best, best_length, self.rounds + 1)
        is_long = line.rounds >= jnp.where(exact, 2 * _MOST_ROUNDS, _MOST_ROUNDS)
        return line, decided(jnp.where(improved, good, futile) | is_long)
