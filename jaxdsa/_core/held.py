"""The data that a function holds: its defaults, closure, globals and object's attributes.

JAX would go on using the values that it saw when it first traced the function, and a results
folder would go on matching it. Whatever the code itself writes to is a log, and is left out.
"""

import contextlib
import dataclasses
import dis
import functools
import inspect
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

_DEEPEST = 6
_STORES = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
_FILLERS = {"append", "extend", "setdefault", "update"}


class _Uses(NamedTuple):
    globals: frozenset[str] = frozenset()
    stored: frozenset[str] = frozenset()
    fills_containers: bool = False


@functools.lru_cache(maxsize=1024)
def _uses(code: types.CodeType) -> _Uses:
    steps = list(dis.get_instructions(code))
    inner = [_uses(value) for value in code.co_consts if isinstance(value, types.CodeType)]
    loaded = frozenset(step.argval for step in steps if step.opname == "LOAD_GLOBAL")
    stored = frozenset(step.argval for step in steps if step.opname in _STORES)
    fills = bool(_FILLERS & set(code.co_names)) or any(s.opname == "STORE_SUBSCR" for s in steps)
    return _Uses(
        loaded.union(*(uses.globals for uses in inner)),
        stored.union(*(uses.stored for uses in inner)),
        fills or any(uses.fills_containers for uses in inner),
    )


def _read_by(uses: _Uses, named: dict[str, Any]) -> list[Any]:
    logs = (list, dict) if uses.fills_containers else ()
    names = sorted(set(named) - uses.stored)
    return [named[name] for name in names if not isinstance(named[name], logs)]


def _in_function(function: Any) -> list[Any]:
    code, scope = function.__code__, function.__globals__
    uses = _uses(code)
    named = {name: scope[name] for name in uses.globals if name in scope}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # empty until its variable is assigned
            named[name] = cell.cell_contents
    defaults = dict(enumerate(function.__defaults__ or ())) | (function.__kwdefaults__ or {})
    return _read_by(uses, named | {f"={key}": value for key, value in defaults.items()})


def _parts(thing: Any, home: str) -> list[Any]:
    """What to look at next. Only code and objects of the module `home` are opened."""
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, dict):
        return list(thing.values())
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if inspect.ismodule(thing) or inspect.isclass(thing):
        return []
    if inspect.isfunction(thing):
        return _in_function(thing) if thing.__module__ == home else []
    owner, method = getattr(thing, "__self__", thing), getattr(thing, "__func__", None)
    plain = isinstance(owner, types.SimpleNamespace) or dataclasses.is_dataclass(owner)
    if not plain and type(owner).__module__ != home:
        return [leaf for leaf in jax.tree.leaves(owner) if leaf is not owner]
    method = method or inspect.getattr_static(type(owner), "__call__", None)
    uses = _uses(method.__code__) if inspect.isfunction(method) else _Uses()
    return [method, *_read_by(uses, getattr(owner, "__dict__", {}))]


def _walk(thing: Any, home: str, depth: int) -> Iterator[Any]:
    if isinstance(thing, int | float | str | jax.Array):
        yield thing
    elif hasattr(type(thing), "__array__"):
        if (array := np.asarray(thing)).dtype != object:
            yield array
    elif depth:
        for part in _parts(thing, home):
            yield from _walk(part, home, depth - 1)


def held_data(thing: Any) -> list[Any]:
    """The numbers, strings and arrays in a function or object, or in containers of them."""
    code = thing
    while isinstance(code, functools.partial):
        code = code.func
    return list(_walk(thing, getattr(code, "__module__", None) or "", _DEEPEST))


def fills_containers(function: Any) -> bool:
    """Whether the lists and dicts that it is given may be logs."""
    code = getattr(getattr(function, "func", function), "__code__", None)
    return isinstance(code, types.CodeType) and _uses(code).fills_containers
