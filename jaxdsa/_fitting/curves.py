"""A model that is written as SciPy's `curve_fit` takes it, with its data and its picture."""

import dataclasses
import inspect
import reprlib
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxdsa._checks import is_traced, match_name
from jaxdsa._jax.static import Static
from jaxdsa._problem.layout import array_module
from jaxdsa._problem.numbers import real_array
from jaxdsa._problem.weighting import is_covariance, read_sigma
from jaxdsa._stages.diagnostics import FOR_FLOAT64
from jaxdsa._storage.digests import name_of
from jaxdsa._types import Candidate, Function, Numbers, PyTree

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FINEST_SHARE = 1e-4
"""The dtype must tell apart numbers that differ by this share of a column's range."""
CURVE_POINTS = 500


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Model:
    """`function(xdata, a, b)`, which takes its parameters from a dict or from a vector."""

    function: Static
    names: tuple[str, ...]
    """The names that follow `xdata` in its signature."""
    required: int
    positional: int = 0
    """The number of those names that a vector of parameters can fill."""

    @classmethod
    def of(cls, function: Function) -> "Model":
        if not callable(function):
            raise ValueError(f"model must be a function model(xdata, a, b), got {function!r}")
        try:
            parameters = list(inspect.signature(function).parameters.values())[1:]
        except ValueError:  # A built-in function may have no signature.
            parameters = []
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        required = sum(p.default is p.empty for p in named)
        named = named if len(named) == len(parameters) else []
        positional = sum(p.kind != p.KEYWORD_ONLY for p in named)
        return cls(Static(function), tuple(p.name for p in named), required, positional)

    def check_takes(self, parameters: Candidate) -> None:
        """Refuse parameters that the signature does not take. One with stars may take any."""
        if not self.names:
            return
        if not isinstance(parameters, Mapping):
            if not self.required <= len(parameters) <= len(self.names):
                raise ValueError(
                    f"The model's parameters are {', '.join(self.names)}, but bounds or x0 has "
                    f"{len(parameters)}"
                )
            return
        for name in parameters.keys() - self.names:
            nearest = match_name("parameter of the model", name, self.names)
            raise ValueError(f"The model has no parameter {name!r}. Did you mean {nearest!r}?")
        if lacking := [name for name in self.names[: self.required] if name not in parameters]:
            raise ValueError(f"The model also needs {', '.join(lacking)}: add that to bounds")

    def __call__(self, xdata: PyTree, parameters: Candidate) -> Numbers:
        if isinstance(parameters, Mapping):
            return self.function.value(xdata, **parameters)
        return self.function.value(xdata, *parameters)

    def jacobian(self, function: Function, parameters: Candidate, *data: PyTree) -> PyTree:
        """Call a function for the Jacobian, whose columns follow the signature as in SciPy."""
        if not isinstance(parameters, Mapping):
            return function(data[0], *parameters)
        names = [name for name in self.names or parameters if name in parameters]
        return dict(zip(names, np.transpose(function(data[0], **parameters)), strict=True))


class Misfit:
    """A model's residuals, as a function that pickles and is known by the model's code."""

    def __init__(self, model: Model) -> None:
        self._model, self.__wrapped__ = model, model.function.value
        self.__name__ = name_of(self.__wrapped__)

    def __call__(self, parameters: Candidate, xdata: PyTree, ydata: Numbers) -> Numbers:
        values = self._model(xdata, parameters)
        values = array_module(values).asarray(values)
        if values.shape not in ((), ydata.shape):
            raise ValueError(
                f"The model gives the shape {values.shape}, but ydata has the shape {ydata.shape}"
            )
        return values - ydata


def has_mask(*held: object) -> bool:
    """Tell whether any of these is a masked array, or is a dict or a list that holds one."""
    near = [*held, *(one for each in held if isinstance(each, Mapping) for one in each.values())]
    near += [one for each in near if isinstance(each, list | tuple) for one in each]
    return any(map(np.ma.isMaskedArray, near))


def read_column(name: str, given: PyTree, dtype: np.dtype) -> Numbers:
    """Read data as floats, with NaN for what is masked or missing."""
    if hasattr(given, "iloc") and all(one.kind in "biuf" for one in np.ravel(given.dtypes)):
        given = given.to_numpy(float, na_value=np.nan)
    if has_mask(given) and not isinstance(given, Mapping):
        given = np.ma.filled(np.ma.array(given) + 0.0, np.nan)
    xp = array_module(given)
    if any(map(np.iscomplexobj, jax.tree.leaves(given))):
        return xp.asarray(given)
    if (data := real_array(xp, given)) is None or not data.size:
        raise ValueError(f"{name} must be numbers in equal rows, got {reprlib.repr(given)}")
    data = data.astype(float)
    if xp is np and len(known := data[np.isfinite(data)]):
        spacing = np.finfo(dtype).eps * abs(known).max()
        if 0 < _FINEST_SHARE * np.ptp(known) < spacing:
            cure = f", or use float64: {FOR_FLOAT64}" if dtype == np.float32 else ""
            warnings.warn(
                f"{dtype} rounds {name} by about {spacing:.2g}, and its range is only "
                f"{np.ptp(known):.2g}. Measure it from a nearer origin{cure}.",
                stacklevel=4,
            )
    return data


