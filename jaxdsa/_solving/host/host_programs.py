"""The programs of a host run, and the device that they run on."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdsa import algorithms
from jaxdsa._core.driver import Setup
from jaxdsa._core.state import Limits, State
from jaxdsa._jax.kernel import as_two_kernels, on_device, synchronous_cpu, usual_device
from jaxdsa._jax.precision import working_precision
from jaxdsa._jax.random import Words
from jaxdsa._jax.threads import compile_side_by_side, usable_cores
from jaxdsa._jax.tuning import tuned
from jaxdsa._problem.constraints import Levels
from jaxdsa._solving.host import replay
from jaxdsa._solving.host.packed import Packed
from jaxdsa._storage.saved import Evaluations
from jaxdsa._types import PyTree

_LARGEST_KERNEL = 50_000
"""Swarms of more numbers than this have operations long enough to share among cores."""
_LARGEST_UNOPTIMIZED = 3000
"""The default's code is long, so on so few numbers optimizing it takes longer than it saves."""


class Told(NamedTuple):
    """Waiting swarms, and what is known of their batch: the arguments of `replay.take_values`."""

    packed: Packed
    batch: Evaluations


def blank_batch(places: Any, counts: tuple[int, int] | None) -> Evaluations:
    """A batch of which nothing is known, for the `replay.Waiting` swarms at these places."""
    swarms, rows = places.wanted.shape[0], math.prod(places.wanted.shape)
    levels = counts and Levels(*(np.zeros((rows, count)) for count in counts))
    shape = swarms, places.points.shape[-1], 1 + sum(counts or ())
    slopes = None if places.sloped is None else np.zeros(shape)
    return Evaluations(np.zeros((2, rows)), levels or None, slopes=slopes)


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
        self._start = tuned(replay.start, setup.space.dim, False, None)
        if is_small(setup, swarms):
            numbers = swarms * setup.algorithm.footprint(setup.space.dim)
            is_long_code = isinstance(setup.algorithm, algorithms.AdaptiveDSA)
            optimized = not is_long_code or numbers > _LARGEST_UNOPTIMIZED
            self._proceed = as_two_kernels(replay.take_values, replay.propose, optimized)
            self._device = synchronous_cpu()
        else:
            self._proceed = tuned(_proceed, setup.space.dim, False, None)
            self._device = usual_device()
        self._prepared: set[tuple[int, int] | None] = set()
        """The counts of constraints for which the programs are compiled."""

    def start(
        self, setup: Setup, limits: Limits | None, origins: State | Words, points: np.ndarray | None
    ) -> Packed:
        return on_device(self._device, self._start, *self._placed(setup, limits, origins, points))

    def proceed(self, told: Told) -> Packed:
        """Absorb a batch's values, and propose the next batch."""
        return on_device(self._device, self._proceed, *told)

    def compile_before_start(self, setup: Setup, limits: Limits, keys: Words) -> None:
        """Compile every program of a run without constraints, whose counts are not known yet."""

        def compile_all() -> None:
            start = self._start.trace(*self._placed(setup, limits, keys, None))
            self._compile_from(self._blank(start.out_info, None), start)

        if self._is_new(None):
            on_device(self._device, compile_all)

    def compile_ahead(self, told: Told) -> None:
        """Compile the programs of all the batches that will follow, at once.

        Each kind has its own.
        """
        if self._is_new(told.batch.levels and told.batch.levels.counts):
            on_device(self._device, self._compile_from, told)

    def _is_new(self, counts: tuple[int, int] | None) -> bool:
        """Say True once for each `counts`.

        With one core, programs may as well compile when called.
        """
        if counts in self._prepared:
            return False
        self._prepared.add(counts)
        return usable_cores() > 1

    def _compile_from(self, told: Told, *others: jax.stages.Traced) -> None:
        traced = {}
        while (outline := told.packed.outline) not in traced:
            traced[outline] = self._proceed.trace(*told)
            told = self._blank(traced[outline].out_info, told.batch.levels)
        compile_side_by_side([*reversed(traced.values()), *others])

    def _placed(self, *arguments: PyTree) -> PyTree:
        on_host = jax.device_get(arguments)
        with working_precision(np.float64):
            return jax.device_put(on_host, self._device)

    def _blank(self, like: Packed, levels: Levels | None) -> Told:
        vector = jax.device_put(np.zeros(like.vector.shape), self._device)
        batch = blank_batch(like.outline.places[-1], levels and levels.counts)
        return Told(Packed(vector, like.outline), batch)
