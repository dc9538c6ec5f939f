"""The one definition of a run's steps: bounds, integers, budget, NaN and the best so far.

A *routine* is a generator that yields a `Request` for each batch, is sent its `Answer`, and
returns the next `State`. Compiled runs and host runs differ only in who answers.
"""

import dataclasses
from collections.abc import Generator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa import _checks as checks
from jaxdsa._core import ranking
from jaxdsa._core.algorithm import (
    Algorithm,
    Batch,
    Context,
    Differentiate,
    Differentiated,
    Measure,
    Measured,
    Scored,
    first_lowest,
)
from jaxdsa._core.noise import blank_trend, trend_with, with_trend
from jaxdsa._core.starts import starting_points, starting_rows
from jaxdsa._core.state import Incumbent, Limits, State, Survey, default_budget, with_evaluations
from jaxdsa._core.stopping import is_closing, is_running, reached_target, with_plateau
from jaxdsa._core.streaming import Rows, mapped, with_first
from jaxdsa._jax.control import choose, computed_once
from jaxdsa._jax.random import Random, Words, fold
from jaxdsa._problem.constraints import ConstraintValues
from jaxdsa._problem.objective import Gradients, Scope, Traits
from jaxdsa._problem.residuals import reduced_width
from jaxdsa._problem.space import Space
from jaxdsa._types import Numbers, PyTree

_NOISE_STREAM = 2**31
"""The noise's stream lies above every loop number, since those name the algorithms' streams."""
_REPORTS = "_descent", "_tally", "_finished"
"""These fields of the state hold what the algorithm's methods of those names say of its swarm."""


class Setup(NamedTuple):
    """What stays the same through a run."""

    algorithm: Algorithm
    space: Space
    traits: Traits


class Request(NamedTuple):
    """A batch of (B, D) points inside the box, of which those `wanted` are to be evaluated."""

    points: Array
    """They may be `Rows`, and then the answer may give those back or make them whole."""
    decoded: Array | None
    """The points as the objective sees them, where that differs."""
    wanted: Array
    keys: Array
    """A key for each point, as (B, 2) words, for objectives that take one."""
    state: State
    """The state as it stands before this batch, in the middle of a loop."""
    wants_jacobian: Array | None = None
    """True if the first point's derivatives are wanted too."""
    is_stencil: Array | None = None
    """True if a fit wants them by differences, from this batch's other points."""


class Answer(NamedTuple):
    """The points evaluated, with values in the minimized sign."""

    points: Array
    decoded: Array | None
    known: Array
    counted: Array | None
    """The rows at which the objective was called.

    None stands for `known`, where no row was skipped or remembered.
    """
    values: Array
    constraints: ConstraintValues | None
    jacobian: Array | None = None
    """The first point's Jacobian. A given one is in the user's units, and a stencil's is not."""


Routine = Generator[Request, Answer, State]


def with_scope(setup: Setup, limits: Limits) -> Setup:
    """Decide how much of the algorithm a run compiles."""
    algorithm, space, traits = setup
    scope = algorithm._scope(space, traits, limits)
    return Setup(algorithm, space, dataclasses.replace(traits, scope=scope))


def jacobian_shape(
    setup: Setup, wants_jacobian: object, is_stencil: object, counts: tuple[int, int]
) -> tuple[int, int] | None:
    """The shape of the Jacobian that answers a request with these flags, if it can have one."""
    if wants_jacobian is None and is_stencil is None:
        return None
    dim = setup.space.dim
    return dim, reduced_width(dim) if setup.traits.fitting else 1 + sum(counts)


def absorb(traits: Traits, state: State, answer: Answer) -> tuple[State, Array]:
    """Count a batch and keep its best. Also gives the fitness that algorithms see."""
    values, violations = jnp.where(answer.known, answer.values, jnp.nan), None
    if answer.constraints is not None:
        violations = answer.constraints.violation(jnp, traits.equality_tolerance)
        violations = jnp.where(answer.known, violations, jnp.inf)
    points = answer.points if answer.decoded is None else answer.decoded
    if isinstance(points, Rows):  # the best row's number is found, and that row made again
        found = ranking.best_of(jnp.arange(len(points))[:, None], values, violations)
        found = found._replace(point=points[computed_once(found.point[0])])
    else:
        found = ranking.best_of(points, values, violations)
    improved = ranking.outranks(jnp, found, state._incumbent)
    counted = answer.known if answer.counted is None else answer.counted
    count = counted.sum(dtype=np.int32)
    state = dataclasses.replace(
        state,
        nfev=state.nfev + count,
        nan_count=state.nan_count + (counted & jnp.isnan(values)).sum(dtype=np.int32),
        _incumbent=choose(improved, found, state._incumbent),
        _improved_at=jnp.where(improved, state.nit, state._improved_at),
        _evaluated_at=jnp.where(count > 0, state.nit, state._evaluated_at),
        _trend=state._trend and trend_with(state._trend, values, violations),
    )
    return state, ranking.fitness_of(values, violations)


