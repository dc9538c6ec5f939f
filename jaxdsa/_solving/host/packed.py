"""A pytree as one float64 vector. A jitted call costs microseconds for each array it passes."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdsa._jax.static import static_field


@dataclasses.dataclass(frozen=True)
class Place:
    """Where one leaf lies in the vector."""

    span: slice
    shape: tuple[int, ...]
    dtype: np.dtype

    def read(self, vector: Any) -> Any:
        return vector[self.span].astype(self.dtype).reshape(self.shape)


class Outline:
    """The tree, with a `Place` for each leaf. There is one for each kind, so it hashes quickly."""

    def __init__(
        self, structure: Any, leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]
    ) -> None:
        places, start = [], 0
        for shape, dtype in leaves:
            places.append(Place(slice(start, start := start + math.prod(shape)), shape, dtype))
        self.places = jax.tree.unflatten(structure, places)


_outline = functools.lru_cache(1024)(Outline)


def _outline_of(tree: Any) -> Outline:
    leaves, structure = jax.tree.flatten(tree)
    return _outline(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


def read(places: Any, vector: Any) -> Any:
    return jax.tree.map(lambda place: place.read(vector), places)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree packed into float64, which holds every 32-bit integer exactly."""

    vector: Any
    outline: Outline = static_field()

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        tree = jax.tree.map(jnp.asarray, tree)
        flat = [leaf.astype(np.float64).ravel() for leaf in jax.tree.leaves(tree)]
        return cls(jnp.concatenate(flat), _outline_of(tree))

    def extended(self, tree: Any) -> "Packed":
        """Pack a tree whose first leaves are this one's, as `Packed.of` would."""
        rest = Packed.of(jax.tree.leaves(tree)[len(jax.tree.leaves(self.outline.places)) :])
        return Packed(jnp.concatenate([self.vector, rest.vector]), _outline_of(tree))

    def unpack(self) -> Any:
        return read(self.outline.places, self.vector)
