"""What an operation does to operands in lanes. A rule that gives None leaves its case to `vmap`."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxdsa._jax.lanes.layout import LaneLayout, Operand, once, spread, with_length
from jaxdsa._types import Shape

Rule = Callable[[LaneLayout, core.JaxprEqn, list[Operand]], Operand | None]

_TERMS = 10
"""LLVM vectorizes a sum across the lanes only if it has unrolled it, as it does for so many."""
_MOST_WORK = 100
"""The most work that an unrolled sum's term may take.

Costlier terms are stored first. Both limits are tuned on test functions.
"""
_LIBRARY_WORK = 25

_SIMPLE = frozenset(
    """abs add add_any and bitcast_convert_type ceil clamp convert_element_type copy cpu_barrier
    cpu_decided div eq floor ge gt integer_pow is_finite le lt max min mul ne neg not or round
    select_n shift_left shift_right_arithmetic shift_right_logical sign sqrt square stop_gradient
    sub xor""".split()  # noqa: SIM905
)
_LIBRARY = frozenset(
    """acos asin atan atan2 cbrt cos cosh erf erf_inv erfc exp exp2 expm1 log log1p logistic pow
    rem rsqrt sin sinh tan tanh""".split()  # noqa: SIM905
)
_COMBINED_BY: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_min": lax.min,
    "reduce_max": lax.max,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def shape_of(variable: Any) -> Shape:
    return variable.aval.shape


def _common_fold(layout: LaneLayout, operands: Sequence[Operand], shape: Shape) -> int | None:
    """Choose the axis to fold: the largest folded operand's, or else the first if that is cheap."""
    folded = [operand for operand in operands if operand.folded is not None]
    if folded:
        return min(folded, key=lambda operand: (-operand.size, operand.folded)).folded
    varying = [operand for operand in operands if shape and operand.varies_along(0)]
    if not varying or layout.folds == 1 or shape[0] % layout.folds:
        return None
    return 0 if shape[0] == layout.folds or not any(one.mapped for one in varying) else None


def combined(
    layout: LaneLayout, function: Callable[..., Array], operands: Sequence[Operand], shape: Shape
) -> Operand:
    """An elementwise `function` of operands that broadcast to `shape`."""
    operands = [broadcast(operand, shape, range(len(operand.shape))) for operand in operands]
    folded = _common_fold(layout, operands, shape)
    arrays = [jnp.asarray(layout.refolded(operand, folded)) for operand in operands]
    stored = np.broadcast_shapes(*(array.shape for array in arrays))
    return Operand(function(*(spread(array, stored) for array in arrays)), shape, folded=folded)


def _elementwise(
    layout: LaneLayout, equation: core.JaxprEqn, operands: list[Operand]
) -> Operand | None:
    name, shape = equation.primitive.name, shape_of(equation.outvars[0])
    if name == "bitcast_convert_type" and shape != operands[0].shape:
        return None
    bind = functools.partial(equation.primitive.bind, **equation.params)
    work = sum(operand.work for operand in operands) + (1 if name in _SIMPLE else _LIBRARY_WORK)
    return combined(layout, bind, operands, shape)._replace(
        work=0 if name == "cpu_barrier" else work
    )


def broadcast(operand: Operand, shape: Shape, axes: Sequence[int]) -> Operand:
    """`broadcast_in_dim`, which stores nothing new."""
    stored = [1] * len(shape)
    for axis, length in zip(axes, operand.stored.shape, strict=False):
        stored[axis] = length
    array = operand.stored.reshape((*stored, *operand.stored.shape[len(axes) :]))
    folded = None if operand.folded is None else axes[operand.folded]
    return operand._replace(stored=array, shape=shape, folded=folded)


def reshaped(layout: LaneLayout, operand: Operand, shape: Shape) -> Operand:
    """A folded axis stays so if an axis of the new shape begins where it does."""
    folded = None
    if operand.folded is not None:
        before = math.prod(operand.shape[: operand.folded])
        begin = [axis for axis in range(len(shape)) if math.prod(shape[:axis]) == before]
        folded = next((axis for axis in begin if shape[axis] % layout.folds == 0), None)
    array = layout.whole(operand, None if folded is None else operand.folded)
    array = array.reshape(layout.stored_shape(shape, folded))
    return operand._replace(stored=array, shape=shape, folded=folded)


def _reshape(
    layout: LaneLayout, equation: core.JaxprEqn, operands: list[Operand]
) -> Operand | None:
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        return None
    return reshaped(layout, operands[0], shape_of(equation.outvars[0]))


def transposed(operand: Operand, order: Sequence[int]) -> Operand:
    array = operand.stored.transpose(*order, *[len(order)] * operand.mapped)
    folded = None if operand.folded is None else list(order).index(operand.folded)
    shape = tuple(operand.shape[axis] for axis in order)
    return operand._replace(stored=array, shape=shape, folded=folded)


