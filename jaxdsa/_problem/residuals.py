"""A fit's Jacobian, reduced to a size that does not depend on the number of residuals.

A descent needs only the inner products of the residuals and their slopes. Those are the same in
any orthonormal basis, and QR gives one of D + 1 axes, of which the first lies along the residuals.
"""

import functools

import numpy as np

from jaxdsa._jax import versions
from jaxdsa._jax.tracing import one_by_one
from jaxdsa._types import ArrayModule, Function, Numbers

MOST_PARAMETERS = 400
"""A larger fit descends on its sum of squares alone, in memory that is linear in D."""


def reduced_width(dim: int) -> int:
    """Count the columns of a reduced Jacobian: the sum of squares, and then D + 1 residuals."""
    return dim + 2


@np.errstate(all="ignore")
def reduced(xp: ArrayModule, residuals: Numbers, slopes: Numbers) -> Numbers:
    """Reduce M residuals and their (D, M) slopes. The new residuals are (their length, 0, ...)."""
    rows = xp.concatenate([residuals[None], slopes])
    factorize: Function = functools.partial(xp.linalg.qr, mode="r")
    if xp is not np and versions.LAPACK_CAN_HANG:
        factorize = one_by_one(factorize)
    triangle = factorize(rows.T)
    triangle = xp.pad(triangle, ((0, len(rows) - len(triangle)), (0, 0)))
    triangle = xp.where(triangle[0, 0] < 0, -triangle, triangle)
    gradient = 2 * triangle[0, 0] * triangle[0, 1:]
    return xp.column_stack([gradient, triangle[:, 1:].T])


@np.errstate(all="ignore")
def reduced_differences(
    xp: ArrayModule, points: Numbers, residuals: Numbers, known: Numbers
) -> Numbers:
    """The reduced Jacobian at the first point, from up to two `known` others along each axis.

    A slope is that of the parabola through the axis's points, and is 0 where it has none.
    """
    changes = residuals[1:] - residuals[:1]
    usable = (known[1:] & xp.isfinite(changes.sum(axis=1)))[:, None]
    moves = xp.where(usable, points[1:] - points[:1], 0)
    others = moves.sum(axis=0, keepdims=True) - moves
    shares = xp.where(others == 0, 1, xp.where(others == moves, 0.5, others / (others - moves)))
    weights = xp.where(moves != 0, shares / moves, 0)
    return reduced(xp, residuals[0], weights.T @ xp.where(usable, changes, 0))
