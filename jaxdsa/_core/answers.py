"""The answers to the driver's requests, worked out inside a trace."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core import driver
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.driver import Answer, Request, Routine, Setup
from jaxdsa._core.state import Limits, State
from jaxdsa._core.streaming import Rows, Sparing
from jaxdsa._jax.control import rarely
from jaxdsa._jax.precision import usual_promotion
from jaxdsa._jax.programs import signature
from jaxdsa._problem import chunks
from jaxdsa._problem.constraints import Levels
from jaxdsa._problem.derivatives import with_gradients
from jaxdsa._problem.objective import Gradients
from jaxdsa._problem.problem import Problem, objective_of, tracer_of, wanted_gradients
from jaxdsa._problem.traced import TracedProblem


def setup_of(algorithm: Algorithm, problem: TracedProblem) -> Setup:
    return Setup(algorithm, problem.space, problem.traits)


def answer_with(
    request: Request, values: Array, levels: Levels | None, skips: bool, slopes: Array | None = None
) -> Answer:
    counted = None
    if skips and levels is not None:
        counted = request.wanted & levels.allow_objective
        values = jnp.where(counted, values, jnp.nan)
    return Answer(request.points, request.decoded, request.wanted, counted, values, levels, slopes)


def _complete(routine: Routine, answer_to: Callable[[Request], Answer]) -> State:
    answer: Any = None
    while True:
        try:
            request = routine.send(answer)
        except StopIteration as end:
            return end.value
        answer = answer_to(request)


def _with_slopes(
    problem: TracedProblem, request: Request, points: Array, swarms: int
) -> tuple[Array, Levels | None, Array]:
    """Evaluate the batch, its first point's derivatives, or both. A CPU skips what none wants."""
    sloped, keys, size = request.sloped, request.keys, len(points)
    assert sloped is not None
    blank = _made_up(setup_of(Algorithm(), problem), problem.counts, request)
    rows, is_first = (blank.values, blank.levels), jnp.arange(size, dtype=np.int32) == 0
    *first, slopes = rarely(
        request.wanted[0] if size == 1 else sloped,
        lambda _: problem.differentiate(points[0], keys[0]),
        (*jax.tree.map(lambda part: part[0], rows), blank.slopes),
    )
    if size > 1:
        in_batch = request.wanted & ~(is_first & sloped)
        rows = rarely(
            in_batch.any(), lambda _: problem.evaluate_wanted(points, keys, in_batch, swarms), rows
        )

    def merged(one: Array, batch: Array) -> Array:
        taken = (is_first & sloped) | (size == 1)
        return jnp.where(taken.reshape(-1, *[1] * one.ndim), one[None], batch)

    return *jax.tree.map(merged, tuple(first), rows), slopes


