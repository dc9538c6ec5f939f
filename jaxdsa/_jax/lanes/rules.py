"""What an operation does to operands in lanes. A rule that gives None leaves its case to `vmap`."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn
from jax.sharding import NamedSharding

from jaxdsa._jax.control import HINTS
from jaxdsa._jax.lanes.layout import LaneLayout, Operand, once, spread, stored_once, with_length
from jaxdsa._types import Numbers, Shape

Rule = Callable[[LaneLayout, JaxprEqn, list[Operand]], Operand | None]

_TERMS = 10
"""LLVM vectorizes a sum across the lanes only if it has unrolled it, as it does for so many."""
_MOST_WORK = 100
"""The most work that an unrolled sum's term may take.

Costlier terms are stored first. Both limits are tuned on test functions.
"""
_LIBRARY_WORK = 25
_MOST_TERMS = 32
"""Longer products of two mapped matrices are left to a library, one pair at a time."""
_MOST_SELECTED = 32
"""A CPU gathers one number at a time. Up to this length it is quicker to select among vectors."""
_CLAMPING = lax.GatherScatterMode.PROMISE_IN_BOUNDS, lax.GatherScatterMode.CLIP

_SIMPLE = frozenset(
    """abs add add_any and bitcast_convert_type ceil clamp convert_element_type copy
    div eq floor ge gt integer_pow is_finite le lt max min mul ne neg not or round
    select_n shift_left shift_right_arithmetic shift_right_logical sign sqrt square stop_gradient
    sub xor""".split()  # noqa: SIM905
).union(HINTS)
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


def handles(parameters: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Name a rule's parameters. Any other, as a later JAX may add, leaves the equation to `vmap`.

    Every rule takes a sharding that splits no axis, which is what `shard_map` leaves in a trace.
    """

    def is_handled(name: str, value: Any) -> bool:
        if name in ("sharding", "out_sharding"):
            return value is None or (isinstance(value, NamedSharding) and not any(value.spec))
        return name in parameters.split()

    def guard(rule: Callable[..., Any]) -> Callable[..., Any]:
        def guarded(owner: Any, equation: JaxprEqn, operands: list[Operand]) -> Any:
            is_known = all(is_handled(*parameter) for parameter in equation.params.items())
            return rule(owner, equation, operands) if is_known else None

        return guarded

    return guard


def shape_of(variable: Any) -> Shape:
    return variable.aval.shape


def _common_fold(layout: LaneLayout, operands: Sequence[Operand], shape: Shape) -> int | None:
    """Choose the axis to fold: the largest folded operand's, or else the first if that is cheap."""
    folded = [operand for operand in operands if operand.folded is not None]
    if folded:
        return min(folded, key=lambda operand: (-operand.size, operand.folded)).folded
    varying = [operand for operand in operands if shape and len(operand.stored) > 1]
    if not varying or layout.folds == 1 or shape[0] % layout.folds:
        return None
    return 0 if shape[0] == layout.folds or not any(one.mapped for one in varying) else None


def _combined(
    layout: LaneLayout, function: Callable[..., Array], operands: Sequence[Operand], shape: Shape
) -> Operand:
    """An elementwise `function` of operands that broadcast to `shape`."""
    operands = [_broadcast(operand, shape, range(len(operand.shape))) for operand in operands]
    folded = _common_fold(layout, operands, shape)
    arrays = [jnp.asarray(layout.refolded(operand, folded)) for operand in operands]
    stored = np.broadcast_shapes(*(array.shape for array in arrays))
    return Operand(function(*(spread(array, stored) for array in arrays)), shape, folded=folded)


@handles("accuracy new_dtype out_dtype rounding_method weak_type y")
def _elementwise(layout: LaneLayout, equation: JaxprEqn, operands: list[Operand]) -> Operand | None:
    name, shape = equation.primitive.name, shape_of(equation.outvars[0])
    if name == "bitcast_convert_type" and shape != operands[0].shape:
        return None
    bind = functools.partial(equation.primitive.bind, **equation.params)
    work = sum(operand.work for operand in operands) + (1 if name in _SIMPLE else _LIBRARY_WORK)
    result = _combined(layout, bind, operands, shape)
    return result if name == "cpu_barrier" else result._replace(work=work)


