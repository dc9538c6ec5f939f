"""Digests of data and of Python code, by which stored work is matched to a later call."""

import ast
import dataclasses
import dis
import functools
import hashlib
import inspect
import site
import sys
import sysconfig
import textwrap
import types
from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from enum import Enum
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._jax.static import is_array

_DEEPEST = 6
_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_OF_LOCALS = {*dis.haslocal, *dis.hasfree}


def digest(values: Iterable[Any]) -> str:
    """Digest strings, numbers and arrays."""
    total = hashlib.sha256()
    for value in values:
        if is_array(value) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if is_array(value):
            total.update(str(value.shape).encode() + np.asarray(value).tobytes())
        else:
            total.update(b"()" + repr(value).encode("utf-32-le"))
    return total.hexdigest()[:16]


def name_of(function: Any) -> str:
    if isinstance(function, functools.partial):
        return name_of(function.func)
    name = getattr(function, "name", None) or getattr(function, "__name__", None)
    return name if isinstance(name, str) else type(function).__name__


def _comparable(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_comparable(item) for item in value]
    if is_array(value):
        return value.tolist()
    return value if isinstance(value, str | int | float | None) else name_of(value)


def changed_settings(algorithm: Algorithm) -> dict[str, Any]:
    """Give the settings that are not defaults, so that a setting added later changes nothing."""
    defaults = {field.name: _comparable(field.default) for field in dataclasses.fields(algorithm)}
    settings = {name: _comparable(getattr(algorithm, name)) for name in defaults}
    return {name: value for name, value in settings.items() if value != defaults[name]}


def plain_data(thing: Any, named: bool = True, depth: int = _DEEPEST) -> Iterator[Any]:
    """The numbers, strings, arrays and tables in containers. Other objects are not opened.

    Each entry of a mapping follows its name, in the order of the names. Without `named` there
    are only the values, in their own order, which is what formats 1 and 2 stored a digest of.
    """
    if isinstance(thing, int | float | str) or is_array(thing):
        yield thing
        return
    parts: Iterable[Any] = ()
    if isinstance(thing, types.SimpleNamespace) or dataclasses.is_dataclass(type(thing)):
        thing = dict(sorted(getattr(thing, "__dict__", {}).items()))
    if isinstance(thing, list | tuple):
        parts = thing
    elif named and isinstance(thing, Mapping) and depth:
        for name, value in sorted(((_label(k), v) for k, v in thing.items()), key=itemgetter(0)):
            if content := list(plain_data(value, named, depth - 1)):
                yield from (name, digest(content))
    elif isinstance(thing, dict):
        parts = thing.values()
    elif isinstance(thing, np.ndarray):
        parts = thing.ravel().tolist()
    elif type(thing).__module__.partition(".")[0] == "pandas" and hasattr(thing, "to_numpy"):
        labels = getattr(thing, "axes", ()) if named else ()
        parts = [one.to_numpy() for one in (thing, *labels)]
    for part in parts if depth else ():
        yield from plain_data(part, named, depth - 1)


def _label(key: object) -> str:
    """Name a key alike in every process, as the text of an object with its address would not."""
    return repr(key) if isinstance(key, Enum | bytes | date | None) else digest(plain_data(key))


def source_digest(code: Any) -> str | None:
    """Digest a function's or class's own source, without comments, layout, docstrings and name.

    None for jaxdsa's own, and where there is no source to read.
    """
    while isinstance(code, functools.partial):
        code = code.func
    if inspect.isroutine(code) or type(code).__module__.startswith("jaxdsa."):
        code = inspect.unwrap(code)
    if not inspect.isroutine(code) and not inspect.isclass(code):
        code = type(code)
    if (getattr(code, "__module__", None) or "").startswith("jaxdsa."):
        return None
    try:
        tree = _syntax_of(code)
    except (OSError, TypeError, SyntaxError, LookupError):
        return None
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node) is not None:
            node.body = node.body[1:] or [ast.Pass()]
    if isinstance(tree, ast.FunctionDef | ast.ClassDef):
        tree.name = "_"
    return digest([ast.unparse(tree)])


def _syntax_of(code: Any) -> ast.AST:
    if getattr(code, "__name__", None) != "<lambda>":
        return ast.parse(textwrap.dedent(inspect.getsource(code))).body[0]
    # The rest of a lambda's line, such as a budget, is not part of it.
    module = ast.parse("".join(inspect.findsource(code)[0]))
    lambdas = [node for node in ast.walk(module) if isinstance(node, ast.Lambda)]
    on_line = [node for node in lambdas if node.lineno == code.__code__.co_firstlineno]
    return ast.Tuple([on_line[0], *on_line[1:]])


def _is_users_module(module: str | None) -> bool:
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
            if isinstance(used, types.ModuleType) and _is_users_module(used.__name__):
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
        if inspect.isfunction(thing) and _is_users_module(thing.__globals__.get("__name__")):
            yield from _of_function(thing, seen)
        elif (wrapped := inspect.getattr_static(thing, "__wrapped__", None)) is not None:
            is_method = isinstance(thing, staticmethod | classmethod)
            yield from _content(getattr(thing, "__func__", None) if is_method else wrapped, seen)
        elif inspect.isclass(thing):
            for kind in (kind for kind in thing.__mro__ if _is_users_module(kind.__module__)):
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
    is_users = _is_users_module(getattr(inner, "__module__", ""))
    return digest(_content(code, set())) if is_users else None
