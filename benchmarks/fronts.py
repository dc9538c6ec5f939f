"""Pareto fronts: their quality and speed beside pymoo's, and their distance from the true ones."""

import statistics
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import moocore
import numpy as np

import jaxdsa
from benchmarks import cold
from benchmarks.coco import Observed
from benchmarks.timing import verdict

_SIZE, _BUDGET = 100, 5000


class Task(NamedTuple):
    """`fun` takes candidates in rows, and gives their objectives and inequalities in rows."""

    fun: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    lower: np.ndarray
    upper: np.ndarray


def _from_pymoo(name: str, **options: int) -> Task:
    from pymoo.problems import get_problem

    problem = get_problem(name, **options)
    return Task(lambda x: problem.evaluate(x, return_values_of=["F", "G"]), problem.xl, problem.xu)


def _bbob_pair(first: int, second: int, dim: int, instance: int) -> Task:
    both = Observed("bbob", dim, first, instance), Observed("bbob", dim, second, instance + 1)

    def fun(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.array([[one.error(x) for one in both] for x in points]), points[:, :0]

    return Task(fun, np.full(dim, -5.0), np.full(dim, 5.0))


def _named(names: str, pairs: list[tuple[int, int, int]], instance: int) -> dict[str, Task]:
    tasks = {name: _from_pymoo(name) for name in names.split()}
    return tasks | {"bbob f{} and f{}, D={}".format(*p): _bbob_pair(*p, instance) for p in pairs}


def tuning() -> dict[str, Task]:
    return _named("zdt1 zdt3 dtlz2 osy truss2d mw2", [(1, 10, 10), (8, 15, 5)], 1)


def held_out() -> dict[str, Task]:
    names = "zdt2 zdt6 kursawe dtlz5 dtlz7 bnh tnk welded_beam carside"
    return _named(names, [(1, 8, 10), (2, 14, 10), (6, 13, 5), (17, 21, 5), (3, 20, 5)], 6)


def by_pymoo(name: str, task: Task, seed: int, budget: int = _BUDGET) -> np.ndarray:
    from pymoo.algorithms.moo import nsga2, sms
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Wrapped(Problem):
        def _evaluate(self, x: np.ndarray, out: dict, *_: object, **__: object) -> None:
            out["F"], levels = task.fun(x)
            out |= {"G": levels} if levels.size else {}

    objectives, levels = (part.shape[1] for part in task.fun(task.upper[None]))
    sizes = {"n_var": len(task.lower), "n_obj": objectives, "n_ieq_constr": levels}
    algorithm = {"NSGA-II": nsga2.NSGA2, "SMS-EMOA": sms.SMSEMOA}[name](pop_size=_SIZE)
    problem = Wrapped(**sizes, xl=task.lower, xu=task.upper)
    found = minimize(problem, algorithm, ("n_eval", budget), seed=seed).F
    return np.zeros((0, objectives)) if found is None else found


def by_default(task: Task, seed: int) -> np.ndarray:
    options = {"has_constraints": True, "vectorized": True, "jit": False, "max_evals": _BUDGET}
    return jaxdsa.pareto(task.fun, jaxdsa.Box(task.lower, task.upper), seed=seed, **options).fun


def volumes(found: dict[str, list[np.ndarray]]) -> dict[str, np.ndarray]:
    """Scale the joint front of all the runs to the unit cube, and measure each from 1.1."""
    joint = moocore.filter_dominated(
        np.vstack([front for each in found.values() for front in each])
    )

    def volume(front: np.ndarray) -> float:
        unit = (front - joint.min(axis=0)) / np.ptp(joint, axis=0)
        return moocore.hypervolume(unit, ref=np.full(joint.shape[1], 1.1)) if len(front) else 0

    return {name: np.array(list(map(volume, each))) for name, each in found.items()}


def scored(found: dict[str, dict[str, list[np.ndarray]]]) -> Iterator[str]:
    each = {title: volumes(fronts) for title, fronts in found.items()}
    for title, own in each.items():
        yield f"{title}: " + ", ".join(f"{name} {rows.mean():.4f}" for name, rows in own.items())
    table = {name: np.array([own[name] for own in each.values()]) for name in own}
    for name, rows in table.items():
        error = np.sqrt(rows.var(axis=1, ddof=1).sum() / rows.shape[1]) / len(rows)
        wins = (table["default"].mean(axis=1) > rows.mean(axis=1)).sum()
        ratio = table["default"].mean() / rows.mean()
        yield f"{name}: {rows.mean():.4f} ± {error:.4f}; the default: {ratio:.3f}×, {wins} wins"


def against_pymoo(seeds: int = 3) -> Iterator[str]:
    """The hypervolume of 100 points after 5,000 evaluations, on 14 problems, without gradients."""
    found: dict[str, dict[str, list[np.ndarray]]] = {}
    for title, task in held_out().items():
        found[title] = {"default": [by_default(task, seed) for seed in range(seeds)]}
        for name in ("NSGA-II", "SMS-EMOA"):
            found[title][name] = [by_pymoo(name, task, seed) for seed in range(seeds)]
    yield from scored(found)


def zdt(number: int, x: jnp.ndarray) -> tuple[jnp.ndarray, jnp.ndarray]:
    g = 1 + 9 * x[1:].mean()
    ratio = x[0] / g
    ripples = ratio * jnp.sin(10 * np.pi * x[0]) if number == 3 else 0
    return x[0], g * (1 - (ratio**2 if number == 2 else jnp.sqrt(ratio)) - ripples)


def dtlz2(x: jnp.ndarray) -> jnp.ndarray:
    cos, sin = jnp.cos(x[:2] * np.pi / 2), jnp.sin(x[:2] * np.pi / 2)
    return (1 + ((x[2:] - 0.5) ** 2).sum()) * jnp.stack([cos[0] * cos[1], cos[0] * sin[1], sin[0]])


def _most_volume(fun: Callable, dim: int, free: int, rest: float, steps: int = 150_000) -> float:
    """Climb to the hypervolume of 100 points on the true front, by exchanging one at a time."""
    import jax

    random, corner = np.random.default_rng(0), np.full(free + 1, 1.1)
    on_front = jax.jit(
        jax.vmap(lambda u: jnp.asarray(fun(jnp.append(u, jnp.full(dim - free, rest)))))
    )
    places = random.random((_SIZE + 1, free))
    values = np.array(on_front(places), float)
    for done in range(0, steps, 50):
        moves = 0.1 * 0.01 ** (done / steps) * random.standard_cauchy((50, free))
        tried = (places[random.integers(_SIZE, size=50)] + moves).clip(0, 1)
        for place, value in zip(tried, np.asarray(on_front(tried)), strict=True):
            least = moocore.hv_contributions(values, ref=corner).argmin()
            places[least], values[least] = place, value
    return moocore.hypervolume(
        np.delete(values, moocore.hv_contributions(values, ref=corner).argmin(), 0), ref=corner
    )


TRUE_FRONTS = {f"ZDT{n}": (lambda x, n=n: zdt(n, x), 30, 1, 0.0) for n in (1, 2, 3)}
TRUE_FRONTS["DTLZ2"] = dtlz2, 12, 2, 0.5


def with_gradients(repeats: int = 5) -> Iterator[str]:
    """The hypervolume lost in 2,000 evaluations with gradients, against the best 100 points."""
    for name, (fun, dim, free, rest) in TRUE_FRONTS.items():
        fronts = jaxdsa.pareto(fun, [(0, 1)] * dim, max_evals=2000, repeats=repeats)
        lost = 100 * (
            1 - fronts.hypervolume([1.1] * (free + 1)) / _most_volume(fun, dim, free, rest)
        )
        off = max(abs(x[:, free:] - rest).max() for x in fronts.x)
        error = lost.std(ddof=1) / repeats**0.5
        yield f"{name}: {lost.mean():.3f}% ± {error:.3f}%; no variable is over {off:.1g} off"


def nsga_speed(repeats: int = 20, budget: int = 10_000) -> Iterator[str]:
    """20 repeats of NSGA-II on ZDT1, warm, against pymoo's on a vectorized function."""
    options = {"algorithm": "nsga-ii", "max_evals": budget, "repeats": repeats}
    seconds, task = [], _from_pymoo("zdt1")
    for seed in range(4):
        began = time.perf_counter()
        fronts = jaxdsa.pareto(TRUE_FRONTS["ZDT1"][0], [(0, 1)] * 30, seed=seed, **options)
        seconds.append(time.perf_counter() - began)
    began = time.perf_counter()
    theirs = [by_pymoo("NSGA-II", task, seed, budget) for seed in range(repeats)]
    taken, ours = time.perf_counter() - began, statistics.median(seconds[1:])
    for name, time_taken, each in ("ours", ours, fronts.fun), ("pymoo", taken, theirs):
        found = np.array([moocore.hypervolume(front, ref=[1.1, 1.1]) for front in each])
        error = found.std(ddof=1) / repeats**0.5
        yield f"{name}: {time_taken:.2f} s; hypervolume {found.mean():.4f} ± {error:.4f}"
    yield verdict(taken / ours, 20)


_FIRST = """
import time, jax.numpy as jnp
from jaxdsa import minimize, pareto
began = time.perf_counter()
{}
print(time.perf_counter() - began)
"""


def first_front() -> Iterator[str]:
    """The first front of two bowls in five variables, against `minimize`'s first fused answer."""
    calls = {
        "minimize": "minimize(lambda x: x @ x, [(-5, 5)] * 5, fused=True)",
        "pareto": "pareto(lambda x: (x @ x, (x - 1) @ (x - 1)), [(-5, 5)] * 5)",
    }
    seconds = {
        name: float(cold.run("-c", _FIRST.format(call)).printed) for name, call in calls.items()
    }
    yield ", ".join(f"{name} {taken:.1f} s" for name, taken in seconds.items())
    yield verdict(seconds["pareto"] / seconds["minimize"], 2, at_most=True)