def along(
    layout: LaneLayout, operands: Sequence[Operand], axes: Sequence[int]
) -> tuple[list[Array], int | None]:
    """The operands of an operation that works along `axes`, none of which may be folded."""
    folded = next((one.folded for one in operands if one.folded not in (None, *axes)), None)
    return [layout.whole(operand, folded) for operand in operands], folded


def _resized(equation: core.JaxprEqn) -> list[int]:
    pairs = zip(shape_of(equation.invars[0]), shape_of(equation.outvars[0]), strict=True)
    return [axis for axis, (before, after) in enumerate(pairs) if before != after]


def _slice(layout: LaneLayout, equation: core.JaxprEqn, operands: list[Operand]) -> Operand:
    axes, settings = _resized(equation), equation.params
    (array,), folded = along(layout, operands, axes)
    for axis in axes:
        stride = settings["strides"][axis] if settings["strides"] else 1
        ends = settings["start_indices"][axis], settings["limit_indices"][axis]
        array = lax.slice_in_dim(array, *ends, stride, axis)
    return operands[0]._replace(stored=array, shape=shape_of(equation.outvars[0]), folded=folded)


def _pad(layout: LaneLayout, equation: core.JaxprEqn, operands: list[Operand]) -> Operand | None:
    if operands[1].mapped:
        return None
    padding = equation.params["padding_config"]
    axes = [axis for axis, amounts in enumerate(padding) if any(amounts)]
    (array,), folded = along(layout, operands[:1], axes)
    padded = lax.pad(array, operands[1].stored, (*padding, (0, 0, 0)))
    return Operand(once(padded), shape_of(equation.outvars[0]), folded=folded)


def _concatenate(layout: LaneLayout, equation: core.JaxprEqn, operands: list[Operand]) -> Operand:
    axis = equation.params["dimension"]
    arrays, folded = along(layout, operands, [axis])
    return Operand(
        once(lax.concatenate(arrays, axis)), shape_of(equation.outvars[0]), folded=folded
    )


def _reverse(layout: LaneLayout, equation: core.JaxprEqn, operands: list[Operand]) -> Operand:
    axes = equation.params["dimensions"]
    (array,), folded = along(layout, operands, axes)
    return operands[0]._replace(stored=lax.rev(array, axes), folded=folded)


def _reduced_axis(name: str, array: Array, axis: int) -> Array:
    """`_TERMS` at a time."""
    reduce, length = getattr(lax, name), array.shape[axis]
    if length <= _TERMS:
        return reduce(array, (axis,))
    groups, rest = divmod(length, _TERMS)
    grouped = lax.slice_in_dim(array, 0, length - rest, axis=axis)
    grouped = grouped.reshape(with_length(array.shape, axis, groups, _TERMS))
    total = _reduced_axis(name, once(reduce(grouped, (axis + 1,))), axis)
    if not rest:
        return total
    last = reduce(lax.slice_in_dim(array, length - rest, length, axis=axis), (axis,))
    return _COMBINED_BY[name](total, once(last))


def reduced(layout: LaneLayout, name: str, operand: Operand, axes: Sequence[int]) -> Operand:
    array, folded, work = layout.whole(operand, operand.folded), operand.folded, operand.work
    for axis in sorted(axes, reverse=True):
        length = array.shape[axis]
        if work * min(length, _TERMS) > _MOST_WORK:
            array, work = once(array), 0
        array = _reduced_axis(name, array, axis)
        work = (work + 1) * length if length <= _TERMS else _TERMS + 1
    if folded in axes:
        runs = once(array).reshape(*array.shape[:-1], layout.folds, layout.copies)
        array, folded = _reduced_axis(name, runs, runs.ndim - 2), None
    elif folded is not None:
        folded -= sum(axis < folded for axis in axes)
    shape = tuple(length for axis, length in enumerate(operand.shape) if axis not in axes)
    return Operand(array, shape, folded=folded, work=work)


def _reduce(layout: LaneLayout, equation: core.JaxprEqn, operands: list[Operand]) -> Operand | None:
    if operands[0].stored.dtype.itemsize == 2:  # each partial sum would be rounded
        return None
    return reduced(layout, equation.primitive.name, operands[0], equation.params["axes"])


RULES: dict[str, Rule] = {
    **dict.fromkeys(_SIMPLE | _LIBRARY, _elementwise),
    **dict.fromkeys(_COMBINED_BY, _reduce),
    "concatenate": _concatenate,
    "pad": _pad,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "squeeze": _reshape,
    "transpose": lambda _, equation, operands: transposed(
        operands[0], equation.params["permutation"]
    ),
}
