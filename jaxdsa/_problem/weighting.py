"""How a fit weighs its residuals: by their standard deviations, their gaps and a robust loss."""

import dataclasses
import reprlib

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxdsa import _checks as checks
from jaxdsa._jax.static import is_array, static_field
from jaxdsa._problem.layout import array_module, lists_as_arrays
from jaxdsa._problem.numbers import as_residuals, real_array
from jaxdsa._types import ArrayModule, Numbers, PyTree, Real

_LOSSES = {
    "linear": lambda xp, z: (z, 1, 1),
    "soft_l1": lambda xp, z: (2 * z / (1 + xp.sqrt(1 + z)), (1 + z) ** -0.5, (1 + z) ** -1.5),
    "huber": lambda xp, z: (xp.where(z > 1, 2 * z**0.5 - 1, z), z.clip(1) ** -0.5, 1.0 * (z <= 1)),
    "cauchy": lambda xp, z: (xp.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) ** 2),
    "arctan": lambda xp, z: (xp.arctan(z), 1 / (1 + z**2), (4 / (1 + z**2) - 3) / (1 + z**2)),
}
"""SciPy's losses ρ of a squared residual z. Each gives ρ, ρ′ and the curvature ρ′ + 2 z ρ″."""
_TELLING_CALLS = 50
"""Residuals that are NaN in so many calls, while no others are, do not depend on the parameters."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loss:
    """The cost of a residual r, which is scale² ρ(r² / scale²)."""

    name: str = static_field("linear")
    scale: Numbers = None

    @classmethod
    def of(cls, name: str, scale: Real) -> "Loss":
        name = checks.match_name("loss", name, _LOSSES)
        if not checks.is_traced(scale) and not 0 < checks.real_number("f_scale", scale) < np.inf:
            raise ValueError(f"f_scale must be finite and above 0, got {scale!r}")
        return cls() if name == "linear" else cls(name, scale)

    @np.errstate(all="ignore")
    def factors(self, xp: ArrayModule, residuals: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        """Give each residual's cost, slope and curvature, as shares of those of its square."""
        if self.scale is None:
            return 1.0, 1.0, 1.0
        scale, least = xp.asarray(self.scale, residuals.dtype), np.finfo(residuals.dtype).eps
        squares = xp.maximum((residuals / scale) ** 2, least)
        cost, slope, curvature = _LOSSES[self.name](xp, squares)
        return cost / squares, slope, xp.maximum(curvature, least)

    def softened(self, xp: ArrayModule, residuals: Numbers) -> Numbers:
        """Give numbers whose squares are the costs, for Levenberg and Marquardt's method."""
        if self.scale is None:
            return residuals
        return residuals * self.factors(xp, residuals)[0] ** 0.5


def always_nan(is_nan: np.ndarray) -> str:
    """Say which residuals are NaN whatever the parameters, and what to do."""
    first, *others = np.flatnonzero(is_nan).tolist()
    return (
        f"Residual {first}{f' and {len(others)} more' if others else ''} gave only NaN. If data "
        "are missing, pass nan_policy='omit' or an infinite sigma; if not, the model is at fault."
    )


class NanWatch:
    """A watch on a Python function's residuals, since its data cannot be inspected."""

    def __init__(self, gaps: np.ndarray | None) -> None:
        self._gaps, self._calls = gaps, 0
        self._always_nan: np.ndarray | None = None

    def check_gaps(self, residuals: np.ndarray) -> None:
        if self._gaps is not None and len(filled := np.argwhere(self._gaps & ~np.isnan(residuals))):
            raise ValueError(
                f"Residual {filled[0, -1]} was NaN all over the box, and was taken for missing "
                "data, but now it has a value. Pass an x0 at which the model gives no NaN."
            )

    def check_others(self, residuals: np.ndarray) -> None:
        """Refuse a fit whose first calls all have the same few NaN, as missing data would."""
        for is_nan in np.isnan(np.atleast_2d(residuals)) if self._calls < _TELLING_CALLS else ():
            same = self._always_nan is None or np.array_equal(is_nan, self._always_nan)
            if not (same and is_nan.any() and not is_nan.all()):
                self._calls = _TELLING_CALLS
                return
            self._always_nan, self._calls = is_nan, self._calls + 1
            if self._calls == _TELLING_CALLS:
                raise ValueError(always_nan(is_nan))


def read_sigma(given: PyTree, omits: bool) -> PyTree:
    """Read `sigma` as arrays of floats, which are infinite where a datum is missing."""

    def read(leaf: object) -> Numbers:
        if (sigma := real_array(array_module(leaf), leaf)) is None:
            raise ValueError(f"sigma must hold real numbers, got {reprlib.repr(leaf)}")
        xp = array_module(sigma)
        is_missing = xp.isnan(sigma) if omits or np.ma.isMaskedArray(leaf) else False
        return xp.where(is_missing, np.inf, sigma.astype(float))

    return jax.tree.map(read, lists_as_arrays(given))


