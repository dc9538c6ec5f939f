"""jaxdsa as a method of `scipy.optimize.minimize`."""

import contextlib
import dataclasses
import inspect
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdsa import _checks as checks
from jaxdsa._problem.bounds import Bounds, Box
from jaxdsa._solving.minimize import minimize
from jaxdsa._solving.options import Options, as_algorithm
from jaxdsa._solving.result import Result
from jaxdsa._types import Constraints, Count, Function

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_OUT_OF_LOOPS, _STOPPED_BY_CALLBACK = 1, 99
"""These are SciPy's numbers for the two statuses."""
_AS_THEY_ARE = "success message nfev njev nit locally_optimal confirmations reason seed"


def _as_scipy(result: Result) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult  # slow to import

    return OptimizeResult(
        {name: result[name] for name in _AS_THEY_ARE.split()},
        x=np.array(result.x, float),
        fun=float(result.fun),
        fun_error=float(result.fun_error),
        status=int(not result.success),
        maxcv=float(result.violation),
    )


def _sides(bounds: Any, dim: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Read SciPy's own forms of bounds, which broadcast, or give None for any other form."""
    if hasattr(bounds, "lb"):
        lower, upper = bounds.lb, bounds.ub
    elif isinstance(bounds, list | tuple | np.ndarray) and all(
        np.size(pair) == 2 for pair in bounds
    ):
        lower = [-np.inf if low is None else low for low, _ in bounds]
        upper = [np.inf if high is None else high for _, high in bounds]
    else:
        return None
    if np.size(lower) not in (1, dim):
        raise ValueError(f"bounds has {np.size(lower)} pairs but x0 has {dim} variables")
    return np.broadcast_to(np.ravel(lower), dim), np.broadcast_to(np.ravel(upper), dim)


def _unpacking(constraints: Any) -> Any:
    """Unpack a constraint dict's `args` as SciPy does. `minimize` would pass an array whole."""
    if isinstance(constraints, list | tuple):
        return [_unpacking(one) for one in constraints]
    if isinstance(constraints, dict) and np.iterable(constraints.get("args")):
        return constraints | {"args": tuple(constraints["args"])}
    return constraints


def _known(options: dict[str, Any]) -> dict[str, Any]:
    from scipy.optimize import OptimizeWarning

    names = {field.name for field in dataclasses.fields(Options)}
    if callable(workers := options.get("workers")) or workers == -1:  # These are SciPy's own forms.
        names.remove("workers")
    if unknown := [name for name in options if name not in names]:
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, OptimizeWarning, stacklevel=4)
    return {name: value for name, value in options.items() if name in names}


def _taking_a_result(callback: Function) -> Function:
    """Adapt one of SciPy's callbacks, which take the point or an `intermediate_result`."""
    with contextlib.suppress(TypeError, ValueError):  # A built-in has no signature.
        if list(inspect.signature(callback).parameters) == ["intermediate_result"]:
            return lambda result: callback(intermediate_result=_as_scipy(result))
    return lambda result: callback(np.array(result.x, float))


def _takes_gradients(options: dict[str, Any]) -> bool:
    """Tell whether a run can use `jac`, which SciPy passes on whatever the options are."""
    is_exact = not any(options.get(name) for name in ("noisy", "stochastic"))
    searches = as_algorithm(options.get("algorithm", "adaptive-dsa"))._takes_gradients and is_exact
    return (searches or bool(options.get("polish"))) and not options.get("has_constraints")


def scipy_method(
    fun: Function,
    x0: np.ndarray,
    args: tuple[Any, ...] = (),
    *,
    bounds: Bounds = None,
    constraints: Constraints = (),
    callback: Function | None = None,
    jac: object = None,
    hess: object = None,
    hessp: object = None,
    maxiter: Count | None = None,
    maxfev: Count | None = None,
    disp: bool = False,
    **options: Any,
) -> "OptimizeResult":
    """A `method` for `scipy.optimize.minimize`, and for whatever passes a method on to it.

    `fun` is plain Python unless `options` has `jit=True`. As SciPy's own methods do, it moves an
    `x0` outside the bounds onto them. `jac` becomes `gradient`, and `hess` and `hessp` are not
    used.

    >>> from scipy.optimize import minimize, rosen
    >>> minimize(rosen, [0, 0], method=scipy_method, options={"max_evals": 3000}).x.round(3)
    array([1., 1.])

    Args:
        maxiter: Stop after so many loops.
        maxfev: The same as `max_evals`.
        disp: Print why the run ended.
        options: Any arguments of `jaxdsa.minimize` but `repeats`. Others get a warning.

    Returns:
        SciPy's `OptimizeResult`. Its `maxcv` is the sum of the violations. Its `status` is 0 for
        a success, 99 if the callback raised `StopIteration`, and else 1, as after `maxiter` loops.
    """
    if options.get("repeats") is not None:
        raise ValueError("SciPy's results hold one run: for repeats, call jaxdsa.minimize")
    x0 = np.asarray(x0, float)
    if (sides := _sides(bounds, x0.size)) is not None:
        bounds, x0 = Box(*sides), np.clip(x0, *sides)
    loops = np.inf if maxiter is None else checks.whole_number("maxiter", maxiter)
    theirs, was_stopped = None if callback is None else _taking_a_result(callback), False

    def watch(result: Result) -> bool:
        nonlocal was_stopped
        try:
            if theirs is not None:
                theirs(result)
        except StopIteration:
            was_stopped = True
        return was_stopped or result.nit >= loops

    options = {"jit": False, "max_evals": maxfev} | _known(options)
    options["constraints"] = _unpacking(constraints)
    if callable(jac) and not options["jit"] and _takes_gradients(options):
        options.setdefault("gradient", jac)
    if callback is not None or maxiter is not None:
        options["callback"] = watch
    result = _as_scipy(minimize(fun, bounds, x0=x0, args=args, **options))
    if was_stopped:
        result.update(success=False, status=_STOPPED_BY_CALLBACK)
    elif result.reason == "callback":
        message = result.message.replace("Stopped by the callback.", "Made maxiter loops.")
        result.update(success=False, status=_OUT_OF_LOOPS, message=message)
    if disp:
        print(result.message)
    return result
