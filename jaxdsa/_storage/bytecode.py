"""Python code that cannot be traced, known by its instructions and those of its helpers."""

import dataclasses
import dis
import functools
import inspect
import site
import sys
import sysconfig
import types
from collections.abc import Iterator

import numpy as np

from jaxdsa._storage.fingerprints import digest, name_of, plain_data

_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_OF_LOCALS = {*dis.haslocal, *dis.hasfree}


def _is_users(module: str | None) -> bool:
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    home = (module or "").partition(".")[0]
    is_library = home in ("jaxdsa", *sys.stdlib_module_names) or file.startswith(_LIBRARIES)
    return home == "__main__" or not is_library


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        yield step
        if isinstance(step.argval, types.CodeType):
            yield from _instructions(step.argval)


def _of_function(function: types.FunctionType, seen: set[int]) -> Iterator[object]:
    steps = list(_instructions(function.__code__))
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    outer = {name: cell.cell_contents for name, cell in cells if cell != types.CellType()}
    tallies = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    attributes = dict.fromkeys(step.argval for step in steps if step.opcode in dis.hasname)
    numbers: dict[str, int] = {}
    for step in steps:
        yield step.opname
        if step.opcode in _OF_LOCALS:
            names = step.argval if isinstance(step.argval, tuple) else (step.argval,)
            yield from (numbers.setdefault(name, len(numbers)) for name in names)
        elif isinstance(step.argval, frozenset):
            yield sorted(map(repr, step.argval))
        elif not isinstance(step.argval, types.CodeType):
            yield repr(step.argval)
        scope = {"LOAD_GLOBAL": function.__globals__, "LOAD_DEREF": outer}.get(step.opname, {})
        if scope and step.argval in scope and step.argval not in tallies:
            used = scope[step.argval]
            if isinstance(used, types.ModuleType) and _is_users(used.__name__):
                used = tuple(vars(used)[name] for name in attributes if name in vars(used))
            yield from _content(used, seen)
    defaults = function.__defaults__, tuple((function.__kwdefaults__ or {}).items())
    yield from _content(defaults, seen)


def _content(thing: object, seen: set[int]) -> Iterator[object]:
    """Describe what code refers to, but for lists, dicts and arrays, which may hold a run's log."""
    if isinstance(thing, int | float | str | np.generic | None):
        yield thing
    elif isinstance(thing, tuple):
        for item in thing:
            yield from _content(item, seen)
    elif isinstance(thing, functools.partial):
        yield from _content(thing.func, seen)
        yield from plain_data((thing.args, thing.keywords))
    elif isinstance(thing, types.MethodType):
        yield from _content((thing.__func__, thing.__self__), seen)
    elif isinstance(thing, property):
        yield from _content(thing.fget, seen)
    elif id(thing) not in seen:
        seen.add(id(thing))
        if isinstance(thing, types.FunctionType) and _is_users(thing.__globals__.get("__name__")):
            yield from _of_function(thing, seen)
        elif (wrapped := inspect.getattr_static(thing, "__wrapped__", None)) is not None:
            is_method = isinstance(thing, staticmethod | classmethod)
            yield from _content(getattr(thing, "__func__", None) if is_method else wrapped, seen)
        elif inspect.isclass(thing):
            for kind in (kind for kind in thing.__mro__ if _is_users(kind.__module__)):
                members = (v for k, v in vars(kind).items() if callable(v) or k[:2] != "__")
                yield from _content(tuple(members), seen)
        elif inspect.isroutine(thing):
            yield name_of(thing)
        else:
            yield from _content(type(thing), seen)
            if dataclasses.is_dataclass(thing) and type(thing).__hash__ is not None:
                yield from _content(tuple(getattr(thing, "__dict__", {}).values()), seen)


def bytecode_digest(code: object) -> str | None:
    """Digest the user's code, without comments and the names of locals. A library's gives None."""
    inner = code.func if isinstance(code, functools.partial) else code
    return digest(_content(code, set())) if _is_users(getattr(inner, "__module__", "")) else None
