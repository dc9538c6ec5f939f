"""A checkpoint's file, and a run's progress as the named arrays that it holds."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxdsa._core.history import History, Run, slot_of
from jaxdsa._core.state import Moments, State
from jaxdsa._problem.constraints import ConstraintValues
from jaxdsa._stages.stage import Termination
from jaxdsa._storage import archive
from jaxdsa._storage.migrations import CHECKPOINT, Document
from jaxdsa._types import FilePath, Numbers, PyTree

Arrays = Mapping[str, np.ndarray]
VALUE, SOURCE = range(2)
"""The rows of a batch's table."""
CALL, NO_CALL = 1.0, 2.0
"""A value comes from a call, or is remembered or skipped as infeasible. Until then it has 0."""
_NAMES = {
    "nfev": "nfev",
    "nit": "nit",
    "nan_count": "nan_count",
    "_incumbent": "best.point best.value best.violation",
    "_improved_at": "improved_at",
    "_evaluated_at": "evaluated_at",
    "_key": "key",
    "_plateau": "plateau.value plateau.nfev plateau.nit",
    "_trend": """trend.point trend.value trend.violation trend.loop.count trend.loop.mean
        trend.loop.squares trend.window.count trend.window.mean trend.window.squares
        trend.window_start trend.best_window trend.stalled trend.next_test""",
    "_survey": "survey.highest survey.equalities",
    "_njev": "njev",
    "_descent": "descent",
    "_tally": "tally.at_best tally.total",
    "_finished": "finished",
}
"""For each field of the state, the names of its arrays in order. They are the stored format."""
_FIELDS = "swarm", *_NAMES
_DERIVED = ("_plateau", "_trend", "_descent", "_tally")
"""If a file lacks these, `driver.completed` or a new swarm supplies them."""
_UNKNOWN = {"_survey": np.nan, "_njev": 0}
_TERMINATION_NAMES = [f"verdict.{name}" for name in ("status", "final", "count", "mean", "squares")]
_JOURNAL_NAMES = "values", "status", "inequalities", "equalities", "points", "slopes"


class CheckpointFile:
    def __init__(self, path: FilePath) -> None:
        """Refuse at once a path that could not be written later."""
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"checkpoint must be the path of a file, got {path!r}")
        self.path = Path(path).expanduser()
        if self.path.is_dir():
            raise ValueError(f"checkpoint must name a file, but {self.path} is a folder")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(f"checkpoint cannot be written at {self.path}: {error}") from error
        if not os.access(self.path.parent, os.W_OK):
            raise ValueError(f"checkpoint cannot be written: {self.path.parent} is read-only")

    def read(self) -> Document | None:
        """Read the checkpoint in the newest format, or give None if nothing is stored yet."""
        if not self.path.exists() or self.path.stat().st_size == 0:
            return None
        return CHECKPOINT.upgraded(self.path, Document(*archive.read_arrays(self.path)))

    def write(self, document: Document) -> None:
        archive.write_arrays(self.path, CHECKPOINT.stamp | document.header, document.arrays)

    def refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"checkpoint {self.path} belongs to a different call: {cause}. It is left as it is; "
            "repeat that call, or choose another file."
        )


def _named(states: State, field: str) -> tuple[dict[str, PyTree], PyTree]:
    """Give a field's leaves by their stored names, and its structure."""
    if (part := getattr(states, field)) is None or field == "swarm":
        leaves, structure = jax.tree.flatten(part)
        return {f"{field}.{number}": leaf for number, leaf in enumerate(leaves)}, structure
    leaves, structure = jax.tree.flatten(part, is_leaf=lambda leaf: leaf is None)
    return dict(zip(_NAMES[field].split(), leaves, strict=True)), structure


def _states_from(arrays: Arrays, outline: State, with_swarm: bool) -> State:
    """Restore states of the shapes in `outline`. A LookupError names an array that does not fit."""

    def fitting(name: str, leaf: PyTree, fill: float | None = None) -> np.ndarray | None:
        if leaf is None:
            return None
        shape = *arrays["nfev"].shape, *leaf.shape
        if name not in arrays and fill is not None:
            return np.full(shape, fill, leaf.dtype)
        if name not in arrays or arrays[name].shape != shape:
            raise LookupError(name)
        return arrays[name]

    fields: dict[str, PyTree] = dict.fromkeys(_FIELDS)
    for field in _FIELDS if with_swarm else _NAMES:
        named, structure = _named(outline, field)
        if field == "swarm" and f"swarm.{len(named)}" in arrays:
            raise LookupError("swarm")
        if field not in _DERIVED or _NAMES[field].split()[0] in arrays:
            leaves = [fitting(name, leaf, _UNKNOWN.get(field)) for name, leaf in named.items()]
            fields[field] = jax.tree.unflatten(structure, leaves)
    return dataclasses.replace(outline, **fields)


