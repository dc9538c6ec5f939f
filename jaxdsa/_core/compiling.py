"""How programs are compiled: the hints and options that XLA's CPU back end needs."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LONG_ROW = 256


def _moved_name(name: str) -> Any:
    """A function that JAX moved from `jax.core` to `jax.extend.core` after 0.7."""
    return getattr(jax.extend.core, name, None) or getattr(jax.core, name)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every operation of a traced function, those in its loops and calls included."""
    yield from jaxpr.eqns
    for inner in _moved_name("subjaxprs")(jaxpr):
        yield from equations(inner)


def under_trace() -> bool:
    """Whether the caller runs inside `jit`, `vmap` or another transformation."""
    with _moved_name("take_current_trace")() as trace:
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
def _accepts(option: str, value: Any) -> bool:
    try:
        probe = jax.jit(computed_once, compiler_options={option: value})
        probe.lower(jax.ShapeDtypeStruct((2,), np.float32)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def options_taken(**options: Any) -> dict[str, Any]:
    """Those of the compiler options that this version of XLA knows."""
    return {option: value for option, value in options.items() if _accepts(option, value)}


def cpu_options(long_rows: bool, one_thread: bool) -> dict[str, Any]:
    passes = ["cse_barrier_expander"]  # before JAX 0.12, it removes `computed_once`
    if one_thread:  # the other cores are busy with programs of their own
        passes.append("cpu-parallel-task-assigner")
    elif long_rows:  # a loop made into one kernel runs on one core
        passes.append("small-while-loop-hoisting")
    options = {"xla_disable_hlo_passes": ",".join(passes)}
    if not long_rows:  # YNNPACK's sums cost more to call than short rows take to add
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    return options_taken(**options)


def compiled(function: Callable[..., Any], dim: int, one_thread: bool = False) -> Any:
    """`jax.jit(function)`, tuned to `dim` variables where it is a CPU's outermost program."""
    tuned = not under_trace() and jax.default_backend() == "cpu"
    return _jit(function, (dim >= _LONG_ROW, one_thread) if tuned else None)


@functools.cache
def _jit(function: Callable[..., Any], tuning: tuple[bool, bool] | None) -> Any:
    return jax.jit(function, compiler_options=None if tuning is None else cpu_options(*tuning))
