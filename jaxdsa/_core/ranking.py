"""The order of evaluated points: feasible before infeasible, and NaN last."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import Scored
from jaxdsa._core.state import Best


def _lift(violations: Array) -> Array:
    """Violations, in order, above every feasible fitness; they lose 4 bits of precision."""
    whole: Any = np.int32 if violations.dtype == np.float32 else np.int64
    floor = feasible_ceiling(violations.dtype).view(whole) + whole(1)
    bits = lax.bitcast_convert_type(violations, whole)
    return lax.bitcast_convert_type((bits >> 4) + floor, violations.dtype)


def feasible_ceiling(dtype: np.dtype) -> np.ndarray:
    return np.asarray(2.0 ** (np.finfo(dtype).maxexp * 3 // 4), dtype)


def fitness_of(values: Array, violations: Array | None) -> Array:
    """Deb's feasibility rules as one number that never changes, so algorithms may store it."""
    largest = np.finfo(values.dtype).max
    if violations is None:
        fitness = jnp.clip(values, -largest, largest)
    else:
        feasible = jnp.clip(values, -largest, feasible_ceiling(values.dtype))
        fitness = jnp.where(violations > 0, _lift(violations), feasible)
    return jnp.where(jnp.isnan(values), jnp.inf, fitness)


def best_of(points: Array, values: Array, violations: Array | None) -> Best:
    """The best of a batch, exactly. Candidates that were not evaluated have the value NaN."""
    fitness = fitness_of(values, None)
    if violations is not None:
        violations = jnp.where(jnp.isnan(values), jnp.inf, violations)
        fitness = jnp.where(violations == violations.min(), fitness, jnp.inf)
    best = Scored(points, fitness)
    while best.fitness.ndim:  # axis by axis, so that XLA shares what an algorithm works out too
        best = best.best()
    point, lowest = best
    # Undo the clipping of infinite values.
    value = jnp.where(abs(lowest) == np.finfo(values.dtype).max, lowest * jnp.inf, lowest)
    value = jnp.where(lowest == jnp.inf, jnp.nan, value)
    return Best(point, value, None if violations is None else violations.min())


def outranks(new: Best, old: Best) -> Array:
    """Whether `new` is strictly better."""
    better = new.value < old.value
    if new.violation is not None and old.violation is not None:
        better = jnp.where(new.violation == old.violation, better, new.violation < old.violation)
    return ~jnp.isnan(new.value) & (better | jnp.isnan(old.value))
