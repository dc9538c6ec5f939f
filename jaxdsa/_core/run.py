"""Swarms whose objective is evaluated in the trace: `begin` starts them and `advance` runs them."""

import contextlib
import dataclasses
import enum
import functools
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa import _checks as checks
from jaxdsa._core import driver
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.blocks import block_by_block, suits_blocks
from jaxdsa._core.driver import Answer, Request, Routine, Setup, jacobian_shape
from jaxdsa._core.history import History, Run, entry_of, run_from, slot_of
from jaxdsa._core.state import Limits, State
from jaxdsa._core.stopping import is_running
from jaxdsa._core.streaming import Rows
from jaxdsa._jax.control import anywhere, masked_cond
from jaxdsa._jax.devices import full_products, on_accelerator, usual_promotion
from jaxdsa._jax.lanes.stepper import Stepper, in_lanes_if_quicker
from jaxdsa._jax.programs import signature
from jaxdsa._jax.random import Words
from jaxdsa._problem.constraints import ConstraintValues
from jaxdsa._problem.objective import Gradients, Objective
from jaxdsa._problem.residuals import reduced_differences
from jaxdsa._problem.traced import (
    CACHED_BYTES,
    CHUNK_BYTES,
    ONE_POINT,
    TracedProblem,
    even_size,
    map_by_number,
)
from jaxdsa._problem.tracer import Tracer, with_gradients
from jaxdsa._types import Numbers, PyTree


def setup_of(algorithm: Algorithm, problem: TracedProblem) -> Setup:
    return Setup(algorithm, problem.space, problem.traits)


def answer_with(
    request: Request,
    values: Array,
    constraints: ConstraintValues | None,
    skips: bool,
    jacobian: Array | None = None,
) -> Answer:
    counted = None
    if skips and constraints is not None:
        counted = request.wanted & constraints.allow_objective
        values = jnp.where(counted, values, jnp.nan)
    return Answer(
        request.points,
        request.decoded,
        request.wanted,
        counted,
        values,
        constraints,
        jacobian,
    )


def _complete(routine: Routine, answer_to: Callable[[Request], Answer]) -> State:
    answer: Any = None
    while True:
        try:
            request = routine.send(answer)
        except StopIteration as end:
            return end.value
        answer = answer_to(request)


def _with_jacobian(
    problem: TracedProblem, request: Request, points: Array, swarms: int
) -> tuple[Array, ConstraintValues | None, Array | None]:
    """Evaluate the batch, its first point's derivatives, or both. A CPU skips what none wants."""
    given, keys, size = request.wants_jacobian, request.keys, len(points)
    blank = _made_up(setup_of(Algorithm(), problem), problem.counts, request)
    is_first = jnp.arange(size, dtype=np.int32) == 0
    in_batch = request.wanted if given is None else request.wanted & ~(is_first & given)

    def batch(_: PyTree = None) -> PyTree:
        values, constraints = problem.evaluate_wanted(points, keys, in_batch, swarms)
        if request.is_stencil is None or constraints is None:
            return values, None if problem.traits.fitting else constraints, None
        stencil = request.points, constraints.equalities, in_batch
        with full_products():
            jacobian = masked_cond(
                request.is_stencil, lambda _: reduced_differences(jnp, *stencil), blank.jacobian
            )
        return values, None, jacobian

    if given is None:
        return batch()
    rows, differenced = (blank.values, blank.constraints), request.is_stencil is not None
    *first, jacobian = masked_cond(
        request.wanted[0] if size == 1 else given,
        lambda _: problem.differentiate(points[0], keys[0]),
        (*jax.tree.map(lambda part: part[0], rows), blank.jacobian),
    )
    if size > 1:
        nothing = *rows, blank.jacobian if differenced else None
        *rows, by_differences = masked_cond(in_batch.any(), batch, nothing)
        jacobian = jnp.where(given, jacobian, by_differences) if differenced else jacobian

    def merged(one: Array, batch: Array) -> Array:
        taken = (is_first & given) | (size == 1)
        return jnp.where(taken.reshape(-1, *[1] * one.ndim), one[None], batch)

    return *jax.tree.map(merged, tuple(first), tuple(rows)), jacobian


