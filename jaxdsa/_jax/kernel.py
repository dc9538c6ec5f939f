"""Small programs that run as whole CPU kernels, in the thread that calls them.

XLA's runtime hands each operation of a program to a thread pool, which for a swarm's hundred tiny
operations takes three times as long as doing them. XLA avoids that for small loops by marking a
call with an attribute, and the same mark serves here. A version that does not know it ignores it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdsa._jax import devices, versions
from jaxdsa._jax.precision import working_precision
from jaxdsa._jax.programs import own_copy
from jaxdsa._jax.tracing import equations
from jaxdsa._jax.tuning import options_taken

_PLAIN_OPERATIONS = frozenset(
    """abs add add_any and argmax argmin atan2 bitcast_convert_type broadcast_in_dim ceil clamp clz
    closed_call concatenate cond convert_element_type copy cos cpu_barrier cpu_decided cumsum
    custom_jvp_call custom_vmap_call
    div dot_general dynamic_slice dynamic_update_slice eq erf erf_inv exp exp2
    expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne
    neg nextafter not optimization_barrier or pad platform_index pow reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze
    stack stop_gradient sub tanh tile transpose unstack while xor""".split()  # noqa: SIM905
)
"""These primitives can be compiled into one kernel. Sorts, scatters and LAPACK calls cannot."""


@functools.cache
def synchronous_cpu() -> Any:
    """A CPU device whose programs run in the thread that calls them.

    Waking a worker and waiting for it can take as long as a small program does. JAX's own switch,
    `jax_cpu_enable_async_dispatch`, would change the user's programs too.
    """
    return versions.new_synchronous_cpu() or usual_device()


def usual_device() -> Any:
    """JAX's own CPU; or the default device, where `JAX_PLATFORMS` leaves the CPU out."""
    return devices.cpu_device() or devices.default_device()


def _as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    inner = jax.jit(own_copy(function))

    def marked(*arguments: Any) -> Any:
        returned = inner(*arguments)
        used = {equation.primitive.name for equation in equations(inner.trace(*arguments))}
        if not used or not used <= _PLAIN_OPERATIONS:
            return returned
        return versions.with_xla_metadata(returned, xla_cpu_small_call="true", inlineable="false")

    return marked


def as_two_kernels(first: Callable[..., Any], second: Callable[..., Any], optimized: bool) -> Any:
    """A new `jax.jit` of `second(first(...))`, where each returns one array in a pytree.

    Two kernels run as fast as one, and compile side by side. Unless they are `optimized`, they
    compile in half the time and take half as long again to run.
    """
    first, second = _as_kernel(first), _as_kernel(second)

    def kernels(*arguments: Any) -> Any:
        return second(first(*arguments))

    options = options_taken(
        xla_cpu_experimental_ynn_fusion_type="",
        xla_cpu_multi_thread_eigen=False,
        # Higher levels and the expensive passes compile for longer, and run no faster.
        xla_backend_optimization_level=int(optimized),
        xla_llvm_disable_expensive_passes=True,
    )
    passes = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    return jax.jit(kernels, compiler_options=options | passes)


def on_device(device: Any, program: Callable[..., Any], *arguments: Any) -> Any:
    """Call a float64 program whose arguments lie on `device`, whatever the user has set."""
    with working_precision(np.float64):
        if jax.sharding.get_abstract_mesh().empty:
            return program(*arguments)
        # A program must run on the current mesh, and the user's is on other devices.
        with jax.set_mesh(jax.sharding.Mesh([device], ("host",))):
            return program(*arguments)
