"""Points with several objectives, their order, and the record of a run's evaluations."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import Context, Differentiated, Scored
from jaxdsa._jax.control import anywhere
from jaxdsa._types import Numbers
from jaxdsa.algorithms._selection import Elitist

TILT = 1e-3


class Members(NamedTuple):
    points: Array
    objectives: Array
    violation: Array
    """It is infinite for a point that was not evaluated, or whose objectives are not finite."""

    @classmethod
    def of(cls, seen: Differentiated, count: int) -> Self:
        points, _, _, levels, carried = seen.measured
        objectives, violation = carried[..., :count], jnp.maximum(levels, 0).sum(axis=-1)
        is_known = jnp.isfinite(objectives).all(axis=-1) & ~jnp.isnan(violation)
        objectives = jnp.where(is_known[..., None], objectives, jnp.inf)
        return cls(points, objectives, jnp.where(is_known, violation, jnp.inf))

    def take(self, rows: Numbers) -> "Members":
        return jax.tree.map(lambda column: column[rows], self)

    @property
    def known(self) -> Array:
        return self.violation < jnp.inf

    def forgotten(self) -> "Members":
        return Members(self.points, self.objectives + jnp.inf, self.violation + jnp.inf)

    def joined(self, other: "Members") -> "Members":
        return jax.tree.map(lambda *columns: jnp.concatenate(columns), self, other)

    def fronts(self, wanted: int) -> Array:
        """Number the fronts from 0, by Deb's constrained domination, until they hold `wanted`."""
        rows, columns = self.objectives.T[:, :, None], self.objectives.T[:, None]
        dominates = (rows <= columns).all(axis=0) & (rows < columns).any(axis=0)
        own, others = self.violation[:, None], self.violation
        dominates = jnp.where((own == 0) & (others == 0), dominates, own < others)
        unranked = np.int32(len(others))

        def peeled(state: tuple[Array, Array]) -> tuple[Array, Array]:
            number, fronts = state
            left = fronts == unranked
            is_next = left & ~(dominates & left[:, None]).any(axis=0) & is_short(fronts)
            return number + 1, jnp.where(is_next, number, fronts)

        def is_short(fronts: Array) -> Array:
            return (fronts < unranked).sum() < min(wanted, len(others))

        first = jnp.int32(0), jnp.full(len(others), unranked)
        return lax.while_loop(lambda state: anywhere(is_short(state[1])), peeled, first)[1]

    def spread(self) -> Array:
        """Each objective's median height above its lowest, which a few huge values do not sway."""
        ideal, size = extent_of(self.objectives, self.known, self.known)
        median = jnp.sort(self.objectives, axis=0)[self.known.sum() // 2] - ideal
        return jnp.where((median > 0) & (median < jnp.inf), median, size)

    def proper_fronts(self, wanted: int) -> Array:
        """Number the fronts of the `tilted` objectives."""
        ideal, size = extent_of(self.objectives, self.fronts(1) == 0, self.known)
        return self._replace(objectives=tilted((self.objectives - ideal) / size)).fronts(wanted)

    def extent(self) -> tuple[Array, Array]:
        """Give the lowest of each objective on the first front, and its range there."""
        return extent_of(self.objectives, self.proper_fronts(1) == 0, self.known)


def tilted(scaled: Numbers) -> Numbers:
    """Add a little of every objective to each, so that no trifling gain excuses a great loss.

    Else a point far from the front would stay for being lowest in one objective by a rounding.
    """
    return scaled + TILT * scaled.sum(axis=1, keepdims=True)


def extent_of(objectives: Array, on_front: Array, is_known: Array) -> tuple[Array, Array]:
    """An objective that does not vary on the front gets a little of its range among all."""

    def sides(used: Array) -> tuple[Array, Array]:
        lowest = jnp.where(used[:, None], objectives, jnp.inf).min(axis=0)
        return lowest, jnp.where(used[:, None], objectives, -jnp.inf).max(axis=0) - lowest

    (ideal, size), (_, whole) = sides(on_front & is_known), sides(is_known)
    size = jnp.where(size > 0, size, jnp.where(whole > 0, whole / 100, 1))
    return jnp.where(is_known.any(), ideal, 0), size


class Ledger(NamedTuple):
    """The objectives of every feasible point that was evaluated, and the latest points themselves.

    A population forgets points, and may later accept one that they dominate.
    """

    length: Array
    objectives: Array
    points: Array
    """Entry i's point is in row i modulo their number, until it is written over."""

    @classmethod
    def begin(cls, first: Members, capacity: int, kept: int) -> "Ledger":
        points, objectives, _ = first
        blank = jnp.full((capacity, objectives.shape[1]), jnp.inf, points.dtype)
        empty = cls(jnp.int32(0), blank, jnp.zeros((kept, points.shape[1]), points.dtype))
        return empty.added(first, None)

    def added(self, new: Members, counted: Array | None) -> "Ledger":
        """It has room for the budget, so it takes only the rows that are `counted` against that."""
        is_feasible = (new.violation == 0) & (True if counted is None else counted)
        rows = self.length + jnp.cumsum(is_feasible, dtype=np.int32) - 1
        objectives = self.objectives.at[jnp.where(is_feasible, rows, len(self.objectives))]
        count, points = rows[-1] + 1, self.points
        if len(points):
            is_kept = is_feasible & (rows >= count - len(points))
            places = jnp.where(is_kept, rows % len(points), len(points))
            points = points.at[places].set(new.points, mode="drop")
        return Ledger(count, objectives.set(new.objectives, mode="drop"), points)


class FrontSearch(Elitist):
    """The base of the searches that `pareto` runs. A swarm has `members` and a `ledger`."""

    models_constraints = True
    _portable = True
    _fewest_swarms_in_lanes = np.inf

    _capacity: int = 0
    """The length of the ledger, which `pareto` sets from the budget."""

    def footprint(self, dim: int) -> int:
        return super().footprint(dim) + 5 * self._capacity + 8 * self.size(dim) ** 2

    def bests(self, swarm: NamedTuple) -> Scored:
        members = swarm._asdict()["members"]
        return Scored(members.points, members.violation)

    def opening(self, context: Context, count: int) -> Members:
        if not self._capacity or context.opening is None:
            raise ValueError(f"{self.name} is for several objectives: pass it to jaxdsa.pareto")
        return Members.of(context.opening, count)
