"""`polish`: refining any algorithm's answer by gradients, inside the box and the budget."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core import driver
from jaxdsa._core.algorithm import Context, Descent, Differentiate, Differentiated, Loop, Scored
from jaxdsa._core.driver import Setup
from jaxdsa._core.noise import recommendation
from jaxdsa._core.state import State
from jaxdsa._core.stopping import Status, reached_target
from jaxdsa._jax.control import choose, masked_cond
from jaxdsa._stages.stage import Budget, Stage, Termination, taken_back
from jaxdsa._types import GradientTransformation, PyTree
from jaxdsa.algorithms._adaptive.algorithm import AdaptiveDSA
from jaxdsa.algorithms._adaptive.context import clearly_below, nothing_at
from jaxdsa.algorithms._adaptive.descent import LocalSearch, rows_for
from jaxdsa.algorithms._adaptive.memory import Refinement
from jaxdsa.algorithms._adaptive.search import Origin, Standing, Start

_BACKTRACK = 0.25
_SHORTEST_STEP = 1e-8
_FIRST_RATE = 0.005
"""Adam's first rate under noise, in widths of the starting region. It falls linearly to 0."""


def polish_for(polish: bool | GradientTransformation | None, noisy: bool) -> Stage | None:
    """The stage that the `polish` argument asks for."""
    if polish is None or polish is False:
        return None
    if polish is not True and not (hasattr(polish, "init") and hasattr(polish, "update")):
        raise ValueError(
            f"polish must be True or an optax optimizer, such as optax.adam(0.01); got {polish!r}"
        )
    optimizer = None if polish is True else polish
    return (NoisyPolish if noisy else Polish)(1, optimizer)


def _update(
    optimizer: Any, point: Array, seen: Differentiated, gradient: Array, memory: PyTree
) -> tuple[Array, PyTree, bool]:
    """An optax optimizer's step and next state, and whether the step needs a line search."""
    import optax  # slow to import, and few runs need it

    searches, value = False, seen.outputs[0, 0]

    def any_step_will_do(trial: Array) -> Array:
        """optax's line searches would evaluate outside the box and the budget, so they are
        given this stand-in, which accepts their first step, and `Steps` backtracks instead."""
        nonlocal searches
        searches = True
        return value - lax.stop_gradient(abs(jnp.sum(gradient * (trial - point))))

    with jax.default_matmul_precision("highest"):
        update, changed = optax.with_extra_args_support(optimizer).update(
            gradient, memory, point, value=value, grad=gradient, value_fn=any_step_will_do
        )
    changed = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), changed, memory)
    return jnp.where(jnp.isfinite(update), update, 0).astype(point.dtype), changed, searches


def _first_memory(optimizer: Any, point: Array) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), optimizer.init(point))


def _gradient(seen: Differentiated) -> tuple[Array, Array]:
    """The objective's gradient with 0 where it is not finite, and whether all of it is."""
    assert seen.jacobian is not None
    finite = jnp.isfinite(seen.jacobian[:, 0])
    return jnp.where(finite, seen.jacobian[:, 0], 0), finite.all()


