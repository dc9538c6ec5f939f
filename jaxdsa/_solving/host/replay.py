"""The driver's routines as two programs, for objectives that the host evaluates.

A traced generator cannot wait between calls. So each call replays the loop from its start with
the answers given so far, and XLA drops whatever the next batch does not need.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core import driver
from jaxdsa._core.driver import Answer, Request, Setup
from jaxdsa._core.history import entry_of
from jaxdsa._core.state import Limits, State
from jaxdsa._core.stopping import is_running
from jaxdsa._core.streaming import whole
from jaxdsa._jax.devices import usual_promotion
from jaxdsa._jax.random import Words
from jaxdsa._jax.static import static_field
from jaxdsa._problem.constraints import ConstraintValues
from jaxdsa._storage.checkpoint import CALL, Evaluations
from jaxdsa._types import PyTree


@dataclasses.dataclass(frozen=True)
class Place:
    """Where one leaf lies in the vector."""

    span: slice
    shape: tuple[int, ...]
    dtype: np.dtype

    def read(self, vector: Any) -> Any:
        return vector[self.span].astype(self.dtype).reshape(self.shape)


class Outline:
    """The tree, with a `Place` for each leaf. There is one for each kind, so it hashes quickly."""

    def __init__(self, structure: Any, *leaves: tuple[tuple[int, ...], np.dtype]) -> None:
        places, start = [], 0
        for shape, dtype in leaves:
            places.append(Place(slice(start, start := start + math.prod(shape)), shape, dtype))
        self.places = jax.tree.unflatten(structure, places)


_outline = functools.lru_cache(1024)(Outline)


def _outline_of(tree: Any) -> Outline:
    leaves, structure = jax.tree.flatten(tree)
    return _outline(structure, *((leaf.shape, leaf.dtype) for leaf in leaves))


def read(places: Any, vector: Any) -> Any:
    return jax.tree.map(lambda place: place.read(vector), places)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A pytree as one vector, since a jitted call costs microseconds for each array it passes.

    The vector is float64, which holds every 32-bit integer exactly.
    """

    vector: Any
    outline: Outline = static_field()

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        tree = jax.tree.map(jnp.asarray, tree)
        flat = [leaf.astype(np.float64).ravel() for leaf in jax.tree.leaves(tree)]
        return cls(jnp.concatenate(flat), _outline_of(tree))

    @property
    def places(self) -> Any:
        """The places of the swarms, which are packed after the setup and the limits."""
        return self.outline.places[-1]

    def extended(self, tree: Any) -> "Packed":
        """Pack a tree whose first leaves are this one's, as `Packed.of` would."""
        rest = Packed.of(jax.tree.leaves(tree)[len(jax.tree.leaves(self.outline.places)) :])
        return Packed(jnp.concatenate([self.vector, rest.vector]), _outline_of(tree))

    def unpack(self) -> Any:
        return read(self.outline.places, self.vector)


class Waiting(NamedTuple):
    """One swarm that waits for a batch's values."""

    origin: State | Words
    """The state before this loop, or the key before the first batch."""
    answers: tuple[Answer, ...]
    request: Request
    """It has keys only if they are used. Its state has no swarm, and is None between loops."""
    entry: Array | None
    """Between loops, this holds the history's three numbers, then whether the run goes on."""


@usual_promotion()
def _replay(
    setup: Setup, limits: Limits | None, origin: State | Words, answers: tuple[Answer, ...]
) -> Waiting | State:
    """Replay the routine with these answers, and give its state if they complete it."""
    if isinstance(origin, State):
        routine = driver.looping(setup, origin)
    else:
        assert limits is not None
        routine = driver.opening(setup, origin, limits)
    request: Any = next(routine)
    try:
        for answer in answers:
            request = routine.send(answer)
    except StopIteration as end:
        return end.value
    entry = None
    if isinstance(origin, State) and not answers:
        numbers = (*entry_of(origin)[:3], is_running(origin))
        entry = jnp.stack([number.astype(np.float64) for number in numbers])
    request = request._replace(
        points=whole(request.points),
        decoded=whole(request.decoded),
        keys=request.keys if setup.traits.keyed else None,
        state=dataclasses.replace(request.state, swarm=None) if answers else None,
    )
    return Waiting(origin, answers, request, entry)


