"""Two traces share a program only if they compute the same thing, derivatives included."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from support import B, bowl, sphere

import jaxdsa
from jaxdsa._jax import operations, programs
from jaxdsa._jax.tracing import Traced

pytestmark = pytest.mark.quick

QUICK = {"algorithm": "pso", "max_evals": 1500}
POINT = np.array([0.5, 1.0, 2.0], np.float32)


def traced(function, *args):
    return Traced.of(lambda args, x: function(x, *args), args, POINT)


def forward(slope):
    same = jax.custom_jvp(lambda x: x)
    same.defjvp(lambda xs, ts: (same(*xs), slope() * ts[0]))
    return same


def by_argument(slope):
    same = jax.custom_jvp(jnp.positive)
    same.defjvps(lambda t, _, x: slope() * t)
    return same


def backward(slope):
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, t: (slope() * t,))
    return same


def by_gradient(slope):
    return jax.custom_gradient(lambda x: (x, lambda t: slope() * t))


def static(slope):
    same = jax.custom_jvp(lambda _, x: x, nondiff_argnums=(0,))
    same.defjvp(lambda k, xs, ts: (xs[0], k * ts[0]))
    return lambda x: same(slope(), x)


def in_a_loop(slope):
    def array():
        return np.full(3, slope(), np.float32)

    return lambda x: jax.lax.scan(lambda x, _: (backward(array)(x), None), x, length=1)[0]


def gradient(function, point):
    return jax.grad(lambda x: function(x).sum())(point)


@pytest.mark.parametrize("rule", [forward, by_argument, backward, by_gradient, static, in_a_loop])
def test_a_kept_program_runs_the_present_rule(rule):
    held = types.SimpleNamespace()
    function, seen = rule(lambda: held.slope), []
    for held.slope in 1.0, -3.0, 1.0:
        seen.append(traced(function))
        np.testing.assert_array_equal(programs.call(gradient, seen[-1], POINT), held.slope)
    assert seen[0].operations == seen[2].operations == traced(rule(lambda: 1.0)).operations
    assert not seen[0].operations.rules_fail


@pytest.mark.parametrize("rule", [forward, backward])
@pytest.mark.slow
def test_the_gradient_through_init_and_step_follows_the_rule(rule):
    def best(slope, scale):
        same, pso = rule(lambda: slope), jaxdsa.PSO()
        problem = jaxdsa.Problem(lambda x, scale: same(scale) * sphere(x), B, args=(scale,))
        return jaxdsa.step(pso, problem, jaxdsa.init(pso, problem, 0)).best_fun

    first, second = (jax.grad(functools.partial(best, slope))(2.0) for slope in (1.0, -3.0))
    assert first > 0 and second == pytest.approx(-3 * first)


def test_a_rule_that_only_a_second_derivative_runs():
    def value(slope, x):
        half_square = jax.custom_jvp(lambda x: x**2 / 2)
        half_square.defjvp(lambda xs, ts: (half_square(*xs), forward(lambda: slope)(*xs) * ts[0]))
        return programs.call(Traced.plainly, traced(half_square), x * POINT)[1]

    for slope in 1.0, -3.0:
        assert jax.grad(jax.grad(functools.partial(value, slope)))(2.0) == slope


def test_an_earlier_call_s_backward_rule_is_not_run_after_it_has_changed():
    first, second = types.SimpleNamespace(slope=1.0), types.SimpleNamespace(slope=1.0)

    def value(held, x):
        return programs.call(Traced.plainly, traced(backward(lambda: held.slope)), x).sum()

    jax.eval_shape(functools.partial(value, first), POINT)
    first.slope = -3.0
    np.testing.assert_array_equal(jax.grad(functools.partial(value, second))(POINT), 1)


def test_a_rule_for_vmap_is_the_present_one():
    def mapped(function, points):
        return jax.vmap(function)(points)

    same = jax.custom_batching.custom_vmap(lambda x: x)
    same.def_vmap(lambda size, batched, x: (held.scale * x, True))
    held = types.SimpleNamespace()
    for held.scale in 1.0, -3.0:
        got = programs.call(mapped, traced(same), POINT[None])
        np.testing.assert_array_equal(got[0], held.scale * POINT)


def test_jax_s_own_rules_are_not_traced_and_share_a_program(monkeypatch):
    def ordinary(x):
        matrix = jnp.outer(x, x) + jnp.eye(3)
        parts = jax.nn.relu(x), jax.nn.softplus(x), jax.nn.logsumexp(x), jax.nn.log_softmax(x)
        more = jnp.linalg.solve(matrix, x), jnp.linalg.slogdet(matrix)[1], jnp.linalg.pinv(matrix)
        return sum(map(jnp.sum, (*parts, *more, jax.scipy.special.xlogy(x, x), jnp.sinc(x))))

    monkeypatch.delattr(operations, "derivative")
    assert traced(ordinary).operations == traced(ordinary).operations


def test_a_rule_that_fails_troubles_no_run_without_derivatives():
    def raising(x, scale):
        return bowl(forward(lambda: 1 / 0)(x))

    def over_args(x, scale):
        return bowl(backward(lambda: scale)(x))

    for fun in raising, over_args:
        first, second = traced(fun, 2.0).operations, traced(fun, 2.0).operations
        assert first.rules_fail and first == second
        assert jaxdsa.minimize(fun, B, args=(2.0,), **QUICK).fun < 1e-2


def test_a_setting_of_jax_that_changes_values():
    def fun(x):
        return sphere(x - jax.random.normal(jax.random.key(0), (3,)))

    for partitionable in True, False:
        with jax.threefry_partitionable(partitionable):
            result = jaxdsa.minimize(fun, B, **QUICK)
            assert fun(result.x) == pytest.approx(result.fun, abs=1e-6)


@pytest.mark.parametrize("chosen, lowered", [(None, "HIGHEST"), ("bfloat16", "DEFAULT")])
def test_products_have_full_precision_unless_the_user_has_chosen(chosen, lowered):
    def run():
        problem = jaxdsa.Problem(jax.jit(lambda x: sphere(np.ones((7, 3)) @ x)), B)
        return jaxdsa.init(jaxdsa.PSO(), problem, 0).best_fun

    with jax.default_matmul_precision(chosen):
        lines = jax.jit(run).lower().as_text().splitlines()
    products = [line for line in lines if "dot_general" in line and "7x3" in line]
    assert products and all(f"[{lowered}, {lowered}]" in line for line in products)


@pytest.mark.parametrize("placing", ["shard_map", "constraint", "device_put"])
@pytest.mark.slow
def test_an_objective_that_names_devices(placing):
    mesh, whole = Mesh(jax.devices()[:1], ("data",)), PartitionSpec()
    place = {
        "shard_map": jax.shard_map(jnp.positive, mesh=mesh, in_specs=whole, out_specs=whole),
        "constraint": lambda x: jax.lax.with_sharding_constraint(x, NamedSharding(mesh, whole)),
        "device_put": lambda x: jax.device_put(x, jax.devices()[0]),
    }[placing]
    assert jaxdsa.minimize(lambda x: bowl(place(x)), B, **QUICK).fun < 1e-2


@pytest.mark.skipif(not hasattr(jax, "new_ref"), reason="this JAX has no references")
@pytest.mark.parametrize("fused", [False, True])
def test_a_reference_is_read_as_it_is_now_and_never_written(fused):
    centre = jax.new_ref(jnp.zeros(3))
    for value in 1.0, 3.0:
        centre[...] = jnp.full(3, value)
        result = jaxdsa.minimize(lambda x: sphere(x - centre[...]), B, fused=fused, **QUICK)
        np.testing.assert_allclose(result.x, value, atol=0.1)

    def writing(x):
        centre[...] = x
        return sphere(x)

    with pytest.raises(TypeError, match=r"writes to a jax.new_ref.*jit=False"):
        jaxdsa.minimize(writing, B, fused=fused, **QUICK)
