"""Bounds as people write them."""

import collections
import dataclasses
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxdsa._checks import is_traced
from jaxdsa._problem.choices import Choice, Menu, name_at
from jaxdsa._problem.layout import Layout, has_unsorted_dict, template_of
from jaxdsa._types import Bounds, Candidate, Frozen, Numbers, PerVariable


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box:
    """Bounds given as two sides, in place of a (low, high) pair for each variable.

    An infinite side, or None, is open. Equal sides pin a variable.

    >>> from jaxdsa import Problem
    >>> Problem(sum, Box(-1.0, [1.0, 5.0]), x0=[0.0, 0.0]).space.upper.tolist()
    [1.0, 5.0]

    Attributes:
        lower: A scalar, an array or a pytree that broadcasts against `x0`.
        upper: The upper side, likewise.
    """

    lower: PerVariable
    upper: PerVariable


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Log:
    """The bounds of a positive variable whose decades all count alike.

    It stands in place of a (low, high) pair. The search moves in the variable's logarithm, while
    the objective, `x0`, `spread` and the result keep its units.

    >>> from jaxdsa import Optimizer
    >>> rates = Optimizer([Log(1e-6, 1)], "random-search").ask()
    >>> bool(rates.min() < 1e-4 and rates.max() > 1e-2)
    True

    Attributes:
        lower: The lowest value, which must be above 0.
        upper: The highest value.
    """

    lower: PerVariable
    upper: PerVariable


class Sides(NamedTuple):
    """The bounds as vectors, with an entry for each variable."""

    lower: Numbers
    upper: Numbers
    logarithmic: np.ndarray


class _Menus(dict[Menu, int]):
    """The choices met in the bounds, numbered from 1."""

    def sides(self, choice: Choice, name: str, keys: tuple[Hashable, ...] = ()) -> tuple[Any, ...]:
        menu = Menu.of(choice, name, keys)
        return 0, len(menu.entries) - 1, False, self.setdefault(menu, len(self) + 1)


def _named_sides(
    bounds: Mapping[Any, Any], menus: _Menus, keys: tuple[Hashable, ...] = ()
) -> tuple[dict[Any, Any], ...]:
    """Split a dict of bounds into four: lower sides, upper sides, `Log` flags and menu numbers."""

    def sides(name: Any, entry: Any) -> tuple[Any, ...]:
        if isinstance(entry, Mapping):
            return _named_sides(entry, menus, (*keys, name))
        if isinstance(entry, Choice):
            return menus.sides(entry, name_at((*keys, name)), (*keys, name))
        pair = (entry.lower, entry.upper) if isinstance(entry, Log | Box) else entry
        is_pair = hasattr(pair, "__len__") and not isinstance(pair, str) and len(pair) == 2
        if not is_pair or any(isinstance(side, Choice) for side in pair):
            raise ValueError(
                f"bounds[{name!r}] must be a (low, high) pair, a Log or a Choice; got {entry!r}"
            )
        lower, upper = pair
        return (
            -np.inf if lower is None else lower,
            np.inf if upper is None else upper,
            isinstance(entry, Log),
            0,
        )

    each = {name: sides(name, entry) for name, entry in bounds.items()}
    return tuple({name: parts[index] for name, parts in each.items()} for index in range(4))


def _warn_if_sides(bounds: Any, pairs: np.ndarray) -> None:
    """Warn of two rows of two, which are pairs here but (lower, upper) in pycma and `curve_fit`."""
    if (
        pairs.shape != (2, 2)
        or not isinstance(bounds, list | tuple)
        or not (pairs[0] < pairs[1]).all()
    ):
        return
    as_arrays = isinstance(bounds[0], np.ndarray) or (type(bounds), type(bounds[0])) == (
        tuple,
        list,
    )
    if as_arrays or (pairs[:, 0] == pairs[:, 1]).all():
        warnings.warn(
            f"bounds is read as one (low, high) pair for each variable, {pairs.tolist()}. If it is "
            "(lower, upper), pass jaxdsa.Box(lower, upper).",
            stacklevel=2,
        )


def _read_list(bounds: Any, menus: _Menus) -> tuple[Any, ...]:
    """Read a list of pairs into the three parts of `Sides`, and each variable's menu number."""
    if not isinstance(bounds, Iterable) or hasattr(bounds, "shape"):
        return *_read_pairs(bounds), 0
    pairs = bounds if isinstance(bounds, list | tuple) else list(bounds)
    if not any(isinstance(one, Choice) for one in pairs):
        return *_read_pairs(pairs), 0
    each = [
        menus.sides(one, f"x[{index}]") if isinstance(one, Choice) else None
        for index, one in enumerate(pairs)
    ]
    pairs = [one if sides is None else sides[:2] for one, sides in zip(pairs, each, strict=True)]
    # In a deque, two pairs are not suspected of being two sides.
    return *_read_pairs(collections.deque(pairs)), np.array(
        [0 if sides is None else sides[3] for sides in each]
    )


