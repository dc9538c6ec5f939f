"""A problem as compiled programs take it: arrays and traces, with no user's object in it."""

import dataclasses
import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._jax.static import static_field
from jaxdsa._jax.tracing import Traced, equations
from jaxdsa._problem import chunks
from jaxdsa._problem.constraints import Levels
from jaxdsa._problem.faithful import trace_faithfully
from jaxdsa._problem.numbers import WrongShape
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
    """By the size of the batch; or one trace, of one point, if `fun` is not vectorized."""
    levels: Traced | None
    chunk_size: int | None = static_field()

    def evaluate(self, points: Array, keys: Array, swarms: int = 1) -> tuple[Array, Levels | None]:
        """At (B, D) points with (B, 2) keys, in chunks that suit `swarms` side by side."""
        with jax.named_scope("objective"):
            given = keys if self.traits.keyed else None
            if _ONE_POINT in self.values:
                each = jax.vmap(self.values[_ONE_POINT])
                values = chunks.map_in_chunks(each, (points, given), self.chunk_size, swarms)
            else:
                values = self.values[len(points)](points, given)
            if self.levels is None:
                return values, None
            each = jax.vmap(self.levels)
            return values, chunks.map_in_chunks(each, (points,), self.chunk_size, swarms)

    @property
    def calls_the_host(self) -> bool:
        operations = (equations(one.operations.jaxpr) for one in self.values.values())
        return any(
            "callback" in step.primitive.name or "ffi" in step.primitive.name
            for steps in operations
            for step in steps
        )

    @property
    def counts(self) -> tuple[int, int]:
        """Of inequalities and equalities."""
        return (0, 0) if self.levels is None else self.levels.shapes.counts


@dataclasses.dataclass(frozen=True)
class Tracer:
    """Traces a user's functions as they are now."""

    objective: Objective
    space: Space
    traits: Traits
    chunk_size: int | None

    def problem(
        self, batch_sizes: Callable[[TracedProblem], Iterable[int]], swarms: int = 1
    ) -> TracedProblem:
        """`batch_sizes` is asked only for a vectorized function, which is traced at each."""
        levels = None
        if self.traits.constrained:
            levels = trace_faithfully(
                self._functions, lambda xp, _, x: self.objective.levels(xp, x), (), self._point
            )
        problem = TracedProblem(self.space, self.traits, {}, levels, self.chunk_size)
        if self.objective.vectorized:
            values = {size: self._batch(size, swarms) for size in batch_sizes(problem)}
        else:
            values = {_ONE_POINT: self._trace(self._value, self._point, self._key)}
        return dataclasses.replace(problem, values=values)

    def one_point(self) -> Traced:
        """`(point, key)` to the value and the levels, with this call's rules for derivatives."""
        return self._trace(self._outcome, self._point, self._key)

    def derivatives(self) -> Traced:
        """`(point, key)` to the value, its gradient, the levels and their Jacobians."""

        def differentiate(args: PyTree, point: Array, key: Array | None) -> PyTree:
            value = jax.value_and_grad(functools.partial(self._single_value, jnp, args))(point, key)
            if not self.traits.constrained:
                return *value, None, None
            jacobians, levels = jax.jacrev(
                lambda point: (self.objective.levels(jnp, point),) * 2, has_aux=True
            )(point)
            return *value, levels, jacobians

        return Traced.of(differentiate, self.objective.args, self._point, self._key)

    def aux(self) -> Traced:
        """`(point, key)` to what `fun` returns beside its value."""

        def aux(args: PyTree, point: Array, key: Array | None) -> PyTree:
            objective = dataclasses.replace(self.objective, args=args)
            return objective.evaluate(jnp, point[None] if objective.vectorized else point, key)[1]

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

    def _trace(self, evaluation: Callable[..., PyTree], *sample: PyTree) -> Traced:
        return trace_faithfully(self._functions, evaluation, self.objective.args, *sample)

    def _value(
        self, xp: ArrayModule, args: PyTree, points: Numbers, key: Numbers | None
    ) -> Numbers:
        return dataclasses.replace(self.objective, args=args).evaluate(xp, points, key)[0]

    def _single_value(
        self, xp: ArrayModule, args: PyTree, point: Numbers, key: Numbers | None
    ) -> Numbers:
        if self.objective.vectorized:
            return self._value(xp, args, point[None], key)[0]
        return self._value(xp, args, point, key)

    def _outcome(
        self, xp: ArrayModule, args: PyTree, point: Numbers, key: Numbers | None
    ) -> PyTree:
        levels = self.objective.levels(xp, point) if self.traits.constrained else None
        return self._single_value(xp, args, point, key), levels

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
        """A square batch hides whether `fun` reads its candidates from rows or from columns."""
        points = jax.ShapeDtypeStruct((size, self.space.dim), self.space.dtype)
        try:
            Traced.of(functools.partial(self._value, jnp), self.objective.args, points, self._key)
        except WrongShape:
            raise
        except Exception:  # any other fault may be this size's alone
            return
