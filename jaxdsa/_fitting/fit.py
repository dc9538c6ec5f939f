"""What a fit gives back."""

import dataclasses
import operator
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

import jax
import numpy as np

from jaxdsa import _checks as checks
from jaxdsa._display import tables
from jaxdsa._fitting.curves import CURVE_POINTS, Columns, Model, curve_figure, read_xdata
from jaxdsa._fitting.derivatives import JaxOutputs, PythonOutputs, length, quotients, stacked
from jaxdsa._fitting.profiles import End, Ends, profile_ends
from jaxdsa._fitting.uncertainty import Uncertainty
from jaxdsa._jax.devices import full_products
from jaxdsa._jax.static import static_field
from jaxdsa._problem.layout import Layout, array_module
from jaxdsa._problem.objective import Objective
from jaxdsa._problem.space import Space
from jaxdsa._problem.weighting import Loss, always_nan
from jaxdsa._solving.result import Result
from jaxdsa._types import Candidate, Function, Numbers, PyTree

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED, _MOST_ROWS = 6, 60
_STRONG = 0.8
"""A correlation of this size is printed."""
_MOST_DOF = 10_000
"""Beyond this, Student's quantiles hardly change."""
_ENDS = {
    End.BOUND: "lies on a bound",
    End.OPEN: "is open, as the data do not limit it",
    End.NO_VALUE: "lies where the model stops giving numbers",
    End.UNFINISHED: "was not found, and is NaN",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """A `Result` of `least_squares`, `curve_fit` or `maximum_likelihood`, with its errors.

    Its `fun` is χ², the sum of the squared weighted residuals, or their robust cost, or the
    log-likelihood. Its errors are those of the model made linear at `x`, as in SciPy's
    `curve_fit`. A parameter that has no such error gets NaN. `print` shows it as a table.

    >>> import jax.numpy as jnp
    >>> from jaxdsa import curve_fit
    >>> decay = lambda time, height, rate: height * jnp.exp(-rate * time)
    >>> bounds = {"height": (0, 100), "rate": (0, 5)}
    >>> fit = curve_fit(decay, range(5), [10.1, 6.0, 3.7, 2.2, 1.4], bounds, max_evals=300)
    >>> fit.names, fit.dof, f"{fit.x_error['rate']:.3f}"
    (['height', 'rate'], 3, '0.006')
    """

    _uncertainty: Uncertainty
    _loss: Loss | None
    """A likelihood has none."""
    _absolute: bool = static_field()
    _carried: JaxOutputs | None = None
    """The model's trace, if its data are few enough to leave a `vmap` once for each fit."""
    _model: Model | None = None
    _columns: Columns | None = None

    _outputs: ClassVar[JaxOutputs | Objective | None] = None
    """The fit that a call returns has its own. It is no part of the pytree."""
    _keys = (
        *Result._keys,
        *("covariance", "correlation", "names", "x_error", "undetermined", "at_bound"),
        *("residuals", "dof", "reduced_chi2"),
    )
    _shown = (*Result._shown[:4], "x_error", *Result._shown[4:])

    def __getstate__(self) -> dict[str, object]:
        """A trace cannot be pickled, and a Python function need not be."""
        return vars(self) | {"_carried": None, "_outputs": None}

    @property
    def names(self) -> list[str]:
        """The searched numbers' names, in the order of the rows of `covariance`."""
        if self._model is None or self._layout.structure.num_nodes > 1:
            return self._layout.names
        return list(self._model.names[: self._layout.dim]) or self._layout.names

    @property
    def covariance(self) -> Numbers:
        """A (D, D) matrix, whose rows `names` names. Frozen leaves have none.

        Outside a trace it is in float64, since the square of an error may not fit in float32.
        """
        errors = self._errors if checks.is_traced(self._errors) else self._errors.astype(float)
        return array_module(errors).nan_to_num(self.correlation).astype(errors.dtype) * (
            errors[..., None] * errors[..., None, :]
        )

    @property
    @np.errstate(all="ignore")
    def correlation(self) -> Numbers:
        """The covariance, scaled to a diagonal of 1. It is NaN for a parameter without an error."""
        columns = self._uncertainty.factor / self._errors[..., None, :]
        with full_products():
            return columns.mT @ columns

    @property
    def x_error(self) -> Candidate:
        """The standard errors, shaped like `x`. They are 0 for what is pinned or frozen."""
        return self._layout.spread_over(self._errors)

    @property
    def undetermined(self) -> Candidate:
        """Flags shaped like `x`, for the parameters that the data do not determine."""
        return self._layout.spread_over(self._uncertainty.undetermined)

    @property
    def at_bound(self) -> Candidate:
        """Flags shaped like `x`, for the parameters that a bound or an inequality holds."""
        return self._layout.spread_over(self._uncertainty.at_bound)

    @property
    def residuals(self) -> Numbers:
        """The residuals at `x`, flat and weighted by `sigma`, with 0 for a gap; or None."""
        return None if self._loss is None else self._uncertainty.residuals

    @property
    def dof(self) -> Numbers:
        """The degrees of freedom: the data, less the parameters that they determine; or None."""
        dof = self._uncertainty.dof
        return dof.item() if isinstance(dof, np.ndarray | np.generic) and not dof.ndim else dof

    @property
    @np.errstate(all="ignore")
    def reduced_chi2(self) -> Numbers:
        """`fun` over `dof`. It is near 1 if the model and `sigma` are right. Else None."""
        if self._loss is None:
            return None
        dof = self._uncertainty.dof.astype(self._space.dtype)
        return self.fun / array_module(dof).where(dof > 0, dof, np.nan)

    def intervals(self, level: float = 0.95) -> Candidate:
        """Profile each parameter: move it, and fit the others again, until the fit is too bad.

        It warns of an end that lies on a bound or is open, and of a better minimum. Under `jit`
        or `vmap` it cannot warn, so there a better minimum makes every end NaN. Its evaluations
        are not part of `nfev`.

        Args:
            level: The confidence, between 0 and 1.

        Returns:
            A pytree like `x`, whose leaves have one more axis, for (low, high).
        """
        if not 0 < checks.real_number("level", level) < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}")
        if self._answer.violation is not None:
            raise ValueError("intervals follows bounds, but no other constraints: use x_error")
        if (outputs := self._outputs or self._carried) is None:
            raise ValueError(
                "This fit has lost its model, in a pickle or as it left jit or vmap with large "
                "data. Call intervals where the fit is made, and return them."
            )
        fits = self._answer.point, self._uncertainty, self._threshold(level)
        if isinstance(outputs, JaxOutputs) and not self._trusts_jax:
            outputs = dataclasses.replace(outputs, mode=None)
        function = _python_ends if self._on_host else profile_ends
        ends = self._for_each_fit(function, (outputs, self._space, self._loss), fits, keeps=True)
        if checks.is_traced(ends):
            is_right = (ends.lowest == 0).all(axis=(-2, -1))
            is_right &= self._uncertainty.is_exact | (getattr(outputs, "mode", None) is None)
            values = jax.numpy.where(is_right[..., None, None], ends.values, np.nan)
        else:
            values = ends.values
            self._warn_of(ends)
        xp = array_module(values)
        slots = tuple(slot._replace(is_int=False) for slot in self._layout.slots)
        layout = dataclasses.replace(self._layout, slots=slots, menus=())  # They would hide NaN.
        sides = (layout.unflatten(values[..., side]) for side in range(2))
        return jax.tree.map(lambda *pair: xp.stack(pair, axis=-1), *sides)

    def predict(self, xdata: PyTree) -> tuple[Numbers, Numbers]:
        """Give the values of `curve_fit`'s model at `xdata`, and their standard errors.

        The errors are the curve's, without the noise of a new measurement. They are NaN where it
        depends on a parameter that the data do not determine.
        """
        if (model := self._model) is None:
            raise ValueError("predict and plot need a model of xdata: fit it with curve_fit")
        xdata = read_xdata(xdata, self._space.dtype)
        uses_jax = self._trusts_jax and not self._on_host

        @np.errstate(all="ignore")
        def predicted(shared: tuple[Layout, Space], fit: tuple[Numbers, Uncertainty]) -> PyTree:
            (layout, space), (point, found), xp = shared, fit, np if self._on_host else jax.numpy

            def curve(point: Numbers) -> Numbers:
                return xp.asarray(model(jax.tree.map(xp.asarray, xdata), layout.unflatten(point)))

            values, size = curve(point), space.first_unit * space.decode_slope(point)
            steps = found.step * xp.minimum(found.reach, size)
            slopes = quotients(xp, lambda x: curve(x).ravel(), space, point, steps)[1].T
            if uses_jax:
                exact = _jacobian(curve, point).reshape(slopes.shape)
                slopes = xp.where(found.is_exact, exact, slopes)
            is_lost = ((slopes != 0) & found.undetermined & ~space.whole()).any(axis=1)
            slopes = xp.where((found.factor != 0).any(axis=0), slopes, 0)
            errors = xp.where(is_lost, np.nan, length(xp, abs(slopes @ found.factor.T)))
            return values, errors.reshape(values.shape)

        fits = self._answer.point, self._uncertainty
        return self._for_each_fit(predicted, (self._layout, self._space), fits, keeps=False)

    def plot(self) -> "Figure":
        """Draw the data, the curve with a band of two standard errors, and the residuals.

        Returns:
            A Matplotlib figure. A notebook shows it, and its `savefig` writes it.
        """
        self._need_values("plot")
        if np.ndim(self._status) or self._columns is None:
            raise ValueError("plot draws one fit of curve_fit, to two columns of real numbers")
        data = jax.device_get(self._columns)
        along = np.linspace(np.nanmin(data.x), np.nanmax(data.x), CURVE_POINTS)
        try:
            _, values, errors = np.broadcast_arrays(along, *self.predict(along))
        except (TypeError, ValueError):  # The model may hold other columns of the data's length.
            along, order = np.sort(data.x), np.argsort(data.x)
            values, errors = (part[order] for part in self.predict(data.x))
        return curve_figure(data, np.asarray(self.residuals), along, values, errors)

    def _for_each_fit(self, function: Function, shared: PyTree, own: PyTree, keeps: bool) -> PyTree:
        """Call `function(shared, own)` for each fit: in JAX, or for a Python model in NumPy."""
        if not self._on_host:
            return self._for_each(function, shared, own, keeps)
        if not np.ndim(self._status):
            return function(shared, own)
        rows = (jax.tree.map(operator.itemgetter(i), own) for i in range(len(self._status)))
        return stacked(function(shared, row) for row in rows)

    @property
    @np.errstate(all="ignore")
    def _errors(self) -> Numbers:
        found, xp = self._uncertainty, array_module(self._uncertainty)
        errors = length(xp, found.factor.mT)
        return xp.where(found.undetermined | found.at_bound, np.nan, errors)

    @property
    def _trusts_jax(self) -> bool:
        """Under a trace it must, since only the values show whether JAX's derivatives are right."""
        is_exact = self._uncertainty.is_exact
        return checks.is_traced(is_exact) or bool(is_exact.all())

    @np.errstate(all="ignore")
    def _threshold(self, level: float) -> Numbers:
        """Give the root of the rise in χ² at an end: normal for known noise, and else Student's."""
        from scipy import special  # It is slow to load.

        found, xp, share = self._uncertainty, array_module(self._uncertainty), (1 + level) / 2
        if self._loss is None or self._absolute:
            return (special.ndtri(share) + 0 * self._answer.value).astype(self._space.dtype)
        most = min(found.residuals.shape[-1], _MOST_DOF)
        quantiles = xp.asarray(special.stdtrit(np.arange(most + 1), share), self._space.dtype)
        return quantiles[found.dof.clip(0, most)] * xp.sqrt(self.reduced_chi2)

    def _warn_of(self, ends: Ends) -> None:
        sentences = [
            f"The {name} end of {self._named(flags)} {words}."
            for kind, words in _ENDS.items()
            for side, name in enumerate(("low", "high"))
            if (flags := ends.kinds[..., side] == kind).any()
        ]
        if ends.lowest.any():
            point = ends.lowest_at.reshape(-1, self._space.dim)[ends.lowest.argmin()]
            place = ", ".join(map("{} = {:.6g}".format, self.names[:_MOST_ROWS], point))
            sentences.append(
                f"A better minimum was met, so these intervals do not hold. Fit again from {place}."
            )
        if sentences:
            warnings.warn(" ".join(sentences), stacklevel=3)

    def _sentences(self) -> dict[str, Numbers]:
        found = jax.device_get(self._uncertainty)
        undetermined, at_bound = found.undetermined, found.at_bound
        sentences = super()._sentences() | {
            f"The data give no error for {self._named(undetermined)}.": undetermined.any(axis=-1),
            f"A bound holds {self._named(at_bound)}, so there is no error.": at_bound.any(axis=-1),
        }
        if self._loss is not None and (is_nan := np.isnan(found.residuals)).any():
            sentences[always_nan(is_nan.reshape(-1, is_nan.shape[-1]).any(axis=0))] = is_nan.any(-1)
        return sentences

    def _named(self, flags: np.ndarray) -> str:
        indices = np.flatnonzero(flags.reshape(-1, flags.shape[-1]).any(axis=0)).tolist()
        name = self.names.__getitem__ if self._model else self._layout.coordinate_name
        more = f" and {len(indices) - _MOST_NAMED} more" if len(indices) > _MOST_NAMED else ""
        return ", ".join(map(name, indices[:_MOST_NAMED])) + more

    def _frame_columns(self) -> tuple[dict[str, Numbers], dict[str, Numbers]]:
        variables, others = super()._frame_columns()
        errors = {f"{name}_error": self._errors[..., i] for i, name in enumerate(self.names)}
        if self._loss is not None:
            others = {"dof": self.dof, "reduced_chi2": self.reduced_chi2} | others
        return dict(zip(self.names, variables.values(), strict=True)), errors | others

    def _table(self) -> tables.Table:
        if np.ndim(self._status) or self._space.dim > _MOST_ROWS:
            return super()._table()
        found, names = jax.device_get(self._uncertainty), list(map(tables.one_line, self.names))
        values = self._layout.columns(np.asarray(self._answer.point)).values()
        cells = [
            tables.with_error(float(value), float(error)) if value.dtype != object else (value, "")
            for value, error in zip(values, self._errors, strict=True)
        ]
        flags = [found.at_bound, found.undetermined, np.equal(*self._space.sides())]
        notes = np.select(flags, ["on a bound", "undetermined", "fixed"], "")
        width = max(len(str(value)) for value, _ in cells)
        rows = [
            [f"{name} ", str(value).rjust(width), f" {note}" if note else f"± {error or 0}"]
            for name, (value, error), note in zip(names, cells, notes, strict=True)
        ]
        return [*rows, [self._quality()], *self._strong_correlations(names), [self.message]]

    def _quality(self) -> str:
        if self._loss is None:
            return f"log-likelihood = {self.fun:.6g}"
        name = "χ²" if self._loss.scale is None else f"{self._loss.name} cost"
        return (
            f"{name} = {self.fun:.6g} with {self.dof:,} degrees of freedom, or "
            f"{self.reduced_chi2:.4g} for each"
        )

    def _strong_correlations(self, names: Sequence[str]) -> tables.Table:
        matrix = np.triu(np.nan_to_num(self.correlation), 1)
        strongest = np.argsort(-abs(matrix), axis=None)[:_MOST_NAMED]
        return [
            [f"correlation of {names[row]} and {names[column]} = {matrix[row, column]:+.3f}"]
            for row, column in zip(*np.unravel_index(strongest, matrix.shape), strict=True)
            if abs(matrix[row, column]) >= _STRONG
        ]


def _jacobian(function: Function, point: Numbers) -> Numbers:
    try:
        return jax.jacfwd(function)(point)
    except TypeError:  # A `custom_vjp` has no forward mode.
        return jax.jacrev(function)(point)


def _python_ends(model: tuple[Objective, Space, Loss | None], fit: PyTree) -> Ends:
    (objective, space, loss), (point, found, _) = model, fit
    parts = objective.fit_outputs(np, point)
    if parts is None or not np.allclose(parts[0], found.residuals, 1e-6, 0, equal_nan=True):
        raise ValueError("The function or its data have changed since this fit was made")
    return profile_ends((PythonOutputs(objective, point, parts), space, loss), fit)
