"""The fingerprint that tells whether a checkpoint was written for this objective.

A JAX function is known by its values at fixed points. A Python objective may cost an hour, so it
gets no extra call: only its name, its source and its `args` are seen.
"""

import functools
import itertools
import warnings
from typing import Any

import numpy as np

from jaxdsa._jax.static import is_data
from jaxdsa._problem.constraints import Levels
from jaxdsa._problem.problem import Problem, objective_of, tracer_of, traits_of
from jaxdsa._storage import fingerprints
from jaxdsa._storage.checkpoint import CheckpointFile
from jaxdsa._storage.fingerprints import PROBES, digest, plain_data
from jaxdsa._storage.migrations import Document


class Fingerprint:
    """A record of a problem's functions and data, as they are when a call begins."""

    def __init__(self, problem: Problem, jit: bool) -> None:
        self._objective, self._traits = objective, traits = (
            objective_of(problem),
            traits_of(problem),
        )
        self._traced = tracer_of(problem).one_point() if jit else None
        given: dict[int | str, Any] = dict(enumerate(objective.args))
        if isinstance(objective.fun, functools.partial):
            given |= dict(enumerate(objective.fun.args, len(given))) | objective.fun.keywords
        self._settings = {name: one for name, one in given.items() if isinstance(one, int | str)}
        self._data = {str(name): one for name, one in given.items() if name not in self._settings}
        self._data["frozen leaves"] = problem.layout.fixed.data
        self._digests: dict[str, str | None] = dict(self._digests_now())
        self._source = None if jit else fingerprints.source_digest(objective.fun)
        self._sees_value = jit and (traits.keyed or not traits.noisy)
        self.probed, self.counts = self._measured(problem.space.probes(PROBES if jit else 1))

    def _digests_now(self) -> dict[str, str]:
        return {name: digest(plain_data(one)) for name, one in self._data.items()}

    def _measured(self, points: np.ndarray) -> tuple[np.ndarray, tuple[int, int]]:
        """Give each point's value, or NaN if it is not seen, with its levels and their counts."""
        levels = Levels(np.zeros(0), np.zeros(0))
        if self._traced is not None:
            rows = fingerprints.values_at(self._traced, points, self._traits.keyed)
            rows[:, 0] = rows[:, 0] if self._sees_value else np.nan
            return rows, (self._traced.shapes[1] or levels).counts
        if self._traits.constrained:
            levels = self._objective.levels(np, points[0])
        counts = (0, 0) if self._objective.has_constraints else levels.counts  # fun's are unseen
        return np.concatenate([[np.nan], *levels])[None], counts

    def described(self) -> dict[str, Any]:
        """Describe the problem.

        An argument that has changed during the call is a log, and is left out.
        """
        if self._traced is None:
            now = self._digests_now()
            self._digests = {n: d if d == now[n] else None for n, d in self._digests.items()}
        return {
            "name": fingerprints.name_of(self._objective.fun),
            "source": self._source,
            "named data": self._digests,
            "settings": digest(plain_data(self._settings)),
        }

    def check(self, file: CheckpointFile, stored: Document) -> None:
        """Refuse the file if the problem has changed, and warn if it may have."""
        header, arrays = stored.header["objective"], stored.arrays
        if "probes" in arrays and not fingerprints.same_values(arrays["probes"], self.probed):
            raise file.refusal("fun, its data or its constraints now give other values")
        if "probes" not in arrays or self._traced is not None:
            self._check_best(file, stored)
        doubt = self._check_data(file, header)
        if self._traced is not None and ("probes" in arrays or not self._traits.noisy):
            return
        name = fingerprints.name_of(self._objective.fun)
        if header["name"] != name:
            doubt = f"was written for the objective {header['name']}, and is resumed with {name}"
        elif None not in (sources := {header.get("source"), self._source}) and len(sources) > 1:
            raise file.refusal(
                f"the code of {name} has changed. If its values have not, give it another name, "
                "and the run resumes with a warning"
            )
        if doubt:
            warnings.warn(f"{file.path} {doubt}. If their values differ, delete it.", stacklevel=2)

    def _check_best(self, file: CheckpointFile, stored: Document) -> None:
        arrays = stored.arrays
        if "best.point" not in arrays:
            return
        rows = np.resize(np.arange(len(arrays["best.point"])), len(self.probed))
        now, counts = self._measured(arrays["best.point"][rows])
        values, tolerance = arrays["best.value"][rows, None], self._traits.equality_tolerance
        seen = ~np.isnan(values[:, 0])
        same = self._traced is None or self._traits.noisy
        same = same or fingerprints.same_values(values[seen], now[seen, :1], self.probed[:, :1])
        if "best.violation" in arrays:
            violations = Levels(*np.split(now[:, 1:], counts[:1], axis=1)).violation(np, tolerance)
            typical = abs(self.probed[:, 1:]).sum(axis=1, keepdims=True)
            before = arrays["best.violation"][rows, None]
            same = same and fingerprints.same_values(before[seen], violations[seen, None], typical)
        if not same:
            raise file.refusal(
                "fun, its data or its constraints now give another value at its best point"
            )

    def _check_data(self, file: CheckpointFile, header: dict[str, Any]) -> str | None:
        changed = file.refusal("its data (args or frozen leaves) differs")
        if "all data" in header:  # version 1 has one digest, which also covered what objects held
            unnamed = (plain_data(one, named=False) for one in self._data.values())
            if header["all data"] == digest(itertools.chain(*unnamed)):
                return None
            if not self._traits.constrained and all(is_data(one) for one in self._flat_data()):
                raise changed
            return (
                "is from an earlier jaxdsa, whose record of args and constraints cannot be checked"
            )
        if "named data" in header:
            before, now, settings = header["named data"], self._digests, plain_data(self._settings)
        elif len(header["data"]) == len(self._data):  # version 2 saw no names
            before = dict(zip(self._data, header["data"], strict=True))
            now = {name: digest(plain_data(one, named=False)) for name, one in self._data.items()}
            settings = iter(self._settings.values())
        else:
            raise changed
        if before.keys() != now.keys() or any(before[n] not in (None, now[n]) for n in now):
            raise changed
        self._digests |= {name: None for name in before if before[name] is None}
        same = header["settings"] == digest(settings)
        return None if same else "was written for the objective with other ints or strings in args"

    def _flat_data(self) -> list[Any]:
        return [
            part for one in self._data.values() for part in (one if type(one) is tuple else [one])
        ]
