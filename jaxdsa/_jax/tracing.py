"""A Python function as it is now: its operations, apart from the data that they work on.

Programs are keyed on the operations and take the data as arguments. So a redefined helper or an
array edited in place is always seen, and a new closure over other arrays compiles nothing.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxdsa._jax import versions
from jaxdsa._jax.devices import full_products, on_accelerator, usual_promotion
from jaxdsa._jax.operations import Operations
from jaxdsa._jax.static import Split, is_data, static_field
from jaxdsa._jax.versions import equations
from jaxdsa._types import PyTree

_MOST_NUMBERS = 32
"""Python floats that become data. Each is an argument, which costs time in every call."""
_ROUTINES = frozenset(
    one for one in vars(jax.lax.linalg).values() if isinstance(one, core.Primitive)
)


def _hides_data(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name != "jit":
        return False
    called = equation.params["jaxpr"]
    return bool(called.consts) or any(map(_hides_data, called.eqns))


class _Separation:
    """A copier of traces that moves their constants, those of `jit` calls too, to the inputs."""

    def __init__(self, inputs: list[core.Var]) -> None:
        self.equations: list[core.JaxprEqn] = []
        self.data: dict[core.Var, Any] = {}
        self.varying = set(inputs)
        self._numbers = 0

    def copy(self, closed: Any, inputs: list[Any]) -> list[Any]:
        jaxpr = versions.bare(closed)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            if versions.is_reference(variable.aval):
                known[variable] = self._as_own_reference(value[...])
            else:
                known[variable] = self._as_input(variable.aval, value)

        def read(atom: Any) -> Any:
            if not isinstance(atom, core.Literal):
                return known[atom]
            return self._as_input(atom.aval, atom.val) if np.ndim(atom.val) else atom

        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            if _hides_data(equation):
                results = self.copy(equation.params["jaxpr"], operands)
            else:
                results = [core.Var(result.aval) for result in equation.outvars]
                if any(isinstance(one, core.Var) and one in self.varying for one in operands):
                    self.varying.update(results)
                    if equation.primitive.name != "pow":  # a known exponent is much quicker
                        operands = list(map(self._number_as_input, operands))
                self.equations.append(equation.replace(invars=operands, outvars=results))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _as_input(self, shape: Any, value: Any) -> core.Var:
        variable = core.Var(shape)
        is_on_device = isinstance(value, jax.Array)
        self.data[variable] = value if is_on_device else np.asarray(value, shape.dtype)
        return variable

    def _as_own_reference(self, content: Any) -> core.Var:
        """Treat what a reference now holds as data, and give the trace a new reference to them."""
        making = jax.make_jaxpr(lambda array: jax.new_ref(array)[...])(content).eqns[0]
        held = self._as_input(making.invars[0].aval, jax.device_get(content))
        reference = core.Var(making.outvars[0].aval)
        self.equations.append(making.replace(invars=[held], outvars=[reference]))
        return reference

    def _number_as_input(self, atom: Any) -> Any:
        """Make a number an input only beside a varying operand, since XLA folds the others."""
        is_float = isinstance(atom, core.Literal) and jnp.issubdtype(
            cast(Any, atom.aval).dtype, jnp.floating
        )
        if not is_float or self._numbers == _MOST_NUMBERS:
            return atom
        self._numbers += 1
        return self._as_input(atom.aval, atom.val)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function as a pytree: its data are the leaves, and equal operations share a program."""

    data: tuple[Any, ...]
    operations: Operations = static_field()
    returns: Any = static_field()
    varies: tuple[bool, ...] = static_field()
    """For each array returned, whether it depends on the first argument."""

    @classmethod
    def of(
        cls, function: Callable[..., PyTree], held: PyTree, *examples: PyTree, is_key: bool = True
    ) -> "Traced":
        """Trace `function(held, *examples)`. The arrays and floats in `held` become data.

        A trace that will never be a program's key is spared the tracing of its rules.
        """
        split = Split.of(held, is_data)

        def afresh(data: tuple[Any, ...], *arguments: PyTree) -> PyTree:  # new to JAX's caches
            return function(dataclasses.replace(split, data=data).join(), *arguments)

        with usual_promotion(), full_products():
            closed, shapes = jax.make_jaxpr(afresh, return_shape=True)(split.data, *examples)
        if versions.writes_references(closed):
            raise TypeError(
                "fun or a constraint writes to a jax.new_ref from outside it, but compiled "
                "candidates are evaluated side by side. Pass jit=False."
            )
        point_count = len(jax.tree.leaves(examples[0]))
        with versions.handling_jaxprs(), usual_promotion(), full_products():
            whole = versions.bare(closed)
            inputs, names = list(whole.invars), whole.debug_info._replace(arg_names=None)
            copy = _Separation(inputs[len(split.data) :][:point_count])
            outputs = copy.copy(closed, inputs)
            arguments = [*copy.data, *inputs]
            jaxpr = core.Jaxpr([], arguments, outputs, copy.equations, whole.effects, names)
            varies = tuple(isinstance(one, core.Var) and one in copy.varying for one in outputs)
            data = (*copy.data.values(), *split.data)
            given = [*data, *jax.tree.leaves(examples)] if is_key else None
            operations = Operations(jaxpr, given, range(len(data), len(data) + point_count))
        return cls(data, operations, jax.tree.structure(shapes), varies)

    def holding(self, held: PyTree) -> "Traced":
        """Replace the data in `held` by other data of the shapes that it was traced with."""
        data = Split.of(held, is_data).data
        return dataclasses.replace(self, data=self.data[: len(self.data) - len(data)] + data)

    @property
    def shapes(self) -> PyTree:
        """The shapes of what the function returns."""
        return jax.tree.unflatten(self.returns, [one.aval for one in self.operations.jaxpr.outvars])

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.guarded(Traced.plainly)(self, *arguments)

    def guarded(self, function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        """`function`, which calls or differentiates `plainly`, made safe to `vmap` on a CPU.

        It must take all its arrays as arguments, the trace among them.
        """
        return one_by_one(function) if any(_matrix_counts(self.operations.jaxpr)) else function

    def plainly(self, *arguments: PyTree) -> PyTree:
        run = versions.as_function(self.operations.jaxpr)
        return jax.tree.unflatten(self.returns, run(*self.data, *jax.tree.leaves(arguments)))


def _matrix_counts(program: Any) -> Iterator[int]:
    """Count the matrices in each call of LAPACK, where this version of jaxlib can deadlock on them.

    Given a batch of matrices, a thread of XLA's pool hands them to the pool and waits. When as many
    such batches run at once as there are cores, no thread is left to do the work.
    """
    if versions.LAPACK_CAN_HANG:
        for equation in equations(program):
            if equation.primitive in _ROUTINES:
                yield math.prod(cast(Any, equation.invars[0].aval).shape[:-2])


def hangs_in_threads(program: Any) -> bool:
    """Tell whether a CPU program gives batches to LAPACK. Two such must not run at once."""
    return any(size > 1 for size in _matrix_counts(program))


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` loop over `function` on a CPU. The loop has no reverse mode of its own."""
    looped = jax.custom_jvp(jax.custom_batching.sequential_vmap(function))
    looped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    if not on_accelerator():
        return looped
    # Beside an accelerator, only the compiler knows which device will run the work.
    return functools.partial(jax.lax.platform_dependent, cpu=looped, default=function)