class Evaluations(NamedTuple):
    """What the host knows of one batch, with a column or row for each candidate of all swarms."""

    table: Numbers
    """The values in the minimized sign, above a row of their sources."""
    constraints: ConstraintValues | None = None
    points: Numbers = None
    """The candidates as they were proposed, of shape (R, B, D)."""
    replaced: Numbers = None
    """Points that were evaluated instead, in the user's units; NaN where there is none."""
    jacobian: Numbers = None
    """The Jacobian at each swarm's first candidate, if it wants one: (R, D, 1 + constraints)."""


class Saved(NamedTuple):
    run: Run | None
    """The run after its last whole loop, or None until the starting points are evaluated."""
    journal: tuple[Evaluations, ...] = ()
    """The batches that a Python objective has answered since that loop."""
    visited: np.ndarray | None = None
    """An integer search's points, each in a row with its repeat's number, value and constraints."""
    termination: Termination | None = None
    """What a noisy run's appraisals have concluded."""
    appraisal: "Saved | None" = None
    """The progress of an appraisal that is under way."""
    trials: Arrays | None = None


def as_arrays(saved: Saved) -> dict[str, np.ndarray]:
    arrays: dict[str, PyTree] = {"visited": saved.visited}
    for number, batch in enumerate(saved.journal):
        parts = *batch.table, *(batch.constraints or (None, None)), batch.points, batch.jacobian
        for name, part in zip(_JOURNAL_NAMES, parts, strict=True):
            arrays[f"journal.{number}.{name}"] = part
    if (run := saved.run) is not None:
        for field in _FIELDS:
            arrays |= _named(run.states, field)[0]
        entries = slot_of(int(run.loop)) + 1
        for name, rows in zip(("best", "nfev", "nit"), run.history, strict=False):
            arrays[f"history.{name}"] = rows[:entries]
        arrays["loop"] = run.loop
    if (termination := saved.termination) is not None and termination.estimate is not None:
        parts = termination.status, termination.final, *termination.estimate
        arrays |= zip(_TERMINATION_NAMES, parts, strict=True)
    arrays |= {f"trials.{name}": column for name, column in (saved.trials or {}).items()}
    if saved.appraisal is not None:
        arrays |= {f"appraisal.{name}": array for name, array in as_arrays(saved.appraisal).items()}
    return {name: array for name, array in arrays.items() if array is not None}


def from_arrays(arrays: Arrays, outline: State, with_swarm: bool) -> Saved:
    """Restore all but an appraisal. A LookupError names an array that does not fit `outline`."""
    journal: list[Evaluations] = []
    while "values" in (batch := arrays_of(f"journal.{len(journal)}", arrays)):
        values, sources, *sides, points, jacobian = map(batch.get, _JOURNAL_NAMES)
        constraints = ConstraintValues(*sides) if "inequalities" in batch else None
        journal.append(
            Evaluations(np.array([values, sources]), constraints, points, None, jacobian)
        )
    run = termination = None
    if "loop" in arrays:
        history = History(*(arrays[f"history.{name}"] for name in ("best", "nfev", "nit")))
        run = Run(_states_from(arrays, outline, with_swarm), history, arrays["loop"])
    if _TERMINATION_NAMES[0] in arrays:
        status, final, *estimate = (arrays[name] for name in _TERMINATION_NAMES)
        termination = Termination(status, final, Moments(*estimate))
    trials = arrays_of("trials", arrays) or None
    return Saved(run, tuple(journal), arrays.get("visited"), termination, trials=trials)


def arrays_of(part: str, arrays: Arrays) -> Arrays:
    """Give the arrays of one part, such as the appraisal, under the rest of their names."""
    return {n.partition(f"{part}.")[2]: a for n, a in arrays.items() if n.startswith(f"{part}.")}
