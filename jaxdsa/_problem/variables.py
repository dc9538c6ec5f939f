"""The checked `Space` that a user's description of the variables stands for."""

import dataclasses

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxdsa._checks import is_traced
from jaxdsa._problem.bounds import Sides, read_bounds
from jaxdsa._problem.layout import Layout, array_module
from jaxdsa._problem.space import LogScale, Space
from jaxdsa._types import Bounds, Candidate, Frozen, Numbers, PerVariable, PyTree

_MOST_PARAMETERS = 30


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
    lower, upper, logarithmic = sides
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
    complaint = "integrality makes {x} an integer, but bounds ({}, {}) hold none"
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
    if layout.menus:
        chosen = np.isin(np.arange(layout.dim), [i for m in layout.menus for i in m.coordinates])
        integer = chosen if integer is None else integer | chosen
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
    return dataclasses.replace(space, integer=integer, log=log, starts=known, scale=scale), layout