def _broadcast(operand: Operand, shape: Shape, axes: Sequence[int]) -> Operand:
    """`broadcast_in_dim`, which stores nothing new."""
    if list(axes) != sorted(axes):
        operand, axes = _transposed(operand, np.argsort(axes).tolist()), sorted(axes)
    stored = [1] * len(shape)
    for axis, length in zip(axes, operand.stored.shape, strict=False):
        stored[axis] = length
    array = operand.stored.reshape((*stored, *operand.stored.shape[len(axes) :]))
    folded = None if operand.folded is None else axes[operand.folded]
    return operand._replace(stored=array, shape=shape, folded=folded)


@handles("broadcast_dimensions shape")
def _broadcast_in_dim(_: LaneLayout, equation: JaxprEqn, operands: list[Operand]) -> Operand:
    (operand,) = operands
    return _broadcast(operand, equation.params["shape"], equation.params["broadcast_dimensions"])


@handles("dimension dtype shape")
def _iota(_: LaneLayout, equation: JaxprEqn, operands: list[Operand]) -> Operand:
    """A counter is worked out now, since XLA would fold it into the lanes again in every loop."""
    axis, shape, dtype = (equation.params[key] for key in ("dimension", "shape", "dtype"))
    numbers = np.arange(shape[axis]).astype(dtype)
    return _broadcast(Operand(numbers, numbers.shape, mapped=False), shape, [axis])


@handles("")
def _add_counters(_: LaneLayout, equation: JaxprEqn, operands: list[Operand]) -> Operand | None:
    left, right = (operand.stored for operand in operands)
    if not all(isinstance(one, np.ndarray) and one.dtype.kind in "iu" for one in (left, right)):
        return None
    return Operand(np.asarray(left + right), shape_of(equation.outvars[0]), mapped=False)


@handles("dimensions new_sizes")
def _reshape(layout: LaneLayout, equation: JaxprEqn, operands: list[Operand]) -> Operand | None:
    """A folded axis stays so if an axis of the new shape begins where it does."""
    if equation.primitive.name == "reshape" and equation.params["dimensions"] is not None:
        return None
    (operand,), shape, folded = operands, shape_of(equation.outvars[0]), None
    if operand.folded is not None:
        before = math.prod(operand.shape[: operand.folded])
        begin = [axis for axis in range(len(shape)) if math.prod(shape[:axis]) == before]
        folded = next((axis for axis in begin if shape[axis] % layout.folds == 0), None)
    array = layout.whole(operand, None if folded is None else operand.folded)
    array = array.reshape(layout.stored_shape(shape, folded))
    return operand._replace(stored=array, shape=shape, folded=folded)


@handles("permutation")
def _transpose(_: LaneLayout, equation: JaxprEqn, operands: list[Operand]) -> Operand:
    return _transposed(operands[0], equation.params["permutation"])


def _transposed(operand: Operand, order: Sequence[int]) -> Operand:
    array = operand.stored.transpose(*order, *[len(order)] * operand.mapped)
    folded = None if operand.folded is None else list(order).index(operand.folded)
    shape = tuple(operand.shape[axis] for axis in order)
    return operand._replace(stored=array, shape=shape, folded=folded)


def _along(
    layout: LaneLayout, operands: Sequence[Operand], axes: Sequence[int]
) -> tuple[list[Array], int | None]:
    """The operands of an operation that works along `axes`, none of which may be folded."""
    folded = next((one.folded for one in operands if one.folded not in (None, *axes)), None)
    return [layout.whole(operand, folded) for operand in operands], folded


@handles("limit_indices start_indices strides")
def _slice(layout: LaneLayout, equation: JaxprEqn, operands: list[Operand]) -> Operand:
    shape, settings = shape_of(equation.outvars[0]), equation.params
    axes = [axis for axis, length in enumerate(shape) if length != operands[0].shape[axis]]
    (array,), folded = _along(layout, operands, axes)
    for axis in axes:
        stride = settings["strides"][axis] if settings["strides"] else 1
        ends = settings["start_indices"][axis], settings["limit_indices"][axis]
        array = lax.slice_in_dim(array, *ends, stride, axis)
    return operands[0]._replace(stored=array, shape=shape, folded=folded)


@handles("dimension")
def _concatenate(layout: LaneLayout, equation: JaxprEqn, operands: list[Operand]) -> Operand:
    axis = equation.params["dimension"]
    arrays, folded = _along(layout, operands, [axis])
    joined = lax.concatenate(arrays, axis)
    return Operand(once(joined), shape_of(equation.outvars[0]), folded=folded)


