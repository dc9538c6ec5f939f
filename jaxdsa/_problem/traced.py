"""A problem as compiled programs take it: arrays and traces, with no user's object in it.

A batch is evaluated a few candidates at a time where that bounds the objective's memory.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._jax.control import anywhere
from jaxdsa._jax.cost import cost_of, pays_by_row
from jaxdsa._jax.devices import full_products
from jaxdsa._jax.static import static_field
from jaxdsa._jax.tracing import Traced
from jaxdsa._jax.versions import equations
from jaxdsa._problem.constraints import ConstraintValues, joined
from jaxdsa._problem.objective import Traits
from jaxdsa._problem.residuals import reduced
from jaxdsa._problem.space import Space
from jaxdsa._types import PyTree

ONE_POINT = 0
CHUNK_BYTES = 256 * 2**20
"""The most that one intermediate array of the objective may take, over all swarms."""
CACHED_BYTES = 2**19
"""The most that a CPU makes of streamed rows at once, so that they stay in its cache.

It is tuned on tanh networks of 100,000 weights.
"""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedProblem:
    space: Space
    traits: Traits
    values: dict[int, Traced]
    """A trace for each size of batch; or one trace, of one point, if `fun` is not vectorized.

    Each gives values, or under `has_constraints` a pair of values and constraint values.
    """
    constraints: Traced | None
    """The trace of the constraints that are apart from `fun`."""
    chunk_size: int | None = static_field()
    forward: bool = static_field(False)
    """True if the problem is differentiated in forward mode."""
    by_row: bool = static_field(False)
    """True if a CPU evaluates one row at a time, so that it can skip those that are not wanted.

    Then it does so in every batch. A row's value in a whole batch would round otherwise, and the
    default would take that for an objective that moves.
    """

    def evaluate(
        self, points: Array, keys: Array, swarms: int = 1
    ) -> tuple[Array, ConstraintValues | None]:
        """Evaluate (B, D) points with (B, 2) keys, in chunks that suit `swarms` side by side."""
        with jax.named_scope("objective"):
            given = keys if self.traits.keyed else None
            if ONE_POINT in self.values:
                each = jax.vmap(self.values[ONE_POINT])
                values = map_in_chunks(each, (points, given), self.chunk_size, swarms)
            elif len(points) in self.values:
                values = self.values[len(points)](points, given)
            else:  # The polish of a fit has a batch of its own.
                rows = jax.vmap(self.values[1])(points[:, None], None)
                values = jax.tree.map(lambda each: each[:, 0], rows)
            values, own = values if isinstance(values, tuple) else (values, None)
            if self.constraints is None:
                return values, own
            separate = map_in_chunks(jax.vmap(self.constraints), (points,), self.chunk_size, swarms)
            return values, joined(jnp, [own, separate])

    def evaluate_wanted(
        self, points: Array, keys: Array, wanted: Array, swarms: int = 1
    ) -> tuple[Array, ConstraintValues | None]:
        """`evaluate`, where a row that is not `wanted` may get any value."""
        if not (self.by_row and self.is_plain):
            return self.evaluate(points, keys, swarms)

        def with_next_row(turn: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            left, found = turn
            number = left.argmax()
            row = jax.tree.map(lambda rows: jnp.asarray(rows)[number][None], (points, keys))
            this = jnp.arange(len(left), dtype=number.dtype) == number

            def written(new: Array, old: Array) -> Array:
                return jnp.where(this.reshape(-1, *[1] * (old.ndim - 1)), new, old)

            return left & ~this, jax.tree.map(written, self.evaluate(*row), found)

        def by_row() -> PyTree:
            like = jax.eval_shape(
                self.evaluate, *jax.tree.map(lambda rows: rows[:1], (points, keys))
            )
            blank = jax.tree.map(
                lambda row: jnp.zeros_like(row, shape=(len(points), *row.shape[1:])), like
            )
            return lax.while_loop(lambda turn: anywhere(turn[0]), with_next_row, (wanted, blank))[1]

        return self.by_platform(by_row, lambda: self.evaluate(points, keys, swarms))

    def by_platform(self, on_cpu: Callable[[], PyTree], otherwise: Callable[[], PyTree]) -> PyTree:
        """One of two ways to evaluate. JAX cannot `vmap` a branch that holds an `io_callback`."""
        traces = [*self.values.values(), *self.traces]
        if any("io_callback" in one.operations.primitives for one in traces):
            return on_cpu()
        return lax.platform_dependent(cpu=on_cpu, default=otherwise)

    def differentiate(
        self, point: Array, key: Array | None
    ) -> tuple[Array, ConstraintValues | None, Array]:
        """One point's value and constraint values, and their Jacobian, which a fit reduces."""
        function = type(self)._with_jacobian
        if self.is_plain:  # the guard takes only pytrees
            for trace in self.traces:
                function = trace.guarded(function)
        with full_products():
            return function(self, point, key)

    def _with_jacobian(
        self, point: Array, key: Array | None
    ) -> tuple[Array, ConstraintValues | None, Array]:
        def outputs(point: Array) -> tuple[Array, PyTree]:
            keys = jnp.zeros((1, 2), np.uint32) if key is None else key[None]
            found = jax.tree.map(lambda rows: rows[0], self.evaluate(point[None], keys))
            value = [] if self.traits.fitting else [found[0][None]]
            return jnp.concatenate([*value, *(found[1] or ())]), found

        if self.traits.constrained or self.traits.fitting or self.forward:
            mode = jax.jacfwd if self.forward else jax.jacrev
            jacobian, (value, constraints) = mode(outputs, has_aux=True)(point)
            if self.traits.fitting:
                return value, None, reduced(jnp, constraints.equalities, jacobian.T)
            return value, constraints, jacobian.T
        value, gradient = jax.value_and_grad(lambda point: outputs(point)[1][0])(point)
        return value, None, gradient[:, None]

    @property
    def is_plain(self) -> bool:
        """True unless this is a subclass, which shares a batch among devices or among functions."""
        return type(self) is TracedProblem

    @property
    def pays_by_row(self) -> bool:
        """True if rows are costly, and hardly cheaper in a batch than one at a time."""
        size = max(self.values)
        costs = [cost_of(self.values[size], None if size == ONE_POINT else size)]
        return pays_by_row(
            costs if self.constraints is None else [*costs, cost_of(self.constraints)]
        )

    @property
    def traces(self) -> list[Traced]:
        """The traces that evaluate one point."""
        single = self.values.get(ONE_POINT) or self.values.get(1)
        return [one for one in (single, self.constraints) if one is not None]

    @property
    def calls_the_host(self) -> bool:
        names = (name for one in self.values.values() for name in one.operations.primitives)
        return any("callback" in name or "ffi" in name for name in names)

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of inequalities and of equalities."""
        returned = next((one.shapes for one in self.values.values()), None)
        has_own = isinstance(returned, tuple) and not self.traits.fitting
        own = returned[1].counts if returned and has_own else (0, 0)
        separate = (0, 0) if self.constraints is None else self.constraints.shapes.counts
        return own[0] + separate[0], own[1] + separate[1]


def even_size(count: int, most: int) -> int:
    """The size of the fewest equal chunks that hold `count` rows, with at most `most` in each."""
    return math.ceil(count / math.ceil(count / max(most, 1)))


def map_by_number(function: Callable[[Array], PyTree], count: int, size: int) -> PyTree:
    """`function(numbers)` for `count` rows, `size` at a time. The last row fills the last chunk."""
    if size >= count:
        return function(jnp.arange(count, dtype=np.int32))

    def chunk(first: Array) -> PyTree:
        return function(jnp.minimum(first + jnp.arange(size, dtype=np.int32), count - 1))

    stacked = jax.lax.map(chunk, jnp.arange(0, count, size, dtype=np.int32))
    padded = math.ceil(count / size) * size
    return jax.tree.map(lambda rows: rows.reshape(padded, *rows.shape[2:])[:count], stacked)


def _largest_array(jaxpr: Any) -> int:
    """Bytes in the largest array that a traced function makes."""
    made: list[Any] = [
        variable.aval for equation in equations(jaxpr) for variable in equation.outvars
    ]
    sizes = [math.prod(a.shape) * a.dtype.itemsize for a in made if hasattr(a, "dtype")]
    return max(sizes, default=0)


def map_in_chunks(
    function: Callable[..., Any], batch: tuple[Any, ...], chunk_size: int | None, swarms: int
) -> Any:
    """Call `function(*batch)`, a few rows at a time if all at once would pass `CHUNK_BYTES`."""
    count = len(batch[0])
    if chunk_size is None:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*batch)
        chunk_size = max(1, count * CHUNK_BYTES // max(1, swarms * _largest_array(traced)))
        if chunk_size >= count:  # reuse the trace
            outputs = jax.extend.core.jaxpr_as_fun(traced)(*jax.tree.leaves(batch))
            return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
    if chunk_size >= count:
        return function(*batch)
    whole = count - count % chunk_size
    chunks = jax.tree.map(lambda rows: rows[:whole].reshape(-1, chunk_size, *rows.shape[1:]), batch)
    stacked = jax.lax.map(lambda chunk: function(*chunk), chunks)
    results = jax.tree.map(lambda rows: rows.reshape(whole, *rows.shape[2:]), stacked)
    if whole == count:
        return results
    rest = function(*jax.tree.map(lambda rows: rows[whole:], batch))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), results, rest)
