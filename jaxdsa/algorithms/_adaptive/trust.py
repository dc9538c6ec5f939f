"""Whether descents still use the gradients that the problem gives."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context
from jaxdsa._problem.objective import Gradients
from jaxdsa.algorithms._adaptive.newton import Given

_MOST_DOUBTS, _CREDIT = 3, 100
"""Gradients are given up after so many idle descents, or so many more once they have served."""


class Trust(NamedTuple):
    doubts: Array
    """The descents in a row that got nowhere by the given gradient, less any credit."""

    def holds(self, context: Context) -> Array:
        return (self.doubts < _MOST_DOUBTS) | (context.gradients is Gradients.INSISTED)

    def after_descent(self, given: Given, hopped: Array, rounding: Array) -> "Trust":
        # Near a value of 0, what differences gain may be rounding alone.
        is_refuted = given.is_refuted & (given.missed > 1e-3 * rounding)
        served = jnp.where(is_refuted, _MOST_DOUBTS, -_CREDIT).astype(np.int32)
        idle = self.doubts + jnp.where(is_refuted & ~hopped, _MOST_DOUBTS, 1).astype(np.int32)
        return Trust(jnp.where(given.trusted, jnp.where(given.gain > 0, served, idle), self.doubts))