class Steps(NamedTuple):
    """A descent by an optax optimizer, which follows the objective alone."""

    at: Scored
    direction: Array
    length: Array
    memory: PyTree
    over: Array

    @classmethod
    def begin(cls, optimizer: Any, point: Array) -> "Steps":
        one = jnp.ones((), point.dtype)
        memory = _first_memory(optimizer, point)
        return cls(Scored(point, one * jnp.inf), 0 * point, one, memory, jnp.array(False))

    def trial(self, context: Context) -> Array:
        return context.space.clip(self.at.points + self.length * self.direction)

    def updated(self, optimizer: Any, seen: Differentiated, context: Context) -> "Steps":
        space, found, (gradient, _) = context.space, seen.measured.scored.best(), _gradient(seen)
        point = found.points
        blocked = jnp.where(gradient > 0, point <= space.lower, point >= space.upper)
        gradient = jnp.where(blocked, 0, gradient)
        direction, memory, searches = _update(optimizer, point, seen, gradient, self.memory)
        if searches:  # where the curvature misleads, forget it and go downhill
            downhill = -gradient / abs(gradient).max() * 2 * abs(point - self.at.points).max()
            forgetful = jnp.nan_to_num(downhill), _first_memory(optimizer, point)
            descends = jnp.sum(direction * gradient) < 0
            direction, memory = choose(descends, (direction, memory), forgetful)
        accepted = found.fitness < (self.at.fitness if searches else jnp.inf)
        moved = Steps(found, direction, jnp.ones_like(self.length), memory, self.over)
        after = choose(accepted, moved, self._replace(length=self.length * _BACKTRACK))
        stuck = (after.trial(context) == after.at.points).all() | (after.length < _SHORTEST_STEP)
        if not searches:  # a schedule may start from a rate of 0
            stuck &= ~accepted | (gradient == 0).all()
        return after._replace(over=stuck)


class Descents(NamedTuple):
    starts: Array
    """The best point, and then the members' in order of fitness."""
    turn: Array
    """The index of the start at which the present search began."""
    search: LocalSearch | Steps
    best: Scored
    refinement: Refinement
    had_gradient: Array


class Polish(Stage):
    """The stage that descends from each start, by the default's local search or by optax."""

    optimizer: Any = None

    def entered(
        self, setup: Setup, budget: Budget, state: State, termination: Termination
    ) -> State:
        members, space = setup.algorithm.bests(state.swarm), setup.space
        point = space.encode(state._incumbent.point)
        starts = members.points[jnp.argsort(members.fitness)].at[0].set(point)
        search = self._search_from(point, driver.loop_context(setup, state))
        best, refinement = nothing_at(point), Refinement.begin(point)
        swarm = Descents(starts, jnp.int32(0), search, best, refinement, jnp.array(False))
        return self.first_state(state, swarm, budget.polish, budget.search.target)

    def _search_from(self, point: Array, context: Context) -> LocalSearch | Steps:
        if self.optimizer is not None:
            return Steps.begin(self.optimizer, point)
        origin = Origin(point, np.int32(Start.POINT))
        return LocalSearch.begin(origin, AdaptiveDSA().with_settings(context))

    def loop(self, swarm: Descents, context: Context) -> Loop[Descents]:
        search, refinement = swarm.search, swarm.refinement
        context, is_first = AdaptiveDSA().with_settings(context), swarm.turn == 0
        if isinstance(search, Steps):
            seen = yield Differentiate(search.trial(context)[None], None, jnp.array(True))
            search = search.updated(self.optimizer, seen, context)
            over, converged, margin = search.over, jnp.array(False), 0 * search.length
        else:
            verifies = is_first | ~refinement.covers(swarm.best, context)
            rival = jnp.where(is_first, jnp.inf, swarm.best.fitness)
            standing = Standing(swarm.best, rival, verifies=verifies)
            proposal = search.propose(rows_for(1, context), standing, context)
            seen = yield Differentiate(*proposal[:4])
            search = search.updated(proposal, seen, standing, context)
            given, converged = search.newton.given, search.passed
            assert given is not None
            # Where the gradient leads nowhere, the polish takes no differences.
            is_idle = ~given.active & (given.gain == 0)
            over, margin = search.is_over() | is_idle, search.verification.margin * converged
        had_gradient = swarm.had_gradient | _gradient(seen)[1]
        best = swarm.best.improved_by(seen.measured.scored.best())
        over |= ~had_gradient
        leads = ~refinement.covers(best, context)
        ended = refinement.ended_at(best, converged & had_gradient, margin, context)
        refinement = choose(over & leads, ended, refinement)
        refinement = refinement.judged(best, over, leads, jnp.array(False), context)
        index = swarm.turn + over.astype(np.int32)
        following = swarm.starts.at[index].get(mode="clip")
        search = masked_cond(over, lambda _: self._search_from(following, context), search)
        return Descents(swarm.starts, index, search, best, refinement, had_gradient)

    def _descent(self, swarm: Descents) -> Array:
        return swarm.refinement.status

    def _finished(self, swarm: Descents) -> Array:
        return swarm.turn >= len(swarm.starts)

    def left(
        self, setup: Setup, budget: Budget, state: State, termination: Termination, last: State
    ) -> tuple[State, Termination]:
        own = jnp.where(last.swarm.had_gradient, Status.POLISHED.value, Status.GRADIENTS.value)
        status = jnp.where(termination.status == Status.BUDGET.value, own, termination.status)
        status = jnp.where(last.nfev >= budget.polish, Status.BUDGET.value, status)
        status = jnp.where(reached_target(last), Status.TARGET.value, status)
        after, earlier = taken_back(state, last), state._descent
        is_lower = clearly_below(last._incumbent.value, state._incumbent.value)
        if earlier is not None:  # the search's own descent stands unless the polish went lower
            stands = ~is_lower & (earlier == Descent.CONVERGED.value)
            descent = jnp.where(stands, earlier, last.swarm.refinement.status)
            after = dataclasses.replace(after, _descent=descent)
        if (tally := state._tally) is not None:  # A lower point is one that no search has seen.
            at_best = jnp.where(is_lower, jnp.minimum(tally.at_best, 1), tally.at_best)
            after = dataclasses.replace(after, _tally=tally._replace(at_best=at_best))
        return after, termination._replace(status=status.astype(np.int32))


