"""The imports that "module:name" and "file.py:name" stand for."""

import importlib
import sys
import types
from pathlib import Path

from jaxdsa import _checks as checks
from jaxdsa._storage.digests import digest

LOADED: dict[tuple[Path, bytes], types.ModuleType] = {}
"""The files that have been run, by path and source. Worker processes run them too."""


def run_file(path: Path, source: bytes) -> types.ModuleType:
    """Run a file as a module with a name of its own, as two studies may have files of one name."""
    if (path, source) not in LOADED:
        module = types.ModuleType(f"{path.stem}_{digest([str(path), source])}")
        module.__file__, sys.modules[module.__name__] = str(path), module
        exec(compile(source, path, "exec"), vars(module))
        LOADED[path, source] = module
    return LOADED[path, source]


def _module(name: str) -> types.ModuleType:
    if not name.endswith(".py"):
        return importlib.import_module(name)
    return run_file(path := Path(name).resolve(), path.read_bytes())


def imported(name: object) -> object:
    """Import what a name with a colon refers to, and give anything else as it is."""
    if not isinstance(name, str) or ":" not in name:
        return name
    module_name, _, attribute = (part.strip() for part in name.rpartition(":"))
    try:
        found: object = _module(module_name)
    except Exception as error:
        raise ValueError(f"Cannot import {name}: {type(error).__name__}: {error}") from error
    for part in attribute.split("."):
        known = [part] if hasattr(found, part) else [n for n in dir(found) if n[0] != "_"]
        found = getattr(found, checks.match_name(f"name in {Path(module_name).name}", part, known))
    return found
