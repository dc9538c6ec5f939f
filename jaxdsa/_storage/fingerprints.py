"""Whether an objective is still the one with which stored work was made."""

import functools
import itertools
import warnings
from typing import Any

import jax
import numpy as np

from jaxdsa._jax import programs
from jaxdsa._jax.devices import as_default, default_device
from jaxdsa._jax.static import is_data
from jaxdsa._jax.tracing import Traced
from jaxdsa._problem.constraints import ConstraintValues
from jaxdsa._problem.objective import Objective
from jaxdsa._problem.tracer import Tracer
from jaxdsa._storage.checkpoint import CheckpointFile
from jaxdsa._storage.digests import digest, name_of, plain_data, source_digest
from jaxdsa._storage.migrations import Document
from jaxdsa._types import PyTree

PROBES = 4
"""The number of fixed points."""


def _at_each(function: Traced, points: np.ndarray, keys: np.ndarray | None) -> PyTree:
    return jax.lax.map(lambda pair: function(*pair), (points, keys))


class Probe:
    """An objective and its constraints, as they are now.

    A Python objective may cost an hour, so it gets no call: only its constraints are evaluated.
    """

    def __init__(self, objective: Objective, jit: bool = True) -> None:
        self.objective, self._device = objective, default_device()
        self._trace = Tracer(objective).one_point() if jit else None
        self._count = PROBES if jit else 1

    def at(self, points: np.ndarray) -> tuple[np.ndarray, ConstraintValues]:
        """Give the points' values, which are NaN where they are not seen, and their constraints."""
        objective, none = self.objective, np.zeros((len(points), 0))
        if self._trace is None:
            each = [objective.constraint_values(np, point) for point in points]
            stacked = ConstraintValues(*map(np.array, zip(*each, strict=True)))
            return np.full(len(points), np.nan), stacked
        keys = np.arange(2 * len(points), dtype=np.uint32).reshape(-1, 2)
        with as_default(self._device):
            given = points, keys if objective.traits.keyed else None
            values, constraints = jax.device_get(programs.call(_at_each, self._trace, *given))
        if objective.traits.noisy and not objective.traits.keyed:
            values = np.full_like(values, np.nan)
        return values, constraints or ConstraintValues(*[none.astype(values.dtype)] * 2)

    @functools.cached_property
    def _at_fixed(self) -> tuple[np.ndarray, ConstraintValues]:
        return self.at(self.objective.space.probes(self._count))

    @property
    def rows(self) -> np.ndarray:
        """What is stored: a row for each fixed point, with its value and then its constraints."""
        values, constraints = self._at_fixed
        return np.column_stack([values, *constraints])

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of inequalities and equalities that it can see."""
        return self._at_fixed[1].counts

    def still_gives(
        self, points: np.ndarray, values: np.ndarray, violations: np.ndarray | None = None
    ) -> bool:
        """Compare at some stored answers, where an edit near the optimum would show."""
        seen, traits = np.flatnonzero(~np.isnan(values)), self.objective.traits
        if not len(seen):
            return True
        ranks = np.linspace(0, len(seen) - 1, self._count).astype(int)
        chosen = seen[np.argsort(values[seen])][ranks]
        now, constraints = self.at(points[chosen])
        is_seen = self._trace is not None and not traits.noisy
        if is_seen and not same_values(values[chosen, None], now[:, None], self.rows[:, :1]):
            return False
        if violations is None or not traits.constrained:  # Earlier releases stored one for a fit.
            return True
        found = constraints.violation(np, traits.equality_tolerance)
        typical = abs(self.rows[:, 1:]).sum(axis=1, keepdims=True)
        return same_values(violations[chosen, None], found[:, None], typical)


@np.errstate(invalid="ignore", over="ignore")
def same_values(stored: np.ndarray, now: np.ndarray, typical: np.ndarray | None = None) -> bool:
    """Compare values to within rounding, which differs between machines and versions of JAX.

    Rows are points. A sum near 0 rounds as its terms do, so the allowance also has a share of
    the `typical` values in each column, which by default are the present ones.
    """
    if np.shape(stored) != now.shape:
        return False
    epsilon, typical = np.finfo(now.dtype).eps, now if typical is None else typical
    size = np.median(np.where(np.isfinite(typical), abs(typical), 0), axis=0)
    allowance = max(128 * epsilon, 1e-11) * abs(now) + 8 * epsilon * size
    near = (abs(stored - now) <= allowance) & np.isfinite(now)
    return bool((near | (stored == now) | (np.isnan(stored) & np.isnan(now))).all())


class Fingerprint:
    """What tells whether a checkpoint was written for this objective, as a call finds it.

    A JAX function is known by its values, and a Python one by its name, source and `args`.
    """

    def __init__(self, objective: Objective, jit: bool) -> None:
        self._objective, self._traits = objective, objective.traits
        self._jit, self._probe = jit, Probe(objective, jit)
        given: dict[int | str, Any] = dict(enumerate(objective.args))
        if isinstance(objective.fun, functools.partial):
            given |= dict(enumerate(objective.fun.args, len(given))) | objective.fun.keywords
        self._settings = {name: one for name, one in given.items() if isinstance(one, int | str)}
        self._data = {str(name): one for name, one in given.items() if name not in self._settings}
        self._data["frozen leaves"] = objective.layout.fixed.data
        self._digests: dict[str, str | None] = dict(self._digests_now())
        self._source = None if jit else source_digest(objective.fun)
        self.probed = self._probe.rows
        # The constraint values that a Python `fun` returns itself are not seen.
        self.counts = self._probe.counts if jit or not objective.returns_constraints else (0, 0)

    def _digests_now(self) -> dict[str, str]:
        return {name: digest(plain_data(one)) for name, one in self._data.items()}

    def described(self) -> dict[str, Any]:
        """Describe the problem. An argument that has since changed is a log, and is left out."""
        if not self._jit:
            now = self._digests_now()
            self._digests = {n: d if d == now[n] else None for n, d in self._digests.items()}
        return {
            "name": name_of(self._objective.fun),
            "source": self._source,
            "named data": self._digests,
            "settings": digest(plain_data(self._settings)),
        }

    def check(self, file: CheckpointFile, stored: Document) -> None:
        """Refuse the file if the problem has changed, and warn if it may have."""
        header, arrays = stored.header["objective"], stored.arrays
        # Earlier releases stored residuals even for a fit that is too large to use them.
        columns = 1 if self._objective.weighting and self.probed.shape[1] == 1 else None
        if "probes" in arrays and not same_values(arrays["probes"][:, :columns], self.probed):
            raise file.refusal("fun, its data or its constraints now give other values")
        if "best.point" in arrays and (self._jit or "probes" not in arrays):
            answers = arrays["best.point"], arrays["best.value"], arrays.get("best.violation")
            if not self._probe.still_gives(*answers):
                raise file.refusal(
                    "fun, its data or its constraints now give another value at its best point"
                )
        doubt = self._check_data(file, header)
        if self._jit and ("probes" in arrays or not self._traits.noisy):
            return
        name = name_of(self._objective.fun)
        if header["name"] != name:
            doubt = f"was written for the objective {header['name']}, and is resumed with {name}"
        elif None not in (sources := {header.get("source"), self._source}) and len(sources) > 1:
            raise file.refusal(
                f"the code of {name} has changed. If its values have not, give it another name, "
                "and the run resumes with a warning"
            )
        if doubt:
            warnings.warn(f"{file.path} {doubt}. If their values differ, delete it.", stacklevel=2)

    def _check_data(self, file: CheckpointFile, header: dict[str, Any]) -> str | None:
        changed = file.refusal("its data (args or frozen leaves) differs")
        if "all data" in header:  # version 1 has one digest, which also covered what objects held
            unnamed = (plain_data(one, named=False) for one in self._data.values())
            if header["all data"] == digest(itertools.chain(*unnamed)):
                return None
            groups = (one if type(one) is tuple else [one] for one in self._data.values())
            if not self._traits.constrained and all(map(is_data, itertools.chain(*groups))):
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
