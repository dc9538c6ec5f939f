"""The order of evaluated points: feasible before infeasible, and NaN last.

An infeasible point is ranked by its violation even if its value is NaN, since many objectives are
undefined just where their constraints fail.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import Scored, first_lowest
from jaxdsa._core.state import Incumbent
from jaxdsa._jax.control import never_on_tpu
from jaxdsa._types import ArrayModule, Numbers


def _lift(violations: Array) -> Array:
    """Violations, in order, above every feasible fitness; they lose 4 bits of precision."""
    whole: Any = np.int32 if violations.dtype == np.float32 else np.int64
    if whole is np.int64:
        violations = never_on_tpu(violations)
    floor = feasible_ceiling(violations.dtype).view(whole) + whole(1)
    bits = lax.bitcast_convert_type(violations, whole)
    return lax.bitcast_convert_type((bits >> 4) + floor, violations.dtype)


def feasible_ceiling(dtype: np.dtype) -> np.ndarray:
    return np.asarray(2.0 ** (np.finfo(dtype).maxexp * 3 // 4), dtype)


def fitness_of(values: Array, violations: Array | None) -> Array:
    """Deb's feasibility rules as one number that never changes, so algorithms may store it."""
    largest = np.finfo(values.dtype).max
    if violations is None:
        return jnp.where(jnp.isnan(values), jnp.inf, jnp.clip(values, -largest, largest))
    feasible = jnp.clip(values, -largest, feasible_ceiling(values.dtype))
    fitness = jnp.where(violations > 0, _lift(violations), feasible)
    tells_nothing = jnp.isnan(values) & ((violations == 0) | (violations == jnp.inf))
    return jnp.where(tells_nothing, jnp.inf, fitness)


def best_of(points: Array, values: Array, violations: Array | None) -> Incumbent:
    """The best of a batch, exactly. What was not evaluated is NaN, and violates infinitely."""
    if violations is not None:
        return _best_by_violation(
            points.reshape(-1, points.shape[-1]), values.ravel(), violations.ravel()
        )
    best = Scored(points, fitness_of(values, None))
    while best.fitness.ndim:  # axis by axis, so that XLA shares what an algorithm works out too
        best = best.best()
    point, lowest = best
    # Undo the clipping of infinite values.
    infinite = jnp.where(lowest > 0, jnp.inf, -jnp.inf)
    value = jnp.where(abs(lowest) == np.finfo(values.dtype).max, infinite, lowest)
    return Incumbent(point, jnp.where(lowest == jnp.inf, jnp.nan, value), None)


def ranked_violation(xp: ArrayModule, values: Numbers, violations: Numbers) -> Numbers:
    """A feasible point without a value is of no use, so it ranks below every other."""
    return xp.where(xp.isnan(values) & (violations == 0), xp.inf, violations)


def _best_by_violation(points: Array, values: Array, violations: Array) -> Incumbent:
    violations = ranked_violation(jnp, values, violations)
    fitness = jnp.where(violations == violations.min(), fitness_of(values, None), jnp.inf)
    index = first_lowest(jnp.where(fitness.min() < jnp.inf, fitness, violations))
    return Incumbent(points[index], values[index], violations[index])


def outranks(xp: ArrayModule, new: Incumbent, old: Incumbent) -> Numbers:
    """Tell whether `new` is strictly better."""
    better = (new.value < old.value) | (xp.isnan(old.value) & ~xp.isnan(new.value))
    if new.violation is None or old.violation is None:
        return better
    return xp.where(new.violation == old.violation, better, new.violation < old.violation)


def distinct(
    points: Numbers,
    fitness: Numbers,
    width: Numbers,
    radius: float,
    tolerance: float,
    constrained: bool = False,
) -> list[int]:
    """Pick the points with no better one kept within `radius` widths, as indices, best first."""
    ceiling = feasible_ceiling(fitness.dtype) if constrained else np.finfo(fitness.dtype).max
    scaled = points / np.where(width > 0, width, 1)
    kept: list[int] = []
    for index in np.argsort(fitness, kind="stable").tolist():
        if not fitness[index] < ceiling or (kept and fitness[index] > fitness[kept[0]] + tolerance):
            break
        if not (np.linalg.norm(scaled[kept] - scaled[index], axis=1) <= radius).any():
            kept.append(index)
    return kept
