"""A loop's carry as one matrix with a row for each swarm, so that few kernels are launched.

XLA writes each small array of a loop's carry with a kernel or a copy of its own. Joined into one
matrix, they take one of each. The matrix holds 32-bit words. A TPU cannot bitcast float64, so
beside float64 arrays each word is held as the float64 of the same value, which is exact.
"""

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._types import PyTree

_LARGEST_JOINED = 2**18
"""The most numbers in an array that is joined. Copying more would take longer than a launch."""
_LARGEST_SELECTED, _MOST_SELECTED = 2**12, 8
"""Arrays of up to so many numbers are joined by selection, so many at a time. The second was tuned
on the default's launches for a T4."""
_JOINED_TYPES = tuple(map(np.dtype, (np.float32, np.int32, np.uint32, np.float64, bool)))


class Joined(NamedTuple):
    matrix: Array
    apart: list[Array]
    """The leaves that are too large to join, or of another type."""


def _by_width(leaves: Sequence[Array]) -> dict[int, list[int]]:
    """The places of the leaves that are joined, by the numbers that each has for one swarm."""
    places = collections.defaultdict(list)
    for place, leaf in enumerate(leaves):
        if 0 < leaf.size <= _LARGEST_JOINED and leaf.dtype in _JOINED_TYPES:
            places[math.prod(leaf.shape[1:])].append(place)
    return places


def _joined_rows(parts: list[Array]) -> Array:
    """Concatenate the rows of equal matrices, with no branch.

    XLA compiles a concatenation as a branch for each part, and repeats there what the parts share.
    A selection compiles sooner, but reads every part for each number that it writes.
    """
    if len(parts) == 1 or parts[0].size > _LARGEST_SELECTED:
        return lax.concatenate(parts, 1)
    if len(parts) > _MOST_SELECTED:
        starts = range(0, len(parts), _MOST_SELECTED)
        return lax.concatenate([_joined_rows(parts[i : i + _MOST_SELECTED]) for i in starts], 1)
    rows, width = parts[0].shape
    shape = rows, len(parts), width
    spread = [lax.broadcast_in_dim(part, shape, (0, 2)) for part in parts]
    stacked = lax.select_n(lax.broadcasted_iota(np.int32, shape, 1), *spread)
    return lax.reshape(stacked, (rows, len(parts) * width))


def as_one_vector(tree: PyTree) -> Joined:
    """Join a pytree whose leaves have one leading axis in common."""
    leaves = jax.tree.leaves(tree)
    groups = _by_width(leaves)
    inside = {place for places in groups.values() for place in places}
    is_double = any(leaves[place].dtype == np.float64 for place in inside)

    def rows(leaf: Array, width: int) -> Array:
        if leaf.dtype in (np.float32, np.int32):
            leaf = lax.bitcast_convert_type(leaf, np.uint32)
        leaf = lax.convert_element_type(leaf, np.float64 if is_double else np.uint32)
        return lax.reshape(leaf, (len(leaf), width))

    parts = [_joined_rows([rows(leaves[i], width) for i in its]) for width, its in groups.items()]
    matrix = lax.concatenate(parts, 1) if parts else jnp.zeros((len(leaves[0]), 0), np.uint32)
    return Joined(matrix, [leaf for place, leaf in enumerate(leaves) if place not in inside])


def parted(whole: Joined, like: PyTree) -> PyTree:
    """The pytree that was joined, which is shaped `like` this."""
    leaves, structure = jax.tree.flatten(like)
    found, start = {}, 0
    for width, places in _by_width(leaves).items():
        for place in places:
            words = lax.slice_in_dim(whole.matrix, start, start := start + width, axis=1)
            words = lax.reshape(words, leaves[place].shape)
            if (dtype := leaves[place].dtype) in (np.float32, np.int32):
                words = lax.bitcast_convert_type(words.astype(np.uint32), dtype)
            found[place] = words.astype(dtype)
    apart = iter(whole.apart)
    parts = [found[place] if place in found else next(apart) for place in range(len(leaves))]
    return jax.tree.unflatten(structure, parts)
