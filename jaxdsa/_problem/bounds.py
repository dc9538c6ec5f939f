"""Bounds and starting points as people write them, checked and made into a `Space`."""

import dataclasses
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxdsa._checks import flag, is_traced
from jaxdsa._jax.static import static_field
from jaxdsa._problem.choices import Choice, Menu, name_at
from jaxdsa._problem.layout import Layout, array_module, has_unsorted_dict, template_of
from jaxdsa._problem.space import LogScale, Space
from jaxdsa._types import Bounds, Candidate, Frozen, Numbers, PerVariable, PyTree

_MOST_PARAMETERS = 30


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


class Sides(NamedTuple):
    """The bounds of one variable, or of all as pytrees or as vectors."""

    lower: Numbers
    upper: Numbers
    logarithmic: Numbers = False
    whole: Numbers = False
    menu: Numbers = 0
    """The number of a `Choice`'s menu, from 1."""


class _Menus(dict[Menu, int]):
    """The choices met in the bounds, with their numbers."""

    def sides(self, entry: object, name: str, keys: tuple[Hashable, ...] = ()) -> Sides | None:
        """Read one of jaxdsa's kinds of bounds. Anything else gives None."""
        if isinstance(entry, Choice):
            menu = Menu.of(entry, name, keys)
            return Sides(0, len(menu.entries) - 1, menu=self.setdefault(menu, len(self) + 1))
        if isinstance(entry, Int):
            return Sides(entry.lower, entry.upper, flag("An Int's log", entry.log), whole=True)
        if isinstance(entry, Log | Box):
            return Sides(entry.lower, entry.upper, isinstance(entry, Log))
        return None


def _named_sides(
    bounds: Mapping[Any, Any], menus: _Menus, keys: tuple[Hashable, ...] = ()
) -> Sides:
    """Split a dict of bounds into a dict for each field of `Sides`."""

    def sides(name: Any, entry: Any) -> Sides:
        if isinstance(entry, Mapping):
            return _named_sides(entry, menus, (*keys, name))
        found = menus.sides(entry, name_at((*keys, name)), (*keys, name))
        pair = entry if found is None else found[:2]
        is_pair = hasattr(pair, "__len__") and not isinstance(pair, str) and len(pair) == 2
        if not is_pair or any(isinstance(side, Choice) for side in pair):
            raise ValueError(
                f"bounds[{name!r}] must be a (low, high) pair, a Log, an Int or a Choice; "
                f"got {entry!r}"
            )
        lower, upper = pair
        return (found or Sides(lower, upper))._replace(
            lower=-np.inf if lower is None else lower, upper=np.inf if upper is None else upper
        )

    each = {name: sides(name, entry) for name, entry in bounds.items()}
    return Sides(*({name: getattr(each[name], field) for name in each} for field in Sides._fields))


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


def _listed_sides(bounds: Any, menus: _Menus) -> Sides:
    advice = (
        "bounds must be one (low, high) pair for each variable, such as [(-5, 5)] * 3, a dict of "
        "such pairs, a scipy.optimize.Bounds, or jaxdsa.Box(lower, upper)"
    )
    if not isinstance(bounds, Iterable) or getattr(bounds, "ndim", 1) == 0:
        raise ValueError(f"{advice}; got {bounds!r}")
    given = list(bounds)
    kinds = [menus.sides(one, f"x[{index}]") for index, one in enumerate(given)]
    listed = [one if kind is None else kind[:2] for one, kind in zip(given, kinds, strict=True)]
    pairs: Numbers
    try:
        if is_traced(listed):
            pairs = jnp.asarray(listed, float)
        else:
            entries = np.array(listed, dtype=object)
            if entries.ndim == 2 and entries.shape[1] == 2:
                entries = np.where(np.equal(entries, np.array(None)), [-np.inf, np.inf], entries)
            pairs = entries.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{advice}; got {bounds!r}") from error
    if pairs.ndim != 2 or pairs.shape[1] != 2 or len(pairs) == 0:
        raise ValueError(f"{advice}; got shape {pairs.shape}, where (D, 2) was expected")
    if not any(kinds) and not is_traced(pairs):
        _warn_if_sides(bounds, pairs)
    marks = np.array([kind[2:] if kind else (0, 0, 0) for kind in kinds])
    return Sides(pairs[:, 0], pairs[:, 1], *marks.T)


