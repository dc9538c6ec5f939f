"""Constraints as people write them, and how far a point violates them."""

import dataclasses
import functools
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxdsa._checks import is_traced, match_name, real_number
from jaxdsa._jax.control import product
from jaxdsa._problem.numbers import WrongShape, real_array
from jaxdsa._types import ArrayModule, Candidate, Constraints, Function, Numbers, Tolerance

_DICT_SIDES = {"ineq": (0.0, np.inf), "eq": (0.0, 0.0)}
_ARGS_ALONE = (
    "jaxdsa: args go to fun alone, and a constraint is given only x. Write "
    "constraints=lambda x: g(x, *args), or return it from fun with has_constraints=True."
)


class ConstraintValues(NamedTuple):
    """The constraints' values, along the last axis."""

    inequalities: Numbers
    """A point is feasible where these are at most 0."""
    equalities: Numbers
    """A point is feasible where these are 0, to within a tolerance."""

    def violation(self, xp: ArrayModule, tolerance: Numbers) -> Numbers:
        """Sum the constraints' excesses. NaN violates infinitely."""
        missed = abs(self.equalities) - tolerance if self.counts[1] else self.equalities
        excess = xp.concatenate([self.inequalities, missed], axis=-1)
        return xp.where(xp.isnan(excess), xp.inf, xp.maximum(excess, 0)).sum(axis=-1)

    @property
    def allow_objective(self) -> Numbers:
        """Say where `skip_infeasible` allows the objective.

        As in SciPy, equalities do not count.
        """
        return (self.inequalities <= 0).all(axis=-1)

    @property
    def counts(self) -> tuple[int, int]:
        return self.inequalities.shape[-1], self.equalities.shape[-1]


def joined(xp: ArrayModule, each: Sequence[ConstraintValues | None]) -> ConstraintValues | None:
    """Concatenate the constraint values that are not None."""
    found = [constraints for constraints in each if constraints is not None]
    if len(found) < 2:
        return found[0] if found else None
    return ConstraintValues(*(xp.concatenate(parts, axis=-1) for parts in zip(*found, strict=True)))


def read_tolerance(given: Tolerance, dtype: DTypeLike) -> Numbers:
    """Read the equalities' tolerance as a scalar, or as a vector with an entry for each."""
    if given is None:
        given = 1e-8 if np.dtype(dtype) == np.float64 else 1e-5
    if is_traced(given):
        return jnp.asarray(given, dtype)
    several = isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0
    entries: Numbers = given if several else [given]
    if not all(0 <= real_number("equality_tolerance", one) < np.inf for one in entries):
        raise ValueError(f"equality_tolerance must be finite and at least 0, got {given!r}")
    return np.asarray(given, dtype)


def check_tolerance_fits(tolerance: Numbers, equalities: int) -> None:
    if (shape := np.shape(tolerance)) not in ((), (equalities,)):
        raise ValueError(
            f"equality_tolerance has {shape[-1]} entries, but there are {equalities} equalities. "
            "Give one number, or one for each value: first those that fun returns, then those of "
            "constraints, then those of equalities."
        )


def read_constraint_values(xp: ArrayModule, returned: object, dtype: DTypeLike) -> Numbers:
    values = real_array(xp, returned)
    if values is None:
        raise ValueError(f"constraints must give real numbers, got {reprlib.repr(returned)}")
    entries = returned if isinstance(returned, list | tuple) else [values]
    if any(getattr(entry, "dtype", type(entry)) == bool for entry in entries):  # noqa: E721
        raise ValueError(
            "constraints must give numbers that are at most 0 where x is feasible, not True or "
            "False: write x[0] >= 1 as 1 - x[0]"
        )
    return xp.asarray(values.astype(dtype))


