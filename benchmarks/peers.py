"""Other libraries' optimizers, each in its quickest form. Each runner returns its evaluations."""

import contextlib
import itertools
import logging
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from benchmarks.timing import Runner
from jaxdsa._jax.programs import Tuning


def compiler_options() -> list[dict[str, Any]]:
    """Every set that jaxdsa uses on this device, for a peer to have its pick of."""
    if jax.default_backend() != "cpu":
        return []
    tunings = itertools.starmap(Tuning, itertools.product((False, True), repeat=3))
    return list({str(options): options for options in map(Tuning.options, tunings)}.values())


def evosax_swarms(
    fun: Callable[[Array], Array], bound: float, population: int, dim: int, evals: int
) -> Callable[[Array], Array]:
    """evosax's PSO under vmap and scan: from each swarm's key to its best value."""
    from evosax.algorithms import PSO

    swarm = PSO(population_size=population, solution=np.zeros(dim, np.float32))
    params, evaluate = swarm.default_params, jax.vmap(fun)

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        points, state = swarm.ask(key, state, params)
        return swarm.tell(key, points, evaluate(points), state, params)[0], None

    def run(key: Array) -> Array:
        keys = jax.random.split(key, evals // population)
        points = jax.random.uniform(keys[0], (population, dim), minval=-bound, maxval=bound)
        state = swarm.init(keys[0], points, evaluate(points), params)
        return lax.scan(generation, state, keys[1:])[0].best_fitness

    return jax.vmap(run)


def evosax_pso(
    fun: Callable[[Array], Array],
    bound: float,
    repeats: int,
    population: int,
    dim: int,
    evals: int,
    options: dict[str, Any] | None = None,
) -> Runner:
    program = jax.jit(evosax_swarms(fun, bound, population, dim, evals), compiler_options=options)
    keys = jax.random.split(jax.random.key(0), repeats)
    return lambda: len(np.asarray(program(keys))) * (evals // population * population)


def evosax_cma_run(
    fun: Callable[[Array], Array], bound: float, population: int, dim: int, evals: int
) -> Callable[[Array], Array]:
    """evosax's CMA_ES under scan: from one run's key to its best value."""
    from evosax.algorithms import CMA_ES

    strategy = CMA_ES(population_size=population, solution=np.zeros(dim, np.float32))
    params = strategy.default_params.replace(std_init=0.4 * bound)

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        points, state = strategy.ask(key, state, params)
        return strategy.tell(key, points, jax.vmap(fun)(points), state, params)[0], None

    def run(key: Array) -> Array:
        state = strategy.init(
            key, jax.random.uniform(key, (dim,), minval=-bound, maxval=bound), params
        )
        return lax.scan(generation, state, jax.random.split(key, evals // population))[
            0
        ].best_fitness

    return run


def evosax_cma(
    fun: Callable[[Array], Array], bound: float, repeats: int, population: int, dim: int, evals: int
) -> Runner:
    """Under jit, vmap and scan. Its time is all in LAPACK, which no compiler option changes."""
    run = evosax_cma_run(fun, bound, population, dim, evals)
    program, keys = jax.jit(jax.vmap(run)), jax.random.split(jax.random.key(0), repeats)
    return lambda: len(np.asarray(program(keys))) * (evals // population * population)


def niapy_pso(bound: float, population: int, dim: int, evals: int) -> int:
    from niapy.algorithms.basic import ParticleSwarmAlgorithm
    from niapy.problems import Sphere
    from niapy.task import Task

    task = Task(problem=Sphere(dim, -bound, bound), max_evals=evals)
    ParticleSwarmAlgorithm(population_size=population, seed=0).run(task)
    return task.evals


def pyswarms_pso(bound: float, population: int, dim: int, evals: int) -> int:
    # It writes report.log wherever it runs.
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        from pyswarms.single import GlobalBestPSO

        box = np.full(dim, -bound), np.full(dim, bound)
        swarm = GlobalBestPSO(population, dim, {"c1": 1.5, "c2": 1.5, "w": 0.7}, bounds=box)
        logging.getLogger().setLevel(logging.WARNING)
        swarm.optimize(lambda x: (x * x).sum(axis=1), evals // population, verbose=False)
    return evals // population * population
