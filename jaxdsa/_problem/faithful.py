"""Tracing a user's function, and refusing a trace that is not what the function does.

JAX runs the Python once, on a stand-in. A handler may swallow the error that the stand-in raises,
and noise from outside JAX is drawn once and then frozen. Either would be a wrong answer in silence.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator
from types import FrameType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdsa._checks import is_traced
from jaxdsa._jax.tracing import Traced, under_trace
from jaxdsa._problem import repeatability
from jaxdsa._types import ArrayModule, Function, PyTree

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_CURE = "Write it with jax.numpy, or pass jit=False to run it as plain Python."

Evaluation = Callable[..., PyTree]
"""A call of the user's functions, in the form `evaluation(xp, held, points, *more)`."""


def _is_from_tracing(error: BaseException) -> bool:
    immutable = isinstance(error, TypeError) and "JAX arrays are immutable" in str(error)
    return immutable or isinstance(error, _UNTRACEABLE)


@contextlib.contextmanager
def _tracing_errors() -> Iterator[list[bool]]:
    """Give a list that notes any of JAX's tracing errors that passes through others' code."""
    seen: list[bool] = []

    def in_frame(frame: FrameType, event: str, details: Any) -> Any:
        if event == "exception" and _is_from_tracing(details[1]):
            seen.append(True)
        return in_frame

    def on_call(frame: FrameType, event: str, details: Any) -> Any:
        if frame.f_globals.get("__name__", "").startswith("jax."):
            return None
        frame.f_trace_lines = False
        return in_frame

    debugger = sys.gettrace()  # it has seen the first trace, so it can miss this one
    sys.settrace(on_call)
    try:
        yield seen
    finally:
        sys.settrace(debugger)


@functools.lru_cache(maxsize=1024)
def _passed(code: Hashable, operations: int) -> list[repeatability.Constants]:
    """The constants with which this code, with operations of this hash, last passed the checks."""
    return []


def _check_agrees(traced: Traced, evaluation: Evaluation, held: PyTree, *sample: PyTree) -> None:
    with jax.ensure_compile_time_eval():
        points, *more = sample
        compiled = traced(*sample)
        plain = evaluation(np, held, np.array(points), *jax.tree.map(jnp.asarray, more))
        pairs = zip(jax.tree.leaves(compiled), jax.tree.leaves(plain), strict=True)
        agree = all(np.allclose(*pair, rtol=1e-3, atol=1e-5, equal_nan=True) for pair in pairs)
    if not agree:
        raise TypeError(
            "fun or a constraint gives other values when JAX traces it than when it is called. "
            f"An except clause in it probably hides that JAX cannot trace it. {_CURE}"
        )


def trace_faithfully(
    functions: Iterable[Function], evaluation: Evaluation, held: PyTree, *sample: PyTree
) -> Traced:
    """Trace `evaluation`, which calls `functions`, at a `sample` whose points lie in the box."""

    def in_jax(held: PyTree, *arguments: PyTree) -> PyTree:
        xp: ArrayModule = jnp
        return evaluation(xp, held, *arguments)

    functions = list(functions)
    try:
        traced = Traced.of(in_jax, held, *sample)
    except (*_UNTRACEABLE, TypeError) as error:
        if not _is_from_tracing(error):
            raise
        raise TypeError(
            f"JAX cannot trace fun or a constraint (the cause is above). {_CURE}"
        ) from error
    code = tuple(getattr(one, "__code__", type(one).__qualname__) for one in functions)
    passed = _passed(code, hash(traced.operations))
    constants = repeatability.Constants(traced, held)
    again = functools.partial(Traced.of, in_jax, held, *sample, is_key=False)
    swallowed: list[bool] = []
    if passed != [constants]:
        # Watching for errors makes a trace three times as slow, and once is enough.
        with contextlib.nullcontext(swallowed) if passed else _tracing_errors() as swallowed:
            repeatability.check(traced, again, repeatability.Generators(functions, held))
    if swallowed or not any(traced.varies):
        if not is_traced((traced, sample)):
            _check_agrees(traced, evaluation, held, *sample)
        elif swallowed and under_trace() and not any(traced.varies):
            raise TypeError(f"An except clause hides that JAX cannot trace fun. {_CURE}")
    passed[:] = [] if swallowed else [constants]
    return traced
