"""The arguments of `minimize`, and the checks that they are right and agree with each other."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import Literal

import jax
import numpy as np

from jaxdsa import _checks as checks
from jaxdsa import algorithms
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.driver import Setup, with_scope
from jaxdsa._core.state import Limits, default_budget
from jaxdsa._jax.versions import under_trace
from jaxdsa._problem.bounds import Bounds
from jaxdsa._problem.numbers import minimized
from jaxdsa._problem.trials import Trial
from jaxdsa._solving.result import Result
from jaxdsa._types import (
    Candidate,
    Constraints,
    Count,
    FilePath,
    Frozen,
    Function,
    GradientTransformation,
    PerVariable,
    PyTree,
    Real,
    Seed,
    Tolerance,
)

_MOST_TRIALS_UNASKED = 2000
_LEAST_ROOM = 64
"""With one width of batch, a checkpoint resumes under any number of workers up to this."""
_OUR_WORDS = {
    "max_evals, which counts evaluations": (
        "maxiter max_iter iters n_iter niter num_generations generations maxfev maxfun maxfevals "
        "maxeval budget n_trials n_calls"
    ),
    "algorithm=jaxdsa.AdaptiveDSA(population=n), where n is the whole population": (
        "popsize pop_size population population_size n_particles swarmsize"
    ),
    "workers, with jit=False": "n_jobs num_workers pool",
    "devices, such as jax.devices()": "device backend mesh sharding n_devices num_devices",
    "seed": "rng random_state key",
    "spread, the distance from x0 to start within: about 2.5 sigma0": "sigma0 sigma std_init",
    "x0, if you have a guess": "p0",
    "algorithm": "method strategy optimizer",
    "starts": "init init_pos initial_population",
    "tol": "atol ftol fatol tolfun",
    "tol, which is in units of the value": "xtol xatol tolx",
    "target": "ftarget",
    "progress": "disp verbose",
    "max_time": "timeout maxtime",
    "integrality, a mask": "integer_variables",
    "bounds=jaxdsa.Box(lower, upper)": "lb ub lower upper lower_bounds upper_bounds",
    "gradient, a function with jit=False; a JAX function's own is used unasked": "jac grad hess",
    "fun": "func objective",
    "its entries as keywords": "options",
    "jaxdsa.maximize": "maximize",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """The arguments of `minimize`, whose docstring describes each."""

    fun: Function
    bounds: Bounds = None
    _: dataclasses.KW_ONLY
    x0: Candidate = None
    args: PyTree = ()
    algorithm: str | Algorithm = "adaptive-dsa"
    max_evals: Count | None = None
    seed: Seed = 0
    repeats: Count | None = None
    jit: bool = True
    fused: bool | None = None
    vectorized: bool = False
    gradient: Function | bool | None = None
    has_aux: bool = False
    has_constraints: bool = False
    noisy: bool = False
    stochastic: bool | Literal["shared"] = False
    executor: Executor | None = None
    workers: Count | None = None
    on_error: Literal["raise", "skip"] = "raise"
    trials: bool | None = None
    integrality: PerVariable = None
    constraints: Constraints = ()
    equalities: Constraints = ()
    equality_tolerance: Tolerance = None
    skip_infeasible: bool = False
    polish: bool | GradientTransformation | None = None
    target: Real | None = None
    patience: Count | None = None
    tol: Real | None = None
    confirm: Count | None = None
    max_time: float | None = None
    callback: Callable[[Result], object] | None = None
    progress: bool | None = None
    checkpoint: FilePath | None = None
    starts: PyTree = None
    spread: PerVariable = None
    frozen: Frozen = None
    chunk_size: Count | None = None
    polish_evals: Count | None = None
    devices: Sequence[jax.Device] | jax.Device | None = None

    @property
    def polishes(self) -> bool:
        return self.polish is not None and self.polish is not False

    @functools.cached_property
    def chosen_devices(self) -> tuple[jax.Device, ...]:
        return read_devices(self.devices)

    @property
    def swarms(self) -> int:
        return 1 if self.repeats is None else checks.whole_number("repeats", self.repeats)

    @property
    def worker_count(self) -> int | None:
        return None if self.workers is None else checks.whole_number("workers", self.workers)

    @property
    def skips_errors(self) -> bool:
        return checks.match_name("on_error", self.on_error, ("raise", "skip")) == "skip"

    def __post_init__(self) -> None:
        jit, executor = checks.flag("jit", self.jit), self.executor
        if self.callback is not None:
            _check_callback(self.callback)
        if self.max_time is not None and not checks.real_number("max_time", self.max_time) > 0:
            raise ValueError(f"max_time must be a number of seconds above 0, got {self.max_time!r}")
        if executor is not None and not hasattr(executor, "submit"):
            raise ValueError(f"executor must be a concurrent.futures.Executor, got {executor!r}")
        devices, workers = self.chosen_devices, self.worker_count
        insists = self.trials is not None and checks.flag("trials", self.trials)
        for clashes, complaint in [
            (
                hasattr(executor, "get_executor"),
                "executor must be a concurrent.futures.Executor: pass client.get_executor()",
            ),
            (executor is not None and jit, "executor runs Python functions: add jit=False"),
            (bool(workers) and jit, "workers runs Python functions: add jit=False"),
            (bool(workers) and self.vectorized, "Choose one of workers and vectorized"),
            (
                self.skips_errors and (jit or self.vectorized or self.trials is False),
                "on_error='skip' records single calls of a Python function, so it needs jit=False, "
                "and cannot go with vectorized=True or trials=False",
            ),
            (
                insists and (bool(self.fused) or len(devices) > 1),
                "trials=True needs the host to see each evaluation, so it cannot go with "
                "fused=True or with several devices",
            ),
            (executor is not None and self.vectorized, "Choose one of executor and vectorized"),
            (
                self.polishes and not jit and not callable(self.gradient),
                "polish needs JAX's gradients, so it cannot go with jit=False unless gradient is "
                "a function",
            ),
            (self.polishes and self.gradient is False, "polish cannot go with gradient=False"),
            (
                self.gradient is True and not jit,
                "gradient=True takes JAX's gradients. With jit=False, pass a function "
                "gradient(x, *args)",
            ),
            (self.polish_evals is not None and not self.polishes, "polish_evals needs polish=True"),
            (self.fused is not None and not jit, "fused cannot go with jit=False"),
            (self.chunk_size is not None and not jit, "chunk_size cannot go with jit=False"),
            (
                bool(devices) and not jit,
                "devices runs JAX functions, so it cannot go with jit=False. Pass executor to "
                "share out a Python function's calls.",
            ),
            (
                len(devices) > 1 and self.fused is not None and not self.fused,
                "fused=False cannot go with several devices, which run one program together",
            ),
        ]:
            if clashes:
                raise ValueError(complaint)
        on_host = {
            "jit=False": not jit,
            "fused=False": self.fused is not None and not checks.flag("fused", self.fused),
            "trials=True": insists,
            "max_time": self.max_time is not None,
            "callback": self.callback is not None,
            "progress=True": self.progress is not None and checks.flag("progress", self.progress),
            "checkpoint": self.checkpoint is not None,
            "devices": bool(devices),
        }
        for name, used in on_host.items():
            if used and under_trace():
                raise ValueError(
                    f"{name} needs the host, so it cannot be used under jit or vmap. Leave it out, "
                    "or call minimize from plain Python."
                )

    def trial_list(self, evaluations: int) -> list[Trial] | None:
        """Give the list for a run's trials on the host, if it is to keep them."""
        keeps = self.workers is not None or self.skips_errors or evaluations <= _MOST_TRIALS_UNASKED
        return [] if (keeps if self.trials is None else self.trials) else None

    def limits(self, setup: Setup, maximize: bool) -> Limits:
        algorithm, space, traits = setup
        if self.tol is not None and traits.noisy:
            raise ValueError(
                "tol compares single values, which noise makes meaningless: use patience"
            )
        makes_searches = isinstance(algorithm, algorithms.AdaptiveDSA) and not traits.noisy
        if self.confirm is not None and not makes_searches:
            raise ValueError(
                "confirm counts separate searches, which only the default algorithm makes, and not "
                "under noise. Stop with patience or target."
            )
        max_evals = default_budget(space.dim) if self.max_evals is None else self.max_evals
        stops = self.patience, self.target, self.tol, self.confirm
        limits = Limits.of(space.dtype, max_evals, None, *stops)
        if self.target is not None:
            limits = limits._replace(target=minimized(limits.target, maximize))
        return limits


