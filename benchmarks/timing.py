"""Timing in turns, so that a machine's changing pace falls on all contenders alike."""

import functools
import statistics
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

from jaxdsa._jax.devices import working_precision

Runner = Callable[[], int]
"""Does the work, waits for it, and returns the evaluations that it made."""


def rates(
    runners: Mapping[Any, Runner], rounds: int, clock: Callable[[], float] = time.perf_counter
) -> dict[Hashable, float]:
    """Warm evaluations per second: the median of `rounds`, after one that compiles."""
    samples: dict[Hashable, list[float]] = {name: [] for name in runners}
    for _ in range(rounds + 1):
        for name, runner in runners.items():
            began = clock()
            samples[name].append(runner() / (clock() - began))
    return {name: statistics.median(found[1:]) for name, found in samples.items()}


def verdict(ratio: float, target: float, at_most: bool = False) -> str:
    met = ratio <= target if at_most else ratio >= target
    return (
        f"{ratio:.2f}× (target {'at most ' * at_most}{target:.3g}×: {'met' if met else 'MISSED'})"
    )


def in_float64(benchmark: Callable[..., Iterator[str]]) -> Callable[..., Iterator[str]]:
    """The benchmark with JAX in float64, which those that follow it do not inherit."""

    @functools.wraps(benchmark)
    def run(*arguments: object) -> Iterator[str]:
        with working_precision("float64"):
            yield from benchmark(*arguments)

    return run
