"""Reading the numbers that users' functions return."""

import decimal
import math
import numbers
import reprlib

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxdsa._checks import is_traced
from jaxdsa._types import ArrayModule, Numbers

FOR_TUPLES = (
    "For (value, aux), pass has_aux=True. For (value, inequalities) or (value, inequalities, "
    "equalities), pass has_constraints=True. For several objectives, call jaxdsa.pareto."
)
IN_ROWS = "A vectorized function gets one candidate in each row, where SciPy has columns."


def minimized(values: Numbers, maximize: bool) -> Numbers:
    """Turn the user's sign into the one that the search minimizes, or back again."""
    return -values if maximize else values


def _as_float(number: numbers.Real | decimal.Decimal) -> float:
    try:
        return float(number)
    except OverflowError:
        return -math.inf if number < 0 else math.inf


def real_array(xp: ArrayModule, returned: object) -> Numbers | None:
    """Make an array of real numbers, or give None for anything else. Masked entries become NaN."""
    try:
        if type(returned) is np.ndarray:
            array = returned
        elif is_traced(returned):
            array = xp.asarray(returned)
        elif np.ma.isMaskedArray(returned):
            array = np.ma.filled(np.ma.asarray(returned).astype(float), np.nan)
        else:
            array = np.asarray(returned)
    except (TypeError, ValueError):
        return None
    if array.dtype == object and all(
        isinstance(entry, numbers.Real | decimal.Decimal) for entry in array.flat
    ):
        return np.reshape([_as_float(entry) for entry in array.flat], array.shape)
    return array if array.dtype.kind in "biufV" else None


class WrongShape(ValueError):
    """An objective returned too many or too few numbers."""


def as_values(xp: ArrayModule, returned: object, count: int | None, dtype: DTypeLike) -> Numbers:
    """Read what an objective returned as one number, or as `count` for a vectorized one."""
    expected, values = () if count is None else (count,), real_array(xp, returned)
    is_tuple = isinstance(returned, tuple) and 2 <= len(returned) <= 4
    if values is None:
        cure = f" {FOR_TUPLES}" * is_tuple
        raise ValueError(
            f"fun must return real numbers, of shape {expected}; "
            f"got {reprlib.repr(returned)}.{cure}"
        )
    if values.size != math.prod(expected):
        if is_tuple:
            cure = FOR_TUPLES
        elif count is not None:
            cure = IN_ROWS
        else:
            cure = (
                "If they are residuals, call jaxdsa.least_squares. Else sum or average them, or "
                "pass vectorized=True for a batch. For several objectives, call jaxdsa.pareto."
            )
        raise WrongShape(f"fun must return shape {expected}, got shape {values.shape}. {cure}")
    return xp.asarray(values.reshape(expected).astype(dtype))


def _imaginary(xp: ArrayModule, numbers: Numbers) -> Numbers:
    """A missing datum is often NaN + 0j, of which neither part is known."""
    return xp.imag(numbers) + xp.where(xp.isnan(numbers), np.nan, 0)


def as_residuals(xp: ArrayModule, returned: object, count: int | None, dtype: DTypeLike) -> Numbers:
    """Flatten residuals to one vector, or to `count` rows. A complex one counts as two."""
    leaves = [returned] if type(returned) is np.ndarray else jax.tree.leaves(returned)
    parts = leaves
    if any(map(np.iscomplexobj, leaves)):
        parts = [xp.real(leaf) for leaf in leaves]
        parts += [_imaginary(xp, leaf) for leaf in leaves if np.iscomplexobj(leaf)]
    arrays = [real_array(xp, part) for part in parts]
    if any(array is None for array in arrays) or not sum(map(np.size, parts)):
        raise ValueError(f"residuals must return numbers, got {reprlib.repr(returned)}")
    if count is not None and any(np.shape(part)[:1] != (count,) for part in parts):
        raise WrongShape(f"residuals must return {count} rows for this batch. {IN_ROWS}")
    shape = (-1,) if count is None else (count, -1)
    return xp.concatenate([xp.asarray(array).reshape(shape).astype(dtype) for array in arrays], -1)
