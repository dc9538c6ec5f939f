"""Keys of traces, which say when two are one program. Printed jaxprs hide constants and callbacks.

A trace holds a custom rule for a derivative as Python, and runs it only when it is asked. So a
rule is known by the trace of the derivative, unless it is one of JAX's own.
"""

import enum
import functools
import hashlib
import itertools
import numbers
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxdsa._jax import versions
from jaxdsa._jax.control import HINTS
from jaxdsa._jax.static import Identity, Static

_DEEPEST = 12
_HOMES = ("jax._src.", "contextlib")
_DEEPEST_FUNCTION = 4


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


class Operations:
    """A jaxpr that equals any other with the same operations, settings, constants and rules.

    A user's rules for derivatives are known by the trace of the first derivative, which is all
    that jaxdsa takes. A user's transformation may take any, so there a doubt makes it unique.
    """

    def __init__(
        self, jaxpr: core.Jaxpr, inputs: Sequence[Any] | None, varying: Sequence[int]
    ) -> None:
        """`varying` has the places of the point in `inputs`. Without those, no rule is traced."""
        reader = _Reader()
        self.jaxpr, self._key = jaxpr, reader.jaxpr(jaxpr)
        self.primitives = frozenset(reader.primitives)
        self.rules_fail = False
        """True if the trace has a user's rule, and no gradient by the point can be compiled."""
        if reader.users_rules and inputs is not None:
            self._key = self._key, self._rules_key(reader.users_rules, inputs, varying)
        self._hash = hash(self._key)

    def _rules_key(
        self, known: dict[Hashable, str], inputs: Sequence[Any], varying: Sequence[int]
    ) -> Hashable:
        function, transformed = versions.as_function(self.jaxpr), versions.under_trace()
        attempts = (range(len(inputs)), True), (varying, True), (varying, False)
        for attempt, (places, reverse) in enumerate(attempts):
            traced, reader = derivative(function, inputs, places, reverse), _Reader()
            key = None if traced is None else reader.setting(traced)
            # A rule that closes over `args` holds a tracer of a trace that has ended, and a
            # `custom_vjp` in forward mode leaves an operation that cannot be compiled.
            if key is None or reader.holds_tracers or "custom_lin" in reader.primitives:
                continue
            self.rules_fail = not reverse
            if not transformed:
                return attempt, key
            if attempt or not reader.users_rules.keys() <= known.keys():
                return object()
            # JAX keeps the trace of a forward rule, but would run an earlier call's `bwd` anew.
            return key, tuple(rule for rule, name in known.items() if name == "bwd")
        self.rules_fail = True
        return object() if transformed else None

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Operations) and self._key == other._key)


def array_key(array: Any) -> Hashable:
    """Key an array by its content. A tracer has none, and a reference's content may change."""
    if isinstance(array, jax.core.Tracer) or versions.is_reference(getattr(array, "aval", None)):
        return Identity(array)
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    content = array.tobytes()
    return array.dtype, array.shape, content if array.size < 4 else hashlib.sha256(content).digest()


