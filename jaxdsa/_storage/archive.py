"""Files that are written whole or not at all, and read without pickle."""

import contextlib
import json
import os
import time
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

UNFINISHED_SUFFIX = ".unfinished"
_PAUSES = 0.01, 0.03, 0.1, 0.3, 1.0, 3.0
"""Seconds between tries.

Windows cannot replace a file that a reader or a virus scanner has open.
"""
_ZIP_ERRORS = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError


def _replace(source: Path, target: Path) -> None:
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    os.replace(source, target)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` once it is safely on disk."""
    unfinished = path.with_name(f".{path.name}.{os.getpid()}{UNFINISHED_SUFFIX}")
    try:
        with open(unfinished, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(unfinished, path)
    finally:
        unfinished.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def write_arrays(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write an .npz file whose entry "header" is JSON text."""
    with replacing(path) as file:
        np.savez(file, header=np.array(json.dumps(header)), **arrays)


def read_arrays(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Read the header and the arrays, and verify each entry's checksum."""
    with open(path, "rb") as file:
        try:
            arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
            return dict(json.loads(str(arrays.pop("header")))), arrays
        except (*_ZIP_ERRORS, KeyError, TypeError, ValueError) as error:
            message = f"{path} is damaged, or was not written by jaxdsa ({error})"
            raise ValueError(message) from error
