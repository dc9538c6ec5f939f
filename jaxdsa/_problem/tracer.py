"""Tracing a user's functions as they are now, and refusing a trace that is not what they do.

JAX runs the Python once, on a stand-in. A handler may swallow the error that the stand-in raises,
and noise from outside JAX is drawn once and then frozen. Either would be a wrong answer in silence.
"""

import contextlib
import dataclasses
import functools
import pickle
import random
import sys
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from types import FrameType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._checks import is_traced
from jaxdsa._jax.devices import usual_promotion
from jaxdsa._jax.operations import array_key, outline_of
from jaxdsa._jax.programs import signature
from jaxdsa._jax.sharding import automatically_sharded
from jaxdsa._jax.static import Split, is_data
from jaxdsa._jax.tracing import Traced
from jaxdsa._jax.versions import under_trace
from jaxdsa._problem.choices import name_at
from jaxdsa._problem.constraints import check_tolerance_fits
from jaxdsa._problem.numbers import IN_ROWS, WrongShape
from jaxdsa._problem.objective import Gradients, Objective
from jaxdsa._problem.traced import ONE_POINT, TracedProblem, map_in_chunks
from jaxdsa._types import ArrayModule, Function, Numbers, PyTree

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_CURE = "Write it with jax.numpy, or pass jit=False to run it as plain Python."

_MOST_TRACES = 20
"""A function that draws numbers is traced this often. A coin would pass once in a million."""
_MOST_COMPARED = 1024
_MOST_FORWARD = 400
"""Forward mode holds a copy of the objective's arrays for each variable, so unasked it serves only
so many."""
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random

Evaluation = Callable[..., PyTree]
"""A call of the user's functions, in the form `evaluation(xp, held, points, *more)`."""


def _is_from_tracing(error: BaseException) -> bool:
    immutable = isinstance(error, TypeError) and "JAX arrays are immutable" in str(error)
    return immutable or isinstance(error, _UNTRACEABLE)


@contextlib.contextmanager
def _tracing_errors() -> Iterator[list[bool]]:
    """Give a list that notes any of JAX's tracing errors that passes through others' code."""
    seen: list[bool] = []

    def in_frame(frame: FrameType, event: str, details: Any) -> Any:
        if event == "exception" and _is_from_tracing(details[1]):
            seen.append(True)
        return in_frame

    def on_call(frame: FrameType, event: str, details: Any) -> Any:
        if frame.f_globals.get("__name__", "").startswith("jax."):
            return None
        frame.f_trace_lines = False
        return in_frame

    debugger = sys.gettrace()  # it has seen the first trace, so it can miss this one
    sys.settrace(on_call)
    try:
        yield seen
    finally:
        sys.settrace(debugger)


def held_by(function: Any) -> Iterator[object]:
    """List what a function names, or a callable object holds. Nothing further is opened."""
    if isinstance(function, functools.partial):
        yield from (*function.args, *function.keywords.values(), *held_by(function.func))
        return
    yield from getattr(getattr(function, "__self__", function), "__dict__", {}).values()
    if hasattr(function, "__code__") and hasattr(function, "__globals__"):
        yield from map(function.__globals__.get, function.__code__.co_names)
        yield from function.__defaults__ or ()
        for cell in function.__closure__ or ():
            try:
                yield cell.cell_contents
            except ValueError:  # the variable is not yet assigned
                continue


class _Generators:
    """NumPy's and Python's global generators, and those in plain sight of the functions."""

    def __init__(self, functions: Iterable[Function], held: PyTree) -> None:
        near = [*jax.tree.leaves(held), *(one for fun in functions for one in held_by(fun))]
        self._own = [one for one in near if type(one) in _GENERATORS]
        self._last = self._states()

    def _states(self) -> object:
        return pickle.dumps((np.random.get_state(), self._own)), random.getstate()

    def have_moved(self) -> bool:
        """Say whether any generator has been drawn from since this was last asked."""
        before, self._last = self._last, self._states()
        return before != self._last


