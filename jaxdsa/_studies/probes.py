"""Probes of whether the user's JAX functions still give the values of a folder's runs."""

import warnings

import numpy as np

from jaxdsa._jax.tracing import Traced
from jaxdsa._problem.problem import Problem, tracer_of
from jaxdsa._storage.fingerprints import PROBES, same_values, values_at
from jaxdsa._studies.plan import Plan
from jaxdsa._studies.record import Part, StudyRecord
from jaxdsa._studies.tasks import Task

Probes = dict[str, list[list[str]]]
"""Each function's value and levels at the fixed points, by dimension, as text for JSON's sake."""


def _key(name: str, dim: int) -> str:
    return f"{name}, D={dim}"


def _traced(task: Task, problem: Problem) -> Traced:
    """Trace one function by itself, so that an error names it before any work is done."""
    name = task.function.name
    try:
        traced = tracer_of(problem).one_point()
    except Exception as error:
        cause = error.__cause__ or error
        raise ValueError(
            f"The function {name} fails on a traced point of shape ({problem.space.dim},). Write "
            "it with jax.numpy so that it returns one number, or set its 'jit' to False for plain "
            f"Python. {type(cause).__name__}: {''.join(str(cause).strip().splitlines()[:1])}"
        ) from error
    if task.is_noisy and not problem.stochastic:
        raise ValueError(
            f"{name} is noisy, but once compiled it would give the same value each time. Set its "
            "'jit' to False, or set 'stochastic' and draw from the key with jax.random."
        )
    return traced


class OwnFunctions:
    """The plan's JAX functions that are the user's, traced as they are now."""

    def __init__(self, plan: Plan) -> None:
        own = {(row.task, row.dim): None for row in plan.rows if row.task.jit and row.task.is_own}
        self._functions: dict[str, tuple[Problem, Traced]] = {}
        for task, dim in own:
            problem = task.problem(dim, plan.dtype)
            self._functions[_key(task.function.name, dim)] = problem, _traced(task, problem)

    def _values(self, key: str, points: np.ndarray | None = None) -> np.ndarray:
        problem, traced = self._functions[key]
        points = problem.space.probes(PROBES) if points is None else points
        return values_at(traced, points, problem.stochastic)

    def probes(self) -> Probes:
        return {
            key: [list(map(repr, row)) for row in self._values(key).tolist()]
            for key in self._functions
        }

    def _agrees(self, key: str, outcomes: list[Part]) -> bool:
        """Compare values at some best points, where an edit near the optimum would show."""
        points, values = (np.concatenate([one[name] for one in outcomes]) for name in ("x", "best"))
        seen = np.flatnonzero(~np.isnan(values))
        if not len(seen):
            return True
        chosen = seen[np.argsort(values[seen])][np.linspace(0, len(seen) - 1, PROBES).astype(int)]
        now, typical = self._values(key, points[chosen])[:, :1], self._values(key)[:, :1]
        return same_values(values[chosen, None], now, typical)

    def changed(self, stored: StudyRecord, probes: Probes) -> str | None:
        """Name the first function that gives other values now.

        Version 1 folders have no `probes`.
        """
        runs: dict[str, list[Part]] = {}
        for number, outcome in stored.outcomes.items():
            row = stored.study["rows"][number]
            runs.setdefault(_key(row["function"], row["dim"]), []).append(outcome)
        for key in (key for key in self._functions if key in runs):
            if key in probes and not same_values(np.array(probes[key], float), self._values(key)):
                return key
            if not self._functions[key][0].stochastic:
                if not self._agrees(key, runs[key]):
                    return key
            elif key not in probes:
                warnings.warn(
                    f"The folder does not say what values the noisy function {key} gave. If it has "
                    "changed since, run the study into a new folder.",
                    stacklevel=2,
                )
        return None
