"""The sentences of a result's message."""

import collections

import numpy as np

from jaxdsa._core.stopping import IDLE_LOOPS, Status
from jaxdsa._stages.findings import FOR_FLOAT64, Findings
from jaxdsa._types import Numbers

STALE_CONSTRAINTS = (
    "fun or a constraint gave other numbers when x was evaluated alone, so the search was misled. "
    "If one reads what the other stores, return both from fun, with has_constraints=True. If fun "
    "is noisy, pass noisy=True."
)
_REASONS = {
    Status.RUNNING: "Still running.",
    Status.BUDGET: "Spent the budget of max_evals evaluations.",
    Status.TARGET: "Reached the target.",
    Status.PATIENCE: "Ran out of patience: the best value stopped improving.",
    Status.LOOPS: "Made the last loop allowed.",
    Status.IDLE: f"Gave up: for {IDLE_LOOPS} loops no candidate was inside the box and allowed.",
    Status.TIME: "Ran out of time (max_time).",
    Status.CALLBACK: "Stopped by the callback.",
    Status.INTERRUPTED: "Interrupted by an exception.",
    Status.POLISHED: "The polish ended before the budget was spent.",
    Status.CONVERGED: "Converged: the last third of the run gained no more than tol.",
    Status.EXHAUSTED: f"Exhausted the integer points: none was new for {IDLE_LOOPS} loops.",
    Status.GRADIENTS: "The polish gave up: every gradient held NaN or infinity.",
}


def sentences_of(findings: Findings, dtype: np.dtype) -> dict[str, Numbers]:
    """Each finding's sentence, and the swarms of which it is true."""
    cure = f"use float64: {FOR_FLOAT64}" if dtype == np.float32 else "rescale it"
    return {
        "The bounds make no box: a side is NaN, or the lower one is higher.": findings.invalid_box,
        "x ran away along an open side: the objective may be unbounded.": findings.runaway,
        STALE_CONSTRAINTS: findings.stale,
        "No point was found that improves on x0, so x is x0.": findings.unmoved,
        "All the starting values were equal, and no better one was found. If fun underflows or "
        f"rounds its changes away, {cure}.": findings.flat,
        f"In {dtype}, fun is too coarse to resolve x well. Subtract its constant part, or "
        f"{cure}.": findings.coarse,
        "That violation is tiny beside the equalities' size: raise equality_tolerance, or scale "
        "them down.": findings.tight,
        "An equality is hardly constrained: lower equality_tolerance.": findings.loose.any(axis=-1),
    }


def message_of(statuses: Numbers, sentences: dict[str, Numbers], nan_count: Numbers) -> str:
    """Say why the runs ended, then each sentence that is true of any. Repeats are counted."""
    statuses = np.ravel(statuses)
    counts = collections.Counter(_REASONS[Status(status)] for status in statuses)
    counts.update({sentence: int(np.sum(where)) for sentence, where in sentences.items()})
    said = [
        sentence if count == len(statuses) else f"{count} of {len(statuses)} runs: {sentence}"
        for sentence, count in counts.items()
        if count
    ]
    if np.any(nan_count):
        said.append(f"{np.sum(nan_count):,} evaluations gave NaN.")
    return " ".join(said)
