"""What a study leaves: its description, and the outcome of each run."""

import collections
import importlib.metadata
import platform
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxdsa._core.history import continued
from jaxdsa._version import __version__

Facts: TypeAlias = dict[str, Any]
"""A part of `study.json`, as JSON's reader gives it."""
Part: TypeAlias = dict[str, np.ndarray]
"""Arrays with one run in each row, as docs/formats.md lists them."""

_BESIDE = " and "


def environment(devices: Sequence[jax.Device], peers: Iterable[str] = ()) -> Facts:
    """Describe the package versions and devices. `peers` names further packages that are used."""
    names = "jax", "jaxlib", "numpy", "scipy", *peers
    versions = {name: importlib.metadata.version(name) for name in names}
    return {
        "versions": {"jaxdsa": __version__, "python": platform.python_version()} | versions,
        "devices": [f"{device.platform}:{device.id} ({device.device_kind})" for device in devices],
        "machine": platform.machine(),
    }


def with_versions_of(first: Facts, second: Facts) -> Facts:
    """The first environment, which also names the second's versions where they differ."""
    versions = dict(first["versions"])
    for name, version in second["versions"].items():
        both = [*versions.get(name, version).split(_BESIDE), *version.split(_BESIDE)]
        versions[name] = _BESIDE.join(dict.fromkeys(both))
    return first | {"versions": versions}


def _stacked(name: str, parts: list[Part]) -> np.ndarray:
    """Stack an array of all parts, with NaN where one lacks it.

    Short histories repeat their end.
    """
    like = next(part[name] for part in parts if name in part)
    pieces = []
    for part in parts:
        shape = len(part["row"]), *like.shape[1:]
        pieces.append(part[name] if name in part else np.full(shape, np.nan, like.dtype))
    if name.startswith("history") and len(pieces) > 1:
        longest = max(piece.shape[1] for piece in pieces)
        pieces = [continued(piece.T, piece.shape[1] - 1, longest).T for piece in pieces]
    return np.concatenate(pieces)


class StudyRecord(NamedTuple):
    study: Facts
    environment: Facts
    outcomes: dict[int, Part]
    """Each row's runs, in the order of the repeats. An unfinished study lacks some rows."""

    @classmethod
    def of(cls, study: Facts, environment: Facts, parts: Iterable[Part]) -> "StudyRecord":
        pieces = collections.defaultdict(list)
        for part in parts:
            for row in np.unique(part["row"]).tolist():
                pieces[row].append({name: part[name][part["row"] == row] for name in part})
        outcomes = {}
        for row, found in sorted(pieces.items()):
            names = dict.fromkeys(name for piece in found for name in piece)
            whole = {name: _stacked(name, found) for name in names}
            _, firsts = np.unique(whole["repeat"], return_index=True)
            outcomes[row] = {name: values[firsts] for name, values in whole.items()}
        return cls(study, environment, outcomes)

    @property
    def missing_runs(self) -> int:
        stored = sum(len(outcome["repeat"]) for outcome in self.outcomes.values())
        return len(self.study["rows"]) * self.study["repeats"] - stored