def read_xdata(given: PyTree, dtype: np.dtype) -> PyTree:
    if isinstance(given, Mapping):
        return {name: read_column("xdata", column, dtype) for name, column in given.items()}
    return read_column("xdata", given, dtype)


def _missing_in(xdata: PyTree, ydata: Numbers) -> Numbers:
    """Mark the entries of `ydata` that are NaN, or whose row or column of `xdata` holds NaN."""
    xp, shape = array_module(xdata, ydata), xdata.shape
    if len(shape) == 1 and shape[0] not in ydata.shape:
        raise ValueError(f"xdata has {shape[0]} entries, but ydata has the shape {ydata.shape}")
    if shape[len(shape) - ydata.ndim :] == ydata.shape:
        return xp.isnan(ydata) | xp.isnan(xdata).reshape(-1, *ydata.shape).any(axis=0)
    if shape[: ydata.ndim] == ydata.shape:
        return xp.isnan(ydata) | xp.isnan(xdata).reshape(*ydata.shape, -1).any(axis=-1)
    return xp.isnan(ydata)


def _refuse_flagged(flags: Numbers, complaint: str) -> None:
    """Name the first datum that is flagged. Traced data cannot be checked."""
    if not is_traced(flags) and flags.any():
        raise ValueError(complaint.format(np.flatnonzero(flags)[0]))


class Columns(NamedTuple):
    x: PyTree
    y: Numbers
    sigma: Numbers
    """It is None, flat or a covariance matrix, and is infinite where a datum is left out."""

    def drawable(self) -> "Columns | None":
        """Give the data with their standard deviations, if they are two real columns."""
        x, y, sigma = self
        if getattr(x, "shape", None) != y.shape or y.ndim != 1 or np.iscomplexobj(y):
            return None
        return Columns(x, y, sigma.diagonal() ** 0.5 if is_covariance(sigma) else sigma)


def read_columns(
    xdata: PyTree, ydata: PyTree, sigma: PyTree, omits: bool, dtype: np.dtype
) -> Columns:
    """Read and check `curve_fit`'s data. With a mask, or if it `omits`, NaN is left out."""
    y, sigma = read_column("ydata", ydata, dtype), read_sigma(sigma, omits)
    x = read_xdata(xdata, dtype)
    omits = omits or has_mask(xdata, ydata)
    xp = array_module(x, y, sigma)
    missing = xp.stack([_missing_in(one, y).ravel() for one in jax.tree.leaves(x)]).any(axis=0)
    used = xp.ones_like(missing)
    if is_covariance(sigma) and len(sigma) == y.size:
        sigma = xp.where(xp.diag(missing & omits), np.inf, sigma)
        used = sigma.diagonal() != np.inf
    elif sigma is not None or omits:
        try:
            sigma = xp.broadcast_to(1.0 if sigma is None else sigma, y.shape).ravel()
        except ValueError:
            raise ValueError(
                f"sigma has the shape {np.shape(sigma)}, but ydata has the shape {y.shape}"
            ) from None
        sigma = xp.where(missing & omits, np.inf, sigma)
        used = sigma != np.inf
        sigma = xp.tile(sigma, 2) if np.iscomplexobj(y) else sigma
    _refuse_flagged(missing & used, "Datum {} is NaN. To leave it out, pass nan_policy='omit'.")
    _refuse_flagged(xp.isinf(y).ravel() & used, "Datum {} of ydata is infinite")
    _refuse_flagged(~used.any(), "Every datum is missing")
    return Columns(x, y, sigma)


def curve_figure(
    data: Columns, residuals: np.ndarray, along: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> "Figure":
    from jaxdsa._display.figures import Figure  # Matplotlib is slow to load.

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    is_weighted = data.sigma is not None and (data.sigma[data.sigma < np.inf] != 1).any()
    used = slice(None) if data.sigma is None else data.sigma < np.inf
    bars = data.sigma[used] if data.sigma is not None and is_weighted else None
    above.errorbar(data.x[used], data.y[used], bars, fmt="k.", elinewidth=0.6, label="data")
    above.plot(along, values, label="fit", zorder=3)
    band = values - 2 * errors, values + 2 * errors
    above.fill_between(along, *band, alpha=0.3, linewidth=0, label="two standard errors")
    above.set_ylabel("y")
    above.legend(frameon=False)
    below.axhline(0)
    below.plot(data.x[used], -residuals[used], "k.")
    below.set(xlabel="x", ylabel="(data − fit) / σ" if is_weighted else "data − fit")
    return figure
