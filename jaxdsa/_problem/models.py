"""Which leaves of a starting point are searched, and which are a model's settings and state."""

import inspect
import numbers
import sys
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxdsa._jax.static import is_array
from jaxdsa._types import Frozen, PyTree


def is_float_array(value: Any) -> bool:
    return is_array(value) and jnp.issubdtype(value.dtype, jnp.floating)


def is_opaque(node: object) -> bool:
    return not isinstance(node, Mapping | list | tuple)


def _by_nnx_variable(tree: PyTree, test: Callable[[Any, Any], bool]) -> list[bool | None]:
    """Apply `test(path, variable)` to the NNX variable that holds each leaf, if one does."""
    variable = getattr(sys.modules.get("flax.nnx"), "Variable", ())
    marks: list[bool | None] = []
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=lambda n: isinstance(n, variable)):
        names = tuple(getattr(k, "key", getattr(k, "name", getattr(k, "idx", k))) for k in path)
        marks += [test(names, node) if isinstance(node, variable) else None] * len(
            jax.tree.leaves(node)
        )
    return marks


def searchable_leaves(tree: PyTree, all_integers: bool) -> list[bool]:
    """Mark the leaves to search: real numbers, but for what a model holds besides its weights.

    That is: Python numbers and integer arrays in an object that has float arrays; NNX variables
    other than `Param`; Linen's `batch_stats`; and beside float arrays, the integer arrays of JAX
    or of Linen's variables, unless the call describes them as variables (`all_integers`).
    """
    nodes = jax.tree.leaves_with_path(tree, is_leaf=is_opaque)
    held = [
        (path, leaf, leaf is not node) for path, node in nodes for leaf in jax.tree.leaves(node)
    ]
    has_weights = any(is_float_array(leaf) for _, leaf, _ in held)
    has_model = any(in_object and is_float_array(leaf) for _, leaf, in_object in held)
    is_linen = isinstance(tree, Mapping) and "params" in tree

    def searchable(path: tuple[Any, ...], leaf: Any, in_object: bool) -> bool:
        if is_linen and getattr(path[0], "key", None) == "batch_stats":
            return False
        if is_float_array(leaf) or (has_model and in_object):
            return is_float_array(leaf)
        if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer):
            return all_integers or not (has_weights and (is_linen or isinstance(leaf, jax.Array)))
        return isinstance(leaf, numbers.Real) and not isinstance(leaf, bool)

    params = _by_nnx_variable(tree, lambda _, one: isinstance(one, sys.modules["flax.nnx"].Param))
    return [
        param is not False and searchable(*one) for one, param in zip(held, params, strict=True)
    ]


def _is_nnx_filter(frozen: Any) -> bool:
    if isinstance(frozen, list | tuple):
        return bool(frozen) and all(map(_is_nnx_filter, frozen))
    if isinstance(frozen, type | str) or not inspect.isroutine(frozen):
        return isinstance(frozen, type | str) or type(frozen).__module__.endswith("filterlib")
    required = [p for p in inspect.signature(frozen).parameters.values() if p.default is p.empty]
    return len(required) == 2


def filtered_leaves(tree: PyTree, frozen: Frozen) -> list[bool] | None:
    """Mark the leaves that the NNX filter `frozen` picks, or give None if it is no such filter."""
    nnx = sys.modules.get("flax.nnx")
    if nnx is None or not _is_nnx_filter(frozen):
        return None
    marks = _by_nnx_variable(tree, lambda *found: nnx.filterlib.to_predicate(frozen)(*found))
    if all(mark is None for mark in marks):
        return None
    if not any(marks):
        raise ValueError(f"frozen is the NNX filter {frozen!r}, which picks nothing in x0")
    return list(map(bool, marks))