@handles("dimensions")
def _reverse(layout: LaneLayout, equation: JaxprEqn, operands: list[Operand]) -> Operand:
    axes = equation.params["dimensions"]
    (array,), folded = _along(layout, operands, axes)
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


def _reduced(layout: LaneLayout, name: str, operand: Operand, axes: Sequence[int]) -> Operand:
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


@handles("axes")
def _reduce(layout: LaneLayout, equation: JaxprEqn, operands: list[Operand]) -> Operand | None:
    dtype = operands[0].stored.dtype
    if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4:
        return None  # each partial sum would be rounded
    return _reduced(layout, equation.primitive.name, operands[0], equation.params["axes"])


@handles("dimension_numbers precision preferred_element_type")
def _product(layout: LaneLayout, equation: JaxprEqn, operands: list[Operand]) -> Operand | None:
    """A shared matrix meets all lanes in one product. Others are multiplied and then summed."""
    summed, paired = equation.params["dimension_numbers"]
    result: Any = equation.outvars[0].aval
    precision = equation.params["precision"]
    is_real = result.dtype in (np.float32, np.float64)
    if not is_real or any(operand.stored.dtype != result.dtype for operand in operands):
        return None
    if not isinstance(precision, tuple | None):  # a named algorithm may round the factors
        return None
    free = [
        [axis for axis in range(len(operand.shape)) if axis not in (*summed[side], *paired[side])]
        for side, operand in enumerate(operands)
    ]
    for shared, own in (0, 1), (1, 0):
        if not operands[shared].mapped and free[shared] and not paired[0] and len(summed[0]) == 1:
            matrix = _transposed(operands[shared], [*free[shared], *summed[shared]])
            (axis,) = summed[own]
            found = _applied(layout, matrix, operands[own], axis, precision)
            new = list(range(axis, axis + len(free[shared])))
            old = [other for other in range(result.ndim) if other not in new]
            return _transposed(found, old + new if shared else new + old)
    terms = tuple(operands[0].shape[axis] for axis in summed[0])
    if math.prod(terms) > _MOST_TERMS and math.prod(result.shape[len(paired[0]) :]) > 1:
        return None
    shape, pairs, factors = result.shape + terms, len(paired[0]), []
    last = range(result.ndim, len(shape))
    for side, operand in enumerate(map(stored_once, operands)):
        first = pairs + side * len(free[0])
        ordered = _transposed(operand, [*paired[side], *free[side], *summed[side]])
        axes = [*range(pairs), *range(first, first + len(free[side])), *last]
        factors.append(_broadcast(ordered, shape, axes))
    return _reduced(layout, "reduce_sum", _combined(layout, lax.mul, factors, shape), last)


def _applied(
    layout: LaneLayout, matrix: Operand, operand: Operand, axis: int, precision: Any
) -> Operand:
    """Replace one axis by the rows of a shared matrix, which may have several axes of rows.

    It is a stack of products, since XLA would move the axis for a single one in scalar code.
    """
    (array,), folded = _along(layout, [operand], [axis])
    *rows, terms = matrix.shape
    stack = once(array).reshape(math.prod(array.shape[:axis]), terms, -1)
    flat = spread(jnp.asarray(matrix.stored), matrix.shape).reshape(-1, terms)
    found = jnp.matmul(spread(flat, (len(stack), *flat.shape)), stack, precision=precision)
    found = once(found).reshape(with_length(array.shape, axis, *rows))
    folded = folded and folded + (len(rows) - 1) * (folded > axis)
    return Operand(found, with_length(operand.shape, axis, *rows), folded=folded)


