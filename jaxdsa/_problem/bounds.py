"""Bounds and starting points as people write them, checked and made into a `Space`."""

import dataclasses
import warnings
from collections.abc import Hashable, Iterable, Mapping, Set, Sized
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxdsa._checks import flag, is_traced
from jaxdsa._jax.static import is_array, static_field
from jaxdsa._problem.choices import Choice, Menu, labels_as_places, name_at
from jaxdsa._problem.layout import Layout, array_module, template_of
from jaxdsa._problem.numbers import real_array
from jaxdsa._problem.space import LogScale, Space
from jaxdsa._types import Candidate, Frozen, Numbers, PerVariable, PyTree, TwoSided

_MOST_PARAMETERS = 30
_FORMS = (
    "bounds must be one (low, high) pair for each variable, such as [(-5, 5)] * 3, a dict of such "
    "pairs, a scipy.optimize.Bounds, or jaxdsa.Box(lower, upper)"
)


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Int:
    """The bounds of a variable that is a whole number. Both ends are included.

    It stands in place of a (low, high) pair. In a dict of bounds with `jit=False` the objective is
    given an `int`, and elsewhere a float that is whole.

    >>> from jaxdsa import minimize
    >>> total = lambda x: abs(sum(range(x["n"])) - 10)
    >>> minimize(total, {"n": Int(1, 8)}, algorithm="random-search", jit=False, max_evals=30).x
    {'n': 5}

    Attributes:
        lower: The lowest value.
        upper: The highest value.
        log: True to search in its logarithm, as for a `Log`.
    """

    lower: PerVariable
    upper: PerVariable
    log: bool = static_field(False)


Bounds: TypeAlias = Iterable[Any] | Box | Log | Int | Choice | TwoSided | None


class Sides(NamedTuple):
    """The bounds of one variable, or of all as pytrees or as vectors."""

    lower: Numbers
    upper: Numbers
    logarithmic: Numbers = np.False_
    whole: Numbers = np.False_
    menu: Numbers = 0
    """The number of a `Choice`'s menu, from 1."""


def _sides_of(entry: Any, menus: dict[Menu, int], place: str, keys: tuple[Hashable, ...]) -> Sides:
    """Read one variable's bounds, or a dict of them into a dict for each field of `Sides`."""
    pair, marks = entry, []
    if isinstance(entry, Choice):
        menu = Menu.of(entry, f"x{place}", keys)
        return Sides(0, len(menu.entries) - 1, menu=menus.setdefault(menu, len(menus) + 1))
    if isinstance(entry, Mapping):
        each = {k: _sides_of(one, menus, f"{place}[{k!r}]", (*keys, k)) for k, one in entry.items()}
        return Sides(*({k: getattr(each[k], field) for k in each} for field in Sides._fields))
    if isinstance(entry, Int):
        pair, marks = (entry.lower, entry.upper), [flag("An Int's log", entry.log), True]
    elif isinstance(entry, Log | Box):
        pair, marks = (entry.lower, entry.upper), [isinstance(entry, Log)]
    # A set may be meant as a Choice, so it is a pair only where releases took it for one.
    is_other = isinstance(pair, str | bytes) or (isinstance(pair, Set) and not keys)
    is_sized = isinstance(pair, Sized) and getattr(pair, "ndim", 1) > 0
    match list(pair) if is_sized and not is_other else None:
        case [low, high] if Choice not in (type(low), type(high)):
            return Sides(-np.inf if low is None else low, np.inf if high is None else high, *marks)
    raise ValueError(
        f"bounds{place} must be a (low, high) pair, a Log, an Int or a Choice; got {entry!r}. "
        f"As a whole, {_FORMS}."
    )


