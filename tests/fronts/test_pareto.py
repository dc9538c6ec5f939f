"""What `pareto` promises, on both executors, and NSGA-II against pymoo's."""

import html.parser
import signal
from concurrent.futures import ThreadPoolExecutor

import hypothesis
import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from hypothesis import strategies as st
from support import python

import jaxdsa
from benchmarks import fronts
from jaxdsa._fronts import selection
from jaxdsa._fronts.members import Ledger, Members
from jaxdsa._fronts.nsga import crowding
from jaxdsa._fronts.selection import chosen
from jaxdsa._jax.devices import usual_promotion

BOX = [(-2, 2)] * 3
SEEN = []
slow = pytest.mark.slow


def bowls(x):
    return x @ x, (x - 1) @ (x - 1)


def quickly(fun=bowls, bounds=BOX, **options):
    options = {"algorithm": "nsga-ii", "size": 20, "max_evals": 400, "jit": False} | options
    return jaxdsa.pareto(fun, bounds, **options)


def note(points, values, levels):
    SEEN.extend(zip(*map(np.array, (points, values, levels)), strict=True))


def drawn_problem(x, centres, scales, ripple, limit):
    """Bowls of unlike sizes with ripples, a constraint, and a corner that gives NaN."""
    xp = jnp if isinstance(x, jax.Array) else np
    values = (((x[:, None] - centres) ** 2).sum(-1) + ripple * xp.sin(5 * x)) * scales
    values, levels = xp.where(x[:, :1] < -1.7, np.nan, values), x[:, 1:2] - limit
    note(x, values, levels) if xp is np else jax.debug.callback(note, x, values, levels)
    return values, levels


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "nsga-ii", "jit": False},
        pytest.param({"algorithm": "nsga-ii", "fused": True}, marks=slow),
        pytest.param({"jit": False}, marks=slow),
        pytest.param({"fused": True}, marks=slow),
    ],
    ids=["nsga-host", "nsga-compiled", "default-host", "default-compiled"],
)
@hypothesis.settings(max_examples=6)
@hypothesis.given(st.integers(0, 2**20), st.sampled_from([-3.0, -1.0, 3.0]), st.integers(45, 900))
def test_every_point_was_evaluated_is_feasible_and_is_not_dominated(options, seed, limit, budget):
    random = np.random.default_rng(seed)
    centres, scales = random.uniform(-1, 1, (3, 3)), 10 ** random.uniform(-6, 6, 3)
    args = *map(np.float32, (centres, scales)), float(random.choice([0, 0.5])), limit
    SEEN.clear()
    front = jaxdsa.pareto(
        drawn_problem,
        BOX,
        args=args,
        vectorized=True,
        has_constraints=True,
        size=12,
        max_evals=budget,
        seed=seed,
        **options,
    )
    jax.effects_barrier()
    assert front.nfev == budget and len(front) <= 12 and front.success == (len(front) > 0)
    assert ("No feasible point" in front.message) == (len(front) == 0) == (limit < -2)
    points, values, levels = map(np.array, zip(*SEEN, strict=True))
    assert (abs(points) <= 2).all() and (options.get("fused") or len(points) == budget)
    # A compiled batch also works out rows that are not wanted, and those are no evaluations.
    counted = values[levels[:, 0] <= 0] if len(points) == budget else front.fun
    for x, own in zip(front.x, front.fun, strict=True):
        assert ((points == x).all(axis=1) & (values == own).all(axis=1) & (levels[:, 0] <= 0)).any()
        assert not ((counted <= own).all(axis=1) & (counted < own).any(axis=1)).any()


@slow
def test_a_compiled_front_is_dominated_by_no_point_of_any_batch():
    SEEN.clear()
    args = np.eye(3, dtype="f"), np.ones(3, "f"), 0.0, 3.0
    options = {"vectorized": True, "has_constraints": True, "fused": True, "size": 12}
    front = jaxdsa.pareto(drawn_problem, BOX, args=args, max_evals=2000, gradient=True, **options)
    jax.effects_barrier()
    values = np.array([own for _, own, _ in SEEN if np.isfinite(own).all()])
    assert moocore.is_nondominated(np.vstack([front.fun, values]), keep_weakly=True)[:12].all()