def python_setup(setup: Setup, limits: Limits, workers: int) -> Setup:
    """Scope a run that Python evaluates. Its batches have room for the candidates that are out."""
    (algorithm, space, traits), room = with_scope(setup, limits), 1
    if traits.scope.is_modelled:
        room = max(workers, _LEAST_ROOM)
    elif workers > 1:
        algorithm = algorithm._for_workers(workers, space.dim)
    return Setup(algorithm, space, dataclasses.replace(traits, room=room))


def read_devices(given: object) -> tuple[jax.Device, ...]:
    """The `devices` argument, checked. It is empty for None."""
    if given is None:
        return ()
    listed = given.ravel() if isinstance(given, np.ndarray) else given  # as a mesh has them
    chosen = tuple(listed) if isinstance(listed, Iterable) else (listed,)
    if not chosen or not all(isinstance(one, jax.Device) for one in chosen):
        raise ValueError(
            "devices must be one or more of JAX's devices, such as jax.devices(), "
            f"jax.devices()[:2] or jax.devices('cpu'); got {given!r}"
        )
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"devices names a device twice: {given!r}")
    if len(kinds := {one.device_kind for one in chosen}) > 1:
        raise ValueError(f"devices must be of one kind, but has {' and '.join(sorted(kinds))}")
    if all(one.process_index != one.client.process_index() for one in chosen):
        raise ValueError(
            "devices has none of this process's own. Pass jax.local_devices(), or make the same "
            "call in every process with jax.devices()."
        )
    return chosen


