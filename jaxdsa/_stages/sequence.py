"""A run's stages in their order, and the whole sequence inside one trace."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.driver import Setup
from jaxdsa._core.history import Run, run_from, with_entry
from jaxdsa._core.run import LoopForm, advance, begin, each_swarm, setup_of
from jaxdsa._core.state import Moments, State
from jaxdsa._core.stopping import Status, status_of
from jaxdsa._jax.control import anywhere
from jaxdsa._jax.devices import usual_promotion
from jaxdsa._jax.random import Words
from jaxdsa._problem.layout import array_module
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._stages.appraisal import Appraiser
from jaxdsa._stages.stage import Budget, Stage, Termination
from jaxdsa._types import Numbers

_DRAWS_IN_BATCH = 32


class Outcome(NamedTuple):
    """A run with the termination on each of its swarms. Its counts and answers cover all stages."""

    run: Run
    termination: Termination


def stages_after(setup: Setup, polish: Stage | None) -> tuple[Stage, ...]:
    """The stages that follow the search and ask for evaluations."""
    algorithm, space, traits = setup
    stages = () if polish is None else (polish,)
    if not traits.noisy:
        return stages
    # A vectorized function is traced only at the sizes of the search's batches.
    is_free = algorithm.population is None and not traits.batch_noise
    size = _DRAWS_IN_BATCH if is_free else algorithm.size(space.dim)
    return *stages, Appraiser(size, traits.batch_noise)


def stage_setup(stage: Stage, setup: Setup) -> Setup:
    return Setup(stage, setup.space, dataclasses.replace(setup.traits, shared_key=False))


def not_terminated(setup: Setup, swarms: int, polishes: bool = False) -> Termination:
    """The termination before any stage has ended."""
    zeros, dtype = np.zeros(swarms, np.int32), setup.space.dtype
    if not setup.traits.noisy:
        return Termination(zeros, zeros > 0)
    polished = np.full((swarms, 2, setup.space.dim), np.nan, dtype) if polishes else None
    return Termination(zeros, zeros > 0, Moments(*[zeros.astype(dtype)] * 3), polished)


def searched(run: Run, termination: Termination, otherwise: Numbers = Status.RUNNING) -> Outcome:
    """The outcome when the search has stopped, by its own rules or `otherwise`."""
    status = status_of(run.states, otherwise)
    status = array_module(status).where(termination.final, termination.status, status)
    return Outcome(run, termination._replace(status=status))


@usual_promotion()
def entered(
    stage: Stage, setup: Setup, budget: Budget, states: State, termination: Termination
) -> State:
    """Each swarm's first state in `stage`."""

    def enter(algorithm: Algorithm, own: tuple[State, Termination]) -> State:
        return stage.entered(setup._replace(algorithm=algorithm), budget, *own)

    return each_swarm(enter, setup.algorithm, (states, termination))


@usual_promotion()
def left(
    stage: Stage, setup: Setup, budget: Budget, states: State, termination: Termination, last: State
) -> tuple[State, Termination]:
    """Each swarm's search state and termination after `stage`."""
    return jax.vmap(lambda *own: stage.left(setup, budget, *own))(states, termination, last)


def after_stage(run: Run, states: State, termination: Termination) -> Outcome:
    """Put a finished stage's states into the run, as one more entry in the history."""
    return Outcome(with_entry(Run(states, run.history, run.loop + 1)), termination)


def whole_run(
    algorithm: Algorithm,
    problem: TracedProblem,
    keys: Words,
    budget: Budget,
    form: LoopForm,
    polish: Stage | None = None,
    diversity: bool = False,
) -> Outcome:
    """Run all stages of a swarm for each of the (R, 2) `keys`, with no return to the host."""
    setup = setup_of(algorithm, problem)
    later_form = LoopForm.PLAIN if form is LoopForm.LANES else form

    def sequence(outcome: Outcome) -> Outcome:
        outcome = searched(advance(algorithm, problem, outcome.run, form), outcome.termination)
        for stage in stages_after(setup, polish):
            before = stage, setup, budget, outcome.run.states, outcome.termination
            its_problem = dataclasses.replace(problem, traits=stage_setup(stage, setup).traits)
            last = advance(stage, its_problem, run_from(entered(*before)), later_form)
            outcome = after_stage(outcome.run, *left(*before, last.states))
        return outcome

    run = begin(algorithm, problem, keys, budget.search, diversity)
    first = Outcome(run, not_terminated(setup, len(keys), polish is not None))
    if not setup.traits.noisy:
        return sequence(first)
    # A search goes on if its test of the target has failed.
    return lax.while_loop(lambda outcome: anywhere(~outcome.termination.final), sequence, first)
