"""Choosing JAX's arithmetic for a while, without touching its global settings."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxdsa._jax import versions


def default_float() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def working_precision(dtype: DTypeLike) -> contextlib.AbstractContextManager[Any]:
    """Make `dtype` JAX's default float in this thread, for the length of a `with` block."""
    return versions.enable_x64(np.dtype(dtype) == np.float64)


def full_products() -> contextlib.AbstractContextManager[Any]:
    """Trace matrix products in full precision, unless the user has chosen a precision.

    Accelerators round them to TF32 or bfloat16 by default, and `vmap` makes one of `A @ x`.
    """
    config: Any = jax.config
    return jax.default_matmul_precision(config.jax_default_matmul_precision or "highest")


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Use NumPy's broadcasting and JAX's standard promotion, whatever the user has set."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
