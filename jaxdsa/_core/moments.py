"""The mean and spread of draws that arrive a batch at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxdsa._problem.layout import array_module
from jaxdsa._types import Numbers


class Moments(NamedTuple):
    count: Numbers
    mean: Numbers
    squares: Numbers
    """The sum of squared deviations from the mean."""

    @classmethod
    def empty(cls, shape: tuple[int, ...], dtype: DTypeLike) -> "Moments":
        return cls(*[jnp.zeros(shape, dtype)] * 3)

    @classmethod
    def of(cls, values: Array, used: Array) -> "Moments":
        """Take the moments of the `used` values, along the last axis."""
        count = used.sum(axis=-1, dtype=values.dtype)
        mean = jnp.where(used, values / jnp.maximum(count, 1)[..., None], 0).sum(axis=-1)
        return cls(count, mean, jnp.where(used, (values - mean[..., None]) ** 2, 0).sum(axis=-1))

    def merged(self, other: "Moments") -> "Moments":
        """Merge two samples by Chan, Golub and LeVeque's update, which does not cancel."""
        count, step = self.count + other.count, other.mean - self.mean
        share = other.count / jnp.maximum(count, 1)
        between = jnp.where(self.count * share > 0, step**2 * self.count * share, 0)
        mean = self.mean + jnp.where(share > 0, share * step, 0)
        return Moments(count, mean, self.squares + other.squares + between)

    @property
    def error(self) -> Numbers:
        """The mean's standard error; NaN for fewer than two draws. NumPy stays NumPy."""
        xp = array_module(self)
        pairs = xp.where(self.count > 1, self.count * (self.count - 1), xp.nan)
        return xp.sqrt(self.squares / pairs).astype(self.mean.dtype)
