"""Whether a run fits on its device, and which executor takes it. Its arguments alone decide."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.driver import Setup
from jaxdsa._core.history import Run
from jaxdsa._core.run import LoopForm, advance, begin, traced_for
from jaxdsa._core.state import Limits
from jaxdsa._jax import devices
from jaxdsa._jax.devices import device_memory, on_accelerator, working_precision
from jaxdsa._jax.random import Words
from jaxdsa._jax.sharding import is_sharded
from jaxdsa._jax.versions import under_trace
from jaxdsa._problem.bounds import Box
from jaxdsa._problem.problem import Problem
from jaxdsa._problem.traced import CHUNK_BYTES, TracedProblem
from jaxdsa._solving.host.kernels import is_small
from jaxdsa._solving.options import Options

_BOOKKEEPING_BYTES = 32 * 2**10
_STREAMED_VECTORS = 48
"""Copies of the weights in a streamed run: its space, its states, its finalists and their work."""
_MOST_LOOPS = 5000
"""On a CPU, a longer run repays the seconds that fusing takes to compile."""
_MOST_LOOPS_BESIDE_ACCELERATOR, _MOST_NUMBERS_BESIDE_ACCELERATOR = 50_000, 500_000
"""Ten times a CPU's limits, as fusing compiles for longer there and a small loop gains less.

They are estimates, which have not been tuned on an accelerator.
"""


def swarm_bytes(algorithm: Algorithm, dim: int, dtype: DTypeLike) -> int:
    """A quick estimate that errs high: a swarm's arrays going into and out of a loop."""
    return 2 * algorithm.footprint(dim) * np.dtype(dtype).itemsize + _BOOKKEEPING_BYTES


def compiled_bytes(algorithm: Algorithm, dim: int, dtype: DTypeLike, swarms: int) -> int:
    """Ask XLA how many bytes a run needs on this device, apart from its objective's."""

    def whole_run(algorithm: Algorithm, problem: TracedProblem, keys: Words) -> Run:
        return advance(
            algorithm,
            problem,
            begin(algorithm, problem, keys, Limits.of(dtype)),
            LoopForm.on_device(),
        )

    with working_precision(dtype):
        objective = Problem(jnp.sum, Box(0, np.ones(dim)), dtype=dtype)._objective
        problem = traced_for(algorithm, objective, swarms)
        keys = jax.ShapeDtypeStruct((swarms, 2), np.uint32)
        used: Any = jax.jit(whole_run).lower(algorithm, problem, keys).compile().memory_analysis()
    return used.temp_size_in_bytes + used.output_size_in_bytes


def streamed_bytes(dim: int, dtype: DTypeLike, swarms: int) -> int:
    """A quick estimate for swarms that never store their population."""
    return swarms * _STREAMED_VECTORS * dim * np.dtype(dtype).itemsize + CHUNK_BYTES


def check_fits(
    algorithm: Algorithm, dim: int, dtype: DTypeLike, swarms: int = 1, streamed: bool = False
) -> None:
    """Refuse a run that its device cannot hold. Near the limit, XLA's own analysis decides."""
    needed, limit = swarms * swarm_bytes(algorithm, dim, dtype), device_memory()
    if streamed:
        needed = streamed_bytes(dim, dtype, swarms)
    elif limit / 2 < needed < 8 * limit and not under_trace():
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # XLA may refuse it outright
            needed = compiled_bytes(algorithm, dim, dtype, swarms)
    if needed > limit:
        raise ValueError(
            f"{algorithm.name} with population {algorithm.size(dim):,} in {dim:,} dimensions and "
            f"repeats={swarms:,} needs about {needed / 2**30:,.1f} GiB of memory; the limit is the "
            f"device's {limit / 2**30:,.1f} GiB. Lower {'population or ' * (not streamed)}repeats."
        )


def _is_small_run(setup: Setup, limits: Limits, swarms: int) -> bool:
    """Tell whether the run should end sooner if its algorithm stays apart, on the CPU."""
    algorithm, dim = setup.algorithm, setup.space.dim
    loops = swarms * (int(limits.max_evals) // algorithm.size(dim))
    is_modelled = setup.traits.scope.is_modelled and swarms == 1
    if not on_accelerator():
        is_light = is_small(setup, swarms) or is_modelled
        return swarms == 1 and loops <= _MOST_LOOPS and is_light
    return (
        devices.cpu_device() is not None
        and loops <= _MOST_LOOPS_BESIDE_ACCELERATOR
        and (is_modelled or swarms * algorithm.footprint(dim) <= _MOST_NUMBERS_BESIDE_ACCELERATOR)
    )


def fuses(options: Options, setup: Setup, problem: TracedProblem, limits: Limits) -> bool:
    """Choose between the compiled executor and the host's, by the rule in `docs/scaling.md`."""
    has_own_devices = is_sharded(problem)
    if has_own_devices and options.chosen_devices:
        raise ValueError(
            "fun or its data already has a mesh or devices of its own, or a mesh is current. "
            "Leave devices out, and the run uses those; or pass data that are not sharded."
        )
    if options.fused is not None:
        return options.fused
    if options.trials:
        return False
    if has_own_devices or options.chosen_devices:
        return True
    return not _is_small_run(setup, limits, options.swarms)
