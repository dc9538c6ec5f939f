"""What an executor's workers run. They need not load JAX for it."""

import sys
from collections.abc import Callable
from typing import Any

from jaxdsa import _forks


def call_once(token: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function(*arguments)`. A unique `token` keeps Dask from merging similar calls."""
    if not _forks.forked_after_jax:
        return function(*arguments)
    # Any use of JAX starts by moving the NumPy arguments to a device, so it is caught there.
    try:
        with sys.modules["jax"].transfer_guard_host_to_device("disallow_explicit"):
            return function(*arguments)
    except Exception as error:
        if "host-to-device transfer" not in str(error):
            raise
        raise RuntimeError(f"fun uses JAX. {_forks.ADVICE}") from None


def with_gradient(
    function: Callable[..., Any], gradient: Callable[..., Any], copies: Any, *arguments: Any
) -> tuple[Any, Any]:
    """Call both at one point in one worker, as they may share a cache. Each gets its own copy."""
    return function(copies[0], *arguments), gradient(copies[1], *arguments)
