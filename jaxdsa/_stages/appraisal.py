"""An honest answer from a noisy run.

The lowest value seen is mostly luck. So a few finalists are evaluated afresh, one is chosen, and
its value is estimated from further draws. The same steps test a target.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context, Loop, Measure, setting
from jaxdsa._core.driver import Setup
from jaxdsa._core.noise import FINALISTS, finalists_of, with_next_test
from jaxdsa._core.state import Incumbent, Moments, State, answer_of, with_answer
from jaxdsa._core.stopping import Status
from jaxdsa._core.streaming import MOST_STORED_VARIABLES, Rows
from jaxdsa._jax.control import choose
from jaxdsa._problem.constraints import ConstraintValues
from jaxdsa._stages.stage import Budget, Stage, Termination, draws_for_test, taken_back
from jaxdsa._types import Numbers

_ERRORS_TO_DISPLACE = 2
"""Another finalist displaces the first only if it is better by so many standard errors."""
_ERRORS_BELOW_TARGET = 3
_FEWEST_DRAWS_FOR_TARGET = 8
_BATCHES_OF_ESTIMATE = 16
"""Where a batch may share its noise, its mean is one draw, so there must be several."""


class Appraisal(NamedTuple):
    """The state of an appraisal. Checkpoints store these arrays, in this order."""

    finalists: Array
    """The finalists, in the user's units."""
    made: Array
    total: Array
    """The draws to make. The first half go to the finalists in turn."""
    violations: Array
    trials: Moments
    """Each finalist's draws."""
    estimate: Moments
    """The later draws, of the chosen finalist alone."""

    @property
    def trial_count(self) -> Array:
        """Count the trials. There are none unless each finalist can have one."""
        return jnp.where(self.total >= 2 * FINALISTS, self.total // 2, 0)

    def chosen(self) -> Array:
        trials, violations = self.trials, self.violations
        eligible = (violations == violations.min()) & (trials.count > 0) & ~jnp.isnan(trials.mean)
        means, errors = jnp.where(eligible, trials.mean, jnp.inf), trials.error
        errors = jnp.nan_to_num(errors, posinf=0)
        handicap = jnp.where(eligible[0], _ERRORS_TO_DISPLACE * jnp.hypot(errors, errors[0]), 0)
        best = (means + jnp.where(np.arange(FINALISTS) > 0, handicap, 0)).argmin()
        return jnp.where(eligible.any(), best, violations.argmin()).astype(np.int32)

    def finalist_of_rows(self, count: int) -> Array:
        in_turn = (self.made + jnp.arange(count, dtype=np.int32)) % FINALISTS
        return jnp.where(self.made < self.trial_count, in_turn, self.chosen())

    def after(self, known: Array, values: Array, violations: Array, as_one: bool) -> "Appraisal":
        """Add a batch of draws. If they may share their noise, they count `as_one`."""
        own = known[None] & (
            self.finalist_of_rows(len(values))[None] == np.arange(FINALISTS)[:, None]
        )
        drawn, choosing = known & ~jnp.isnan(values), self.made < self.trial_count
        draws = Moments.of(values, drawn & ~choosing)
        if as_one:
            draws = Moments(jnp.minimum(draws.count, 1), draws.mean, jnp.zeros_like(draws.mean))
        # If the constraints are noisy after all, a finalist is judged by its worst draw.
        worst = jnp.where(own, violations[None], -jnp.inf).max(axis=1)
        worst = jnp.maximum(worst, jnp.where(self.violations < jnp.inf, self.violations, 0))
        return self._replace(
            made=self.made + known.sum(dtype=np.int32),
            violations=jnp.where(own.any(axis=1), worst, self.violations),
            trials=self.trials.merged(Moments.of(values[None], own & drawn[None] & choosing)),
            estimate=self.estimate.merged(draws),
        )


def confirms(estimate: Moments, violation: Numbers, target: Numbers) -> Numbers:
    """Tell whether the estimate lies so far below `target` that luck cannot explain it."""
    below = estimate.mean + _ERRORS_BELOW_TARGET * estimate.error <= target
    below = below & (estimate.count >= _FEWEST_DRAWS_FOR_TARGET) & (target > -np.inf)
    return below if violation is None else below & (violation == 0)


class Appraiser(Stage):
    """The stage that picks a finalist and estimates its value, in batches of `population`."""

    batch_noise: bool = setting(False)

    def loop(self, swarm: Appraisal, context: Context) -> Loop[Appraisal]:
        room = swarm.total - swarm.made
        if self.batch_noise:
            room = jnp.minimum(room, jnp.maximum(swarm.total // (2 * _BATCHES_OF_ESTIMATE), 1))
        room = jnp.where(swarm.made < swarm.trial_count, swarm.trial_count - swarm.made, room)
        wanted = jnp.arange(self.population, dtype=np.int32) < room
        finalists = context.space.encode(swarm.finalists)
        chosen = swarm.finalist_of_rows(self.population)
        if context.space.dim > MOST_STORED_VARIABLES:
            rows = Rows(self.population, lambda own, row: own[chosen[row]], finalists, picks=True)
            measured = yield Measure(rows.as_points(), wanted)
        else:
            measured = yield Measure(finalists[chosen], wanted)
        constraints = ConstraintValues(measured.inequalities, measured.equalities)
        violations = constraints.violation(jnp, context.equality_tolerance)
        return swarm.after(wanted, measured.values, violations, self.batch_noise)

    def _finished(self, swarm: Appraisal) -> Array:
        return swarm.made >= swarm.total

    def entered(
        self, setup: Setup, budget: Budget, state: State, termination: Termination
    ) -> State:
        algorithm, space, _ = setup
        finalists = finalists_of(algorithm, space, state)
        if termination.polished is not None:
            polished = jnp.concatenate([space.decode(termination.polished), finalists[:2]])
            finalists = jnp.where(jnp.isnan(termination.polished).any(), finalists, polished)
        left, early = budget.appraisal - state.nfev, draws_for_test(state.nfev)
        total = jnp.where(_is_last(budget, state, termination), left, jnp.minimum(early, left))
        total = jnp.where(termination.final | (total < 2), 0, total)
        trials, estimate = (Moments.empty(shape, space.dtype) for shape in [(FINALISTS,), ()])
        violations = jnp.full(FINALISTS, jnp.inf, space.dtype)
        swarm = Appraisal(finalists, 0 * total, total, violations, trials, estimate)
        return self.first_state(state, swarm, budget.appraisal)

    def left(
        self, setup: Setup, budget: Budget, state: State, termination: Termination, last: State
    ) -> tuple[State, Termination]:
        swarm, luckiest, space = last.swarm, state._incumbent, setup.space
        index, estimate = swarm.chosen(), swarm.estimate
        answer = Incumbent(
            space.decode(space.clip(space.encode(swarm.finalists[index]))),
            jnp.where(estimate.count > 0, estimate.mean, jnp.nan),
            None if luckiest.violation is None else swarm.violations[index],
        )
        answer = choose(swarm.made > 0, answer, luckiest)
        status, testing = termination.status, termination.status == Status.TARGET.value
        is_last = _is_last(budget, state, termination)
        unconfirmed = jnp.where(is_last, np.int32(Status.BUDGET), np.int32(Status.RUNNING))
        status = jnp.where(testing, unconfirmed, status)
        confirmed = confirms(estimate, answer.violation, budget.search.target)
        status = jnp.where(confirmed, Status.TARGET.value, status)
        final = status != Status.RUNNING.value
        # After a test that fails, the search goes on for half as long again before the next.
        later = last.nfev + jnp.minimum(state.nfev, budget.appraisal - state.nfev) // 2
        after = with_next_test(taken_back(state, last), jnp.where(final, 0, later))
        after = with_answer(after, choose(termination.final, answer_of(state), answer))
        ended = Termination(status, final, estimate, termination.polished)
        return after, choose(termination.final, termination, ended)


def _is_last(budget: Budget, state: State, termination: Termination) -> Array:
    """Tell whether the search has spent its share, or a test of the target would spend the rest."""
    spends_it = draws_for_test(state.nfev) >= budget.search.max_evals - state.nfev
    testing = termination.status == Status.TARGET.value
    return (termination.status == Status.BUDGET.value) | (testing & spends_it)