def returned_constraints(
    xp: ArrayModule, returned: Sequence[object], count: int | None, dtype: DTypeLike
) -> ConstraintValues:
    """The inequalities, and any equalities, that `fun` gave for one point or `count` of them."""
    leading = () if count is None else (count,)

    def columns(entry: object) -> Numbers:
        values = read_constraint_values(xp, entry, dtype)
        if count is None or (count == 1 and not values.ndim):
            return values.reshape(*leading, values.size)
        if values.shape[:1] != leading:
            raise WrongShape(
                f"A vectorized fun must give its constraints with one candidate in each row, in "
                f"the shape ({count}, ...), or as a list of such arrays; got shape {values.shape}"
            )
        return values.reshape(count, values.size // count)

    def side(given: object = None) -> Numbers:
        entries = given if isinstance(given, list | tuple) else [] if given is None else [given]
        return xp.concatenate([xp.zeros((*leading, 0), dtype), *map(columns, entries)], axis=-1)

    return ConstraintValues(side(returned[0]), side(*returned[1:]))


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """The constraint lower <= fun(x, *args) <= upper. Equal sides make an entry an equality."""

    fun: Function
    lower: Numbers = -np.inf
    upper: Numbers = 0.0
    args: tuple[Any, ...] = ()
    keep_feasible: bool = False

    def constraint_values(
        self, xp: ArrayModule, x: Candidate, dtype: DTypeLike
    ) -> ConstraintValues:
        try:
            returned = self.fun(x, *self.args)
        except TypeError as error:
            if "required positional argument" in str(error):
                error.add_note(_ARGS_ALONE)
            raise
        values = read_constraint_values(xp, returned, dtype).ravel()
        if self.lower is Constraint.lower and self.upper is Constraint.upper:
            return ConstraintValues(values, values[:0])
        try:
            values = xp.broadcast_to(
                values, np.broadcast_shapes(values.shape, np.shape(self.lower))
            )
        except ValueError as error:
            raise ValueError(
                f"A constraint gives {len(values)} values, but has {np.size(self.lower)} bounds"
            ) from error
        lower, upper = (np.broadcast_to(side, values.shape) for side in (self.lower, self.upper))

        def beyond(side: np.ndarray, used: np.ndarray) -> Numbers:
            return (values if used.all() else values[used.nonzero()]) - side[used].astype(dtype)

        apart = lower != upper
        above, below = (beyond(side, apart & np.isfinite(side)) for side in (upper, lower))
        return ConstraintValues(xp.concatenate([above, -below]), beyond(upper, ~apart))

    @property
    def has_equality(self) -> bool:
        return bool(np.any(self.lower == self.upper))


def _linear(matrix: np.ndarray, x: Candidate) -> Numbers:
    if getattr(x, "size", None) != matrix.shape[1]:
        raise ValueError(
            f"A LinearConstraint with {matrix.shape[1]} columns needs x to be one array of that "
            "many variables. For named variables, write the constraint as a function."
        )
    return matrix @ x.ravel() if isinstance(x, np.ndarray) else product(matrix, x.ravel())


def _from_dict(given: Mapping[str, Any]) -> Constraint:
    known = "type", "fun", "args", "jac"
    entry = {match_name("constraint key", key, known): value for key, value in given.items()}
    if "type" not in entry or not callable(entry.get("fun")):
        raise ValueError(f"A constraint's dict needs a 'type' and a function 'fun'; got {given!r}")
    args = entry.get("args", ())
    args = tuple(args) if isinstance(args, list | tuple) else (args,)
    sides = _DICT_SIDES[match_name("constraint type", entry["type"], _DICT_SIDES)]
    return Constraint(entry["fun"], *sides, args)


def _from_scipy(given: Any) -> Constraint:
    lower, upper = (
        np.ravel(side).astype(float) for side in np.broadcast_arrays(given.lb, given.ub)
    )
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise ValueError(f"A constraint's lb must not be above its ub; got {lower} and {upper}")
    fun = getattr(given, "fun", None)
    if fun is None:
        matrix = given.A.toarray() if hasattr(given.A, "toarray") else given.A
        fun = functools.partial(_linear, np.atleast_2d(np.asarray(matrix, float)))
    return Constraint(fun, lower, upper, (), bool(np.any(getattr(given, "keep_feasible", False))))


def _constraint_from(given: Any, as_equality: bool) -> Constraint:
    if callable(given):
        return Constraint(given, 0.0, 0.0) if as_equality else Constraint(given)
    if as_equality:
        raise ValueError(
            f"equalities must be functions h, feasible where h(x) is 0; got {given!r}. SciPy's "
            "constraints go in constraints."
        )
    if isinstance(given, Mapping):
        return _from_dict(given)
    if hasattr(given, "lb") and (hasattr(given, "fun") or hasattr(given, "A")):
        return _from_scipy(given)
    raise ValueError(
        "constraints must be functions g, feasible where g(x) <= 0, or SciPy's LinearConstraint, "
        f"NonlinearConstraint or dicts; got {given!r}"
    )


def as_tuple(given: Constraints) -> tuple[Any, ...]:
    if given is None:
        return ()
    several = isinstance(given, list | tuple | np.ndarray) or hasattr(given, "__next__")
    return tuple(given) if several else (given,)  # type: ignore[arg-type]


def read_constraints(constraints: Constraints, equalities: Constraints) -> tuple[Constraint, ...]:
    return (
        *(_constraint_from(given, as_equality=False) for given in as_tuple(constraints)),
        *(_constraint_from(given, as_equality=True) for given in as_tuple(equalities)),
    )
