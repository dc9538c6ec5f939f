"""`least_squares`, `curve_fit` and `maximum_likelihood`: a search, and then the errors."""

import contextlib
import dataclasses
import functools
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxdsa import _checks as checks
from jaxdsa._core.state import answer_of
from jaxdsa._fitting import derivatives
from jaxdsa._fitting.curves import Misfit, Model, has_mask, read_columns
from jaxdsa._fitting.derivatives import JaxOutputs, PythonOutputs
from jaxdsa._fitting.fit import Fit
from jaxdsa._fitting.uncertainty import Errors, Uncertainty
from jaxdsa._jax import programs
from jaxdsa._jax.devices import default_float, full_products, usual_promotion
from jaxdsa._jax.tracing import Traced
from jaxdsa._problem.bounds import Bounds
from jaxdsa._problem.layout import array_module
from jaxdsa._problem.objective import Gradients, Objective
from jaxdsa._problem.space import Space
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._problem.tracer import Tracer, held_by, with_gradients
from jaxdsa._problem.weighting import Loss, NanWatch, Weighting, always_nan, read_sigma
from jaxdsa._solving.host.evaluators import in_workers
from jaxdsa._solving.minimize import Sequel, objective_of, solve
from jaxdsa._solving.options import Options, refuse_unknown
from jaxdsa._stages.check import with_extra_evaluations
from jaxdsa._stages.sequence import Outcome
from jaxdsa._types import Function, Numbers, PyTree, Real
from jaxdsa._worker_calls import timed

NanPolicy = Literal["omit", "raise"] | None

_SPREAD_PROBES = 6
_CARRIED_EACH, _CARRIED_ANYWAY = 8, 4096
"""A fit's pytree holds its model's data up to so many numbers for each residual, and so many."""


def _omits(nan_policy: NanPolicy) -> bool:
    known = "omit", "raise"
    return nan_policy is not None and checks.match_name("nan_policy", nan_policy, known) == "omit"


def _gap_probes(space: Space) -> Numbers:
    """Points far apart, of which one should leave a model with no NaN of its own."""
    xp, given = array_module(space), [] if space.x0 is None else [space.x0]
    corners = space.decode(xp.stack([*given, space.start_lower, space.start_upper]))
    return xp.concatenate([corners, space.probes(_SPREAD_PROBES)])


def _may_have_gaps(data: Numbers) -> bool:
    """A single NaN in a trace is more likely the model's own way to refuse a point."""
    return jnp.ndim(data) > 0 and jnp.issubdtype(data.dtype, jnp.inexact)


def _gaps_in_data(outputs: Traced, points: Numbers) -> Numbers:
    """Mark the residuals that are NaN at all these points, but not once the data's NaN are 1."""

    def filled(data: Numbers) -> Numbers:
        return jnp.where(jnp.isnan(data), 1, data) if _may_have_gaps(data) else data

    both = outputs, jax.tree.map(filled, outputs)
    as_given, as_filled = (jnp.isnan(jax.vmap(one)(points)[0]).all(axis=0) for one in both)
    return as_given & ~as_filled


def _gaps(objective: Objective, options: Options) -> tuple[Numbers, int]:
    """Find the residuals whose data are missing. Also give the evaluations that it took."""
    plain, points = objective.as_fit(Weighting()), _gap_probes(objective.space)
    if options.jit:
        gaps = programs.call(_gaps_in_data, Tracer(plain).fit_outputs(faithfully=True), points)
        return gaps if checks.is_traced(gaps) else np.asarray(gaps), 2 * len(points)
    gaps, calls, plain = None, 0, in_workers(plain, options.executor)
    for point in points:
        parts, _, error = timed(plain.skips_errors, plain.fit_outputs, np, point)
        calls += parts is not None or error is not None
        if parts is not None:
            gaps = np.isnan(parts[0]) & (True if gaps is None else gaps)
            if not gaps.any():
                break
    return gaps, calls


def _has_nan(data: PyTree) -> bool:
    arrays = (one for one in jax.tree.leaves(data) if _may_have_gaps(one))
    return not checks.is_traced(data) and any(np.isnan(one).any() for one in arrays)


def _in_python(errors: Errors, objective: Objective, point: np.ndarray) -> tuple[Uncertainty, int]:
    """Give the uncertainty at one point, and the calls that it took."""
    if (parts := objective.fit_outputs(np, point)) is None:
        lost, dof = np.isfinite(point), errors.loss and np.int32(0)
        nothing = np.outer(point, point) * np.nan
        return Uncertainty(nothing, lost, ~lost, np.array([np.inf]), dof, nothing[0], False), 0
    outputs = PythonOutputs(objective, point, parts, calls=1)
    return errors.at(outputs, objective.space, point), outputs.calls


