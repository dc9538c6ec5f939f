"""The arrays that a study keeps of its finished swarms, with the seconds that they took."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.history import Run, continued, entry_of, slot_of
from jaxdsa._core.state import answer_of
from jaxdsa._problem.layout import array_module
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._stages.stage import Termination
from jaxdsa._studies.record import Part
from jaxdsa._types import Numbers

FEWEST_DRAWS = 8
"""With fewer fresh draws, a standard error is itself too uncertain to be given."""

_listeners: dict[object, list[tuple[float, float]]] = {}


def outcome_of(run: Run, termination: Termination) -> dict[str, Numbers]:
    """Give a run's arrays, with one swarm in each row. It works in a trace and on the host."""
    states, answer, history = run.states, answer_of(run.states), run.history._asdict()
    xp = array_module(answer.value)
    # A swarm's entries from its last loop on hold its answer, whatever its company did meanwhile.
    is_last = run.history.nit >= states.nit[None]
    for name, last in zip(("best", "nfev"), entry_of(states), strict=False):
        history[name] = xp.where(is_last, last[None], history[name])
    outcome = {f"history_{name}": rows.T for name, rows in history.items() if rows is not None}
    outcome |= {"best": answer.value, "x": answer.point, "nan_count": states.nan_count}
    if answer.violation is not None:
        outcome["violation"] = answer.violation
    if (estimate := termination.estimate) is not None:
        outcome["standard_error"] = xp.where(estimate.count < FEWEST_DRAWS, np.nan, estimate.error)
    return outcome | {"nfev": states.nfev, "nit": states.nit}


def as_part(
    outcome: Part, rows: np.ndarray, repeats: np.ndarray, seconds: float, compile_seconds: float
) -> Part:
    """Label the swarms, and end their histories where the longest run does.

    The runs of one batch share its times equally.
    """
    times = {"seconds": seconds, "compile_seconds": compile_seconds}
    part = {name: np.full(len(rows), total / len(rows)) for name, total in times.items()} | outcome
    lasts = [slot_of(loops) for loops in part["nit"].tolist()]
    for name in part:
        if name.startswith("history"):
            runs = zip(part[name], lasts, strict=True)
            part[name] = np.stack([continued(run, last, max(lasts) + 1) for run, last in runs])
    return part | {"row": rows, "repeat": repeats}


def constraints_at(problem: TracedProblem, points: Array) -> dict[str, Array]:
    """Evaluate the constraints, unless that takes an objective that is noisy or calls the host."""
    if not any(isinstance(one.shapes, tuple) for one in problem.values.values()):
        separate = problem.constraints
        return {} if separate is None else jax.vmap(separate)(points)._asdict()
    if problem.traits.keyed or problem.calls_the_host:
        return {}

    def at(point: Array) -> dict[str, Array]:
        _, constraints = TracedProblem.evaluate(problem, point[None], jnp.zeros((1, 2), np.uint32))
        assert constraints is not None
        return {name: rows[0] for name, rows in constraints._asdict().items()}

    return jax.vmap(at)(points)


def _note(event: str, start_time: float, end_time: float, **kwargs: object) -> None:
    if event.startswith("/jax/core/compile/"):
        for spans in list(_listeners.values()):
            spans.append((start_time, end_time))


jax.monitoring.register_event_time_span_listener(_note)


def timed(run: Callable[[], Part]) -> tuple[Part, float, float]:
    """Make a run, and give its seconds and those of compiling, which JAX's events tell apart."""
    spans = _listeners[run] = []
    began, reached = time.perf_counter(), time.time()
    try:
        outcome = run()
    finally:
        del _listeners[run]
    elapsed, compiling = time.perf_counter() - began, 0.0
    for start, end in sorted(spans):  # a trace may lie within another
        compiling += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return outcome, max(elapsed - compiling, 0), compiling
