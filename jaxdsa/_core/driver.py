"""The one definition of a run's steps: bounds, integers, budget, NaN and the best so far.

A *routine* is a generator that yields a `Request` for each batch, is sent its `Answer`, and
returns the next `State`. Compiled runs and host runs differ only in who answers.
"""

import dataclasses
from collections.abc import Generator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa import _checks as checks
from jaxdsa._core import appraisal as appraising
from jaxdsa._core import ranking
from jaxdsa._core.algorithm import Algorithm, Batch, Context, Measure, Measured, Scored
from jaxdsa._core.starts import starting_points
from jaxdsa._core.state import Best, Limits, State, default_budget
from jaxdsa._core.stopping import is_running, reached_target, with_plateau
from jaxdsa._jax.control import choose, computed_once
from jaxdsa._jax.random import Random, Words, fold
from jaxdsa._problem.constraints import Levels
from jaxdsa._problem.objective import Traits
from jaxdsa._problem.space import Space
from jaxdsa._types import PyTree

_NOISE_STREAM = 2**31
"""Above every loop number, which names the streams that algorithms draw from."""


class Setup(NamedTuple):
    """What stays the same through a run."""

    algorithm: Algorithm
    space: Space
    traits: Traits


class Request(NamedTuple):
    """(B, D) points inside the box, of which `wanted` are to be evaluated."""

    points: Array
    decoded: Array | None
    """As the objective sees them, where that differs."""
    wanted: Array
    keys: Array
    """(B, 2) words, for objectives that take a key."""
    state: State
    """As it stands before this batch, in the middle of a loop."""


class Answer(NamedTuple):
    """The points evaluated, with values in the minimized sign."""

    points: Array
    decoded: Array | None
    known: Array
    counted: Array | None
    """Where the objective was called, if not wherever `known`: it may be skipped or remembered."""
    values: Array
    levels: Levels | None


Routine = Generator[Request, Answer, State]


def absorb(traits: Traits, state: State, answer: Answer) -> tuple[State, Array]:
    """Count a batch and keep its best. Also gives the fitness that algorithms see."""
    values, violations = jnp.where(answer.known, answer.values, jnp.nan), None
    if answer.levels is not None:
        violations = answer.levels.violation(jnp, traits.equality_tolerance)
        violations = jnp.where(answer.known, violations, jnp.inf)
    points = answer.points if answer.decoded is None else answer.decoded
    found = ranking.best_of(points, values, violations)
    improved = ranking.outranks(found, state._best)
    counted = answer.known if answer.counted is None else answer.counted
    count, appraisal = counted.sum(dtype=np.int32), state._appraisal
    if appraisal is not None:
        flat = jax.tree.map(jnp.ravel, violations)
        appraisal = appraising.absorb(
            appraisal, answer.known.ravel(), values.ravel(), flat, traits.batch_noise
        )
    state = dataclasses.replace(
        state,
        nfev=state.nfev + count,
        nan_count=state.nan_count + (counted & jnp.isnan(values)).sum(dtype=np.int32),
        _best=choose(improved, found, state._best),
        _improved_at=jnp.where(improved, state.nit, state._improved_at),
        _evaluated_at=jnp.where(count > 0, state.nit, state._evaluated_at),
        _appraisal=appraisal,
    )
    return state, ranking.fitness_of(values, violations)


def _room(state: State, running: Array) -> Array:
    """The evaluations that the search may still make."""
    limits = state._limits
    if limits.reserve is None:
        return jnp.where(running & ~reached_target(state), limits.max_evals - state.nfev, 0)
    may_loop = running & (state.nit <= limits.max_loops)
    return jnp.where(may_loop, limits.max_evals - limits.reserve - state.nfev, 0)


def _request(setup: Setup, state: State, batch: Batch, running: Array, noise: Random) -> Request:
    """One batch, as far as the box and the budget allow."""
    (points, mask), space, traits = batch, setup.space, setup.traits
    if jnp.shape(points)[-1:] != (space.dim,):
        raise ValueError(
            f"An algorithm must yield shape (..., {space.dim}), got {jnp.shape(points)}"
        )
    flat = computed_once(space.clip(points.astype(space.dtype))).reshape(-1, space.dim)
    decoded = (
        None if space.integer is None and space.log is None else computed_once(space.decode(flat))
    )
    room = computed_once(_room(state, running))
    if mask is None:
        wanted = jnp.arange(len(flat), dtype=np.int32) < room
    else:
        mask = jnp.broadcast_to(mask, points.shape[:-1]).ravel()
        wanted = mask & (jnp.cumsum(mask, dtype=np.int32) <= room)
    own_keys = noise.bits((len(flat), 2))
    keys = jnp.broadcast_to(own_keys[0], own_keys.shape) if traits.shared_key else own_keys
    if state._appraisal is None:
        return Request(flat, decoded, wanted, keys, state)
    finalists, needed = appraising.candidates(state._appraisal, len(flat), traits.batch_noise)
    appraised = (
        space.encode(finalists),
        None if decoded is None else finalists,
        needed & running,
        own_keys,
    )
    searching = appraising.is_searching(state._appraisal)
    flat, decoded, wanted, keys = choose(searching, (flat, decoded, wanted, keys), appraised)
    return Request(flat, decoded, wanted, keys, state)


def _measured(answer: Answer, fitness: Array) -> Measured:
    levels = answer.levels or Levels(*[answer.points[..., :0]] * 2)
    unknown = (jnp.where(answer.known[..., None], level, jnp.nan) for level in levels)
    return Measured(
        answer.points, fitness, jnp.where(answer.known, answer.values, jnp.nan), *unknown
    )


