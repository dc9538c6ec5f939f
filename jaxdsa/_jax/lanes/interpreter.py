"""A traced function of one copy, carried out for all copies in lanes."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxdsa._jax import versions
from jaxdsa._jax.lanes.layout import LaneLayout, Operand, once, spread, stored_once
from jaxdsa._jax.lanes.rules import FREE_RULES, RULES, handles, shape_of
from jaxdsa._jax.versions import inner_jaxprs

_LONG_ROW = 64
"""`vmap` fills the vector registers too where the last axis is as long as this."""
_SHORT_ROW_GAIN, _LONG_ROW_GAIN, _MOVING_GAIN = 4, -1, -100
"""What lanes gain on one number, in arbitrary units. They are tuned on DSA, at D = 30 and 100."""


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
