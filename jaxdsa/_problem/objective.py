"""The one place where users' functions are called: with `jax.numpy` in a trace, or with NumPy."""

import dataclasses
import enum
import re
import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxdsa import _checks as checks
from jaxdsa._jax.random import as_jax_key
from jaxdsa._jax.static import static_field
from jaxdsa._problem.constraints import (
    Constraint,
    ConstraintValues,
    check_tolerance_fits,
    joined,
    returned_constraints,
)
from jaxdsa._problem.layout import Layout
from jaxdsa._problem.numbers import FOR_TUPLES, IN_ROWS, as_values, minimized, real_array
from jaxdsa._problem.residuals import MOST_PARAMETERS
from jaxdsa._problem.space import Space
from jaxdsa._problem.weighting import Weighting
from jaxdsa._types import ArrayModule, Function, Numbers, PyTree

_OF_SHAPES = re.compile("shape|broadcast|dimension|unpack|out of bounds")
_FEWEST, _MOST = 2, 5
"""The numbers of objectives that a front may have."""


class Gradients(enum.Enum):
    """The rule for whether a run may use the derivatives that its problem gives."""

    NONE = enum.auto()
    TRIED = enum.auto()
    """The derivatives are dropped if they do not agree with the values."""
    INSISTED = enum.auto()


class Scope(enum.IntEnum):
    """How much searching a run has room for. The default compiles only the searches that fit."""

    ONE_DESCENT = enum.auto()
    DESCENTS = enum.auto()
    FIT = enum.auto()
    """Hops and sweeps join in. A fit's descents are too quick for an evolution strategy to pay."""
    WHOLE = enum.auto()
    FEW = enum.auto()
    SOME = enum.auto()
    """With these two, a model of all the trials searches in place of the others."""

    @property
    def is_modelled(self) -> bool:
        return self > Scope.WHOLE


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traits:
    """What the driver must know of a problem besides its space."""

    equality_tolerance: Numbers | None = None
    """The tolerance is a scalar or one for each equality, and None without constraints."""
    skip_infeasible: bool = static_field(False)
    keyed: bool = static_field(False)
    """The objective takes a key."""
    noisy: bool = static_field(False)
    """The search and the result allow for noise."""
    shared_key: bool = static_field(False)
    """While searching, a batch's candidates all get one key."""
    batch_noise: bool = static_field(False)
    """The objective sees a batch at once, so it may give all of it the same noise."""
    gradients: Gradients = static_field(Gradients.NONE)
    fitting: bool = static_field(False)
    """Descents follow a fit's residuals. A call gives those in the place of equalities, and only
    their reduced Jacobian reaches the driver."""
    scope: Scope = static_field(Scope.WHOLE)
    room: int = static_field(1)
    """The most candidates that a model-based search may await. Only the host can leave some out."""

    @property
    def constrained(self) -> bool:
        return self.equality_tolerance is not None


class CallResult(NamedTuple):
    """What one call of the objective gives."""

    value: Numbers
    """The value, in the minimized sign."""
    constraints: ConstraintValues | None
    aux: PyTree


def split_returned(
    returned: Any, has_constraints: bool, has_aux: bool
) -> tuple[Any, tuple[Any, ...], PyTree]:
    """Split what `fun` returned into its value, its inequalities and equalities, and its aux."""
    lengths = (2, 3) if has_constraints else (1,)
    if isinstance(returned, tuple | list) and len(returned) - has_aux in lengths:
        value, *rest = returned
        aux = rest.pop() if has_aux else None
        return value, tuple(rest), aux
    if has_constraints:
        last = ", aux" * has_aux
        raise ValueError(
            f"With has_constraints=True{' and has_aux=True' * has_aux}, fun must return (value, "
            f"inequalities{last}) or (value, inequalities, equalities{last}); "
            f"got {reprlib.repr(returned)}"
        )
    raise ValueError(
        f"With has_aux=True, fun must return (value, aux); got a {type(returned).__name__}."
        + f" {FOR_TUPLES}" * isinstance(returned, tuple)
    )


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
    """Several objectives. They reach an algorithm as equalities that every value satisfies.

    The first call of `fun` shows their number and their names.
    """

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


