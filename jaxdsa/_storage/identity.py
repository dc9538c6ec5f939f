"""A user's algorithm, known by what it does: the operations and constants in a trace of it.

The trace holds none of the driver. The algorithm is given unknown numbers, and all that it yields
and returns counts.
"""

import contextlib
import copy
import functools
import re
import sys
import uuid
import zlib
from collections.abc import Hashable
from typing import Any, NotRequired, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdsa._core.algorithm import (
    Algorithm,
    Batch,
    Context,
    Differentiate,
    Differentiated,
    Measure,
    Measured,
)
from jaxdsa._core.driver import Setup
from jaxdsa._core.streaming import whole
from jaxdsa._jax.devices import usual_promotion, working_precision
from jaxdsa._jax.operations import outline_of
from jaxdsa._jax.random import Random
from jaxdsa._problem.objective import Traits
from jaxdsa._problem.space import Space
from jaxdsa._storage.digests import bytecode_digest, digest
from jaxdsa._types import Numbers, PyTree, Shape
from jaxdsa._version import __version__

_COUNTS = (2, 0), (0, 2), (2, 2)
"""The counts of inequalities and equalities to trace with, where the true ones are not known."""
_ONLY_NOW = " only in "
"""What joins a digest that may miss an edit to a token that no other call has."""


class AlgorithmIdentity(TypedDict):
    digest: str
    under: str
    """The versions that made the digest. Under others, the same code may have another."""
    untraced: NotRequired[bool]
    """True if the algorithm could not be traced, so that its bytecode had to stand in."""


def _unknown(source: Array, label: str, shape: Shape = (), dtype: DTypeLike | None = None) -> Array:
    """Make an array whose trace depends on its label alone, and not on what else is made."""
    marked = source + zlib.crc32(label.encode()) % 2**24
    return jnp.broadcast_to(marked, shape).astype(dtype or source.dtype)


def _answer_to(batch: PyTree, number: int, context: Context, source: Array) -> PyTree:
    """Answer a loop's batch in the form that it asks for, with unknown numbers."""
    shape, counts = batch.points.shape, (context.inequalities, context.equalities)
    shapes = shape, shape[:-1], shape[:-1], *((*shape[:-1], count) for count in counts)
    fields = zip(Measured._fields, shapes, strict=True)
    measured = Measured(*(_unknown(source, f"{name} {number}", shape) for name, shape in fields))
    if isinstance(batch, Differentiate):
        return Differentiated(measured, jnp.column_stack(measured[2:]), None)
    return measured if isinstance(batch, Measure) else measured.scored


@usual_promotion()
def _rehearsal(setup: Setup, counts: tuple[int, int], source: Array) -> PyTree:
    """Run an algorithm's methods once. The count of loops is traced, so one loop stands for any."""
    unknown = functools.partial(_unknown, source)

    def unknown_like(path: jax.tree_util.KeyPath, leaf: Numbers) -> Array:
        dtype = bool if getattr(leaf, "dtype", None) == np.bool_ else None
        return unknown(jax.tree_util.keystr(path), np.shape(leaf), dtype)

    space = jax.tree.map_with_path(unknown_like, setup.space)
    algorithm = jax.tree.map_with_path(
        lambda path, _: unknown(f"setting{jax.tree_util.keystr(path)}"), setup.algorithm
    )
    context = Context(
        space,
        Random(unknown("key", (2,), np.uint32), space.dtype),
        nit=unknown("nit", (), np.int32),
        nfev=unknown("nfev", (), np.int32),
        max_evals=unknown("max_evals", (), np.int32),
        progress=unknown("progress"),
        noisy=setup.traits.noisy,
        inequalities=counts[0],
        equalities=counts[1],
        equality_tolerance=unknown("equality_tolerance") if setup.traits.constrained else 0.0,
        closing=unknown("closing", (), bool),
    )
    starts = Batch(unknown("starts", (algorithm.size(space.dim), space.dim)))
    first = algorithm.init(_answer_to(starts, 0, context, source), context)
    loop, seen, answer = algorithm.loop(jax.tree.map(jnp.asarray, first), context), [first], None
    try:
        while True:
            yielded: PyTree = loop.send(answer)
            batch = yielded if isinstance(yielded, tuple) else Batch(yielded)
            answer = _answer_to(batch, len(seen), context, source)
            seen.append((whole(batch[0]), *batch[1:]))
    except StopIteration as end:
        swarm = end.value
    seen += [swarm, algorithm.recommend(swarm)]
    for method in algorithm.bests, algorithm.positions:
        with contextlib.suppress(Exception):  # a swarm need not keep its members
            seen.append(method(swarm))
    return seen


