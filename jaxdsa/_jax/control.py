"""Control flow under `vmap`, and the hints that XLA needs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._jax import versions

HINTS = "cpu_barrier", "cpu_decided", "never_on_tpu"
"""The names of the operations below, which change no value."""
_MOST_PLAIN_LEAVES = 4


def _refuse_tpu(array: Array) -> Array:
    raise ValueError(
        "On a TPU, constraints and least_squares need float32: a TPU emulates float64 within "
        "float32's range, which leaves no room to rank infeasible points. Turn jax_enable_x64 off, "
        "or pass devices=jax.devices('cpu')."
    )


_barrier = versions.new_hint("cpu_barrier", "cpu", lax.optimization_barrier)
_decided = versions.new_hint(
    "cpu_decided", "cpu", lambda flag: lax.sqrt(flag.astype(np.float32)) > 0
)
never_on_tpu = versions.new_hint("never_on_tpu", "tpu", _refuse_tpu)


def computed_once(array: Array) -> Array:
    """Keep XLA's CPU back end from working `array` out again, unvectorized, in each of its users.

    On an accelerator it does nothing, since there every kernel costs a launch.
    """
    return _barrier(jnp.asarray(array))


def decided(flag: Array) -> Array:
    """Keep XLA's CPU back end from compiling all that leads to `flag` again for each of its users.

    XLA recomputes cheap operations in each fusion that uses them. It never does so for a square
    root, so one here makes it store the flag. A whole kernel could not hold a barrier.
    """
    return _decided(jnp.asarray(flag))


def product(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """Multiply matrices in full precision. The default is TF32 on GPUs and bfloat16 on TPUs."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


@jax.custom_batching.custom_vmap
def highest(values: Array) -> Array:
    """The highest number or flag, over the axes of enclosing `vmap`s too."""
    return values.any() if values.dtype == bool else values.max()


@highest.def_vmap
def _highest_batched(axis_size: int, batched: Any, values: Array) -> tuple[Array, bool]:
    return highest(values), False


def anywhere(flags: Array) -> Array:
    """Tell whether any flag holds, over the axes of enclosing `vmap`s too.

    With a batched test, a loop copies its whole carry at every turn and `cond` runs both arms.
    """
    return highest(jnp.asarray(flags))


def choose(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """Choose between two pytrees, as `jnp.where` does between arrays."""
    if len(jax.tree.leaves(chosen)) > _MOST_PLAIN_LEAVES:
        condition = decided(condition)

    def where(one: Any, other: Any) -> Any:
        if one is other:
            return one
        are_arrays = isinstance(one, Array) and isinstance(other, Array) and not jnp.ndim(condition)
        if are_arrays and (one.shape, one.dtype) == (other.shape, other.dtype):
            return lax.select(condition, one, other)  # far quicker to trace
        return jnp.where(condition, one, other)

    return jax.tree.map(where, chosen, otherwise)


@jax.custom_batching.custom_vmap
def _given_anywhere(flag: Array) -> Array:
    """Give `flag`, knowing that `anywhere(flag)` holds. Outside `vmap` that is a constant."""
    return jnp.ones_like(flag)


@_given_anywhere.def_vmap
def _given_anywhere_batched(axis_size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return flag, True


def masked_cond(condition: Array, change: Callable[[Any], Any], value: Any) -> Any:
    """Give `change(value)` where `condition` holds, and elsewhere `value`.

    A CPU skips the work unless some swarm needs it. A GPU would wait for its host to branch.
    """
    where = jax.jit(lambda flag, value: choose(flag, change(value), value))

    def if_needed(value: Any) -> Any:
        def changed(value: Any) -> Any:
            return where(_given_anywhere(condition), value)

        return lax.cond(anywhere(condition), changed, lambda same: same, value)

    return lax.platform_dependent(value, cpu=if_needed, default=partial(where, condition))
