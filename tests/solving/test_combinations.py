"""Whatever the options, a result is true of the functions that it was given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxdsa

pytestmark = pytest.mark.slow

CONSTRAINTS = {
    "none": ({}, lambda x: True),
    "function": ({"constraints": lambda x: x[0] - x[1]}, lambda x: x[0] <= x[1] + 1e-6),
    "linear": (
        {"constraints": LinearConstraint([1, 1], 3, 4)},
        lambda x: 3 - 1e-6 <= x.sum() <= 4 + 1e-6,
    ),
    "impossible": ({"constraints": NonlinearConstraint(lambda x: x[0], 20, 30)}, lambda x: False),
    "equality": (
        {"equalities": lambda x: x[0] - 2, "equality_tolerance": 0.1},
        lambda x: abs(x[0] - 2) <= 0.1 + 1e-6,
    ),
}
OPTIONS = {
    "kind": st.sampled_from(sorted(CONSTRAINTS)),
    "logarithmic": st.booleans(),
    "maximize": st.booleans(),
    "options": st.fixed_dictionaries(
        {"seed": st.integers(0, 99), "max_evals": st.sampled_from([5, 77, 900])},
        optional={
            "integrality": st.sampled_from([True, [False, True]]),
            "skip_infeasible": st.just(True),
            "starts": st.just([[2, 1], [3, 3]]),
            "x0": st.just([7, 5]),
            "tol": st.just(0.1),
            "has_aux": st.just(True),
            "vectorized": st.just(True),
        },
    ),
}


def check(algorithm, jit, kind, logarithmic, maximize, options):
    (constraints, is_feasible), calls = CONSTRAINTS[kind], []

    def value(x):
        """NaN over a part of the box."""
        xp = jnp if isinstance(x, jax.Array) else np
        return xp.where(x[..., 0] > 8, xp.nan, ((x - 2.6) ** 2).sum(axis=-1))

    def fun(x):
        calls.extend(() if jit else np.atleast_2d(x))
        return (value(x), x) if options.get("has_aux") else value(x)

    solve = jaxdsa.maximize if maximize else jaxdsa.minimize
    bounds = [jaxdsa.Log(0.5, 9) if logarithmic else (0.5, 9), (0.5, 9)]
    result = solve(fun, bounds, algorithm=algorithm, jit=jit, **constraints, **options)
    x = np.asarray(result.x)
    assert ((x >= 0.5) & (x <= 9)).all() and result.nfev <= options["max_evals"]
    assert (x[np.broadcast_to(options.get("integrality", False), 2)] % 1 == 0).all()
    assert result.success == (is_feasible(x) and np.isfinite(value(x)))
    if is_feasible(x) or not options.get("skip_infeasible"):
        np.testing.assert_allclose(result.fun, value(x), rtol=1e-5 if jit else 0)
        if options.get("has_aux"):
            np.testing.assert_array_equal(np.ravel(result.aux), x)
    if not jit:
        assert len(calls) == result.nfev
        if options.get("skip_infeasible") and kind != "equality":
            assert all(map(is_feasible, calls))


@pytest.mark.filterwarnings("ignore:.*only ranks points")
@pytest.mark.parametrize(
    "algorithm, jit, examples", [("pso", False, 15), ("pso", True, 10), ("adaptive-dsa", False, 6)]
)
def test_value_and_success_are_true(algorithm, jit, examples):
    @settings(max_examples=examples)
    @given(st.fixed_dictionaries(OPTIONS))
    def holds(case):
        check(algorithm, jit, **case)

    holds()


def test_unlike_algorithms_take_them_all_at_once(unlike):
    options = {"integrality": [False, True], "skip_infeasible": True, "has_aux": True, "tol": 0.1}
    check(unlike, False, "linear", True, True, options | {"starts": [[3, 3]], "max_evals": 900})