@dataclasses.dataclass(frozen=True)
class Objective:
    """A `Problem` as the engine takes it. It calls the user's functions on flat points."""

    fun: Function
    args: tuple[Any, ...]
    separate_constraints: tuple[Constraint, ...]
    """The constraints that have functions of their own, apart from `fun`."""
    gradient: Function | bool | None
    space: Space
    layout: Layout
    traits: Traits
    maximize: bool
    vectorized: bool
    has_aux: bool
    has_constraints: bool
    chunk_size: int | None
    skips_errors: bool = False
    """True if an exception in a Python `fun` counts as NaN."""
    objectives: Objectives | None = None
    """If there are several, the first is the value, and all take the place of equalities."""
    weighting: Weighting | None = None
    """A fit has one, and then `fun` returns residuals in place of a value."""

    def as_fit(self, weighting: Weighting) -> "Objective":
        """Take what `fun` returns for residuals, whose squares are to be summed."""
        fitting = not self.traits.constrained and self.space.dim <= MOST_PARAMETERS
        traits = dataclasses.replace(self.traits, fitting=fitting)
        return dataclasses.replace(self, traits=traits, weighting=weighting)

    def wanted_gradients(self, by_algorithm: bool, by_polish: bool) -> Gradients:
        """Decide how a run treats the problem's derivatives. A search under noise takes none."""
        if self.gradient is False or not (by_polish or (by_algorithm and not self.traits.noisy)):
            return Gradients.NONE
        return Gradients.INSISTED if self.gradient is True else Gradients.TRIED

    def python_traits(self, by_algorithm: bool, by_polish: bool = False) -> Traits:
        """The traits of a run in plain Python, which has gradients only if they are given."""
        if not callable(self.gradient):
            return self.traits
        wanted = self.wanted_gradients(by_algorithm, by_polish)
        return dataclasses.replace(self.traits, gradients=wanted)

    @property
    def returns_constraints(self) -> bool:
        """True if a call of `fun` has constraint values of its own."""
        return self.has_constraints or self.traits.fitting or self.objectives is not None

    @property
    def may_have_inequalities(self) -> bool:
        """True if there may be inequalities. Under `has_constraints`, only a call can tell."""
        return self.has_constraints or any(
            np.any(c.lower != c.upper) for c in self.separate_constraints
        )

    @property
    def may_have_equalities(self) -> bool:
        return self.has_constraints or any(c.has_equality for c in self.separate_constraints)

    def outcome(self, xp: ArrayModule, point: Numbers, key: Numbers | None) -> CallResult:
        """Get the value, all the constraints and the aux of one point, from one call of `fun`.

        Where `skip_infeasible` forbids the call, the value is NaN.
        """
        separate = self.constraint_values(xp, point) if self.traits.skip_infeasible else None
        if separate is not None and not separate.allow_objective:
            return CallResult(np.nan, self.joined_constraints(xp, None, separate), None)
        value, own, aux = self.call_one(xp, point, key)
        # They come last, as they may read what `fun` has stored.
        if self.separate_constraints and separate is None:
            separate = self.constraint_values(xp, point)
        return CallResult(value, self.joined_constraints(xp, own, separate), aux)

    def call(self, xp: ArrayModule, points: Numbers, key: Numbers | None) -> CallResult:
        """Call `fun` itself on one point, or on a batch where it is vectorized."""
        count = len(points) if self.vectorized else None
        return self.read(xp, self._returned(points, key), count, points.dtype)

    def _returned(self, points: Numbers, key: Numbers | None) -> Any:
        if isinstance(key, jax.Array):
            key = as_jax_key(key)
        try:
            return self.fun(self.layout.unflatten(points), *self.trailing_arguments(key))
        except (ValueError, TypeError, IndexError) as error:
            if self.vectorized and _OF_SHAPES.search(str(error)):
                error.add_note(f"jaxdsa: {IN_ROWS} This batch had {len(points)} rows.")
            raise

    def call_one(self, xp: ArrayModule, point: Numbers, key: Numbers | None) -> CallResult:
        """Call `fun` on one point, even where it is vectorized."""
        if not self.vectorized:
            return self.call(xp, point, key)
        values, own, aux = self.call(xp, point[None], key)
        return CallResult(values[0], own and ConstraintValues(*(side[0] for side in own)), aux)

    def trailing_arguments(self, key: Numbers | None) -> tuple[Any, ...]:
        return self.args if key is None else (key, *self.args)

    def read(
        self, xp: ArrayModule, returned: Any, count: int | None, dtype: DTypeLike
    ) -> CallResult:
        own = aux = None
        if self.has_aux or self.has_constraints:
            returned, sides, aux = split_returned(returned, self.has_constraints, self.has_aux)
            own = returned_constraints(xp, sides, count, dtype) if sides else None
        if self.objectives is not None:
            own = self.objectives.read(xp, returned, own, count, dtype)
            returned = own.equalities[..., 0]
        if self.weighting is not None:
            residuals = self.weighting.standardized(xp, returned, count, dtype)
            residuals = self.weighting.loss.softened(xp, residuals)
            own = ConstraintValues(residuals[..., :0], residuals) if self.traits.fitting else own
            with np.errstate(over="ignore"):
                returned = (residuals**2).sum(axis=-1)
        if count is not None or not isinstance(returned, float) or xp is not np:
            returned = as_values(xp, returned, count, dtype)
        return CallResult(minimized(returned, self.maximize), own, aux)

    def value_in(self, returned: Any) -> Any:
        """Take the value or the residuals out of all that `fun` returned."""
        if self.has_aux or self.has_constraints:
            return split_returned(returned, self.has_constraints, self.has_aux)[0]
        return returned

    def fit_outputs(self, xp: ArrayModule, point: Numbers) -> tuple[Numbers, ...] | None:
        """Give a point's weighted residuals or its value, its inequalities and its equalities.

        A point that must be skipped gives None.
        """
        constraints, count = self.constraint_values(xp, point), 1 if self.vectorized else None
        if self.traits.skip_infeasible and not constraints.allow_objective:
            return None
        returned = self._returned(point[None] if count else point, None)
        first, own, _ = self.read(xp, returned, count, point.dtype)
        if self.has_constraints and own:
            own = ConstraintValues(*(part.ravel() for part in own))
            constraints = joined(xp, [own, constraints]) or constraints
        if self.weighting is not None:
            first = self.weighting.standardized(xp, self.value_in(returned), count, point.dtype)
        return xp.ravel(first), *constraints

    def gradient_rows(self, returned: PyTree) -> np.ndarray:
        """Read what a Python `gradient` returned as (rows, D). Imaginary parts follow real ones."""
        parts = [returned]
        if any(map(np.iscomplexobj, jax.tree.leaves(returned))):
            parts = [jax.tree.map(part, returned) for part in (np.real, np.imag)]
        return np.concatenate([self.layout.numbers_of("gradient", part) for part in parts])

    def constraint_values(self, xp: ArrayModule, point: Numbers) -> ConstraintValues:
        """Evaluate the separate constraints. Each gets its own copy of the point."""
        each = [
            c.constraint_values(xp, self.layout.unflatten(point), point.dtype)
            for c in self.separate_constraints
        ]
        return joined(xp, each) or ConstraintValues(point[:0], point[:0])

    def joined_constraints(
        self, xp: ArrayModule, own: ConstraintValues | None, separate: ConstraintValues | None
    ) -> ConstraintValues | None:
        """Join the constraint values that `fun` returned to those of the separate constraints."""
        if (constraints := joined(xp, [own, separate])) is not None:
            check_tolerance_fits(self.traits.equality_tolerance, constraints.counts[1])
        return constraints