def test_a_point_on_a_log_scale_is_the_one_evaluated_to_the_last_bit():
    seen = set()

    def noted(p):
        seen.add((float(p["rate"]), int(p["count"])))
        return p["count"] - np.log(p["rate"]), p["rate"] - p["count"]

    front = quickly(noted, {"rate": jaxdsa.Log(1e-4, 10), "count": jaxdsa.Int(1, 9)}, size=50)
    points = set(zip(front.x["rate"].tolist(), front.x["count"].tolist(), strict=True))
    assert len(points) == len(front) > 0 and points <= seen


@pytest.mark.parametrize("count", [7, 33, 130])
def test_an_exception_carries_the_front_of_all_that_was_evaluated(count):
    seen = []

    def failing(x):
        if len(seen) == count:
            raise KeyboardInterrupt
        seen.append(bowls(x))
        return seen[-1]

    with pytest.raises(KeyboardInterrupt) as caught:
        quickly(failing)
    front = caught.value.partial_result
    assert isinstance(front, jaxdsa.Front) and front.nfev == count
    assert set(map(tuple, front.fun)) <= set(map(tuple, moocore.filter_dominated(np.array(seen))))
    assert front.success


def test_points_that_are_remembered_take_no_room_in_the_ledger(monkeypatch):
    ledgers = []
    monkeypatch.setattr(
        selection, "chosen", lambda *given: ledgers.append(given[2]) or chosen(*given)
    )
    front = quickly(bounds=[jaxdsa.Int(-2, 2)] * 3, max_evals=80)
    assert front.nfev <= ledgers[0].length <= front.nfev + 20  # The 20 starts may repeat.


def test_a_ledger_that_has_overflowed_pairs_no_point_with_another_s_objectives():
    entries = np.arange(10.0)[:, None]
    members = Members(entries[:1], entries[:1] * [1, -1], np.zeros(1))
    ledger = Ledger(10, entries[:8] * [1, -1], entries[[8, 9, 6, 7]])
    points, values = chosen(9, members, ledger)
    assert points[:, 0].tolist() == values[:, 0].tolist() == [0, 6, 7]


def penalized(x, penalty=1e9):
    return x[0], penalty if x[0] < 0.5 else -x[0]


def beam(x, scale=float):
    return x[0] * x[1], scale(1 / (x[0] * x[1] ** 3))


@pytest.mark.parametrize(
    ("fun", "args", "algorithm", "is_cut"),
    [
        (penalized, (), "nsga-ii", False),
        pytest.param(penalized, (), "adaptive-dsa", True, marks=slow),
        pytest.param(penalized, (np.nan,), "adaptive-dsa", False, marks=slow),
        pytest.param(beam, (), "adaptive-dsa", True, marks=slow),
        pytest.param(beam, (np.log,), "adaptive-dsa", False, marks=slow),
    ],
)
@pytest.mark.xdist_group("cut fronts")
def test_a_front_that_huge_values_cut_short_says_so(fun, args, algorithm, is_cut):
    """Each true front reaches 1 in its first objective."""
    front = quickly(fun, [(0.01, 1)] * 3, args=args, algorithm=algorithm, max_evals=2000)
    assert (front.fun[:, 0].max() < 0.9) == is_cut
    assert ("cut short" in front.message) == is_cut


def test_fronts_and_crowding_are_pymoo_s():
    from pymoo.operators.survival.rank_and_crowding.metrics import calc_crowding_distance
    from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

    values = np.random.default_rng(0).random((60, 3), np.float32)
    with usual_promotion():
        numbers = Members(values, jnp.asarray(values), jnp.zeros(60)).fronts(60)
        distances = np.asarray(crowding(jnp.asarray(values), numbers))
    for number, rows in enumerate(NonDominatedSorting().do(values)):
        assert set(np.flatnonzero(numbers == number)) == set(rows)
        if len(rows) > 2:
            np.testing.assert_allclose(
                distances[rows], 3 * calc_crowding_distance(values[rows]), 1e-5
            )