def _as_trees(bounds: Any, x0: Candidate, menus: _Menus) -> Sides | None:
    """Give the sides before they are broadcast, or None for a list of pairs."""
    if bounds is None:
        return Sides(None, None)
    if isinstance(bounds, Mapping):
        return _named_sides(bounds, menus)
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # SciPy makes a scalar side 1-D
        return Sides(*(side if x0 is None else np.squeeze(side) for side in (bounds.lb, bounds.ub)))
    return menus.sides(bounds, "x")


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
    sides = trees or _listed_sides(bounds, menus)
    if x0 is None and np.isscalar(sides.lower) and np.isscalar(sides.upper):
        raise ValueError("bounds with two scalar sides do not say how many variables: give x0")
    template = template_of(sides.lower, sides.upper) if x0 is None else _with_places(x0, menus)
    names_variables = has_integers or trees is None or isinstance(bounds, Mapping | Choice | Int)
    layout, start = Layout.of(template, frozen, dtype, names_variables)
    if trees is not None:
        sides = Sides(
            layout.broadcast("the lower side of bounds", trees.lower, -np.inf),
            layout.broadcast("the upper side of bounds", trees.upper, np.inf),
            *(layout.broadcast("bounds", marks, 0) for marks in trees[2:]),
        )
    elif has_unsorted_dict(x0):
        raise ValueError(
            "bounds as pairs would follow x0's keys in sorted order, not as you wrote them. Name "
            "them instead: {key: (low, high), ...}"
        )
    elif len(sides.lower) != layout.dim:
        raise ValueError(f"bounds has {len(sides.lower)} pairs but x0 has {layout.dim} variables")
    sides = sides._replace(logarithmic=sides.logarithmic != 0, whole=sides.whole != 0)
    if menus:
        placed = _searched_menus(layout, menus, sides.menu)
        for menu in (menu for menu, number in menus.items() if number not in sides.menu):
            if x0 is None:
                raise ValueError(f"{name_at(menu.keys)} is frozen, so give its option in x0")
            layout, start = Layout.of(_with_places(x0, placed), frozen, dtype, names_variables)
        layout = dataclasses.replace(layout, menus=placed)
        start = start if x0 is None else layout.with_places("x0", start[None])[0]
    if isinstance(bounds, Mapping):
        marks = zip(layout.slots, layout.pieces(sides.whole), strict=True)
        slots = tuple(slot._replace(is_int=bool(whole.any())) for slot, whole in marks)
        layout = dataclasses.replace(layout, slots=slots)
    return layout, None if x0 is None else start, sides


def _refuse(layout: Layout, wrong: Numbers, complaint: str, *vectors: Numbers) -> None:
    """Name the first coordinate that is `wrong`. Traced values cannot be checked."""
    if not is_traced((wrong, vectors)) and wrong.any():
        index = int(np.argmax(wrong))
        values = (f"{vector[index]:g}" for vector in vectors)
        raise ValueError(complaint.format(*values, x=layout.coordinate_name(index)))


