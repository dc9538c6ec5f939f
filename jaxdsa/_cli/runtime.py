"""The JAX settings that the command line makes, and the library never does."""

import argparse
import os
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


def join_other_hosts(options: argparse.Namespace) -> None:
    by_hand = options.coordinator, options.processes, options.process_id
    given = by_hand != (None, None, None)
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
    jax.distributed.initialize(
        *by_hand,
        cluster_detection_method="deactivate" if given else None,
        coordinator_bind_address=options.coordinator,
    )
    # JAX takes SIGTERM for a notice, and goes on. Finished runs are stored, so stopping is safe.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
