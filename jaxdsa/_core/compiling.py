"""How programs are compiled: the hints and options that XLA's CPU back end needs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LIBRARY_FUSIONS = "xla_cpu_experimental_ynn_fusion_type"
_PRODUCTS_ONLY = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
_SKIPPED_PASSES = "xla_disable_hlo_passes"


def moved_name(name: str) -> Any:
    """A function that JAX moved from `jax.core` to `jax.extend.core` after 0.7."""
    return getattr(jax.extend.core, name, None) or getattr(jax.core, name)


def under_trace() -> bool:
    """Whether the caller runs inside `jit`, `vmap` or another transformation."""
    with moved_name("take_current_trace")() as trace:
        return type(trace).__name__ != "EvalTrace"


def computed_once(array: Array) -> Array:
    """Keep XLA from working `array` out again, unvectorized, inside each of its users."""
    return lax.optimization_barrier(array)


def product(left: Array, right: Array) -> Array:
    """`left @ right` in full precision; the default is TF32 on GPUs and bfloat16 on TPUs."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


@jax.custom_batching.custom_vmap
def anywhere(flags: Array) -> Array:
    """`flags.any()`, over the axes of enclosing `vmap`s too.

    With a batched test, a loop copies its whole carry at every turn and `cond` runs both arms.
    """
    return flags.any()


@anywhere.def_vmap
def _anywhere_batched(axis_size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False


def choose(condition: Array, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def rarely(condition: Array, change: Callable[[Any], Any], value: Any) -> Any:
    """`change(value)` where `condition` holds, else `value`.

    A CPU skips the work unless some swarm needs it. A GPU would wait for its host to branch.
    """
    always = jax.jit(lambda value: choose(condition, change(value), value))

    def if_needed(value: Any) -> Any:
        return lax.cond(anywhere(condition), always, lambda same: same, value)

    return lax.platform_dependent(value, cpu=if_needed, default=always)


@functools.cache
def _accepts(option: str, value: str) -> bool:
    try:
        probe = jax.jit(computed_once, compiler_options={option: value})
        probe.lower(jax.ShapeDtypeStruct((2,), np.float32)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def cpu_options(one_thread: bool) -> dict[str, str]:
    """Compiler options for the CPU, as far as this version of XLA takes them.

    YNNPACK's reductions cost more to call than short rows take to add. Before JAX 0.12 a pass
    removes `computed_once`. A program that shares the cores with others of its kind gains nothing
    from splitting its operations over them.
    """
    passes = ["cse_barrier_expander"] * _accepts(_SKIPPED_PASSES, "cse_barrier_expander")
    passes += ["cpu-parallel-task-assigner"] * one_thread
    options = {_SKIPPED_PASSES: ",".join(passes)} if passes else {}
    if _accepts(_LIBRARY_FUSIONS, _PRODUCTS_ONLY):
        options[_LIBRARY_FUSIONS] = _PRODUCTS_ONLY
    return options


def compiled(function: Callable[..., Any], one_thread: bool = False) -> Any:
    """`jax.jit(function)`, tuned for a CPU where it is the outermost program."""
    return _jit(function, not under_trace() and jax.default_backend() == "cpu", one_thread)


@functools.cache
def _jit(function: Callable[..., Any], tuned: bool, one_thread: bool) -> Any:
    return jax.jit(function, compiler_options=cpu_options(one_thread) if tuned else None)
