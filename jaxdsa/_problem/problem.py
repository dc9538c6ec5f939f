"""An objective with its search space, as the user describes it."""

import dataclasses
import inspect
from collections.abc import Hashable
from typing import Any, Literal

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxdsa import _checks as checks
from jaxdsa._jax.operations import array_key
from jaxdsa._jax.static import Identity, Split, is_data
from jaxdsa._problem.bounds import Bounds, build_space
from jaxdsa._problem.constraints import (
    as_tuple,
    check_tolerance_fits,
    read_constraints,
    read_tolerance,
)
from jaxdsa._problem.layout import Layout
from jaxdsa._problem.objective import Objective, Traits
from jaxdsa._problem.space import Space
from jaxdsa._problem.tracer import Tracer
from jaxdsa._types import (
    Candidate,
    Constraints,
    Count,
    Frozen,
    Function,
    PerVariable,
    PyTree,
    Tolerance,
)


class MayTakeKey:
    """The base of jaxdsa's own test functions, of which the `noisy` ones get a key unasked."""

    noisy: bool


def _checked_gradient(gradient: object, has_constraints: bool) -> Function | bool | None:
    if isinstance(gradient, bool | np.bool_):
        return bool(gradient)
    if gradient is not None and not callable(gradient):
        raise ValueError(
            f"gradient must be None, True, False or a function gradient(x, *args); got {gradient!r}"
        )
    if gradient is not None and has_constraints:
        raise ValueError(
            "A gradient function cannot go with has_constraints=True: the constraints' Jacobian "
            "would still take a call of fun for each variable. Leave gradient out."
        )
    return gradient


