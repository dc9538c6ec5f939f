"""The hybrid cooperative particle swarm."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Batch, Context, Loop, Scored, setting
from jaxdsa.algorithms._constricted import CFGPSO
from jaxdsa.algorithms._particles import Particles
from jaxdsa.algorithms._selection import other_than


class Cooperative(NamedTuple):
    blocks: Particles
    """The block swarms side by side, each in its own columns. Their fitness is (K, N)."""
    joint: Scored
    """The context vector: the best that the blocks have put together."""
    whole: Particles
    """Q, the swarm that owns all coordinates."""

    @property
    def positions(self) -> Array:
        return self.whole.positions

    @property
    def bests(self) -> Scored:
        points = jnp.concatenate([self.joint.points[None], self.whole.bests.points])
        return Scored(points, jnp.append(self.joint.fitness, self.whole.bests.fitness))


class CPSOH(CFGPSO):
    """The hybrid cooperative particle swarm CPSO-H of van den Bergh and Engelbrecht.

    K swarms own a block of coordinates each, and move as `CFGPSO` does. A particle x of block k
    is evaluated inside the best point b that the blocks have put together::

        f(b_1, ..., b_k-1, x, b_k+1, ..., b_K)

    They take turns with a swarm that owns all coordinates, and trade their best points with it. A
    loop costs up to `(splits + 1) * population` evaluations.

    >>> from jaxdsa import minimize
    >>> swarm = CPSOH(splits=2)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        splits: K, the number of blocks, or D if that is less. Blocks are consecutive, and differ
            in size by at most one.

    References:
        The settings are those of Liu and Niu (2012), "A Novel PSO Model Based on Simulating Human
        Social Communication Behavior". docs/algorithms/rivals.md says how it was interpreted.
    """

    name = "cpso-h"

    splits: int = setting(6, minimum=1)

    def footprint(self, dim: int) -> int:
        return 2 * super().footprint(dim)

    def owners(self, dim: int) -> np.ndarray:
        """The block that each coordinate belongs to."""
        return np.arange(dim, dtype=np.int32) * min(self.splits, dim) // dim

    def init(self, start: Scored, context: Context) -> Cooperative:
        shape = min(self.splits, context.space.dim), self.population
        unknown = Scored(
            context.redraw(start.points), jnp.full(shape, jnp.inf, context.space.dtype)
        )
        return Cooperative(
            super().init(unknown, context), start.best(), super().init(start, context)
        )

    def loop(self, swarm: Cooperative, context: Context) -> Loop[Cooperative]:
        blocks, joint, whole = swarm
        owners = self.owners(context.space.dim)
        for block in range(len(blocks.bests.fitness)):
            blocks, joint = yield from self.try_block(blocks, joint, block, context)
        blocks = self.fly(blocks, self.pull_to(joint.points, blocks, context), context)

        overwritten = self.overwritten(whole.bests.fitness[None], context)
        whole = whole._replace(positions=jnp.where(overwritten, joint.points, whole.positions))
        whole = yield from self.land(whole, context)
        whole = self.fly(whole, self.pull(whole, context), context)

        overwritten = self.overwritten(blocks.bests.fitness, context)[:, owners]
        positions = jnp.where(overwritten, whole.bests.best().points, blocks.positions)
        return Cooperative(blocks._replace(positions=positions), joint, whole)

    def try_block(
        self, blocks: Particles, joint: Scored, block: int, context: Context
    ) -> Loop[tuple[Particles, Scored]]:
        """Evaluate one block's particles inside the context vector."""
        owned = self.owners(context.space.dim)[None] == block
        inside = (blocks.inside(context) | ~owned).all(axis=1)
        tried = yield Batch(jnp.where(owned, blocks.positions, joint.points[None]), inside)
        points, fitness = blocks.bests
        improved = owned & (tried.fitness < fitness[block])[:, None]
        bests = Scored(
            jnp.where(improved, tried.points, points), fitness.at[block].min(tried.fitness)
        )
        return blocks._replace(bests=bests), joint.improved_by(tried.best())

    def overwritten(self, fitness: Array, context: Context) -> Array:
        """Mark a particle of each swarm's first half, but never its best, as (N, K)."""
        half, best = max(self.population // 2, 2), fitness.argmin(axis=1).astype(np.int32)
        anyone = context.random.integers(best.shape, half)
        chosen = jnp.where(best < half, other_than(best, half, context.random), anyone)
        return jnp.arange(self.population, dtype=np.int32)[:, None] == chosen[None]
