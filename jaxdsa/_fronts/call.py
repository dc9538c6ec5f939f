"""`pareto`: one run of the engine, whose algorithm sees the objectives beside the constraints."""

import dataclasses
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa import _checks as checks
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.state import default_budget
from jaxdsa._fronts.front import Front
from jaxdsa._fronts.members import FrontSearch
from jaxdsa._fronts.nsga import NSGAII
from jaxdsa._fronts.search import AdaptiveFront
from jaxdsa._jax.tracing import Traced
from jaxdsa._jax.versions import under_trace
from jaxdsa._problem.bounds import Bounds
from jaxdsa._problem.constraints import Constraint, read_tolerance
from jaxdsa._problem.layout import Layout
from jaxdsa._problem.objective import Gradients, Objective, Objectives
from jaxdsa._problem.space import Space
from jaxdsa._problem.tracer import Tracer, with_gradients
from jaxdsa._solving.minimize import Sequel, objective_of, solve
from jaxdsa._solving.options import Options, refuse_unknown
from jaxdsa._solving.result import Result
from jaxdsa._stages.diagnostics import STALE_CONSTRAINTS, message_of
from jaxdsa._types import Count, Function, PyTree

_FOR_ONE_OBJECTIVE = (
    "has_aux noisy stochastic skip_infeasible polish polish_evals target patience tol confirm "
    "callback workers on_error trials"
)
_MOST_DIFFERENTIATED = 100
"""Forty descents each hold a dense model, so a larger problem takes no gradients unless told to."""
_NOTHING_FEASIBLE = "No feasible point with finite objectives was found, so the front is empty."
_CUT_SHORT = (
    "The front is cut short: an objective's range is so wide that gains near its best values count "
    "as trifles. Return NaN in place of a penalty, or take the objective's logarithm."
)


def _widened(constraint: Constraint, tolerance: float) -> Constraint:
    """Turn a constraint's equalities into two inequalities each."""
    if not constraint.has_equality:
        return constraint
    margin = tolerance * np.equal(constraint.lower, constraint.upper)
    return dataclasses.replace(
        constraint, lower=constraint.lower - margin, upper=constraint.upper + margin
    )


def _with_objectives(options: Options, maximize: PyTree) -> Objective:
    plain = objective_of(dataclasses.replace(options, equality_tolerance=None))
    dtype = plain.space.dtype
    tolerance = read_tolerance(options.equality_tolerance, dtype)
    if np.ndim(tolerance) or not tolerance > 0:
        raise ValueError("pareto takes one equality_tolerance, above 0, for all equalities")
    if plain.traits.skip_infeasible or plain.traits.noisy:
        raise ValueError("pareto takes no constraint with keep_feasible, and no noisy function")
    widened = tuple(_widened(one, float(tolerance)) for one in plain.separate_constraints)
    traits = dataclasses.replace(plain.traits, equality_tolerance=np.asarray(np.finfo(dtype).max))
    plain = dataclasses.replace(plain, separate_constraints=widened, traits=traits)
    return dataclasses.replace(plain, objectives=Objectives(maximize, tolerance))


def _with_jacobian(mode: Function, point: Array, outcome: Traced) -> tuple[Array, Array, Array]:
    """Give a point's value, its levels, and its objectives followed by the Jacobian of both."""

    def outputs(point: Array) -> PyTree:
        value, (levels, objectives) = outcome(point, None)
        return jnp.concatenate([objectives, levels]), (value, levels, objectives)

    jacobian, (value, levels, objectives) = mode(outputs, has_aux=True)(point)
    # A slope that is not finite would pass for a violation, so the largest number stands for it.
    slopes = jnp.nan_to_num(jacobian.T.ravel(), nan=np.finfo(point.dtype).max)
    return value, levels, jnp.concatenate([objectives, slopes])


def _differentiated(objective: Objective, wanted: bool | None) -> Objective | None:
    """Give an objective whose every evaluation brings its Jacobian, if JAX has one that helps."""
    space = objective.space
    if not wanted and (space.whole().all() or space.dim > _MOST_DIFFERENTIATED):
        return None
    tracer, needed_by = Tracer(objective), "gradient=True" if wanted else None
    traced = with_gradients(tracer.problem(lambda _: [1]), Gradients.TRIED, needed_by)
    if traced.traits.gradients is Gradients.NONE:
        return None
    return dataclasses.replace(
        objective,
        fun=functools.partial(_with_jacobian, jax.jacfwd if traced.forward else jax.jacrev),
        args=(tracer.one_point(),),
        layout=Layout.of(space.lower, None, space.dtype, False)[0],
        separate_constraints=(),
        vectorized=False,
        has_constraints=True,
        objectives=None,
    )