def _room(state: State, running: Array) -> Array:
    """The evaluations that the search may still make."""
    if state._trend is None:
        running &= ~reached_target(state)
    return jnp.where(running, state._limits.max_evals - state.nfev, 0)


def _request(setup: Setup, state: State, batch: Batch, running: Array, noise: Random) -> Request:
    """Request one batch, as far as the box and the budget allow."""
    (points, mask), space, traits = batch, setup.space, setup.traits
    if not isinstance(points, Rows) and jnp.shape(points)[-1:] != (space.dim,):
        raise ValueError(
            f"An algorithm must yield shape (..., {space.dim}), got {jnp.shape(points)}"
        )
    flat = mapped(lambda points: space.clip(points.astype(space.dtype)), points)
    flat = flat if isinstance(flat, Rows) else flat.reshape(-1, space.dim)
    decoded = None if space.integer is None and space.log is None else mapped(space.decode, flat)
    room = computed_once(_room(state, running))
    if mask is None:
        wanted = jnp.arange(len(flat), dtype=np.int32) < room
    else:
        mask = jnp.broadcast_to(mask, points.shape[:-1]).ravel()
        wanted = mask & (jnp.cumsum(mask, dtype=np.int32) <= room)
    keys = noise.bits((len(flat), 2))
    keys = jnp.broadcast_to(keys[0], keys.shape) if traits.shared_key else keys
    return Request(flat, decoded, wanted, keys, state)


def _measured(answer: Answer, fitness: Array) -> Measured:
    constraints = answer.constraints or ConstraintValues(
        *[jnp.zeros((*fitness.shape, 0), fitness.dtype)] * 2
    )
    unknown = (jnp.where(answer.known[..., None], level, jnp.nan) for level in constraints)
    return Measured(
        answer.points, fitness, jnp.where(answer.known, answer.values, jnp.nan), *unknown
    )


def _differentiated(
    setup: Setup, state: State, request: Request, answer: Answer, measured: Measured
) -> tuple[State, Differentiated]:
    outputs, jacobian = jnp.column_stack(measured[2:]), None
    if request.is_stencil is not None:
        jacobian = jnp.where(request.is_stencil, cast(Array, answer.jacobian), jnp.nan)
    if request.wants_jacobian is not None and answer.jacobian is not None:
        made = (
            request.wants_jacobian & (answer.known if answer.counted is None else answer.counted)[0]
        )
        point = (answer.points if answer.decoded is None else answer.decoded)[0]
        chain = jnp.where(setup.space.width > 0, setup.space.decode_slope(point), 0)[:, None]
        given = jnp.where(chain == 0, 0, chain * answer.jacobian)
        jacobian = jnp.where(made, given, jnp.nan if jacobian is None else jacobian)
        state = with_evaluations(state, 0, made.astype(np.int32))
    return state, Differentiated(measured, outputs, jacobian, answer.known, answer.counted)


def _score(
    setup: Setup,
    state: State,
    batch: Array | Batch | Measure | Differentiate,
    running: Array,
    noise: Random,
) -> Generator[Request, Answer, tuple[State, Scored | Measured | Differentiated]]:
    has_mask = isinstance(batch, Batch | Measure | Differentiate)
    masked = Batch(*batch[:2]) if has_mask else Batch(cast(Array, batch))
    request = _request(setup, state, masked, running, noise)
    if isinstance(batch, Differentiate):
        given, stencil = jax.tree.map(lambda flag: flag & request.wanted[0], batch[2:])
        request = request._replace(wants_jacobian=given, is_stencil=stencil)
    answer = yield request
    shape, shaped = masked.points.shape[:-1], answer._replace(jacobian=None)
    if len(shape) != 1:
        shaped = jax.tree.map(lambda rows: rows.reshape(shape + rows.shape[1:]), shaped)
    state, fitness = absorb(setup.traits, state, shaped)
    if setup.traits.scope.is_modelled:  # A loop that has only added a candidate tries no patience.
        waits = ~answer.known.any() & (request.wanted.any() | (state.nit == 1)) & running
        state = dataclasses.replace(state, _improved_at=state._improved_at + waits.astype(np.int32))
    if not isinstance(batch, Measure | Differentiate):
        return state, Scored(shaped.points, fitness)
    if isinstance(batch, Measure):
        return state, _measured(shaped, fitness)
    return _differentiated(setup, state, request, answer, _measured(shaped, fitness))


