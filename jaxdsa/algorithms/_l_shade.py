"""L-SHADE: differential evolution with a memory of its successes and a shrinking population."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Batch, Context, Loop, Scored, setting
from jaxdsa._jax.random import Random
from jaxdsa.algorithms._selection import Elitist, chosen_rows, fittest

_MEMBERS_PER_VARIABLE, _LAST_MEMBERS = 18, 4
_ARCHIVE_RATE = 2.6
_SPREAD = 0.1
"""Each member's F and CR are drawn with this spread about the remembered ones."""
_TERMINAL = -1.0
"""A remembered CR that gives a CR of 0 from then on."""


def _rounded(number: Array) -> Array:
    return jnp.floor(number + 0.5).astype(np.int32)


class Successes(NamedTuple):
    """A ring of the means of the scale factors F and crossover rates CR that improved a member."""

    scales: Array
    rates: Array
    oldest: Array

    def draw(self, count: int, random: Random) -> tuple[Array, Array]:
        slots = random.integers((count,), len(self.scales))
        scale, rate = self.scales[slots], self.rates[slots]
        # Inverting Cauchy's distribution above 0 equals drawing again until F is positive.
        lowest, highest = jnp.arctan(-scale / _SPREAD), jnp.arctan((1 - scale) / _SPREAD)
        angle = jnp.minimum(lowest + random.uniform((count,)) * (np.pi / 2 - lowest), highest)
        rates = jnp.where(rate == _TERMINAL, 0, rate + _SPREAD * random.normal((count,)))
        return jnp.clip(scale + _SPREAD * jnp.tan(angle), 0, 1), jnp.clip(rates, 0, 1)

    def updated(self, scales: Array, rates: Array, gains: Array) -> "Successes":
        """Store the Lehmer means, weighted by the gains, in the oldest slot, if anything gained."""
        improved = gains.max() > 0
        weights = gains / jnp.where(improved, gains.max(), 1)

        def lehmer(values: Array) -> Array:
            total = jnp.sum(weights * values)
            return jnp.sum(weights * values**2) / jnp.where(total > 0, total, 1)

        slot = improved & (jnp.arange(len(self.scales), dtype=np.int32) == self.oldest)
        rate = lehmer(rates)
        rate = jnp.where((rate == 0) | (self.rates == _TERMINAL), _TERMINAL, rate)
        return Successes(
            jnp.where(slot, lehmer(scales), self.scales),
            jnp.where(slot, rate, self.rates),
            (self.oldest + improved.astype(np.int32)) % len(self.scales),
        )


class Archive(NamedTuple):
    """Parents that their children have beaten, in the first `filled` rows."""

    points: Array
    filled: Array

    def joined_by(self, parents: Array, beaten: Array, room: Array, random: Random) -> "Archive":
        """Add the beaten parents. Once `room` rows are full, each newcomer takes a random one."""
        rows = self.filled + jnp.cumsum(beaten, dtype=np.int32) - 1
        rows = jnp.where(rows < room, rows, random.integers(rows.shape, room))
        # The last claim on a row wins. A scatter of the points would leave that to the device.
        claims = jnp.where(beaten, jnp.arange(len(parents), dtype=np.int32), -1)
        winners = jnp.full(len(self.points), -1, np.int32).at[rows].max(claims)
        return Archive(
            jnp.where(winners[:, None] < 0, self.points, parents[winners]),
            jnp.minimum(self.filled + beaten.sum(dtype=np.int32), room),
        )


class Population(NamedTuple):
    bests: Scored
    """The members, fittest first. Those who have left stay behind the first `living`."""
    living: Array
    successes: Successes
    archive: Archive


