"""Reading several objectives. They reach an algorithm as equalities that every value satisfies."""

import dataclasses
import reprlib
from collections.abc import Mapping

import numpy as np
from jax.typing import DTypeLike

from jaxdsa import _checks as checks
from jaxdsa._problem.constraints import ConstraintValues, returned_constraints
from jaxdsa._problem.numbers import real_array
from jaxdsa._types import ArrayModule, Numbers, PyTree

_FEWEST, _MOST = 2, 5


def by_objective(name: str, given: PyTree, names: list[str] | None, count: int) -> list[PyTree]:
    """Read one entry for each objective. Named objectives take a dict, as `jit` reorders them."""
    if names is not None:
        if not isinstance(given, Mapping) or set(map(str, given)) != set(names):
            raise ValueError(f"{name} must be a dict with the keys {names}, got {given!r}")
        return [{str(key): entry for key, entry in given.items()}[key] for key in names]
    if isinstance(given, Mapping) or np.shape(given) != (count,):
        raise ValueError(
            f"{name} must have one entry for each of {count} objectives, got {given!r}"
        )
    return list(given)


@dataclasses.dataclass
class Objectives:
    """What `fun` returns. The first call shows the number of its objectives, and their names."""

    maximize: PyTree
    tolerance: Numbers
    """The user's own equalities become two inequalities, so far on each side of 0."""
    count: int | None = None
    names: list[str] | None = None

    @property
    def signs(self) -> np.ndarray:
        assert self.count is not None
        flags = [self.maximize] * self.count
        if not isinstance(self.maximize, bool | np.bool_):
            flags = by_objective("maximize", self.maximize, self.names, self.count)
        return np.array([-1 if checks.flag("maximize", flag) else 1 for flag in flags], np.int8)

    def read(
        self,
        xp: ArrayModule,
        returned: PyTree,
        own: ConstraintValues | None,
        count: int | None,
        dtype: DTypeLike,
    ) -> ConstraintValues:
        """Give all the constraints that `fun` returned, and the minimized objectives."""
        names = None
        if isinstance(returned, Mapping):
            named = {str(key): entry for key, entry in returned.items()}
            names = sorted(named)
            returned = [named[name] for name in names]
        entries = returned if isinstance(returned, list | tuple) else [returned]
        arrays: list[Numbers] = [real_array(xp, entry) for entry in entries]
        if any(array is None or (names and array.size != (count or 1)) for array in arrays):
            raise ValueError(
                "fun must return its objectives as a vector, a tuple or a dict of real numbers; "
                f"got {reprlib.repr(returned)}"
            )
        floats = [array.astype(dtype) for array in arrays]
        values = returned_constraints(xp, [floats], count, dtype).inequalities
        self._check(values.shape[-1], names)
        levels, equalities = own or (values[..., :0], values[..., :0])
        sides = levels, equalities - self.tolerance, -equalities - self.tolerance
        return ConstraintValues(xp.concatenate(sides, axis=-1), values * self.signs.astype(dtype))

    def _check(self, count: int, names: list[str] | None) -> None:
        if self.count is None and not _FEWEST <= count <= _MOST:
            cure = "For one objective, call minimize." if count < _FEWEST else "Combine some."
            raise ValueError(f"pareto takes {_FEWEST} to {_MOST} objectives, got {count}. {cure}")
        if self.count is not None and (count, names) != (self.count, self.names):
            raise ValueError(
                f"fun gave {self.names or self.count} objectives at first, and now "
                f"{names or count}: give the same each time, with NaN for a failure"
            )
        self.count, self.names = count, names
