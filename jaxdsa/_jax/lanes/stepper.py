"""A loop's traced body, run for all copies in lanes, where its carry stays between turns."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxdsa._jax import versions
from jaxdsa._jax.lanes.layout import LaneLayout, Operand, once, spread, stored_once
from jaxdsa._jax.lanes.rules import FREE_RULES, RULES, handles, shape_of
from jaxdsa._jax.versions import equations, inner_jaxprs
from jaxdsa._types import PyTree

_FEWEST_LANES = 32
"""Fewer leave the vector registers half empty, and do not repay the longer compilation."""
_LONG_ROW = 64
"""`vmap` fills the vector registers too where the last axis is as long as this."""
_SHORT_ROW_GAIN, _LONG_ROW_GAIN, _MOVING_GAIN = 4, -1, -100
"""What lanes gain on one number, in arbitrary units. They are tuned on DSA, at D = 30 and 100."""

Body = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]
"""A loop's body, which maps one copy's settings and carry to its next carry and its outputs."""


def _shared(array: Any, variable: Any) -> Operand:
    known = array if isinstance(array, Array) else np.asarray(array, variable.aval.dtype)
    return Operand(known, shape_of(variable), mapped=False)


def _fits_lanes(variable: Any) -> bool:
    return variable.aval.size > 0 and not jnp.issubdtype(variable.aval.dtype, jax.dtypes.extended)


class Interpreter:
    """Evaluates traces in a layout, and estimates from their shapes what that gains."""

    def __init__(self, layout: LaneLayout) -> None:
        self.layout = layout
        self.gain = 0
        """Positive if the traces so far should run more quickly than under `vmap`."""

    def evaluate(self, closed: Any, inputs: Sequence[Operand]) -> list[Operand]:
        jaxpr = versions.bare(closed)
        constants = map(_shared, versions.constants(closed), jaxpr.constvars)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(atom: Any) -> Operand:
            return _shared(atom.val, atom) if isinstance(atom, core.Literal) else known[atom]

        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            if (results := self._by_rule(equation, operands)) is None:
                results = self._by_vmap(equation, operands)
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _by_rule(self, equation: core.JaxprEqn, operands: list[Operand]) -> list[Operand] | None:
        name = equation.primitive.name
        if name in ("custom_jvp_call", "jit"):
            return self._call(equation, operands)
        if name == "cond" and not operands[0].mapped:
            return self._switch(equation, operands)
        if name in FREE_RULES and (result := FREE_RULES[name](self.layout, equation, operands)):
            return [result]
        fits = name in RULES and all(map(_fits_lanes, [*equation.invars, *equation.outvars]))
        if not fits or not any(operand.mapped for operand in operands):
            return None
        if (result := RULES[name](self.layout, equation, operands)) is None:
            return None
        is_long = result.shape[-1:] >= (_LONG_ROW,)
        self.gain += result.size * (_LONG_ROW_GAIN if is_long else _SHORT_ROW_GAIN)
        return [result]

    def _by_vmap(self, equation: core.JaxprEqn, operands: list[Operand]) -> list[Operand]:
        plainly = functools.partial(versions.bound, equation)
        rows = [once(self.layout.to_rows(one)) if one.mapped else _in_full(one) for one in operands]
        mapped = [row for row, operand in zip(rows, operands, strict=True) if operand.mapped]
        if not mapped:
            return list(map(_shared, plainly(*rows), equation.outvars))
        found = jax.vmap(plainly, [0 if operand.mapped else None for operand in operands])(*rows)
        self.gain += _MOVING_GAIN * sum(array.size for array in (*mapped, *found))
        return [stored_once(self.layout.from_rows(one, None)) for one in found]

    @handles(
        """call_jaxpr compiler_options_kvs ctx_mesh donated_invars in_layouts in_shardings inline
        jaxpr jvp_jaxpr_fun keep_unused name num_consts out_layouts out_shardings symbolic_zeros"""
    )
    def _call(self, equation: core.JaxprEqn, operands: list[Operand]) -> list[Operand]:
        (called,) = inner_jaxprs(equation)
        return self.evaluate(called, operands)

    @handles("branches branches_platforms")
    def _switch(self, equation: core.JaxprEqn, given: list[Operand]) -> list[Operand]:
        """A choice that all copies share. Lanes are for CPUs, so a choice of platform is made."""
        index, *operands = given
        branches, served = equation.params["branches"], equation.params.get("branches_platforms")
        for branch, platforms in zip(branches, served or (), strict=False):
            if platforms is None or "cpu" in platforms:
                return self.evaluate(branch, operands)
        first = next((operand for operand in operands if operand.folded is not None), None)
        folds = [
            0 if first and shape[:1] == first.shape[:1] and first.folded == 0 else None
            for shape in map(shape_of, equation.outvars)
        ]

        def taken(branch: core.Jaxpr) -> list[Array]:
            return list(map(self.layout.whole, self.evaluate(branch, operands), folds))

        found = lax.switch(index.stored, [functools.partial(taken, one) for one in branches])
        results = zip(found, equation.outvars, folds, strict=True)
        return [Operand(array, shape_of(one), folded=fold) for array, one, fold in results]


def _in_full(shared: Operand) -> Array:
    return spread(jnp.asarray(shared.stored), shared.shape)


class Stepper(NamedTuple):
    """A `Body` for all copies. Outside it, and in its outputs, they lie along the first axis."""

    step: Callable[[PyTree], tuple[PyTree, PyTree]]
    enter: Callable[[PyTree], PyTree] = lambda carry: carry
    leave: Callable[[PyTree], PyTree] = lambda carry: carry


def uses_lanes(program: Any) -> bool:
    return any(one.params.get("name") == "step_in_lanes" for one in equations(program))


def in_lanes_if_quicker(body: Body, settings: PyTree, carry: PyTree, rows: int) -> Stepper | None:
    """Put a loop's body in lanes, or give None if its shapes and trace show no gain over `vmap`.

    If the copies are few, each one's `rows` go into the lanes too.
    """
    copies = len(jax.tree.leaves(carry)[0])
    layout = LaneLayout(copies, rows if copies < _FEWEST_LANES else 1)
    if copies == 1 or copies * layout.folds < _FEWEST_LANES:
        return None
    closed, returned = traced_once(body, settings, carry)
    # A batching rule of its own can skip work that no copy needs, which only `vmap` lets it see.
    if closed.effects or any(one.primitive.name == "custom_vmap_call" for one in equations(closed)):
        return None
    try:
        stepper, gain = in_lanes(closed, returned, settings, carry, layout)
    except Exception:  # JAX may have changed its traces; `vmap` raises the body's own errors again
        return None
    return stepper if gain > 0 else None


def traced_once(body: Body, settings: PyTree, carry: PyTree) -> tuple[Any, PyTree]:
    """The jaxpr for one copy, and the shapes that it returns."""

    def one(leaf: Array) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape[1:], kind.dtype, weak_type=kind.weak_type)

    return jax.make_jaxpr(body, return_shape=True)(*jax.tree.map(one, (settings, carry)))


def in_lanes(
    closed: Any, returned: PyTree, settings: PyTree, carry: PyTree, layout: LaneLayout
) -> tuple[Stepper, int]:
    """Put a traced body in lanes, and give `Interpreter.gain` too.

    Each setting is a number, or has one for each copy.
    """
    interpreter = Interpreter(layout)
    given = [Operand(jnp.asarray(one), (), jnp.ndim(one) > 0) for one in jax.tree.leaves(settings)]
    shapes = list(map(shape_of, versions.bare(closed).invars[len(given) :]))
    folds = list(map(layout.usual_fold, shapes))

    def operands_of(arrays: list[Array]) -> list[Operand]:
        parts = zip(arrays, shapes, folds, strict=True)
        return [Operand(array, shape, folded=fold) for array, shape, fold in parts]

    def enter(rows: PyTree) -> list[Array]:
        return [operand.stored for operand in map(layout.from_rows, jax.tree.leaves(rows), folds)]

    @jax.jit
    def step_in_lanes(arrays: list[Array]) -> tuple[list[Array], PyTree]:
        results = interpreter.evaluate(closed, [*given, *operands_of(arrays)])
        outputs = list(map(layout.to_rows, results[len(arrays) :]))
        arrays = list(map(layout.whole, results, folds))
        return arrays, jax.tree.unflatten(jax.tree.structure(returned[1]), outputs)

    def leave(arrays: list[Array]) -> PyTree:
        rows = list(map(layout.to_rows, operands_of(arrays)))
        return jax.tree.unflatten(jax.tree.structure(carry), rows)

    step_in_lanes.eval_shape(jax.eval_shape(enter, carry))
    return Stepper(step_in_lanes, enter, leave), interpreter.gain