def _each_swarm(function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
    """Map over the swarms, unless there is only one: `vmap` takes long to trace."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.vmap(function)(*rows)
    returned = function(*jax.tree.map(lambda one: lax.squeeze(one, [0]), rows))
    return jax.tree.map(lambda row: lax.expand_dims(row, [0]), returned)


def _first_batches(setup: Setup, limits: Limits | None, origins: State | Words) -> Waiting:
    return _each_swarm(lambda origin: _replay(setup, limits, origin, ()), origins)


def start(
    setup: Setup, limits: Limits | None, origins: State | Words, points: Array | None = None
) -> Packed:
    """Start the swarms. A resumed run gives its `points`, which this program might round anew."""
    waiting = _first_batches(setup, limits, origins)
    if points is not None:
        request = waiting.request
        if request.decoded is not None:
            moved = (points != request.points).any(axis=-1, keepdims=True)
            decoded = jnp.where(moved, jax.vmap(setup.space.decode)(points), request.decoded)
            request = request._replace(decoded=decoded)
        waiting = waiting._replace(request=request._replace(points=points))
    return Packed.of((setup, limits, waiting))


def blank_constraints(rows: int, counts: tuple[int, int]) -> ConstraintValues:
    return ConstraintValues(*(np.zeros((rows, count)) for count in counts))


def blank_batch(setup: Setup, swarms: Waiting) -> Evaluations:
    """A batch of which nothing is known. Until the swarms have a state, it has no constraints."""
    request, rows = swarms.request, math.prod(swarms.request.wanted.shape)
    counts = swarms.origin._counts if isinstance(swarms.origin, State) else (0, 0)
    constraints = blank_constraints(rows, counts) if setup.traits.constrained else None
    shape = driver.jacobian_shape(setup, request.wants_jacobian, request.is_stencil, counts)
    jacobian = None if shape is None else np.zeros((request.wanted.shape[0], *shape))
    return Evaluations(np.zeros((2, rows)), constraints, jacobian=jacobian)


@usual_promotion()
def answer_from(setup: Setup, told: Evaluations, points: Array, decoded: Array | None) -> Answer:
    """Build the driver's answer for all swarms at once, whose `points` are (R, B, D)."""
    space = setup.space
    if decoded is None and (space.integer is not None or space.log is not None):
        decoded = space.decode(points)
    if told.replaced is not None:
        replaced = told.replaced.reshape(points.shape).astype(space.dtype)
        points = jnp.where(jnp.isnan(replaced), points, space.encode(replaced))
        decoded = None if decoded is None else jnp.where(jnp.isnan(replaced), decoded, replaced)
    values, source = told.table.reshape(2, *points.shape[:2])
    constraints = told.constraints and ConstraintValues(
        *(one.reshape(*values.shape, one.shape[-1]).astype(space.dtype) for one in told.constraints)
    )
    known, called = source != 0, source == CALL
    jacobian = None if told.jacobian is None else told.jacobian.astype(space.dtype)
    values = values.astype(space.dtype)
    return Answer(points, decoded, known, called, values, constraints or None, jacobian)


def take_values(packed: Packed, batch: Evaluations) -> Packed:
    """Take a batch's values, and give the swarms that wait for the next batch, or their states."""
    setup, limits, swarms = packed.unpack()
    points, decoded, wanted = swarms.request[:3]
    answers = answer_from(setup, batch, points, decoded)
    answers = answers._replace(known=answers.known & wanted, counted=answers.counted & wanted)

    def told(waiting: Waiting, answer: Answer) -> Waiting | State:
        before = waiting.origin
        after = _replay(setup, limits, before, (*waiting.answers, answer))
        # A lone swarm that has stopped is never told anything.
        if len(wanted) > 1 and isinstance(before, State) and isinstance(after, State):
            return driver.held_if_stopped(before, after)
        return after

    return Packed.of((setup, limits, _each_swarm(told, swarms, answers)))


def propose(packed: Packed) -> Packed:
    """Begin the next loop of the swarms that are between loops."""
    if isinstance(packed.places, Waiting):
        return packed
    setup, limits, states = packed.unpack()
    return packed.extended((setup, limits, _first_batches(setup, limits, states)))
