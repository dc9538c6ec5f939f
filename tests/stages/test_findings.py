"""A doubtful answer says what is doubtful about it, and an ordinary one says nothing."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import B, bowl

import jaxdsa

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PSO = {"algorithm": "pso", "max_evals": 500}
SPENT = "Spent the budget of max_evals evaluations."


def scaled(x, scale, offset):
    return scale * bowl(x) + offset


@pytest.mark.parametrize(("scale", "offset"), [(1.0, 0.0), (1e-20, 0.0), (1e20, 0.0), (1.0, -1e3)])
def test_an_ordinary_run_says_only_why_it_ended(scale, offset):
    assert jaxdsa.minimize(scaled, B, args=(scale, offset), **PSO).message == SPENT


def test_values_that_underflow_are_called_equal():
    result = jaxdsa.minimize(lambda x: ((1e-24 * (x - 1)) ** 2).sum(), B, **PSO)
    assert "equal" in result.message and "float64" in result.message


@pytest.mark.parametrize(("scale", "offset"), [(1e6, -1e8), (1e-6, 1.0)])
def test_an_objective_too_coarse_for_its_dtype_names_float64(scale, offset):
    message = jaxdsa.minimize(scaled, B, args=(scale, offset), **PSO).message
    assert "resolve x" in message and "float64" in message
    assert jaxdsa.minimize(scaled, B, args=(scale, offset), jit=False, **PSO).message == SPENT


def test_a_box_too_narrow_for_float32_names_its_variable():
    bounds = {"height": (0, 5), "time": (1.7e9, 1.7e9 + 598)}

    def misfit(p):
        return (p["height"] - 3) ** 2 + (p["time"] - 1.7e9 - 300) ** 2

    with pytest.warns(UserWarning, match=r"5 values for x\['time'\].*float64") as caught:
        jaxdsa.minimize(misfit, bounds, **PSO)
    assert caught[0].filename == __file__
    assert jaxdsa.minimize(misfit, bounds, jit=False, **PSO).fun < 1


def test_a_run_that_cannot_improve_on_its_start_says_so():
    assert "improves on x0" in jaxdsa.minimize(bowl, B, x0=np.ones(3), **PSO).message
    assert jaxdsa.minimize(bowl, B, x0=np.zeros(3), **PSO).message == SPENT


@pytest.mark.slow
def test_an_equality_in_millionths_gets_a_warning_and_then_its_own_tolerance():
    def solve(**options):
        def misfit(x):
            return ((x / 1e-6 - np.arange(1, 5)) ** 2).sum()

        equality = {"equalities": lambda x: x.sum() - 4e-6, "max_evals": 1000}
        return jaxdsa.minimize(misfit, [(0, 1e-5)] * 4, **equality, **options)

    with pytest.warns(UserWarning, match="equality_tolerance") as caught:
        assert "equality_tolerance" in solve().message
    assert caught[0].filename == __file__
    assert solve(equality_tolerance=1e-11).fun == pytest.approx(28 / 3, rel=1e-4)


@pytest.mark.parametrize("stored_by", ["fun", "constraint"])
def test_functions_that_pass_each_other_a_stored_result_are_no_success(stored_by):
    stored = {"x": np.zeros(3)}

    def read(x, name):
        stored["x"] = x if name == stored_by else stored["x"]
        return stored["x"]

    problem = {"constraints": lambda x: read(x, "constraint").sum() - 2, "jit": False}
    result = jaxdsa.minimize(lambda x: bowl(read(x, "fun")), B, **problem, **PSO)
    assert not result.success and "has_constraints" in result.message
    assert result.fun == bowl(result.x) and result.violation == max(result.x.sum() - 2, 0)
    with pytest.raises(ValueError, match="has_constraints"):
        entry = problem | {"name": lambda x: bowl(read(x, "fun"))}
        jaxdsa.Study("pso", entry, bounds=B, max_evals=500, repeats=1).run()


def test_independent_python_constraints_pass_the_check():
    result = jaxdsa.minimize(bowl, B, constraints=lambda x: x.sum() - 2, jit=False, **PSO)
    assert (result.success, result.nfev, result.message) == (True, 500, SPENT)


def test_our_algorithms_and_rivals_rank_a_feasible_nan_alike():
    def undefined_where_feasible(x):
        return np.nan if x[0] <= 0 else bowl(x)

    def rival(fun, bounds, constraints):
        for x in np.random.default_rng(0).uniform(*bounds.T, (99, 3)):
            fun(x)

    problem = {"constraints": lambda x: x[0], "jit": False}
    result = jaxdsa.minimize(undefined_where_feasible, B, **problem, **PSO)
    assert "No feasible point with a value" in result.message and result.violation > 0
    entry = problem | {"name": undefined_where_feasible}
    runs = jaxdsa.Study(["pso", rival], entry, bounds=B, max_evals=100, repeats=1).run().runs
    assert runs["violation"].between(0, 1, inclusive="neither").all()


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.slow
def test_a_stored_flag_is_caught_though_the_last_call_left_the_same_one(noisy):
    stored = {"flag": 0.0}

    def fun(x):
        stored["flag"] = float(x.sum() > 1)
        return bowl(x)

    options = {"constraints": lambda x: stored["flag"], "jit": False, "noisy": noisy}
    for seed in range(4):
        result = jaxdsa.minimize(fun, B, seed=seed, **options, **PSO)
        assert result.violation == float(result.x.sum() > 1)
        assert not (result.success and result.violation)


def test_a_slightly_irreproducible_simulation_passes_the_check_in_its_worker():
    random, local = np.random.default_rng(0), threading.local()
    with ThreadPoolExecutor(1, initializer=lambda: setattr(local, "noise", 1e-3)) as pool:
        options = {"constraints": lambda x: x.sum() - 2, "jit": False, "executor": pool}
        result = jaxdsa.minimize(
            lambda x: bowl(x) + local.noise * random.normal(), B, **options, **PSO
        )
    assert result.success and result.nfev == 500


@pytest.mark.slow
def test_a_noisy_constraint_is_not_met_by_luck():
    random = np.random.default_rng(0)

    def simulation(x):
        return bowl(x) + 0.01 * random.normal(), x.sum() - 2 + 0.2 * random.normal()

    for seed in range(4):
        options = {"has_constraints": True, "noisy": True, "jit": False, "seed": seed}
        result = jaxdsa.minimize(simulation, B, **options, **PSO)
        assert not result.success or result.x.sum() <= 2