def _listed_sides(bounds: Any, menus: dict[Menu, int]) -> Sides:
    """Read a list of bounds, or an array of pairs, into vectors."""
    is_list = isinstance(bounds, Iterable | Sized) and getattr(bounds, "ndim", 1) > 0
    if not is_list or (is_array(bounds) and np.iscomplexobj(bounds)):
        raise ValueError(f"{_FORMS}; got {bounds!r}")
    entries, marks = bounds if is_array(bounds) else list(bounds), []
    if (numbers := real_array(jnp, entries)) is None:
        each = [_sides_of(one, menus, f"[{index}]", ()) for index, one in enumerate(entries)]
        numbers, marks = [one[:2] for one in each], [*zip(*each, strict=True)][2:]
    try:
        pairs = array_module(numbers).asarray(numbers, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{_FORMS}; got {bounds!r}") from error
    if pairs.shape[1:] != (2,) or len(pairs) == 0:
        raise ValueError(f"{_FORMS}; got shape {pairs.shape}, where (D, 2) was expected")
    if len(pairs) == 2 and not is_traced(pairs) and _may_be_sides(bounds, pairs):
        warnings.warn(
            f"bounds is read as one (low, high) pair for each variable, {pairs.tolist()}. If it is "
            "(lower, upper), pass jaxdsa.Box(lower, upper).",
            stacklevel=2,
        )
    return Sides(*pairs.T, *map(np.array, marks))


def _may_be_sides(bounds: Any, pairs: np.ndarray) -> bool:
    """Two rows of two are pairs here, but (lower, upper) in pycma and `curve_fit`."""
    if not isinstance(bounds, list | tuple) or not all(hasattr(one, "__len__") for one in bounds):
        return False
    as_sides = isinstance(bounds[0], np.ndarray) or (type(bounds), type(bounds[0])) == (tuple, list)
    return (pairs[0] < pairs[1]).all() and (as_sides or (pairs[:, 0] == pairs[:, 1]).all())


def _has_unsorted_dict(tree: Any) -> bool:
    """Tell whether JAX flattens some dict in another order than it was written."""
    if type(tree) is dict:
        return list(tree) != sorted(tree) or any(map(_has_unsorted_dict, tree.values()))
    return type(tree) in (list, tuple) and any(map(_has_unsorted_dict, tree))


def _read_bounds(
    bounds: Any, x0: Candidate, frozen: Frozen, dtype: DTypeLike | None, has_integers: bool
) -> tuple[Layout, Numbers | None, Sides]:
    """Read the bounds into a layout, `x0` as a vector, and the sides."""
    if bounds is None and x0 is None:
        raise ValueError("Give bounds, such as [(-5, 5)] * 3, or a starting point x0, or both")
    if bounds is None:
        bounds = Box(None, None)
    elif not isinstance(bounds, Mapping) and hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy makes a scalar side 1-D.
        bounds = Box(*(side if x0 is None else np.squeeze(side) for side in (bounds.lb, bounds.ub)))
    menus: dict[Menu, int] = {}
    is_listed = not isinstance(bounds, Box | Log | Int | Choice | Mapping)
    sides = _listed_sides(bounds, menus) if is_listed else _sides_of(bounds, menus, "", ())
    if x0 is None and np.isscalar(sides.lower) and np.isscalar(sides.upper):
        raise ValueError("bounds with two scalar sides do not say how many variables: give x0")
    names_variables = has_integers or not isinstance(bounds, Box | Log)
    template = labels_as_places("x0", x0, menus)
    if x0 is None:
        template = sides.lower if is_listed else template_of(sides.lower, sides.upper)
    layout, start = Layout.of(template, frozen, dtype, names_variables)
    if not is_listed:
        sides = Sides(
            layout.broadcast("the lower side of bounds", sides.lower, -np.inf),
            layout.broadcast("the upper side of bounds", sides.upper, np.inf),
            layout.broadcast("bounds", sides.logarithmic, 0) != 0,
            layout.broadcast("bounds", sides.whole, 0) != 0,
            layout.broadcast("bounds", sides.menu, 0),
        )
    elif _has_unsorted_dict(x0):
        raise ValueError(
            "bounds as pairs would follow x0's keys in sorted order, not as you wrote them. Name "
            "them instead: {key: (low, high), ...}"
        )
    elif len(sides.lower) != layout.dim:
        raise ValueError(f"bounds has {len(sides.lower)} pairs but x0 has {layout.dim} variables")
    searched = []
    for menu, number in menus.items():
        if coordinates := np.flatnonzero(sides.menu == number).tolist():
            name = layout.coordinate_name(coordinates[0])
            searched.append(menu.at(coordinates, name, layout.dtype))
        elif x0 is None:
            raise ValueError(f"{name_at(menu.keys)} is frozen, so give its option in x0")
    if len(searched) < len(menus):  # A frozen label passes through as it is.
        layout, start = Layout.of(labels_as_places("x0", x0, searched), frozen, dtype, True)
    slots = layout.slots
    if isinstance(bounds, Mapping):
        slots = tuple(slot._replace(is_int=bool(sides.whole[slot.part].any())) for slot in slots)
    layout = dataclasses.replace(layout, slots=slots, menus=tuple(searched))
    return layout, None if x0 is None else layout.with_places("x0", start[None])[0], sides


def _refuse(layout: Layout, wrong: Numbers, complaint: str, *vectors: Numbers) -> None:
    """Name the first coordinate that is `wrong`. Traced values cannot be checked."""
    if not isinstance(wrong, jax.core.Tracer) and wrong.any() and not is_traced(vectors):
        index = int(np.argmax(wrong))
        values = (f"{vector[index]:g}" for vector in vectors)
        raise ValueError(complaint.format(*values, x=layout.coordinate_name(index)))


def _checked_box(layout: Layout, sides: Sides, has_start: bool) -> tuple[Numbers, Numbers]:
    """Check the box, and round it inward in each leaf's dtype, so no point can round out of it."""
    lower, upper = sides[:2]
    if is_traced((lower, upper)):
        return lower, upper
    sizes = abs(np.array([lower, upper]))
    too_large = ((sizes > np.finfo(layout.dtype).max) & (sizes < np.inf)).any(axis=0)
    low, high = np.empty_like(sizes)
    for slot in layout.slots:
        below, above = lower[slot.part], upper[slot.part]
        first, last, far = (np.asarray(side, slot.dtype) for side in (below, above, np.inf))
        inner = np.where(first < below, np.nextafter(first, far), first)
        last = np.where(last > above, np.nextafter(last, -far), last)
        low[slot.part], high[slot.part] = np.where(inner > last, first, [inner, last])
    size, shown = sizes.max(axis=0), "bounds for {x} are ({}, {})"
    is_unplaced = np.isinf(size) & (not has_start)
    faults = {
        shown + ": NaN is no bound": np.isnan(size),
        shown + ": put the lower one first": lower > upper,
        shown + ": empty": (lower == np.inf) | (upper == -np.inf),
        shown + f", beyond {layout.dtype}: use inf for an open side, or float64": too_large,
        shown + ": an open side needs a starting point, so give x0": is_unplaced,
        "Log({}, {}) for {x} must have finite sides above 0": (
            sides.logarithmic & ~((lower > 0) & (upper < np.inf))
        ),
        "bounds for {x} are too close for its dtype, near {}: use float64, or shift it": (
            (lower < upper) & ((low < lower) | (high > upper))
        ),
    }
    for complaint, wrong in faults.items():
        _refuse(layout, wrong, complaint, lower, upper)
    return low, high


def check_points(
    name: str, layout: Layout, points: Numbers, lower: Numbers, upper: Numbers
) -> None:
    """Refuse rows of `points` that are not finite and inside the box, in the search's dtype."""
    if is_traced((points, lower, upper)):
        return
    rounded, low, high = (vector.astype(layout.dtype) for vector in (points, lower, upper))
    for point, near in zip(points, rounded, strict=True):
        _refuse(layout, ~np.isfinite(near), name + " must be finite, but {x} is {}", point)
        outside = name + " must lie within bounds, but {x} is {}, outside ({}, {})"
        _refuse(layout, (near < low) | (near > high), outside, point, lower, upper)


def _integer_marks(layout: Layout, integrality: PerVariable) -> Numbers:
    """Read `integrality` as a mask. pycma's list of indices would pass for one, and is refused."""
    if isinstance(integrality, list | tuple | np.ndarray) and all(
        isinstance(entry, int | np.integer) and not isinstance(entry, bool) for entry in integrality
    ):
        is_mask = len(layout.slots) > 1 or (len(integrality),) == layout.slots[0].shape[-1:]
        if not is_mask or not set(integrality) <= {0, 1}:
            mask = [index in integrality for index in range(min(layout.dim, 12))]
            raise ValueError(
                "integrality must be a mask with one entry for each variable, not a list of "
                f"indices: for {np.asarray(integrality).tolist()} write "
                f"{mask}{'...' * (layout.dim > 12)}"
            )
    marks = layout.broadcast("integrality", integrality, 0.0, partial=True)
    _refuse(layout, (marks != 0) & (marks != 1), "integrality of {x} is {}, not a bool", marks)
    return marks != 0


def _sizes(layout: Layout, start: Numbers) -> Numbers:
    """The size of each coordinate of `x0`, and 0 where it says nothing.

    A matrix or a long vector holds weights, of which one may be small by chance. They all get the
    root of their mean square, or where that is 0, of all the weights' mean square.
    """
    are_weights = [len(slot.shape) > 1 or slot.size > _MOST_PARAMETERS for slot in layout.slots]
    if not any(are_weights):
        return abs(start)
    xp, sizes = array_module(start), []
    for slot, weights in zip(layout.slots, are_weights, strict=True):
        piece = start[slot.part]
        sizes.append(xp.full_like(piece, xp.sqrt((piece**2).mean())) if weights else abs(piece))
    size = xp.concatenate(sizes)
    return xp.where(size > 0, size, xp.sqrt((start**2).mean()))


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def build_space(
    bounds: Bounds,
    x0: Candidate = None,
    *,
    starts: PyTree = None,
    spread: PerVariable = None,
    integrality: PerVariable = None,
    frozen: Frozen = None,
    dtype: DTypeLike | None = None,
) -> tuple[Space, Layout]:
    """Check a user's description of the variables and flatten it."""
    layout, start, sides = _read_bounds(bounds, x0, frozen, dtype, integrality is not None)
    dtype, limits = layout.dtype, np.finfo(layout.dtype)
    lower, upper = least, most = _checked_box(layout, sides, start is not None)
    if start is not None:
        check_points("x0", layout, start[None], *sides[:2])
    elif spread is not None:
        raise ValueError("spread is the starting distance from x0, so give x0 too")
    if (known := None if starts is None else layout.rows_of("starts", starts)) is not None:
        check_points("starts", layout, known, *sides[:2])
    integer = sides.whole | (sides.menu != 0)
    if integrality is not None:
        integer = integer | _integer_marks(layout, integrality)
    if has_integers := is_traced(integer) or integer.any():
        xp = array_module(least, most, integer)
        least = xp.where(integer, xp.ceil(least), least)
        most = xp.where(integer, xp.floor(most), most)
        complaint = "{x} is an integer, by an Int or integrality, but bounds ({}, {}) hold none"
        _refuse(layout, least > most, complaint, *sides[:2])
        # Half a unit gives the end values the same share of the box as the others.
        halves = (xp.maximum(abs(least), abs(most)) < 0.25 / limits.eps) | xp.isinf(most - least)
        margin = xp.where(integer & (least < most) & halves, 0.5, 0.0)
        lower, upper = least - margin, most + margin

    xp, largest = array_module(start, lower, upper, known, spread), float(limits.max)
    region, logarithmic = (lower, upper), sides.logarithmic
    if start is not None:
        start = xp.clip(start, lower, upper)
        reach = layout.broadcast("spread", spread, np.inf, partial=True)
        _refuse(layout, ~(reach > 0), "spread must be above 0, but is {} for {x}", reach)
        is_guess = (xp.isinf(lower) | xp.isinf(upper)) & xp.isinf(reach)
        reach = xp.where(is_guess, xp.maximum(abs(start), 1.0), reach)
        start_lower = xp.maximum(xp.maximum(lower, start - reach), -largest)
        region = start_lower, xp.minimum(xp.minimum(upper, start + reach), largest)
        sizes = _sizes(layout, start)
        # Where the width is only a guess, the first steps follow the size of x0.
        first_step = xp.where(is_guess & (sizes > limits.tiny**0.5), 2 * sizes, np.inf)
        if known is not None or logarithmic.any():
            known = start[None] if known is None else xp.concatenate([start[None], known])
    if known is not None:
        known = xp.where(integer[None], xp.round(known), known) if has_integers else known
        known = xp.clip(known, least[None], most[None]).astype(dtype)
    vectors, log = (lower, upper, *region, start), None
    if logarithmic.any():
        log = LogScale(logarithmic, integer & logarithmic, least.astype(dtype), most.astype(dtype))
        integer = integer & ~logarithmic
        vectors = jax.tree.map(lambda side: xp.where(logarithmic, xp.log(side), side), vectors)
    width = xp.minimum(vectors[3] - vectors[2], largest)
    scale = None if start is None else xp.minimum(first_step, width).astype(dtype)
    space = jax.tree.map(lambda v: v.astype(dtype), Space(*vectors[:4], width, vectors[4], None))
    labelled = [index for menu in layout.labelled for index in menu.coordinates]
    unordered = np.isin(np.arange(layout.dim), labelled) if labelled else None
    rest = {"log": log, "starts": known, "scale": scale, "unordered": unordered}
    return dataclasses.replace(space, integer=integer if has_integers else None, **rest), layout
