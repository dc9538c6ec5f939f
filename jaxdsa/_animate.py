"""`animate`, which records a run in two dimensions loop by loop, and has it drawn."""

from typing import TYPE_CHECKING

from jaxdsa import _checks as checks
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._problem.bounds import Bounds
from jaxdsa._problem.problem import Problem
from jaxdsa._solving.options import one_algorithm
from jaxdsa._solving.recording import record
from jaxdsa._types import Function, Seed

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation


def animate(
    fun: Function,
    bounds: Bounds,
    *,
    algorithm: str | Algorithm = "dsa",
    loops: int = 30,
    seed: Seed = 0,
) -> "FuncAnimation":
    """Animate a swarm in two dimensions, with its sounds and its calls.

    >>> movie = animate(lambda x: (x**2).sum(), [(-5, 5)] * 2, loops=2)
    >>> movie.save("swarm.gif", writer="pillow")

    Args:
        fun: A JAX function of one point. Drawing the background takes 6,400 evaluations of it.
        bounds: The bounds of its two variables, as `minimize` takes them.
        algorithm: A name or a configuration.
        loops: The number of loops, each of which is one frame.
        seed: An integer or a JAX key.

    Returns:
        A Matplotlib animation, which a notebook plays as it is.
    """
    from jaxdsa._reports.animation import draw  # Matplotlib is slow to import

    problem, chosen = Problem(fun, bounds), one_algorithm(algorithm)
    return draw(record(chosen, problem, seed, checks.whole_number("loops", loops)))
