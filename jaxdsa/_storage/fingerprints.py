"""Descriptions by which stored work is matched to the call that resumes it."""

import ast
import dataclasses
import functools
import hashlib
import inspect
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
from jaxdsa._jax import programs
from jaxdsa._jax.static import is_array
from jaxdsa._jax.tracing import Traced
from jaxdsa._types import PyTree

PROBES = 4
"""A JAX function is known by its values at this many fixed points."""
_DEEPEST = 6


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
    if is_array(value) or isinstance(value, tuple | list):
        return (
            [_comparable(item) for item in value]
            if isinstance(value, tuple | list)
            else value.tolist()
        )
    return value if isinstance(value, str | int | float | None) else name_of(value)


def changed_settings(algorithm: Algorithm) -> dict[str, Any]:
    """Give the settings that are not defaults, so that a setting added later changes nothing."""
    fields = dataclasses.fields(algorithm)
    settings = {
        field.name: (_comparable(getattr(algorithm, field.name)), field) for field in fields
    }
    return {name: value for name, (value, f) in settings.items() if value != _comparable(f.default)}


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
    if inspect.isroutine(code):
        code = inspect.unwrap(code)
    elif not inspect.isclass(code):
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


def _at_each(function: Traced, points: np.ndarray, keys: np.ndarray | None) -> PyTree:
    return jax.lax.map(lambda pair: function(*pair), (points, keys))


def values_at(function: Traced, points: np.ndarray, keyed: bool) -> np.ndarray:
    """Give all that `function(point, key)` returns, in a row for each point. The keys are fixed."""
    keys = np.arange(2 * len(points), dtype=np.uint32).reshape(-1, 2) if keyed else None
    leaves = jax.tree.leaves(programs.call(_at_each, function, points, keys))
    return np.hstack([np.asarray(leaf).reshape(len(points), -1) for leaf in leaves])


@np.errstate(invalid="ignore", over="ignore")
def same_values(stored: np.ndarray, now: np.ndarray, typical: np.ndarray | None = None) -> bool:
    """Compare values to within rounding, which differs between machines and versions of JAX.

    Rows are points. A sum near 0 rounds as its terms do, so the allowance also has a share of
    the `typical` values in each column, which by default are the present ones.
    """
    if np.shape(stored) != now.shape:
        return False
    epsilon, typical = np.finfo(now.dtype).eps, now if typical is None else typical
    size = np.median(np.where(np.isfinite(typical), abs(typical), 0), axis=0)
    allowance = max(128 * epsilon, 1e-11) * abs(now) + 8 * epsilon * size
    near = (abs(stored - now) <= allowance) & np.isfinite(now)
    return bool((near | (stored == now) | (np.isnan(stored) & np.isnan(now))).all())
