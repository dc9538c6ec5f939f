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
from jaxdsa._jax.lanes.layout import LaneLayout, Operand, once, spread, stored_once, with_length
from jaxdsa._jax.lanes.rules import RULES, broadcast, shape_of

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
"""The operations that only call a trace, and the setting that holds it."""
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
            results = self._apply(equation, list(map(read, equation.invars)), jaxpr)
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(
        self, equation: core.JaxprEqn, operands: list[Operand], owner: core.Jaxpr
    ) -> list[Operand]:
        name, settings, outputs = equation.primitive.name, equation.params, equation.outvars
        if name in _CALLS:
            return self.evaluate(settings[_CALLS[name]], operands)
        if name == "cond" and not operands[0].mapped:
            return self._switch(equation, *operands)
        if name == "broadcast_in_dim" and len(operands) == 1:
            return [broadcast(operands[0], settings["shape"], settings["broadcast_dimensions"])]
        plainly = functools.partial(_plainly, equation, owner)
        if not any(operand.mapped for operand in operands):
            found = _constant(equation, operands) or plainly(*map(_in_full, operands))
            return list(map(_shared, found, outputs))
        if name in RULES and all(map(_fits_lanes, [*equation.invars, *outputs])):
            result = RULES[name](self.layout, equation, operands)
            if result is not None:
                is_long = result.shape[-1:] >= (_LONG_ROW,)
                self.gain += result.size * (_LONG_ROW_GAIN if is_long else _SHORT_ROW_GAIN)
                return [result]
        rows = [once(self.layout.to_rows(one)) if one.mapped else _in_full(one) for one in operands]
        found = jax.vmap(plainly, [0 if operand.mapped else None for operand in operands])(*rows)
        mapped = [row for row, operand in zip(rows, operands, strict=True) if operand.mapped]
        self.gain += _MOVING_GAIN * sum(array.size for array in (*mapped, *found))
        return [stored_once(self.layout.from_rows(one, None)) for one in found]

    def _switch(self, equation: core.JaxprEqn, index: Operand, *operands: Operand) -> list[Operand]:
        """A choice that all copies share. Lanes are for CPUs, so a choice of platform is made."""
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


def _plainly(equation: core.JaxprEqn, owner: core.Jaxpr, *operands: Array) -> list[Array]:
    inputs = [core.Var(atom.aval) for atom in equation.invars]
    outputs = [core.Var(variable.aval) for variable in equation.outvars]
    names = owner.debug_info._replace(arg_names=None, result_paths=None)
    alone = equation.replace(invars=[*inputs], outvars=outputs)
    jaxpr = core.Jaxpr([], inputs, outputs, [alone], equation.effects, names)
    return versions.as_function(jaxpr)(*operands)


def _constant(equation: core.JaxprEqn, operands: list[Operand]) -> list[np.ndarray] | None:
    """A counter is worked out now, since XLA would fold it into the lanes again in every loop."""
    name = equation.primitive.name
    if name == "iota":
        axis, shape, dtype = (equation.params[key] for key in ("dimension", "shape", "dtype"))
        numbers = np.arange(shape[axis]).astype(dtype)
        return [numbers.reshape(with_length([1] * len(shape), axis, -1))]
    known = all(
        isinstance(one.stored, np.ndarray) and one.stored.dtype.kind in "iu" for one in operands
    )
    if name == "add" and known:
        return [operands[0].stored + operands[1].stored]
    return None
