"""Dolphin Partner Optimization. Equation numbers are the paper's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import Algorithm, Batch, Context, Loop, Scored, setting
from jaxdsa.algorithms._geometry import pairwise_distances
from jaxdsa.algorithms._selection import order, ranks


class Partners(NamedTuple):
    positions: Array
    bests: Scored


def best_member(teams: Array, fitness: Array) -> Array:
    """Pick the fittest of each row of indices, and of equals the first."""
    return jnp.take_along_axis(teams, fitness[teams].argmin(axis=1, keepdims=True), axis=1)[:, 0]


def nuclei(bests: Scored, teams: Array) -> tuple[Array, Array]:
    """Each team's heavy and light nucleus: its points weighted by f, and by 1 / f (Eq. 2)."""
    limits = np.finfo(bests.fitness.dtype)
    ceiling = limits.max / (8 * teams.shape[1])  # keeps the sums below finite
    fitness = jnp.clip(bests.fitness, -ceiling, ceiling)
    # Eq. 3 would divide by zero at the best dolphin, so the team's mean excess is added.
    excess = fitness[teams] - fitness.min()
    repaired = excess + excess.mean(axis=1, keepdims=True)
    heavy = jnp.where(fitness.min() < 0, repaired, fitness[teams]) + limits.tiny
    light = heavy.min(axis=1, keepdims=True) / heavy

    def centroid(weights: Array) -> Array:
        shares = weights / weights.sum(axis=1, keepdims=True)
        return (shares[..., None] * bests.points[teams]).sum(axis=1)

    return centroid(heavy), centroid(light)


class DPO(Algorithm):
    """Yang, Jiang and Yan's Dolphin Partner Optimization (2009), doi:10.1109/GCIS.2009.464.

    A follower moves toward its team's best point and the best that the team has heard of. A
    leader goes to its team's light nucleus N_L, the members' best points weighted by 1 / f, if
    that is better than its own best. Otherwise it leaps along the line from the heavy nucleus
    N_H, which is weighted by f. Each r is uniform on (0, 1)::

        follower:  x <- x + c1 r (tbest - x) + c2 r (nbest - x)    (Eq. 7)
        leader:    x <- N_L ± ln(1 / r) (N_L - N_H)                (Eq. 4)

    Teams form among near neighbours, so the swarm settles on several optima at once; see
    `Result.optima`. A loop costs `population` evaluations, and one for each rejected nucleus.

    >>> from jaxdsa import minimize
    >>> swarm = DPO(team_size=4)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        team_size: m, counting the dolphin itself.
        stretch: β; partners come from the β m nearest dolphins.
        rounds: How many times teams pass on the best point that they have heard of.
        team_pull: c1, the pull of the team's best point.
        neighbour_pull: c2, the pull of the best point heard of.

    References:
        docs/algorithms/dpo.md says how it was read, and what reproduces.
    """

    name = "dpo"

    population: int = setting(20, minimum=2)
    team_size: int = setting(3, minimum=2)
    stretch: int = setting(2, minimum=1)
    rounds: int = setting(1, minimum=0)
    team_pull: float = setting(2.0, minimum=0)
    neighbour_pull: float = setting(2.0, minimum=0)

    def footprint(self, dim: int) -> int:
        return self.population * ((8 + self.team_size) * dim + 2 * self.population)

    def init(self, start: Scored, context: Context) -> Partners:
        return Partners(start.points, start)

    def loop(self, swarm: Partners, context: Context) -> Loop[Partners]:
        bests, random, shape = swarm.bests, context.random, swarm.positions.shape
        teams = self.form_teams(swarm, context)
        team_best, heard_of = self.exchange(teams, bests.fitness)
        leads = team_best == teams[:, 0]
        heavy, light = nuclei(bests, teams)
        inner = yield Batch(light, leads)
        settled = inner.fitness < bests.fitness

        reach = jnp.sign(random.signed(shape)) * -jnp.log(random.uniform(shape))
        outer = light + reach * (light - heavy)  # Eq. 4
        following = swarm.positions  # Eq. 7
        for weight, guide in (self.team_pull, team_best), (self.neighbour_pull, heard_of):
            following += weight * random.uniform(shape) * (bests.points[guide] - swarm.positions)
        moved = yield Batch(jnp.where(leads[:, None], outer, following), ~settled)
        positions = jnp.where(settled[:, None], inner.points, moved.points)
        return Partners(positions, bests.improved_by(inner).improved_by(moved))

    def form_teams(self, swarm: Partners, context: Context) -> Array:
        """Form teams as (N, m) indices: each dolphin, then its partners (Section 4.1)."""
        own = jnp.arange(self.population, dtype=np.int32)[:, None]
        considered = min(self.population - 1, self.stretch * self.team_size)  # Eq. 6
        distances = pairwise_distances(context.relative(swarm.positions)).astype(np.float32)
        nearest = lax.top_k(jnp.where(own == own.T, -jnp.inf, -distances), considered)[1]
        sample = 0.4 + 0.5 * (1 - context.progress)  # Eq. 5
        passed_over = context.random.uniform(nearest.shape) >= sample
        places = jax.vmap(ranks)(swarm.bests.fitness[nearest])
        picks = jax.vmap(order)(jnp.where(passed_over, places + considered, places))
        partners = jnp.take_along_axis(nearest, picks[:, : self.team_size - 1], axis=1)
        return jnp.concatenate([own, partners], axis=1)

    def exchange(self, teams: Array, fitness: Array) -> tuple[Array, Array]:
        """Find who holds each dolphin's tbest, and who its nbest (Sections 4.2 and 4.3)."""
        heard_of = team_best = best_member(teams, fitness)
        for _ in range(self.rounds):
            heard_of = best_member(heard_of[teams], fitness)
        return team_best, heard_of
