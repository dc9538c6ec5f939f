"""What is installed, and what to install for a GPU that JAX does not see."""

import contextlib
import importlib.metadata
import os
import platform
import subprocess
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from jaxdsa._version import __version__

_PACKAGES = "jax", "jaxlib", "numpy", "jax-cuda12-plugin", "jax-cuda13-plugin", "libtpu"
_VARIABLES = "XLA_FLAGS", "CUDA_VISIBLE_DEVICES"
_SETTINGS = "jax_platforms", "jax_default_matmul_precision", "jax_default_device"
_CUDA_13_NEEDS = 580, 7.5
"""The least driver and compute capability."""


class Gpu(NamedTuple):
    """An NVIDIA GPU, as its driver describes it."""

    name: str
    driver: str
    capability: str

    def __str__(self) -> str:
        return f"{self.name}, driver {self.driver}, compute capability {self.capability}"

    @property
    def takes_cuda_13(self) -> bool:
        try:
            found = int(self.driver.partition(".")[0]), float(self.capability)
        except ValueError:  # the driver does not say
            return False
        return all(has >= least for has, least in zip(found, _CUDA_13_NEEDS, strict=True))


def nvidia_gpus() -> list[Gpu]:
    """The GPUs that `nvidia-smi` lists; none if it is missing or fails."""
    # An old driver refuses a question about the compute capability.
    for fields in "name,driver_version,compute_cap", "name,driver_version":
        command = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader"]
        try:
            listed = subprocess.run(command, capture_output=True, text=True, timeout=10, check=True)
        except (OSError, subprocess.SubprocessError):
            continue
        rows = ([*line.split(", "), "unknown"] for line in listed.stdout.splitlines())
        return [Gpu(*row[:3]) for row in rows if len(row) > 2]
    return []


def _installed() -> dict[str, str]:
    versions = {}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions


def _jax_option(name: str) -> Any:
    return jax.config.values[name]


def described() -> Iterator[str]:
    """Lines for a bug report: the system, the versions, and the settings that choose a device."""
    yield f"jaxdsa {__version__}, Python {platform.python_version()}, {platform.platform()}"
    yield ", ".join(f"{name} {version}" for name, version in _installed().items())
    settings = {name: os.environ.get(name) for name in _VARIABLES}
    settings |= {name.upper(): _jax_option(name) for name in _SETTINGS}
    yield from (f"{name}={value}" for name, value in settings.items() if value is not None)


def cure_for_unseen(gpus: list[Gpu]) -> str:
    """Say what to do so that JAX sees these GPUs."""
    platforms = _jax_option("jax_platforms")
    if platforms and not {"cuda", "gpu"} & set(platforms.split(",")):
        return f"JAX_PLATFORMS={platforms} leaves it out: unset that."
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides it: unset that."
    if sys.platform != "linux":
        return "JAX has CUDA wheels for Linux alone. On Windows, install jaxdsa[cuda] under WSL 2."
    extra = "cuda13" if all(gpu.takes_cuda_13 for gpu in gpus) else "cuda"
    command = f'pip install --upgrade "jaxdsa[{extra}]"'
    if plugins := [name for name in _installed() if "cuda" in name]:
        command = f"pip uninstall {' '.join(plugins)}, which did not start, and then {command}"
    return f"Install the back end with {command}, and start Python again."
