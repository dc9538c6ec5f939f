"""`AdaptiveDSA`'s settings, worked out for one problem."""

import dataclasses
from typing import NamedTuple

from jax import Array

from jaxdsa._core.algorithm import Context

_AMPLE_COST = 190
"""This times D^1.5 evaluations let an evolution strategy converge. It is tuned on BBOB."""


class Settings(NamedTuple):
    population: int
    """The candidates in a batch."""
    frugal: bool
    """True if a batch may leave out candidates that its search does not need."""
    sigma: float
    full: bool
    """True if the covariance is a D by D matrix."""
    dense: bool
    """True if the inverse Hessian is."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class SearchContext(Context):
    """A loop's context, as the searches and their schedulers get it."""

    settings: Settings
    wide: bool = False
    """True if the searches run side by side."""


def ampleness(context: Context) -> Array:
    """The budget, as a multiple of that in which an evolution strategy converges."""
    return context.max_evals.astype(context.space.dtype) / (_AMPLE_COST * context.space.dim**1.5)
