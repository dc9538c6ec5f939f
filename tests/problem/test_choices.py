"""Variables that are one of a list of sizes or labels."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdsa
from jaxdsa import Choice

QUICK = {"algorithm": "pso", "max_evals": 300}
STRENGTH = {"S235": 235, "S355": 355, None: 0, ("S", 460): 460}
NAMED = {"steel": Choice(list(STRENGTH)), "bolt": Choice([12, 6, 8]), "span": (1, 9)}
LISTED = [Choice([2.5, 0.1, 40]), (-1, 1), Choice(range(10, 50, 10))]


def misfit(x):
    assert type(x["bolt"]) is int
    return abs(STRENGTH[x["steel"]] * x["bolt"] - 2840) + (x["span"] - 4) ** 2


def distance(x, wanted=2.0):
    return (x[0] - wanted) ** 2 + x[1] ** 2 + (x[2] - 33) ** 2


def test_labels_go_into_a_run_and_come_out_of_it():
    seen, x0 = [], {"steel": ("S", 460), "bolt": 12, "span": 2.0}
    starts = [{"steel": None, "bolt": 6, "span": 3.0}]
    options = {"x0": x0, "starts": starts, "jit": False, **QUICK}
    result = jaxdsa.minimize(lambda x: seen.append(x) or misfit(x), NAMED, **options)
    assert seen[:2] == [x0, *starts]
    assert (result.x["steel"], result.x["bolt"]) == ("S355", 8) and result.fun == misfit(result.x)
    assert result.optima()[0].x == result.x
    again = jaxdsa.minimize(misfit, NAMED, starts=result.population, jit=False, repeats=2, **QUICK)
    assert again.x["steel"].tolist() == ["S355"] * 2 and (again.fun <= result.fun).all()


@pytest.mark.slow
def test_a_frozen_label_passes_through():
    x0 = {"steel": "S235", "bolt": 6, "span": 2.0}
    result = jaxdsa.minimize(misfit, NAMED, x0=x0, frozen={"steel": True}, jit=False, **QUICK)
    assert (result.x["steel"], result.x["bolt"]) == ("S235", 12)


@pytest.mark.parametrize(("bounds", "fun"), [(NAMED, misfit), (LISTED, distance)])
def test_ask_and_tell_make_the_same_run(bounds, fun):
    optimizer = jaxdsa.Optimizer(bounds, **QUICK)
    while not optimizer.done:
        candidates = optimizer.ask()
        optimizer.tell(fun(candidates[-1]), candidates=candidates[-1])
        optimizer = pickle.loads(pickle.dumps(optimizer))
        optimizer.tell([fun(x) for x in candidates[:-1]])
    result = jaxdsa.minimize(fun, bounds, jit=False, **QUICK)
    np.testing.assert_equal(optimizer.result.x, result.x)


def test_numbers_are_compiled_with_constraints_and_repeats():
    options = {"constraints": lambda x: x[2] - 25, "x0": [0.1, 0, 40], "repeats": 2}
    result = jaxdsa.minimize(distance, LISTED, **options, **QUICK)
    assert result.x[:, ::2].tolist() == [[2.5, 20]] * 2
    assert np.isin(result.population[..., 0], np.float32([0.1, 2.5, 40])).all()


@pytest.mark.slow
def test_numbers_work_under_jit_and_vmap():
    def solve(wanted, start):
        bounds, x0 = dict(enumerate(LISTED)), {0: start, 1: 0.0, 2: 10}
        return jaxdsa.minimize(distance, bounds, x0=x0, args=(wanted,), **QUICK).x

    x = jax.jit(jax.vmap(solve))(jnp.array([2.0, 30.0]), jnp.array([40.0, 0.1]))
    assert (x[0].tolist(), x[2].tolist()) == ([2.5, 40], [30, 30])


def test_one_choice_broadcasts_against_x0():
    problem = jaxdsa.Problem(jnp.sum, Choice([4, 2, 8]), x0=[[8, 2], [4, 4]])
    assert problem.space.x0.tolist() == [2, 0, 1, 1]
    assert problem.layout.unflatten(problem.space.x0).tolist() == [[8, 2], [4, 4]]


@pytest.mark.parametrize(
    ("options", "more", "complaint"),
    [
        ([], {}, "at least one"),
        ("abc", {}, "a list of options"),
        (3, {}, "a list of options"),
        ([1, 2, 1.0], {}, "twice"),
        (["a", "a"], {}, "twice"),
        ([1, np.nan], {}, "finite"),
        ({"a", "b"}, {}, "in a list"),
        (["a", "b"], {}, "jit=False"),
        ([1, 1 + 1e-9], {}, "float32 cannot"),
        ([1, 2**24 + 1], {}, "float32 cannot"),
        ([6, 8], {"x0": {"v": 7}}, r"is 7.0, which is not in \[6, 8\]"),
        ([6, 8], {"starts": [{"v": 1}]}, "is 1.0, which is not in"),
        (["a", "b"], {"x0": {"v": "c"}, "jit": False}, "is 'c', which is not in"),
        (["a", "b"], {"x0": {"v": ["a", "b"]}, "jit": False}, "give x0 one"),
    ],
)
def test_bad_uses_name_the_variable(options, more, complaint):
    with pytest.raises(ValueError, match=rf"x\['v'\].*{complaint}"):
        jaxdsa.minimize(lambda x: x["v"], {"v": Choice(options)}, **more, **QUICK)


def test_labels_need_a_dict():
    with pytest.raises(ValueError, match=r"x\[1\] has labels, so name it in a dict"):
        jaxdsa.minimize(sum, [(0, 1), Choice(["a", "b"])], jit=False)
