"""The record and the distinct points at which searches ended, which outlast a restart."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context, Scored, first_lowest
from jaxdsa._core.ranking import feasible_ceiling
from jaxdsa._jax.control import choose
from jaxdsa._problem.objective import Gradients
from jaxdsa.algorithms._adaptive.values import clearly_below

CHECKS = 2
"""The record is evaluated again in so many candidates, to tell a moving objective from noise."""
_SAME_OPTIMUM = 0.01
"""Points this near along every axis, in widths of the box, count as one optimum."""


class Record(NamedTuple):
    best: Scored
    moving: Array
    """True if the objective had changed when the record was last evaluated again."""
    noise: Array
    """The difference between the two values that the record last gave."""
    slack: Array | None = None
    """The change that rounding may explain, as a value is worked out otherwise with a gradient."""

    @classmethod
    def begin(cls, start: Scored, context: Context) -> "Record":
        slack, fitness = None, start.fitness
        if context.gradients is not Gradients.NONE:
            sizes = jnp.where(fitness < feasible_ceiling(fitness.dtype), abs(fitness), 0)
            slack = 64 * np.finfo(fitness.dtype).eps * (sizes / len(sizes)).sum()
        return cls(start.best(), jnp.array(False), jnp.zeros((), fitness.dtype), slack)

    def checked(self, scored: Scored, checking: Array) -> "Record":
        """Judge the record by a batch that, if `checking`, began with `CHECKS` copies of it.

        While the objective moves, old values mean nothing, and the record is the batch's best.
        """
        old, first, second = self.best.fitness, scored.fitness[0], scored.fitness[1]
        changed = clearly_below(jnp.minimum(old, first), jnp.maximum(old, first))
        if self.slack is not None:
            is_clear = (abs(old - first) > self.slack) & (old < feasible_ceiling(old.dtype))
            changed &= is_clear | self.moving  # a moving record is worked out without a gradient
        alike = (first == second) & (first < jnp.inf) & (scored.points[0] == self.best.points).all()
        moving = jnp.where(checking, changed & alike, self.moving)
        is_measured = checking & (jnp.maximum(first, second) < feasible_ceiling(old.dtype))
        noise = jnp.where(is_measured, abs(first - second), self.noise)
        return Record(choose(moving, scored.best(), self.best), moving, noise, self.slack)

    def swamps_differences(self, value: Array) -> Array:
        """Tell whether its noise is over a hundredth of a forward difference taken at `value`."""
        return self.noise > 0.01 * float(np.finfo(value.dtype).eps) ** 0.5 * abs(value)

    def improved_by(self, found: Scored) -> "Record":
        return self._replace(best=self.best.improved_by(found))


def same_optimum(points: Array, point: Array, context: Context) -> Array:
    return abs(context.relative(points - point)).max(axis=-1) < _SAME_OPTIMUM


def archived(archive: Scored, found: Scored, context: Context) -> Scored:
    """Let `found` compete with a row of `archive` at the same optimum, or else with the worst."""
    same = same_optimum(archive.points, found.points, context)
    return offered(archive, found, first_lowest(jnp.where(same, -jnp.inf, -archive.fitness)))


def offered(archive: Scored, found: Scored, row: Array) -> Scored:
    this = jnp.arange(len(archive.fitness), dtype=np.int32) == row
    return archive.improved_by(Scored(found.points, jnp.where(this, found.fitness, jnp.inf)))
