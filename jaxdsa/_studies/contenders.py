"""The entries of a study's `algorithms`: our own configurations, and rivals with their own loop."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from jaxdsa import algorithms
from jaxdsa._core.algorithm import Algorithm, spelled_settings
from jaxdsa._solving.options import as_algorithm
from jaxdsa._storage.digests import changed_settings, name_of
from jaxdsa._studies import entries, peers
from jaxdsa._studies.rivals import Rival
from jaxdsa.algorithms._evosax import Evosax

Solver = Algorithm | Rival

_PYCMA = Rival("pycma", peers.pycma, "cma")
_SCIPY = Rival("scipy:differential_evolution", peers.differential_evolution, "scipy")
_PEERS = {peer.name: peer for peer in (_PYCMA, _SCIPY)}
_LIBRARIES: dict[str, Callable[[str], Solver]] = {
    "mealpy": peers.mealpy_rival,
    "optuna": peers.optuna_rival,
    "evosax": as_algorithm,
}
"""For each library, what finds the optimizer called "library:NAME"."""
_EXAMPLES = "mealpy:GWO", "optuna:TPESampler", "evosax:CMA_ES"


@dataclasses.dataclass(frozen=True, eq=False)
class Contender:
    """One configuration under its label."""

    label: str
    algorithm: Solver
    sweep: str
    """Contenders of one sweep run side by side, where they differ only in real-valued settings."""


def _built_in(name: str) -> Solver:
    prefixes = " or ".join(f"'{library}:NAME'" for library in _LIBRARIES)
    advice = f"Other libraries' optimizers are {prefixes}, and your own is 'module:name'."
    name = entries.spelled("algorithm", name, [*algorithms._REGISTRY, *_PEERS, *_EXAMPLES], advice)
    if name == _PYCMA.name:
        entries.optional_package("cma")
    return _PEERS.get(name) or as_algorithm(name)


def _solver(name: object) -> Solver:
    if isinstance(name, str):
        library = entries.plain(name.partition(":")[0])
        if ":" not in name or library == "scipy":
            return _built_in(name)
        if library in _LIBRARIES:
            return _LIBRARIES[library](name)
    found = entries.imported(name)
    is_ours = isinstance(found, Algorithm) or Algorithm in getattr(found, "__mro__", ())
    if is_ours or not callable(found):
        return as_algorithm(found)
    return Rival(name_of(found).replace("<lambda>", "lambda"), found)


def _shown(value: object) -> str:
    """Show a setting in seven digits, which hide a float32 sweep's rounding."""
    return f"{value:.7g}" if isinstance(value, float) else str(value)


class SettingSweep(NamedTuple):
    """One entry of `algorithms`: a configuration, and the values that its settings take."""

    base: Solver
    values: dict[str, list[object]]
    label: str | None

    @classmethod
    def of(cls, entry: entries.Entry) -> "SettingSweep":
        base = _solver(entry["name"])
        given = {key: value for key, value in entry.items() if key not in ("name", "label")}
        if isinstance(base, Rival):
            settings = base.spelled_settings(given)
        else:
            settings = {name: v for name, v in vars(base).items() if getattr(v, "ndim", 0)}
            settings |= spelled_settings(base, given)
        values = {name: entries.as_list(name, value) for name, value in settings.items()}
        return cls(base, values, entries.label_of(entry))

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
        sized = not isinstance(self.base, Rival) or self.base.takes_population
        resized = {"population": population} if population is not None and sized else {}
        sweep = None
        for values in itertools.product(*self.values.values()):
            changes: dict[str, Any] = dict(zip(self.values, values, strict=True)) | resized
            if isinstance(self.base, Rival):
                changes = {"settings": changes}
            algorithm = dataclasses.replace(self.base, **changes)
            label = self._label(algorithm, population)
            sweep = sweep or label
            yield Contender(label, algorithm, sweep)
