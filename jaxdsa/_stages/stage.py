"""What the stages have in common.

A stage after the search is an algorithm of its own, run by the same driver. So it keeps to the
box and the budget, and runs on every path, with no code of its own for any of them.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxdsa import _checks as checks
from jaxdsa._core import driver
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.driver import Setup
from jaxdsa._core.moments import Moments
from jaxdsa._core.state import Limits, State, handed_over
from jaxdsa._problem.objective import Traits
from jaxdsa._stages.budget import Budget
from jaxdsa._types import ArrayModule, Numbers, PyTree


class Verdict(NamedTuple):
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

    def traits(self, traits: Traits) -> Traits:
        """The problem's traits during this stage."""
        return dataclasses.replace(traits, shared_key=False)

    def entered(self, setup: Setup, budget: Budget, state: State, verdict: Verdict) -> State:
        """The first state of this stage. `setup` and `state` are the search's."""
        raise NotImplementedError

    def left(
        self, setup: Setup, budget: Budget, state: State, verdict: Verdict, last: State
    ) -> tuple[State, Verdict]:
        """The search's state and the verdict, after this stage has ended in `last`."""
        raise NotImplementedError

    def first_state(
        self, state: State, swarm: PyTree, max_evals: Numbers, target: Numbers = -np.inf
    ) -> State:
        """A state in which this stage may go on until the run has made `max_evals`."""
        limits = stage_limits(jnp, max_evals, state.best_fun.dtype, target)
        return driver.with_swarm(self, handed_over(state, swarm, limits), swarm)


def stage_limits(
    xp: ArrayModule, max_evals: Numbers, dtype: np.dtype, target: Numbers = -np.inf
) -> Limits:
    never = xp.asarray(checks.LARGEST_COUNT, np.int32)
    return Limits(xp.asarray(max_evals), never, never, xp.asarray(target, dtype))
