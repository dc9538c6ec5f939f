"""Constraints as people write them."""

import decimal
import fractions
import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import B, bowl, sphere

import jaxdsa

X = np.array([1.0, 2.0, 4.0])


@pytest.mark.parametrize(
    "options, inequalities, equalities",
    [
        ({"constraints": lambda x: x[:2]}, [1, 2], []),
        ({"equalities": [sphere, lambda x: x[0]]}, [], [21, 1]),
        ({"constraints": LinearConstraint([1, 1, 1], ub=1)}, [6], []),
        (
            {"constraints": LinearConstraint(scipy.sparse.eye(3), [0, 5, -np.inf], [3, 5, np.inf])},
            [-2, -1],
            [-3],
        ),
        ({"constraints": NonlinearConstraint(lambda x: x[1:], 3, 10)}, [-8, -6, 1, -1], []),
        ({"constraints": NonlinearConstraint(sphere, 20, 20)}, [], [1]),
        (
            {"constraints": {"type": "ineq", "fun": lambda x, a, b: a * x[0] - b, "args": (2, 5)}},
            [3],
            [],
        ),
        ({"constraints": ({"type": "EQ", "fun": sphere, "jac": None}, sphere)}, [21], [21]),
    ],
)
def test_each_form_gives_its_levels_in_numpy_and_in_jax(options, inequalities, equalities):
    objective = jaxdsa.Problem(bowl, B, **options)._objective
    for xp in np, jnp:
        levels = objective.constraint_values(xp, xp.asarray(X))
        assert (levels.inequalities.tolist(), levels.equalities.tolist()) == (
            inequalities,
            equalities,
        )


@pytest.mark.parametrize(
    "options, complaint",
    [
        ({"constraints": {"type": "less", "fun": bowl}}, "Unknown constraint type"),
        ({"constraints": {"type": "eq", "fun": bowl, "arg": 1}}, "Did you mean 'args'"),
        ({"constraints": NonlinearConstraint(bowl, 2, 1)}, "lb must not be above"),
        (
            {"constraints": NonlinearConstraint(lambda x: x, [0, 0], 9)},
            "3 values, but has 2 bounds",
        ),
        ({"constraints": LinearConstraint([1, 1], ub=1)}, "2 columns"),
        ({"constraints": lambda x: None}, "must give real numbers"),
        ({"constraints": lambda x: [x[0], x[1] > 0]}, "not True or False"),
        ({"equalities": LinearConstraint([1, 1, 1], 1, 1)}, "go in constraints"),
        ({"equalities": bowl, "equality_tolerance": -1}, "at least 0"),
    ],
)
def test_bad_constraints_are_refused(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        jaxdsa.minimize(bowl, B, jit=False, **options)


@pytest.mark.slow
@pytest.mark.parametrize("jit", [True, False])
class TestWithTheDefaultAlgorithm:
    def test_a_linear_constraint(self, jit):
        result = jaxdsa.minimize(bowl, B, constraints=LinearConstraint([1, 1, 1], ub=1), jit=jit)
        assert result.success and result.fun == pytest.approx(4 / 3, abs=1e-4)

    def test_a_nan_value_does_not_hide_the_violation(self, jit):
        def g(x):
            return sphere(x - 3) - 1

        xp = jnp if jit else np
        with np.errstate(invalid="ignore"):
            result = jaxdsa.minimize(
                lambda x: -xp.sqrt(-g(x)), [(-10, 10)] * 10, constraints=g, jit=jit
            )
        assert result.success and result.fun == pytest.approx(-1, abs=1e-4)

    def test_weights_that_sum_to_one(self, jit):
        wanted = np.linspace(0, 0.3, 10)
        options = {"equalities": lambda w: w.sum() - 1, "jit": jit}
        result = jaxdsa.minimize(lambda w: sphere(w - wanted), [(0, 1)] * 10, **options)
        assert result.success and result.fun == pytest.approx(0.02833, abs=2e-5)


def test_a_function_that_raises_where_it_is_infeasible():
    calls = []

    def fun(x):
        calls.append(x)
        return x[1] ** 2 - math.log(x[1] - x[0])

    options = {"bounds": [(0, 3)] * 2, "jit": False, "max_evals": 2000, "algorithm": "pso"}
    with pytest.raises(ValueError, match=r"math domain|positive input") as caught:
        jaxdsa.minimize(fun, constraints=lambda x: x[0] - x[1] + 1e-6, **options)
    assert "skip_infeasible" in "".join(caught.value.__notes__)
    for skipping in [
        {"constraints": lambda x: x[0] - x[1] + 1e-6, "skip_infeasible": True},
        {"constraints": LinearConstraint([1, -1], ub=-1e-6, keep_feasible=True)},
    ]:
        calls.clear()
        result = jaxdsa.minimize(fun, **skipping, **options)
        assert result.fun == pytest.approx(0.84657, abs=1e-5)
        assert (result.nfev, result.nan_count) == (len(calls), 0) == (2000, 0)


def test_skipping_where_nothing_is_feasible_ends_and_fails():
    options = {"constraints": lambda x: 1.0, "skip_infeasible": True, "algorithm": "pso"}
    result = jaxdsa.minimize(lambda x: 1 / 0, B, jit=False, has_aux=True, **options)
    assert (result.nfev, result.success, result.violation) == (0, False, 1)


def test_an_algorithm_is_offered_each_constraint_s_value():
    class Newton(jaxdsa.Algorithm):
        models_constraints = True

        def init(self, start, context):
            assert (context.inequalities, context.equalities) == (1, 3)
            return start.points

        def loop(self, points, context):
            measured = yield jaxdsa.Measure(points)
            return measured.points - measured.equalities

    options = {"constraints": lambda x: x[0] - 2, "equalities": lambda x: x - X, "max_evals": 3}
    for jit in True, False:
        result = jaxdsa.minimize(bowl, B, algorithm=Newton(1), jit=jit, **options)
        assert result.success and result.fun == pytest.approx(10)


def test_an_algorithm_that_only_ranks_warns_of_an_equality():
    with pytest.warns(UserWarning, match="pso only ranks"):
        jaxdsa.minimize(bowl, B, equalities=sphere, algorithm="pso", jit=False, max_evals=10)


def test_a_python_constraint_may_vary_in_length():
    def faults(x):
        return [value for value in x if value > 0]

    result = jaxdsa.minimize(
        bowl, B, constraints=faults, algorithm="pso", jit=False, max_evals=3000
    )
    assert result.success and (result.x <= 0).all() and result.fun < 3.1


@pytest.mark.parametrize(
    "number, value",
    [
        (10**20, 1e20),
        (fractions.Fraction(1, 4), 0.25),
        (decimal.Decimal(2), 2),
        (10**400, np.inf),
        (-(10**400), -np.inf),
        (np.ma.masked, np.nan),
    ],
    ids=["int", "fraction", "decimal", "huge", "hugely negative", "masked"],
)
def test_any_real_number_counts(number, value):
    result = jaxdsa.minimize(lambda x: number, B, algorithm="pso", jit=False, max_evals=20)
    np.testing.assert_equal(result.fun, value)


def test_a_candidate_beyond_the_budget_is_never_the_least_violating():
    options = {"constraints": lambda x: x[0] + 6, "algorithm": "pso", "max_evals": 1}
    result = jaxdsa.minimize(bowl, B, x0=[5, 1, 1], fused=True, **options)
    assert (result.x.tolist(), result.fun, result.violation) == ([5, 1, 1], 16, 11)
