"""Without any one part that JAX does not promise, a plain path gives the same answers."""

import ast
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from jaxlib import xla_client
from support import ROOT, B, bowl

import jaxdsa
from jaxdsa._jax import programs, versions
from jaxdsa._jax.tracing import Traced
from jaxdsa._jax.versions import equations
from jaxdsa._solving.host import kernels

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("error::DeprecationWarning:jaxdsa")]

TAKEN_AWAY = {
    "_set_xla_metadata": None,
    "make_cpu_client": None,
    "_THUNKS": dict.fromkeys(versions._THUNKS, "renamed"),
    "context_of": lambda equation: None,
}


@pytest.fixture(params=TAKEN_AWAY)
def lacking(request, monkeypatch):
    home = xla_client if request.param == "make_cpu_client" else versions
    monkeypatch.setattr(home, request.param, TAKEN_AWAY[request.param])
    if request.param in ("_set_xla_metadata", "make_cpu_client"):
        monkeypatch.setattr(programs, "_kept", type(programs._kept)())
    if request.param == "make_cpu_client":
        kernels.synchronous_cpu.cache_clear()
        request.addfinalizer(kernels.synchronous_cpu.cache_clear)


def test_a_run_and_its_keys(lacking):
    def noise(_, x):
        return jax.nn.relu(x) + jax.random.normal(jax.random.key(0), (3,))

    def operations(partitionable):
        with jax.threefry_partitionable(partitionable):
            return Traced.of(noise, (), np.ones(3, np.float32)).operations

    def seen_inside(x):
        seen.append(versions.under_trace())
        return x

    result = jaxdsa.minimize(lambda x: jax.nn.relu(bowl(x)), B, algorithm="pso", max_evals=1500)
    assert result.fun < 1e-2
    assert operations(True) == operations(True) != operations(False)
    seen = []
    jax.jit(seen_inside)(1.0), jax.grad(seen_inside)(1.0), jax.vmap(seen_inside)(np.ones(1))
    assert seen == [True] * 3 and not versions.under_trace()


@pytest.mark.parametrize(
    "missing", [None, "ad.deflinear2", "batching.defvectorized", "mlir.lower_fun"]
)
def test_the_barrier_changes_no_value(missing, monkeypatch):
    if missing:
        monkeypatch.delattr(f"jax.interpreters.{missing}")
    barrier = versions.new_hint("barrier", "cpu", jax.lax.optimization_barrier)
    slopes = jax.jit(jax.vmap(jax.grad(lambda x: barrier(x) ** 2)))
    np.testing.assert_array_equal(slopes(np.arange(3.0)), [0, 2, 4])
    assert ("optimization_barrier" in slopes.lower(np.arange(3.0)).as_text()) == (not missing)


def test_equations_of_each_form_of_trace(monkeypatch):
    staged = jax.jit(lambda x: jax.lax.cond(x > 0, jnp.sin, jnp.cos, x)).trace(1.0)
    forms = staged, staged.jaxpr, versions.bare(staged)
    monkeypatch.delattr(core.Jaxpr, "jaxpr", raising=False)
    for form in forms:
        assert {"cond", "sin", "cos"} <= {one.primitive.name for one in equations(form)}


def test_one_module_knows_jax_s_versions():
    unpromised = re.compile(r"__version_info__|(from|import) (jax\._src|jaxlib)|ClosedJaxpr")
    sources = (ROOT / "jaxdsa").rglob("*.py")
    assert [path.name for path in sources if unpromised.search(path.read_text())] == ["versions.py"]


@pytest.mark.parametrize("changed", ["jax.extend.core.Var", "jaxdsa._jax.versions._trace_state"])
def test_traces_that_have_changed_get_a_clear_error(changed, monkeypatch):
    monkeypatch.setattr(changed, lambda: None)
    with pytest.raises(RuntimeError, match=r"cannot work with the traces of JAX .* Upgrade jaxdsa"):
        jaxdsa.minimize(bowl, B)


def test_nothing_asks_jax_for_its_default_back_end():
    """It ignores both `devices=` and `jax.default_device`."""
    for path in (ROOT / "jaxdsa").rglob("*.py"):
        names = (
            getattr(node, "attr", None) for node in ast.walk(ast.parse(path.read_text("utf-8")))
        )
        assert "default_backend" not in names, path


def test_the_user_s_xla_flags_overrule_jaxdsa_s_options(monkeypatch):
    jax.devices()  # XLA reads its flags when it starts.
    option = {"xla_backend_optimization_level": 2}
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=1")
    assert programs.options_taken(**option) == {}
    monkeypatch.delenv("XLA_FLAGS")
    assert programs.options_taken(**option) == option
