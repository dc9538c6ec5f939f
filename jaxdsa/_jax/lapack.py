"""Keeping clear of a deadlock in the CPU linear algebra of some versions of jaxlib.

Given a batch of matrices, a thread of XLA's pool hands them to the pool and waits. When as many
such batches run at once as there are cores, no thread is left to do the work.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import core

from jaxdsa._jax import versions

_ROUTINES = frozenset(
    one for one in vars(jax.lax.linalg).values() if isinstance(one, core.Primitive)
)


def _matrix_counts(equations: Iterator[Any]) -> Iterator[int]:
    if versions.LAPACK_CAN_HANG:
        for equation in equations:
            if equation.primitive in _ROUTINES:
                yield math.prod(equation.invars[0].aval.shape[:-2])


def hangs_if_mapped(equations: Iterator[Any]) -> bool:
    """Tell whether `vmap` would give batches to LAPACK, of which XLA may run several at once."""
    return any(_matrix_counts(equations))


def hangs_in_threads(equations: Iterator[Any]) -> bool:
    """Tell whether a CPU program gives batches to LAPACK. Two such must not run at once."""
    return any(size > 1 for size in _matrix_counts(equations))


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` loop over `function` on a CPU. The loop has no reverse mode of its own."""
    looped = jax.custom_jvp(jax.custom_batching.sequential_vmap(function))
    looped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    if jax.default_backend() == "cpu":
        return looped
    # Beside an accelerator, only the compiler knows which device will run the work.
    return functools.partial(jax.lax.platform_dependent, cpu=looped, default=function)
