"""A benchmark function with its box and optimum."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdsa._core.random import Random


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """A function to minimize, callable on one point.

    Attributes:
        name: As `jaxdsa.functions.get` knows it.
        formula: The noise-free value of one point.
        lower: The box's lower side: one number, or one for each coordinate.
        upper: Its upper side, likewise.
        minimizer: A point where the minimum lies, likewise.
        minimum: The lowest noise-free value.
        dim: The only dimension in which it is defined, or None for any.
        noisy: Whether a call with a key adds noise, uniform on (0, 1). `minimize` passes the key.
    """

    name: str
    formula: Callable[[Array], Array] = dataclasses.field(repr=False)
    lower: float | tuple[float, ...] = -100.0
    upper: float | tuple[float, ...] = 100.0
    minimizer: float | tuple[float, ...] = 0.0
    minimum: float = 0.0
    dim: int | None = None
    noisy: bool = False

    def __call__(self, x: ArrayLike, key: Array | None = None) -> Array:
        point = jnp.asarray(x)
        if not jnp.issubdtype(point.dtype, jnp.floating):
            point = point.astype(float)
        if point.ndim != 1:
            raise ValueError(f"{self.name} takes one point, of shape (D,); got {point.shape}")
        self._check_dim(len(point))
        value = self.formula(point)
        if not self.noisy or key is None:
            return value
        return value + Random(jax.random.key_data(key)[-2:], point.dtype).uniform()

    def bounds(self, dim: int) -> np.ndarray:
        """The function's own box, as `dim` (low, high) pairs."""
        self._check_dim(dim)
        return np.stack([np.broadcast_to(side, dim) for side in (self.lower, self.upper)], axis=1)

    def optimum(self, dim: int) -> np.ndarray:
        """A point at which the function takes its minimum."""
        self._check_dim(dim)
        return np.array(np.broadcast_to(self.minimizer, dim))

    def _check_dim(self, dim: int) -> None:
        if self.dim not in (None, dim):
            raise ValueError(f"{self.name} is defined in {self.dim} dimensions only, not {dim}")
