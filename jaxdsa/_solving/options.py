"""The arguments of `minimize` and `maximize`, and the checks that they agree with each other."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import Literal

import jax

from jaxdsa import _checks as checks
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._jax.tracing import under_trace
from jaxdsa._solving.placement import Devices, read_devices
from jaxdsa._solving.result import Result
from jaxdsa._types import (
    Bounds,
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

_OUR_WORDS = {
    "max_evals, which counts evaluations": (
        "maxiter max_iter iters n_iter niter num_generations generations maxfev maxfun maxfevals "
        "maxeval budget"
    ),
    "algorithm=jaxdsa.AdaptiveDSA(population=n), where n is the whole population": (
        "popsize pop_size population population_size n_particles swarmsize"
    ),
    "executor, such as a ProcessPoolExecutor, with jit=False": "workers n_jobs num_workers pool",
    "devices, such as jax.devices()": "device backend mesh sharding n_devices num_devices",
    "seed": "rng random_state key",
    "spread, the distance from x0 to start within: about 2.5 sigma0": "sigma0 sigma std_init",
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
    integrality: PerVariable = None
    constraints: Constraints = ()
    equalities: Constraints = ()
    equality_tolerance: Tolerance = None
    skip_infeasible: bool = False
    polish: bool | GradientTransformation | None = None
    target: Real | None = None
    patience: Count | None = None
    tol: Real | None = None
    max_time: float | None = None
    callback: Callable[[Result], object] | None = None
    progress: bool = False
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
    def chosen_devices(self) -> Devices:
        return read_devices(self.devices)

    def __post_init__(self) -> None:
        jit, executor = checks.flag("jit", self.jit), self.executor
        if self.callback is not None:
            _check_callback(self.callback)
        if self.max_time is not None and not checks.real_number("max_time", self.max_time) > 0:
            raise ValueError(f"max_time must be a number of seconds above 0, got {self.max_time!r}")
        if executor is not None and not hasattr(executor, "submit"):
            raise ValueError(f"executor must be a concurrent.futures.Executor, got {executor!r}")
        devices = self.chosen_devices
        for clashes, complaint in [
            (
                hasattr(executor, "get_executor"),
                "executor must be a concurrent.futures.Executor: pass client.get_executor()",
            ),
            (executor is not None and jit, "executor runs Python functions: add jit=False"),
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
            "max_time": self.max_time is not None,
            "callback": self.callback is not None,
            "progress": checks.flag("progress", self.progress),
            "checkpoint": self.checkpoint is not None,
            "devices": bool(devices),
        }
        for name, used in on_host.items():
            if used and under_trace():
                raise ValueError(
                    f"{name} needs the host, so it cannot be used under jit or vmap. Leave it out, "
                    "or call minimize from plain Python."
                )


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
    for name in names:
        if name in known:
            continue
        for ours, theirs in _OUR_WORDS.items():
            if name in theirs.split():
                raise TypeError(f"jaxdsa has no argument {name}: use {ours}")
        try:
            raise TypeError(
                f"jaxdsa has no argument {name}: use {checks.match_name('argument', name, known)}"
            )
        except ValueError as error:
            raise TypeError(str(error)) from None
