"""The arrays that a study keeps of its finished swarms."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.history import Run, continued, entry_of, slot_of
from jaxdsa._core.state import answer_of
from jaxdsa._problem.layout import array_module
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._stages.stage import Termination
from jaxdsa._studies.record import Part
from jaxdsa._types import Numbers

FEWEST_DRAWS = 8
"""With fewer fresh draws, a standard error is itself too uncertain to be given."""


def outcome_of(run: Run, termination: Termination) -> dict[str, Numbers]:
    """Give a run's arrays, with one swarm in each row. It works in a trace and on the host."""
    states, answer, history = run.states, answer_of(run.states), run.history._asdict()
    xp = array_module(answer.value)
    # A swarm's entries from its last loop on hold its answer, whatever its company did meanwhile.
    is_last = run.history.nit >= states.nit[None]
    for name, last in zip(("best", "nfev"), entry_of(states), strict=False):
        history[name] = xp.where(is_last, last[None], history[name])
    outcome = {f"history_{name}": rows.T for name, rows in history.items() if rows is not None}
    outcome |= {"best": answer.value, "x": answer.point, "nan_count": states.nan_count}
    if answer.violation is not None:
        outcome["violation"] = answer.violation
    if (estimate := termination.estimate) is not None:
        outcome["standard_error"] = xp.where(estimate.count < FEWEST_DRAWS, np.nan, estimate.error)
    return outcome | {"nfev": states.nfev, "nit": states.nit}


def as_part(outcome: Part, rows: np.ndarray, repeats: np.ndarray) -> Part:
    """Label the swarms, and end their histories where the longest run does."""
    part = dict(outcome)
    lasts = [slot_of(loops) for loops in part["nit"].tolist()]
    for name in part:
        if name.startswith("history"):
            runs = zip(part[name], lasts, strict=True)
            part[name] = np.stack([continued(run, last, max(lasts) + 1) for run, last in runs])
    return part | {"row": rows, "repeat": repeats}


def constraints_at(problem: TracedProblem, points: Array) -> dict[str, Array]:
    """Evaluate the constraints, unless that takes an objective that is noisy or calls the host."""
    if not any(isinstance(one.shapes, tuple) for one in problem.values.values()):
        return (
            {} if problem.constraints is None else jax.vmap(problem.constraints)(points)._asdict()
        )
    if problem.traits.keyed or problem.calls_the_host:
        return {}

    def at(point: Array) -> dict[str, Array]:
        _, constraints = TracedProblem.evaluate(problem, point[None], jnp.zeros((1, 2), np.uint32))
        assert constraints is not None
        return {name: rows[0] for name, rows in constraints._asdict().items()}

    return jax.vmap(at)(points)
