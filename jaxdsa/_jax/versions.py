"""What differs between versions of JAX, and every use of a part that JAX does not promise.

| The part | What it is for | If it is missing or has changed |
|---|---|---|
| Jaxprs, read and built by hand | Keys of programs, and data as arguments | A clear error |
| An equation's `ctx` | JAX's settings in a key | The present settings stand in |
| `ctx` and `get_bind_params` | Lanes, for an operation with no rule | Plain `vmap` is used |
| The closures round a custom rule | Not tracing JAX's own rules | Every rule is traced |
| `get_opaque_trace_state` | Knowing a call inside `jit` | A clear error |
| A callback's `callback_func` | Its Python, in keys and identities | An edit of it may go unseen |
| `jax.interpreters` | Hints to one platform's compiler | There are no hints |
| `set_xla_metadata` | A host step as one kernel | It runs as many |
| `make_cpu_client` | Host steps in the calling thread | They run on JAX's own CPU |
| XLA's CPU options, in `programs.py` | Speed | Those that XLA refuses are left out |
| `xla_bridge._backends`, in `_forks.py` | Refusing to hang after a fork | Nothing is refused |
"""

import contextlib
import importlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
from jax.extend import core

LAPACK_CAN_HANG = (0, 7, 2) < jax.__version_info__ < (0, 12, 1)
"""JAX 0.10 does, and 0.7.2 and 0.12.1 do not; the versions between are taken to."""
_THUNKS = {"jvp_jaxpr_fun": "jvp", "fwd_jaxpr_thunk": "fwd"}
"""An equation's settings that trace a rule when they are asked, and their name for that rule."""
RULES = frozenset({*_THUNKS, "bwd", "transpose_thunk"})
"""The settings of an equation that hold a rule for its derivative."""


def _found(name: str, *modules: str) -> Any:
    """Find a name in the first module whose own dictionary has it, which skips deprecated ones."""
    for module in modules:
        with contextlib.suppress(ImportError, KeyError):
            return vars(importlib.import_module(module))[name]
    return None


enable_x64 = _found("enable_x64", "jax", "jax.experimental")
_ClosedJaxpr = _found("ClosedJaxpr", "jax.extend.core")
_trace_state = _found("get_opaque_trace_state", "jax.extend.core", "jax.core")
_set_xla_metadata = _found("set_xla_metadata", "jax.experimental.xla_metadata")
on_one_device = (
    _found("make_single_device_sharding", "jax.sharding") or jax.sharding.SingleDeviceSharding
)


@contextlib.contextmanager
def handling_jaxprs() -> Iterator[None]:
    """Name the cause if JAX's traces are not as expected. No user's code may run in the block."""
    try:
        yield
    except (AttributeError, LookupError, TypeError) as error:
        raise RuntimeError(
            f"jaxdsa cannot work with the traces of JAX {jax.__version__} (the cause is above). "
            "Upgrade jaxdsa, or install a JAX from 0.7.2 to 0.12."
        ) from error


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


def writes_references(jaxpr: Any) -> bool:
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
    with handling_jaxprs():
        present = _trace_state(convention="nnx")
        with jax.core.eval_context():
            return present != _trace_state(convention="nnx")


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


def new_hint(
    name: str, platform: str, there: Callable[[jax.Array], jax.Array]
) -> Callable[[jax.Array], jax.Array]:
    """An operation that changes no value. It is lowered as `there` on one platform alone."""
    hint = core.Primitive(name)
    try:
        from jax.interpreters import ad, batching, mlir

        hint.def_impl(lambda array: array)
        hint.def_abstract_eval(lambda array: array)
        batching.defvectorized(hint)
        ad.deflinear2(hint, lambda cotangent, _: [cotangent])
        mlir.register_lowering(hint, lambda _, array: [array])
        mlir.register_lowering(hint, mlir.lower_fun(there, False), platform=platform)
    except (ImportError, AttributeError, TypeError):
        return lambda array: array
    return hint.bind


def inner_jaxprs(equation: core.JaxprEqn) -> Iterator[Any]:
    for setting in equation.params.values():
        yield from filter(is_jaxpr, setting if isinstance(setting, tuple) else (setting,))


def equations(program: Any) -> Iterator[core.JaxprEqn]:
    """Every operation of a jaxpr or a `jax.stages.Traced`, with those in its loops and calls."""
    for equation in bare(program).eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def called_off_cpu(equation: core.JaxprEqn) -> Any:
    """The jaxpr that an accelerator runs for a `jit` call or a choice by platform; else None."""
    if equation.primitive.name == "jit":
        return equation.params["jaxpr"]
    platforms = equation.params.get("branches_platforms") or ()
    return equation.params["branches"][platforms.index(None)] if None in platforms else None


def bound(equation: core.JaxprEqn, *operands: jax.Array) -> list[jax.Array]:
    """Bind the primitive in the context that it was traced in, which decides what a key draws.

    In JAX 0.7, `get_bind_params` gives a call's functions apart from its parameters.
    """
    primitive = equation.primitive
    given: Any = primitive.get_bind_params(equation.params)
    functions, parameters = given if isinstance(given, tuple) else ((), given)
    with equation.ctx.manager:
        found = primitive.bind(*functions, *operands, **parameters)
    return found if primitive.multiple_results else [found]
