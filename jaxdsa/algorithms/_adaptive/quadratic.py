"""The quadratic problems that give a descent its steps: least squares, and quadratic programs.

They need only products, so they run on any device, and under `vmap`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._jax.control import product

_UNROLLED = 8
_RELAXATION_COST = 1e3
_MOST_DUAL_STEPS = 40
_LENGTHS = 3.0 ** -np.arange(20)
"""The multiples of a dual Newton step that are tried, all at once."""


def damped_solution(columns: Array, target: Array, damping: Array) -> Array:
    """The x that minimizes |x @ columns - target|² + damping |x|², for `columns` of shape (n, m).

    It is modified Gram-Schmidt on the damped matrix with the target beside it, which unlike the
    normal equations does not square the condition number. The damping's own rows record each
    elimination, so the target's share of them ends as -sqrt(damping) x.
    """
    count = len(columns)
    root, numbers = jnp.sqrt(damping), np.arange(count + 1, dtype=np.int32)
    rows = jnp.concatenate([columns, target[None]])
    records = jnp.eye(count + 1, count, dtype=rows.dtype)

    def eliminate(parts: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        rows, records = parts
        row, record = (lax.dynamic_index_in_dim(part, index) for part in parts)
        overlaps = (rows * row).sum(axis=1) + ((root * records) * (root * record)).sum(axis=1)
        length = lax.dynamic_index_in_dim(overlaps, index)
        shares = jnp.where((numbers > index) & (length > 0), overlaps / length, 0)[:, None]
        return (rows - shares * row, records - shares * record), None

    pivots = jnp.asarray(numbers[:-1])
    (_, records), _ = lax.scan(eliminate, (rows, records), pivots, unroll=count <= _UNROLLED)
    return -records[-1]


def constrained_step(
    factor: Array,
    gradient: Array,
    normals: Array,
    levels: Array,
    equal: np.ndarray,
    lowest: Array,
    highest: Array,
) -> tuple[Array, Array]:
    """The step that minimizes a quadratic model within linearized constraints and a box.

    One more variable, which is costly, relaxes the violated constraints, so that there is a
    solution even where they contradict each other.

    Args:
        factor: The model's inverse Hessian is `factor.T @ factor`. A column of zeros holds its
            variable still.
        gradient: The objective's, (D,).
        normals: The constraints' gradients, (M, D).
        levels: Their values, (M,). The step keeps `levels + normals @ step` at most 0.
        equal: Which of them it keeps at exactly 0.
        lowest: The step's lower bounds, at most 0 and perhaps infinite.
        highest: Its upper bounds.

    Returns:
        `whitened`, for which the step is `whitened @ factor`, and the M multipliers.
    """
    sides = (0, 2 * len(gradient))
    target, rows = -product(factor, gradient), product(normals, factor.T)
    lengths = jnp.sqrt((rows**2).sum(axis=1))
    violated = jnp.where((equal | (levels > 0)) & (lengths > 0), levels, 0)
    distances = abs(violated) / jnp.where(lengths > 0, lengths, 1)
    cost = _RELAXATION_COST * (abs(target).max() + distances.max())
    relaxing = jnp.pad(-violated / jnp.where(cost > 0, cost, 1), sides)
    solution, multipliers = _nearest_feasible(
        jnp.pad(target, (0, 1)),
        jnp.column_stack([jnp.concatenate([rows, factor.T, -factor.T]), relaxing]),
        jnp.concatenate([-levels, highest, -lowest]),
        np.pad(equal, sides),
    )
    return solution[:-1], multipliers[: len(levels)]


class _ActiveSet(NamedTuple):
    point: Array
    multipliers: Array
    active: Array
    inverse: Array
    """The pseudo-inverse of the active normals, with rows of 0 for the other constraints."""
    ignored: Array
    """Constraints that contradict the active ones."""
    entering: Array
    """The constraint that is being added, or -1 when all hold."""
    steps: Array


def _nearest_feasible(
    target: Array, normals: Array, limits: Array, equal: np.ndarray
) -> tuple[Array, Array]:
    """The point nearest `target` with `normals @ point <= limits`, and the multipliers.

    It is Goldfarb and Idnani's dual active-set method. Rows marked `equal` hold with equality.
    Rows that are 0 or not finite are left out.
    """
    count, eps = len(limits), float(np.finfo(target.dtype).eps)
    lengths = jnp.sqrt((normals**2).sum(axis=1))
    usable = (lengths > 0) & jnp.isfinite(lengths) & jnp.isfinite(limits)
    lengths = jnp.where(usable, lengths, 1)
    normals = jnp.where(usable[:, None], normals / lengths[:, None], 0)
    limits, rows = jnp.where(usable, limits / lengths, 0), jnp.arange(count, dtype=np.int32)

    def most_violated(point: Array, settled: Array) -> Array:
        excess = product(normals, point) - limits
        rounding = 4 * eps * (product(abs(normals), abs(point)) + abs(limits))
        excess = jnp.where(settled, 0, jnp.where(equal, abs(excess), excess) - rounding)
        return jnp.where(excess.max() > 0, excess.argmax().astype(np.int32), -1)

    def step(at: _ActiveSet) -> _ActiveSet:
        this = rows == at.entering
        excess = (normals[at.entering] * at.point).sum() - limits[at.entering]
        sign = jnp.where((this & equal).any() & (excess < 0), -1, 1).astype(excess.dtype)
        # Split the normal into a sum of active normals and a free part; twice, against rounding.
        free, shares = sign * normals[at.entering], jnp.zeros_like(limits)
        for _ in range(2):
            more = product(at.inverse, free)
            free, shares = free - product(more, normals), shares + more
        room = (free**2).sum()
        full = jnp.where(room > (100 * eps) ** 2, abs(excess) / room, jnp.inf)
        blocking = at.active & ~equal & (shares > 0)
        ratios = jnp.where(blocking, jnp.maximum(at.multipliers, 0) / shares, jnp.inf)
        length, leaving = jnp.minimum(full, ratios.min()), ratios.argmin()
        stuck = ~jnp.isfinite(length)
        adds, length = ~stuck & (full == length), jnp.where(stuck, 0, length)

        row = jnp.where(adds, free, at.inverse[leaving])
        weights = jnp.where(adds, jnp.where(this, -sign, shares), product(at.inverse, row))
        active = jnp.where(adds, at.active | this, at.active & (stuck | (rows != leaving)))
        inverse = at.inverse - jnp.outer(weights, jnp.where(stuck, 0, row / (row**2).sum()))
        inverse = jnp.where(active[:, None], inverse, 0)
        point = at.point - jnp.where(full < jnp.inf, length, 0) * free
        # Rounding is relative to the distant target, so put the point back on the active rows.
        point = point - product(product(normals, point) - limits, inverse)
        multipliers = at.multipliers + length * jnp.where(this, sign, -shares)
        ignored = at.ignored | (this & stuck)
        entering = jnp.where(adds | stuck, most_violated(point, active | ignored), at.entering)
        return _ActiveSet(point, multipliers, active, inverse, ignored, entering, at.steps + 1)

    none, zeros = jnp.zeros(count, bool), jnp.zeros_like(limits)
    first = most_violated(target, ~usable)
    end = lax.while_loop(
        lambda at: (at.entering >= 0) & (at.steps < 10 * len(target) + 10),
        step,
        _ActiveSet(target, zeros, none, jnp.zeros_like(normals), ~usable, first, 0 * first),
    )
    return end.point, jnp.where(end.active, end.multipliers, 0) / lengths


def nearest_in_polytope(
    target: Array, normals: Array, levels: Array, equal: np.ndarray, lowest: Array, highest: Array
) -> tuple[Array, Array]:
    """The point of a box nearest `target` with `levels + normals @ point <= 0`, and multipliers.

    Rows marked `equal` hold with equality, and all have length 1 or 0. Given the multipliers, the
    point is the target moved against the normals and clipped. So Newton's method on the dual
    problem has only as many unknowns as there are rows.
    """
    eps = float(np.finfo(target.dtype).eps)

    def at(multipliers: Array) -> tuple[Array, Array]:
        point = jnp.clip(target - product(multipliers, normals), lowest, highest)
        return point, levels + product(point, normals.T)

    def unmet(multipliers: Array) -> tuple[Array, Array, Array]:
        point, excess = at(multipliers)
        movable = (equal | (multipliers > 0) | (excess > 0)) & (normals != 0).any(axis=1)
        return point, movable, jnp.where(movable, excess, 0)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        multipliers, _, steps = carry
        point, movable, excess = unmet(multipliers)
        rows = jnp.where(movable[:, None] & (point > lowest) & (point < highest), normals, 0)
        curvature = product(rows, rows.T) + eps**0.5 * jnp.eye(len(rows), dtype=rows.dtype)
        change = damped_solution(curvature, excess, jnp.zeros((), rows.dtype))
        trials = multipliers + jnp.asarray(_LENGTHS, rows.dtype)[:, None] * change
        trials = jnp.where(equal, trials, jnp.maximum(trials, 0))
        # The dual is concave, so the longest step that still climbs at its end has gained.
        moves = trials - multipliers
        climbs = (at(trials)[1] * moves).sum(axis=1) >= -0.1 * abs(product(moves, excess))
        chosen = jnp.where(climbs.any(), trials[climbs.argmax()], multipliers)
        point, _, excess = unmet(chosen)
        rounding = 8 * eps * (product(abs(normals), abs(point)) + abs(levels))
        return chosen, (abs(excess) > rounding).any() & (chosen != multipliers).any(), steps + 1

    first = jnp.zeros_like(levels), jnp.array(True), jnp.zeros((), np.int32)
    multipliers, *_ = lax.while_loop(lambda now: now[1] & (now[2] < _MOST_DUAL_STEPS), step, first)
    return at(multipliers)[0], multipliers
