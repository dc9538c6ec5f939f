"""Which device JAX would use for a piece of work."""

import contextlib
from typing import Any

import jax

from jaxdsa._types import PyTree

_CONFIG: Any = jax.config  # its settings are attributes that type checkers cannot see


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def default_device() -> jax.Device:
    """The device that `jax.default_device` names, or else this process's first."""
    chosen = _CONFIG.jax_default_device
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def as_default(device: jax.Device | None) -> contextlib.AbstractContextManager[object]:
    """Make `device` the default in a `with` block. To name the present one would compile again."""
    if device is None or device == default_device():
        return contextlib.nullcontext()
    return jax.default_device(device)


def cpu_device() -> jax.Device | None:
    """JAX's own CPU, or None where `JAX_PLATFORMS` leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def device_of(tree: PyTree) -> jax.Device:
    """The device that `jax.device_put` has put one of its arrays on, or else the default one."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and leaf.committed:
            return next(iter(leaf.sharding.addressable_devices))
    return default_device()
