"""Constraints as one vector of levels, and the augmented Lagrangian that ranks samples by them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context, Measured
from jaxdsa.algorithms._selection import ranks

# These rates were tuned on COCO's instances 1 to 5.
_MULTIPLIER_RATE = 0.2
_PENALTY_RATE = 0.2


def count_of(context: Context) -> int:
    return context.inequalities + context.equalities


def is_equality(context: Context) -> np.ndarray:
    return np.arange(count_of(context)) >= context.inequalities


def levels_of(measured: Measured) -> Array:
    """The inequalities' values and then the equalities'."""
    return jnp.concatenate([measured.inequalities, measured.equalities], axis=-1)


def violations(levels: Array, context: Context) -> Array:
    return jnp.where(is_equality(context), abs(levels), jnp.maximum(levels, 0))


def excesses(levels: Array, context: Context) -> Array:
    """The amount by which each level fails to be feasible."""
    allowed = jnp.zeros(count_of(context), levels.dtype)
    if context.equalities:
        tolerance = jnp.asarray(context.equality_tolerance, levels.dtype)
        tolerances = jnp.broadcast_to(tolerance, (context.equalities,))
        allowed = jnp.concatenate([allowed[: context.inequalities], tolerances])
    return jnp.maximum(violations(levels, context) - allowed, 0)


def _mean_and_deviation(columns: Array) -> tuple[Array, Array]:
    """The mean and the mean absolute deviation of each column's finite entries.

    Nothing is squared, so nothing overflows.
    """
    known = jnp.isfinite(columns)
    count = known.sum(axis=0).astype(columns.dtype)
    mean = jnp.where(known, columns, 0).sum(axis=0) / count
    return mean, jnp.where(known, abs(columns - mean), 0).sum(axis=0) / count


class Lagrangian(NamedTuple):
    """The method of multipliers, with one update a generation.

    Each penalty follows the samples' spread, so that no scaling of the objective or of a
    constraint changes the ranking.
    """

    multipliers: Array
    penalties: Array
    """The weight of each constraint's squared level. It is 0 until it is known."""

    @classmethod
    def begin(cls, context: Context) -> "Lagrangian":
        zeros = jnp.zeros(count_of(context), context.space.dtype)
        return cls(zeros, zeros)

    def updated(self, measured: Measured, pooling: Array, context: Context) -> "Lagrangian":
        levels = levels_of(measured)
        mean, deviation = _mean_and_deviation(levels)
        _, spread = _mean_and_deviation(measured.values + (levels * self.multipliers).sum(axis=1))
        suited = jnp.where(spread > 0, spread, 1) / deviation / deviation
        faded = self.penalties * (suited / self.penalties) ** (_PENALTY_RATE / pooling)
        penalties = jnp.where(self.penalties > 0, faded, suited)
        penalties = jnp.where(jnp.isfinite(penalties), penalties, self.penalties)
        change = _MULTIPLIER_RATE / pooling * penalties * jnp.clip(mean, -deviation, deviation)
        multipliers = self.multipliers + change
        multipliers = jnp.where(is_equality(context), multipliers, jnp.maximum(multipliers, 0))
        multipliers = jnp.where(jnp.isfinite(multipliers), multipliers, self.multipliers)
        return Lagrangian(multipliers, penalties)

    def merits(self, measured: Measured, context: Context) -> Array:
        """Rockafellar's augmented Lagrangian; infinite where something is unknown."""
        slack = jnp.where(self.penalties > 0, -self.multipliers / self.penalties, 0)
        levels = jnp.maximum(levels_of(measured), jnp.where(is_equality(context), -jnp.inf, slack))
        terms = levels * (self.multipliers + self.penalties / 2 * levels)
        merits = measured.values + terms.sum(axis=1)
        return jnp.where(jnp.isfinite(merits), merits, jnp.inf)


def places_by(merits: Array, fitness: Array) -> Array:
    """Rank samples by merit, and by the feasibility rules among those without one."""
    places = jnp.where(merits < jnp.inf, ranks(merits), len(merits) + ranks(fitness))
    return ranks(places)
