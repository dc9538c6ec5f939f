"""What the stages have in common, and the one place where a run's budget is divided among them.

A stage after the search is an algorithm of its own, run by the same driver. So it keeps to the
box and the budget, and runs on every path, with no code of its own for any of them.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxdsa import _checks as checks
from jaxdsa._core import driver
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.driver import Setup
from jaxdsa._core.state import Limits, Moments, State
from jaxdsa._types import Count, Numbers, PyTree

_FEWEST_DRAWS, _MOST_DRAWS = 64, 4000
"""The evaluations of one appraisal."""
_MOST_POLISH = 2000
_FEWEST_FOR_RECHECK = 20
"""A smaller budget cannot spare an evaluation."""
_CLOSING_GRADIENTS = 60
"""The default's last descent may take this many gradients by differences. Tuned on sine fits."""


class Budget(NamedTuple):
    """The limits of the search, and the counts of evaluations at which later stages must end."""

    search: Limits
    polish: Numbers
    appraisal: Numbers
    total: Numbers


def draws_for_test(nfev: Numbers) -> Numbers:
    """The evaluations of an appraisal that comes before the search has spent its share."""
    return (nfev // 25).clip(_FEWEST_DRAWS, _MOST_DRAWS)


def divided(
    limits: Limits,
    dim: int,
    *,
    population: int | None = None,
    noisy: bool = False,
    polishes: bool = False,
    polish_evals: Count | None = None,
    fetches: bool = False,
    rechecks: bool = False,
    for_errors: int = 0,
) -> Budget:
    """Divide `limits.max_evals`. What one stage leaves unspent goes to the next.

    Args:
        limits: Those of the whole run.
        dim: The number of variables.
        population: The candidates in every batch of the search, if that is fixed.
        noisy: The appraisal gets a twentieth of the budget, and at most a third.
        polishes: The polish gets `polish_evals`, or else a fifth.
        fetches: One evaluation at the answer gives its aux.
        rechecks: One checks the constraints there, if the budget has room. It is the same one.
        for_errors: The evaluations that a fit's errors take.
    """
    total, reported = limits.max_evals, fetches + for_errors
    if reported and not checks.is_traced(total) and total <= reported:
        kept = f"The errors take {for_errors} evaluations" if for_errors else "has_aux keeps one"
        raise ValueError(f"{kept}, so max_evals must be at least {reported + 1}")
    unlimited = total == checks.LARGEST_COUNT

    def less(count: Numbers, share: Numbers) -> Numbers:
        """A run without a budget keeps the count that says so."""
        return (count - share * (~unlimited).astype(np.int32)).astype(np.int32)

    appraisal = polish = search = less(total, reported)
    if noisy:
        draws = (appraisal // 20).clip(_FEWEST_DRAWS, _MOST_DRAWS).clip(max=appraisal // 3)
        polish = search = less(appraisal, draws)
    if polishes:
        share = (appraisal // 5).clip(max=_MOST_POLISH)
        if polish_evals is not None:
            share = np.int32(checks.whole_number("polish_evals", polish_evals))
            if not checks.is_traced(polish) and share >= polish:
                raise ValueError(
                    f"polish_evals must be below max_evals, of which {polish} are free; "
                    f"got {polish_evals}"
                )
        search = less(polish, share)
    horizon = None
    if rechecks and not fetches:  # schedules still span it, so that the search is the same
        horizon, one = search, (search > _FEWEST_FOR_RECHECK).astype(np.int32)
        search, polish, appraisal = (less(count, one) for count in (search, polish, appraisal))
    descent = (search // 10).clip(
        max=min(_CLOSING_GRADIENTS * max(dim + 2, population or 0), checks.LARGEST_COUNT)
    )
    limits = limits._replace(max_evals=search, horizon=horizon, closing=less(search, descent))
    return Budget(limits, polish, appraisal, total)


class Termination(NamedTuple):
    """What the stages have concluded about one swarm, or about each along a leading axis."""

    status: Numbers
    """Why its search ended."""
    final: Numbers
    """True if a noisy run's answer has been appraised for the last time."""
    estimate: Moments | None = None
    """Fresh draws at a noisy run's answer."""
    polished: Numbers | None = None
    """Points that a noisy polish offers as finalists, in the search's coordinates."""


class Stage(Algorithm):
    """An algorithm that begins from the search's state, and hands its findings back."""

    _portable = True

    def entered(
        self, setup: Setup, budget: Budget, state: State, termination: Termination
    ) -> State:
        """The first state of this stage. `setup` and `state` are the search's."""
        raise NotImplementedError

    def left(
        self, setup: Setup, budget: Budget, state: State, termination: Termination, last: State
    ) -> tuple[State, Termination]:
        """The search's state and the termination, after this stage has ended in `last`."""
        raise NotImplementedError

    def first_state(
        self, state: State, swarm: PyTree, max_evals: Numbers, target: Numbers = -np.inf
    ) -> State:
        """Go on from the search's counts, key and best point, until the run makes `max_evals`."""
        first = dataclasses.replace(
            state,
            _improved_at=state.nit,
            _evaluated_at=state.nit,
            _limits=Limits.of(state.best_fun.dtype, max_evals, target=target),
            _plateau=None,
            _trend=None,
            _survey=None,
        )
        return driver.with_swarm(self, first, swarm)


def taken_back(state: State, stage: State) -> State:
    """The search's state, with what a later stage has counted and found."""
    return dataclasses.replace(
        state,
        nfev=stage.nfev,
        nan_count=stage.nan_count,
        _incumbent=stage._incumbent,
        _key=stage._key,
        _njev=stage._njev,
        _descent=state._descent if stage._descent is None else stage._descent,
    )
