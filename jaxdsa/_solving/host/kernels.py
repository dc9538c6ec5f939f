"""The host executor's programs. Small ones run as whole CPU kernels, in the calling thread."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxdsa import algorithms
from jaxdsa._core.driver import Setup
from jaxdsa._jax import versions
from jaxdsa._jax.control import HINTS
from jaxdsa._jax.devices import cpu_device, default_device, on_cpu, usable_cores, working_precision
from jaxdsa._jax.programs import compile_side_by_side, options_taken, own_copy, tuned
from jaxdsa._jax.versions import equations
from jaxdsa._solving.host import replay
from jaxdsa._solving.host.replay import Packed
from jaxdsa._storage.checkpoint import Evaluations
from jaxdsa._types import PyTree

_PLAIN_OPERATIONS = frozenset(
    """abs add add_any and argmax argmin atan2 bitcast_convert_type broadcast_in_dim ceil clamp clz
    closed_call concatenate cond convert_element_type copy cos cumsum custom_jvp_call
    custom_vmap_call div dot_general dynamic_slice dynamic_update_slice eq erf erf_inv exp exp2
    expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul
    ne neg nextafter not optimization_barrier or pad platform_index pow reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin slice split sqrt square
    squeeze stack stop_gradient sub tanh tile transpose unstack while xor""".split()  # noqa: SIM905
).union(HINTS)
"""These primitives can be compiled into one kernel. Sorts, scatters and LAPACK calls cannot."""
_LARGEST_KERNEL = 50_000
"""Swarms of more numbers than this have operations long enough to share among cores."""
_LARGEST_UNOPTIMIZED = 3000
"""The default's code is long, so on so few numbers optimizing it takes longer than it saves."""


@functools.cache
def synchronous_cpu() -> Any:
    """A CPU device whose programs run in the thread that calls them.

    Waking a worker and waiting for it can take as long as a small program does. JAX's own switch,
    `jax_cpu_enable_async_dispatch`, would change the user's programs too.
    """
    return versions.new_synchronous_cpu() or usual_device()


def usual_device() -> Any:
    """JAX's own CPU; or the default device, where `JAX_PLATFORMS` leaves the CPU out."""
    return cpu_device() or default_device()


def _as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark `function` to be compiled as one CPU kernel.

    XLA's runtime hands each operation of a program to a thread pool, which for a swarm's hundred
    tiny operations takes three times as long as doing them. XLA avoids that for small loops by
    marking a call with an attribute. A version that does not know the mark ignores it.
    """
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

    Two kernels run as fast as one, and compile side by side. More save little, and XLA in JAX 0.10
    aborts on some cuts. Unless they are `optimized`, they compile in half the time and take half
    as long again to run.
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


def is_small(setup: Setup, swarms: int) -> bool:
    """Tell whether the swarms run as whole kernels.

    A user's algorithm may need JAX's usual device.
    """
    own = setup.algorithm._portable or type(setup.algorithm) in algorithms._REGISTRY.values()
    return own and swarms * setup.algorithm.footprint(setup.space.dim) <= _LARGEST_KERNEL


def _proceed(*told: Any) -> Packed:
    return replay.propose(replay.take_values(*told))


class HostPrograms:
    def __init__(self, setup: Setup, swarms: int) -> None:
        self._setup, self._device = setup, synchronous_cpu()
        self._start = tuned(replay.start, setup.space.dim, False, None)
        if setup.algorithm._awaits(setup.traits, equalities=0):
            # It proceeds while workers evaluate, and they may have all the cores but one.
            self._proceed = tuned(_proceed, 1, True, None, brief=True)
        elif is_small(setup, swarms):
            numbers = swarms * setup.algorithm.footprint(setup.space.dim)
            is_long_code = isinstance(setup.algorithm, algorithms.AdaptiveDSA)
            optimized = not is_long_code or numbers > _LARGEST_UNOPTIMIZED
            self._proceed = as_two_kernels(replay.take_values, replay.propose, optimized)
        else:
            self._proceed = tuned(_proceed, setup.space.dim, False, None)
            self._device = usual_device()
        self._prepared: set[tuple[int, int] | None] = set()
        """The counts of constraints for which the programs are compiled."""

    def start(self, *arguments: PyTree, compiles_all: bool = False) -> Packed:
        """Call `replay.start`. Without constraints, every program can be compiled beside it."""
        arguments = self._call(jax.device_put, jax.device_get(arguments), self._device)
        if compiles_all and not self._setup.traits.constrained and self._is_new(None):
            start = self._call(self._start.trace, *arguments)
            self._call(self._compile_from, *self._blank(start.out_info), start)
        return self._call(self._start, *arguments)

    def proceed(self, packed: Packed, told: Evaluations, compiles_all: bool = False) -> Packed:
        """Absorb a batch's values, and propose the next batch."""
        if compiles_all and self._is_new(told.constraints and told.constraints.counts):
            self._call(self._compile_from, packed, told)
        return self._call(self._proceed, packed, told)

    def _call(self, program: Callable[..., Any], *arguments: Any) -> Any:
        """Call a float64 program whose arguments lie on the device, whatever the user has set."""
        with working_precision(np.float64):
            if jax.sharding.get_abstract_mesh().empty:
                return program(*arguments)
            # A program must run on the current mesh, and the user's is on other devices.
            with jax.set_mesh(jax.sharding.Mesh([self._device], ("host",))):
                return program(*arguments)

    def _is_new(self, counts: tuple[int, int] | None) -> bool:
        """Say True once for each `counts`, but never on one core, where nothing is gained."""
        if counts in self._prepared:
            return False
        self._prepared.add(counts)
        with on_cpu():
            return usable_cores() > 1

    def _compile_from(self, packed: Packed, told: Evaluations, *others: jax.stages.Traced) -> None:
        """Compile at once the programs of the batches that will follow, one for each kind."""
        traced = {}
        while (outline := packed.outline) not in traced:
            traced[outline] = self._proceed.trace(packed, told)
            packed, told = self._blank(traced[outline].out_info)
        compile_side_by_side([*reversed(traced.values()), *others])

    def _blank(self, like: Packed) -> tuple[Packed, Evaluations]:
        vector = self._call(jax.device_put, np.zeros(like.vector.shape), self._device)
        return Packed(vector, like.outline), replay.blank_batch(self._setup, like.places)