class _Fitting(Sequel):
    """What a fit adds to a run: a look at the data before it, and the errors after it."""

    def __init__(self, objective: Objective, errors: Errors, spent: int = 0) -> None:
        self._objective, self._errors, self._spent = objective, errors, spent
        count = derivatives.jacobian_evaluations if errors.loss else derivatives.hessian_evaluations
        self.evaluations = spent + count(objective.space.dim)

    def check(self, objective: Objective, traced: TracedProblem | None) -> None:
        if traced is None or self._errors.loss is None or not _has_nan(traced.values):
            return
        outputs, points = Tracer(objective).fit_outputs(), _gap_probes(objective.space)
        gaps = programs.call(_gaps_in_data, outputs, points)
        if not checks.is_traced(gaps) and np.any(gaps):
            raise ValueError(always_nan(np.asarray(gaps)))

    def after(self, ended: Outcome, objective: Objective, traced: TracedProblem | None) -> Outcome:
        points = answer_of(ended.run.states).point
        if traced is None:
            at = functools.partial(_in_python, self._errors, objective)
            each, calls = zip(*map(at, points), strict=True)
            self._outputs: JaxOutputs | Objective = self._objective
            self._found = jax.tree.map(lambda *rows: np.array(np.broadcast_arrays(*rows)), *each)
            return with_extra_evaluations(ended, np.array(calls, np.int32) + self._spent)
        self._outputs = self._traced_outputs(objective, traced)
        found = programs.call(Errors.at_each, self._errors, self._outputs, traced.space, points)
        self._found = found if checks.is_traced(found) else jax.device_get(found)
        return with_extra_evaluations(ended, np.int32(self.evaluations), np.int32(1))

    def _traced_outputs(self, objective: Objective, traced: TracedProblem) -> JaxOutputs:
        # The user may write over an array of data before asking for intervals.
        trace = jax.tree.map(
            lambda data: data.copy() if isinstance(data, np.ndarray) else data,
            Tracer(objective).fit_outputs(),
        )
        if (gradients := traced.traits.gradients) is Gradients.NONE:
            return JaxOutputs(trace, None)
        forward = with_gradients(traced, gradients, None, of_residuals=True).forward
        outputs = JaxOutputs(trace, jax.jacfwd if forward else jax.jacrev)
        if self._errors.loss is not None:
            return outputs
        with contextlib.suppress(Exception), usual_promotion(), full_products():
            jax.eval_shape(derivatives.exact_hessians, outputs, *traced.space.sides())
            return outputs
        return JaxOutputs(trace, None)  # JAX has no one kind of error for a missing rule.

    def fit(self, options: Options, **more: PyTree) -> Fit:
        result = solve(options, self._objective, self)
        found, outputs, carried = self._found, self._outputs, None
        if options.repeats is None:
            found = jax.tree.map(lambda rows: rows[0], found)
        if isinstance(outputs, JaxOutputs):
            most = _CARRIED_EACH * outputs.counts[0] + _CARRIED_ANYWAY
            carried = outputs if sum(map(np.size, outputs.trace.data)) <= most else None
        given = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        given |= {"_loss": self._errors.loss, "_absolute": self._errors.absolute}
        fit = Fit(**given, **more, _uncertainty=found, _carried=carried)
        vars(fit).update(_outputs=outputs, _trials=result._trials)
        return fit


def _options(function: Function, bounds: Bounds, given: dict[str, Any]) -> Options:
    refuse_unknown(given)
    options = Options(function, bounds, **given)
    if options.noisy or options.stochastic:
        raise ValueError(
            "A fit needs a function that is the same at every call: noise belongs in the data. "
            "For a noisy model, call minimize on the sum of squares."
        )
    return options


def _of_squares(
    options: Options, objective: Objective, errors: Errors, sigma: PyTree, omits: bool
) -> _Fitting:
    assert errors.loss is not None
    weighting, gaps, spent = Weighting.of(errors.loss, sigma), None, 0
    if omits:
        gaps, spent = _gaps(objective, options)
        weighting = Weighting.of(errors.loss, sigma, gaps)
    if not options.jit:
        weighting = dataclasses.replace(weighting, watch=NanWatch(gaps))
    return _Fitting(objective.as_fit(weighting), errors, spent)