def _described(setting: Any) -> Hashable:
    """Describe an operation's setting in text that is the same in every process."""
    if hasattr(setting, "callback_func"):  # JAX's wrapper of Python that runs on the host
        return bytecode_digest(setting.callback_func)
    if isinstance(setting, set | frozenset):
        return tuple(sorted(map(repr, setting)))
    return None if callable(setting) else re.sub("0x[0-9a-f]+", "", repr(setting))


def _rehearsal_digest(setup: Setup, counts: tuple[int, int]) -> str | None:
    rehearse = functools.partial(_rehearsal, setup, counts)
    try:
        trace = jax.make_jaxpr(rehearse)(np.zeros((), setup.space.dtype))
    except Exception:  # the run itself shows the error, if it has one with its own constraints
        return None
    return outline_of(trace, _described)


def is_users(algorithm: Algorithm) -> bool:
    return not type(algorithm).__module__.startswith("jaxdsa.")


def as_it_is_now(
    algorithm: Algorithm, space: Space, traits: Traits, counts: tuple[int, int] | None = None
) -> Algorithm:
    """Copy a user's algorithm, with the digest of its code on problems of this form.

    Programs are kept by an algorithm's pytree, so those of its earlier code do not serve the copy.
    If it cannot be traced, no earlier program serves it.
    """
    if not is_users(algorithm):
        return algorithm
    setup = Setup(algorithm, space, traits)
    possible = _COUNTS if traits.constrained else [(0, 0)]
    with working_precision(space.dtype):
        each = [_rehearsal_digest(setup, one) for one in ([counts] if counts else possible)]
    if None not in each:
        return with_trace_digest(algorithm, digest(each))
    lasting = digest([*each, bytecode_digest(algorithm)])
    return with_trace_digest(algorithm, f"{lasting}{_ONLY_NOW}{uuid.uuid4()}")


def with_trace_digest(algorithm: Algorithm, found: str | None) -> Algorithm:
    copied = copy.copy(algorithm)
    vars(copied)["_trace_digest"] = found
    return copied


def identity_of(algorithm: Algorithm) -> AlgorithmIdentity | None:
    """Identify what `as_it_is_now` gave. jaxdsa's own algorithms have a revision instead."""
    if algorithm._trace_digest is None:
        return None
    lasting, untraced, _ = algorithm._trace_digest.partition(_ONLY_NOW)
    # The driver draws the first points, so no trace shows how they are drawn.
    found = digest([lasting, algorithm.start, *jax.tree.leaves(algorithm)])
    identity = AlgorithmIdentity(
        digest=found, under=f"JAX {jax.__version__} and jaxdsa {__version__}"
    )
    if untraced:
        identity["untraced"] = True
    return identity


def is_from_this_jax(stored: AlgorithmIdentity) -> bool:
    return stored["under"].startswith(f"JAX {jax.__version__} ")


def identity_of_rival(solve: object) -> AlgorithmIdentity | None:
    found, under = bytecode_digest(solve), f"Python {sys.version_info[0]}.{sys.version_info[1]}"
    return None if found is None else AlgorithmIdentity(digest=found, under=under)


def is_same(stored: AlgorithmIdentity | None, now: AlgorithmIdentity | None) -> bool | None:
    """Say whether two identities are of one algorithm, or give None where that cannot be told."""
    if stored is None or now is None:
        return True if stored is now else None
    if stored["digest"] == now["digest"]:
        return None if stored.get("untraced") else True
    return False if stored["under"] == now["under"] else None


def why_unchecked(stored: AlgorithmIdentity | None) -> str:
    if stored is None:
        return "was stored with no record of what its code did"
    if stored.get("untraced"):
        return "cannot be traced apart from its problem, so an edit of its data would go unseen"
    return f"was stored under {stored['under']}, so its code cannot be compared with today's"
