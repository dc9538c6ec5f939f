"""`jax.grad` through a result is right, or raises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import B, sphere

import jaxdsa

A = jnp.array([0.5, -1.0, 7.0])
COUPLING = np.float32([[2, 1, 0.5], [1, 3, 0], [0.5, 0, 1]])


def solve(fun, *args, bounds=B, **options):
    return jaxdsa.minimize(
        fun, bounds, args=args, algorithm="pso", max_evals=1500, polish=True, **options
    )


def quadratic(x, a):
    return (x - a) @ COUPLING @ (x - a)


@pytest.mark.quick
def test_the_point_the_value_and_a_bound_under_jit():
    """The third coordinate lies on its upper side, and the others lean against it."""

    def outcome(a, side):
        result = solve(quadratic, a, bounds=[(-5.0, side)] * 3)
        return jnp.append(result.x, result.fun)

    def exact(a, side):
        free = a[:2] - np.linalg.solve(COUPLING[:2, :2], COUPLING[:2, 2]) * (side - a[2])
        return jnp.append(x := jnp.append(free, side), quadratic(x, a))

    found, wanted = (jax.jit(jax.jacrev(f, (0, 1)))(A, 5.0) for f in (outcome, exact))
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, atol=1e-2), found, wanted)


@pytest.mark.slow
def test_plain_grad_closures_maximizing_and_aux():
    def total(a):
        result = jaxdsa.maximize(
            lambda x: (a[0] - sphere(x - a), x * a),
            B,
            has_aux=True,
            algorithm="pso",
            max_evals=4000,
        )
        return result.x.sum() + result.fun + result.aux.sum()

    np.testing.assert_allclose(jax.grad(total)(A / 2), 1 + np.eye(3)[0] + A, atol=1e-2)


def mixed(x, a, kink, flat):
    return kink * abs(x - a).sum() + (1 - kink) * sphere((x - a) * jnp.array([1, 1, 1 - flat]))


@pytest.mark.parametrize(
    "args, part, complaint",
    [
        ((1.0, 0.0), "x", "smooth minimum"),
        ((1.0, 0.0), "fun", "smooth minimum"),
        ((0.0, 1.0), "x", "isolated minimum"),
        ((0.0, 0.0), "history", "only result.x"),
    ],
)
@pytest.mark.slow
def test_where_it_cannot_be_right_it_raises(args, part, complaint):
    with pytest.raises(ValueError, match=complaint):
        jax.grad(lambda a: solve(mixed, a, *args)[part].sum())(A / 2)


def test_a_flat_minimum_s_value_has_a_derivative():
    np.testing.assert_allclose(
        jax.grad(lambda a: solve(mixed, a, 0.0, 1.0).fun)(A / 2), 0, atol=1e-3
    )


@pytest.mark.slow
def test_an_active_constraint_raises_under_jit_and_noise_at_once():
    def constrained(a):
        return jaxdsa.minimize(
            quadratic, B, args=(a,), constraints=lambda x: x[2], algorithm="pso"
        ).x.sum()

    with pytest.raises(Exception, match="no active constraint"):
        jax.block_until_ready(jax.jit(jax.grad(constrained))(A))
    noisy = jax.grad(
        lambda a: (
            jaxdsa.minimize(lambda x, key: sphere(x - a), B, stochastic=True, algorithm="pso").fun
        )
    )
    with pytest.raises(ValueError, match="noisy objective"):
        jax.eval_shape(noisy, A)