def loop_context(setup: Setup, state: State, random: Random | None = None) -> Context:
    limits, space, traits = state._limits, setup.space, setup.traits
    unlimited = limits.max_evals == checks.LARGEST_COUNT
    budget = limits.max_evals if limits.horizon is None else limits.horizon
    max_evals = jnp.where(unlimited, default_budget(space.dim), budget)
    by_loops = state.nit.astype(space.dtype) / limits.max_loops.astype(space.dtype)
    by_evals = state.nfev.astype(space.dtype) / max_evals.astype(space.dtype)
    progress = jnp.where(limits.max_loops < checks.LARGEST_COUNT, by_loops, by_evals)
    tolerance = traits.equality_tolerance
    return Context(
        space,
        random or Random(state._key, space.dtype),
        state.nit,
        state.nfev,
        max_evals,
        jnp.minimum(progress, 1),
        traits.noisy,
        *state._counts,
        0.0 if tolerance is None else tolerance,
        is_closing(state),
        traits.gradients,
        limits.confirm is not None,
        traits.fitting,
        traits.scope,
        traits.room,
    )


def _noise_of(state: State) -> Random:
    """Keys for a noisy objective, apart from the algorithm's own draws."""
    return Random(fold(state._key, _NOISE_STREAM), np.float32)


def _configured(setup: Setup) -> Algorithm:
    algorithm = setup.algorithm
    return jax.tree.map(lambda setting: jnp.asarray(setting, setup.space.dtype), algorithm)


def _strongly_typed(leaf: Any) -> Array:
    leaf = jnp.asarray(leaf)
    return leaf.astype(leaf.dtype) if leaf.weak_type else leaf


def with_swarm(algorithm: Algorithm, state: State, swarm: PyTree) -> State:
    """A state with this swarm, and with what the stopping rules must know of it."""
    swarm = jax.tree.map(_strongly_typed, swarm)
    reports = {name: getattr(algorithm, name)(swarm) for name in _REPORTS}
    return dataclasses.replace(state, swarm=swarm, **reports)


def _recalled(context: Context, members: Scored) -> Context:
    """Open with stored members, whose constraint values are lost. Only feasible ones are known."""
    is_feasible = members.fitness < ranking.feasible_ceiling(context.space.dtype)
    points = jnp.where(is_feasible[:, None], members.points, members.best().points)
    fitness = jnp.where(is_feasible, members.fitness, members.fitness.min())
    counts = context.inequalities, context.equalities
    levels = (jnp.zeros((len(points), count), fitness.dtype) for count in counts)
    measured = Measured(points, fitness, fitness, *levels)
    return dataclasses.replace(context, opening=_opened(measured, jnp.ones_like(is_feasible)))


def _opened(measured: Measured, known: Array) -> Differentiated:
    return Differentiated(measured, jnp.column_stack(measured[2:]), None, known)


def with_new_swarm(
    setup: Setup, state: State, start: Scored, context: Context | None = None
) -> State:
    """A swarm that starts from the best of these points, repeated if they are too few."""
    context = context or _recalled(loop_context(setup, state), start)
    algorithm = _configured(setup)
    count = algorithm.size(setup.space.dim)
    if algorithm._streams(setup.space, setup.traits):
        best = computed_once(first_lowest(start.fitness))
        start = Scored(start.points[best][None], start.fitness[best][None])
    elif count != len(start.points):
        start = start.take(jnp.argsort(start.fitness)[np.arange(count) % len(start.points)])
    swarm = algorithm.init(start, context)
    return with_swarm(algorithm, state, swarm)


def completed(setup: Setup, state: State) -> State:
    """Supply the parts of a stored state that its file lacked."""
    if state._trend is None and setup.traits.noisy:
        state = dataclasses.replace(
            state, _trend=jax.tree.map(jnp.asarray, blank_trend(state._incumbent))
        )
    return state if state._plateau is not None else with_plateau(state)


def blank_state(traits: Traits, point: Numbers, key: Words, limits: Limits) -> State:
    """A state before any evaluation, whose answer is `point` for want of another."""
    zero, worst = np.zeros((), np.int32), np.full((), np.inf, point.dtype)
    best = Incumbent(point, np.full((), np.nan, point.dtype), worst if traits.constrained else None)
    return State(
        swarm=None,
        nfev=zero,
        nit=zero,
        nan_count=zero,
        _incumbent=best,
        _improved_at=zero,
        _evaluated_at=zero,
        _key=key,
        _limits=limits,
        _trend=blank_trend(best) if traits.noisy else None,
        _njev=None if traits.gradients is Gradients.NONE else zero,
    )


