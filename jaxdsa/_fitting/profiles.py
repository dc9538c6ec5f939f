"""Profile intervals: how far each parameter can go, with the others fitted again at each step.

Each end has a lane, and a JAX model evaluates all lanes at once. A lane refits by Levenberg and
Marquardt's method. It then steps to where the profile's parabola meets the threshold, after
Venzon and Moolgavkar (1988), and bisects where that fails. A cost is 0 at the fit and 1 at the
threshold. Points are in the search's coordinates, and moves in each parameter's own unit.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import numpy as np

from jaxdsa._fitting import derivatives
from jaxdsa._fitting.derivatives import Outputs, length
from jaxdsa._fitting.uncertainty import Uncertainty
from jaxdsa._problem.space import Space
from jaxdsa._problem.weighting import Loss
from jaxdsa._types import ArrayModule, Numbers, PyTree

_SETTLED = 1e-3
"""A refit ends when it can gain no more than this, and a bracket when it is this narrow."""
_GROWTH, _FARTHEST = 4, 1e4
"""A step goes at most so many times as far out. An end is open beyond so many first steps."""
_BETTER = -0.02
_MOST_TURNS = 400


class End(enum.IntEnum):
    """How a lane has ended."""

    UNFINISHED = 0
    FOUND = 1
    BOUND = 2
    OPEN = 3
    NO_VALUE = 4
    """The model gives NaN or infinity beyond it."""


class Ends(NamedTuple):
    """For each parameter and side, with those axes first."""

    values: Numbers
    kinds: Numbers
    lowest: Numbers
    """The lowest cost that was met, or 0 unless it is clearly below the fit's."""
    lowest_at: Numbers


class _Expansion(NamedTuple):
    point: Numbers
    cost: Numbers
    gradient: Numbers
    root: Numbers
    """The cost's Hessian is this matrix's transpose times itself."""


class _Parabola(NamedTuple):
    """The profile at a refitted point."""

    point: Numbers
    distance: Numbers
    cost: Numbers
    slope: Numbers
    curvature: Numbers
    tangent: Numbers
    """How all the parameters move along the profile."""


class _Lane(NamedTuple):
    trial: Numbers
    distance: Numbers
    """How far its own parameter is from the fit."""
    base: _Expansion
    damping: Numbers
    """That of the next step if the trial fails; below 0 if the trial is at a new distance."""
    last: _Parabola
    inside: Numbers
    outside: Numbers
    has_wall: Numbers
    lowest: _Expansion
    turns: Numbers
    end: Numbers


def _chosen(xp: ArrayModule, condition: Numbers, one: PyTree, other: PyTree) -> PyTree:
    return jax.tree.map(lambda first, second: xp.where(condition, first, second), one, other)


