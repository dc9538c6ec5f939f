"""The map between a user's pytree and the flat vector that algorithms search."""

import dataclasses
import inspect
import math
import numbers
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxdsa._checks import is_traced
from jaxdsa._jax.devices import default_float
from jaxdsa._jax.static import Split, is_array, static_field
from jaxdsa._problem.choices import Menu
from jaxdsa._types import ArrayModule, Candidate, Frozen, Numbers, PerVariable, PyTree


def array_module(*values: PyTree) -> ArrayModule:
    """Choose NumPy unless something is traced, since eager `jax.numpy` compiles each operation."""
    return jnp if is_traced(values) else np


def _is_number_list(value: Any) -> bool:
    def fits(item: Any) -> bool:
        scalar = isinstance(item, numbers.Real) or (is_array(item) and item.ndim == 0)
        return scalar or _is_number_list(item)

    return type(value) in (list, tuple) and len(value) > 0 and all(map(fits, value))


def has_unsorted_dict(tree: Any) -> bool:
    """Tell whether JAX flattens some dict in another order than it was written."""
    if type(tree) is dict:
        return list(tree) != sorted(tree) or any(map(has_unsorted_dict, tree.values()))
    return type(tree) in (list, tuple) and any(map(has_unsorted_dict, tree))


def lists_as_arrays(tree: Any) -> Any:
    def convert(node: Any) -> Any:
        if hasattr(node, "to_numpy"):  # pandas
            return node.to_numpy()
        if not _is_number_list(node):
            return node
        try:
            return array_module(node).asarray(node)
        except ValueError:  # ragged: a pytree of rows
            return type(node)(convert(item) for item in node)

    return jax.tree.map(convert, tree, is_leaf=lambda n: _is_number_list(n) or is_opaque(n))


def _matched(prefix: PyTree, template: PyTree, partial: bool) -> PyTree:
    """Turn the lists of `prefix` into arrays, except where they stand for lists in `template`."""
    if type(prefix) is type(template) is dict and (
        prefix.keys() <= template.keys() if partial else prefix.keys() == template.keys()
    ):
        return {key: _matched(prefix.get(key), template[key], partial) for key in template}
    if {type(prefix), type(template)} <= {list, tuple} and len(prefix) == len(template):
        return type(template)(
            _matched(*pair, partial) for pair in zip(prefix, template, strict=True)
        )
    return lists_as_arrays(prefix)


def _per_leaf(name: str, prefix: PyTree, structure: Any, partial: bool = False) -> list[Any]:
    """The value that `prefix`, a pytree's upper part, gives each leaf of `structure`.

    Where it may be `partial`, the names that a dict leaves out get None.
    """
    template = structure.unflatten(range(structure.num_leaves))
    upper_part: Any
    values, upper_part = jax.tree.flatten(
        _matched(prefix, template, partial), is_leaf=lambda n: n is None
    )
    try:
        branches = upper_part.flatten_up_to(template)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} must be one value or a pytree shaped like x0, {structure}; got {upper_part}"
        ) from error
    return [v for v, branch in zip(values, branches, strict=True) for _ in jax.tree.leaves(branch)]


def _frozen_marks(frozen: Frozen, tree: PyTree, paths: list[str], structure: Any) -> list[bool]:
    if (filtered := filtered_leaves(tree, frozen)) is not None:
        return filtered
    if callable(frozen) and jax.tree.leaves(frozen)[0] is frozen:
        return [bool(frozen(path)) for path in paths]
    marks = _per_leaf("frozen", frozen, structure, partial=True)
    if not all(mark is None or isinstance(mark, bool | np.bool_) for mark in marks):
        raise ValueError(
            "frozen takes one True or False for each leaf of x0, or a function of the leaf's "
            "path. To fix single coordinates, give them equal lower and upper bounds."
        )
    return [bool(mark) for mark in marks]