def _surveyed(answer: Answer) -> Survey:
    def largest(columns: Array) -> Array:
        usable = answer.known[:, None] & jnp.isfinite(columns)
        return jnp.where(usable, columns, -jnp.inf).max(axis=0)

    values = answer.values[:, None]
    equalities = values[:, :0] if answer.constraints is None else answer.constraints[1]
    return Survey(largest(values)[0], largest(abs(equalities)))


def _wanted_starts(setup: Setup, points: Array, limits: Limits) -> Array | None:
    """Beside the user's own points, one descent draws none, and a short run a tenth at most.

    A model-based search leaves out any point that repeats another.
    """
    space, scope = setup.space, setup.traits.scope
    if scope.is_modelled and not setup.traits.noisy:
        seen = space.decode(space.clip(points))
        return ~jnp.tril((seen[:, None] == seen).all(axis=-1), -1).any(axis=1)
    if scope >= Scope.FIT or (space.x0 is None and space.starts is None):
        return None
    own = 1 if space.starts is None else len(space.starts)
    most = own if scope is Scope.ONE_DESCENT else jnp.maximum(own, limits.max_evals // 10)
    return jnp.arange(len(points), dtype=np.int32) < most


def opening(setup: Setup, key: Words, limits: Limits) -> Routine:
    """Evaluate the starting points and build the first state."""
    space = setup.space
    algorithm, random = _configured(setup), Random(key, space.dtype)
    if algorithm._streams(setup.space, setup.traits) and algorithm.start == "uniform":
        points = starting_rows(algorithm, space, key)
    else:
        points = starting_points(algorithm, space, random)
    first_point = space.decode(space.clip(points[0]))
    blank = state = jax.tree.map(jnp.asarray, blank_state(setup.traits, first_point, key, limits))
    batch = Batch(points, _wanted_starts(setup, points, limits))
    request = _request(setup, state, batch, jnp.array(True), _noise_of(state))
    if space.starts is not None and request.decoded is not None:  # a logarithm would round them
        request = request._replace(decoded=with_first(space.starts, request.decoded))
    answer = yield request
    state, fitness = absorb(setup.traits, state, answer)
    counts = (0, 0) if answer.constraints is None else answer.constraints.counts
    context = loop_context(setup, dataclasses.replace(blank, _counts=counts), random)
    context = dataclasses.replace(
        context, opening=_opened(_measured(answer, fitness), answer.known)
    )
    state = with_new_swarm(setup, state, Scored(answer.points, fitness), context)
    survey = _surveyed(answer)
    state = dataclasses.replace(state, _key=fold(state._key, 0), _counts=counts, _survey=survey)
    return with_trend(algorithm, space, with_plateau(state), jnp.array(True))


def _check_unchanged(algorithm: Algorithm, before: PyTree, after: PyTree) -> None:
    def outline(swarm: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", swarm)

    if outline(before) != outline(after):
        raise ValueError(
            f"{type(algorithm).__name__}.loop must return a swarm like the one it was given, "
            f"{outline(before)}; got {outline(after)}"
        )


def held_if_stopped(before: State, after: State) -> State:
    """Keep the swarm of `before` if that had stopped. This costs a pass over every array."""
    return dataclasses.replace(after, swarm=choose(is_running(before), after.swarm, before.swarm))


def looping(setup: Setup, before: State) -> Routine:
    """Make one loop of the algorithm. A run that has stopped evaluates and counts nothing more.

    Its swarm still moves, so the caller must see to `held_if_stopped`.
    """
    algorithm = _configured(setup)
    loop: Any = algorithm.loop(before.swarm, loop_context(setup, before))
    if not isinstance(loop, Generator):
        raise ValueError(f"{type(algorithm).__name__}.loop must yield its candidates")
    running, noise = computed_once(is_running(before)), _noise_of(before)
    state = dataclasses.replace(before, nit=before.nit + running.astype(np.int32))
    scored: Any = None
    while True:
        try:
            batch = loop.send(scored)
        except StopIteration as end:
            after = with_swarm(algorithm, state, end.value)
            break
        state, scored = yield from _score(setup, state, batch, running, noise)
    _check_unchanged(algorithm, before.swarm, after.swarm)
    reports = {
        name: choose(running, getattr(after, name), getattr(before, name)) for name in _REPORTS
    }
    key = jnp.where(running, fold(state._key, state.nit), state._key)
    after = dataclasses.replace(after, _key=key, **reports)
    return with_trend(algorithm, setup.space, with_plateau(after), running)
