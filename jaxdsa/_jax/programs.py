"""The compiled programs that a process keeps, and the options with which a CPU compiles them.

Each holds some hundreds of memory mappings, and Linux allows a process 65,530. JAX keeps a
program for as long as its function lives, so each is made from a function of its own.
Traces are never kept on disk, since one cannot tell that a function has been edited since.
"""

import collections
import functools
import math
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxdsa._jax import devices, versions
from jaxdsa._jax.control import computed_once
from jaxdsa._jax.lanes.stepper import uses_lanes
from jaxdsa._jax.versions import equations, under_trace
from jaxdsa._types import PyTree

MOST_KEPT = 40

Built = TypeVar("Built")

_kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()
_LONG_ROW = 256
_TINY_BYTES = 512
"""XLA makes one kernel of a loop that reads and writes less than twice this."""
_LONGEST_PLAIN_SUM = 4096
"""Sums of more terms than this are added as a tree, which is slower but rounds less."""


def signature(arguments: PyTree) -> tuple[Any, ...]:
    """Give the facts that would make JAX compile another program. They refer to no array."""
    leaves, structure = jax.tree.flatten(arguments)
    kinds = ((getattr(one, "shape", ()), getattr(one, "dtype", type(one))) for one in leaves)
    settings = devices.default_float(), devices.on_accelerator(), jax.sharding.get_abstract_mesh()
    return structure, tuple(kinds), *settings


def kept(key: Hashable, build: Callable[[], Built]) -> Built:
    """Give the program for this key, and `build` it unless it is among the most recently used."""
    with _lock:
        if key in _kept:
            _kept.move_to_end(key)
            return _kept[key]
    built = build()
    with _lock:
        built = _kept.setdefault(key, built)
        while len(_kept) > MOST_KEPT:
            _kept.popitem(last=False)
    return built


def own_copy(function: Callable[..., Built]) -> Callable[..., Built]:
    """`function` under a new identity, with which JAX's caches of it are freed."""

    @functools.wraps(function, updated=())
    def copy(*arguments: PyTree) -> Built:
        return function(*arguments)

    return copy


def call(function: Callable[..., Built], *arguments: PyTree) -> Built:
    """`jax.jit(function)(*arguments)`, through a kept program."""
    return kept((function, signature(arguments)), lambda: jax.jit(own_copy(function)))(*arguments)


def compile_side_by_side(programs: list[jax.stages.Traced]) -> None:
    """Compile each program while the next is lowered. The largest should come first.

    Their calls then find them compiled, provided that this thread lowered them.
    """
    *earlier, last = programs
    compile_lowered = devices.with_these_settings(jax.stages.Lowered.compile)
    pool = devices.thread_pool(os.getpid())
    others = [pool.submit(compile_lowered, one.lower()) for one in earlier]
    last.lower().compile()
    for compiling in others:
        compiling.result()


@functools.cache
def _accepts(*options: tuple[str, Any]) -> bool:
    try:
        probe = jax.jit(computed_once, compiler_options=dict(options))
        with devices.on_cpu():
            probe.lower(jax.ShapeDtypeStruct((2,), np.float32)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def options_taken(**options: Any) -> dict[str, Any]:
    """Keep the compiler options that this XLA knows, and that the user's XLA_FLAGS do not set."""
    users = os.environ.get("XLA_FLAGS", "")
    options = {name: value for name, value in options.items() if f"--{name}=" not in users}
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
        # One kernel for a whole loop compiles for twice as long, and suits only a lone small swarm.
        if self.long_rows or self.one_thread:
            passes.append("small-while-loop-hoisting")
        if self.plain_sums:  # a tree's terms are first written to memory
            passes.append("tree_reduction_rewriter")
        # At level 3, LLVM unrolls a sum of 20 or 30 terms instead of vectorizing it. At level 0 it
        # compiles in half the time, but every loop then takes half as long again.
        options = {"xla_disable_hlo_passes": ",".join(passes), "xla_backend_optimization_level": 2}
        if self.plain_sums or not self.long_rows:  # YNNPACK's sums pay only for long rows
            options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
        if self.long_rows:  # it is only a preference, which a CPU without AVX-512 ignores
            options["xla_cpu_prefer_vector_width"] = 512
        if self.brief:  # these take a third off the compilation, on JAX 0.10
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
    function: Callable[..., Any],
    dim: int,
    one_thread: bool,
    arguments: PyTree,
    brief: bool = False,
    device: jax.Device | None = None,
) -> Any:
    """Make a new `jax.jit(function)`.

    As a CPU's outermost program it gets options that suit its `dim` variables, and the sums that
    it makes of its `arguments`, if they are given. Tied to a `device`, it compiles only once,
    whether or not `jax.device_put` has committed an argument to that.
    """
    copy, placing = own_copy(function), dict[str, Any]()
    if device is not None:
        placing["in_shardings"] = versions.on_one_device(device)
    if under_trace() or devices.on_accelerator():
        return jax.jit(copy, **placing)
    in_lanes = short = tiny = False
    if arguments is not None:
        trace = jax.jit(copy).trace(*arguments)
        operations, in_lanes = list(equations(trace)), uses_lanes(trace)
        short = max(map(_terms, operations)) <= _LONGEST_PLAIN_SUM
        tiny = any(map(_is_tiny_loop, operations))
    tuning = Tuning(in_lanes or dim >= _LONG_ROW, one_thread, short, tiny, brief and not in_lanes)
    return jax.jit(copy, compiler_options=tuning.options(), **placing)


def compiled(function: Callable[..., Any], dim: int, one_thread: bool, arguments: PyTree) -> Any:
    """Give the `tuned` function, and keep it for the next call with arguments of the same kind."""
    key = function, one_thread, under_trace(), signature(arguments)
    return kept(key, lambda: tuned(function, dim, one_thread, arguments, brief=dim < _LONG_ROW))


def call_on_cpu(dtype: DTypeLike, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`call` one of the small programs round a search, and give its outputs as NumPy arrays."""
    with devices.on_cpu(), devices.working_precision(dtype):
        return jax.device_get(call(function, *arguments))
