"""A run's progress as named arrays, which are a checkpoint's format."""

from typing import NamedTuple

import numpy as np

from jaxdsa._core.array_names import Arrays, named_arrays, states_from
from jaxdsa._core.history import History, slot_of
from jaxdsa._core.moments import Moments
from jaxdsa._core.run import Run
from jaxdsa._core.state import State
from jaxdsa._problem.constraints import Levels
from jaxdsa._stages.stage import Verdict
from jaxdsa._types import Numbers, PyTree

_APPRAISAL = "appraisal."
_VERDICT = tuple(f"verdict.{name}" for name in ("status", "final", "count", "mean", "squares"))


class Evaluations(NamedTuple):
    """What the host knows of one batch, with a column or row for each candidate of all swarms."""

    table: Numbers
    """The values in the minimized sign, above a row of each one's `host.replay.Source`."""
    levels: Levels | None = None
    points: Numbers = None
    """The candidates as they were proposed, of shape (R, B, D)."""
    replaced: Numbers = None
    """Points that were evaluated instead, in the user's units; NaN where there is none."""
    slopes: Numbers = None
    """The Jacobian at each swarm's first candidate, where it wants one, as (R, D, 1 + levels)."""


class Saved(NamedTuple):
    run: Run | None
    """The run after its last whole loop, or None until the starting points are evaluated."""
    journal: tuple[Evaluations, ...] = ()
    """The batches that a Python objective has answered since that loop."""
    visited: np.ndarray | None = None
    """An integer search's points, each in a row with its repeat's number, value and levels."""
    verdict: Verdict | None = None
    """What a noisy run's appraisals have concluded."""
    appraisal: "Saved | None" = None
    """The progress of an appraisal that is under way."""


def as_arrays(saved: Saved) -> dict[str, np.ndarray]:
    arrays: dict[str, PyTree] = {"visited": saved.visited}
    for number, batch in enumerate(saved.journal):
        parts = *batch.table, *(batch.levels or (None, None)), batch.points, batch.slopes
        names = "values", "status", "inequalities", "equalities", "points", "slopes"
        arrays |= {
            f"journal.{number}.{name}": part for name, part in zip(names, parts, strict=True)
        }
    if (run := saved.run) is not None:
        arrays |= named_arrays(run.states)
        entries = slot_of(int(run.loop)) + 1
        for name, rows in zip(("best", "nfev", "nit"), run.history, strict=False):
            arrays[f"history.{name}"] = rows[:entries]
        arrays["loop"] = run.loop
    if (verdict := saved.verdict) is not None and verdict.estimate is not None:
        arrays |= dict(zip(_VERDICT, (*verdict[:2], *verdict.estimate), strict=True))
    if saved.appraisal is not None:
        arrays |= {_APPRAISAL + name: array for name, array in as_arrays(saved.appraisal).items()}
    return {name: array for name, array in arrays.items() if array is not None}


def from_arrays(arrays: Arrays, outline: State, with_swarm: bool) -> Saved:
    """Restore all but an appraisal. A LookupError names an array that does not fit `outline`."""
    journal: list[Evaluations] = []
    while f"{(prefix := f'journal.{len(journal)}')}.values" in arrays:
        table, levels = np.stack([arrays[f"{prefix}.values"], arrays[f"{prefix}.status"]]), None
        if f"{prefix}.inequalities" in arrays:
            levels = Levels(arrays[f"{prefix}.inequalities"], arrays[f"{prefix}.equalities"])
        points, slopes = (arrays.get(f"{prefix}.{name}") for name in ("points", "slopes"))
        journal.append(Evaluations(table, levels, points, None, slopes))
    run = verdict = None
    if "loop" in arrays:
        history = History(*(arrays[f"history.{name}"] for name in ("best", "nfev", "nit")))
        run = Run(states_from(arrays, outline, with_swarm), history, arrays["loop"])
    if _VERDICT[0] in arrays:
        status, final, *estimate = (arrays[name] for name in _VERDICT)
        verdict = Verdict(status, final, Moments(*estimate))
    return Saved(run, tuple(journal), arrays.get("visited"), verdict)


def appraisal_arrays(arrays: Arrays) -> Arrays:
    """The arrays of an appraisal that is under way, under the names of a run's own."""
    return {n.removeprefix(_APPRAISAL): a for n, a in arrays.items() if n.startswith(_APPRAISAL)}
