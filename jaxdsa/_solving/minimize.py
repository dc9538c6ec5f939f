"""The public functions that run a search: `minimize`, `maximize` and `least_squares`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

from jaxdsa._solving.fit import Fit
from jaxdsa._solving.options import Options, refuse_unknown
from jaxdsa._solving.result import Result
from jaxdsa._solving.solve import solve
from jaxdsa._types import Bounds, Function

Arguments = ParamSpec("Arguments")


def _taking(
    gather: Callable[Arguments, Options],
) -> Callable[[Callable[[Options], Result]], Callable[Arguments, Result]]:
    """Give a function of `Options` their fields as its arguments, for callers, help and types."""

    def decorate(function: Callable[[Options], Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def public(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            refuse_unknown(keywords)
            return function(gather(*arguments, **keywords))

        vars(public)["__signature__"] = inspect.signature(gather).replace(return_annotation=Result)
        return public

    return decorate


@_taking(Options)
def minimize(options: Options) -> Result:
    """Find the lowest value of `fun` with a swarm.

    It works under `jit`, `vmap` and `grad`, but for the options that need the host: `jit=False`,
    `max_time`, `callback`, `progress`, `checkpoint` and `devices`. An exception or Ctrl-C comes
    out as itself, with the best so far as its `partial_result`.

    >>> result = minimize(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 3, max_evals=3000)
    >>> result.x.round(3).tolist(), result.nfev
    ([1.0, 1.0, 1.0], 3000)

    Args:
        fun: `fun(x, *args)`, one number for one point.
        bounds: A list or dict of (low, high) pairs, `Log`s and `Choice`s, a
            `scipy.optimize.Bounds` or a `Box`. None is unbounded.
        x0: A starting point, which is evaluated: an array, a list or any pytree.
        args: More arguments for `fun`. New arrays or floats of the same shape compile nothing.
        algorithm: A name or a configuration.
        max_evals: The budget of each repeat. By default 2,000 for each variable, but at least
            10,000 and at most 200,000.
        seed: An integer, a JAX key, a NumPy generator, or None for a fresh one. `result.seed`
            repeats the run.
        repeats: Run so many independent swarms. The result gains a leading axis.
        jit: False runs `fun` as plain Python, on float64 NumPy arrays.
        fused: True compiles `fun` and the algorithm into one program, which takes seconds but then
            runs many times faster. False keeps the algorithm on the CPU and compiles `fun` apart,
            for the device that its data are on, so that a new `fun` compiles only itself. By
            default a small run is apart, and any other is fused.
        vectorized: `fun` takes a batch, with the candidates along the first axis.
        gradient: None lets the default algorithm use JAX's gradients wherever they exist and agree
            with the values. True insists on them, and False forbids them. With `jit=False` it may
            be a function `gradient(x, *args)`. A value with its gradient is one evaluation.
        has_aux: `fun` returns `(value, aux)`. The budget's last evaluation gives `result.aux`.
        has_constraints: `fun` returns `(value, inequalities)` or `(value, inequalities,
            equalities)`, so that one simulation gives them all. Any aux comes last.
        noisy: `fun` gives another value each time. The search allows for that, and part of the
            budget goes on choosing `result.x` and estimating its value from fresh draws.
        stochastic: As `noisy`, and `fun(x, key, *args)` gets a fresh key each time. "shared" gives
            one key to all the candidates of a batch. With `jit=False` a key is two uint32 words,
            which `jax.random` and `numpy.random.default_rng` both take.
        executor: A `concurrent.futures.Executor` to spread each batch over. Needs `jit=False`.
        integrality: True for the variables that are integers; it broadcasts against `x0`.
        constraints: Functions `g(x)`, of one or more values, feasible where all are at most 0;
            or SciPy's `LinearConstraint`, `NonlinearConstraint` and dicts.
        equalities: Functions `h(x)`, feasible where all their values are 0.
        equality_tolerance: How near 0 that is: one number, or one for each equality. By default
            1e-5 in float32 and 1e-8 in float64.
        skip_infeasible: Never use `fun` at a point that violates an inequality.
        polish: True to finish by gradients, or an optax optimizer to finish with.
        target: Stop at a feasible value this good.
        patience: Stop after so many loops without a better point.
        tol: Stop once the last third of the run has improved the value by no more than this.
        max_time: Stop after about so many seconds, compilation included.
        callback: Given the `Result` so far after each loop. Return True to stop.
        progress: Show a progress bar.
        checkpoint: A file to save to, about once a second. The same call resumes from it.
        starts: Known points, each like `x0`, to evaluate first; a result's `population`, say.
        spread: Start within this distance of `x0` in each coordinate. By default the swarm
            starts all over the box, and within max(1, |x0|) along an open coordinate.
        frozen: Leaves of `x0` to leave alone: a pytree of bools, a function of a leaf's path, or
            an NNX filter.
        chunk_size: Evaluate so many candidates at a time. By default, as many as keep each of
            the objective's arrays under 256 MiB.
        polish_evals: The part of the budget kept for `polish`. By default a fifth, up to 2,000.
        devices: The JAX devices to run on, such as `jax.devices()`. They share out the repeats if
            each can have one, and else each batch's candidates. Their number changes the answer
            only by rounding. By default a run uses the one device that its data are on.

    Returns:
        A `Result`: the point, its value, and why the run ended.
    """
    return solve(options)


@_taking(Options)
def maximize(options: Options) -> Result:
    """Find the highest value of `fun` with a swarm.

    It takes the arguments of `minimize`. The `target`, and the result's `fun` and `history`, are
    values of `fun` itself, and are not negated.

    >>> result = maximize(lambda x: 7 - ((x - 1) ** 2).sum(), [(-5, 5)] * 3, max_evals=3000)
    >>> result.x.round(1).tolist(), round(float(result.fun), 3)
    ([1.0, 1.0, 1.0], 7.0)

    Returns:
        A `Result`: the point, its value, and why the run ended.
    """
    return solve(options, maximize=True)


def _fit(residuals: Function, bounds: Bounds, options: dict[str, Any]) -> Result:
    refuse_unknown(options)
    return solve(Options(residuals, bounds, **options), fitting=True)


def least_squares(residuals: Function, bounds: Bounds = None, **options: Any) -> Fit:
    """Fit a model to data: find the `x` with the lowest sum of squared residuals, and its errors.

    The default algorithm searches the whole box, and descends by Levenberg and Marquardt's method.
    It works under `jit` and `vmap`, so many fits can be one call.

    >>> import jax.numpy as jnp
    >>> times, counts = jnp.arange(5.0), jnp.array([10.1, 6.0, 3.7, 2.2, 1.4])
    >>> decay = lambda p: p["height"] * jnp.exp(-p["rate"] * times) - counts
    >>> fit = least_squares(decay, {"height": (0, 100), "rate": (0, 5)}, max_evals=300)
    >>> print(f"{fit.x['rate']:.3f} ± {fit.x_error['rate']:.3f}")
    0.505 ± 0.006

    Args:
        residuals: `residuals(x, *args)`, the model less the data, as an array or a pytree of them.
            They may be complex. Divide each by its uncertainty to weight it.
        bounds: As for `minimize`.
        options: Any of `minimize`'s other arguments, but for those of noise. With `jit=False`,
            `gradient` may be a function that gives the Jacobian, with a row for each residual.

    Returns:
        A `Fit`, which is a `Result` with `covariance`, `x_error`, `undetermined` and `at_bound`.
        The budget's last 3 D + 1 evaluations go to these.
    """
    fit = _fit(residuals, bounds, options)
    assert isinstance(fit, Fit)
    return fit
