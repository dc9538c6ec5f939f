"""What workers run, and a pool of processes for them. They need not load JAX for it."""

import contextlib
import functools
import os
import pickle
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxdsa import _forks

_THREAD_COUNTS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"
_SECONDS_BETWEEN_LOOKS = 1


class Timed(NamedTuple):
    returned: Any
    seconds: float
    error: Exception | None = None


def timed(skips: bool, function: Callable[..., Any], *arguments: Any) -> Timed:
    """Call and time a function. If it `skips`, an exception is returned instead of raised."""
    began = time.perf_counter()
    try:
        return Timed(function(*arguments), time.perf_counter() - began)
    except Exception as error:
        if not skips:
            raise
        return Timed(None, time.perf_counter() - began, error)


def call_once(token: str, skips: bool, function: Callable[..., Any], *arguments: Any) -> Timed:
    """Make a `timed` call in a worker. A unique `token` keeps Dask from merging similar calls."""
    found = timed(skips, _without_jax_if_forked, function, *arguments)
    if (error := found.error) is None:
        return found
    error.add_note("".join(traceback.format_exception(error)))  # A pickle holds no traceback.
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:  # It would break the pool.
        return found._replace(error=RuntimeError(f"{type(error).__name__}: {error}"))
    return found


def _without_jax_if_forked(function: Callable[..., Any], *arguments: Any) -> Any:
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
    function: Callable[..., Any], x: Any, gradient: Callable[..., Any], copy: Any, *arguments: Any
) -> tuple[Any, Any]:
    """Call both at one point in one worker, as they may share a cache. Each gets its own copy."""
    return function(x, *arguments), gradient(copy, *arguments)


def _leave_with(parent: int) -> None:
    """End this worker when its parent ends, since a parent that is killed cannot end it."""
    if sys.platform == "win32":  # there a process's parent never changes
        import _winapi

        with contextlib.suppress(OSError):  # it has ended already
            handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
            _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
    os._exit(1)


def _start(parent: int, prepare: Callable[[], None] | None) -> None:
    threading.Thread(target=_leave_with, args=(parent,), daemon=True).start()
    if prepare is not None:
        prepare()


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)


def _sent_cache(cached: Any) -> object:
    """Pickle a cached function by value, since a worker cannot find a script's by name."""
    if cached.__module__ != "__main__" and "<locals>" not in cached.__qualname__:
        return cached.__qualname__
    return _cached, (cached.__wrapped__, cached.cache_parameters())


def process_pool(
    workers: int, threads: int, prepare: Callable[[], None] | None = None, **environment: str
) -> Any:
    """Start loky's processes, which take lambdas and need no guard in the user's script."""
    from joblib.externals import loky

    return loky.ProcessPoolExecutor(
        workers,
        job_reducers={type(functools.cache(len)): _sent_cache},
        initializer=_start,
        initargs=(os.getpid(), prepare),
        env=dict.fromkeys(_THREAD_COUNTS, str(threads)) | environment,
    )
