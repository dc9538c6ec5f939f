"""Which parts of a Flax NNX model are searched."""

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest
from support import sphere

import jaxdsa

if jax.__version_info__ >= (0, 12, 2):
    reason = "NNX, up to Flax 0.12.12 at least, imports a private name that JAX 0.12.2 removed"
    pytest.importorskip("flax.nnx", reason=reason, exc_type=ImportError)

from flax import nnx


class Network(nnx.Module):
    def __init__(self):
        self.norm, self.out = nnx.BatchNorm(2, rngs=nnx.Rngs(0)), nnx.Linear(2, 1, rngs=nnx.Rngs(0))

    def __call__(self, x):
        return self.out(self.norm(x))


def test_only_an_nnx_model_s_params_are_searched_and_the_result_is_one_object():
    inputs = jax.random.normal(jax.random.key(0), (16, 2))
    result = jaxdsa.minimize(
        lambda model: sphere(model(inputs) - 1), x0=Network(), algorithm="pso", max_evals=2000
    )
    assert result.fun < 0.5 and result.x.norm.var[...].tolist() == [1, 1]
    result.x.eval()
    assert result.x is result.x and result.x.norm.use_running_average
    assert jnp.isfinite(result.x(inputs)).all()


@pytest.mark.parametrize(
    "frozen, dim",
    [
        (None, 7),
        (nnx.PathContains("norm"), 3),
        ((nnx.PathContains("bias"), nnx.BatchStat), 4),
        (lambda path, variable: path[-1] == "kernel", 5),
        (lambda path: "out" in path, 4),
    ],
)
def test_frozen_takes_nnx_filters(frozen, dim):
    for model in Network(), nnx.state(Network()):
        assert jaxdsa.Problem(sphere, x0=model, frozen=frozen).space.dim == dim


def test_a_model_s_counters_and_rates_are_not_searched():
    rngs = nnx.Rngs(0)
    state = nnx.state(nnx.Sequential(nnx.Linear(2, 1, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)))
    layers = {"linear": eqx.nn.Linear(2, 1, key=jax.random.key(0)), "drop": eqx.nn.Dropout(0.1)}
    assert [jaxdsa.Problem(sphere, x0=model).space.dim for model in (state, layers)] == [3, 3]
