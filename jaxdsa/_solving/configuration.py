"""The algorithm and the limits that a call asks for."""

import functools

import jax

from jaxdsa import _checks as checks
from jaxdsa import algorithms
from jaxdsa._core import memory
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.driver import Setup
from jaxdsa._core.state import Limits
from jaxdsa._core.streaming import streams
from jaxdsa._problem.numbers import minimized
from jaxdsa._problem.objective import Traits
from jaxdsa._problem.space import Space
from jaxdsa._types import Count, Real

_named = functools.lru_cache(algorithms.get)


def as_algorithm(algorithm: object) -> Algorithm:
    if isinstance(algorithm, type) and issubclass(algorithm, Algorithm):
        return algorithm()
    if isinstance(algorithm, str):
        return _named(algorithm)
    if not isinstance(algorithm, Algorithm):
        raise ValueError(
            f"algorithm must be a name, such as 'dsa', or a configuration, such as "
            f"jaxdsa.DSA(population=20); got {algorithm!r}"
        )
    return algorithm


def algorithm_for(
    algorithm: object, space: Space, swarms: int, compiled: Traits | None = None
) -> Algorithm:
    """One configuration, of which `swarms` fit in memory. Only a `compiled` problem can stream."""
    chosen = as_algorithm(algorithm)
    if any(getattr(setting, "ndim", 0) for setting in jax.tree.leaves(chosen)):
        raise ValueError(
            "algorithm has an array for a setting. Sweep settings with a Study, or with jax.vmap "
            "over the configuration."
        )
    streamed = compiled is not None and streams(chosen, space, compiled)
    memory.check_fits(chosen, space.dim, space.dtype, swarms, streamed)
    return chosen


def limits_for(
    setup: Setup,
    max_evals: Count | None,
    patience: Count | None,
    target: Real | None,
    tol: Real | None,
    maximize: bool,
) -> Limits:
    if tol is not None and setup.traits.noisy:
        raise ValueError("tol compares single values, which noise makes meaningless: use patience")
    limits = Limits.of(setup.space.dtype, max_evals, None, patience, target, tol)
    if target is not None:
        limits = limits._replace(target=minimized(limits.target, maximize))
    return limits


def swarm_count(repeats: Count | None) -> int:
    return 1 if repeats is None else checks.whole_number("repeats", repeats)
