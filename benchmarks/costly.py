"""Costly functions: the default beside Optuna's samplers, in quality, in time and on workers."""

import functools
import statistics
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import jaxdsa
from benchmarks.costly_tasks import Task, held_out
from benchmarks.timing import verdict

BUDGETS = 30, 60, 100
_MOST_DECADES = 3
"""A score is capped here, so that one smooth function cannot decide the mean."""


def _suggested(trial: Any, name: str, side: object) -> object:
    if isinstance(side, jaxdsa.Choice):
        return trial.suggest_categorical(name, side.options)
    if isinstance(side, jaxdsa.Int):
        return trial.suggest_int(name, side.lower, side.upper, log=side.log)
    if isinstance(side, jaxdsa.Log):
        return trial.suggest_float(name, side.lower, side.upper, log=True)
    return trial.suggest_float(name, *side)


def by_optuna(sampler: str, task: Task, seed: int, budget: int, workers: int = 1) -> list[float]:
    """Give the trials' values. The GP is told of a function without roughness, which helps it."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    settings = {
        "GPSampler": {"deterministic_objective": task.minimum is not None},
        "TPESampler": {"multivariate": True, "constant_liar": workers > 1},
    }

    def objective(trial: Any) -> float:
        return task.fun({name: _suggested(trial, name, side) for name, side in task.bounds.items()})

    chosen = getattr(optuna.samplers, sampler)(seed=seed, **settings.get(sampler, {}))
    study = optuna.create_study(sampler=chosen)
    study.optimize(objective, budget, n_jobs=workers)
    return [trial.value for trial in study.trials]


def by_default(task: Task, seed: int, budget: int, workers: int = 1) -> list[float]:
    options = {"jit": False, "max_evals": budget, "seed": seed, "progress": False}
    with ThreadPoolExecutor(workers) as pool:
        options |= {"workers": workers, "executor": pool} if workers > 1 else {}
        return jaxdsa.minimize(task.fun, task.bounds, **options).trials["value"].tolist()


CONTENDERS: dict[str, Callable[..., list[float]]] = {
    "random": functools.partial(by_optuna, "RandomSampler"),
    "TPE": functools.partial(by_optuna, "TPESampler"),
    "GP": functools.partial(by_optuna, "GPSampler"),
    "default": by_default,
}


def bests(contender: str, task: Task, seeds: int) -> np.ndarray:
    """The lowest value after each budget, with a row for each seed. No search knows its budget."""
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        runs = [CONTENDERS[contender](task, seed, BUDGETS[-1]) for seed in range(seeds)]
    return np.fmin.accumulate(runs, axis=1)[:, np.subtract(BUDGETS, 1)]


def scored(tasks: dict[str, Task], found: dict[str, dict[str, np.ndarray]]) -> Iterator[str]:
    """Score log10 of random search's median regret over a run's own.

    A model's minimum is put below the lowest value found, by a tenth of random search's regret.
    """
    scores: dict[str, list[np.ndarray]] = {name: [] for name in CONTENDERS}
    for title, task in tasks.items():
        lowest = min(rows.min() for rows in found[title].values())
        usual = np.median(found[title]["random"], axis=0)
        least = lowest - (usual[-1] - lowest) / 10 if task.minimum is None else task.minimum
        for name, rows in found[title].items():
            gains = (usual - least) / np.maximum(rows - least, 1e-12)
            scores[name].append(np.minimum(np.log10(gains), _MOST_DECADES))
        means = (f"{name} {rows.mean(axis=0)[-1]:.4g}" for name, rows in found[title].items())
        yield f"{title}: {', '.join(means)}"
    is_model = np.array([task.minimum is None for task in tasks.values()])
    for group, used in ("all", is_model | True), ("models", is_model):
        for name, each in scores.items():
            rows = np.array(each)[used]
            errors = np.sqrt(rows.var(axis=1, ddof=1).sum(axis=0) / rows.shape[1]) / len(rows)
            cells = map("{:.2f} ± {:.2f}".format, rows.mean(axis=(0, 1)), errors)
            yield f"{group}, {name}: {', '.join(cells)}"


def against_optuna(seeds: int = 5) -> Iterator[str]:
    """Ten problems that nothing was tuned on, after 30, 60 and 100 evaluations."""
    tasks = held_out()
    found = {
        t: {name: bests(name, task, seeds) for name in CONTENDERS} for t, task in tasks.items()
    }
    yield from scored(tasks, found)


def time_to_choose() -> Iterator[str]:
    """The median time between trials 100 and 120 of Hartmann's function in six variables, warm."""
    task, seconds = held_out()["Hartmann, 6"], {}
    for name in ("default", "GP"):
        times: list[float] = []
        timed = task._replace(fun=lambda p, t=times: t.append(time.perf_counter()) or task.fun(p))
        with warnings.catch_warnings(action="ignore"):
            CONTENDERS[name](timed, 0, 120)
        seconds[name] = statistics.median(np.diff(times[100:]))
        yield f"{name}: {1000 * seconds[name]:.1f} ms"
    yield verdict(seconds["default"] / seconds["GP"], 1 / 3, at_most=True)


def busy_workers(workers: int = 8, budget: int = 80, seeds: int = 3) -> Iterator[str]:
    """80 trainings of the network on eight threads, each made to last from 0.2 s to 2 s."""
    task, lock = held_out()["network, 8"], threading.Lock()
    by_default(task, 0, budget)  # It compiles the search.
    for name in ("default", "TPE", "GP"):
        shares, lowest = [], []
        for seed in range(seeds):
            random, spans = np.random.default_rng(seed), []

            def slow(p: dict[str, Any], random: Any = random, spans: list = spans) -> float:
                began = time.perf_counter()
                with lock:
                    value, length = task.fun(p), 0.2 * 10 ** random.random()
                time.sleep(max(began + length - time.perf_counter(), 0))
                spans.append(time.perf_counter() - began)
                return value

            began = time.perf_counter()
            with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
                lowest.append(min(CONTENDERS[name](task._replace(fun=slow), seed, budget, workers)))
            shares.append(sum(spans) / workers / (time.perf_counter() - began))
        error = np.std(lowest, ddof=1) / seeds**0.5
        yield f"{name}: {np.mean(shares):.0%} busy; loss {np.mean(lowest):.4f} ± {error:.4f}"
