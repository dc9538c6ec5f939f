"""A two-dimensional run with every loop kept, for drawing."""

from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxdsa._core import driver
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.run import setup_of, traced_for
from jaxdsa._core.state import State
from jaxdsa._problem.problem import Problem
from jaxdsa._solving.pure import init, step
from jaxdsa._storage.fingerprints import Probe
from jaxdsa._types import Numbers, Seed

_GRID_POINTS = 80


class Frame(NamedTuple):
    """The swarm as a loop begins, and the best after it."""

    positions: Numbers
    candidates: Numbers
    """The loop's first batch."""
    calls: Numbers
    """The (N, N) mask of calls on their way from j to i, or None for algorithms without calls."""
    best_x: Numbers
    best_fun: Numbers
    nfev: Numbers


class Recording(NamedTuple):
    frames: list[Frame]
    grid: np.ndarray
    heights: np.ndarray


def record(algorithm: Algorithm, problem: Problem, seed: Seed, loops: int) -> Recording:
    space = problem.space
    if space.dim != 2:
        raise ValueError(f"Only a swarm in 2 dimensions can be drawn; this has {space.dim}")

    traced = traced_for(algorithm, problem._objective)

    def loop(state: State, _: None) -> tuple[State, Frame]:
        setup = jax.tree.map(jax.numpy.asarray, setup_of(algorithm, traced))
        request, after = next(driver.looping(setup, state)), step(algorithm, problem, state)
        positions, candidates = map(
            space.decode, (algorithm.positions(state.swarm), request.points)
        )
        swarm = positions, candidates, algorithm.calls(after.swarm)
        return after, Frame(*swarm, after._incumbent.point, after.best_fun, after.nfev)

    frames = jax.device_get(lax.scan(loop, init(algorithm, problem, seed), length=loops)[1])
    sides = np.linspace(space.start_lower, space.start_upper, _GRID_POINTS, dtype=space.dtype)
    grid = np.stack(np.meshgrid(*np.asarray(space.decode(sides)).T), axis=-1)
    heights, _ = Probe(problem._objective).at(grid.reshape(-1, 2))
    each = [jax.tree.map(lambda rows, at=number: rows[at], frames) for number in range(loops)]
    return Recording(each, grid, heights)