class _Constants:
    """The data that a traced function made or closed over. This keeps no array alive."""

    def __init__(self, traced: Traced, held: PyTree) -> None:
        made = traced.data[: len(traced.data) - len(Split.of(held, is_data).data)]
        self._arrays = [weakref.ref(one) for one in made if isinstance(one, jax.Array)]
        on_host = (one for one in made if not isinstance(one, jax.Array))
        self._samples = [one.flat[:: one.size // _MOST_COMPARED + 1].tobytes() for one in on_host]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Constants)
            and self._samples == other._samples
            and [id(one()) for one in self._arrays] == [id(one()) for one in other._arrays]
        )


def _same_data(first: Traced, second: Traced) -> bool:
    pairs = zip(first.data, second.data, strict=True)
    return all(a is b or is_traced((a, b)) or array_key(a) == array_key(b) for a, b in pairs)


def _check_repeatable(
    traced: Traced, trace_again: Callable[[], Traced], generators: _Generators
) -> None:
    """Refuse a function whose traces differ. Draws may agree, so it is traced while it draws."""
    outline = outline_of(traced.operations.jaxpr)
    for _ in range(_MOST_TRACES):
        again = trace_again()
        if outline_of(again.operations.jaxpr) != outline or not _same_data(traced, again):
            raise TypeError(
                "fun or a constraint changes from call to call, as with NumPy's random numbers, "
                "and compiling would freeze one draw. Pass jit=False and noisy=True, or "
                "stochastic=True and draw from the key with jax.random."
            )
        if not generators.have_moved():
            return


@functools.lru_cache(maxsize=1024)
def _passed(code: Hashable, operations: int) -> list[_Constants]:
    """The constants with which this code, with operations of this hash, last passed the checks."""
    return []


def _check_agrees(traced: Traced, evaluation: Evaluation, held: PyTree, *sample: PyTree) -> None:
    with jax.ensure_compile_time_eval():
        points, *more = sample
        compiled = traced(*sample)
        plain = evaluation(np, held, np.array(points), *jax.tree.map(jnp.asarray, more))
        pairs = zip(jax.tree.leaves(compiled), jax.tree.leaves(plain), strict=True)
        agree = all(np.allclose(*pair, rtol=1e-3, atol=1e-5, equal_nan=True) for pair in pairs)
    if not agree:
        raise TypeError(
            "fun or a constraint gives other values when JAX traces it than when it is called. "
            f"An except clause in it probably hides that JAX cannot trace it. {_CURE}"
        )


def trace_faithfully(
    functions: Iterable[Function], evaluation: Evaluation, held: PyTree, *sample: PyTree
) -> Traced:
    """Trace `evaluation`, which calls `functions`, at a `sample` whose points lie in the box."""

    def in_jax(held: PyTree, *arguments: PyTree) -> PyTree:
        xp: ArrayModule = jnp
        return evaluation(xp, held, *arguments)

    functions = list(functions)
    try:
        traced = Traced.of(in_jax, held, *sample)
    except (*_UNTRACEABLE, TypeError) as error:
        if not _is_from_tracing(error):
            raise
        raise TypeError(
            f"JAX cannot trace fun or a constraint (the cause is above). {_CURE}"
        ) from error
    code = tuple(getattr(one, "__code__", type(one).__qualname__) for one in functions)
    passed = _passed(code, hash(traced.operations))
    constants = _Constants(traced, held)
    again = functools.partial(Traced.of, in_jax, held, *sample, is_key=False)
    swallowed: list[bool] = []
    if passed != [constants]:
        # Watching for errors makes a trace three times as slow, and once is enough.
        with contextlib.nullcontext(swallowed) if passed else _tracing_errors() as swallowed:
            _check_repeatable(traced, again, _Generators(functions, held))
    if swallowed or not any(traced.varies):
        if not is_traced((traced, sample)):
            _check_agrees(traced, evaluation, held, *sample)
        elif swallowed and under_trace() and not any(traced.varies):
            raise TypeError(f"An except clause hides that JAX cannot trace fun. {_CURE}")
    passed[:] = [] if swallowed else [constants]
    return traced


class Tracer:
    """A tracer of a user's functions, as they are now."""

    def __init__(self, objective: Objective) -> None:
        for menu in objective.layout.labelled:
            raise ValueError(
                f"The Choice for {name_at(menu.keys)} has labels, which JAX cannot trace. Pass "
                "jit=False, or choose among numbers."
            )
        # A trace cannot skip a call. Whoever runs it drops the values of infeasible points.
        unskipping = dataclasses.replace(objective.traits, skip_infeasible=False)
        args = automatically_sharded(objective.args)
        self.objective = dataclasses.replace(objective, args=args, traits=unskipping)
        self.space, self.traits = objective.space, objective.traits
        self._functions = [objective.fun, *(one.fun for one in objective.separate_constraints)]
        self._point = self.space.probes(1)[0]
        self._key = np.zeros(2, np.uint32) if self.traits.keyed else None

    def problem(
        self, batch_sizes: Callable[[TracedProblem], Iterable[int]], swarms: int = 1
    ) -> TracedProblem:
        """Trace the problem.

        `batch_sizes` is asked only for a vectorized function, traced at each.
        """
        constraints = None
        if self.objective.separate_constraints:
            constraints = trace_faithfully(
                self._functions,
                lambda xp, _, x: self.objective.constraint_values(xp, x),
                (),
                self._point,
            )
        problem = TracedProblem(self.space, self.traits, {}, constraints, self.objective.chunk_size)
        if not self.objective.vectorized:
            values = {ONE_POINT: self._trace(self._value, self._point, self._key)}
        else:
            # One row gives the number of constraints, and shows any that come in columns.
            first = {1: self._batch(1, swarms)} if self.objective.returns_constraints else {}
            sizes = batch_sizes(self._counted(dataclasses.replace(problem, values=first)))
            values = {size: first.get(size) or self._batch(size, swarms) for size in sizes}
        problem = dataclasses.replace(problem, values=values)
        return problem if self.objective.vectorized else self._counted(problem)

    def one_point(self) -> Traced:
        """Trace `(point, key)` to the value and constraints, with this call's derivative rules."""
        return self._trace(self._outcome, self._point, self._key)

    def with_single_rows(self, problem: TracedProblem) -> TracedProblem:
        """Make the problem able to evaluate a batch of one point."""
        if ONE_POINT in problem.values or 1 in problem.values:
            return problem
        return dataclasses.replace(problem, values=problem.values | {1: self._batch(1, 1)})

    def fit_outputs(self, faithfully: bool = False) -> Traced:
        """Trace `Objective.fit_outputs`. One trace of the function in a call must be faithful."""

        def outputs(xp: ArrayModule, args: PyTree, point: Array) -> PyTree:
            return dataclasses.replace(self.objective, args=args).fit_outputs(xp, point)

        if faithfully:
            return self._trace(outputs, self._point)
        return Traced.of(functools.partial(outputs, jnp), self.objective.args, self._point)

    def aux(self) -> Traced:
        """Trace `(point, key)` to what `fun` returns beside its value."""

        def aux(args: PyTree, point: Array, key: Array | None) -> PyTree:
            return dataclasses.replace(self.objective, args=args).call_one(jnp, point, key).aux

        return Traced.of(aux, self.objective.args, self._point, self._key)

    def _counted(self, problem: TracedProblem) -> TracedProblem:
        check_tolerance_fits(self.traits.equality_tolerance, problem.counts[1])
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
            return map_in_chunks(chunk, (points, keys), self.objective.chunk_size, swarms)

        if size == self.space.dim > 1:
            self._check_takes_rows(size + 1)
        points = self._point[None] + np.zeros((size, 1), self.space.dtype)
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


@functools.lru_cache(maxsize=256)
def _faults(kind: Hashable) -> list[Exception | None]:
    """Give a cache for the error, if any, that differentiating a problem of this kind raises."""
    return []


def _fault(problem: TracedProblem) -> Exception | None:
    if any(trace.operations.rules_fail for trace in problem.traces):
        return ValueError("A custom rule for a derivative raises, or closes over fun's arguments")
    if not (known := _faults(signature(problem))):
        point = jax.ShapeDtypeStruct((problem.space.dim,), problem.space.dtype)
        try:
            with usual_promotion():
                jax.eval_shape(
                    lambda *given: TracedProblem.differentiate(*given),
                    *(problem, point, np.zeros(2, np.uint32)),
                )
            known.append(None)
        except Exception as error:  # JAX has no one kind of error for a missing rule
            known.append(error.with_traceback(None))
    return known[0]


def with_gradients(
    problem: TracedProblem, wanted: Gradients, needed_by: str | None, of_residuals: bool = False
) -> TracedProblem:
    """Give the problem JAX's derivatives if it has them. If they are insisted on, it must."""
    traits, fault = dataclasses.replace(problem.traits, gradients=wanted), None
    # Forward mode suits many residuals of few variables, and it passes through any loop.
    modes = [True, False] if traits.fitting or of_residuals else [False]
    if needed_by or problem.space.dim <= _MOST_FORWARD:
        modes.append(True)
    for forward in dict.fromkeys(modes):
        candidate = dataclasses.replace(problem, traits=traits, forward=forward)
        if (fault := _fault(candidate)) is None:
            return candidate
    if needed_by:
        raise ValueError(
            f"{needed_by} needs gradients, and JAX cannot differentiate fun or a constraint (the "
            f"cause is above). Leave {needed_by} out."
        ) from fault
    return problem
