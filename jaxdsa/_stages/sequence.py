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
from jaxdsa._stages.stage import Budget, Stage, Verdict
from jaxdsa._types import Numbers

_DRAWS_IN_BATCH = 32


class Outcome(NamedTuple):
    """A run with the verdict on each of its swarms. Its counts and answers cover all stages."""

    run: Run
    verdict: Verdict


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
    return Setup(stage, setup.space, stage.traits(setup.traits))


def open_verdict(setup: Setup, swarms: int, polishes: bool = False) -> Verdict:
    """The verdict before any stage has ended."""
    zeros, dtype = np.zeros(swarms, np.int32), setup.space.dtype
    if not setup.traits.noisy:
        return Verdict(zeros, zeros > 0)
    polished = np.full((swarms, 2, setup.space.dim), np.nan, dtype) if polishes else None
    return Verdict(zeros, zeros > 0, Moments(*[zeros.astype(dtype)] * 3), polished)


def searched(run: Run, verdict: Verdict, otherwise: Numbers = Status.RUNNING) -> Outcome:
    """The outcome when the search has stopped, by its own rules or `otherwise`."""
    status = status_of(run.states, otherwise)
    status = array_module(status).where(verdict.final, verdict.status, status)
    return Outcome(run, verdict._replace(status=status))


@usual_promotion()
def entered(stage: Stage, setup: Setup, budget: Budget, states: State, verdict: Verdict) -> State:
    """Each swarm's first state in `stage`."""

    def enter(algorithm: Algorithm, own: tuple[State, Verdict]) -> State:
        return stage.entered(setup._replace(algorithm=algorithm), budget, *own)

    return each_swarm(enter, setup.algorithm, (states, verdict))


@usual_promotion()
def left(
    stage: Stage, setup: Setup, budget: Budget, states: State, verdict: Verdict, last: State
) -> tuple[State, Verdict]:
    """Each swarm's search state and verdict after `stage`."""
    return jax.vmap(lambda *own: stage.left(setup, budget, *own))(states, verdict, last)


def after_stage(run: Run, states: State, verdict: Verdict) -> Outcome:
    """Put a finished stage's states into the run, as one more entry in the history."""
    return Outcome(with_entry(Run(states, run.history, run.loop + 1)), verdict)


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
        outcome = searched(advance(algorithm, problem, outcome.run, form), outcome.verdict)
        for stage in stages_after(setup, polish):
            before = stage, setup, budget, outcome.run.states, outcome.verdict
            its_problem = dataclasses.replace(problem, traits=stage.traits(problem.traits))
            last = advance(stage, its_problem, run_from(entered(*before)), later_form)
            outcome = after_stage(outcome.run, *left(*before, last.states))
        return outcome

    run = begin(algorithm, problem, keys, budget.search, diversity)
    first = Outcome(run, open_verdict(setup, len(keys), polish is not None))
    if not setup.traits.noisy:
        return sequence(first)
    # A search goes on if its test of the target has failed.
    return lax.while_loop(lambda outcome: anywhere(~outcome.verdict.final), sequence, first)