@dataclasses.dataclass
class _Profiles:
    outputs: Outputs
    space: Space
    loss: Loss | None
    answer: Numbers
    found: Uncertainty
    threshold: Numbers
    """The root of the rise in the sum of squares, or in twice the negative log-likelihood."""

    def __post_init__(self) -> None:
        xp, space, self.xp = self.outputs.xp, self.space, self.outputs.xp
        self.eps, self.origin = float(np.finfo(space.dtype).eps), space.encode(self.answer)
        slope, self.size = space.decode_slope(self.answer), space.unit_at(self.origin)
        self.movable = (slope > 0) & (space.width > 0)
        unit = self.found.reach / slope
        self.unit = xp.where(self.movable, xp.where(unit < self.size, unit, self.size), 0)
        errors = xp.nan_to_num(length(xp, self.found.factor.T) / slope)
        self.stride = xp.maximum(0.1 * self.size, xp.where(self.found.undetermined, 0, 3 * errors))

    def expansion(self, encoded: Numbers) -> _Expansion:
        xp, outputs, space = self.xp, self.outputs, self.space
        point = xp.where(self.movable, space.decode(encoded), self.answer)
        unit = self.unit * space.decode_slope(point)
        if self.loss is None:
            cost, gradient, root = self._of_likelihood(point, unit)
        else:
            if outputs.mode is None:
                steps = self.found.step * unit
                residuals, slopes = derivatives.quotients(xp, outputs.at, space, point, steps)
            else:
                residuals, slopes = derivatives.exact_jacobian(outputs, point)
            slopes = xp.where(self.movable[:, None], slopes * (unit / self.threshold)[:, None], 0)
            now, least = (self.loss.softened(xp, one) for one in (residuals, self.found.residuals))
            cost = ((now - least) / self.threshold) @ ((now + least) / self.threshold)
            _, slope, curvature = self.loss.factors(xp, residuals)
            gradient = 2 * slopes @ (slope * residuals / self.threshold)
            root = xp.linalg.qr(xp.nan_to_num(slopes * (2 * curvature) ** 0.5).T, mode="r")
            root = xp.pad(root, ((0, space.dim - len(root)), (0, 0)))
        is_known = xp.isfinite(cost) & xp.isfinite(gradient).all()
        return _Expansion(encoded, xp.where(is_known, cost, np.inf), gradient, xp.nan_to_num(root))

    def _of_likelihood(self, point: Numbers, unit: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        xp, outputs, share = self.xp, self.outputs, 2 / self.threshold**2
        if outputs.mode is None:
            bend = derivatives.wanted_bend(xp, self.found.residuals[0])
            steps = xp.maximum(bend**0.5, self.found.step) * unit
            near = derivatives.second_differences(outputs, self.space, point, steps)
            near = near._replace(values=outputs.at(point))
        else:
            near = derivatives.exact_hessians(outputs, point, unit)
        scales = xp.where(self.movable, unit / near.steps, 0)
        hessian = xp.nan_to_num(share * scales[:, None] * near.hessians[..., 0] * scales)
        curvatures, axes = xp.linalg.eigh(hessian)
        gradient = xp.where(self.movable, share * unit * near.jacobian[:, 0], 0)
        cost = share * (near.values[0] - self.found.residuals[0])
        return cost, gradient, (axes * abs(curvatures) ** 0.5).T

    def refitted(
        self, base: _Expansion, own: Numbers, distance: Numbers, damping: Numbers
    ) -> tuple[_Parabola, Numbers]:
        """Step the other parameters. Also give the damping that would shorten that step."""
        xp, space, (point, cost, gradient, root) = self.xp, self.space, base
        held = xp.where(gradient > 0, point <= space.lower, point >= space.upper) | (own != 0)
        lengths = length(xp, root.T)
        scales = xp.where(held | (lengths == 0), 0, 1 / lengths)
        left, values, axes = xp.linalg.svd(root * scales)
        noise = derivatives.jacobian_noise(xp, self.outputs.mode is not None, space.dtype)
        inverse = xp.where(values > noise * values[0], 1 / (values**2 + damping), 0)
        turned = axes @ xp.nan_to_num(scales * gradient)
        step = inverse * turned
        tangent = own - scales * ((inverse * values * (root @ own @ left)) @ axes)
        parabola = _Parabola(
            point=xp.clip(point - self.unit * scales * (step @ axes), space.lower, space.upper),
            distance=distance,
            cost=cost - step @ turned / 2,
            slope=gradient @ tangent,
            curvature=((root @ tangent) ** 2).sum(),
            tangent=tangent,
        )
        return parabola, xp.nan_to_num(3 * (step @ turned) / (step @ step))

    def turn(self, own: Numbers, lane: _Lane) -> _Lane:
        """Evaluate a lane's trial. `own` is 1 or -1 at its parameter, and else 0."""
        xp, tried = self.xp, self.expansion(lane.trial)
        gains = (lane.damping < 0) | (tried.cost < lane.base.cost)
        base = _chosen(xp, gains, tried, lane.base)
        damping = xp.where(gains, xp.maximum(lane.damping, 0) / 30, lane.damping)
        parabola, stiffer = self.refitted(base, own, lane.distance, damping)
        lane = lane._replace(
            trial=parabola.point,
            base=base,
            damping=stiffer,
            lowest=_chosen(xp, tried.cost < lane.lowest.cost, tried, lane.lowest),
            turns=lane.turns + 1,
        )
        # A point that is well inside the interval needs no exact refit.
        slack = _SETTLED * xp.maximum(base.cost, 1) + 0.05 * xp.maximum(1 - base.cost, 0)
        return _chosen(xp, base.cost - parabola.cost > slack, lane, self.aimed(own, lane, parabola))

    def aimed(self, own: Numbers, lane: _Lane, here: _Parabola) -> _Lane:
        """Send a lane whose refit has ended to its next distance, or end it."""
        xp, space = self.xp, self.space

        def its(vector: Numbers) -> Numbers:
            return xp.where(own != 0, vector, 0).sum()

        side = xp.where(own > 0, space.upper, space.lower)
        room, stride = its(abs(side - self.origin) / self.unit), its(self.stride / self.unit)
        is_inside = here.cost < 1
        inside = xp.where(is_inside, lane.distance, lane.inside)
        outside = xp.where(is_inside, lane.outside, lane.distance)
        has_wall = xp.where(is_inside, lane.has_wall, lane.base.cost == np.inf)
        last = _chosen(xp, here.cost < _GROWTH, here, lane.last)
        rise = 2 * (1 - last.cost)
        root = xp.sqrt(xp.maximum(last.slope**2 + rise * last.curvature, 0))
        aim = last.distance + rise / xp.maximum(last.slope + root, 0)
        is_found = (abs(here.cost - 1) < 0.05) & (abs(aim - lane.distance) < 5 * _SETTLED * aim)
        farthest = xp.minimum(xp.maximum(_GROWTH * inside, stride), room)
        is_bracketed = (inside < aim) & (aim < outside)
        distance = xp.where(is_found | is_bracketed, aim, (inside + outside) / 2)
        distance = xp.minimum(distance, xp.where(is_found, room, farthest))
        resolution = _SETTLED * inside + its(4 * self.eps * abs(self.origin) / self.unit)
        is_narrow = outside - inside <= resolution
        ends = {
            End.BOUND: inside >= room,
            End.FOUND: is_found | (is_narrow & ~has_wall),
            End.NO_VALUE: is_narrow,
            End.OPEN: (room == np.inf) & (inside > _FARTHEST * stride) & (distance == farthest),
        }
        trial = last.point + self.unit * last.tangent * (distance - last.distance)
        place = xp.where(distance < room, self.origin + own * self.unit * distance, side)
        return lane._replace(
            trial=xp.clip(xp.where(own != 0, place, trial), space.lower, space.upper),
            distance=distance,
            damping=xp.full_like(distance, -1),
            last=last,
            inside=inside,
            outside=outside,
            has_wall=has_wall,
            end=xp.select(list(ends.values()), list(map(np.int32, ends)), lane.end),
        )

    def end(self, own: Numbers) -> Ends:
        xp, space, origin, zero = self.xp, self.space, self.origin, self.xp.zeros((), own.dtype)
        start = _Expansion(origin, zero, 0 * own, xp.outer(0 * own, own))
        flat = _Parabola(origin, zero, zero, zero, zero, own)
        stays = ~((own != 0) & (self.unit > 0)).any() | ~(self.threshold > 0)
        lane = _Lane(
            trial=origin,
            distance=zero,
            base=start,
            damping=zero - 1,
            last=flat,
            inside=zero,
            outside=zero + np.inf,
            has_wall=zero > 0,
            lowest=start,
            turns=xp.zeros((), np.int32),
            end=xp.where(stays, np.int32(End.FOUND), np.int32(End.UNFINISHED)),
        )

        def goes_on(lane: _Lane) -> Numbers:
            return (lane.end == End.UNFINISHED.value) & (lane.turns < _MOST_TURNS)

        if xp is not np:
            lane = jax.lax.while_loop(goes_on, lambda lane: self.turn(own, lane), lane)
        while xp is np and goes_on(lane):
            lane = self.turn(own, lane)
        values = xp.where(stays, self.answer, space.decode(lane.trial))
        values = xp.where(lane.end == End.OPEN.value, own * np.inf, values)
        is_lost = (lane.end == End.UNFINISHED.value) | ~xp.isfinite(self.threshold) | space.whole()
        value = xp.where(own != 0, xp.where(is_lost, np.nan, values), 0).sum()
        rounding = 100 * self.eps * xp.maximum(abs(origin), self.size)
        is_elsewhere = (abs(lane.lowest.point - origin) > rounding).any()
        lowest = xp.where(is_elsewhere & (lane.lowest.cost < _BETTER), lane.lowest.cost, 0)
        return Ends(value, lane.end, lowest, space.decode(lane.lowest.point))


@np.errstate(all="ignore")
def profile_ends(
    model: tuple[Outputs, Space, Loss | None], fit: tuple[Numbers, Uncertainty, Numbers]
) -> Ends:
    """Find both ends for each parameter of one fit. Without a loss, the model is a likelihood."""
    profiles, space = _Profiles(*model, *fit), model[1]
    lanes = np.kron(np.eye(space.dim), [[-1], [1]]).astype(space.dtype)
    ends = derivatives.each_row(profiles.xp, profiles.end, lanes)
    return jax.tree.map(lambda rows: rows.reshape(space.dim, 2, *rows.shape[1:]), ends)
