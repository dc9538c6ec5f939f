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
_DERIVED = ("_plateau", "_trend", "_descent", "_tally")
"""If a file lacks these, `driver.completed` or a new swarm supplies them."""
_UNKNOWN = {"_survey": np.nan, "_njev": 0}
_APPRAISAL, _TRIALS = "appraisal.", "trials."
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


def _named(field: str, tree: PyTree) -> tuple[dict[str, PyTree], PyTree]:
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda leaf: leaf is None)
    return dict(zip(_NAMES[field].split(), leaves, strict=True)), structure


def _named_arrays(states: State) -> dict[str, PyTree]:
    arrays = {f"swarm.{n}": leaf for n, leaf in enumerate(jax.tree.leaves(states.swarm))}
    for field in _NAMES:
        if getattr(states, field) is not None:
            arrays |= _named(field, getattr(states, field))[0]
    return arrays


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

    fields: dict[str, PyTree] = {"swarm": None}
    if with_swarm:
        leaves, structure = jax.tree.flatten(outline.swarm)
        if f"swarm.{len(leaves)}" in arrays:
            raise LookupError("swarm")
        swarm = [fitting(f"swarm.{n}", leaf) for n, leaf in enumerate(leaves)]
        fields["swarm"] = jax.tree.unflatten(structure, swarm)
    for field, names in _NAMES.items():
        fields[field] = None
        is_lacking = field in _DERIVED and names.split()[0] not in arrays
        if getattr(outline, field) is not None and not is_lacking:
            named, structure = _named(field, getattr(outline, field))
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
        arrays |= _named_arrays(run.states)
        entries = slot_of(int(run.loop)) + 1
        for name, rows in zip(("best", "nfev", "nit"), run.history, strict=False):
            arrays[f"history.{name}"] = rows[:entries]
        arrays["loop"] = run.loop
    if (termination := saved.termination) is not None and termination.estimate is not None:
        parts = termination.status, termination.final, *termination.estimate
        arrays |= zip(_TERMINATION_NAMES, parts, strict=True)
    arrays |= {_TRIALS + name: column for name, column in (saved.trials or {}).items()}
    if saved.appraisal is not None:
        arrays |= {_APPRAISAL + name: array for name, array in as_arrays(saved.appraisal).items()}
    return {name: array for name, array in arrays.items() if array is not None}


def from_arrays(arrays: Arrays, outline: State, with_swarm: bool) -> Saved:
    """Restore all but an appraisal. A LookupError names an array that does not fit `outline`."""
    journal: list[Evaluations] = []
    while f"{(prefix := f'journal.{len(journal)}')}.values" in arrays:
        table = np.stack([arrays[f"{prefix}.values"], arrays[f"{prefix}.status"]])
        constraints = None
        if f"{prefix}.inequalities" in arrays:
            kinds = "inequalities", "equalities"
            constraints = ConstraintValues(*(arrays[f"{prefix}.{kind}"] for kind in kinds))
        points, jacobian = (arrays.get(f"{prefix}.{name}") for name in ("points", "slopes"))
        journal.append(Evaluations(table, constraints, points, None, jacobian))
    run = termination = None
    if "loop" in arrays:
        history = History(*(arrays[f"history.{name}"] for name in ("best", "nfev", "nit")))
        run = Run(_states_from(arrays, outline, with_swarm), history, arrays["loop"])
    if _TERMINATION_NAMES[0] in arrays:
        status, final, *estimate = (arrays[name] for name in _TERMINATION_NAMES)
        termination = Termination(status, final, Moments(*estimate))
    trials = {n.removeprefix(_TRIALS): a for n, a in arrays.items() if n.startswith(_TRIALS)}
    return Saved(run, tuple(journal), arrays.get("visited"), termination, trials=trials or None)


def appraisal_arrays(arrays: Arrays) -> Arrays:
    """The arrays of an appraisal that is under way, under the names of a run's own."""
    return {n.removeprefix(_APPRAISAL): a for n, a in arrays.items() if n.startswith(_APPRAISAL)}
