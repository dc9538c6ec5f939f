"""A trace that is not what the function does is refused."""

import math
import random
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.experimental import checkify
from support import B, bowl

import jaxdsa
from jaxdsa._problem.tracer import Tracer

pytestmark = pytest.mark.quick


def guarded(x):
    try:
        return float(np.sum(np.exp(x) - 2 * x))
    except Exception:
        return 1e10


def guarded_in_part(x):
    try:
        penalty = math.exp(x[0])
    except Exception:
        penalty = 0.0
    return bowl(x) + penalty


@pytest.mark.parametrize(
    "fun, options",
    [
        (guarded, {}),
        (guarded, {"constraints": bowl}),
        (guarded_in_part, {}),
        (bowl, {"constraints": [bowl, guarded]}),
    ],
)
def test_a_handler_that_swallows_the_tracing_error(fun, options):
    with pytest.raises(TypeError, match=r"except clause.*jit=False"):
        jaxdsa.minimize(fun, B, **options)


def test_a_swallowed_error_is_seen_under_a_debugger_which_goes_on_working():
    def debugger(frame, event, details):
        return None

    before = sys.gettrace()
    sys.settrace(debugger)
    try:
        with pytest.raises(TypeError, match="except clause"):
            jaxdsa.minimize(lambda x: guarded_in_part(x), B)
        assert sys.gettrace() is debugger
    finally:
        sys.settrace(before)


def test_the_cure_works_and_so_does_a_constant_with_constraints():
    assert jaxdsa.minimize(guarded, B, jit=False, algorithm="pso").fun == pytest.approx(
        1.8411, abs=1e-4
    )
    result = jaxdsa.minimize(
        lambda x: 10**20, B, constraints=lambda x: bowl(x) - 0.1, algorithm="pso"
    )
    assert result.success and bowl(result.x) <= 0.1 and result.fun == np.float32(1e20)


def test_noise_from_outside_jax_is_not_frozen():
    generator = np.random.default_rng(0)
    for _ in range(2):
        with pytest.raises(TypeError, match="changes from call to call"):
            jaxdsa.minimize(lambda x: jnp.cos(x).sum() + generator.normal(), B)
    with pytest.raises(ValueError, match="same value each time"):
        jaxdsa.minimize(bowl, B, noisy=True)


@pytest.mark.parametrize("source", ["global", "generator", "python"])
def test_a_draw_that_picks_data_or_an_operation_is_not_frozen(source):
    generator, data = np.random.default_rng(0), jnp.arange(6.0).reshape(2, 3)

    def fun(x):
        coin = {
            "global": lambda: np.random.randint(2),
            "generator": lambda: generator.integers(2),
            "python": lambda: random.randrange(2),
        }[source]()
        return bowl(x - data[coin])

    np.random.seed(0)
    random.seed(0)
    for _ in range(8):  # two draws agree in half of these
        with pytest.raises(TypeError, match=r"changes from call to call.*jit=False"):
            jaxdsa.minimize(fun, B)


@pytest.mark.parametrize("shape", [None, (3,), (5000, 3)])
def test_noise_is_seen_after_a_call_in_which_it_was_zero(shape):
    def check(scale):
        def fun(x):
            return bowl(x + np.random.normal(0, scale, shape))

        return Tracer(jaxdsa.Problem(fun, B)._objective).one_point()

    check(0)
    with pytest.raises(TypeError, match="changes from call to call"):
        check(1)


def test_seeded_draws_and_new_callbacks_are_no_noise():
    def fun(x):
        np.random.seed(1)
        _, root = checkify.checkify(jnp.sqrt, checkify.float_checks)(x + 5)
        return bowl(jax.pure_callback(lambda x: x, x, root) + np.random.normal(size=3))

    assert any(Tracer(jaxdsa.Problem(fun, B)._objective).one_point().varies)


@pytest.mark.parametrize("dim", [9, 10])
@pytest.mark.parametrize(
    "fun, jit", [(scipy.optimize.rosen, False), (lambda x: (x**2).sum(axis=0), True)]
)
def test_candidates_read_from_columns_are_refused_in_a_square_batch_too(fun, jit, dim):
    with pytest.raises(ValueError, match=r"must return shape.*each row"):
        jaxdsa.minimize(fun, [(-2, 2)] * dim, vectorized=True, jit=jit, algorithm="pso")
