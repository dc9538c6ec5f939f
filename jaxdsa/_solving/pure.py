"""`init` and `step`: the pure functions, for loops that the user compiles."""

import dataclasses

from jaxdsa._core import driver
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.noise import recommendation
from jaxdsa._core.run import complete, setup_of, traced_for
from jaxdsa._core.state import Limits, State
from jaxdsa._jax import programs
from jaxdsa._jax.devices import usual_promotion
from jaxdsa._jax.random import Words, fold, seed_words
from jaxdsa._problem.problem import Problem
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._solving.placement import check_fits
from jaxdsa._storage.identity import as_it_is_now
from jaxdsa._types import Count, Seed


def init(
    algorithm: Algorithm, problem: Problem, key: Seed, *, max_evals: Count | None = None
) -> State:
    """Evaluate a starting swarm. It is the one that `minimize` starts from with `seed=key`.

    >>> import jaxdsa
    >>> algorithm, problem = jaxdsa.DSA(), jaxdsa.Problem(lambda x: (x**2).sum(), [(-5, 5)] * 3)
    >>> state = init(algorithm, problem, key=0)
    >>> int(state.nfev), int(state.nit)
    (10, 0)

    Args:
        algorithm: A configuration, such as `jaxdsa.DSA()`.
        problem: What to optimize.
        key: A JAX key, or an integer seed.
        max_evals: Once this many evaluations are made, `step` changes nothing. Schedules run
            over it; without it they run over `minimize`'s default budget, and nothing stops.

    Returns:
        The state to give to `step`.
    """
    if not isinstance(algorithm, Algorithm):
        raise ValueError(
            f"algorithm must be a configuration, such as jaxdsa.DSA() or "
            f"jaxdsa.algorithms.get('dsa'); got {algorithm!r}"
        )
    space, traits = problem.space, problem._traits
    check_fits(algorithm, space.dim, space.dtype, streamed=algorithm._streams(space, traits))
    limits = Limits.of(space.dtype, max_evals)
    traced = traced_for(algorithm, problem._objective)
    algorithm = as_it_is_now(algorithm, space, traits, traced.counts)
    state = programs.call(_init, algorithm, traced, seed_words(key), limits)
    return dataclasses.replace(state, _layout=problem.layout, _maximize=problem.maximize)


def step(algorithm: Algorithm, problem: Problem, state: State) -> State:
    """Make one whole loop of the algorithm. It is pure, and so safe under `jit` and `vmap`.

    Each call traces the objective, and an algorithm of your own. That takes a millisecond or more,
    so put it under `lax.scan` or `jax.jit` where that matters.

    >>> import jaxdsa
    >>> algorithm, problem = jaxdsa.DSA(), jaxdsa.Problem(lambda x: (x**2).sum(), [(-5, 5)] * 3)
    >>> state = init(algorithm, problem, key=0)
    >>> state = step(algorithm, problem, state)
    >>> int(state.nfev), int(state.nit)
    (110, 1)

    Args:
        algorithm: The configuration that was given to `init`.
        problem: The problem that was given to `init`, or one with other data of the same shapes.
        state: What `init` or the last `step` gave.

    Returns:
        The next state.
    """
    traced = traced_for(algorithm, problem._objective)
    algorithm = as_it_is_now(algorithm, problem.space, problem._traits, traced.counts)
    bare = dataclasses.replace(state, _layout=None)
    after = programs.call(_step, algorithm, traced, bare)
    return dataclasses.replace(after, _layout=state._layout)


@usual_promotion()
def _init(algorithm: Algorithm, problem: TracedProblem, key: Words, limits: Limits) -> State:
    routine = driver.opening(setup_of(algorithm, problem), fold(key, 0), limits)
    return _recommending(algorithm, problem, complete(routine, problem))


@usual_promotion()
def _step(algorithm: Algorithm, problem: TracedProblem, state: State) -> State:
    after = complete(driver.looping(setup_of(algorithm, problem), state), problem)
    return _recommending(algorithm, problem, driver.held_if_stopped(state, after))


def _recommending(algorithm: Algorithm, problem: TracedProblem, state: State) -> State:
    point = recommendation(algorithm, problem.space, state, problem.traits.noisy)
    return dataclasses.replace(state, _recommended=point)