def least_squares(
    residuals: Function,
    bounds: Bounds = None,
    *,
    sigma: PyTree = None,
    absolute_sigma: bool = False,
    loss: str = "linear",
    f_scale: Real = 1.0,
    nan_policy: NanPolicy = None,
    **options: Any,
) -> Fit:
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
            They may be complex.
        bounds: As for `minimize`.
        sigma: The data's standard deviations, which broadcast against the residuals. A square
            matrix is their covariance. An infinite one leaves its datum out.
        absolute_sigma: True if `sigma` is known, and sets the errors. By default it gives only
            the weights, and the errors are scaled to the residuals' own scatter.
        loss: "linear", or against outliers "soft_l1", "huber", "cauchy" or "arctan", as in SciPy.
        f_scale: The weighted residual at which a robust loss begins to discount.
        nan_policy: "omit" leaves out the residuals that are NaN because their data are. A NaN of
            the model's own still ranks worst.
        options: Any of `minimize`'s other arguments, but for those of noise. With `jit=False`,
            `gradient` may be a function that gives the Jacobian, with a row for each residual.

    Returns:
        A `Fit`. The budget's last 3 D + 1 evaluations go to its errors.
    """
    errors = Errors(Loss.of(loss, f_scale), checks.flag("absolute_sigma", absolute_sigma))
    read, omits = _options(residuals, bounds, options), _omits(nan_policy)
    objective = objective_of(read)
    omits_too = omits or (not read.jit and has_mask(objective.args, *held_by(residuals)))
    return _of_squares(read, objective, errors, read_sigma(sigma, omits), omits_too).fit(read)


def curve_fit(
    model: Function,
    xdata: PyTree,
    ydata: PyTree,
    bounds: Bounds = None,
    *,
    sigma: PyTree = None,
    absolute_sigma: bool = False,
    loss: str = "linear",
    f_scale: Real = 1.0,
    nan_policy: NanPolicy = None,
    **options: Any,
) -> Fit:
    """Fit `model(xdata, a, b)` to `ydata`. It is `least_squares` for a model and two columns.

    Its other arguments are those of `least_squares`. `Fit` has an example.

    Args:
        model: A function of `xdata` and then of each parameter, as SciPy's `curve_fit` takes it.
        xdata: A list, an array or a pandas column; several of one length; or a dict of them.
        ydata: The measurements. Masked ones are left out.
        bounds: A dict by the model's names, or a (low, high) pair for each parameter in order.
            With neither `bounds` nor `x0`, each parameter starts at 1 and is unbounded.
        options: With `jit=False`, `gradient(xdata, a, b)` may give the Jacobian.

    Returns:
        A `Fit`, which can also `predict` and `plot`. Its `x` is a dict if `bounds` is one.
    """
    errors = Errors(Loss.of(loss, f_scale), checks.flag("absolute_sigma", absolute_sigma))
    curve, omits = Model.of(model), _omits(nan_policy)
    for name in options.keys() & {"args", "vectorized", "has_aux", "has_constraints"}:
        raise TypeError(f"curve_fit has no argument {name}: least_squares has")
    dtype = default_float() if options.get("jit", True) else np.dtype(float)
    data = read_columns(xdata, ydata, sigma, omits, dtype)
    if bounds is None and options.get("x0") is None and curve.positional:
        options["x0"] = np.ones(curve.positional)
    if callable(gradient := options.get("gradient")):
        options["gradient"] = functools.partial(curve.jacobian, gradient)
    read = _options(Misfit(curve), bounds, options | {"args": (data.x, data.y)})
    objective = objective_of(read)
    curve.check_takes(objective.layout.unflatten(objective.space.lower))
    fitting = _of_squares(read, objective, errors, data.sigma, omits=False)
    return fitting.fit(read, _model=curve, _columns=data.drawable())


def maximum_likelihood(log_likelihood: Function, bounds: Bounds = None, **options: Any) -> Fit:
    """Find the `x` with the highest likelihood, and its errors from the Hessian.

    >>> import jax.numpy as jnp
    >>> counts = jnp.array([0, 2, 1, 1, 0, 3, 1, 0, 1, 1])
    >>> poisson = lambda p: (counts * jnp.log(p["mean"]) - p["mean"]).sum()
    >>> fit = maximum_likelihood(poisson, {"mean": (0.01, 10)}, max_evals=200)
    >>> print(f"{fit.x['mean']:.2f} ± {fit.x_error['mean']:.3f}")
    1.00 ± 0.316

    Args:
        log_likelihood: `log_likelihood(x, *args)`, the natural logarithm, summed over the data.
        bounds: As for `minimize`.
        options: Any of `minimize`'s other arguments, but for those of noise.

    Returns:
        A `Fit`, whose `fun` is the log-likelihood. The budget's last D² + 9 D + 6 evaluations go
        to its errors.
    """
    read = _options(log_likelihood, bounds, options)
    return _Fitting(objective_of(read, maximize=True), Errors(None)).fit(read)
