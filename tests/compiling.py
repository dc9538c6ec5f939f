"""How the tests compile, since compiling takes most of their time."""

import os
import shutil
import tempfile

import jax
from jax._src import compiler

from jaxdsa._jax import programs

_HASTY = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_use_fusion_emitters": False,
}
"""XLA rewrites a program as it always does, and then makes machine code in a quarter of the time.
That code is slower, and may round otherwise."""

_usual_options = compiler.get_compile_options
_overrides = {}


def _options(*arguments, env_options_overrides=None, **others):
    overrides = (env_options_overrides or {}) | _overrides
    return _usual_options(*arguments, env_options_overrides=overrides, **others)


def share_programs(config):
    """The workers and child processes of one run share what they compile."""
    settings = {"jax_persistent_cache_min_compile_time_secs": 0.1}
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = settings["jax_compilation_cache_dir"] = tempfile.mkdtemp(prefix="jaxdsa-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    for setting, value in settings.items():
        jax.config.update(setting, value)
        os.environ[setting.upper()] = str(value)


def be_hasty(hasty):
    """No program outlives a change, so that no test depends on which others ran before it."""
    if hasty != bool(_overrides):
        compiler.get_compile_options = _options  # no public setting overrides a program's options
        _overrides.clear()
        _overrides.update(programs.options_taken(**_HASTY) if hasty else {})
        programs._kept.clear()
        jax.clear_caches()
