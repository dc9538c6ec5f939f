"""`has_constraints`, tolerances for each equality and `Choice`, in checkpoints and studies."""

import numpy as np
import pytest
from scipy import optimize
from support import B, bowl

import jaxdsa
from jaxdsa import Choice

pytestmark = pytest.mark.filterwarnings("ignore:pso only ranks")
CALLS = []


def simulate(x, fails_at=None):
    CALLS.append(1)
    if len(CALLS) == fails_at:
        raise KeyboardInterrupt
    return bowl(x), x[0] + 1, x[1:] + 3


def limited(x):
    return bowl(x), x[0] + 1


def slsqp(fun, bounds, constraints, equalities):
    limits = [{"type": "ineq", "fun": lambda x: -constraints(x)}, {"type": "eq", "fun": equalities}]
    optimize.minimize(fun, bounds.mean(axis=1), method="SLSQP", bounds=bounds, constraints=limits)


@pytest.mark.parametrize("cut", [1, 5, 70])
def test_a_simulation_resumes_where_it_was_cut(tmp_path, cut):
    options = {"has_constraints": True, "equality_tolerance": [0.5, 2, 9], "equalities": np.sum}
    options |= {"jit": False, "algorithm": "pso", "max_evals": 150, "args": (cut,)}
    CALLS[:] = [1] * cut
    whole = jaxdsa.minimize(simulate, B, **options)
    CALLS.clear()
    options["checkpoint"] = tmp_path / "run.npz"
    with pytest.raises(KeyboardInterrupt):
        jaxdsa.minimize(simulate, B, **options)
    resumed = jaxdsa.minimize(simulate, B, **options)
    assert resumed.x.tolist() == whole.x.tolist() and len(CALLS) == 151
    with pytest.raises(ValueError, match="equality_tolerance differs"):
        jaxdsa.minimize(simulate, B, **options | {"equality_tolerance": [0.5, 1, 9]})


@pytest.mark.parametrize(
    ("first", "second", "jit"), [("ab", "ba", False), ([1, 2.5], [1, 3], True)]
)
def test_a_checkpoint_is_refused_when_the_options_change(tmp_path, first, second, jit):
    def run(options):
        bounds = {"kind": Choice(list(options)), "size": (0, 1)}
        more = {"jit": jit, "algorithm": "pso", "max_evals": 60, "checkpoint": tmp_path / "run.npz"}
        return jaxdsa.minimize(lambda x: x["size"], bounds, **more)

    assert run(first).x == run(first).x
    with pytest.raises(ValueError, match="Choice differs"):
        run(second)


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_study_and_its_rivals_follow_a_simulation(tmp_path, jit):
    entry = {"name": simulate, "has_constraints": True, "equality_tolerance": [0.5, 2], "jit": jit}
    algorithms = ["pso", "scipy:differential_evolution", "pycma"]
    study = jaxdsa.Study(algorithms, entry, bounds=B, max_evals=600, repeats=1)
    CALLS.clear()
    results = study.run(tmp_path)
    assert jit or len(CALLS) == results.runs["nfev"].sum()
    for x in results.best_x:
        assert x[0] <= -1 and abs(x[1] + 3) <= 0.5 < abs(x[2] + 3) <= 2
    assert "simulate" in str(results)


def test_a_rival_must_see_the_constraints_that_a_simulation_returns():
    def run(rival, fun):
        entry = {"name": fun, "has_constraints": True, "jit": False}
        return jaxdsa.Study(rival, entry, bounds=B, max_evals=100, repeats=1).run()

    np.testing.assert_allclose(run(slsqp, limited).best_x[0], [-1, 1, 1], atol=1e-3)
    with pytest.raises(ValueError, match="called 'constraints'"):
        run(lambda fun, bounds: None, limited)
    with pytest.raises(ValueError, match="called 'equalities'"):
        run(lambda fun, bounds, constraints: fun(bounds[:, 0]), simulate)


def test_a_study_file_takes_a_simulation(tmp_path):
    (tmp_path / "model.py").write_text("def run(x):\n    return x[0], 1 - x[0], x[1:]\n")
    (tmp_path / "study.toml").write_text(
        'algorithms = "pso"\ndims = 3\nbounds = [-5, 5]\nmax_evals = 600\nrepeats = 1\n'
        '[[functions]]\nname = "model:run"\njit = false\nhas_constraints = true\n'
        "equality_tolerance = [1, 2]\n"
    )
    assert 1 <= jaxdsa.Study.from_file(tmp_path / "study.toml").run().best_x[0][0] < 1.1


def test_a_study_reports_the_options_chosen(tmp_path):
    def cost(x):
        return len(x["kind"]) + abs(x["size"] - 7)

    def run(sizes):
        named = {"kind": Choice(["long", "s", "mid"]), "size": Choice(sizes)}
        functions = [
            {"name": cost, "bounds": named, "jit": False},
            {"name": "sphere", "bounds": Choice([9, 2.5, -4]), "dim": 2},
        ]
        algorithms = ["pso", "scipy:differential_evolution"]
        return jaxdsa.Study(algorithms, functions, max_evals=100, repeats=1).run(tmp_path)

    found = sorted(map(str, (x.tolist() for x in run([2, 8, 30]).best_x)))
    assert found == ["['s', 8]"] * 2 + ["[2.5, 2.5]"] * 2
    with pytest.raises(ValueError, match="choices"):
        run([2, 9, 30])
