"""Today's speed against the last release's. Each job has a new process, and needs a git clone."""

import statistics
from collections.abc import Callable, Iterator

from benchmarks import cold, releases
from benchmarks.first_answer import FIRST_CALL
from benchmarks.timing import verdict

DESCENTS = """
import time, jax, jax.numpy as jnp, numpy as np
from jaxdsa import minimize
def zdt1(x):
    g = 1 + 9 * x[1:].mean()
    return g * (1 - jnp.sqrt(x[0] / g))
def descend(most):
    box, below = [(1e-6, 1)] + [(0, 1)] * 9, lambda x: x[0] - most
    result = minimize(zdt1, box, x0=np.full(10, 0.5), constraints=below, max_evals={evals})
    return result.fun, result.success
limits = np.linspace(0.05, 0.95, {count})
began = time.process_time()
values, feasible = jax.device_get(jax.jit(jax.vmap(descend))(limits))
print(time.process_time() - began, np.sum(feasible & (abs(values - 1 + limits**0.5) < 1e-3)))
"""
WARM_RATE = """
import statistics, time, jax.numpy as jnp, numpy as np
from jaxdsa import minimize
def rate(seed):
    began = time.perf_counter()
    result = minimize(fun, [(-5, 5)] * 10, repeats={repeats}, max_evals={evals}, seed=seed)
    return np.sum(result.nfev) / (time.perf_counter() - began)
fun = lambda x: {formula}
print(statistics.median([rate(seed) for seed in range(6)][1:]))
"""
FORMULAS = {
    "Rosenbrock": "(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()",
    "Rastrigin": "(x**2 + 10 - 10 * jnp.cos(2 * np.pi * x)).sum()",
}


def _then_and_now(rounds: int, *arguments: str) -> tuple[list[cold.Job], ...]:
    """Run a job in turns. Both packages are first imported once, which compiles their bytecode."""
    with releases.unpacked(releases.LAST) as old:
        folders = old, releases.ROOT
        for folder in folders:
            cold.run("-c", "from jaxdsa import *", folder=folder)
        turns = [[cold.run(*arguments, folder=one) for one in folders] for _ in range(rounds)]
    return tuple(map(list, zip(*turns, strict=True)))


def _medians(
    sides: tuple[list[cold.Job], ...],
    figure: Callable[[cold.Job], float] = lambda job: float(job.printed.split()[0]),
) -> list[float]:
    return [statistics.median(map(figure, jobs)) for jobs in sides]


def constrained_descents(count: int = 50, evals: int = 200, rounds: int = 3) -> Iterator[str]:
    """50 points of ZDT1's front under jit(vmap), cold, in processor time, against the last release.

    Each is a descent in 10-D from one `x0`, with a limit of its own on the first objective.
    """
    sides = _then_and_now(rounds, "-c", DESCENTS.format(count=count, evals=evals))
    before, now = _medians(sides)
    for name, seconds, jobs in zip(("the last release", "now"), (before, now), sides, strict=True):
        yield f"{name}: {seconds:.1f} s; {jobs[0].printed.split()[1]} of {count} reach the front"
    yield verdict(now / before, 1 / 3, at_most=True)


def first_answer(rounds: int = 3) -> str:
    before, now = _medians(_then_and_now(rounds, "-c", FIRST_CALL))
    return f"a first answer: {before:.1f} s, now {now:.1f} s: {verdict(before / now, 1.5)}"


def reproduction(rounds: int = 1) -> str:
    sides = _then_and_now(rounds, "-m", "jaxdsa", "reproduce", "dsa", "--out", "{}")
    before, now = _medians(sides, lambda job: job.seconds)
    return f"reproduce dsa: {before:.0f} s, now {now:.0f} s: {verdict(before / now, 1.5)}"


def warm_rate(name: str, repeats: int = 20, evals: int = 20_000, rounds: int = 3) -> str:
    program = WARM_RATE.format(formula=FORMULAS[name], repeats=repeats, evals=evals)
    before, now = _medians(_then_and_now(rounds, "-c", program))
    rates = f"{before:,.0f} evaluations a second, now {now:,.0f}"
    return f"{name}, warm: {rates}: {verdict(now / before, 1.5)}"


def everyday_waits() -> Iterator[str]:
    """A first answer, `reproduce dsa` and warm repeats by the clock, against the last release."""
    yield first_answer()
    yield reproduction()
    yield from map(warm_rate, FORMULAS)