@slow
def test_nsga_ii_converges_as_pymoo_s_does():
    options = {"algorithm": jaxdsa.NSGAII(crossover_index=15), "max_evals": 8000, "repeats": 8}
    ours = jaxdsa.pareto(fronts.TRUE_FRONTS["ZDT1"][0], [(0, 1)] * 30, **options).hypervolume(
        [1.1] * 2
    )
    task = fronts.tuning()["zdt1"]
    each = [fronts.by_pymoo("NSGA-II", task, seed, 8000) for seed in range(8)]
    theirs = np.array([moocore.hypervolume(front, ref=[1.1] * 2) for front in each])
    assert abs(ours.mean() - theirs.mean()) < 4 * np.hypot(ours.std(), theirs.std()) / 7**0.5


@slow
def test_with_gradients_the_points_lie_on_a_bent_front_of_unlike_objectives():
    """The points of the front are on a parabola, which no line between two of them follows."""

    def bent(x):
        off = 1 + 10 * (x[1] - x[0] ** 2) ** 2 + (x[2] - 0.3) ** 2
        return {"small": 1e-6 * x[0] * off, "large": 1e6 * (1 - x[0] ** 2) * off + 1e5 * off}

    front = jaxdsa.pareto(bent, [(0, 1)] * 3, size=30, max_evals=4000)
    assert len(front) == 30 and np.median(abs(front.x[:, 1] - front.x[:, 0] ** 2)) < 3e-3
    assert front.x[:, 0].max() > 0.99 and np.diff(np.sort(front.x[:, 0])).max() < 0.2


@slow
def test_the_default_finds_a_broken_front_in_thirty_variables():
    front = fronts.by_default(fronts.tuning()["zdt3"], 0)
    assert moocore.hypervolume(front, ref=[1.1, 1.1]) > 1.32
    assert (np.diff(front[:, 0]) > 0.08).sum() == 4


def test_objectives_that_agree_give_one_point():
    front = quickly(lambda x: (x @ x, 2 * (x @ x)))
    assert len(front) == 1 and front.fun[0, 0] < 0.05


def test_named_objectives_and_mixed_variables_keep_their_names_and_signs():
    name = "<b>$strength$</b>"

    def design(p):
        strength = {"oak": 2, "pine": 1}[p["wood"]] * len(range(p["planks"])) * p["depth"]
        return {name: strength, "cost": strength**1.5 + (p["wood"] == "pine")}

    bounds = {"wood": jaxdsa.Choice(["oak", "pine"]), "planks": jaxdsa.Int(1, 4)}
    bounds["depth"] = jaxdsa.Log(0.1, 1)
    front = quickly(design, bounds, maximize={name: True, "cost": False})
    table = front.to_frame()
    assert list(table) == ["depth", "planks", "wood", name, "cost"] and len(table) > 10
    for row in table.to_dict("records"):
        assert design(row) == pytest.approx({name: row[name], "cost": row["cost"]})
    assert front.fun[name].max() > 7 and set(front.x["wood"]) == {"oak"}
    assert 100 < front.hypervolume({name: 0, "cost": 23}) < 8 * 23 - 8**2.5 / 2.5
    texts, parser = [], html.parser.HTMLParser()
    parser.handle_data = texts.append
    parser.feed(front._repr_html_())
    assert name + ":" in texts and front.plot().axes[0].get_xlabel() == name.replace("$", r"\$")


def test_equalities_of_both_kinds_hold_within_their_tolerance():
    options = {"has_constraints": True, "equality_tolerance": 0.2, "equalities": lambda x: x[2]}
    front = quickly(lambda x: (bowls(x), [], x[1] - 1), **options)
    assert len(front) and (abs(front.x[:, 1:] - [1, 0]) <= 0.2 + 1e-12).all()


