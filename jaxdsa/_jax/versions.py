"""What differs between versions of JAX, and each part of it that JAX does not promise.

A part that is missing is None here, and its user takes a slower, plain path.
"""

import contextlib
import importlib
import inspect
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.extend import core

LAPACK_CAN_HANG = (0, 7, 2) < jax.__version_info__ < (0, 12, 1)
"""JAX 0.10 does, and 0.7.2 and 0.12.1 do not; the versions between are taken to."""


def _found(name: str, *modules: str) -> Any:
    """Find a name in the first module whose own dictionary has it, which skips deprecated ones."""
    for module in modules:
        with contextlib.suppress(ImportError, KeyError):
            return vars(importlib.import_module(module))[name]
    return None


enable_x64 = _found("enable_x64", "jax", "jax.experimental")
_ClosedJaxpr = _found("ClosedJaxpr", "jax.extend.core", "jax._src.core")
_take_current_trace = _found("take_current_trace", "jax.extend.core", "jax._src.core")
_set_xla_metadata = _found("set_xla_metadata", "jax.experimental.xla_metadata")
_THUNKS = {"jvp_jaxpr_fun": "jvp", "fwd_jaxpr_thunk": "fwd"}
"""An equation's settings that trace a rule when they are asked, and their name for that rule."""
RULES = frozenset({*_THUNKS, "bwd", "transpose_thunk"})
"""The settings of an equation that hold a rule for its derivative."""


def is_jaxpr(value: object) -> bool:
    return isinstance(value, (core.Jaxpr, _ClosedJaxpr or core.Jaxpr))


def bare(program: Any) -> core.Jaxpr:
    """The jaxpr of a `jax.stages.Traced` or of a closed jaxpr. JAX 0.12 has one class of jaxpr."""
    return program if isinstance(program, core.Jaxpr) else bare(program.jaxpr)


def constants(jaxpr: Any) -> list[Any]:
    return getattr(jaxpr, "consts", [])


def as_function(jaxpr: core.Jaxpr) -> Callable[..., list[Any]]:
    """Make a function of a jaxpr that has no constants."""
    closed: Any = jaxpr if hasattr(jaxpr, "consts") else _ClosedJaxpr(jaxpr, [])
    return core.jaxpr_as_fun(closed)


def context_of(equation: core.JaxprEqn) -> object:
    """The settings of JAX under which an operation was traced, and will be compiled."""
    return getattr(equation, "ctx", None)


def context_key(context: object) -> Hashable:
    """Make a key of an equation's context, or of the present settings where it keeps none."""
    return repr(jax.config.values if context is None else context)


def is_reference(shape: object) -> bool:
    """Tell whether an abstract value is that of a `jax.new_ref`."""
    return hasattr(shape, "inner_aval")


def writes_references(jaxpr: core.Jaxpr) -> bool:
    """Say whether a jaxpr writes to references other than those that it makes itself."""
    return any(type(one).__name__ in ("WriteEffect", "AccumEffect") for one in jaxpr.effects)


def rule_in(name: str, setting: Any) -> tuple[Callable[..., Any], tuple[Any, ...]] | None:
    """The function that one of `RULES` wraps, and its static arguments; None if they are hidden."""

    def variable(function: Any, name: str) -> Any:
        return function.__closure__[function.__code__.co_freevars.index(name)].cell_contents

    try:
        if name in _THUNKS:
            setting = variable(variable(setting.f, "fn"), _THUNKS[name])
        steps = (given for step, given in setting.transforms if "_flatten" not in step.__name__)
        static = (one for given in steps for group in given for one in group)
        return setting.f, tuple(getattr(one, "val", one) for one in static)
    except (AttributeError, TypeError, ValueError):
        return None


def under_trace() -> bool:
    """Tell whether the caller runs inside `jit`, `vmap` or another transformation."""
    if _take_current_trace is not None:
        with _take_current_trace() as trace:
            return type(trace).__name__ != "EvalTrace"
    frame = inspect.currentframe()  # a transformation is then known by its having called us
    while frame is not None and not frame.f_globals.get("__name__", "").startswith("jax._src."):
        frame = frame.f_back
    return frame is not None


def with_xla_metadata(arrays: Any, **metadata: str) -> Any:
    if _set_xla_metadata is None:
        return arrays
    return _set_xla_metadata(arrays, **metadata)


def new_synchronous_cpu() -> Any:
    """A CPU device of a new client that has no threads of its own, or None."""
    make_cpu_client = _found("make_cpu_client", "jaxlib.xla_client")
    try:
        return make_cpu_client(asynchronous=False, num_devices=1).local_devices()[0]
    except TypeError:  # it is None, or takes other arguments
        return None


def new_cpu_hint(
    name: str, on_cpu: Callable[[jax.Array], jax.Array]
) -> Callable[[jax.Array], jax.Array]:
    """An operation that changes no value. It is `on_cpu` on a CPU, and elsewhere nothing."""
    hint = core.Primitive(name)
    try:
        from jax.interpreters import ad, batching, mlir

        hint.def_impl(lambda array: array)
        hint.def_abstract_eval(lambda array: array)
        batching.defvectorized(hint)
        ad.deflinear2(hint, lambda cotangent, _: [cotangent])
        mlir.register_lowering(hint, lambda _, array: [array])
        mlir.register_lowering(hint, mlir.lower_fun(on_cpu, False), platform="cpu")
    except (ImportError, AttributeError, TypeError):
        return lambda array: array
    return hint.bind