def _chunk_size(problem: TracedProblem, request: Request, room: int) -> int:
    """Count the rows of a request that can be made at once in `room` bytes."""
    count, space = len(request.points), problem.space
    if not isinstance(request.points, Rows):
        return count
    return even_size(count, room // (space.dim * space.dtype.itemsize))


def _streamed(
    problem: TracedProblem, request: Request, rows: Rows, swarms: int
) -> tuple[Array, ConstraintValues | None]:
    """Make a few rows and evaluate them, until the batch is done."""
    vectorized = problem.traits.batch_noise

    def evaluate(numbers: Array) -> tuple[Array, ConstraintValues | None]:
        keys = request.keys[0 * numbers if vectorized else numbers]
        return problem.evaluate(rows[numbers], keys, swarms)

    def within(room: int) -> tuple[Array, ConstraintValues | None]:
        return map_by_number(evaluate, len(rows), _chunk_size(problem, request, room))

    if vectorized and len(rows) in problem.values:  # it takes only the sizes that it was traced at
        return map_by_number(evaluate, len(rows), len(rows))
    if vectorized or not problem.is_plain:
        return within(CHUNK_BYTES)
    rooms = CACHED_BYTES // swarms, CHUNK_BYTES // swarms
    return problem.by_platform(*(functools.partial(within, room) for room in rooms))


def complete(routine: Routine, problem: TracedProblem, swarms: int = 1) -> State:
    """Run a routine to its end, evaluating in JAX."""

    def answer_to(request: Request) -> Answer:
        points = request.points if request.decoded is None else request.decoded
        jacobian = None
        if isinstance(points, Rows):
            values, constraints = _streamed(problem, request, points, swarms)
        else:
            values, constraints, jacobian = _with_jacobian(problem, request, points, swarms)
        return answer_with(request, values, constraints, problem.traits.skip_infeasible, jacobian)

    return _complete(routine, answer_to)


@functools.lru_cache(maxsize=256)
def _known_sizes(setup: Hashable, counts: tuple[int, int]) -> set[int]:
    return set()


def _made_up(setup: Setup, counts: tuple[int, int], request: Request) -> Answer:
    size, dtype = len(request.points), setup.space.dtype
    constraints = ConstraintValues(*(jnp.zeros((size, count), dtype) for count in counts))
    shape = jacobian_shape(setup, request.wants_jacobian, request.is_stencil, counts)
    jacobian = None if shape is None else jnp.zeros(shape, dtype)
    given = constraints if setup.traits.constrained else None
    return answer_with(request, jnp.zeros(size, dtype), given, False, jacobian)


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
            sizes.add(_chunk_size(problem, request, CHUNK_BYTES))
            return _made_up(setup, counts, request)

        state = _complete(driver.opening(setup, key, Limits.of(setup.space.dtype)), answer_to)
        _complete(driver.looping(setup, state), answer_to)

    if not known:
        jax.eval_shape(rehearse, setup, np.zeros(2, np.uint32))
        known.update(sizes)
    return known


def traced_for(
    algorithm: Algorithm, objective: Objective, swarms: int = 1, polishes: bool = False
) -> TracedProblem:
    """Trace the user's functions as they are now, for this algorithm's batches."""
    tracer = Tracer(objective)
    traced = tracer.problem(functools.partial(_batch_sizes, algorithm), swarms)
    if algorithm._leaves_rows_out(traced.traits) and swarms == 1 and traced.pays_by_row:
        with contextlib.suppress(Exception):  # a vectorized function need not take a batch of one
            traced = dataclasses.replace(tracer.with_single_rows(traced), by_row=True)
    wanted = objective.wanted_gradients(algorithm._takes_gradients, polishes)
    if wanted is Gradients.NONE and objective.space.dim > algorithm._most_modelled_variables:
        return traced
    if wanted is not Gradients.NONE and callable(objective.gradient):
        raise ValueError(
            "A gradient function goes with jit=False. A JAX function's own gradient is used, and "
            "jax.custom_jvp can give it another."
        )
    needed_by = "polish" if polishes else None
    if not polishes and wanted is Gradients.INSISTED:
        needed_by = "gradient=True"
    try:
        with_one_row = tracer.with_single_rows(traced)
    except Exception:  # a vectorized function need not take a batch of one
        if needed_by:
            raise
        return traced
    if wanted is Gradients.NONE:  # The default's model-based search asks for single rows.
        return with_one_row
    return with_gradients(with_one_row, wanted, needed_by)


def scoped(algorithm: Algorithm, problem: TracedProblem, limits: Limits) -> TracedProblem:
    """Give the problem the scope of a run with these limits."""
    traits = driver.with_scope(setup_of(algorithm, problem), limits).traits
    if traits.scope.is_modelled and not {ONE_POINT, 1} & problem.values.keys():
        return problem
    return dataclasses.replace(problem, traits=traits)


@jax.tree_util.register_static
class LoopForm(enum.Enum):
    """How a run's loops are compiled. No form changes the answer but by rounding."""

    PLAIN = enum.auto()
    """A `while_loop` round `vmap`, which can stop after any loop."""
    LANES = enum.auto()
    """The same, but in lanes if they gain. Only `programs.tuned` compiles those well."""
    BLOCKS = enum.auto()
    """Scans of a fixed length, unless a loop is too costly for that."""
    BY_PLATFORM = enum.auto()
    """Plain on a CPU and else in blocks, for a user's program whose device is not known."""

    @classmethod
    def on_device(cls, lanes: bool = False) -> "LoopForm":
        """The form for the run's device, where `lanes` says that a CPU may use them."""
        if on_accelerator():
            return cls.BLOCKS
        return cls.LANES if lanes else cls.PLAIN


def each_swarm(function: Callable[..., Any], algorithm: Algorithm, mapped: PyTree) -> PyTree:
    """`function(algorithm, row)` for each row. A setting with an axis has a value per swarm."""
    axes = jax.tree.map(lambda setting: 0 if jnp.ndim(setting) else None, algorithm)
    return jax.vmap(function, in_axes=(axes, 0))(algorithm, mapped)


def _entry(algorithm: Algorithm, states: State, diversity: bool) -> History:
    if not diversity:
        return entry_of(states)
    return entry_of(states, each_swarm(type(algorithm).positions, algorithm, states.swarm))


@usual_promotion()
def begin(
    algorithm: Algorithm,
    problem: TracedProblem,
    keys: Words,
    limits: Limits,
    diversity: bool = False,
) -> Run:
    """Start one swarm for each of the (R, 2) `keys`."""

    def start(algorithm: Algorithm, key: Words) -> State:
        routine = driver.opening(setup_of(algorithm, problem), key, limits)
        return complete(routine, problem, len(keys))

    states = each_swarm(start, algorithm, keys)
    return run_from(states, _entry(algorithm, states, diversity))


def _stop_by_stop(stepper: Stepper, until: Numbers, run: Run) -> Run:
    """Restore finished swarms only when one finishes: masking them in every loop is slow.

    The stepper's outputs are the history's entry, and whether each swarm goes on.
    """

    def to_next_stop(first: Run) -> Run:
        was_running = is_running(first.states)

        def loop(turn: tuple[Run, Array]) -> tuple[Run, Array]:
            run = turn[0]
            states, (entry, running) = stepper.step(run.states)
            write = partial(lax.dynamic_update_index_in_dim, index=slot_of(run.loop + 1), axis=0)
            run = Run(states, jax.tree.map(write, run.history, entry), run.loop + 1)
            return run, ~anywhere(was_running & ~running) & (run.loop < until)

        entered = first._replace(states=stepper.enter(first.states))
        last, _ = lax.while_loop(lambda turn: turn[1], loop, (entered, jnp.array(True)))
        states = jax.vmap(driver.held_if_stopped)(first.states, stepper.leave(last.states))
        return last._replace(states=states)

    return lax.while_loop(
        lambda run: anywhere(is_running(run.states)) & (run.loop < until), to_next_stop, run
    )


@usual_promotion()
def advance(
    algorithm: Algorithm,
    problem: TracedProblem,
    run: Run,
    form: LoopForm,
    until: Numbers = checks.LARGEST_COUNT,
) -> Run:
    """Loop until every swarm has stopped, or `run.loop` reaches `until`. A block may pass that."""
    swarms, diversity = len(run.states.nfev), run.history.diversity is not None

    def step(algorithm: Algorithm, state: State) -> tuple[State, tuple[History, Array]]:
        state = complete(driver.looping(setup_of(algorithm, problem), state), problem, swarms)
        positions = algorithm.positions(state.swarm) if diversity else None
        return state, (entry_of(state, positions), is_running(state))

    gains = swarms >= algorithm._fewest_swarms_in_lanes and not problem.traits.scope.is_modelled
    if form is LoopForm.LANES and gains:
        step = jax.jit(step)  # so that it is traced once, whichever layout it gets
        members = algorithm.size(problem.space.dim)
        if (stepper := in_lanes_if_quicker(step, algorithm, run.states, members)) is not None:
            return _stop_by_stop(stepper, until, run)

    each_step = jax.jit(partial(each_swarm, step, algorithm))  # traced once for all of its uses
    plainly = partial(_stop_by_stop, Stepper(each_step), until)
    if form in (LoopForm.PLAIN, LoopForm.LANES) or not suits_blocks(each_step, run.states):
        return plainly(run)
    in_blocks = partial(block_by_block, each_step, until)
    if form is LoopForm.BLOCKS:
        return in_blocks(run)
    return lax.platform_dependent(run, cpu=plainly, default=in_blocks)