def _read_pairs(bounds: Any) -> Sides:
    advice = (
        "bounds must be one (low, high) pair for each variable, such as [(-5, 5)] * 3, a dict of "
        "such pairs, a scipy.optimize.Bounds, or jaxdsa.Box(lower, upper)"
    )
    pairs: Numbers
    try:
        given = list(bounds)
        listed = [(one.lower, one.upper) if isinstance(one, Log) else one for one in given]
        if is_traced(listed):
            pairs = jnp.asarray(listed, float)
        else:
            entries = np.array(listed, dtype=object)
            if entries.ndim == 2 and entries.shape[1] == 2:
                entries = np.where(np.equal(entries, np.array(None)), [-np.inf, np.inf], entries)
            pairs = entries.astype(np.float64)
            _warn_if_sides(bounds, pairs)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{advice}; got {bounds!r}") from error
    if pairs.ndim != 2 or pairs.shape[1] != 2 or len(pairs) == 0:
        raise ValueError(f"{advice}; got shape {pairs.shape}, where (D, 2) was expected")
    return Sides(pairs[:, 0], pairs[:, 1], np.array([isinstance(one, Log) for one in given]))


def _as_trees(bounds: Any, x0: Candidate, menus: _Menus) -> tuple[PerVariable, ...] | None:
    """Give `_read_list`'s four parts before they are broadcast, or None for a list of pairs."""
    if bounds is None:
        return None, None, False, 0
    if isinstance(bounds, Choice):
        return menus.sides(bounds, "x")
    if isinstance(bounds, Box | Log):
        return bounds.lower, bounds.upper, isinstance(bounds, Log), 0
    if isinstance(bounds, Mapping):
        return _named_sides(bounds, menus)
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy makes a scalar side 1-D
        sides = (side if x0 is None else np.squeeze(side) for side in (bounds.lb, bounds.ub))
        return *sides, False, 0
    return None


def _with_places(x0: Candidate, menus: Iterable[Menu]) -> Candidate:
    for menu in menus:
        x0 = menu.with_places("x0", x0) if menu.sizes is None else x0
    return x0


def _searched_menus(layout: Layout, menus: _Menus, numbers: np.ndarray) -> tuple[Menu, ...]:
    """Give the menus that are searched, each with its coordinates."""
    placed = []
    for menu, number in menus.items():
        if coordinates := tuple(np.flatnonzero(numbers == number).tolist()):
            name = layout.coordinate_name(coordinates[0])
            if menu.sizes is None and name != name_at(menu.keys):
                raise ValueError(f"The Choice for {name_at(menu.keys)} has labels: give x0 one")
            menu.check_fits(name, layout.dtype)
            placed.append(dataclasses.replace(menu, coordinates=coordinates))
    return tuple(placed)


def read_bounds(
    bounds: Bounds, x0: Candidate, frozen: Frozen, dtype: DTypeLike | None, has_integers: bool
) -> tuple[Layout, Numbers | None, Sides]:
    """Read the bounds into a layout, `x0` as a vector, and the sides."""
    if bounds is None and x0 is None:
        raise ValueError("Give bounds, such as [(-5, 5)] * 3, or a starting point x0, or both")
    menus = _Menus()
    trees = _as_trees(bounds, x0, menus)
    lower, upper, logarithmic, numbers = trees or _read_list(bounds, menus)
    pairs = Sides(lower, upper, logarithmic) if trees is None else None
    if x0 is None and np.isscalar(lower) and np.isscalar(upper):
        raise ValueError("bounds with two scalar sides do not say how many variables: give x0")
    template = template_of(lower, upper) if x0 is None else _with_places(x0, menus)
    names_variables = has_integers or pairs is not None or isinstance(bounds, Mapping | Choice)
    layout, start = Layout.of(template, frozen, dtype, names_variables)
    if pairs is None:
        pairs = Sides(
            layout.broadcast("the lower side of bounds", lower, -np.inf),
            layout.broadcast("the upper side of bounds", upper, np.inf),
            layout.broadcast("bounds", logarithmic, 0) != 0,
        )
    elif has_unsorted_dict(x0):
        raise ValueError(
            "bounds as pairs would follow x0's keys in sorted order, not as you wrote them. Name "
            "them instead: {key: (low, high), ...}"
        )
    elif len(pairs.lower) != layout.dim:
        raise ValueError(f"bounds has {len(pairs.lower)} pairs but x0 has {layout.dim} variables")
    if menus:
        numbers = numbers if trees is None else layout.broadcast("bounds", numbers, 0)
        placed = _searched_menus(layout, menus, numbers)
        for menu in (menu for menu, number in menus.items() if number not in numbers):
            if x0 is None:
                raise ValueError(f"{name_at(menu.keys)} is frozen, so give its option in x0")
            layout, start = Layout.of(_with_places(x0, placed), frozen, dtype, names_variables)
        layout = dataclasses.replace(layout, menus=placed)
        start = start if x0 is None else layout.with_places("x0", start[None])[0]
    return layout, None if x0 is None else start, pairs
