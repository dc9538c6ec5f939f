"""Names for the kinds of value that the public interface takes and gives."""

import os
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, Protocol, TypeAlias, Union

import jax
import numpy as np

PyTree: TypeAlias = Any
"""Arrays in any nesting that JAX can flatten. Python's types cannot say more."""
Candidate: TypeAlias = PyTree
"""A point in the structure of `x0`: an array, a dict, a model."""
PerVariable: TypeAlias = PyTree
"""One value for all variables, or an array or pytree that broadcasts against `x0`."""
Numbers: TypeAlias = Any
"""A NumPy array on the host, and a JAX array in a trace; code that takes it serves both."""
ArrayModule: TypeAlias = ModuleType
"""`numpy` or `jax.numpy`."""
Shape: TypeAlias = tuple[int, ...]

Function: TypeAlias = Callable[..., Any]
"""A user's objective or constraint."""
Count: TypeAlias = int | float | np.number | np.ndarray | jax.Array
"""A whole number; 1e4 is one."""
Real: TypeAlias = float | np.number | np.ndarray | jax.Array
Tolerance: TypeAlias = Real | Sequence[Real] | None
"""One tolerance for all equalities, or one for each."""
Seed: TypeAlias = Union[int, np.integer, np.ndarray, jax.Array, "np.random.Generator", None]
FilePath: TypeAlias = str | os.PathLike[str]


class TwoSided(Protocol):
    """SciPy's `Bounds`, `LinearConstraint` and `NonlinearConstraint`."""

    lb: Any
    ub: Any


class GradientTransformation(Protocol):
    """An optax optimizer."""

    @property
    def init(self) -> Function: ...
    @property
    def update(self) -> Function: ...


OneConstraint: TypeAlias = Function | TwoSided | Mapping[str, Any]
Constraints: TypeAlias = OneConstraint | Sequence[OneConstraint] | None
Frozen: TypeAlias = PyTree | Callable[[str], bool]
"""A pytree of bools, a function of a leaf's path, or an NNX filter."""