class Slot(NamedTuple):
    """The place of one searched leaf in the vector."""

    position: int
    path: str
    shape: tuple[int, ...]
    dtype: np.dtype
    is_int: bool = False
    """True if plain Python gets it as integers."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each searched leaf lies in the vector, and the leaves that pass through."""

    fixed: Split
    slots: tuple[Slot, ...] = static_field()
    structure: Any = static_field()
    menus: tuple[Menu, ...] = static_field(())
    """For each `Choice` the vector holds the place of an option, and the pytree the option."""

    @classmethod
    def of(
        cls, x0: Candidate, frozen: Frozen, dtype: DTypeLike | None, all_integers: bool
    ) -> tuple["Layout", Numbers]:
        """Give the layout of `x0`, and `x0` as a vector. `dtype` overrides the leaves' own."""
        named, structure = jax.tree_util.tree_flatten_with_path(tree := lists_as_arrays(x0))
        paths = [jax.tree_util.keystr(path) for path, _ in named]
        marks = zip(
            searchable_leaves(tree, all_integers),
            _frozen_marks(frozen, tree, paths, structure),
            strict=True,
        )
        slots, searched, fixed = [], [], []
        for position, (searchable, is_frozen) in enumerate(marks):
            leaf = named[position][1]
            if (
                not is_frozen
                and (is_array(leaf) or type(leaf) is complex)
                and jnp.iscomplexobj(leaf)
            ):
                raise ValueError(f"x0{paths[position]} is complex: split it in two, or freeze it")
            if not searchable or is_frozen:
                fixed.append(leaf)
                continue
            own = leaf.dtype if is_float_array(leaf) else default_float()
            kind = np.dtype(dtype or jax.dtypes.canonicalize_dtype(own))
            slots.append(Slot(position, paths[position], np.shape(leaf), kind))
            searched.append(leaf)
        layout = cls(Split.of(fixed), tuple(slots), structure)
        if layout.dim == 0:
            raise ValueError("x0 has no real numbers to search: all of it is empty or frozen")
        return layout, layout._concatenate(searched)

    @property
    def dim(self) -> int:
        return sum(slot.size for slot in self.slots)

    @property
    def dtype(self) -> np.dtype:
        wide = any(slot.dtype == np.float64 for slot in self.slots)
        return np.dtype(np.float64 if wide else np.float32)

    def _concatenate(self, leaves: list[Any]) -> Any:
        xp = array_module(leaves)
        wide = np.float64 if xp is np else self.dtype
        return xp.concatenate([xp.asarray(leaf, wide).ravel() for leaf in leaves])

    def broadcast(
        self, name: str, prefix: PerVariable, missing: float, partial: bool = False
    ) -> Numbers:
        """Spread a scalar, array or pytree over the coordinates. None stands for `missing`."""
        values = _per_leaf(name, prefix, self.structure, partial)
        xp = array_module(values)
        leaves = []
        for slot in self.slots:
            value = values[slot.position]
            try:
                value = xp.asarray(missing if value is None else value, float)
                leaves.append(xp.broadcast_to(value, slot.shape))
            except (ValueError, TypeError) as error:
                raise ValueError(
                    f"{name} must be numbers that broadcast to the shape of x{slot.path}, "
                    f"{slot.shape}; got {values[slot.position]!r}"
                ) from error
        return self._concatenate(leaves)

    def rows_of(self, name: str, points: PyTree) -> Numbers:
        """Flatten a candidate, a list of them, or one whose leaves have leading axes, to (K, D)."""
        return self.with_places(name, self.numbers_of(name, points))

    def numbers_of(self, name: str, points: PyTree) -> Numbers:
        """Flatten points as `rows_of` does, but keep a chosen number in place of its position."""
        for menu in self.labelled:
            points = menu.with_places(name, points)
        leaves, structure = jax.tree.flatten(lists_as_arrays(points))
        xp = array_module(leaves)
        if structure != self.structure:
            if not isinstance(points, list | tuple):
                raise ValueError(
                    f"{name} must be points like x0, {self.structure}; got {structure}"
                )
            return xp.concatenate(
                [np.empty((0, self.dim)), *(self.numbers_of(name, one) for one in points)]
            )
        pieces = []
        for slot in self.slots:
            leaf = xp.asarray(leaves[slot.position], float)
            if leaf.shape[max(leaf.ndim - len(slot.shape), 0) :] != slot.shape:
                raise ValueError(
                    f"{name} must hold one point in each row, where x{slot.path} has the shape "
                    f"{slot.shape}; got the shape {leaf.shape}"
                )
            pieces.append(leaf.reshape(-1, slot.size))
        if len(set(map(len, pieces))) > 1:
            raise ValueError(f"The parts of {name} differ in their number of points")
        return xp.concatenate(pieces, axis=1)

    @property
    def labelled(self) -> list[Menu]:
        return [menu for menu in self.menus if menu.sizes is None]

    def with_places(self, name: str, rows: Numbers) -> Numbers:
        """Replace each chosen number in `rows` by its place. A traced one takes the nearest."""
        xp = array_module(rows)
        for menu in self.menus:
            if (sizes := menu.sizes) is None:
                continue
            given = rows[:, np.array(menu.coordinates)]
            places = xp.searchsorted(xp.asarray(sizes[:-1] / 2 + sizes[1:] / 2), given)
            if xp is np:
                with np.errstate(over="ignore"):
                    rounded = sizes[places].astype(np.float32)
                for row, column in np.argwhere((given != sizes[places]) & (given != rounded)):
                    variable = self.coordinate_name(menu.coordinates[column])
                    raise menu.refusal(name, variable, given[row, column].item())
            rows = _with_columns(rows, menu.coordinates, places)
        return rows

    def _with_sizes(self, vector: Numbers) -> Numbers:
        for menu in self.menus:
            if menu.sizes is not None:
                places = menu.places(vector[..., np.array(menu.coordinates)])
                xp = np if isinstance(vector, np.ndarray) else jnp
                sizes = xp.asarray(menu.sizes, vector.dtype)
                vector = _with_columns(vector, menu.coordinates, sizes[places])
        return vector

    def coordinate_name(self, index: int) -> str:
        """Name a coordinate as the user would index it, such as `x['weights'][2, 0]`."""
        for slot in self.slots:
            if index < slot.size:
                break
            index -= slot.size
        inside = [int(axis) for axis in np.unravel_index(index, slot.shape)]
        return f"x{slot.path}{inside or ''}"

    @property
    def names(self) -> list[str]:
        """Name each coordinate briefly, as a table's column, such as `weights[2, 0]`."""
        template, names = self.structure.unflatten(range(self.structure.num_leaves)), []
        paths = [path for path, _ in jax.tree.leaves_with_path(template)]
        for slot in self.slots:
            name = jax.tree_util.keystr(paths[slot.position], simple=True, separator=".") or "x"
            names += [f"{name}{list(inside) or ''}" for inside in np.ndindex(slot.shape)]
        if len(set(names)) < len(names):
            return list(map(self.coordinate_name, range(self.dim)))
        return names

    def columns(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Give each coordinate of some points by its name. A `Choice` gives its options."""
        columns = list(np.moveaxis(self._with_sizes(points), -1, 0))
        are_ints = (slot.is_int for slot in self.slots for _ in range(slot.size))
        columns = [
            c.astype(int) if is_int else c for c, is_int in zip(columns, are_ints, strict=True)
        ]
        for menu in self.labelled:
            for index in menu.coordinates:
                columns[index] = menu.options[menu.places(columns[index])[..., None]][..., 0]
        return dict(zip(self.names, columns, strict=True))

    def pieces(self, vector: Any) -> list[Any]:
        """The stretch of the last axis that belongs to each slot."""
        ends = np.cumsum([slot.size for slot in self.slots]).tolist()
        return [vector[..., end - s.size : end] for s, end in zip(self.slots, ends, strict=True)]

    def spread_over(self, vector: Numbers) -> Candidate:
        """Shape one number or flag for each coordinate like `x`. Other leaves get 0 or False."""
        leaves = [np.zeros(np.shape(leaf), vector.dtype)[()] for leaf in self.fixed.join()]
        for slot, piece in zip(self.slots, self.pieces(vector), strict=True):
            leaves.insert(slot.position, piece.reshape(vector.shape[:-1] + slot.shape)[()])
        return jax.tree.unflatten(self.structure, leaves)

    def each(self, points: np.ndarray) -> Any:
        """Make a candidate of each row, and give an array of them or a list of pytrees."""
        if self.structure.num_nodes == 1:
            return self._with_sizes(points).reshape(len(points), *self.slots[0].shape)
        return [self.unflatten(point) for point in points]

    def unflatten(self, vector: Any, finish: Callable[[Any], Any] | None = None) -> Any:
        """Rebuild the user's pytree. Leading axes of `vector` lead in each searched leaf."""

        def leaf(slot: Slot, piece: Numbers) -> Numbers:
            shaped = piece.reshape(vector.shape[:-1] + slot.shape).astype(slot.dtype)[()]
            return shaped if finish is None else finish(shaped)

        sized = self._with_sizes(vector)
        if self.structure.num_nodes == 1:  # the rest would take longer than a cheap function
            return leaf(self.slots[0], sized)
        # Plain Python gets the option itself, so that an int stays an int.
        plain = finish is None and isinstance(vector, np.ndarray) and vector.dtype == np.float64
        menus = self.menus if plain and vector.ndim == 1 else self.labelled
        as_objects = {index: menu for menu in menus for index in menu.coordinates}
        leaves, index = self.fixed.join(), 0
        for slot, piece in zip(self.slots, self.pieces(sized), strict=True):
            if not slot.shape and (menu := as_objects.get(index)):
                leaves.insert(slot.position, menu.options[menu.places(vector[..., index])])
            elif plain and slot.is_int:
                whole = leaf(slot, piece).round().astype(int)
                leaves.insert(slot.position, whole if whole.ndim else int(whole))
            else:
                leaves.insert(slot.position, leaf(slot, piece))
            index += slot.size
        return jax.tree.unflatten(self.structure, leaves)


def _with_columns(rows: Numbers, columns: tuple[int, ...], values: Numbers) -> Numbers:
    if not isinstance(rows, np.ndarray):
        return rows.at[..., np.array(columns)].set(values.astype(rows.dtype))
    rows = rows.copy()
    rows[..., columns] = values
    return rows


def template_of(lower: Any, upper: Any) -> Any:
    """A candidate of the shape that a box's two sides imply."""
    sides = [lists_as_arrays(side) for side in (lower, upper)]
    structures: list[Any] = [jax.tree.structure(side) for side in sides]
    structure = max(structures, key=lambda tree: tree.num_nodes)
    lows, highs = (_per_leaf("each side of bounds", side, structure) for side in sides)
    try:
        shapes = [
            np.broadcast_shapes(np.shape(low), np.shape(high))
            for low, high in zip(lows, highs, strict=True)
        ]
    except ValueError as error:
        raise ValueError(f"The two sides of bounds differ in shape: {error}") from error
    return structure.unflatten([np.zeros(shape) for shape in shapes])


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
