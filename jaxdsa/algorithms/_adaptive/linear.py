"""Damped linear least squares from products alone, so that it runs under `vmap` on any device."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_UNROLLED = 8


def damped_solution(columns: Array, target: Array, damping: Array) -> Array:
    """The x that minimizes |x @ columns - target|² + damping |x|², for `columns` of shape (n, m).

    It is modified Gram-Schmidt on the damped matrix with the target beside it, which unlike the
    normal equations does not square the condition number. The damping's own rows record each
    elimination, so the target's share of them ends as -sqrt(damping) x.
    """
    count = len(columns)
    root, numbers = jnp.sqrt(damping), np.arange(count + 1, dtype=np.int32)
    rows = jnp.concatenate([columns, target[None]])
    records = jnp.eye(count + 1, count, dtype=rows.dtype)

    def eliminate(parts: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        rows, records = parts
        row, record = (lax.dynamic_index_in_dim(part, index) for part in parts)
        overlaps = (rows * row).sum(axis=1) + ((root * records) * (root * record)).sum(axis=1)
        length = lax.dynamic_index_in_dim(overlaps, index)
        shares = jnp.where((numbers > index) & (length > 0), overlaps / length, 0)[:, None]
        return (rows - shares * row, records - shares * record), None

    (_, records), _ = lax.scan(
        eliminate, (rows, records), jnp.asarray(numbers[:-1]), unroll=count <= _UNROLLED
    )
    return -records[-1]
