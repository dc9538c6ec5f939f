"""The options with which jaxdsa's own programs are compiled for a CPU."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdsa._jax import programs
from jaxdsa._jax.control import computed_once
from jaxdsa._jax.lanes.stepper import uses_lanes
from jaxdsa._jax.tracing import equations, under_trace
from jaxdsa._types import PyTree

_LONG_ROW = 256
_TINY_BYTES = 512
"""XLA makes one kernel of a loop that reads and writes less than twice this."""
_LONGEST_PLAIN_SUM = 4096
"""Sums of more terms than this are added as a tree, which is slower but rounds less."""


@functools.cache
def _accepts(*options: tuple[str, Any]) -> bool:
    try:
        probe = jax.jit(computed_once, compiler_options=dict(options))
        probe.lower(jax.ShapeDtypeStruct((2,), np.float32)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def options_taken(**options: Any) -> dict[str, Any]:
    """Keep the compiler options that this version of XLA knows."""
    return options if _accepts(*options.items()) else dict(filter(_accepts, options.items()))


class Tuning(NamedTuple):
    """What decides a CPU program's compiler options."""

    long_rows: bool
    """True if the last axes are long: there are many variables, or the swarms are in lanes."""
    one_thread: bool
    plain_sums: bool = False
    tiny_loop: bool = False
    """True if XLA may make one kernel of a loop with a barrier, which it then cannot compile."""
    brief: bool = False
    """True if the program is likely to compile for longer than it runs."""

    def options(self) -> dict[str, Any]:
        # Before JAX 0.12, this pass removes `computed_once`.
        passes = [] if self.tiny_loop else ["cse_barrier_expander"]
        if self.one_thread:  # the other cores are busy with programs of their own
            passes.append("cpu-parallel-task-assigner")
        if self.long_rows or self.one_thread:  # one kernel for a loop suits only a lone small swarm
            passes.append("small-while-loop-hoisting")
        if self.plain_sums:  # a tree's terms are first written to memory
            passes.append("tree_reduction_rewriter")
        # At level 3, LLVM unrolls a sum of 20 or 30 terms instead of vectorizing it.
        options = {"xla_disable_hlo_passes": ",".join(passes), "xla_backend_optimization_level": 2}
        if self.plain_sums or not self.long_rows:  # YNNPACK's sums pay only for long rows
            options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
        if self.long_rows:  # it is only a preference, which a CPU without AVX-512 ignores
            options["xla_cpu_prefer_vector_width"] = 512
        elif self.brief:  # these take a third off the compilation, on JAX 0.10
            options["xla_cpu_use_fusion_emitters"] = False
            options["xla_cpu_parallel_codegen_split_count"] = 1
        return options_taken(**options)


def _terms(equation: Any) -> int:
    """Count the numbers that an operation adds up for each one that it gives."""
    if equation.primitive.name == "reduce_sum":
        axes = equation.params["axes"]
    elif equation.primitive.name == "dot_general":  # XLA makes a sum of some
        axes = equation.params["dimension_numbers"][0][0]
    else:
        return 1
    return math.prod(equation.invars[0].aval.shape[axis] for axis in axes)


def _is_tiny_loop(equation: Any) -> bool:
    body = {"while": "body_jaxpr", "scan": "jaxpr"}.get(equation.primitive.name)
    if body is None:
        return False
    inside = equations(equation.params[body])
    held: list[Any] = [one.invars[0].aval for one in inside if one.primitive.name == "cpu_barrier"]
    return bool(held) and max(one.size * one.dtype.itemsize for one in held) < _TINY_BYTES


def tuned(
    function: Callable[..., Any], dim: int, one_thread: bool, arguments: PyTree, brief: bool = False
) -> Any:
    """A new `jax.jit(function)`. As a CPU's outermost program it gets options that suit its
    `dim` variables, and the sums that it makes of its `arguments`, if they are given."""
    copy = programs.own_copy(function)
    if under_trace() or jax.default_backend() != "cpu":
        return jax.jit(copy)
    long_rows, short, tiny = dim >= _LONG_ROW, False, False
    if arguments is not None:
        trace = jax.jit(copy).trace(*arguments)
        operations, long_rows = list(equations(trace)), long_rows or uses_lanes(trace)
        short = max(map(_terms, operations)) <= _LONGEST_PLAIN_SUM
        tiny = any(map(_is_tiny_loop, operations))
    tuning = Tuning(long_rows, one_thread, short, tiny, brief)
    return jax.jit(copy, compiler_options=tuning.options())


def compiled(function: Callable[..., Any], dim: int, one_thread: bool, arguments: PyTree) -> Any:
    """Give the `tuned` function, and keep it for the next call with arguments of the same kind."""
    key = function, one_thread, under_trace(), programs.signature(arguments)
    return programs.kept(key, lambda: tuned(function, dim, one_thread, arguments, brief=True))
