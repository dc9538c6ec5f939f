"""Carrying arbitrary Python values through `jax.jit` beside their arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array)


def is_data(leaf: Any) -> bool:
    """Say whether an argument's leaf is data. Python ints are not, as they often are sizes."""
    return is_array(leaf) or type(leaf) is float


class Identity:
    """A key that equals only that of the same object, which it keeps alive to hold its id."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


class Static:
    """Any object as part of a key: by value if it can be hashed, and else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key: object = type(value), value
        except TypeError:
            self._key = Identity(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        return Static, (self.value,)


def static_field(default: Any = dataclasses.MISSING) -> Any:
    """A dataclass field that `jax.tree_util.register_dataclass` keeps out of the leaves."""
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Split:
    """Any pytree as a valid `jit` argument: its data are leaves, and the rest is static."""

    data: tuple[Any, ...]
    rest: tuple[Static | None, ...] = static_field()
    structure: Any = static_field()

    @classmethod
    def of(cls, tree: Any, is_leaf: Callable[[Any], bool] = is_array) -> "Split":
        leaves, structure = jax.tree.flatten(tree)
        rest = tuple(None if is_leaf(leaf) else Static(leaf) for leaf in leaves)
        data = tuple(leaf for leaf, kept in zip(leaves, rest, strict=True) if kept is None)
        return cls(data, rest, structure)

    def join(self) -> Any:
        data = iter(self.data)
        leaves = [next(data) if kept is None else kept.value for kept in self.rest]
        return jax.tree.unflatten(self.structure, leaves)
