"""The last stage: one more evaluation at the answer, as a single point.

It fetches `aux`, which the search then never has to carry. It also shows whether a Python
objective and its constraints pass something to each other, which in a batch is another point's.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxdsa._core.history import with_entry
from jaxdsa._core.ranking import ranked_violation
from jaxdsa._core.state import State, answer_of, side_key, with_answer, with_evaluations
from jaxdsa._jax import programs
from jaxdsa._jax.random import Words
from jaxdsa._jax.tracing import Traced
from jaxdsa._jax.versions import under_trace
from jaxdsa._problem.constraints import ConstraintValues
from jaxdsa._problem.objective import Objective
from jaxdsa._problem.tracer import Tracer
from jaxdsa._problem.trials import Trial, described
from jaxdsa._stages.sequence import Outcome
from jaxdsa._stages.stage import Budget
from jaxdsa._types import Numbers, PyTree
from jaxdsa._worker_calls import timed

_ROUNDING, _SLIGHT = 1e-6, 1e-3
"""A change counts if it passes these shares of the number, and of the starting values' spread."""


class Checked(NamedTuple):
    outcome: Outcome
    aux: PyTree = None
    stale: Numbers = False
    """True if each swarm's value or constraints turned out to be another point's."""


def with_extra_evaluations(outcome: Outcome, nfev: Numbers, njev: Numbers = 0) -> Outcome:
    """Add to an outcome the evaluations that were made outside the driver."""
    run = outcome.run
    states = with_evaluations(run.states, nfev, njev)
    return outcome._replace(run=with_entry(run._replace(states=states)))


def _aux_at_each(aux: Traced, points: Numbers, keys: Words | None) -> PyTree:
    return jax.vmap(aux)(points, keys)


def _aux_at_first(aux: Traced, points: Numbers, keys: Words | None) -> PyTree:
    return aux(points[0], None if keys is None else keys[0])


def checked_in_jax(
    outcome: Outcome, objective: Objective, single: bool, trials: list[Trial] | None
) -> Checked:
    """Fetch the aux, with an axis for repeats. A traced function stores nothing to be checked."""
    if not objective.has_aux:
        return Checked(outcome)
    states, evaluate = outcome.run.states, _aux_at_first if single else _aux_at_each
    keys = side_key(states) if objective.traits.keyed else None
    arguments = Tracer(objective).aux(), answer_of(states).point, keys
    aux = evaluate(*arguments) if under_trace() else programs.call(evaluate, *arguments)
    if trials is not None:  # Only the aux is worked out, so a value is known only without noise.
        points, values, _ = answer_of(states)
        values = values + (np.nan if objective.traits.noisy else 0)
        trials += (
            Trial(*one, None) for one in zip(range(len(values)), points, values, strict=True)
        )
    return Checked(with_extra_evaluations(outcome, np.int32(1)), aux)


def _are_equal(first: ConstraintValues, second: ConstraintValues) -> bool:
    pairs = zip(first, second, strict=True)
    return all(a.shape == b.shape and np.allclose(a, b, 1e-9, 0, True) for a, b in pairs)


def _is_another(value: float, recorded: float, states: State, repeat: int) -> bool:
    """Tell whether two values of one point differ by enough to have misled the search."""
    survey = states._survey
    with np.errstate(invalid="ignore"):
        spread = 0 if survey is None else np.nan_to_num(abs(survey.highest[repeat] - recorded))
        return bool(abs(value - recorded) > _ROUNDING * abs(recorded) + _SLIGHT * spread)


def checked_in_python(
    outcome: Outcome,
    objective: Objective,
    budget: Budget,
    single: bool,
    trials: list[Trial] | None = None,
) -> Checked:
    """Evaluate each answer once more.

    The aux is a list with repeats, and None if there is no call.
    """
    states, traits = outcome.run.states, objective.traits
    if not objective.has_aux and not objective.separate_constraints:
        return Checked(outcome)
    answer, keys = answer_of(states), side_key(states) if traits.keyed else None
    values, violations = (np.array(part) for part in (answer.value, answer.violation))
    found: list[PyTree] = [None] * len(values)
    called, stale = np.zeros_like(states.nfev), np.zeros(len(values), bool)
    for repeat, point in enumerate(answer.point):
        before = objective.constraint_values(np, point)
        is_skipped = traits.skip_infeasible and not before.allow_objective
        if is_skipped or states.nfev[repeat] >= budget.total:
            continue
        key = None if keys is None else keys[repeat]
        returned, seconds, error = timed(objective.skips_errors, objective.call_one, np, point, key)
        value, own, found[repeat] = returned or (np.nan, None, None)
        called[repeat] = 1
        if trials is not None:
            levels = returned and objective.joined_constraints(np, own, before)
            trials.append(Trial(repeat, point, value, levels, seconds, described(error)))
        if error is not None or not objective.separate_constraints:
            continue
        if not traits.noisy and _is_another(value, values[repeat], states, repeat):
            stale[repeat], values[repeat] = True, value
        after = objective.constraint_values(np, point)
        constraints = objective.joined_constraints(np, own, after) or after
        violation = ranked_violation(
            np, value, constraints.violation(np, traits.equality_tolerance)
        )
        is_recorded = own is not None or np.isclose(violation, violations[repeat], _ROUNDING, 0)
        if is_recorded and _are_equal(before, after):
            continue
        # Constraints that change yet again are just noisy.
        if _are_equal(after, objective.constraint_values(np, point)):
            stale[repeat], violations[repeat] = True, violation
    if stale.any():
        states = with_answer(states, answer._replace(value=values, violation=violations))
        outcome = outcome._replace(run=outcome.run._replace(states=states))
    outcome = with_extra_evaluations(outcome, called)
    return Checked(outcome, found[0] if single or not objective.has_aux else found, stale)
