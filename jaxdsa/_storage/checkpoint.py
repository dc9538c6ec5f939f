"""The one file in which a call of `minimize` keeps its progress."""

import os
from pathlib import Path

from jaxdsa._storage import archive
from jaxdsa._storage.migrations import CHECKPOINT, Document
from jaxdsa._types import FilePath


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
