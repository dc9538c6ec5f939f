"""What an executor's workers run. It imports nothing, so that they need not load JAX."""

from collections.abc import Callable
from typing import Any


def call(token: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`. A unique `token` keeps Dask from merging calls that look alike."""
    return function(*arguments)
