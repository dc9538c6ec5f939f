import gc
import os
import shutil
import tempfile
from unittest import mock

import hypothesis
import jax
import pytest

import jaxdsa
from jaxdsa._jax import devices

jax.config.update("jax_numpy_dtype_promotion", "strict")
gc.set_threshold(100_000)  # tracing makes so many objects that collections took 7% of the time

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=10,
    deadline=None,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")

UNLIKE_ALGORITHMS = ("adaptive-dsa", "dsa", "pso")
"""One models the problem, one yields several masked batches, and one yields a plain batch."""
SLOW_FILES = (
    "test_commands",
    "test_dsa_paper",
    "test_other_papers",
    "test_examples",
    "test_accelerated",
    "test_noisy",
)
OPTIMIZED_FILES = ("test_dsa_paper", "test_other_papers", "test_noisy")
"""These run for longer than they compile."""
QUICK_FILES = ("test_dsa", "test_functions")
HASTY_FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
"""XLA then makes machine code in half the time. That code is slower, and may round otherwise."""
if jax.__version_info__ < (0, 11):  # XLA ends the process on a flag that it does not know.
    HASTY_FLAGS += " --xla_cpu_use_fusion_emitters=false"


def pytest_addoption(parser):
    parser.addoption(
        "--optimize", action="store_true", help="compile every program as it is for users"
    )


def _set_for_children_too(setting, value):
    jax.config.update(setting, value)
    os.environ[setting.upper()] = str(value)


def pytest_configure(config):
    _set_for_children_too("jax_traceback_in_locations_limit", 0)  # they make lowering slower
    if config.getoption("markexpr") == "gpu":  # no program loads on a GPU that is not there
        jax.config.update("jax_enable_compilation_cache", False)
        return
    if not config.getoption("optimize") and HASTY_FLAGS not in os.environ.get("XLA_FLAGS", ""):
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {HASTY_FLAGS}".strip()
    # The workers and child processes of one run share what they compile.
    _set_for_children_too("jax_persistent_cache_min_compile_time_secs", 0.05)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.mkdtemp(prefix="jaxdsa-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        _set_for_children_too("jax_compilation_cache_dir", folder)


def pytest_runtest_setup(item):
    if item.get_closest_marker("optimized") and not item.config.getoption("optimize"):
        pytest.fail("This test compiles as users do, so it needs --optimize.", pytrace=False)


@pytest.fixture(scope="session", params=list(jaxdsa.algorithms._REGISTRY))
def name(request):
    """Each algorithm of the registry."""
    return request.param


@pytest.fixture(scope="session", params=UNLIKE_ALGORITHMS)
def unlike(request):
    """Each of the three algorithms that stand for all in the tests of the driver."""
    return request.param


@pytest.fixture
def as_accelerator(monkeypatch):
    """The CPU passes for an accelerator, so runs take that path."""
    monkeypatch.setattr(devices, "is_accelerator", lambda device: True)


@pytest.fixture
def beside_tpu(monkeypatch):
    """JAX's default device is a TPU, on which nothing can be run."""
    tpu = mock.Mock(platform="tpu", **{"memory_stats.return_value": {"bytes_limit": 2**34}})
    usual = jax.local_devices
    monkeypatch.setattr(
        jax, "local_devices", lambda backend=None: usual(backend=backend) if backend else [tpu]
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share compiled programs go to one worker."""
    for item in items:
        given = item.callspec.params if hasattr(item, "callspec") else {}
        algorithm = given.get("name") or given.get("unlike")
        if not item.get_closest_marker("manual"):
            item.add_marker(pytest.mark.xdist_group(algorithm or item.path.stem))
        if item.path.stem in SLOW_FILES:
            item.add_marker(pytest.mark.slow)
        if item.path.stem in OPTIMIZED_FILES:
            item.add_marker(pytest.mark.optimized)
        if item.path.stem in QUICK_FILES:
            item.add_marker(pytest.mark.quick)