def _is_shared(stochastic: object) -> bool:
    if not isinstance(stochastic, bool | np.bool_) and stochastic != "shared":
        raise ValueError(f"stochastic must be True or False, or 'shared'; got {stochastic!r}")
    return isinstance(stochastic, str)


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Problem:
    """An objective with its bounds and constraints, as `init` and `step` take it.

    It is a pytree, so it can be passed under `jit`, `scan` and `vmap`.

    Other arguments mean what they do in `minimize`. Bounds, `x0`, and the arrays and floats in
    `args` are leaves, so changing them compiles nothing. Its functions are traced again whenever
    it is used, so it always stands for them as they are now.

    >>> problem = Problem(lambda x: (x**2).sum(), [(-5, 5)] * 3)
    >>> problem.space.dim
    3

    Args:
        maximize: Search for the highest value.
        dtype: The floating type of the search. By default that of `x0`, or else JAX's own.
    """

    space: Space
    layout: Layout
    _traits: Traits
    _functions: tuple[Any, ...] | Split
    """These are `fun`, `args` and the constraints. Only JAX splits them into data and the rest."""
    vectorized: bool
    maximize: bool
    chunk_size: int | None
    _has_aux: bool
    _has_constraints: bool
    _traced_as: Hashable
    """What the functions were when JAX took the problem apart; None in the user's own."""

    def __init__(
        self,
        fun: Function,
        bounds: Bounds = None,
        *,
        x0: Candidate = None,
        args: PyTree = (),
        vectorized: bool = False,
        stochastic: bool | Literal["shared"] = False,
        noisy: bool = False,
        has_aux: bool = False,
        has_constraints: bool = False,
        gradient: Function | bool | None = None,
        integrality: PerVariable = None,
        constraints: Constraints = (),
        equalities: Constraints = (),
        equality_tolerance: Tolerance = None,
        skip_infeasible: bool = False,
        starts: PyTree = None,
        spread: PerVariable = None,
        frozen: Frozen = None,
        chunk_size: Count | None = None,
        maximize: bool = False,
        dtype: DTypeLike | None = None,
    ) -> None:
        if not callable(fun):
            raise ValueError(
                f"fun must be a function, got {fun!r}; jaxdsa.functions.get(name) looks one up"
            )
        space, layout = build_space(
            bounds,
            x0,
            starts=starts,
            spread=spread,
            integrality=integrality,
            frozen=frozen,
            dtype=dtype,
        )
        constraints, equalities = as_tuple(constraints), as_tuple(equalities)
        read = read_constraints(constraints, equalities)
        tolerance = read_tolerance(equality_tolerance, space.dtype)
        skips = checks.flag("skip_infeasible", skip_infeasible) or any(
            c.keep_feasible for c in read
        )
        has_constraints = checks.flag("has_constraints", has_constraints)
        if skips and has_constraints:
            raise ValueError(
                "skip_infeasible and keep_feasible cannot go with has_constraints=True, where only "
                "a call of fun shows whether a point is feasible. Let fun return early instead, "
                "with NaN for its value and the constraints that it can work out."
            )
        constrained = bool(read) or has_constraints
        if not constrained:
            check_tolerance_fits(tolerance, 0)
        shared, vectorized = _is_shared(stochastic), checks.flag("vectorized", vectorized)
        unwrapped = inspect.unwrap(fun, stop=lambda inner: isinstance(inner, MayTakeKey))
        keyed = bool(stochastic) or (isinstance(unwrapped, MayTakeKey) and unwrapped.noisy)
        noisy = checks.flag("noisy", noisy) or keyed
        # As in SciPy, anything but a tuple is the only argument.
        args = args if isinstance(args, tuple) else (args,)
        functions = fun, args, constraints, equalities, _checked_gradient(gradient, has_constraints)
        vars(self).update(
            space=space,
            layout=layout,
            _traits=Traits(
                equality_tolerance=tolerance if constrained else None,
                skip_infeasible=skips and bool(read),
                keyed=keyed,
                noisy=noisy,
                shared_key=shared,
                batch_noise=noisy and vectorized,
            ),
            _functions=functions,
            vectorized=vectorized,
            maximize=checks.flag("maximize", maximize),
            chunk_size=None
            if chunk_size is None
            else checks.whole_number("chunk_size", chunk_size),
            _has_aux=checks.flag("has_aux", has_aux),
            _has_constraints=has_constraints,
            _traced_as=None,
        )

    @property
    def stochastic(self) -> bool:
        return self._traits.keyed

    @property
    def constrained(self) -> bool:
        return self._traits.constrained

    @property
    def _objective(self) -> Objective:
        functions = self._functions
        if isinstance(functions, Split):
            functions = functions.join()
        fun, args, constraints, equalities, gradient = functions
        return Objective(
            fun=fun,
            args=args,
            separate_constraints=read_constraints(constraints, equalities),
            gradient=gradient,
            space=self.space,
            layout=self.layout,
            traits=self._traits,
            maximize=self.maximize,
            vectorized=self.vectorized,
            has_aux=self._has_aux,
            has_constraints=self._has_constraints,
            chunk_size=self.chunk_size,
        )


def _stamp(problem: Problem, leaves: PyTree) -> Hashable:
    """Make a key of all that is not a leaf, since the user's own `jit` keeps all of that."""
    traced, passed = Tracer(problem._objective).one_point(), set(map(id, jax.tree.leaves(leaves)))
    held = [one for one in traced.data if id(one) not in passed]
    keys = (Identity(one) if isinstance(one, jax.Array) else array_key(one) for one in held)
    return traced.operations, tuple(keys)


def _flatten(problem: Problem) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    functions = problem._functions
    if isinstance(functions, tuple):
        functions = Split.of(functions, is_data)
    children = problem.space, problem.layout, problem._traits, functions
    options = problem.vectorized, problem.maximize, problem.chunk_size
    returns = problem._has_aux, problem._has_constraints
    return children, (*options, *returns, problem._traced_as or _stamp(problem, children))


def _unflatten(static: tuple[Any, ...], children: Any) -> Problem:
    problem = object.__new__(Problem)
    names = [field.name for field in dataclasses.fields(Problem)]
    vars(problem).update(zip(names, (*children, *static), strict=True))
    return problem


jax.tree_util.register_pytree_node(Problem, _flatten, _unflatten)
