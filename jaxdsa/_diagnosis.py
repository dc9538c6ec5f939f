"""`check`: what is installed, and problems with known answers, solved on each kind of device."""

import collections
import contextlib
import importlib.metadata
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdsa._jax import devices
from jaxdsa._solving.minimize import minimize
from jaxdsa._types import Numbers
from jaxdsa._version import __version__

_PACKAGES = "jax", "jaxlib", "numpy", "jax-cuda12-plugin", "jax-cuda13-plugin", "libtpu"
_VARIABLES = "XLA_FLAGS", "CUDA_VISIBLE_DEVICES"
_SETTINGS = "jax_platforms", "jax_default_matmul_precision", "jax_default_device"
_CUDA_13_DRIVER, _CUDA_13_CAPABILITY = 580, 7.5
"""The least that CUDA 13 needs."""
_DIM = 4
_ANSWER = np.array([0.7, -1.3, 2.1, 0.4])
_MIXING = np.cos(np.outer(np.arange(1, 13), np.arange(1, _DIM + 1)))


def _sphere(x: Numbers) -> Numbers:
    return ((x - _ANSWER.astype(x.dtype)) ** 2).sum()


def _rosenbrock(x: Numbers) -> Numbers:
    moved = x - _ANSWER.astype(x.dtype) + 1
    return (100 * (moved[1:] - moved[:-1] ** 2) ** 2).sum() + ((1 - moved) ** 2).sum()


def _linear_fit(x: Numbers) -> Numbers:
    """A misfit whose minimum moves if the device rounds matrix products."""
    return ((_MIXING.astype(x.dtype) @ x - (_MIXING @ _ANSWER).astype(x.dtype)) ** 2).sum()


class _Case(NamedTuple):
    """A function of NumPy or JAX arrays whose minimum is 0, at `_ANSWER`."""

    name: str
    fun: Callable[[Numbers], Numbers]
    options: dict[str, Any]
    allowed_errors: dict[str, float]
    """The greatest error in a coordinate that counts as right, for each dtype."""


_APART = {"fused": False, "max_evals": 3000}
_SWARMS = {"algorithm": "pso", "repeats": 64, "max_evals": 20_000}
_CASES = (
    _Case("Rosenbrock, apart", _rosenbrock, _APART, {"float32": 1e-3, "float64": 1e-7}),
    _Case("linear fit, apart", _linear_fit, _APART, {"float32": 2e-5, "float64": 1e-10}),
    _Case("sphere, 64 × pso", _sphere, _SWARMS, {"float32": 1e-4, "float64": 1e-4}),
    _Case("linear fit, fused", _linear_fit, {"max_evals": 3000}, {"float32": 2e-5}),
)


def _trials(local: list[jax.Device]) -> Iterator[tuple[_Case, str, list[jax.Device]]]:
    """Each case on the first device and on the CPU; then the many swarms on all devices."""
    cpu = devices.cpu_device()
    places = [local[0]] if cpu in (None, local[0]) else [local[0], cpu]
    for case in _CASES:
        for dtype in case.allowed_errors:
            # A TPU only emulates float64.
            usable = (one for one in places if (one.platform, dtype) != ("tpu", "float64"))
            yield from ((case, dtype, [one]) for one in usable)
    if len(local) > 1:
        yield next(case for case in _CASES if case.options is _SWARMS), "float32", local


def _solved(case: _Case, dtype: str, on: list[jax.Device]) -> tuple[float, bool, float]:
    """The error in x, whether the result is right, and the seconds that the call took."""
    began = time.perf_counter()
    with devices.working_precision(dtype):
        result = minimize(case.fun, [(-5, 5)] * _DIM, devices=on, **case.options)
        points, values = np.atleast_2d(np.asarray(result.x)), np.ravel(result.fun)
    seconds, allowed = time.perf_counter() - began, case.allowed_errors[dtype]
    error = float(abs(points - _ANSWER).max())
    true_values = [case.fun(point) for point in points.astype(np.float64)]
    values_agree = np.allclose(values, true_values, rtol=0, atol=allowed)
    return error, error <= allowed and values_agree and points.dtype == dtype, seconds


def _print_row(*columns: str) -> None:
    print("{:24}{:9}{:22}{:>9}{:>9}{:>9}  {}".format(*columns).rstrip(), flush=True)


