"""Probes of whether the user's JAX functions still give the values of a folder's runs."""

import warnings

import jax
import numpy as np

from jaxdsa._jax.devices import as_default
from jaxdsa._problem.objective import Objective
from jaxdsa._storage.fingerprints import Probe, same_values
from jaxdsa._studies.plan import Plan
from jaxdsa._studies.record import Part, StudyRecord
from jaxdsa._studies.tasks import Task

Probes = dict[str, list[list[str]]]
"""Each function's rows at the fixed points, by dimension, as text for JSON's sake."""


def _key(name: str, dim: int) -> str:
    return f"{name}, D={dim}"


def _probe(task: Task, objective: Objective) -> Probe:
    """Trace one function by itself, so that an error names it before any work is done."""
    name = task.function.name
    try:
        probe = Probe(objective)
    except Exception as error:
        cause = error.__cause__ or error
        raise ValueError(
            f"The function {name} fails on a traced point of shape ({objective.space.dim},). Write "
            "it with jax.numpy so that it returns one number, or set its 'jit' to False for plain "
            f"Python. {type(cause).__name__}: {''.join(str(cause).strip().splitlines()[:1])}"
        ) from error
    if task.is_noisy and not objective.traits.keyed:
        raise ValueError(
            f"{name} is noisy, but once compiled it would give the same value each time. Set its "
            "'jit' to False, or set 'stochastic' and draw from the key with jax.random."
        )
    return probe


class OwnFunctions:
    """The plan's JAX functions that are the user's, traced as they are now."""

    def __init__(self, plan: Plan, device: jax.Device | None) -> None:
        own = {(row.task, row.dim): None for row in plan.rows if row.task.jit and row.task.is_own}
        with as_default(device):
            self._probes = {
                _key(task.function.name, dim): _probe(task, task.objective(dim, plan.dtype))
                for task, dim in own
            }

    def probes(self) -> Probes:
        return {
            key: [list(map(repr, row)) for row in probe.rows.tolist()]
            for key, probe in self._probes.items()
        }

    def changed(self, stored: StudyRecord, probes: Probes) -> str | None:
        """Name the first function that gives other values now. Version 1 has no `probes`."""
        runs: dict[str, list[Part]] = {}
        for number, outcome in stored.outcomes.items():
            row = stored.study["rows"][number]
            runs.setdefault(_key(row["function"], row["dim"]), []).append(outcome)
        for key in (key for key in self._probes if key in runs):
            probe = self._probes[key]
            if key in probes and not same_values(np.array(probes[key], float), probe.rows):
                return key
            if not probe.objective.traits.keyed:
                answers = (
                    np.concatenate([one[name] for one in runs[key]]) for name in ("x", "best")
                )
                if not probe.still_gives(*answers):
                    return key
            elif key not in probes:
                warnings.warn(
                    f"The folder does not say what values the noisy function {key} gave. If it has "
                    "changed since, run the study into a new folder.",
                    stacklevel=2,
                )
        return None
