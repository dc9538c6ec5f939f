"""A results folder: `study.json`, and one file in `parts/` for each finished batch."""

import contextlib
import json
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

import filelock
import numpy as np

from jaxdsa._storage import archive
from jaxdsa._storage.digests import digest
from jaxdsa._storage.migrations import RESULTS, Document
from jaxdsa._studies import growth
from jaxdsa._studies.growth import Different, Edited, OwnFunctions, Probes
from jaxdsa._studies.record import Facts, Part, StudyRecord, with_versions_of
from jaxdsa._types import FilePath

_MANIFEST = "study.json"
_OUTPUTS = ("parts", "runs.csv", "report.html", "tables", "figures")
_LEFT_ALONE = "It is left as it is; choose another folder."
_DELETE_PART = "Delete it, and the study will redo those runs."


def _digest(content: object) -> str:
    return digest([json.dumps(content, sort_keys=True)])


class _Manifest(NamedTuple):
    environment: Facts
    study: Facts
    probes: Probes
    earlier: dict[str, list[int | None]]
    """Where the rows of each study that this one grew from are now, by that study's digest."""


class Folder:
    def __init__(self, path: FilePath) -> None:
        self.path = Path(path).expanduser()
        self._study_digest = self._suffix = ""

    def read(self) -> StudyRecord:
        return self._record(self._manifest())

    def _manifest(self) -> _Manifest:
        path = self.path / _MANIFEST
        if not path.is_file():
            raise ValueError(f"{self.path} is not a results folder: it has no {_MANIFEST}")
        try:
            stored = dict(json.loads(path.read_bytes()))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged ({error}). {_LEFT_ALONE}") from error
        header = RESULTS.upgraded(path, Document(stored, {})).header
        checksum = _digest([stored.get("probes"), stored.get("earlier")])
        if (
            stored.get("digest") != _digest(stored.get("study"))
            or stored.get("checksum", checksum) != checksum
            or not set(_Manifest._fields) <= set(header)
        ):
            raise ValueError(f"{path} is damaged: it does not match its own digest. {_LEFT_ALONE}")
        return _Manifest(*(header[key] for key in _Manifest._fields))

    def _write(self, manifest: _Manifest) -> None:
        checksum = _digest([manifest.probes, manifest.earlier])
        header = RESULTS.stamp | {"digest": _digest(manifest.study), "checksum": checksum}
        archive.write_text(self.path / _MANIFEST, json.dumps(header | manifest._asdict(), indent=1))

    def _record(self, manifest: _Manifest) -> StudyRecord:
        """Read the parts. They are never rewritten, so an earlier study's are renumbered here."""
        rows = manifest.earlier | {_digest(manifest.study): range(len(manifest.study["rows"]))}
        places = {
            key: np.array([-1 if place is None else place for place in found], np.int32)
            for key, found in rows.items()
        }
        parts, environment = [], manifest.environment
        for path in sorted(self.path.glob("parts/[0-9]*.npz")):
            try:
                header, part = archive.read_arrays(path)
                if "repeat" not in part:  # a damaged index hides a file's last arrays
                    raise ValueError(f"{path} is damaged")
                if header.get("study") not in places:
                    raise ValueError(f"{path} is from a different study")
            except ValueError as error:
                raise ValueError(f"{error}. {_DELETE_PART}") from error
            part["row"] = places[header["study"]][part["row"]]
            parts.append({name: values[part["row"] >= 0] for name, values in part.items()})
            environment = with_versions_of(environment, header["environment"])
        return StudyRecord.of(manifest.study, environment, parts)

    def _is_begun(self) -> bool:
        """Say whether a study is in the folder. Anything else that is there is refused."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"{self.path} is a file, where a results folder was expected")
        if (self.path / _MANIFEST).exists():
            return True
        for name in _OUTPUTS:
            if (self.path / name).exists():
                raise ValueError(
                    f"{self.path} has {name} but no {_MANIFEST}, so it is damaged or holds "
                    f"other work. {_LEFT_ALONE}"
                )
        return False

    @contextlib.contextmanager
    def _refusing(self) -> Iterator[None]:
        try:
            yield
        except Different as difference:
            cure = "Nothing is deleted." if isinstance(difference, Edited) else _LEFT_ALONE
            message = f"{self.path} holds a different study: {difference}. {cure}"
            raise ValueError(message) from None

    def refuse_another(self, study: Facts) -> None:
        """If the folder holds a study, it must be this one, no smaller and no larger."""
        if (self.path / _MANIFEST).exists():
            with self._refusing():
                growth.check_same(self._manifest().study, study)

    def _grow(self, study: Facts, functions: OwnFunctions, redo: Collection[str]) -> _Manifest:
        before = self._manifest()
        with self._refusing():
            stored = self._record(before)
            if changed := functions.changed(stored, before.probes):
                raise Different(f"the code or data of {changed} has changed, and its values too")
            study, places = growth.grown(stored, study, redo)
        earlier = {
            key: [None if place is None else places[place] for place in found]
            for key, found in before.earlier.items()
        }
        if study != before.study:
            earlier[_digest(before.study)] = places
        return _Manifest(before.environment, study, functions.probes(), earlier)

    @contextlib.contextmanager
    def claimed(
        self, study: Facts, environment: Facts, functions: OwnFunctions, redo: Collection[str]
    ) -> Iterator[StudyRecord]:
        """Lock the folder for `study`, which may have grown, and give what it already holds.

        The system frees the lock when its process dies, so a killed study can resume at once.
        """
        if self._is_begun():  # before the lock file is made
            with self._refusing():
                growth.matching_rows(self._manifest().study, study)
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = filelock.FileLock(self.path / ".lock").acquire(timeout=0)
        except filelock.Timeout as error:
            raise ValueError(f"{self.path} is in use by another running study") from error
        with lock:
            if self._is_begun():
                manifest = self._grow(study, functions, redo)
            else:
                manifest = _Manifest(environment, study, functions.probes(), {})
            self._write(manifest)
            self._study_digest = _digest(manifest.study)
            self._suffix = f"-{self._study_digest}" if manifest.earlier else ""
            (self.path / "parts").mkdir(exist_ok=True)
            for pattern in ("", "parts/"):
                for leftover in self.path.glob(f"{pattern}.*{archive.UNFINISHED_SUFFIX}"):
                    leftover.unlink()
            yield self._record(manifest)

    def store(self, part: Part, environment: Facts) -> None:
        name = f"{part['row'][0]:06d}-{part['repeat'][0]:06d}-{len(part['row'])}{self._suffix}.npz"
        header = {"study": self._study_digest, "environment": environment}
        archive.write_arrays(self.path / "parts" / name, header, part)