class LSHADE(Elitist):
    """Success-history adaptive differential evolution, whose population falls linearly to 4.

    Each member x is crossed at the rate CR with a mutant v, and the child replaces it unless it
    is worse. F and CR are drawn round values that have lately succeeded. Here x_pbest is one of
    the elite, x_1 is another member, and x_2 is a member or a beaten parent::

        v = x + F (x_pbest - x) + F (x_1 - x_2)

    It plans for its budget, so give it the `max_evals` that you mean to spend.

    >>> from jaxdsa import minimize
    >>> swarm = LSHADE(memory=5)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        population: The first generation's size; None is 18 D.
        elite: The share of the population from which a mutation's leader is drawn (p).
        memory: How many generations' successes are remembered (H).

    References:
        Tanabe and Fukunaga (2014), doi:10.1109/CEC.2014.6900380.
        docs/algorithms/l-shade.md says how it was interpreted.
    """

    name = "l-shade"
    _fewest_swarms_in_lanes = math.inf

    population: int | None = setting(None, minimum=_LAST_MEMBERS)  # type: ignore[assignment]
    elite: float = setting(0.11, above=0, maximum=1)
    memory: int = setting(6, minimum=1)

    def size(self, dim: int) -> int:
        return self.population or _MEMBERS_PER_VARIABLE * dim

    def footprint(self, dim: int) -> int:
        return 2 * super().footprint(dim)

    def init(self, start: Scored, context: Context) -> Population:
        (count, dim), dtype, zero = start.points.shape, context.space.dtype, jnp.zeros((), np.int32)
        halves = jnp.full(self.memory, 0.5, dtype)
        archive = Archive(jnp.zeros((round(_ARCHIVE_RATE * count), dim), dtype), zero)
        return Population(
            fittest(start, count), zero + count, Successes(halves, halves, zero), archive
        )

    def loop(self, swarm: Population, context: Context) -> Loop[Population]:
        parents, random, dtype = swarm.bests, context.random, context.space.dtype
        count = len(parents.points)
        planned = _rounded(count - (count - _LAST_MEMBERS) * context.progress)
        living = jnp.where(context.nit > 0, jnp.minimum(planned, swarm.living), swarm.living)
        room = _rounded(_ARCHIVE_RATE * living.astype(dtype))
        archive = swarm.archive._replace(filled=jnp.minimum(swarm.archive.filled, room))
        alive = jnp.arange(count, dtype=np.int32) < living

        scales, rates = swarm.successes.draw(count, random)
        mutants = self._mutants(parents.points, living, archive, scales, context)
        children = yield Batch(_crossed(parents.points, mutants, rates, random), alive)

        beaten = alive & (children.fitness < parents.fitness)
        survivors = chosen_rows(alive & (children.fitness <= parents.fitness), children, parents)
        # A gain over a parent that gave NaN is infinite, and has to be a weight.
        gains = jnp.minimum(parents.fitness - children.fitness, float(np.finfo(dtype).max) / 16)
        return Population(
            fittest(survivors, count),
            living,
            swarm.successes.updated(scales, rates, jnp.where(beaten, gains, 0)),
            archive.joined_by(parents.points, beaten, room, random),
        )

    def _mutants(
        self, points: Array, living: Array, archive: Archive, scales: Array, context: Context
    ) -> Array:
        """Mutate by current-to-pbest/1.

        A coordinate that leaves the box goes halfway to the wall.
        """
        space, random, shape = context.space, context.random, scales.shape
        own = jnp.arange(len(points), dtype=np.int32)
        elite = jnp.maximum(_rounded(self.elite * living.astype(space.dtype)), 2)
        leaders = points[random.integers(shape, elite)]
        first = random.integers(shape, living - 1)
        first += (first >= own).astype(np.int32)
        second = random.integers(shape, living + archive.filled - 2)
        for taken in jnp.minimum(own, first), jnp.maximum(own, first):
            second += (second >= taken).astype(np.int32)
        others = jnp.where(
            (second < living)[:, None], points[second], archive.points[second - living]
        )
        mutants = points + scales[:, None] * (leaders - points + (points[first] - others))
        walls = jnp.clip(mutants, space.lower, space.upper)
        return jnp.where(walls == mutants, mutants, walls / 2 + points / 2)


def _crossed(parents: Array, mutants: Array, rates: Array, random: Random) -> Array:
    """Binomial crossover, in which at least one coordinate is the mutant's."""
    count, dim = parents.shape
    forced = jnp.arange(dim, dtype=np.int32) == random.integers((count, 1), dim)
    return jnp.where(forced | (random.uniform((count, dim)) < rates[:, None]), mutants, parents)
