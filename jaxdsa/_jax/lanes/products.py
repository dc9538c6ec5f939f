"""Products of matrices in lanes."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxdsa._jax.lanes.layout import LaneLayout, Operand, once, spread, stored_once, with_length
from jaxdsa._jax.lanes.rules import along, broadcast, combined, reduced, transposed

_MOST_TERMS = 32
"""Longer products of two mapped matrices are left to a library, one pair at a time."""


def product(layout: LaneLayout, equation: core.JaxprEqn, operands: list[Operand]) -> Operand | None:
    """A shared matrix meets all lanes in one product. Others are multiplied and then summed."""
    summed, paired = equation.params["dimension_numbers"]
    result: Any = equation.outvars[0].aval
    is_real = jnp.issubdtype(result.dtype, jnp.floating) and result.dtype.itemsize >= 4
    if not is_real or any(operand.stored.dtype != result.dtype for operand in operands):
        return None
    free = [
        [axis for axis in range(len(operand.shape)) if axis not in (*summed[side], *paired[side])]
        for side, operand in enumerate(operands)
    ]
    for shared, own in (0, 1), (1, 0):
        if not operands[shared].mapped and free[shared] and not paired[0] and len(summed[0]) == 1:
            matrix, axis = (
                transposed(operands[shared], [*free[shared], *summed[shared]]),
                summed[own][0],
            )
            found = _applied(layout, matrix, operands[own], axis, equation.params["precision"])
            new = list(range(axis, axis + len(free[shared])))
            old = [other for other in range(result.ndim) if other not in new]
            return transposed(found, old + new if shared else new + old)
    terms = tuple(operands[0].shape[axis] for axis in summed[0])
    if math.prod(terms) > _MOST_TERMS and math.prod(result.shape[len(paired[0]) :]) > 1:
        return None
    shape, pairs, factors = result.shape + terms, len(paired[0]), []
    last = range(result.ndim, len(shape))
    for side, operand in enumerate(map(stored_once, operands)):
        first = pairs + side * len(free[0])
        ordered = transposed(operand, [*paired[side], *free[side], *summed[side]])
        axes = [*range(pairs), *range(first, first + len(free[side])), *last]
        factors.append(broadcast(ordered, shape, axes))
    return reduced(layout, "reduce_sum", combined(layout, lax.mul, factors, shape), last)


def _applied(
    layout: LaneLayout, matrix: Operand, operand: Operand, axis: int, precision: Any
) -> Operand:
    """Replace one axis by the rows of a shared matrix, which may have several axes of rows.

    It is a stack of products, since XLA would move the axis for a single one in scalar code.
    """
    (array,), folded = along(layout, [operand], [axis])
    *rows, terms = matrix.shape
    stack = once(array).reshape(math.prod(array.shape[:axis]), terms, -1)
    flat = spread(jnp.asarray(matrix.stored), matrix.shape).reshape(-1, terms)
    found = jnp.matmul(spread(flat, (len(stack), *flat.shape)), stack, precision=precision)
    found = once(found).reshape(with_length(array.shape, axis, *rows))
    folded = folded and folded + (len(rows) - 1) * (folded > axis)
    return Operand(found, with_length(operand.shape, axis, *rows), folded=folded)
