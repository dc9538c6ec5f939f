"""Custom rules for derivatives, which a trace holds as Python and runs only when it is asked."""

import functools
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_DEEPEST = 12
_HOMES = ("jax._src.", "contextlib")


class _MayChange(Exception):
    pass


def _fixed(value: Any, depth: int) -> Hashable:
    if isinstance(value, int | float | str | np.dtype | None):
        return repr(value)
    if not depth:
        raise _MayChange
    if isinstance(value, tuple):
        return tuple(_fixed(item, depth - 1) for item in value)
    if isinstance(value, types.FunctionType):
        if not value.__globals__.get("__name__", "").startswith(_HOMES):
            raise _MayChange
        held = tuple(cell.cell_contents for cell in value.__closure__ or ())
        return value.__code__, _fixed((held, value.__defaults__), depth - 1) if held else None
    if type(value).__module__ == "jax._src.config":  # a setting that decorates a rule
        return value
    if isinstance(value, jax.custom_jvp | jax.stages.Wrapped):
        return _fixed(getattr(value, "__wrapped__", object()), depth - 1)
    raise _MayChange


def key_if_jax_s_own(rule: object) -> Hashable | None:
    """Key a rule that is made of JAX's functions and constants alone, which need not be traced."""
    try:
        return None if rule is None else _fixed(rule, _DEEPEST)
    except (_MayChange, ValueError):
        return None


def _is_inexact(array: Any) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(array).dtype, jnp.inexact)


def derivative(
    function: Callable[..., list[Any]], inputs: Sequence[Any], places: Sequence[int], reverse: bool
) -> Any:
    """The trace of a derivative by the inputs at `places`, or None if tracing it fails."""
    places = [place for place in places if _is_inexact(inputs[place])]

    def with_changed(given: Sequence[Any], *changed: Any) -> list[Any]:
        replaced = dict(enumerate(given)) | dict(zip(places, changed, strict=True))
        return list(filter(_is_inexact, function(*replaced.values())))

    def differentiate(*given: Any) -> Any:
        part, at = functools.partial(with_changed, given), [given[place] for place in places]
        if not reverse:
            return jax.jvp(part, at, at)
        outputs, pull_back = jax.vjp(part, *at)
        return outputs, pull_back(outputs)

    try:
        return jax.make_jaxpr(differentiate)(*inputs)
    except Exception:  # whoever differentiates the function will meet the error
        return None
