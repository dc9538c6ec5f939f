"""The entries of a study's `algorithms`: our own configurations, and rivals with their own loop."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jaxdsa._core.algorithm import Algorithm, spelled_settings
from jaxdsa._solving.options import as_algorithm
from jaxdsa._storage.digests import changed_settings, name_of
from jaxdsa._studies.entries import Entry, as_list, imported, label_of
from jaxdsa._studies.peers import built_in
from jaxdsa._studies.rivals import Rival
from jaxdsa.algorithms._evosax import Evosax

Solver = Algorithm | Rival


@dataclasses.dataclass(frozen=True, eq=False)
class Contender:
    """One configuration under its label."""

    label: str
    algorithm: Solver
    sweep: str
    """Contenders of one sweep run side by side, where they differ only in real-valued settings."""


def _solver(name: object) -> Solver:
    if isinstance(name, str) and (solver := built_in(name)) is not None:
        return solver
    found = imported(name)
    is_ours = isinstance(found, Algorithm) or Algorithm in getattr(found, "__mro__", ())
    if is_ours or not callable(found):
        return as_algorithm(found)
    return Rival(name_of(found).replace("<lambda>", "lambda"), found)


def _changed(base: Solver, changes: Mapping[str, object]) -> Solver:
    if isinstance(base, Rival):
        return base.with_settings(changes)
    return dataclasses.replace(base, **changes)  # type: ignore[arg-type]


def _shown(value: object) -> str:
    """Show a setting in seven digits, which hide a float32 sweep's rounding."""
    return f"{value:.7g}" if isinstance(value, float) else str(value)


class SettingSweep(NamedTuple):
    """One entry of `algorithms`: a configuration, and the values that its settings take."""

    base: Solver
    values: dict[str, list[object]]
    label: str | None

    @classmethod
    def of(cls, entry: Entry) -> "SettingSweep":
        base = _solver(entry["name"])
        given = {key: value for key, value in entry.items() if key not in ("name", "label")}
        if isinstance(base, Rival):
            settings = dict(base.with_settings(given).settings)
            base.with_settings(given).check_complete()
        else:
            settings = {name: v for name, v in vars(base).items() if getattr(v, "ndim", 0)}
            settings |= spelled_settings(base, given)
        values = {name: as_list(name, value) for name, value in settings.items()}
        return cls(base, values, label_of(entry))

    @property
    def size(self) -> int:
        return math.prod(map(len, self.values.values()))

    def _label(self, algorithm: Solver, population: int | None) -> str:
        if isinstance(algorithm, Rival):
            settings, changed = algorithm.settings, dict(algorithm.settings)
        else:
            settings, changed = vars(algorithm), changed_settings(algorithm)
        shown = {name: settings[name] for name, values in self.values.items() if len(values) > 1}
        name = self.label or algorithm.name
        if self.label is None:
            shown = changed | shown
        if self.label is None and isinstance(algorithm, Evosax):
            name = f"evosax:{algorithm.strategy}"
            shown.pop("strategy", None)
        if population is not None:
            shown.pop("population", None)
        listed = ", ".join(f"{key}={_shown(value)}" for key, value in shown.items())
        return f"{name}({listed})" if listed else name

    def contenders(self, population: int | None) -> Iterator[Contender]:
        """List the sweep's contenders.

        The grid's `population` overrides the configuration's own.
        """
        if population is not None and "population" in self.values:
            raise ValueError(
                f"Set population for {self.base.name} or the study's populations, not both"
            )
        sized = not isinstance(self.base, Rival) or self.base.takes("population")
        resized = {"population": population} if population is not None and sized else {}
        sweep = None
        for values in itertools.product(*self.values.values()):
            algorithm = _changed(self.base, dict(zip(self.values, values, strict=True)) | resized)
            label = self._label(algorithm, population)
            sweep = sweep or label
            yield Contender(label, algorithm, sweep)
