"""Which parts of a model are searched."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import python, sphere

import jaxdsa


def test_linen_s_masks_and_statistics_pass_through_but_typed_integers_do_not():
    mask = np.array([1, 0], np.int32)
    variables = {
        "params": {"w": np.ones(2)},
        "masks": {"w": mask},
        "batch_stats": {"var": np.ones(2)},
    }
    result = jaxdsa.minimize(
        lambda v: sphere(v["params"]["w"] * v["masks"]["w"]),
        x0=variables,
        jit=False,
        algorithm="pso",
        max_evals=20,
    )
    assert result.x["masks"]["w"] is mask and result.x["batch_stats"]["var"].tolist() == [1, 1]
    mixed = {"w": jnp.ones(2), "n": jnp.asarray(mask)}
    for x0, options, dim in [
        (mixed, {}, 2),
        (mixed, {"integrality": {"n": True}}, 4),
        ({"a": 1, "b": [2, 3], "w": jnp.ones(2)}, {}, 5),
        (jnp.asarray(mask), {}, 2),
    ]:
        assert jaxdsa.Problem(sphere, x0=x0, **options).space.dim == dim


@pytest.mark.slow
def test_sharded_data_gives_the_unsharded_answer(tmp_path):
    script = """
import contextlib, jax, jax.numpy as jnp, numpy as np, jaxdsa
from jax.sharding import AxisType, NamedSharding, PartitionSpec
mesh = jax.make_mesh((4,), ("d",), axis_types=(AxisType.Explicit,))
rows = np.random.default_rng(0).normal(size=(16, 2)).astype("f")
data = jax.device_put((rows, rows @ np.float32([1, -2])), NamedSharding(mesh, PartitionSpec("d")))
def misfit(x, rows, wanted):
    return jnp.mean((rows @ x - wanted) ** 2)
def fit(fun, args, **options):
    return jaxdsa.minimize(fun, [(-5, 5)] * 2, args=args, max_evals=2000, **options).x
np.testing.assert_allclose(fit(misfit, data, polish=True), [1, -2], atol=1e-3)
np.testing.assert_allclose(fit(lambda x: misfit(x, *data), ()), [1, -2], atol=1e-2)
np.testing.assert_allclose(jax.jit(lambda data: fit(misfit, data))(data), [1, -2], atol=1e-2)
with jax.set_mesh(mesh):
    np.testing.assert_allclose(fit(misfit, data), [1, -2], atol=1e-2)
"""
    finished = python(tmp_path, "-c", script, JAX_NUM_CPU_DEVICES="4")
    assert finished.returncode == 0, finished.stderr[-3000:]
