import gc
from unittest import mock

import compiling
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

EVERYDAY_ALGORITHMS = ("adaptive-dsa", "dsa")
"""Tests over the registry run the others in CI alone, since compiling them takes the time."""
LONG_FOR_THE_DEFAULT = (
    "accelerator_s_loop",
    "test_an_unbounded_search",
    "test_integers_are_whole",
    "test_lowers_for_accelerators",
    "test_precision",
    "test_repeats_differ",
    "test_shapes",
    "test_step_is_pure",
    "test_traces_in_one_and_many",
)
"""Each of these compiles the default again, so every day they run for `dsa` alone."""
SLOW_FILES = (
    "test_commands",
    "test_dsa_paper",
    "test_other_papers",
    "test_examples",
    "test_accelerated",
    "test_noisy",
)
OPTIMIZED_FILES = (
    "test_dsa_paper",
    "test_other_papers",
    "test_examples",
    "test_lapack",
    "test_noisy",
)
"""These run for longer than they compile, or try what a compiler has been known to get wrong."""
QUICK_FILES = ("test_dsa", "test_functions", "test_study")


def pytest_addoption(parser):
    parser.addoption(
        "--optimize", action="store_true", help="compile every program as it is for users"
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "optimized: compiles its programs as they are for users")
    jax.config.update("jax_traceback_in_locations_limit", 0)  # they make lowering slower
    if config.getoption("markexpr") == "gpu":  # no program loads on a GPU that is not there
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        compiling.share_programs(config)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    marked = item.get_closest_marker("optimized") or item.get_closest_marker("gpu")
    compiling.be_hasty(not (marked or item.config.getoption("optimize")))


@pytest.fixture(scope="session", params=jaxdsa.algorithms.names())
def name(request):
    """Each algorithm of the registry."""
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
        algorithm = item.callspec.params.get("name") if hasattr(item, "callspec") else None
        if not item.get_closest_marker("manual"):
            item.add_marker(pytest.mark.xdist_group(algorithm or item.path.stem))
        in_ci_alone = (
            algorithm in jaxdsa.algorithms.names() and algorithm not in EVERYDAY_ALGORITHMS
        )
        if algorithm == "adaptive-dsa":
            in_ci_alone = any(part in item.name for part in LONG_FOR_THE_DEFAULT)
        if in_ci_alone or item.path.stem in SLOW_FILES:
            item.add_marker(pytest.mark.slow)
        if item.path.stem in OPTIMIZED_FILES:
            item.add_marker(pytest.mark.optimized)
        if algorithm == "adaptive-dsa" or item.path.stem in QUICK_FILES:
            item.add_marker(pytest.mark.quick)
