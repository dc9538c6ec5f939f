"""A problem as compiled programs take it: arrays and traces, with no user's object in it."""

import dataclasses
import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._jax.control import anywhere
from jaxdsa._jax.precision import full_products
from jaxdsa._jax.static import static_field
from jaxdsa._jax.tracing import Traced
from jaxdsa._problem import chunks
from jaxdsa._problem.constraints import Levels, check_tolerance_fits, joined
from jaxdsa._problem.cost import cost_of, pays_by_row
from jaxdsa._problem.faithful import trace_faithfully
from jaxdsa._problem.numbers import IN_ROWS, WrongShape
from jaxdsa._problem.objective import Objective, Traits
from jaxdsa._problem.space import Space
from jaxdsa._types import ArrayModule, Function, Numbers, PyTree

_ONE_POINT = 0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TracedProblem:
    space: Space
    traits: Traits
    values: dict[int, Traced]
    """A trace for each size of batch; or one trace, of one point, if `fun` is not vectorized.

    Each gives values, or under `has_constraints` a pair of values and levels.
    """
    levels: Traced | None
    """The trace of the constraints that are apart from `fun`."""
    chunk_size: int | None = static_field()
    forward: bool = static_field(False)
    """True if the problem is differentiated in forward mode."""
    by_row: bool = static_field(False)
    """True if a CPU evaluates one row at a time, so that it can skip those that are not wanted.

    Then it does so in every batch. A row's value in a whole batch would round otherwise, and the
    default would take that for an objective that moves.
    """

    def evaluate(self, points: Array, keys: Array, swarms: int = 1) -> tuple[Array, Levels | None]:
        """Evaluate (B, D) points with (B, 2) keys, in chunks that suit `swarms` side by side."""
        with jax.named_scope("objective"):
            given = keys if self.traits.keyed else None
            if _ONE_POINT in self.values:
                each = jax.vmap(self.values[_ONE_POINT])
                values = chunks.map_in_chunks(each, (points, given), self.chunk_size, swarms)
            else:
                values = self.values[len(points)](points, given)
            values, own = values if isinstance(values, tuple) else (values, None)
            if self.levels is None:
                return values, own
            separate = chunks.map_in_chunks(
                jax.vmap(self.levels), (points,), self.chunk_size, swarms
            )
            return values, joined(jnp, [own, separate])

    def evaluate_wanted(
        self, points: Array, keys: Array, wanted: Array, swarms: int = 1
    ) -> tuple[Array, Levels | None]:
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
            size, dtype = len(points), points.dtype
            levels = Levels(*(jnp.zeros((size, count), dtype) for count in self.counts))
            blank = jnp.zeros(size, dtype), levels if self.traits.constrained else None
            return lax.while_loop(lambda turn: anywhere(turn[0]), with_next_row, (wanted, blank))[1]

        return self.by_platform(by_row, lambda: self.evaluate(points, keys, swarms))

    def by_platform(self, on_cpu: Callable[[], PyTree], otherwise: Callable[[], PyTree]) -> PyTree:
        """One of two ways to evaluate. JAX cannot `vmap` a branch that holds an `io_callback`."""
        traces = [*self.values.values(), *self.traces]
        if any("io_callback" in one.operations.primitives for one in traces):
            return on_cpu()
        return lax.platform_dependent(cpu=on_cpu, default=otherwise)

    def differentiate(self, point: Array, key: Array | None) -> tuple[Array, Levels | None, Array]:
        """One point's value and levels, and their Jacobian as (D, 1 + levels)."""
        function = type(self)._with_jacobian
        if self.is_plain:  # the guard takes only pytrees
            for trace in self.traces:
                function = trace.guarded(function)
        with full_products():
            return function(self, point, key)

    def _with_jacobian(self, point: Array, key: Array | None) -> tuple[Array, Levels | None, Array]:
        def outputs(point: Array) -> tuple[Array, PyTree]:
            keys = jnp.zeros((1, 2), np.uint32) if key is None else key[None]
            found = jax.tree.map(lambda rows: rows[0], self.evaluate(point[None], keys))
            return jnp.concatenate([found[0][None], *(found[1] or ())]), found

        if self.traits.constrained:
            mode = jax.jacfwd if self.forward else jax.jacrev
            jacobian, (value, levels) = mode(outputs, has_aux=True)(point)
            return value, levels, jacobian.T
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
        costs = [cost_of(self.values[size], None if size == _ONE_POINT else size)]
        return pays_by_row(costs if self.levels is None else [*costs, cost_of(self.levels)])

    @property
    def traces(self) -> list[Traced]:
        """The traces that evaluate one point."""
        single = self.values.get(_ONE_POINT) or self.values.get(1)
        return [one for one in (single, self.levels) if one is not None]

    @property
    def calls_the_host(self) -> bool:
        names = (name for one in self.values.values() for name in one.operations.primitives)
        return any("callback" in name or "ffi" in name for name in names)

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of inequalities and of equalities."""
        returned = next((one.shapes for one in self.values.values()), None)
        own = returned[1].counts if isinstance(returned, tuple) else (0, 0)
        separate = (0, 0) if self.levels is None else self.levels.shapes.counts
        return own[0] + separate[0], own[1] + separate[1]


@dataclasses.dataclass(frozen=True)
class Tracer:
    """A tracer of a user's functions, as they are now."""

    objective: Objective
    space: Space
    traits: Traits
    chunk_size: int | None

    def problem(
        self, batch_sizes: Callable[[TracedProblem], Iterable[int]], swarms: int = 1
    ) -> TracedProblem:
        """Trace the problem.

        `batch_sizes` is asked only for a vectorized function, traced at each.
        """
        levels = None
        if self.objective.constraints:
            levels = trace_faithfully(
                self._functions, lambda xp, _, x: self.objective.levels(xp, x), (), self._point
            )
        problem = TracedProblem(self.space, self.traits, {}, levels, self.chunk_size)
        if not self.objective.vectorized:
            values = {_ONE_POINT: self._trace(self._value, self._point, self._key)}
        else:
            # One row gives the number of constraints, and shows any that come in columns.
            first = {1: self._batch(1, swarms)} if self.objective.gives_levels else {}
            sizes = batch_sizes(self._counted(dataclasses.replace(problem, values=first)))
            values = {size: first.get(size) or self._batch(size, swarms) for size in sizes}
        problem = dataclasses.replace(problem, values=values)
        return problem if self.objective.vectorized else self._counted(problem)

    def one_point(self) -> Traced:
        """Trace `(point, key)` to the value and the levels, with this call's derivative rules."""
        return self._trace(self._outcome, self._point, self._key)

    def with_single_rows(self, problem: TracedProblem) -> TracedProblem:
        """Make the problem able to evaluate a batch of one point."""
        if _ONE_POINT in problem.values or 1 in problem.values:
            return problem
        return dataclasses.replace(problem, values=problem.values | {1: self._batch(1, 1)})

    def fit_outputs(self) -> Traced:
        """Trace a point to its residuals, inequalities and equalities."""

        def outputs(args: PyTree, point: Array) -> PyTree:
            return dataclasses.replace(self.objective, args=args).fit_outputs(jnp, point)

        return Traced.of(outputs, self.objective.args, self._point)

    def aux(self) -> Traced:
        """Trace `(point, key)` to what `fun` returns beside its value."""

        def aux(args: PyTree, point: Array, key: Array | None) -> PyTree:
            return dataclasses.replace(self.objective, args=args).call_one(jnp, point, key).aux

        return Traced.of(aux, self.objective.args, self._point, self._key)

    @property
    def _functions(self) -> list[Function]:
        return [self.objective.fun, *(constraint.fun for constraint in self.objective.constraints)]

    @property
    def _point(self) -> Numbers:
        return self.space.probes(1)[0]

    @property
    def _key(self) -> np.ndarray | None:
        return np.zeros(2, np.uint32) if self.traits.keyed else None

    def _counted(self, problem: TracedProblem) -> TracedProblem:
        check_tolerance_fits(self.objective.tolerance_shape, problem.counts[1])
        return problem

    def _trace(self, evaluation: Callable[..., PyTree], *sample: PyTree) -> Traced:
        return trace_faithfully(self._functions, evaluation, self.objective.args, *sample)

    def _value(
        self, xp: ArrayModule, args: PyTree, points: Numbers, key: Numbers | None
    ) -> Numbers:
        value, own, _ = dataclasses.replace(self.objective, args=args).call(xp, points, key)
        return value if own is None else (value, own)

    def _outcome(
        self, xp: ArrayModule, args: PyTree, point: Numbers, key: Numbers | None
    ) -> PyTree:
        return dataclasses.replace(self.objective, args=args).outcome(xp, point, key)[:2]

    def _batch(self, size: int, swarms: int) -> Traced:
        def values(xp: ArrayModule, args: PyTree, points: Numbers, keys: Numbers | None) -> Numbers:
            def chunk(points: Numbers, keys: Numbers | None) -> Numbers:
                return self._value(xp, args, points, None if keys is None else keys[0])

            if xp is np:
                return chunk(points, keys)
            return chunks.map_in_chunks(chunk, (points, keys), self.chunk_size, swarms)

        if size == self.space.dim > 1:
            self._check_takes_rows(size + 1)
        point = self._point
        points = point[None] + np.zeros((size, 1), self.space.dtype)
        return self._trace(
            values, points, None if self._key is None else np.zeros((size, 2), np.uint32)
        )

    def _check_takes_rows(self, size: int) -> None:
        """Check that `fun` reads candidates from rows, which a square batch would hide."""
        points = jax.ShapeDtypeStruct((size, self.space.dim), self.space.dtype)
        try:
            Traced.of(functools.partial(self._value, jnp), self.objective.args, points, self._key)
        except WrongShape:
            raise
        except Exception as error:  # any other fault may be this size's alone
            if self._takes_columns(size):
                raise WrongShape(f"fun takes its candidates in columns. {IN_ROWS}") from error

    def _takes_columns(self, size: int) -> bool:
        def in_columns(args: PyTree, points: Array, key: Array | None) -> PyTree:
            objective = dataclasses.replace(self.objective, args=args)
            returned = objective.fun(points, *objective.trailing_arguments(key))
            return objective.read(jnp, returned, size, points.dtype).value

        points = jax.ShapeDtypeStruct((self.space.dim, size), self.space.dtype)
        try:
            Traced.of(in_columns, self.objective.args, points, self._key)
        except Exception:
            return False
        return True
