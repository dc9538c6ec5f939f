"""The JAX settings that the command line makes, and the library never does."""

import argparse
import os
import re
import signal
import sys
from pathlib import Path

import jax

_CACHE_BYTES = 2**30


def _cache_folder() -> Path:
    if os.environ.get("XDG_CACHE_HOME"):
        return Path(os.environ["XDG_CACHE_HOME"], "jaxdsa")
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA", Path.home()), "jaxdsa", "Cache")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxdsa"


def keep_compiled_programs() -> None:
    """Keep compiled code in the user's own cache folder, unless they have told JAX another."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        folder = _cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # no home, or a read-only one: compile each time
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def _bound_address(coordinator: str | None, bind: str | None) -> str | None:
    """Choose where process 0 listens. On another port, the others would wait for it in vain."""
    if coordinator is None:
        if bind is not None:
            raise ValueError("--bind needs --coordinator HOST:PORT, --processes and --process-id")
        return None
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise ValueError(f"--coordinator must be HOST:PORT, as in node0:8476; got {coordinator!r}")
    if bind is not None and not re.fullmatch(rf"(\[\S+\]|[^\s:]+):{port}", bind):
        raise ValueError(
            f"--bind must be HOST:{port}, with the port of --coordinator and any IPv6 address in "
            f"brackets; got {bind!r}"
        )
    return bind or coordinator


def join_other_hosts(options: argparse.Namespace) -> None:
    by_hand = options.coordinator, options.processes, options.process_id
    given = by_hand != (None, None, None)
    bound = _bound_address(options.coordinator, options.bind)
    if not given and not options.distributed:
        return
    if given and (None in by_hand or not 0 <= options.process_id < options.processes):
        raise ValueError(
            "Give all of --coordinator HOST:PORT, --processes N and --process-id I, with I from 0 "
            "to N - 1"
        )
    # On JAX 0.12, CPU hosts wait for ever unless their programs agree even in source locations,
    # which a cached program and a newly compiled one do not.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    try:
        jax.distributed.initialize(
            *by_hand,
            cluster_detection_method="deactivate" if given else None,
            coordinator_bind_address=bound,
        )
    except RuntimeError as error:
        if bound is None or "Failed to start RPC server" not in str(error):
            raise
        raise ValueError(
            f"Process 0 cannot listen at {bound}: the port is in use, or the address is not this "
            "host's. Choose another port, or give one of its addresses as --bind HOST:PORT."
        ) from error
    # JAX takes SIGTERM for a notice, and goes on. Finished runs are stored, so stopping is safe.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
