"""The compiled programs that a process keeps.

Each holds some hundreds of memory mappings, and Linux allows a process 65,530. JAX keeps a
program for as long as its function lives, so each is made from a function of its own.
"""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from jaxdsa._jax.precision import default_float
from jaxdsa._types import PyTree

MOST_KEPT = 40

Built = TypeVar("Built")

_kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


def signature(arguments: PyTree) -> tuple[Any, ...]:
    """Give the facts that would make JAX compile another program. They refer to no array."""
    leaves, structure = jax.tree.flatten(arguments)
    kinds = ((getattr(one, "shape", ()), getattr(one, "dtype", type(one))) for one in leaves)
    return structure, tuple(kinds), default_float(), jax.sharding.get_abstract_mesh()


def kept(key: Hashable, build: Callable[[], Built]) -> Built:
    """Give the program for this key, and `build` it unless it is among the most recently used."""
    with _lock:
        if key in _kept:
            _kept.move_to_end(key)
            return _kept[key]
    built = build()
    with _lock:
        built = _kept.setdefault(key, built)
        while len(_kept) > MOST_KEPT:
            _kept.popitem(last=False)
    return built


def own_copy(function: Callable[..., Built]) -> Callable[..., Built]:
    """`function` under a new identity, with which JAX's caches of it are freed."""

    @functools.wraps(function, updated=())
    def copy(*arguments: PyTree) -> Built:
        return function(*arguments)

    return copy


def call(function: Callable[..., Built], *arguments: PyTree) -> Built:
    """`jax.jit(function)(*arguments)`, through a kept program."""
    return kept((function, signature(arguments)), lambda: jax.jit(own_copy(function)))(*arguments)