def _passes(case: _Case, dtype: str, on: list[jax.Device]) -> bool:
    """Solve a case twice, and print its row."""
    label = case.name, dtype, f"{len(on)} × " * (len(on) > 1) + on[0].device_kind
    try:
        trials = [_solved(case, dtype, on) for _ in range(2)]
    except Exception as error:  # the other rows may show why
        _print_row(*label, "", "", "", f"FAILED: {type(error).__name__}: {error}")
        return False
    errors, verdicts, (first, warm) = zip(*trials, strict=True)
    figures = f"{max(first - warm, 0):.1f} s", f"{warm:.3f} s", f"{np.max(errors):.0e}"
    _print_row(*label, *figures, "ok" if all(verdicts) else "WRONG")
    return all(verdicts)


def _nvidia_gpus() -> list[tuple[str, ...]]:
    """The name, driver and compute capability of each GPU; none if `nvidia-smi` does not run."""
    # An old driver refuses a question about the compute capability.
    for fields in "name,driver_version,compute_cap", "name,driver_version":
        command = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader"]
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            listed = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True)
            rows = ((*line.split(", "), "unknown") for line in listed.stdout.splitlines())
            return [row[:3] for row in rows if len(row) > 2]
    return []


def _takes_cuda_13(driver: str, capability: str) -> bool:
    try:
        is_recent = int(driver.partition(".")[0]) >= _CUDA_13_DRIVER
        return is_recent and float(capability) >= _CUDA_13_CAPABILITY
    except ValueError:  # the driver does not say
        return False


def _installed() -> dict[str, str]:
    versions = {}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions


def _settings() -> dict[str, Any]:
    """The settings that choose a device, where they are set."""
    settings = {name: os.environ.get(name) for name in _VARIABLES}
    settings |= {name.upper(): jax.config.values[name] for name in _SETTINGS}
    return {name: value for name, value in settings.items() if value is not None}


def _cure_for_unseen(gpus: list[tuple[str, ...]], settings: dict[str, Any]) -> str:
    """Say what to do so that JAX sees these GPUs."""
    platforms = settings.get("JAX_PLATFORMS")
    if platforms and not {"cuda", "gpu"} & set(platforms.split(",")):
        return f"JAX_PLATFORMS={platforms} leaves it out: unset that."
    if settings.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides it: unset that."
    if sys.platform != "linux":
        return "JAX has CUDA wheels for Linux alone. On Windows, install jaxdsa[cuda] under WSL 2."
    extra = "cuda13" if all(_takes_cuda_13(*gpu[1:]) for gpu in gpus) else "cuda"
    command = f'pip install --upgrade "jaxdsa[{extra}]"'
    if plugins := [name for name in _installed() if "cuda" in name]:
        command = f"pip uninstall {' '.join(plugins)}, which did not start, and then {command}"
    return f"Install the back end with {command}, and start Python again."


def check() -> bool:
    """Test whether jaxdsa works on this machine's devices, and print a report. It takes a minute.

    The report gives the versions and the devices. It then solves problems with known answers in
    float32 and float64, and gives the compile and warm times on the accelerator beside the CPU's.
    If there is an NVIDIA GPU that JAX does not see, it says what to install. The report can be
    pasted into a bug report, and `jaxdsa check` prints the same from a shell.

    >>> check()  # doctest: +ELLIPSIS
    jaxdsa ...
    All ... answers are right.
    True

    Returns:
        Whether every answer was right.
    """
    print(f"jaxdsa {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(", ".join(f"{name} {version}" for name, version in _installed().items()), flush=True)
    for name, value in (settings := _settings()).items():
        print(f"{name}={value}", flush=True)
    try:
        local = jax.local_devices()
    except Exception as error:  # JAX has no one kind of error for a missing back end
        local = []
        print(f"FAILED: JAX could not start. {type(error).__name__}: {error}")
    for kind, count in collections.Counter(one.device_kind for one in local).items():
        print(f"JAX sees {count} × {kind}")
    for (name, driver, capability), count in collections.Counter(gpus := _nvidia_gpus()).items():
        print(f"nvidia-smi sees {count} × {name}, driver {driver}, compute capability {capability}")
    verdicts = []
    if local:
        print()
        _print_row("Problem", "dtype", "Device", "Compile", "Warm", "Error", "")
        verdicts = [_passes(*trial) for trial in _trials(local)]
        if all(verdicts):
            print(f"\nAll {len(verdicts)} answers are right.")
        else:
            print(f"\n{verdicts.count(False)} of {len(verdicts)} answers are wrong or missing.")
    if gpus and not any(map(devices.is_accelerator, local)):
        print(f"This machine has a GPU that JAX does not see. {_cure_for_unseen(gpus, settings)}")
    return bool(verdicts) and all(verdicts)
