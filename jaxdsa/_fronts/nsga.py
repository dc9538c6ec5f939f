"""NSGA-II, as Deb, Pratap, Agarwal and Meyarivan published it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import Context, Differentiate, Loop, Scored, setting
from jaxdsa._fronts.members import FrontSearch, Ledger, Members


class Generation(NamedTuple):
    members: Members
    """They are in the crowded-comparison order, so a tournament compares their places."""
    ledger: Ledger


def crowding(objectives: Array, fronts: Array) -> Array:
    """Sum, over the objectives, the gap between each point's two neighbours on its own front."""

    def gaps(values: Array) -> Array:
        own, ranked, rows = lax.sort((fronts, values, lax.iota(np.int32, len(fronts))), num_keys=2)
        is_inner = (jnp.roll(own, 1) == own) & (jnp.roll(own, -1) == own)
        is_inner = is_inner.at[np.array([0, -1])].set(False)
        highest = jax.ops.segment_max(ranked, own, len(fronts) + 1)
        spans = (highest - jax.ops.segment_min(ranked, own, len(fronts) + 1))[own]
        between = jnp.where(spans > 0, (jnp.roll(ranked, -1) - jnp.roll(ranked, 1)) / spans, 0)
        return jnp.zeros_like(values).at[rows].set(jnp.where(is_inner, between, jnp.inf))

    return jnp.nan_to_num(jax.vmap(gaps)(objectives.T), posinf=jnp.inf).sum(axis=0)


def survivors(members: Members, count: int) -> Members:
    fronts = members.fronts(count)
    return members.take(jnp.lexsort((-crowding(members.objectives, fronts), fronts))[:count])


class NSGAII(FrontSearch):
    """NSGA-II, the published baseline for `pareto`.

    Parents win binary tournaments, and breed by simulated binary crossover and polynomial
    mutation. The best half of parents and children survives, by front and then by crowding::

        children = (p + q) / 2 ± β (q - p) / 2,   distance = Σ (f_next - f_previous) / range

    >>> from jaxdsa import pareto
    >>> both = lambda x: (x @ x, (x - 1) @ (x - 1))
    >>> front = pareto(both, [(-2, 2)] * 2, algorithm=NSGAII(population=20), max_evals=600)
    >>> bool(front.hypervolume([2, 2]) > 3)
    True

    Attributes:
        population: The number of members, and of children in a generation.
        crossover: The chance that a pair is crossed.
        crossover_index: The larger it is, the nearer children are to their parents.
        mutation_index: The same for a mutation, of which a child has one on average.

    References:
        K. Deb, A. Pratap, S. Agarwal and T. Meyarivan, "A fast and elitist multiobjective genetic
        algorithm: NSGA-II", IEEE Transactions on Evolutionary Computation 6 (2002), 182-197.
    """

    name = "nsga-ii"

    population: int = setting(100, minimum=2)
    crossover: float = setting(0.9, minimum=0, maximum=1)
    crossover_index: float = setting(20.0, minimum=0)
    mutation_index: float = setting(20.0, minimum=0)

    def init(self, start: Scored, context: Context) -> Generation:
        first = self.opening(context, context.equalities)
        return Generation(survivors(first, self.population), Ledger.begin(first, self._capacity, 0))

    def loop(self, swarm: Generation, context: Context) -> Loop[Generation]:
        count, members = self.population, swarm.members
        winners = context.random.integers((2, 2, (count + 1) // 2), count).min(axis=0)
        children = self._crossed(members.points[winners], context)[:count]
        seen = yield Differentiate(self._mutated(children, context), None, None)
        new = Members.of(seen, context.equalities)
        ledger = swarm.ledger.added(new, seen.counted)
        return Generation(survivors(members.joined(new), count), ledger)

    def _crossed(self, parents: Array, context: Context) -> Array:
        """Cross each variable with a chance of a half, by a spread that keeps inside the box."""
        space, random, power = context.space, context.random, self.crossover_index + 1
        low, high = parents.min(axis=0), parents.max(axis=0)
        share, lot = random.uniform(parents.shape)
        rooms = jnp.stack([low - space.lower, space.upper - high])
        share = share * (2 - (1 + 2 * rooms / (high - low)) ** -power)
        spreads = jnp.where(share <= 1, share, 1 / (2 - share)) ** (1 / power)
        pair = (low + high + spreads * jnp.stack([low - high, high - low])) / 2
        crosses = (random.uniform((len(low), 1)) < self.crossover) & (lot < 0.5) & (high > low)
        pair = jnp.where(crosses, jnp.where(lot < 0.25, pair[::-1], pair), parents)
        return space.clip(pair.reshape(-1, space.dim))

    def _mutated(self, points: Array, context: Context) -> Array:
        space, power = context.space, self.mutation_index + 1
        share, lot = context.random.uniform((2, *points.shape))
        falls, share = share < 0.5, 2 * jnp.minimum(share, 1 - share)
        room = context.relative(jnp.where(falls, points - space.lower, space.upper - points))
        step = 1 - (share + (1 - share) * jnp.maximum(1 - room, 0) ** power) ** (1 / power)
        move = jnp.where(lot * space.dim < 1, jnp.where(falls, -step, step), 0)
        return points + move * space.width
