"""How the copies of one array are stored, with a long last axis of lanes."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._jax.control import computed_once
from jaxdsa._types import Numbers, Shape


class Operand(NamedTuple):
    """An array of `shape` in each copy. An axis that is only broadcast is stored with length 1."""

    stored: Numbers
    shape: Shape
    mapped: bool = True
    """True if the copies differ. Only then does `stored` end in an axis of lanes."""
    folded: int | None = None
    """The axis that is cut into `folds` equal runs, which lie side by side in the lanes."""
    work: int = 0
    """About how many instructions XLA would fuse into a user of this operand, for each number."""

    @property
    def size(self) -> int:
        return math.prod(self.stored.shape)


def once(array: Numbers) -> Numbers:
    """Fused into its users, a change of the last axis would make each of them scalar code."""
    is_plain = isinstance(array, Array) and not jnp.issubdtype(array.dtype, jax.dtypes.extended)
    return computed_once(array) if is_plain else array


def stored_once(operand: Operand) -> Operand:
    return operand._replace(stored=once(operand.stored), work=0)


def spread(array: Numbers, shape: Sequence[int]) -> Numbers:
    """`broadcast_to`, under which a constant stays NumPy's."""
    if array.shape == tuple(shape):
        return array
    if isinstance(array, np.ndarray):
        return np.broadcast_to(array, shape)
    return lax.broadcast_in_dim(array, shape, range(len(shape) - array.ndim, len(shape)))


def with_length(shape: Sequence[int], axis: int, *lengths: int) -> Shape:
    return *shape[:axis], *lengths, *shape[axis + 1 :]


@dataclasses.dataclass(frozen=True)
class LaneLayout:
    """There are `copies` lanes, or `folds` times as many where an axis is folded into them."""

    copies: int
    folds: int

    def stored_shape(self, shape: Shape, folded: int | None) -> Shape:
        if folded is None:
            return *shape, self.copies
        return *with_length(shape, folded, shape[folded] // self.folds), self.folds * self.copies

    def usual_fold(self, shape: Shape) -> int | None:
        """The folded axis of an array that enters or leaves a mapped function."""
        return 0 if self.folds > 1 and shape[:1] == (self.folds,) else None

    def whole(self, operand: Operand, folded: int | None) -> Numbers:
        """Store an operand in lanes with that axis folded, and carry out every broadcast."""
        return spread(self.refolded(operand, folded), self.stored_shape(operand.shape, folded))

    def refolded(self, operand: Operand, folded: int | None) -> Numbers:
        """Store an operand with that axis folded.

        One that all copies share may have a single lane.
        """
        if operand.folded == folded and operand.mapped:
            return operand.stored
        array = self._unfolded(operand) if operand.mapped else operand.stored[..., None]
        if folded is None or (array.shape[folded] == 1 and not operand.mapped):
            return array
        run = max(array.shape[folded] // self.folds, 1)
        array = array.reshape(with_length(array.shape, folded, array.shape[folded] // run, run))
        others = [axis for axis in range(array.ndim - 1) if axis != folded]
        array = array.transpose(*others, folded, array.ndim - 1)
        array = spread(array, (*array.shape[:-2], self.folds, self.copies))
        return once(array).reshape(*array.shape[:-2], self.folds * self.copies)

    def _unfolded(self, operand: Operand) -> Array:
        axis, array = operand.folded, operand.stored
        if axis is None:
            return array
        array = once(array).reshape(*array.shape[:-1], self.folds, self.copies)
        array = spread(array, with_length(array.shape, axis, operand.shape[axis] // self.folds))
        array = jnp.moveaxis(array, -2, axis)
        return array.reshape(*array.shape[:axis], operand.shape[axis], *array.shape[axis + 2 :])

    def from_rows(self, rows: Array, folded: int | None) -> Operand:
        """Make an operand of an array whose first axis holds the copies, as under `vmap`."""
        operand = Operand(jnp.moveaxis(rows, 0, -1), rows.shape[1:])
        return Operand(self.refolded(operand, folded), operand.shape, folded=folded)

    def to_rows(self, operand: Operand) -> Array:
        return jnp.moveaxis(self.whole(operand, None), -1, 0)
