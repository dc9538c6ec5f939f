"""A generation of random corners of a box, for more weights than a covariance can be learned for.

Each weight moves up or down by a fixed step, as in Spall's simultaneous perturbation. A sum over
many weights is then as good as normal, and a draw costs one bit. So one word for each weight
serves 32 mirrored pairs, and a candidate is made again more quickly than it could be stored.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.streaming import Rows, stream_after

_BITS = 32
_ADDED_AT_ONCE = 8
"""Draws that one pass over the weights adds up. More would take longer to compile."""


class Corners(NamedTuple):
    """Its rows are corners, the second half mirroring the first, and then one pair on a line."""

    centre: Array
    reach: Array
    """The step along each coordinate."""
    line: Array
    """The last pair's offset from the centre."""
    key: Array

    def rows(self, count: int) -> Rows:
        corners = count - 2
        draws = corners - corners // 2

        def make(sources: Array, row: Array) -> Array:
            mirrored, draw = jnp.divmod(row.astype(np.uint32), np.uint32(draws))
            bits = self._bits_from(draw) & 1
            corner = jnp.where(bits != mirrored, sources[1], sources[0])
            on_line = jnp.where(row == corners, sources[2], sources[3])
            return jnp.where(row < corners, corner, on_line)

        offsets = jnp.stack([-self.reach, self.reach, self.line, -self.line])
        return Rows(count, make, self.centre[None] + offsets, picks=True)

    def weighted_offsets(self, weights: Array) -> Array:
        """The sum of the rows' offsets from the centre, with a weight for each row."""
        along_line = (weights[-2] - weights[-1]) * self.line
        return self._weighted_signs(weights[:-2]) * self.reach + along_line

    def _weighted_signs(self, weights: Array) -> Array:
        own, mirrored = jnp.split(weights, [len(weights) - len(weights) // 2])
        folded = own - jnp.pad(mirrored, (0, len(own) - len(mirrored)))
        groups = jnp.pad(folded, (0, -len(own) % _ADDED_AT_ONCE)).reshape(-1, _ADDED_AT_ONCE)

        def add(total: Array, group: tuple[Array, Array]) -> tuple[Array, None]:
            first, weights = group
            bits = self._bits_from(first)
            for place, weight in enumerate(weights):
                total += jnp.where(bits & np.uint32(1 << place) != 0, weight, -weight)
            return total, None

        firsts = jnp.arange(0, groups.size, _ADDED_AT_ONCE, dtype=np.uint32)
        return lax.scan(add, jnp.zeros_like(self.centre), (firsts, groups))[0]

    def _bits_from(self, draw: Array) -> Array:
        """Give each weight a word whose lowest bits are the signs of this draw and the next few."""
        words = stream_after(self.key, draw // _BITS, self.centre).bits(self.centre.shape)
        return words >> (draw % _BITS)