class Iterate(NamedTuple):
    point: Array
    average: Array
    """The mean of the second half of the steps (Polyak and Ruppert)."""
    memory: PyTree
    made: Array
    steps: Array


class NoisyPolish(Stage):
    """Stochastic gradient descent from the recommendation. Single values are never compared."""

    optimizer: Any = None

    def _optimizer(self) -> Any:
        import optax  # slow to import, and few runs need it

        return self.optimizer or optax.adam(_FIRST_RATE)

    def entered(
        self, setup: Setup, budget: Budget, state: State, termination: Termination
    ) -> State:
        algorithm, space, _ = setup
        start = space.clip(space.encode(recommendation(algorithm, space, state, True)))
        share = jnp.minimum(budget.polish - budget.search.max_evals, budget.polish - state.nfev)
        steps = jnp.where(termination.final | (termination.status == Status.TARGET.value), 0, share)
        swarm = Iterate(start, start, _first_memory(self._optimizer(), start), 0 * steps, steps)
        return self.first_state(state, swarm, budget.polish)

    def loop(self, swarm: Iterate, context: Context) -> Loop[Iterate]:
        space, made = context.space, swarm.made + 1
        seen = yield Differentiate(swarm.point[None], None, jnp.array(True))
        gradient = _gradient(seen)[0]
        update, memory, _ = _update(self._optimizer(), swarm.point, seen, gradient, swarm.memory)
        if self.optimizer is None:
            update *= space.width * (1 - swarm.made / swarm.steps).astype(space.dtype)
        point = space.clip(swarm.point + update)
        count = jnp.maximum(made - swarm.steps // 2, 1).astype(space.dtype)
        average = swarm.average + (point - swarm.average) / count
        return Iterate(point, average, memory, made, swarm.steps)

    def _finished(self, swarm: Iterate) -> Array:
        return swarm.made >= swarm.steps

    def left(
        self, setup: Setup, budget: Budget, state: State, termination: Termination, last: State
    ) -> tuple[State, Termination]:
        swarm = last.swarm
        found = jnp.where(swarm.made > 0, jnp.stack([swarm.point, swarm.average]), jnp.nan)
        return taken_back(state, last), termination._replace(polished=found)
