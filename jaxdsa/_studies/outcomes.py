"""The arrays that a study keeps of its finished swarms."""

import numpy as np

from jaxdsa._core.history import continued, entry_of, slot_of
from jaxdsa._core.run import Run
from jaxdsa._core.state import answer_of
from jaxdsa._problem.layout import array_module
from jaxdsa._stages.stage import Verdict
from jaxdsa._studies.record import Part
from jaxdsa._types import Numbers

FEWEST_DRAWS = 8
"""With fewer fresh draws, a standard error is itself too uncertain to be given."""


def outcome_of(run: Run, verdict: Verdict) -> dict[str, Numbers]:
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
    if (estimate := verdict.estimate) is not None:
        outcome["standard_error"] = xp.where(estimate.count < FEWEST_DRAWS, np.nan, estimate.error)
    return outcome | {"nfev": states.nfev, "nit": states.nit}


def as_part(outcome: Part, rows: np.ndarray, repeats: np.ndarray) -> Part:
    """Keep the first `len(rows)` swarms, with histories that end where the longest run does."""
    part = {name: values[: len(rows)] for name, values in outcome.items()}
    lasts = [slot_of(loops) for loops in part["nit"].tolist()]
    for name in part:
        if name.startswith("history"):
            runs = zip(part[name], lasts, strict=True)
            part[name] = np.stack([continued(run, last, max(lasts) + 1) for run, last in runs])
    return part | {"row": rows, "repeat": repeats}
