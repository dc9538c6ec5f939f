"""`AdaptiveDSA`'s settings, worked out for one problem."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context
from jaxdsa.algorithms._adaptive.differences import continuous

_FEWEST_GRADIENTS = 10
"""Differences are used only if the budget allows this many gradients."""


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

    @property
    def on_line(self) -> int:
        """The candidates in each round of a line search."""
        return 1 if self.frugal else self.population

    def newton_applies(self, context: Context, exact: Array | bool = False) -> Array:
        """Tell whether any variable is continuous, and gradients are `exact` or affordable."""
        free = continuous(context.space).sum(dtype=np.int32)
        return (free > 0) & ((context.max_evals >= _FEWEST_GRADIENTS * free) | exact)
