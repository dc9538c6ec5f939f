"""One simulation for the value and the constraints, and a tolerance for each equality."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import B

import jaxdsa
from jaxdsa._problem.tracer import Tracer
from jaxdsa._solving.host import optimizer as ask_and_tell

pytestmark = pytest.mark.filterwarnings("ignore:pso only ranks")
QUICK = {"algorithm": "pso", "max_evals": 200}
TOLERANCES = [0.5, 2.0]


def cost(x):
    return ((x - 1) ** 2).sum(axis=-1)


def limits(x):
    return [x[..., 0] + 1, x[..., 1] - 3]


def balances(x):
    return x[..., 1:] + 3


def simulate(x):
    return cost(x), limits(x), balances(x)


@pytest.fixture(scope="module")
def apart():
    options = {"constraints": limits, "equalities": balances, "equality_tolerance": TOLERANCES}
    return jaxdsa.minimize(cost, B, jit=False, **options, **QUICK)


def assert_same(result, other):
    np.testing.assert_array_equal(result.x, other.x)
    assert (result.fun, result.violation, result.nfev) == (other.fun, other.violation, other.nfev)


def test_each_equality_has_its_own_tolerance(apart):
    missed = abs(balances(apart.x))
    assert apart.success and missed[0] <= 0.5 < missed[1] <= 2


@pytest.mark.parametrize("way", ["serial", "executor", "vectorized", "beside"])
def test_a_simulation_runs_once_for_each_evaluation(apart, way):
    threads = []

    def counted(x):
        threads.extend([threading.get_ident()] * len(np.atleast_2d(x)))
        return (cost(x), limits(x)[0], balances(x)[0]) if way == "beside" else simulate(x)

    with ThreadPoolExecutor(2) as pool:
        options = {
            "executor": {"executor": pool},
            "vectorized": {"vectorized": True},
            "beside": {"constraints": lambda x: x[1] - 3, "equalities": lambda x: x[2] + 3},
        }.get(way, {})
        options |= {"has_constraints": True, "equality_tolerance": TOLERANCES}
        result = jaxdsa.minimize(counted, B, jit=False, **options, **QUICK)
    assert_same(result, apart)
    assert len(threads) == result.nfev == 200
    assert (threading.get_ident() in threads) == (way != "executor")


def test_ask_and_tell_take_the_tuples(apart):
    optimizer = jaxdsa.Optimizer(B, has_constraints=True, equality_tolerance=TOLERANCES, **QUICK)
    first = optimizer.ask()[0]
    for wrong, complaint in [(np.nan, "not known yet"), (1.0, "must return"), ((1, 2), "2 entr")]:
        with pytest.raises(ValueError, match=complaint):
            optimizer.tell(wrong, candidates=first)
    assert optimizer.result.nfev == 0
    optimizer.tell(simulate(first), candidates=first)
    while not optimizer.done:
        optimizer.tell(map(simulate, optimizer.ask()))
    assert_same(optimizer.result, apart)


def test_nan_alone_tells_a_failed_simulation():
    optimizer = jaxdsa.Optimizer(B, has_constraints=True, equality_tolerance=TOLERANCES, **QUICK)
    first, *rest = optimizer.ask()
    optimizer.tell([simulate(first)] + [np.nan] * len(rest))
    assert optimizer.result.nan_count == len(rest) and optimizer.result.fun == cost(first)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_compiled_simulation_is_in_the_program_once(vectorized):
    def noisy(x, key):
        return jnp.sin(cost(x)) + jax.random.normal(key), limits(x), balances(x), {"aux": x}

    options = {"stochastic": True, "has_aux": True, "vectorized": vectorized}
    problem = jaxdsa.Problem(noisy, B, has_constraints=True, equalities=jnp.sum, **options)
    traced, points = (
        Tracer(problem._objective).problem(lambda _: [2]),
        np.float32([[1, 2, 3], [4, 5, 0]]),
    )
    arguments = points, np.zeros((2, 2), np.uint32)
    assert str(jax.make_jaxpr(traced.evaluate)(*arguments)).count(" sin ") == 1
    levels = jax.jit(traced.evaluate)(*arguments)[1]
    assert traced.counts == (2, 3) and levels.inequalities.tolist() == [[2, -1], [5, 2]]
    assert levels.equalities.tolist() == [[5, 6, 6], [8, 3, 9]]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"algorithm": "pso", "polish": True}])
def test_the_default_and_the_polish_follow_a_simulation(options):
    result = jaxdsa.minimize(
        lambda x: (cost(x), x[0] + 1, x[1] + 3, 2 * x),
        B,
        equalities=lambda x: 1e3 * (x[2] + 3),
        equality_tolerance=[1e-5, 1e-2],
        has_constraints=True,
        has_aux=True,
        max_evals=1500,
        **options,
    )
    assert result.success
    np.testing.assert_allclose([result.x, result.aux / 2], [[-1, -3, -3]] * 2, atol=1e-3)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize(
    ("fun", "options", "complaint"),
    [
        (simulate, {}, "has_aux=True.*has_constraints=True"),
        (lambda x: (cost(x), x[..., 0]), {"vectorized": True}, "has_aux=True.*has_constraints"),
        (simulate, {"has_aux": True}, "has_constraints=True"),
        (cost, {"has_constraints": True}, r"must return \(value, inequalities\)"),
        (lambda x: (cost(x), [x[0] > 1]), {"has_constraints": True}, "not True or False"),
        (simulate, {"has_constraints": True, "skip_infeasible": True}, "cannot go with"),
        (simulate, {"has_constraints": True, "equality_tolerance": [1]}, "1 entries, but.* 2 eq"),
        (cost, {"equalities": balances, "equality_tolerance": [1, 2, 3]}, "3 entries, but.* 2 eq"),
        (cost, {"equalities": balances, "equality_tolerance": [1, -2]}, "at least 0"),
        (cost, {"equality_tolerance": [1, 2]}, "there are 0 equalities"),
        (lambda x: (cost(x), x.T), {"has_constraints": True, "vectorized": True}, "in each row"),
    ],
)
def test_bad_uses_name_their_cause(fun, options, complaint, jit):
    with pytest.raises(ValueError, match=complaint):
        jaxdsa.minimize(fun, B, jit=jit, algorithm=jaxdsa.PSO(population=3), **options)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize("population", [3, 5])
def test_a_function_of_columns_is_told_that_candidates_are_in_rows(population, jit):
    def in_columns(x):
        return ((x - np.ones((3, 1))) ** 2).sum(axis=0)

    with pytest.raises((ValueError, TypeError), match="one candidate in each row"):
        algorithm = jaxdsa.PSO(population=population)
        jaxdsa.minimize(in_columns, B, vectorized=True, jit=jit, algorithm=algorithm)


@pytest.mark.slow
def test_the_work_of_a_tell_is_linear(monkeypatch):
    """Each place that `tell` goes through is counted."""
    visits = []

    class Counted(list):
        def __iter__(self):
            visits.append(len(self))
            return super().__iter__()

    optimizer = jaxdsa.Optimizer(B, jaxdsa.PSO(population=16_384))
    candidates, places = optimizer.ask()[::-1], ask_and_tell.Optimizer._places
    monkeypatch.setattr(ask_and_tell.Optimizer, "_places", lambda *given: Counted(places(*given)))
    optimizer.tell(cost(candidates), candidates=candidates)
    assert optimizer.result.nfev == 16_384 <= sum(visits) <= 10 * 16_384