def is_covariance(sigma: PyTree) -> bool:
    return is_array(sigma) and sigma.ndim == 2 and sigma.shape[0] == sigma.shape[1] > 1


def _positive(sigma: Numbers) -> Numbers:
    """Refuse a standard deviation that is not above 0. A traced one becomes NaN instead."""
    if not checks.is_traced(sigma) and len(wrong := np.flatnonzero(~(sigma > 0))):
        raise ValueError(
            f"sigma must be above 0, but its entry {wrong[0]} is {sigma.flat[wrong[0]]:g}. An "
            "infinite one leaves a datum out, and so does NaN with nan_policy='omit'."
        )
    return array_module(sigma).where(sigma > 0, sigma, np.nan)


def _whitener(covariance: Numbers, gaps: Numbers) -> Numbers:
    """The inverse of the Cholesky factor, among the data that are not missing."""
    xp = array_module(covariance, gaps)
    matrix = xp.where(gaps[:, None] | gaps[None], xp.eye(len(gaps)), covariance)
    if xp is not np:
        return xp.linalg.inv(xp.linalg.cholesky(matrix))
    refusal = ValueError(
        "A square sigma is the data's covariance matrix, which must be symmetric and positive "
        "definite. Flatten it if it holds a standard deviation for each residual."
    )
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise refusal from None
    sizes = np.sqrt(np.diagonal(matrix))
    if not (abs(matrix - matrix.T) <= 1e-5 * np.outer(sizes, sizes)).all():
        raise refusal
    return np.linalg.inv(factor)


@dataclasses.dataclass(frozen=True, eq=False)
class Weighting:
    loss: Loss = dataclasses.field(default_factory=Loss)
    deviations: PyTree = None
    """The standard deviations, which broadcast against the residuals."""
    whitener: Numbers = None
    """With a covariance matrix, this matrix makes the residuals independent."""
    gaps: Numbers = None
    """A flag for each residual that is left out."""
    watch: NanWatch | None = None

    @classmethod
    def of(cls, loss: Loss, sigma: PyTree, gaps: Numbers = None) -> "Weighting":
        if not is_covariance(sigma):
            return cls(loss, jax.tree.map(_positive, sigma), None, gaps)
        if gaps is not None and len(gaps) != len(sigma):
            raise _wrong_size(sigma, len(gaps))
        gaps = (sigma.diagonal() == np.inf) | (False if gaps is None else gaps)
        return cls(loss, None, _whitener(sigma, gaps), gaps)

    def standardized(
        self, xp: ArrayModule, returned: PyTree, count: int | None, dtype: DTypeLike
    ) -> Numbers:
        """Flatten residuals, in units of their standard deviations. A gap becomes 0."""
        raw = as_residuals(xp, returned, count, dtype)
        residuals = self.weighted(xp, raw, returned, count)
        if self.watch is not None:
            self.watch.check_gaps(raw)
            self.watch.check_others(residuals)
        return residuals

    @np.errstate(all="ignore")
    def weighted(
        self, xp: ArrayModule, rows: Numbers, returned: PyTree, count: int | None
    ) -> Numbers:
        """Weigh flat residuals, or their slopes. `returned` shows how they were arranged."""
        size = rows.shape[-1]
        if self.whitener is not None and len(self.whitener) != size:
            raise _wrong_size(self.whitener, size)
        if self.gaps is not None:
            rows = xp.where(self.gaps, 0, rows)
        if self.whitener is not None:
            return rows @ self.whitener.astype(rows.dtype).T
        if self.deviations is None:
            return rows
        sigma = self.deviations
        if getattr(sigma, "shape", None) not in ((), (size,)):
            sigma = as_residuals(xp, self._like(returned, size), count, rows.dtype)
        sigma = sigma.astype(rows.dtype)
        return xp.where(sigma == np.inf, 0, rows) / sigma

    def _like(self, returned: PyTree, size: int) -> PyTree:
        """Spread the standard deviations over the residuals, and both parts of a complex one."""

        def spread(sigma: Numbers, leaf: Numbers) -> Numbers:
            each = array_module(sigma).broadcast_to(sigma, np.shape(leaf))
            return each * (1 + 1j) if np.iscomplexobj(leaf) else each

        def over(sigma: Numbers, branch: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: spread(sigma, leaf), branch)

        try:
            return jax.tree.map(over, self.deviations, returned)
        except (ValueError, TypeError) as error:
            raise _wrong_size(self.deviations, size) from error


def _wrong_size(sigma: PyTree, size: int) -> ValueError:
    return ValueError(
        f"sigma has the shape {jax.tree.map(np.shape, sigma)}, but there are {size} residuals. "
        "Give one number, one for each residual, or their covariance matrix."
    )
