"""The seconds that runs take, with compilation apart."""

import contextlib
import time
from collections.abc import Iterator

import jax
import numpy as np

from jaxdsa._studies.record import Part

_listeners: dict[object, list[tuple[float, float]]] = {}


def _note(event: str, start_time: float, end_time: float, **kwargs: object) -> None:
    if event.startswith("/jax/core/compile/"):
        for spans in list(_listeners.values()):
            spans.append((start_time, end_time))


jax.monitoring.register_event_time_span_listener(_note)


def with_times(part: Part, seconds: float, compile_seconds: float) -> Part:
    """Add times to a part. The runs of one batch share them equally."""
    count = len(part["row"])
    times = {"seconds": seconds, "compile_seconds": compile_seconds}
    return {name: np.full(count, total / count) for name, total in times.items()} | part


class Stopwatch:
    """A clock for a run that compiles as it goes. JAX's own events tell the compilation apart."""

    seconds = compile_seconds = 0.0

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        spans = _listeners[self] = []
        began, reached = time.perf_counter(), time.time()
        try:
            yield
        finally:
            del _listeners[self]
        elapsed = time.perf_counter() - began
        for start, end in sorted(spans):  # a trace may lie within another
            self.compile_seconds += max(end - max(start, reached), 0)
            reached = max(reached, end)
        self.seconds = max(elapsed - self.compile_seconds, 0)
