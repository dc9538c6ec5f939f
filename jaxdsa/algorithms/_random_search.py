"""Uniform random search, the baseline that any algorithm should beat."""

from typing import NamedTuple

from jax import Array

from jaxdsa._core.algorithm import Algorithm, Context, Loop, Scored, setting


class Draws(NamedTuple):
    positions: Array
    bests: Scored


class RandomSearch(Algorithm):
    """Uniform random search, the baseline that any algorithm should beat.

    Every point is drawn independently, with r uniform on (0, 1) in each coordinate::

        x = lower + r (upper - lower)

    An open coordinate has no uniform distribution, so there a member draws near its best point.

    >>> from jaxdsa import minimize
    >>> blind = RandomSearch(population=100)
    >>> minimize(lambda x: ((x - 2) ** 2).sum(), [(-5, 5)] * 2, algorithm=blind).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        population: The number of points in a batch.
    """

    name = "random-search"

    population: int = setting(30, minimum=1)

    def init(self, start: Scored, context: Context) -> Draws:
        return Draws(start.points, start)

    def loop(self, draws: Draws, context: Context) -> Loop[Draws]:
        drawn = yield context.redraw(draws.bests.points)
        return Draws(drawn.points, draws.bests.improved_by(drawn))
