"""The map between a user's pytree and the flat vector that algorithms search."""

import dataclasses
import inspect
import numbers
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath, keystr
from jax.typing import DTypeLike

from jaxdsa._checks import is_traced
from jaxdsa._jax.devices import default_float
from jaxdsa._jax.static import Split, is_array, static_field
from jaxdsa._problem.choices import Menu, labels_as_places
from jaxdsa._types import ArrayModule, Candidate, Frozen, Numbers, PerVariable, PyTree


def array_module(*values: PyTree) -> ArrayModule:
    """Choose NumPy unless something is traced, since eager `jax.numpy` compiles each operation."""
    return jnp if is_traced(values) else np


def _is_opaque(node: object) -> bool:
    return not isinstance(node, Mapping | list | tuple)


def _is_float_array(value: Any) -> bool:
    return is_array(value) and jnp.issubdtype(value.dtype, jnp.floating)


def _is_number_list(value: Any) -> bool:
    def fits(item: Any) -> bool:
        scalar = isinstance(item, numbers.Real) or (is_array(item) and item.ndim == 0)
        return scalar or _is_number_list(item)

    return type(value) in (list, tuple) and len(value) > 0 and all(map(fits, value))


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

    return jax.tree.map(convert, tree, is_leaf=lambda n: _is_opaque(n) or _is_number_list(n))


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
    if prefix is None or type(prefix) is np.ndarray or np.isscalar(prefix):  # the quick cases
        return [prefix] * structure.num_leaves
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


class Slot(NamedTuple):
    """The place of one searched leaf in the vector."""

    position: int
    path: KeyPath
    shape: tuple[int, ...]
    dtype: np.dtype
    start: int
    size: int
    is_int: bool = False
    """True if plain Python gets it as integers."""

    @property
    def part(self) -> slice:
        return slice(self.start, self.start + self.size)

    def of(self, vector: Numbers) -> Numbers:
        """Take this leaf out of a vector, whose leading axes it keeps."""
        piece = vector if self.size == vector.shape[-1] else vector[..., self.part]
        return piece.reshape(vector.shape[:-1] + self.shape)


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
        named, structure = jax.tree.flatten_with_path(tree := lists_as_arrays(x0))
        are_real, are_frozen = _searchable_leaves(tree, all_integers), _frozen_leaves(tree, frozen)
        slots, searched, fixed, dim = [], [], [], 0
        for position, (path, leaf) in enumerate(named):
            if are_real[position] and not are_frozen[position]:
                own = leaf.dtype if _is_float_array(leaf) else default_float()
                kind = np.dtype(dtype or jax.dtypes.canonicalize_dtype(own))
                slots.append(Slot(position, path, np.shape(leaf), kind, dim, np.size(leaf)))
                searched.append(leaf)
                dim += np.size(leaf)
                continue
            is_complex = (is_array(leaf) or type(leaf) is complex) and jnp.iscomplexobj(leaf)
            if is_complex and not are_frozen[position]:
                raise ValueError(f"x0{keystr(path)} is complex: split it in two, or freeze it")
            fixed.append(leaf)
        if dim == 0:
            raise ValueError("x0 has no real numbers to search: all of it is empty or frozen")
        layout = cls(Split.of(fixed), tuple(slots), structure)
        return layout, layout._concatenate(searched)

    @property
    def dim(self) -> int:
        return self.slots[-1].part.stop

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
                    f"{name} must be numbers that broadcast to the shape of "
                    f"x{keystr(slot.path)}, {slot.shape}; got {values[slot.position]!r}"
                ) from error
        return self._concatenate(leaves)

    def rows_of(self, name: str, points: PyTree) -> Numbers:
        """Flatten a candidate, a list of them, or one whose leaves have leading axes, to (K, D)."""
        return self.with_places(name, self.numbers_of(name, points))

    def numbers_of(self, name: str, points: PyTree) -> Numbers:
        """Flatten points as `rows_of` does, but keep a chosen number in place of its position."""
        points = labels_as_places(name, points, self.menus)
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
                    f"{name} must hold one point in each row, where x{keystr(slot.path)} has the "
                    f"shape {slot.shape}; got the shape {leaf.shape}"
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
        slot = next(slot for slot in self.slots if index < slot.part.stop)
        inside = [int(axis) for axis in np.unravel_index(index - slot.start, slot.shape)]
        return f"x{keystr(slot.path)}{inside or ''}"

    @property
    def names(self) -> list[str]:
        """Name each coordinate briefly, as a table's column, such as `weights[2, 0]`."""
        names = []
        for slot in self.slots:
            name = keystr(slot.path, simple=True, separator=".") or "x"
            names += [f"{name}{list(inside) or ''}" for inside in np.ndindex(slot.shape)]
        if len(set(names)) < len(names):
            return list(map(self.coordinate_name, range(self.dim)))
        return names

    def columns(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Give each coordinate of some points by its name. A `Choice` gives its options."""
        columns = list(np.moveaxis(self._with_sizes(points), -1, 0))
        for slot in (slot for slot in self.slots if slot.is_int):
            columns[slot.part] = [column.astype(int) for column in columns[slot.part]]
        for menu in self.labelled:
            for index in menu.coordinates:
                columns[index] = menu.options[menu.places(columns[index])[..., None]][..., 0]
        return dict(zip(self.names, columns, strict=True))

    def spread_over(self, vector: Numbers) -> Candidate:
        """Shape one number or flag for each coordinate like `x`. Other leaves get 0 or False."""
        leaves = [np.zeros(np.shape(leaf), vector.dtype)[()] for leaf in self.fixed.join()]
        for slot in self.slots:
            leaves.insert(slot.position, slot.of(vector)[()])
        return jax.tree.unflatten(self.structure, leaves)

    def each(self, points: np.ndarray) -> Any:
        """Make a candidate of each row, and give an array of them or a list of pytrees."""
        if self.structure.num_nodes == 1:
            return self._with_sizes(points).reshape(len(points), *self.slots[0].shape)
        return [self.unflatten(point) for point in points]

    def unflatten(self, vector: Any, finish: Callable[[Any], Any] | None = None) -> Any:
        """Rebuild the user's pytree. Leading axes of `vector` lead in each searched leaf."""
        sized = self._with_sizes(vector)

        def leaf(slot: Slot) -> Numbers:
            shaped = slot.of(sized).astype(slot.dtype)[()]
            return shaped if finish is None else finish(shaped)

        if self.structure.num_nodes == 1:  # the rest would take longer than a cheap function
            return leaf(self.slots[0])
        # Plain Python gets the option itself, so that an int stays an int.
        plain = finish is None and isinstance(vector, np.ndarray) and vector.dtype == np.float64
        menus = self.menus if plain and vector.ndim == 1 else self.labelled
        as_objects = {index: menu for menu in menus for index in menu.coordinates}
        leaves = self.fixed.join()
        for slot in self.slots:
            if not slot.shape and (menu := as_objects.get(slot.start)):
                leaves.insert(slot.position, menu.options[menu.places(vector[..., slot.start])])
            elif plain and slot.is_int:
                whole = leaf(slot).round().astype(int)
                leaves.insert(slot.position, whole if whole.ndim else int(whole))
            else:
                leaves.insert(slot.position, leaf(slot))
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
        shapes = map(np.broadcast_shapes, map(np.shape, lows), map(np.shape, highs))
        return structure.unflatten(list(map(np.zeros, shapes)))
    except ValueError as error:
        raise ValueError(f"The two sides of bounds differ in shape: {error}") from error


def _holders(tree: PyTree, is_holder: Callable[[Any], bool]) -> list[tuple[KeyPath, Any, Any]]:
    """List each leaf after its holder's path and its holder. A leaf that has none is its own."""
    nodes = jax.tree.leaves_with_path(tree, is_leaf=is_holder)
    return [(path, node, leaf) for path, node in nodes for leaf in jax.tree.leaves(node)]


def _searchable_leaves(tree: PyTree, all_integers: bool) -> list[bool]:
    """Mark the leaves to search: real numbers, but for what a model holds besides its weights.

    That is: Python numbers and integer arrays in an object that has float arrays; NNX variables
    other than `Param`; Linen's `batch_stats`; and beside float arrays, the integer arrays of JAX
    or of Linen's variables, unless the call describes them as variables (`all_integers`).
    """
    held = _holders(tree, _is_opaque)
    floats = [leaf is not holder for _, holder, leaf in held if _is_float_array(leaf)]
    has_model, is_linen = any(floats), isinstance(tree, Mapping) and "params" in tree

    def searchable(path: KeyPath, holder: Any, leaf: Any) -> bool:
        if is_linen and getattr(path[0], "key", None) == "batch_stats":
            return False
        if (is_float := _is_float_array(leaf)) or (has_model and leaf is not holder):
            return is_float
        if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer):
            return all_integers or not (floats and (is_linen or isinstance(leaf, jax.Array)))
        return isinstance(leaf, numbers.Real) and not isinstance(leaf, bool)

    marks = [searchable(*one) for one in held]
    for index, (_, variable) in _nnx_variables(tree).items():
        marks[index] &= isinstance(variable, sys.modules["flax.nnx"].Param)
    return marks


