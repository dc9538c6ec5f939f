"""The Dolphin Swarm Algorithm, as published. Equation numbers are the paper's."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Algorithm, Context, Loop, Scored, first_lowest, lowest, setting
from jaxdsa.algorithms._geometry import directions, length, pairwise_distances


class Pod(NamedTuple):
    positions: Array
    """Dol, as (N, D)."""
    loop_bests: Scored
    """L: the best echo of the last search, with its fitness."""
    bests: Scored
    """K: the best point that each dolphin has found or been told of, with its fitness."""
    transmission_times: Array
    """TS, as (N, N): the loops left until dolphin j's call reaches dolphin i."""


def fitness_ratio(known: Array, local: Array) -> Array:
    """Fitness(K) / Fitness(L) of Eqs. 20 and 23, kept in [0, 1] for fitness of any sign."""
    ratio = abs(known) / (abs(known) + (local - known))
    return jnp.where(jnp.isinf(local), 0, jnp.where(local == known, 1, ratio))


class DSA(Algorithm):
    """The Dolphin Swarm Algorithm of Wu, Yao and Yang (2016), doi:10.1631/FITEE.1500287.

    A dolphin at X evaluates T1 points along each of M sounds V. L is the best of them, and K the
    best point that it has found or been told of. It then closes in on K if that lies within its
    search, and otherwise encircles K along a random unit vector u::

        X_jt = X + t V_j,  t = 1, ..., T1                           (Eq. 4)
        X <- K + (1 - 2 / e) (X - K)                                (Eqs. 16, 17)
        X <- K + u (DK - (DK + (DK - DKL) f(K) / f(L)) / e)         (Eqs. 20, 21, 23)

    Here DK is the distance from X to K, and DKL that from L to K.

    A loop costs `population * (sounds * search_time + 1)` evaluations. The defaults are the
    paper's Table 1. Its step is fixed, so prefer `AdaptiveDSA` for real problems.

    >>> from jaxdsa import minimize
    >>> swarm = DSA(sounds=4)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=swarm).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        population: N, the number of dolphins.
        sounds: M, the directions that each dolphin searches in a loop.
        search_time: T1, the points along each sound.
        max_transmission_time: T2, the loops after which any call arrives.
        speed: The length of a sound's step. None is 1/200 of the box's width, coordinate by
            coordinate; along an integer at least 1, or no echo would reach another value.
        acceleration: A; calls travel at `acceleration * speed`.
        radius_reduction: e; the larger, the more slowly dolphins close in.

    References:
        docs/algorithms/dsa.md says how it was read, and what reproduces.
    """

    name = "dsa"
    STEPS_ACROSS_BOX = 200  # the paper's speed of 1 in its box of ±100

    population: int = setting(10, minimum=1)
    sounds: int = setting(3, minimum=1)
    search_time: int = setting(3, minimum=1)
    max_transmission_time: float = setting(1000, minimum=1)
    speed: float | None = setting(None, above=0)
    acceleration: float = setting(5.0, above=0)
    radius_reduction: float = setting(4.0, above=2)

    def footprint(self, dim: int) -> int:
        echoes = self.sounds * (self.search_time + 1)
        return self.population * ((echoes + 4) * dim + 2 * self.population)

    def calls(self, pod: Pod) -> Array:
        """Every wait runs down from T2 together; one that is ahead of the rest is a call."""
        return pod.transmission_times < jnp.diagonal(pod.transmission_times)

    def init(self, start: Scored, context: Context) -> Pod:
        times = jnp.full((self.population, self.population), self.max_transmission_time)
        return Pod(start.points, start, start, times)

    def loop(self, pod: Pod, context: Context) -> Loop[Pod]:
        pod = yield from self.search(pod, context)
        pod = self.receive(self.call(pod, context))
        return (yield from self.predate(pod, context))

    def search(self, pod: Pod, context: Context) -> Loop[Pod]:
        """Eqs. 4-8: each dolphin sounds out M random directions."""
        sounds = directions(context, (self.population, self.sounds)) * self._speed(context)
        times = np.arange(1, self.search_time + 1, dtype=sounds.dtype)
        points = pod.positions[:, None, None] + sounds[:, :, None] * times[:, None]  # Eq. 4
        echoes = yield points.reshape(self.population, -1, context.space.dim)  # Eq. 5
        local = echoes.best()  # Eqs. 6, 7
        return pod._replace(loop_bests=local, bests=pod.bests.improved_by(local))

    def call(self, pod: Pod, context: Context) -> Pod:
        """Eqs. 11-13: dolphins that know better points call those that know worse."""
        distances = pairwise_distances(self._in_steps(pod.positions, context))  # Eq. 1
        delays = jnp.maximum(jnp.ceil(distances / self.acceleration), 1)  # 0 would never arrive
        fitness, times = pod.bests.fitness, pod.transmission_times
        sooner = (fitness[:, None] > fitness) & (times > delays)  # Eqs. 11, 12
        return pod._replace(transmission_times=jnp.where(sooner, delays, times))  # Eq. 13

    def receive(self, pod: Pod) -> Pod:
        """Eqs. 9-10: time passes, and each dolphin takes the best call that arrives."""
        times = pod.transmission_times - 1
        arrived = times <= 0  # Eq. 9
        heard = jnp.where(arrived, pod.bests.fitness, jnp.inf)
        news = Scored(pod.bests.take(first_lowest(heard)).points, lowest(heard))
        return pod._replace(
            bests=pod.bests.improved_by(news),  # Eq. 10
            transmission_times=jnp.where(arrived, self.max_transmission_time, times),
        )

    def predate(self, pod: Pod, context: Context) -> Loop[Pod]:
        """Eqs. 14-24: each dolphin closes in on K, or encircles it from afar."""
        known, local, reduction = pod.bests, pod.loop_bests, self.radius_reduction
        dk = length(self._in_steps(pod.positions - known.points, context))  # Eq. 2
        dkl = length(self._in_steps(local.points - known.points, context))  # Eq. 3
        closing = (1 - 2 / reduction) * (pod.positions - known.points)  # Eqs. 16, 17
        ratio = fitness_ratio(known.fitness, local.fitness)
        radius = dk - (dk + (dk - dkl) * ratio) / reduction  # Eqs. 20 and 23 are one formula
        heading = directions(context, (self.population,)) * self._speed(context)
        encircling = heading * radius[:, None]  # Eq. 21
        # Eqs. 14, 15. An echo lies within the search radius, even where rounding says otherwise.
        within_search = (dk <= self.search_time) | (dkl == 0)
        moved = yield known.points + jnp.where(within_search[:, None], closing, encircling)
        return pod._replace(positions=moved.points, bests=known.improved_by(moved))  # Eq. 24

    def _speed(self, context: Context) -> Array | float:
        return context.stride(1 / self.STEPS_ACROSS_BOX) if self.speed is None else self.speed

    def _in_steps(self, offsets: Array, context: Context) -> Array:
        """Express offsets in units of `speed`."""
        speed = self._speed(context)
        return offsets * jnp.where(speed > 0, 1 / speed, 0)
