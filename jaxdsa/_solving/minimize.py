"""`minimize` and `maximize`."""

import inspect
import types
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._solving.result import Result
from jaxdsa._solving.solve import solve


def minimize(
    fun: Callable[..., Any],
    bounds: Any = None,
    *,
    x0: Any = None,
    args: Any = (),
    algorithm: str | Algorithm = "adaptive-dsa",
    max_evals: Any = None,
    seed: Any = 0,
    repeats: int | None = None,
    jit: bool = True,
    vectorized: bool = False,
    stochastic: bool = False,
    executor: Executor | None = None,
    integrality: Any = None,
    constraints: Any = (),
    polish: Any = None,
    target: Any = None,
    patience: Any = None,
    max_time: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    checkpoint: Any = None,
    spread: Any = None,
    frozen: Any = None,
    chunk_size: int | None = None,
    polish_evals: int | None = None,
) -> Result:
    """Find the lowest value of `fun` with a swarm.

    It works under `jit` and `vmap`, but for the options that need the host: `jit=False`,
    `max_time`, `callback`, `progress` and `checkpoint`. An exception or Ctrl-C comes out as
    itself, with the best so far as its `partial_result`.

    >>> result = minimize(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 3, max_evals=3000)
    >>> result.x.round(3).tolist(), result.nfev
    ([1.0, 1.0, 1.0], 3000)

    Args:
        fun: `fun(x, *args)`, one number for one point.
        bounds: (low, high) pairs, a `scipy.optimize.Bounds` or a `Box`. None is unbounded.
        x0: A starting point, which is evaluated: an array, a list or any pytree.
        args: More arguments for `fun`. New arrays or floats of the same shape compile nothing.
        algorithm: A name or a configuration.
        max_evals: The budget of each repeat. By default 2,000 for each variable, but at least
            10,000 and at most 200,000.
        seed: An integer or a JAX key.
        repeats: Run so many independent swarms. The result gains a leading axis.
        jit: False runs `fun` as plain Python, on float64 NumPy arrays.
        vectorized: `fun` takes a batch, with the candidates along the first axis.
        stochastic: `fun(x, key, *args)` gets a fresh key each time. With `jit=False` the key is
            two uint32 words, which `jax.random` and `numpy.random.default_rng` both take.
        executor: A `concurrent.futures.Executor` to spread each batch over. Needs `jit=False`.
        integrality: True for the variables that are integers; it broadcasts against `x0`.
        constraints: Functions `g(x)`, of one or more values, feasible where all are at most 0.
        polish: True to finish with L-BFGS, or an optax optimizer to finish with.
        target: Stop at a feasible value this good.
        patience: Stop after so many loops without a better point.
        max_time: Stop after about so many seconds, compilation included.
        callback: Given the `Result` so far after each loop. Return True to stop.
        progress: Show a progress bar.
        checkpoint: A file to save to, about once a second. The same call resumes from it.
        spread: Start within this distance of `x0` in each coordinate. By default the swarm
            starts all over the box, and within max(1, |x0|) along an open coordinate.
        frozen: Leaves of `x0` to leave alone: a pytree of bools, or a function of a leaf's path.
        chunk_size: Evaluate so many candidates at a time. By default, as many as keep each of
            the objective's arrays under 256 MiB.
        polish_evals: The part of the budget kept for `polish`. By default a fifth, up to 2,000.
    """
    return solve(types.SimpleNamespace(**locals(), maximize=False))


def maximize(fun: Callable[..., Any], bounds: Any = None, **options: Any) -> Result:
    """Find the highest value of `fun`. It takes `minimize`'s arguments, in the user's sign."""
    call = inspect.signature(minimize).bind(fun, bounds, **options)
    call.apply_defaults()
    return solve(types.SimpleNamespace(**call.arguments, maximize=True))


vars(maximize)["__signature__"] = inspect.signature(minimize)
