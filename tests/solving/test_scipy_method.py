"""Habits from SciPy and pycma work, or get our word for them."""

import numpy as np
import pytest
from scipy import optimize
from support import B, bowl

import jaxdsa


def through_scipy(fun=bowl, x0=(0, 0, 0), **arguments):
    return optimize.minimize(fun, x0, method=jaxdsa.scipy_method, **arguments)


@pytest.mark.slow
def test_numpy_functions_bounds_constraints_and_args():
    result = through_scipy(
        lambda x, centre: float(np.sum(np.square(x - centre))),
        [9, 0, 0],
        args=(1.0,),
        bounds=[(None, 5), (-5, 5), (-5, None)],
        constraints={"type": "ineq", "fun": lambda x, most: most - x.sum(), "args": [1]},
        options={"maxfev": 4000},
    )
    assert isinstance(result, optimize.OptimizeResult) and type(result.x) is np.ndarray
    assert (result.success, result.status, result.nfev, result.maxcv) == (True, 0, 4000, 0)
    assert result.fun == pytest.approx(4 / 3, abs=1e-5)


@pytest.mark.slow
def test_scipy_s_callbacks_tol_and_maxiter():
    points, values = [], []

    def modern(intermediate_result):
        values.append(intermediate_result.fun)
        raise StopIteration

    result = through_scipy(callback=points.append, options={"maxiter": 3})
    assert (len(points), result.nit, bowl(points[-1])) == (
        3,
        3,
        result.fun,
    ) and "maxiter" in result.message
    assert (result.success, result.status) == (False, 1)
    result = through_scipy(callback=modern)
    assert (result.fun, result.success, result.status) == (values[0], False, 99)
    result = through_scipy(lambda x: (bowl(x), 2 * (x - 1)), jac=True, tol=1e-9)
    assert result.reason == "converged" and result.fun < 1e-9


def test_another_method_s_options_get_a_warning_and_a_constraint_s_args_are_unpacked():
    limit = {"type": "ineq", "fun": lambda x, a, b: a - b - x.sum(), "args": np.array([3.0, 2.0])}
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options: ftol$") as caught:
        result = through_scipy(constraints=[limit], options={"ftol": 1e-9, "maxfev": 4000})
    assert result.fun == pytest.approx(4 / 3, abs=1e-5) and caught[0].filename == __file__


@pytest.mark.slow
def test_basinhopping_passes_the_method_on():
    inner = {
        "method": jaxdsa.scipy_method,
        "bounds": optimize.Bounds(-1, 1),
        "options": {"max_evals": 1500},
    }
    result = optimize.basinhopping(
        optimize.rosen, [-1, 1, 0], niter=3, minimizer_kwargs=inner, rng=0
    )
    assert result.fun < 1e-6 and result.nfev == 4 * 1500


@pytest.mark.parametrize(
    "theirs, ours",
    [
        ({"maxiter": 9}, "max_evals"),
        ({"popsize": 9}, "population="),
        ({"n_jobs": 2}, "workers"),
        ({"rng": 1}, "use seed"),
        ({"sigma0": 1}, "use spread"),
        ({"max_eval": 1}, "Did you mean 'max_evals'"),
        ({"callback": lambda xk, convergence: None}, r"callback\(result\)"),
    ],
)
def test_another_library_s_word_gets_ours(theirs, ours):
    for solve in jaxdsa.minimize, jaxdsa.maximize:
        with pytest.raises(TypeError, match=ours):
            solve(bowl, B, **theirs)


def test_fresh_seeds_can_be_repeated_and_results_read_by_key():
    def run(seed):
        return jaxdsa.minimize(bowl, B, seed=seed, algorithm="pso", jit=False, max_evals=20)

    generator = np.random.default_rng(0)
    results = [
        run(seed) for seed in (None, None, generator, generator, np.random.RandomState(0), 7)
    ]
    assert len({result["fun"] for result in results}) == 6 and results[-1].seed == 7
    assert all(run(result.seed).fun == result.fun for result in results)
    assert results[0]["x"] is results[0].x and "nfev" in results[0]
    with pytest.raises(KeyError, match="Use 'reason'"):
        results[0]["status"]


@pytest.mark.parametrize("workers", [-1, map])
def test_scipy_s_own_forms_of_workers_get_a_warning(workers):
    options = {"algorithm": "pso", "maxfev": 20, "workers": workers}
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options: workers$"):
        assert through_scipy(bounds=B, options=options).nfev == 20