def _round_inward(layout: Layout, lower: Numbers, upper: Numbers) -> tuple[Numbers, Numbers]:
    """Round the box inward in each leaf's own dtype, so that no point can be rounded out of it."""
    if is_traced((lower, upper)):
        return lower, upper
    lows, highs = [], []
    for slot, *sides in zip(layout.slots, layout.pieces(lower), layout.pieces(upper), strict=True):
        near_low, near_high = (side.astype(slot.dtype) for side in sides)
        far = np.array(np.inf, slot.dtype)
        low = np.where(near_low < sides[0], np.nextafter(near_low, far), near_low)
        high = np.where(near_high > sides[1], np.nextafter(near_high, -far), near_high)
        lows.append(np.where(low > high, near_low, low).astype(np.float64))
        highs.append(np.where(low > high, near_low, high).astype(np.float64))
    return np.concatenate(lows), np.concatenate(highs)


def _check_box(layout: Layout, start: Numbers, lower: Numbers, upper: Numbers) -> None:
    xp = array_module(start, lower, upper)
    shown = "bounds for {x} are ({}, {})"
    _refuse(layout, xp.isnan(lower) | xp.isnan(upper), shown + ": NaN is no bound", lower, upper)
    _refuse(layout, lower > upper, shown + ": put the lower one first", lower, upper)
    _refuse(layout, (lower == np.inf) | (upper == -np.inf), shown + ": empty", lower, upper)
    for side in (lower, upper):
        too_large = xp.isfinite(side) & (abs(side) > np.finfo(layout.dtype).max)
        cure = f", beyond {layout.dtype}: use inf for an open side, or float64"
        _refuse(layout, too_large, shown + cure, lower, upper)
    if start is None:
        cure = ": an open side needs a starting point, so give x0"
        _refuse(layout, xp.isinf(lower) | xp.isinf(upper), shown + cure, lower, upper)
    else:
        check_points("x0", layout, start[None], lower, upper)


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
        shapes = [slot.shape for slot in layout.slots]
        is_mask = len(shapes) > 1 or (len(integrality),) == shapes[0][-1:]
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


def _starting_region(
    layout: Layout, start: Numbers, spread: PerVariable, lower: Numbers, upper: Numbers
) -> tuple[Numbers, Numbers]:
    xp, largest = array_module(start, spread, lower, upper), float(np.finfo(layout.dtype).max)
    reach = xp.where(xp.isinf(lower) | xp.isinf(upper), xp.maximum(abs(start), 1.0), np.inf)
    if spread is not None:
        given = layout.broadcast("spread", spread, np.inf, partial=True)
        _refuse(layout, ~(given > 0), "spread must be above 0, but is {} for {x}", given)
        reach = xp.where(xp.isinf(given), reach, given)
    return (
        xp.maximum(xp.maximum(lower, start - reach), -largest),
        xp.minimum(xp.minimum(upper, start + reach), largest),
    )


def _sizes(layout: Layout, start: Numbers) -> Numbers:
    """The size of each coordinate of `x0`, and 0 where it says nothing.

    A matrix or a long vector holds weights, of which one may be small by chance. They all get the
    root of their mean square, or where that is 0, of all the weights' mean square.
    """
    xp, pieces = array_module(start), layout.pieces(start)
    are_weights = [len(slot.shape) > 1 or slot.size > _MOST_PARAMETERS for slot in layout.slots]
    if not any(are_weights):
        return abs(start)
    overall, sizes = xp.sqrt((start**2).mean()), []
    for piece, weights in zip(pieces, are_weights, strict=True):
        size = xp.full_like(piece, xp.sqrt((piece**2).mean())) if weights else abs(piece)
        sizes.append(xp.where(size > 0, size, overall))
    return xp.concatenate(sizes)


def _scale(layout: Layout, space: Space, start: Numbers, spread: PerVariable) -> Numbers:
    """The first steps' unit: the width, but twice the size of `x0` where the width is a guess."""
    xp, sizes = array_module(space, start, spread), _sizes(layout, start)
    guessed = (xp.isinf(space.lower) | xp.isinf(space.upper)) & (
        sizes > np.finfo(layout.dtype).tiny ** 0.5
    )
    if spread is not None:
        guessed &= xp.isinf(layout.broadcast("spread", spread, np.inf, partial=True))
    return xp.where(guessed, xp.minimum(2 * sizes, space.width), space.width).astype(layout.dtype)