def _score(
    setup: Setup, state: State, batch: Array | Batch | Measure, running: Array, noise: Random
) -> Generator[Request, Answer, tuple[State, Scored | Measured]]:
    masked = Batch(*batch) if isinstance(batch, Batch | Measure) else Batch(batch)
    answer = yield _request(setup, state, masked, running, noise)
    shape = masked.points.shape[:-1]
    answer = jax.tree.map(lambda rows: rows.reshape(shape + rows.shape[1:]), answer)
    state, fitness = absorb(setup.traits, state, answer)
    if isinstance(batch, Measure):
        return state, _measured(answer, fitness)
    return state, Scored(answer.points, fitness)


def context_of(setup: Setup, state: State, random: Random | None = None) -> Context:
    limits, space, traits = state._limits, setup.space, setup.traits
    unlimited = limits.max_evals == checks.LARGEST_COUNT
    budget = limits.max_evals if limits.reserve is None else limits.max_evals - limits.reserve
    max_evals = jnp.where(unlimited, default_budget(space.dim), budget)
    by_loops = state.nit.astype(space.dtype) / limits.max_loops.astype(space.dtype)
    by_evals = state.nfev.astype(space.dtype) / max_evals.astype(space.dtype)
    progress = jnp.where(limits.max_loops < checks.LARGEST_COUNT, by_loops, by_evals)
    return Context(
        space,
        random or Random(state._key, space.dtype),
        state.nit,
        state.nfev,
        max_evals,
        jnp.minimum(progress, 1),
        traits.noisy,
        *state._counts,
        0.0 if traits.equality_tolerance is None else traits.equality_tolerance,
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


def with_new_swarm(
    setup: Setup, state: State, start: Scored, context: Context | None = None
) -> State:
    """A swarm that starts from the best of these points, repeated if they are too few."""
    algorithm = _configured(setup)
    count = algorithm.size(setup.space.dim)
    if count != len(start.points):
        start = start.take(jnp.argsort(start.fitness)[np.arange(count) % len(start.points)])
    swarm = algorithm.init(start, context or context_of(setup, state))
    return dataclasses.replace(state, swarm=jax.tree.map(_strongly_typed, swarm))


def opening(setup: Setup, key: Words, limits: Limits) -> Routine:
    """Evaluate the starting points and build the first state."""
    space, zero = setup.space, jnp.zeros((), np.int32)
    algorithm, random = _configured(setup), Random(key, space.dtype)
    points = starting_points(algorithm, space, random)
    worst = jnp.full((), jnp.inf, space.dtype)
    best = Best(
        space.decode(space.clip(points[0])),
        worst * jnp.nan,
        worst if setup.traits.constrained else None,
    )
    limits = jax.tree.map(jnp.asarray, limits)
    appraisal = None if limits.reserve is None else appraising.blank(best)
    state = State(
        None, zero, zero, zero, best, zero, zero, jnp.asarray(key), limits, None, appraisal
    )
    context = context_of(setup, state, random)

    request = _request(setup, state, Batch(points), jnp.array(True), _noise_of(state))
    if space.starts is not None and request.decoded is not None:  # a logarithm would round them
        given = jnp.concatenate([space.starts, request.decoded[len(space.starts) :]])
        request = request._replace(decoded=given)
    answer = yield request
    state, fitness = absorb(setup.traits, state, answer)
    if answer.levels is not None:  # a Python function's are not known sooner
        state = dataclasses.replace(state, _counts=answer.levels.counts)
        context = dataclasses.replace(
            context, inequalities=state._counts[0], equalities=state._counts[1]
        )
    state = with_new_swarm(setup, state, Scored(answer.points, fitness), context)
    state = dataclasses.replace(state, _key=fold(state._key, 0))
    return appraising.reviewed(algorithm, space, with_plateau(state))


def _check_unchanged(algorithm: Algorithm, before: PyTree, after: PyTree) -> None:
    def outline(swarm: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", swarm)

    if outline(before) != outline(after):
        raise ValueError(
            f"{type(algorithm).__name__}.loop must return a swarm like the one it was given, "
            f"{outline(before)}; got {outline(after)}"
        )


def held_if_stopped(before: State, after: State) -> State:
    """`after`, with the swarm of `before` if that had stopped. It costs a pass over every array."""
    return dataclasses.replace(after, swarm=choose(is_running(before), after.swarm, before.swarm))


def looping(setup: Setup, before: State) -> Routine:
    """One loop of the algorithm. A run that has stopped evaluates and counts nothing more.

    Its swarm still moves, so the caller must see to `held_if_stopped`.
    """
    algorithm = _configured(setup)
    loop: Any = algorithm.loop(before.swarm, context_of(setup, before))
    if not isinstance(loop, Generator):
        raise ValueError(f"{type(algorithm).__name__}.loop must yield its candidates")
    running, noise = computed_once(is_running(before)), _noise_of(before)
    state = dataclasses.replace(before, nit=before.nit + running.astype(np.int32))
    scored: Any = None
    while True:
        try:
            batch = loop.send(scored)
        except StopIteration as end:
            swarm = jax.tree.map(_strongly_typed, end.value)
            break
        state, scored = yield from _score(setup, state, batch, running, noise)
    _check_unchanged(algorithm, before.swarm, swarm)
    if before._appraisal is not None:
        moves = appraising.is_searching(before._appraisal) & (_room(before, running) > 0)
        moves &= before.nit < before._limits.max_loops
        swarm = choose(moves, swarm, before.swarm)
    key = jnp.where(running, fold(state._key, state.nit), state._key)
    state = dataclasses.replace(state, swarm=swarm, _key=key)
    return appraising.reviewed(algorithm, setup.space, with_plateau(state))