def _check_callback(callback: Callable[..., object]) -> None:
    if not callable(callback):
        raise ValueError(f"callback must be a function of the result so far, got {callback!r}")
    try:
        signature = inspect.signature(callback)
    except (TypeError, ValueError):  # a built-in
        return
    try:
        signature.bind(None)
    except TypeError:
        raise TypeError(
            f"callback must take one argument, the result so far, but takes {signature}. Write "
            "callback(result), and read result.x, result.fun and result.nit."
        ) from None


def refuse_unknown(names: Iterable[str]) -> None:
    """Refuse a name that is no argument, and give ours if it is another library's."""
    known = [field.name for field in dataclasses.fields(Options)]
    for name in (name for name in names if name not in known):
        for ours, theirs in _OUR_WORDS.items():
            if name in theirs.split():
                raise TypeError(f"jaxdsa has no argument {name}: use {ours}")
        try:
            spelled = checks.match_name("argument", name, known)
        except ValueError as error:
            raise TypeError(str(error)) from None
        raise TypeError(f"jaxdsa has no argument {name}: use {spelled}")


_named = functools.lru_cache(algorithms.get)


def as_algorithm(algorithm: object) -> Algorithm:
    if isinstance(algorithm, type) and issubclass(algorithm, Algorithm):
        return algorithm()
    if isinstance(algorithm, str):
        return _named(algorithm)
    if not isinstance(algorithm, Algorithm):
        raise ValueError(
            f"algorithm must be a name, such as 'dsa', or a configuration, such as "
            f"jaxdsa.DSA(population=20); got {algorithm!r}"
        )
    return algorithm


def one_algorithm(algorithm: object) -> Algorithm:
    chosen = as_algorithm(algorithm)
    if any(getattr(setting, "ndim", 0) for setting in jax.tree.leaves(chosen)):
        raise ValueError(
            "algorithm has an array for a setting. Sweep settings with a Study, or with jax.vmap "
            "over the configuration."
        )
    return chosen
