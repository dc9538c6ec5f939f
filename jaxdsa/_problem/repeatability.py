"""The test that a function traces to the same numbers each time, as NumPy's noise does not."""

import functools
import pickle
import random
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxdsa._checks import is_traced
from jaxdsa._jax.operations import array_key
from jaxdsa._jax.static import Split, is_data
from jaxdsa._jax.tracing import Traced
from jaxdsa._types import Function, PyTree

_MOST_TRACES = 20
"""A function that draws numbers is traced this often. A coin would pass once in a million."""
_MOST_COMPARED = 1024
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random


def _held_by(function: Any) -> Iterator[object]:
    """List what a function names, or a callable object holds. Nothing further is opened."""
    if isinstance(function, functools.partial):
        yield from (*function.args, *function.keywords.values(), *_held_by(function.func))
        return
    yield from getattr(getattr(function, "__self__", function), "__dict__", {}).values()
    if hasattr(function, "__code__") and hasattr(function, "__globals__"):
        yield from map(function.__globals__.get, function.__code__.co_names)
        yield from function.__defaults__ or ()
        for cell in function.__closure__ or ():
            try:
                yield cell.cell_contents
            except ValueError:  # the variable is not yet assigned
                continue


class Generators:
    """NumPy's and Python's global generators, and those in plain sight of the functions."""

    def __init__(self, functions: Iterable[Function], held: PyTree) -> None:
        near = [*jax.tree.leaves(held), *(one for fun in functions for one in _held_by(fun))]
        self._own = [one for one in near if type(one) in _GENERATORS]
        self._last = self._states()

    def _states(self) -> object:
        return pickle.dumps((np.random.get_state(), self._own)), random.getstate()

    def have_moved(self) -> bool:
        """Say whether any generator has been drawn from since this was last asked."""
        before, self._last = self._last, self._states()
        return before != self._last


class Constants:
    """The data that a traced function made or closed over. This keeps no array alive."""

    def __init__(self, traced: Traced, held: PyTree) -> None:
        made = traced.data[: len(traced.data) - len(Split.of(held, is_data).data)]
        self._arrays = [weakref.ref(one) for one in made if isinstance(one, jax.Array)]
        on_host = (one for one in made if not isinstance(one, jax.Array))
        self._samples = [one.flat[:: one.size // _MOST_COMPARED + 1].tobytes() for one in on_host]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Constants)
            and self._samples == other._samples
            and [id(one()) for one in self._arrays] == [id(one()) for one in other._arrays]
        )


def _same_data(first: Traced, second: Traced) -> bool:
    pairs = zip(first.data, second.data, strict=True)
    return all(a is b or is_traced((a, b)) or array_key(a) == array_key(b) for a, b in pairs)


def check(traced: Traced, trace_again: Callable[[], Traced], generators: Generators) -> None:
    """Refuse a function whose traces differ.

    Draws may agree by chance, so it is traced while it draws.
    """
    outline = traced.operations.outline()
    for _ in range(_MOST_TRACES):
        again = trace_again()
        if again.operations.outline() != outline or not _same_data(traced, again):
            raise TypeError(
                "fun or a constraint changes from call to call, as with NumPy's random numbers, "
                "and compiling would freeze one draw. Pass jit=False and noisy=True, or "
                "stochastic=True and draw from the key with jax.random."
            )
        if not generators.have_moved():
            return