class _Reader:
    """A reader that makes keys of jaxprs, and notes what it meets in them."""

    def __init__(self) -> None:
        self.primitives: set[str] = set()
        self.users_rules: dict[Hashable, str] = {}
        self.holds_tracers = False
        self._seen: dict[int, Hashable] = {}

    def jaxpr(self, jaxpr: core.Jaxpr) -> Hashable:
        if id(jaxpr) in self._seen:
            return self._seen[id(jaxpr)]
        known: dict[core.Var, Hashable] = {}
        counter = itertools.count()

        def bind(variables: list[core.Var]) -> Hashable:
            known.update(zip(variables, counter, strict=False))
            return tuple(variable.aval for variable in variables)

        def read(atom: Any) -> Hashable:
            is_literal = isinstance(atom, core.Literal)
            return (atom.aval, self._array(atom.val)) if is_literal else known[atom]

        steps = [bind([*jaxpr.constvars, *jaxpr.invars])]
        for equation in self._equations(jaxpr):
            operands = tuple(map(read, equation.invars))
            if (action := self._action(equation)) is None:
                known.update(zip(equation.outvars, operands, strict=True))
            else:
                steps.append((action, operands, bind(equation.outvars)))
        self._seen[id(jaxpr)] = tuple(steps), tuple(map(read, jaxpr.outvars))
        return self._seen[id(jaxpr)]

    def _equations(self, jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
        return jaxpr.eqns

    def _action(self, equation: core.JaxprEqn) -> Hashable:
        """Key what an operation does. None says that it only passes its operands on."""
        self.primitives.add(equation.primitive.name)
        settings = tuple((name, self._named(name, v)) for name, v in equation.params.items())
        return equation.primitive, settings, self._context(equation)

    def setting(self, value: Any, depth: int = _DEEPEST_FUNCTION) -> Hashable:
        if versions.is_jaxpr(value):
            constants = tuple(map(self._array, versions.constants(value)))
            return self.jaxpr(versions.bare(value)), constants
        if isinstance(value, tuple):
            return type(value), *(self.setting(item, depth) for item in value)
        if isinstance(value, float | complex | np.generic):
            return type(value).__name__, repr(value)
        if isinstance(value, types.FunctionType) and depth:
            return self._function(value, depth - 1)
        if hasattr(value, "callback_func") and hasattr(value, "in_tree"):  # JAX's wrapper
            return value.in_tree, self.setting(value.callback_func, depth)
        return Static(value)

    def _array(self, array: Any) -> Hashable:
        self.holds_tracers |= isinstance(array, jax.core.Tracer)
        return array_key(array)

    def _context(self, equation: core.JaxprEqn) -> Hashable:
        context = versions.context_of(equation)
        if id(context) not in self._seen:
            self._seen[id(context)] = versions.context_key(context)
        return self._seen[id(context)]

    def _named(self, name: str, value: Any) -> Hashable:
        if name == "out_trees":  # it only reports what a rule returned
            return None
        if name not in versions.RULES:
            return self.setting(value)
        rule = versions.rule_in(name, value)
        if (key := key_if_jax_s_own(rule)) is None:
            self.users_rules[Identity(value) if rule is None else self.setting(rule)] = name
        return key

    def _function(self, function: Any, depth: int) -> Hashable:
        """Key a function by its code and variables, so that two made by one line can be equal.

        JAX's own wrappers never assign to theirs, so for them equal contents are enough.
        """
        cells = function.__closure__ or ()
        variables: Hashable = tuple(map(Identity, cells))
        if function.__globals__.get("__name__", "").startswith("jax._src."):
            contents = (cell.cell_contents for cell in cells)
            settled = tuple(tuple(one.items()) if type(one) is dict else one for one in contents)
            hashable = tuple(tuple(one) if type(one) is list else one for one in settled)
            variables = self.setting(hashable, depth)
        defaults = function.__defaults__, tuple((function.__kwdefaults__ or {}).items())
        home = Identity(function.__code__), Identity(function.__globals__)
        return home, variables, self.setting(defaults, depth)


def outline_of(program: Any, describe: Callable[[Any], Hashable] = lambda _: None) -> str:
    """Digest the operations that a trace's results need, alike in every process.

    It leaves out names, rules and hints to the compiler. A setting that is not a number may be an
    object that each trace makes anew, so it counts only as far as `describe` says.
    """
    with versions.handling_jaxprs():
        return str(_Outliner(describe).setting(program))


class _Outliner(_Reader):
    """A reader whose keys hold no object of this process."""

    def __init__(self, describe: Callable[[Any], Hashable]) -> None:
        super().__init__()
        self._describe = describe

    def setting(self, value: Any, depth: int = _DEEPEST_FUNCTION) -> Hashable:
        if versions.is_jaxpr(value):
            return hashlib.sha256(repr(super().setting(value)).encode()).hexdigest()
        if isinstance(value, tuple):
            return tuple(map(self.setting, value))
        is_plain = isinstance(value, numbers.Number | np.generic | np.dtype | enum.Enum)
        return repr(value) if is_plain else self._describe(value)

    def _equations(self, jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
        wanted, needed = set(map(id, jaxpr.outvars)), []
        for equation in reversed(jaxpr.eqns):
            if equation.effects or not wanted.isdisjoint(map(id, equation.outvars)):
                wanted.update(map(id, equation.invars))
                needed.append(equation)
        return needed[::-1]

    def _action(self, equation: core.JaxprEqn) -> Hashable:
        if equation.primitive.name in HINTS:
            return None
        names = sorted(equation.params.keys() - {"name", *versions.RULES})
        settings = ((name, self.setting(equation.params[name])) for name in names)
        return equation.primitive.name, *settings
