"""A study's plain functions as one, so that one compiled program serves them all."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._jax.static import Static
from jaxdsa._problem.bounds import build_space
from jaxdsa._problem.numbers import as_values
from jaxdsa._problem.problem import Problem
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._problem.tracer import Tracer
from jaxdsa._studies.tasks import Task
from jaxdsa.functions._bbob import BBOBFormula
from jaxdsa.functions._bbob.formulas import FORMULAS
from jaxdsa.functions._bbob.instances import Instance
from jaxdsa.functions._benchmark import Benchmark, Displacement, displacement_of


class _Branch(NamedTuple):
    formula: Static
    noisy: bool
    rotated: bool
    takes_instance: bool

    @classmethod
    def of(cls, function: Benchmark) -> "_Branch":
        formula, rotated = function.formula, function.rotation_seed is not None
        if isinstance(formula, BBOBFormula):
            return cls(Static(FORMULAS[formula.number]), False, rotated, True)
        return cls(Static(formula), function.noisy, rotated, False)

    def value(
        self, x: Array, key: Array, displacement: Displacement, instance: Instance | None
    ) -> Array:
        point = displacement.undo(x, self.rotated)
        if self.takes_instance and instance is not None:
            return self.formula.value(point, instance) + instance.minimum[0]
        return as_values(jnp, self.formula.value(point, *[key] * self.noisy), None, x.dtype)


def _nothing(x: Array, *_: object) -> Array:
    """Fill a second branch, so that a lone function rounds as it does in company."""
    return jnp.zeros((), x.dtype)


class FunctionSet:
    """Several functions, traced once as they are now. A batch runs only its own branch."""

    def __init__(self, tasks: Iterable[Task], dim: int, dtype: np.dtype, noisy: bool) -> None:
        first, *others = (task.function for task in tasks)
        self._branches = tuple(dict.fromkeys(map(_Branch.of, (first, *others))))
        self._dim, self._dtype = dim, dtype
        self._blank = None
        if any(branch.takes_instance for branch in self._branches):
            self._blank = BBOBFormula(1, 1).data(dim).padded().astype(dtype)
        args = self._arguments(first)
        problem = Problem(self._value, first.bounds(dim), args=args, stochastic=True, dtype=dtype)
        traced = Tracer(problem._objective).problem(lambda _: ())
        self._traced = dataclasses.replace(
            traced, traits=dataclasses.replace(traced.traits, noisy=noisy)
        )

    def _value(self, x: Array, key: Array, choice: Array, *data: object) -> Array:
        # New function objects, or JAX would reuse its traces of an earlier study's.
        branches = [functools.partial(branch.value) for branch in self._branches]
        return lax.switch(choice, branches + [_nothing] * (len(branches) == 1), x, key, *data)

    def _arguments(self, function: Benchmark) -> tuple[np.int32, Displacement, Instance | None]:
        """Give a function's arguments. The instance is last, where each swarm's replaces it."""
        displacement = displacement_of(function, self._dim, self._dtype)
        if displacement.rotation is None and any(branch.rotated for branch in self._branches):
            displacement = displacement._replace(rotation=np.eye(self._dim, dtype=self._dtype))
        return np.int32(self._branches.index(_Branch.of(function))), displacement, self._blank

    def problem(self, function: Benchmark) -> TracedProblem:
        space, _ = build_space(function.bounds(self._dim), dtype=self._dtype)
        values = {
            size: one.holding(self._arguments(function))
            for size, one in self._traced.values.items()
        }
        return dataclasses.replace(self._traced, space=space, values=values)

    def instances(self, task: Task, repeats: np.ndarray) -> Instance | None:
        """Stack the instances' data, with one row for the swarm of each repeat."""
        if (blank := self._blank) is None:
            return None
        each = [
            formula.data(self._dim).padded() if isinstance(formula, BBOBFormula) else blank
            for formula in map(task.formula, repeats.tolist())
        ]
        return jax.tree.map(lambda *arrays: np.stack(arrays).astype(self._dtype), *each)
