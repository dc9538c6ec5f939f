"""Picking entries along one axis by their numbers, in lanes.

A CPU gathers one number at a time. Along a short axis it is quicker to read every entry as a
vector, and to select among them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxdsa._jax.lanes.layout import LaneLayout, Operand, once, spread, stored_once, with_length
from jaxdsa._jax.lanes.rules import broadcast, combined, shape_of, transposed
from jaxdsa._types import Numbers, Shape

_MOST_SELECTED = 32
_CLAMPING = lax.GatherScatterMode.PROMISE_IN_BOUNDS, lax.GatherScatterMode.CLIP


def gather(layout: LaneLayout, equation: core.JaxprEqn, operands: list[Operand]) -> Operand | None:
    """The gathers of `array[index]` and `take_along_axis`."""
    (source, index), shape = operands, shape_of(equation.outvars[0])
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    picked, paired = numbers.start_index_map, numbers.operand_batching_dims
    kept = [axis for axis in range(len(sizes)) if axis not in (*picked, *paired)]
    if not (
        source.mapped
        and len(picked) == 1
        and numbers.collapsed_slice_dims == picked
        and all(sizes[axis] == source.shape[axis] for axis in kept)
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
        found = _taken(layout, transposed(source, [axis, *kept]), index)
        return transposed(found, np.argsort([*by_index, *numbers.offset_dims]).tolist())
    if not index.mapped or source.shape[axis] > _MOST_SELECTED:
        return None
    order = sorted(places, key=places.__getitem__)
    source = transposed(source, [axis, *order])
    folded = source.folded or None
    source = Operand(once(layout.whole(source, folded)), source.shape, folded=folded)
    entries = [
        broadcast(_without(source, 0, number), shape, sorted(places.values()))
        for number in range(source.shape[0])
    ]
    index = broadcast(stored_once(index), shape, by_index)
    return combined(layout, _selected, [index, *entries], shape)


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
        turned = jnp.concatenate(
            [twice[..., step * layout.copies :][..., :lanes] for step in steps]
        )
        return Operand(once(turned).reshape(layout.stored_shape(shape, 0)), shape, folded=0)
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