def _nnx_variables(tree: PyTree) -> dict[int, tuple[tuple[Any, ...], Any]]:
    """Give the NNX variable that holds each leaf, where one does, with its path as NNX has it."""
    if (nnx := sys.modules.get("flax.nnx")) is None:
        return {}
    found = {}
    for index, (path, node, _) in enumerate(_holders(tree, lambda n: isinstance(n, nnx.Variable))):
        if isinstance(node, nnx.Variable):
            names = (getattr(k, "key", getattr(k, "name", getattr(k, "idx", k))) for k in path)
            found[index] = tuple(names), node
    return found


def _is_nnx_filter(frozen: Any) -> bool:
    if isinstance(frozen, list | tuple):
        return bool(frozen) and all(map(_is_nnx_filter, frozen))
    if not inspect.isroutine(frozen):
        return isinstance(frozen, type | str) or type(frozen).__module__.endswith("filterlib")
    required = [p for p in inspect.signature(frozen).parameters.values() if p.default is p.empty]
    return len(required) == 2


def _frozen_leaves(tree: PyTree, frozen: Frozen) -> list[bool]:
    named, structure = jax.tree.flatten_with_path(tree)
    if (variables := _nnx_variables(tree)) and _is_nnx_filter(frozen):
        picks = sys.modules["flax.nnx"].filterlib.to_predicate(frozen)
        marks = [index in variables and picks(*variables[index]) for index in range(len(named))]
        if not any(marks):
            raise ValueError(f"frozen is the NNX filter {frozen!r}, which picks nothing in x0")
    elif callable(frozen) and jax.tree.leaves(frozen)[0] is frozen:
        marks = [frozen(keystr(path)) for path, _ in named]
    else:
        marks = _per_leaf("frozen", frozen, structure, partial=True)
        if not all(mark is None or isinstance(mark, bool | np.bool_) for mark in marks):
            raise ValueError(
                "frozen takes one True or False for each leaf of x0, or a function of the leaf's "
                "path. To fix single coordinates, give them equal lower and upper bounds."
            )
    return list(map(bool, marks))