def _chunk_size(problem: TracedProblem, request: Request, room: int) -> int:
    """Count the rows of a request that can be made at once in `room` bytes."""
    count, space = len(request.points), problem.space
    if not isinstance(request.points, Rows):
        return count
    return chunks.even_size(count, room // (space.dim * space.dtype.itemsize))


def _streamed(
    problem: TracedProblem, request: Request, rows: Rows, swarms: int
) -> tuple[Array, Levels | None]:
    """Make a few rows and evaluate them, until the batch is done."""
    vectorized = problem.traits.batch_noise

    def evaluate(numbers: Array) -> tuple[Array, Levels | None]:
        keys = request.keys[0 * numbers if vectorized else numbers]
        return problem.evaluate(rows[numbers], keys, swarms)

    def within(room: int) -> tuple[Array, Levels | None]:
        return chunks.map_by_number(evaluate, len(rows), _chunk_size(problem, request, room))

    if vectorized and len(rows) in problem.values:  # it takes only the sizes that it was traced at
        return chunks.map_by_number(evaluate, len(rows), len(rows))
    if vectorized or not problem.is_plain:
        return within(chunks.CHUNK_BYTES)
    rooms = chunks.CACHED_BYTES // swarms, chunks.CHUNK_BYTES // swarms
    return problem.by_platform(*(functools.partial(within, room) for room in rooms))


def complete(routine: Routine, problem: TracedProblem, swarms: int = 1) -> State:
    """Run a routine to its end, evaluating in JAX."""

    def answer_to(request: Request) -> Answer:
        points = request.points if request.decoded is None else request.decoded
        slopes = None
        if isinstance(points, Rows):
            values, levels = _streamed(problem, request, points, swarms)
        elif request.sloped is None:
            values, levels = problem.evaluate_wanted(points, request.keys, request.wanted, swarms)
        else:
            values, levels, slopes = _with_slopes(problem, request, points, swarms)
        return answer_with(request, values, levels, problem.traits.skip_infeasible, slopes)

    return _complete(routine, answer_to)


@functools.lru_cache(maxsize=256)
def _known_sizes(setup: Hashable, counts: tuple[int, int]) -> set[int]:
    return set()


def _made_up(setup: Setup, counts: tuple[int, int], request: Request) -> Answer:
    size, dtype = len(request.points), setup.space.dtype
    levels = Levels(*(jnp.zeros((size, count), dtype) for count in counts))
    slopes = (
        None if request.sloped is None else jnp.zeros((setup.space.dim, 1 + sum(counts)), dtype)
    )
    given = levels if setup.traits.constrained else None
    return answer_with(request, jnp.zeros(size, dtype), given, False, slopes)


def outline_of_state(setup: Setup, limits: Limits, counts: tuple[int, int]) -> State:
    """The shapes of one swarm's state, with so many inequalities and equalities."""

    @usual_promotion()
    def rehearse(setup: Setup, key: Array, limits: Limits) -> State:
        return _complete(
            driver.opening(setup, key, limits), functools.partial(_made_up, setup, counts)
        )

    return jax.eval_shape(rehearse, setup, np.zeros(2, np.uint32), limits)


def _batch_sizes(algorithm: Algorithm, problem: TracedProblem) -> set[int]:
    """The sizes of the batches, found by tracing the start and a loop against made-up values."""
    setup, counts = setup_of(algorithm, problem), problem.counts
    known, sizes = _known_sizes(signature(setup), counts), set()

    @usual_promotion()
    def rehearse(setup: Setup, key: Array) -> None:
        def answer_to(request: Request) -> Answer:
            sizes.add(_chunk_size(problem, request, chunks.CHUNK_BYTES))
            return _made_up(setup, counts, request)

        state = _complete(driver.opening(setup, key, Limits.of(setup.space.dtype)), answer_to)
        _complete(driver.looping(setup, state), answer_to)

    if not known:
        jax.eval_shape(rehearse, setup, np.zeros(2, np.uint32))
        known.update(sizes)
    return known


def traced_for(
    algorithm: Algorithm, problem: Problem, swarms: int = 1, polishes: bool = False
) -> TracedProblem:
    """Trace the user's functions as they are now, for this algorithm's batches."""
    tracer = tracer_of(problem)
    traced = tracer.problem(functools.partial(_batch_sizes, algorithm), swarms)
    leaves_rows_out = isinstance(algorithm, Sparing) and algorithm._leaves_rows_out(traced.traits)
    if leaves_rows_out and swarms == 1 and traced.pays_by_row:
        with contextlib.suppress(Exception):  # a vectorized function need not take a batch of one
            traced = dataclasses.replace(tracer.with_single_rows(traced), by_row=True)
    wanted = wanted_gradients(problem, algorithm._takes_gradients, polishes)
    if wanted is Gradients.NONE:
        return traced
    if callable(objective_of(problem).gradient):
        raise ValueError(
            "A gradient function goes with jit=False. A JAX function's own gradient is used, and "
            "jax.custom_jvp can give it another."
        )
    needed_by = "polish" if polishes else "gradient=True" * (wanted is Gradients.INSISTED)
    try:
        sloped = tracer.with_single_rows(traced)
    except Exception:  # a vectorized function need not take a batch of one
        if needed_by:
            raise
        return traced
    return with_gradients(sloped, wanted, needed_by)