def _narrowed(layout: Layout, sides: Sides, integer: Numbers | None) -> tuple[Numbers, Numbers]:
    """The lowest and highest value that the objective may see."""
    lower, upper, logarithmic = sides[:3]
    xp = array_module(sides, integer)
    complaint = "Log({}, {}) for {x} must have finite sides above 0"
    low, high = _round_inward(layout, lower, upper)
    _refuse(layout, logarithmic & ~((lower > 0) & (upper < np.inf)), complaint, lower, upper)
    outside = (lower < upper) & ((low < lower) | (high > upper))
    complaint = "bounds for {x} are too close for its dtype, near {}: use float64, or shift it"
    _refuse(layout, outside, complaint, lower)
    if integer is None:
        return low, high
    low, high = xp.where(integer, xp.ceil(low), low), xp.where(integer, xp.floor(high), high)
    complaint = "{x} is an integer, by an Int or integrality, but bounds ({}, {}) hold none"
    _refuse(layout, low > high, complaint, lower, upper)
    return low, high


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
    layout, start, sides = read_bounds(bounds, x0, frozen, dtype, integrality is not None)
    _check_box(layout, start, sides.lower, sides.upper)
    known = None if starts is None else layout.rows_of("starts", starts)
    if known is not None:
        check_points("starts", layout, known, sides.lower, sides.upper)
    xp = array_module(start, sides, known, spread, integrality)
    integer = None if integrality is None else _integer_marks(layout, integrality)
    if integer is not None and not is_traced(integer) and not integer.any():
        integer = None
    if (declared := sides.whole | (sides.menu != 0)).any():
        integer = declared if integer is None else integer | declared
    lower, upper = least, most = _narrowed(layout, sides, integer)
    if integer is not None:
        # Half a unit gives the end values the same share of the box as the others.
        halves_exist = xp.maximum(abs(least), abs(most)) < 0.25 / np.finfo(layout.dtype).eps
        margin = xp.where(
            integer & (least < most) & (halves_exist | xp.isinf(most - least)), 0.5, 0.0
        )
        lower, upper = least - margin, most + margin

    region = lower, upper
    if start is not None:
        start = xp.clip(start, lower, upper)
        region = _starting_region(layout, start, spread, lower, upper)
    elif spread is not None:
        raise ValueError("spread is the starting distance from x0, so give x0 too")
    logarithmic, log = sides.logarithmic, None
    if start is not None and (known is not None or logarithmic.any()):
        known = start[None] if known is None else xp.concatenate([start[None], known])
    if known is not None:
        known = known if integer is None else xp.where(integer[None], xp.round(known), known)
        known = xp.clip(known, least[None], most[None]).astype(layout.dtype)
    vectors = lower, upper, *region, start
    if logarithmic.any():
        whole = np.zeros_like(logarithmic) if integer is None else integer & logarithmic
        log = LogScale(logarithmic, whole, least.astype(layout.dtype), most.astype(layout.dtype))
        integer = None if integer is None else integer & ~logarithmic
        vectors = jax.tree.map(lambda side: xp.where(logarithmic, xp.log(side), side), vectors)
    width = xp.minimum(vectors[3] - vectors[2], float(np.finfo(layout.dtype).max))
    space = Space(*vectors[:4], width, vectors[4], None)
    space = jax.tree.map(lambda vector: vector.astype(layout.dtype), space)
    scale = None if start is None else _scale(layout, space, start, spread)
    labelled = [index for menu in layout.labelled for index in menu.coordinates]
    unordered = np.isin(np.arange(layout.dim), labelled) if labelled else None
    rest = {"integer": integer, "log": log, "starts": known, "scale": scale, "unordered": unordered}
    return dataclasses.replace(space, **rest), layout