def test_repeats_have_a_front_each_and_an_executor_changes_nothing():
    with ThreadPoolExecutor(2) as pool:
        both = quickly(repeats=2, executor=pool)
    np.testing.assert_allclose(both[0].fun, quickly().fun)
    assert len(both) == len(both.hypervolume([3, 3])) == 2 and set(both.to_frame()["repeat"]) == {
        0,
        1,
    }


@pytest.mark.parametrize("count", [2, 3, 5])
def test_each_number_of_objectives_has_its_picture(count):
    front = quickly(
        lambda x: ((x - np.eye(5, 3)[:count] - np.arange(count)[:, None] / 9) ** 2).sum(axis=1)
    )
    (panel,) = front.plot().axes
    assert len(panel.lines) == (len(front) + count if count > 3 else 1)
    assert (panel.name == "3d") == (count == 3)


KILLED = """
import os, signal, sys, jaxdsa
from jaxdsa._solving import pipeline
pipeline._SAVE_SECONDS, calls = 0, []
def fun(x):
    calls.append(x)
    if len(calls) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
    return {"near": x @ x, "far": (x - 1) @ (x - 1)}
front = jaxdsa.pareto(fun, [(-2, 2)] * 2, jit=False, size=10, max_evals=400, checkpoint=sys.argv[1])
print(front.to_frame().to_dict())
print(len(calls))
"""


@slow
def test_a_killed_run_resumes_to_the_same_front(tmp_path):
    whole = python(tmp_path, "-c", KILLED, "whole", "0")
    assert python(tmp_path, "-c", KILLED, "cut", "300").returncode == -signal.SIGKILL
    resumed, again = (
        python(tmp_path, "-c", KILLED, "cut", "0").stdout.splitlines() for _ in range(2)
    )
    assert resumed[0] == again[0] == whole.stdout.splitlines()[0], whole.stderr
    assert 100 < int(resumed[1]) < 400 and again[1] == "0"


@slow
def test_devices_share_the_repeats(tmp_path):
    script = """
import jax, jaxdsa, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
fun, options = lambda x: (x @ x, (x - 1) @ (x - 1)), {"algorithm": "nsga-ii", "repeats": 2}
alone, shared = (jaxdsa.pareto(fun, [(-2, 2)] * 2, max_evals=2000, devices=devices, **options)
                 for devices in (None, jax.devices()))
np.testing.assert_allclose(shared.hypervolume([2, 2]), alone.hypervolume([2, 2]), rtol=3e-3)
"""
    finished = python(tmp_path, "-c", script)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fun": lambda x: x @ x}, "For one objective, call minimize"),
        ({"fun": lambda x: np.ones(6)}, "2 to 5 objectives, got 6"),
        ({"fun": lambda x: x[: 2 + (x[0] > 0)]}, "objectives at first, and now"),
        ({"fun": lambda x: ("a", 1)}, "vector, a tuple or a dict"),
        ({"fun": lambda x: {"a": x[0], "b": x[1]}, "maximize": [True, False]}, "must be a dict"),
        ({"maximize": [True]}, "each of 2 objectives"),
        ({"algorithm": "pso"}, "Unknown algorithm for pareto"),
        ({"size": 0}, "size must be"),
        ({"gradient": True}, "needs the default algorithm"),
        *(
            ({name: True}, f"no argument {name}")
            for name in ("noisy", "polish", "target", "has_aux")
        ),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        quickly(**options)


@pytest.mark.parametrize(
    "options", [{"fun": bowls}, {"algorithm": "nsga-ii"}, {"algorithm": jaxdsa.NSGAII()}]
)
def test_minimize_points_to_pareto(options):
    with pytest.raises(ValueError, match=r"jaxdsa\.pareto"):
        jaxdsa.minimize(**{"fun": lambda x: x @ x, "bounds": BOX} | options)
