"""Large networks under noise, beside evosax's Open_ES: speed, first calls, memory and learning."""

import functools
import importlib.util
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsa
from benchmarks.noisy_tasks import Layers, Task, control, digits, network
from benchmarks.timing import rates, verdict
from jaxdsa._core.streaming import MOST_STORED_VARIABLES
from jaxdsa._jax import programs
from jaxdsa.algorithms._adaptive import algorithm

POPULATION, GENERATIONS = 64, 20
FORMS = "vmap", "map"
"""Open_ES's candidates are evaluated all at once, or one after another."""


def halves(hidden: int = 320) -> Task:
    """Which of the first two of 300 normal inputs is larger, on minibatches of 16."""
    inputs = jnp.asarray(np.random.default_rng(0).normal(size=(2048, 300)), np.float32)

    def loss(layers: Layers, key: Array) -> Array:
        seen = inputs[jax.random.randint(key, (16,), 0, len(inputs))]
        chances = jax.nn.log_softmax(network(layers, seen))
        return -jnp.where(seen[:, 0] > seen[:, 1], chances[:, 1], chances[:, 0]).mean()

    return Task(loss, (300, hidden, 2), 25_600)


TASKS: dict[str, Callable[[], Task]] = {
    "halves": halves,
    "digits": lambda: digits(32, 288)._replace(sizes=(64, 288, 288, 10)),
    "Pendulum": functools.partial(control, "Pendulum-v1", (316, 316), 6400),
}
SMALL_POLICY = "small Pendulum"
"""A policy of 353 weights, whose run is mostly compilation."""


def _available(names: tuple[str, ...]) -> list[str]:
    """Leave out the control tasks without gymnax, which cannot be installed beside JAX 0.12."""
    return [name for name in names if "Pendulum" not in name or importlib.util.find_spec("gymnax")]


def _ours(task: Task, evaluations: int, **options: object) -> Callable[[], int]:
    start = task.start(0)

    def run() -> int:
        result = jaxdsa.minimize(
            task.loss, x0=start, stochastic="shared", max_evals=evaluations, seed=0, **options
        )
        jax.block_until_ready(result.x)
        return result.nfev

    return run


def _open_es(task: Task, generations: int, form: str) -> Callable[[], int]:
    """The whole run as one program, with one key for each generation's candidates."""
    import optax
    from evosax.algorithms import Open_ES

    start = task.start(0)

    @jax.jit
    def train(start: Layers, key: Array) -> Array:
        strategy = Open_ES(POPULATION, start, optimizer=optax.adam(0.005))
        params = strategy.default_params

        def generation(state: object, key: Array) -> tuple[object, None]:
            members, state = strategy.ask(key, state, params)
            loss = functools.partial(task.loss, key=key)
            losses = jax.vmap(loss)(members) if form == "vmap" else jax.lax.map(loss, members)
            return strategy.tell(key, members, losses, state, params)[0], None

        first = strategy.init(key, start, params)
        return jax.lax.scan(generation, first, jax.random.split(key, generations))[0].mean

    def run() -> int:
        jax.block_until_ready(train(start, jax.random.key(0)))
        return generations * POPULATION

    return run


def _weights(task: Task) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(task.start(0)))


def warm(names: tuple[str, ...] = tuple(TASKS), rounds: int = 3) -> Iterator[str]:
    """About 100,000 weights, warm: evaluations a second over Open_ES's in its quicker form."""
    for name in _available(names):
        task = TASKS[name]()
        generations = GENERATIONS // (4 if name == "Pendulum" else 1)
        runners = {form: _open_es(task, generations, form) for form in FORMS}
        found = rates(runners | {"ours": _ours(task, generations * POPULATION)}, rounds)
        ratio = found["ours"] / max(found[form] for form in FORMS)
        shown = ", ".join(f"{who} {rate:,.0f}" for who, rate in found.items())
        yield f"{name}, {_weights(task):,} weights: {verdict(ratio, 4)}; {shown} a second"


def learning(seeds: range = range(100, 105)) -> Iterator[str]:
    """Digits with 12,010 weights: the median true loss, beside the search that stores its rows."""
    task = digits(32, 160)
    for name, most in ("streamed", MOST_STORED_VARIABLES), ("stored", sys.maxsize):
        with mock.patch.object(algorithm, "MOST_STORED_VARIABLES", most):
            for stochastic, evaluations in ("shared", 6400), ("shared", 25_600), (True, 25_600):
                options = {"stochastic": stochastic, "max_evals": evaluations}
                runs = (
                    jaxdsa.minimize(task.loss, x0=task.start(seed), seed=seed, **options)
                    for seed in seeds
                )
                loss = np.median([task.truth(result.x)[0] for result in runs])
                yield f"{name}, {evaluations:,} evaluations, {stochastic=}: {loss:.3f}"
        programs._kept.clear()  # they are kept by their arguments, which the two searches share


def _in_new_process(*arguments: str) -> float:
    command = [sys.executable, "-m", __spec__.name, *arguments]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def _first_seconds(name: str, who: str) -> float:
    if name == SMALL_POLICY:
        task, generations = control("Pendulum-v1", (16, 16), 6400), 100
    else:
        task, generations = TASKS[name](), 2 * GENERATIONS
    run = (
        _ours(task, generations * POPULATION) if who == "ours" else _open_es(task, generations, who)
    )
    began = time.perf_counter()
    run()
    return time.perf_counter() - began


def first_calls(names: tuple[str, ...] = (SMALL_POLICY, "halves", "digits")) -> Iterator[str]:
    """A process's first run without imports: 6,400 evaluations of a policy, or else 2,560."""
    for name in _available(names):
        rounds = [
            [_in_new_process("first", name, who) for who in ("ours", *FORMS)]
            for _ in range(3 if name == SMALL_POLICY else 1)
        ]
        ours, *others = np.median(rounds, axis=0)
        yield (
            f"{name}: {verdict(ours / min(others), 1.5, at_most=True)}; "
            f"{ours:.1f} s against {min(others):.1f} s"
        )


def _peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _bytes_added(population: str) -> int:
    """How far a run raises the peak of a process that has compiled and run the objective."""
    task = halves(3300)
    jax.block_until_ready(jax.jit(task.loss)(task.start(0), jax.random.key(0)))
    before = _peak_bytes()
    _ours(task, 900, algorithm=jaxdsa.AdaptiveDSA(int(population)))()
    return _peak_bytes() - before


def memory() -> Iterator[str]:
    """A million weights: the peak resident memory above that of JAX with the objective."""
    for population in 64, 256:
        added = _in_new_process("memory", str(population)) / 1e9
        yield f"{population} candidates: {added:.2f} GB (our target is under 0.5)"


if __name__ == "__main__":
    print({"first": _first_seconds, "memory": _bytes_added}[sys.argv[1]](*sys.argv[2:]))