@handles("dimension_numbers fill_value indices_are_sorted mode slice_sizes unique_indices")
def _gather(layout: LaneLayout, equation: JaxprEqn, operands: list[Operand]) -> Operand | None:
    """The gathers of `array[index]` and `take_along_axis`, which pick entries along one axis."""
    (source, index), shape = operands, shape_of(equation.outvars[0])
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    picked, paired = numbers.start_index_map, numbers.operand_batching_dims
    kept = [axis for axis in range(len(sizes)) if axis not in (*picked, *paired)]
    if not (
        source.mapped
        and len(picked) == 1
        and numbers.collapsed_slice_dims == picked
        and list(sizes) == [n if axis in kept else 1 for axis, n in enumerate(source.shape)]
        and equation.params["mode"] in _CLAMPING
        and index.stored.dtype in (np.int32, np.int64)
    ):
        return None
    index = _without(index, len(index.shape) - 1, 0)
    by_index = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
    places = dict(zip(kept, numbers.offset_dims, strict=True))
    places |= zip(paired, (by_index[a] for a in numbers.start_indices_batching_dims), strict=True)
    axis = picked[0]
    if not paired and (not index.mapped or source.shape[axis] == layout.folds > 1):
        found = _taken(layout, _transposed(source, [axis, *kept]), index)
        return _transposed(found, np.argsort([*by_index, *numbers.offset_dims]).tolist())
    if not index.mapped or source.shape[axis] > _MOST_SELECTED:
        return None
    folded = None if source.folded == axis else source.folded
    source = Operand(once(layout.whole(source, folded)), source.shape, folded=folded)
    source = _transposed(source, [axis, *sorted(places, key=places.__getitem__)])
    entries = [
        _broadcast(_without(source, 0, number), shape, sorted(places.values()))
        for number in range(source.shape[0])
    ]
    index = _broadcast(stored_once(index), shape, by_index)
    return _combined(layout, _selected, [index, *entries], shape)


def _without(operand: Operand, axis: int, number: int) -> Operand:
    """Entry `number` along an axis that is not folded."""
    folded = operand.folded and operand.folded - (operand.folded > axis)
    stored = operand.stored[(slice(None),) * axis + (number,)]
    return Operand(stored, with_length(operand.shape, axis), operand.mapped, folded)


def _selected(index: Array, first: Array, *others: Array) -> Array:
    """Entry `index`, or the nearest if that is out of range."""
    for number, entry in enumerate(others, 1):
        first = lax.select(index >= np.asarray(number, index.dtype), entry, first)
    return once(first)


def _taken(layout: LaneLayout, source: Operand, index: Operand) -> Operand:
    """`source[index]`, where the index is shared or the first axis fills the folds."""
    shape = index.shape + source.shape[1:]
    if index.mapped:
        return _across_lanes(layout, source, index, shape)
    numbers = spread(index.stored, index.shape)
    if (steps := _steps_round_a_ring(layout, source, numbers)) is not None:
        array = layout.whole(source, 0)
        twice, lanes = once(lax.concatenate([array, array], array.ndim - 1)), array.shape[-1]
        turns = [twice[..., step * layout.copies :][..., :lanes] for step in steps]
        array = once(jnp.concatenate(turns)).reshape(layout.stored_shape(shape, 0))
        return Operand(array, shape, folded=0)
    folded = source.folded or None
    array = jnp.take(layout.whole(source, folded), numbers, axis=0, mode="clip")
    return Operand(once(array), shape, folded=folded and folded + len(index.shape) - 1)


def _steps_round_a_ring(layout: LaneLayout, source: Operand, numbers: Numbers) -> list[int] | None:
    """Find how far each column of a constant index turns a folded axis, if that is all it does."""
    count = layout.folds
    fills_folds = count > 1 and numbers.shape[:1] == source.shape[:1] == (count,)
    if not fills_folds or not isinstance(numbers, np.ndarray):
        return None
    ahead = (numbers.astype(int).clip(0, count - 1).T - np.arange(count)).T % count
    return ahead[0].ravel().tolist() if (ahead == ahead[:1]).all() else None


def _across_lanes(layout: LaneLayout, source: Operand, index: Operand, shape: Shape) -> Operand:
    folded = layout.usual_fold(index.shape)
    numbers = jnp.clip(layout.whole(index, folded), 0, layout.folds - 1).astype(np.int32)
    own = np.arange(numbers.shape[-1], dtype=np.int32) % layout.copies
    lanes = once(numbers * layout.copies + spread(jnp.asarray(own), numbers.shape))
    array = jnp.take(once(layout.whole(source, 0))[0], lanes, axis=-1, mode="clip")
    array = jnp.moveaxis(array, range(len(source.shape) - 1), range(len(index.shape), len(shape)))
    return Operand(once(array), shape, folded=folded)


RULES: dict[str, Rule] = {
    **dict.fromkeys(_SIMPLE | _LIBRARY, _elementwise),
    **dict.fromkeys(_COMBINED_BY, _reduce),
    "concatenate": _concatenate,
    "dot_general": _product,
    "gather": _gather,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "squeeze": _reshape,
    "transpose": _transpose,
}
"""These need a mapped operand."""
FREE_RULES: dict[str, Rule] = {
    "add": _add_counters,
    "broadcast_in_dim": _broadcast_in_dim,
    "iota": _iota,
}
"""These leave no arithmetic in the program, and take shared operands too."""
