"""The test of whether two traces are one program. Printed jaxprs hide constants and callbacks."""

import hashlib
import types
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxdsa._jax import rules, versions
from jaxdsa._jax.static import Identity, Static

_DEEPEST_FUNCTION = 4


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
            derivative, reader = rules.derivative(function, inputs, places, reverse), _Reader()
            key = None if derivative is None else reader.setting(derivative)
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

    def outline(self) -> Hashable:
        """The operations that its results need, without objects that each trace makes anew."""
        return _Reader(numbers_only=True).jaxpr(self.jaxpr)


def array_key(array: Any) -> Hashable:
    """Key an array by its content. A tracer has none, and a reference's content may change."""
    if isinstance(array, jax.core.Tracer) or versions.is_reference(getattr(array, "aval", None)):
        return Identity(array)
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    content = array.tobytes()
    return array.dtype, array.shape, content if array.size < 4 else hashlib.sha256(content).digest()


def _needed(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    wanted, needed = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not wanted.isdisjoint(map(id, equation.outvars)):
            wanted.update(map(id, equation.invars))
            needed.append(equation)
    return needed[::-1]


class _Reader:
    """A reader that makes keys of jaxprs, and notes what it meets in them."""

    def __init__(self, numbers_only: bool = False) -> None:
        self.primitives: set[str] = set()
        self.users_rules: dict[Hashable, str] = {}
        self.holds_tracers = False
        self._numbers_only = numbers_only
        self._seen: dict[int, Hashable] = {}

    def jaxpr(self, jaxpr: core.Jaxpr) -> Hashable:
        if id(jaxpr) in self._seen:
            return self._seen[id(jaxpr)]
        numbers: dict[core.Var, int] = {}

        def bind(variables: list[core.Var]) -> Hashable:
            for variable in variables:
                numbers[variable] = len(numbers)
            return tuple(variable.aval for variable in variables)

        def read(atom: Any) -> Hashable:
            is_literal = isinstance(atom, core.Literal)
            return (atom.aval, self._array(atom.val)) if is_literal else numbers[atom]

        steps = [bind([*jaxpr.constvars, *jaxpr.invars])]
        for equation in _needed(jaxpr) if self._numbers_only else jaxpr.eqns:
            self.primitives.add(equation.primitive.name)
            settings = tuple((name, self._named(name, v)) for name, v in equation.params.items())
            action = equation.primitive, settings, self._context(equation)
            steps.append((action, tuple(map(read, equation.invars)), bind(equation.outvars)))
        self._seen[id(jaxpr)] = tuple(steps), tuple(map(read, jaxpr.outvars))
        return self._seen[id(jaxpr)]

    def setting(self, value: Any, depth: int = _DEEPEST_FUNCTION) -> Hashable:
        if versions.is_jaxpr(value):
            constants = tuple(map(self._array, versions.constants(value)))
            return self.jaxpr(versions.bare(value)), constants
        if isinstance(value, tuple):
            return type(value), *(self.setting(item, depth) for item in value)
        if isinstance(value, float | complex | np.generic):
            return type(value).__name__, repr(value)
        if self._numbers_only:
            return value if isinstance(value, int) else None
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
        if name not in versions.RULES or self._numbers_only:
            return self.setting(value)
        rule = versions.rule_in(name, value)
        if (key := rules.key_if_jax_s_own(rule)) is None:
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
            variables = self.setting(
                tuple(tuple(one) if type(one) is list else one for one in settled), depth
            )
        defaults = function.__defaults__, tuple((function.__kwdefaults__ or {}).items())
        home = Identity(function.__code__), Identity(function.__globals__)
        return home, variables, self.setting(defaults, depth)
