"""How much each variable matters, by a model of the trials."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._jax import programs
from jaxdsa._jax.devices import usual_promotion
from jaxdsa._problem.space import Space
from jaxdsa.algorithms._bayesian.process import Data, Process, prior, tuned

_MOST_TRIALS, _DRAWS, _TUNING_STEPS = 256, 1024, 40
_LEAST_EXPLAINED = 0.3
"""A model that predicts less of the variance of trials that it has not seen says nothing."""


@usual_promotion()
def _total_effects(data: Data, first: Array, second: Array) -> tuple[Array, Array]:
    """Give Jansen's estimate of each variable's total effect, and the model's quality."""
    dim = first.shape[1]
    process = Process.of(data, tuned(data, prior(dim, False, first.dtype)[0], False, _TUNING_STEPS))
    means = process.means(first)

    def effect(is_own: Array) -> Array:
        return ((process.means(jnp.where(is_own, second, first)) - means) ** 2).mean()

    return jax.lax.map(effect, jnp.eye(dim, dtype=bool)), process.explained()


def importances(space: Space, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give each variable's share of the variance, over the box that these trials span."""
    points, values = space.encode(points[np.isfinite(values)]), values[np.isfinite(values)]
    random, needed = np.random.default_rng(0), 2 * int((space.width > 0).sum()) + 6
    if len(values) < needed or not np.ptp(values):
        raise ValueError(
            f"The trials are too few to tell: it takes {needed} whose values are finite and not "
            f"all equal, and {len(values)} are finite"
        )
    lower, upper = points.min(axis=0), points.max(axis=0)
    middle, unit = lower / 2 + upper / 2, np.where(upper > lower, upper - lower, 1)
    # A search crowds round its best points, so of each small cell only the first trial is sure.
    _, firsts = np.unique(((points - lower) / unit * 20).round(), axis=0, return_index=True)
    others = np.setdiff1d(np.arange(len(points)), firsts)
    count = min(max(len(firsts), needed), _MOST_TRIALS)
    shuffled = np.append(random.permutation(firsts), random.permutation(others))
    rows = np.resize(shuffled, _MOST_TRIALS)
    scaled = (points[rows] - middle) / unit
    data = Data(scaled, values[rows], np.arange(_MOST_TRIALS) < count, space.unordered)
    lower = np.where(space.whole(), space.start_lower, lower)  # End values get their full share.
    upper = np.where(space.whole(), space.start_upper, upper)
    drawn = random.uniform(lower, upper, (2, _DRAWS, space.dim))
    drawn = (space.encode(space.decode(drawn)) - middle) / unit
    effects, explained = programs.call_on_cpu(np.float64, _total_effects, data, *drawn)
    if not explained > _LEAST_EXPLAINED:
        raise ValueError(
            f"The trials are too few to tell: a model of {count} of them predicts only "
            f"{max(explained, 0):.0%} of the variance of their values"
        )
    return effects / effects.sum()