def _search(given: object, size: int) -> FrontSearch:
    if isinstance(given, type) and issubclass(given, FrontSearch):
        return given()
    if isinstance(given, FrontSearch):
        return given
    name = checks.match_name("algorithm for pareto", given, ("adaptive-dsa", "nsga-ii"))
    return NSGAII(population=max(size, 2)) if name == "nsga-ii" else AdaptiveFront(population=size)


def pareto(
    fun: Function,
    bounds: Bounds = None,
    *,
    size: Count = 100,
    maximize: PyTree = False,
    algorithm: str | Algorithm = "adaptive-dsa",
    **options: Any,
) -> Front:
    """Find the trade-off among two to five objectives, as a well-spread Pareto front.

    It needs no weights, ranges or reference point. `Front` has an example.

    Args:
        fun: `fun(x, *args)`, whose objectives are a vector, a tuple or a dict. With
            `has_constraints` it returns `(objectives, inequalities)`, and may add equalities.
        bounds: As for `minimize`.
        size: The most points returned.
        maximize: One flag, or one for each objective. Named objectives take a dict of flags.
        algorithm: The default, or "nsga-ii" with a population of `size`, or an `NSGAII`.
        options: `minimize`'s arguments for the variables, the constraints and the budget, and
            `args`, `seed`, `repeats`, `jit`, `fused`, `vectorized`, `gradient`, `executor`,
            `devices`, `chunk_size`, `max_time`, `checkpoint` and `progress`.

    Returns:
        A `Front`: the points, their objectives, and why the run ended.
    """
    refuse_unknown(options)
    for name in sorted(options.keys() & _FOR_ONE_OBJECTIVE.split()):
        raise TypeError(f"pareto has no argument {name}: that is for one objective, in minimize")
    if under_trace():
        raise ValueError(
            "pareto cannot run under jit or vmap, as a front's length varies: use repeats"
        )
    size, gradient = checks.whole_number("size", size), options.pop("gradient", None)
    search, read = _search(algorithm, size), Options(fun, bounds, **options, trials=False)
    takes_gradients = read.jit and isinstance(search, AdaptiveFront)
    if gradient is not None and checks.flag("pareto's gradient", gradient) and not takes_gradients:
        raise ValueError("gradient=True needs the default algorithm and a JAX function")
    given = objective = _with_objectives(read, maximize)
    assert given.objectives is not None
    if takes_gradients and (gradient is None or gradient):
        objective = _differentiated(given, gradient) or given
    budget = default_budget(given.space.dim) if read.max_evals is None else read.max_evals
    # A power of two lets most budgets share a program.
    capacity = max(1 << (checks.whole_number("max_evals", budget) - 1).bit_length(), 2**14)
    search = dataclasses.replace(search, _capacity=capacity)
    if objective is not given:
        search = dataclasses.replace(search, _differentiated=given.objectives.count)  # type: ignore[call-arg]
    sequel = _FrontSequel(given, size)
    result = solve(dataclasses.replace(read, algorithm=search), objective, sequel)
    return _front(result, given, size)


@dataclasses.dataclass
class _FrontSequel(Sequel):
    objective: Objective
    size: int

    def salvaged(self, result: Result) -> Front:
        return _front(result, self.objective, self.size)


def _front(result: Result, objective: Objective, size: int) -> Front:
    from jaxdsa._fronts.selection import chosen, is_cut_short  # moocore is slow to load.

    def as_fun_saw(part: PyTree) -> PyTree:
        """Decode the points. NumPy's exponential can differ from XLA's by a bit."""
        if objective.space.log is None:
            return part._replace(points=objective.space.decode(part.points))
        return part._replace(points=result._for_each(Space.decode, objective.space, part.points))

    assert objective.objectives is not None
    both = as_fun_saw(result.swarm.members), as_fun_saw(result.swarm.ledger)
    repeats = [jax.tree.map(operator.itemgetter(i), both) for i in np.ndindex(result._status.shape)]
    points, values = zip(*(chosen(size, *repeat) for repeat in repeats), strict=True)
    sentences = {
        _NOTHING_FEASIBLE: [not len(rows) for rows in values],
        _CUT_SHORT: [
            is_cut_short(size, rows, ledger)
            for rows, (_, ledger) in zip(values, repeats, strict=True)
        ],
        STALE_CONSTRAINTS: result._diagnostics.stale,
    }
    message = message_of(result._status, sentences, result.nan_count)
    named = objective.layout, objective.objectives
    return Front(result.nfev, message, result.seed, points, values, *named)
