"""What users of optimizers trip on, compiled and as plain Python.

Three unlike algorithms take every test, and each of the others one. The objectives take their
differences as arguments, so that the cases share compiled programs.
"""

import random

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdsa
from jaxdsa._jax.devices import working_precision
from jaxdsa._storage.fingerprints import PROBES

BOX = [(-5.0, 5.0)] * 4
START = [4, -3, 2, 4]
SEEN = []


def _log(points):
    SEEN.extend(np.array(points))


def bowl(points, centre, width, scale, offset, nan_above):
    """Vectorized. It logs every point, also those that a compiled run masks out."""
    xp = np if isinstance(points, np.ndarray) else jnp
    _log(points) if xp is np else jax.debug.callback(_log, points)
    values = scale * (((points - centre) / width) ** 2).sum(axis=1) + offset
    return xp.where(points[:, 0] > nan_above, xp.nan, values)


def shaped(centre=1.0, width=1.0, scale=1.0, offset=0.0, nan_above=np.inf):
    return np.full(4, centre, float), np.full(4, width, float), scale, offset, nan_above


@pytest.fixture(params=["compiled", "python"])
def jit(request):
    return request.param == "compiled"


@pytest.fixture
def solve(unlike, jit):
    def solve(bounds=BOX, args=shaped(), **options):  # noqa: B008
        SEEN.clear()
        options = {"x0": START, "max_evals": 600, "fused": jit or None} | options
        result = jaxdsa.minimize(
            bowl, bounds, args=args, algorithm=unlike, jit=jit, vectorized=True, **options
        )
        jax.effects_barrier()
        return result

    return solve


def assert_same(first, second):
    for field in ("x", "fun", "nfev", "nit", "history", "history_nfev"):
        np.testing.assert_array_equal(getattr(first, field), getattr(second, field), field)


sides = st.tuples(
    st.floats(-1e3, 1e3, allow_subnormal=False, width=32),
    st.sampled_from([0, 1e-3, 1, 50, 1e9, 1e30]),
)


@given(
    box=st.lists(sides, min_size=4, max_size=4),
    budget=st.integers(1, 500),
    seed=st.integers(0, 2**40),
)
def test_bounds_budget_and_best_hold_for_any_box(solve, jit, box, budget, seed):
    lower, width = np.array(box).T
    lower = lower.round(2).astype(np.float32).astype(float)
    upper = (lower + width).astype(np.float32).astype(float)
    args = shaped(centre=upper + width, width=width + 1)  # the optimum lies outside
    result = solve(np.stack([lower, upper], 1), args, x0=lower, max_evals=budget, seed=seed)
    seen = np.array(SEEN)
    assert ((seen >= lower) & (seen <= upper)).all()
    assert result.nfev == budget or (result.reason == "idle" and result.nfev < budget)
    assert result.x.shape == (4,)
    assert result.fun == pytest.approx(bowl(np.array([result.x], float), *args)[0], rel=1e-5)
    assert (np.diff(result.history) <= 0).all()
    assert (result.history[-1], result.history_nfev[-1]) == (result.fun, result.nfev)
    if not jit:
        assert len(seen) == result.nfev
        assert result.fun == bowl(seen, *args).min()


def test_uneven_scales_and_a_pinned_variable(solve):
    widths = np.array([1e-6, 1.0, 1e12, 1.0])
    bounds = [*((-w, w) for w in widths[:3]), (0.5, 0.5)]
    args = shaped(centre=widths / 2, width=widths)
    result = solve(bounds, args, x0=[*-widths[:3], 0.5], max_evals=6000)
    assert result.fun < 0.02
    assert result.x[3] == 0.5


@pytest.mark.parametrize(
    "pair, complaint",
    [((5, -5), r"x\[2\].*lower one first"), ((np.nan, 5), r"x\[2\].*NaN"), ((1, 2, 3), "pair")],
)
def test_bad_bounds_are_refused_before_any_evaluation(solve, pair, complaint):
    with pytest.raises(ValueError, match=complaint):
        solve([*BOX[:2], pair, BOX[3]])
    assert not SEEN


def test_x0_is_evaluated_and_a_run_can_be_continued(solve):
    assert solve(x0=[1, 1, 1, 1], max_evals=1).fun == 0
    first = solve()
    assert solve(x0=first.x, max_evals=50, seed=1).fun <= first.fun
    with pytest.raises(ValueError, match=r"x0 must lie within bounds, but x\[1\]"):
        solve(x0=[0, 6, 0, 0])


@pytest.mark.slow
def test_an_unbounded_search_leaves_its_starting_region(solve):
    result = solve(None, shaped(centre=1.3), x0=[0, 0, 0, 0], spread=1.0, max_evals=8000)
    assert abs(np.array(SEEN[:4])).max() <= 1
    assert result.fun < 4 * 0.3**2  # the best within the spread


def test_seeds(solve):
    before = np.random.get_state()[1].copy(), random.getstate()
    first = solve(seed=0)
    assert (np.random.get_state()[1] == before[0]).all() and random.getstate() == before[1]
    np.random.seed(5)
    assert_same(first, solve(seed=0))
    assert_same(first, solve(seed=jax.random.key(0)))
    assert not np.array_equal(first.history, solve(seed=1).history)


@pytest.mark.slow
def test_repeats_differ_and_do_not_depend_on_their_company(unlike):
    options = {"args": shaped(), "algorithm": unlike, "max_evals": 150, "vectorized": True}
    options["fused"] = True
    one, many = (jaxdsa.minimize(bowl, BOX, x0=START, repeats=n, **options) for n in (None, 8))
    assert len({row.tobytes() for row in np.asarray(many.history)}) == 8
    assert many.x.shape == (8, 4) and many.history.shape[0] == 8
    np.testing.assert_allclose(one.x, many.x[0], atol=1e-3)


@pytest.mark.parametrize("scale, offset", [(1.0, -100.0), (1e35, 0.0), (1e35, -1e37), (1e-25, 0.0)])
def test_values_of_any_sign_and_size(solve, scale, offset):
    result = solve(args=shaped(scale=scale, offset=offset), max_evals=6000)
    assert result.success
    assert ((np.asarray(result.x) - 1) ** 2).sum() < 0.5


def test_a_constant_spends_the_budget(solve):
    result = solve(args=shaped(scale=0.0))
    assert (result.fun, result.nfev, result.success) == (0, 600, True)


def test_maximizing_is_minimizing_the_negative(unlike):
    options = {"x0": START, "algorithm": unlike, "max_evals": 300, "jit": False, "vectorized": True}
    low = jaxdsa.minimize(bowl, BOX, args=shaped(), **options)
    high = jaxdsa.maximize(bowl, BOX, args=shaped(scale=-1.0), **options)
    np.testing.assert_array_equal(high.x, low.x)
    np.testing.assert_array_equal(high.history, -low.history)
    assert high.fun == -low.fun


def test_nan_ranks_worst_and_is_counted(solve, jit):
    result = solve(args=shaped(nan_above=2.0), max_evals=6000)
    assert result.success and result.fun < 1 and result.nan_count > 0
    assert "gave NaN" in result.message
    if not jit:
        assert result.nan_count == (np.array(SEEN)[:, 0] > 2).sum()


def test_nothing_finite_is_a_failure(solve):
    result = solve(args=shaped(nan_above=-9.0))
    assert not result.success and "No finite value" in result.message
    assert result.nan_count == result.nfev == 600
    assert (abs(np.array(SEEN)) <= 5).all()


def test_shapes(jit):
    def run(fun):
        return jaxdsa.minimize(fun, BOX, x0=START, algorithm="pso", jit=jit, max_evals=1)

    assert run(lambda x: x[:1]).fun == 4
    with pytest.raises(ValueError, match=r"shape \(\), got shape \(4,\)"):
        run(lambda x: x)
    with pytest.raises(ValueError, match=r"real numbers.*None"):
        run(lambda x: None)
    if jit:
        with pytest.raises(TypeError, match="jit=False"):
            run(lambda x: float(x[0]))


@pytest.mark.slow
def test_precision(solve, jit):
    assert solve().x.dtype == (np.float32 if jit else np.float64)
    assert not jax.config.jax_enable_x64
    with working_precision(np.float64):
        result = solve(args=shaped(offset=1e-12), x0=[1.0] * 4)
    assert result.x.dtype == result.fun.dtype == np.float64
    assert result.fun == 1e-12


def noisy_gain(points, key, noise):
    """Of a pytree with two integers. The best feasible point has a = (0, 0) and n = (3, -2)."""
    xp = np if isinstance(key, np.ndarray) else jnp
    flat = xp.concatenate([points["a"], points["n"]], axis=1)
    words = key if xp is np else jax.random.key_data(key)
    _log_with_key(flat, words) if xp is np else jax.debug.callback(_log_with_key, flat, words)
    gain = points["n"] @ xp.array([1.0, -1.0]) - ((points["a"] - 1) ** 2).sum(axis=1)
    return gain + noise * (words[0] / 2**32 if xp is np else jax.random.uniform(key))


def _log_with_key(points, words):
    SEEN.append((np.array(points), tuple(np.array(words))))


def below_the_diagonal(x):
    return x["a"].sum()


@pytest.fixture
def solve_mixed(unlike):
    """The slowest programs to compile. Both paths share the driver, so only pso runs in Python."""
    jit = unlike != "pso"

    def solve_mixed(low=-3.0, noise=0.0, max_evals=6000):
        SEEN.clear()
        result = jaxdsa.maximize(
            noisy_gain,
            jaxdsa.Box({"a": low, "n": -2.5}, 3.0),
            x0={"a": [3.0, 3.0], "n": [0, 0]},
            args=(noise,),
            integrality={"a": False, "n": True},
            constraints=below_the_diagonal,
            stochastic=True,
            vectorized=True,
            algorithm=unlike,
            max_evals=max_evals,
            jit=jit,
            fused=jit or None,
        )
        jax.effects_barrier()
        return result

    return solve_mixed


@pytest.mark.slow
def test_integers_are_whole_and_reach_both_ends(solve_mixed):
    result = solve_mixed()
    integers = np.concatenate([points[:, 2:] for points, _ in SEEN])
    assert set(np.unique(integers)) == {-2, -1, 0, 1, 2, 3}
    assert result.x["n"].tolist() == [3, -2]


@pytest.mark.slow
def test_feasible_beats_infeasible(solve_mixed):
    result = solve_mixed()
    assert result.success and result.violation == 0 and result.x["a"].sum() <= 0
    assert 2 < result.fun <= 3 + 1e-5  # 5 without the constraint


@pytest.mark.slow
def test_without_a_feasible_point_the_least_violating_comes_back(solve_mixed):
    result = solve_mixed(low=1.0)
    assert not result.success and "No feasible point" in result.message
    assert result.violation == pytest.approx(result.x["a"].sum())
    assert result.violation < 2.2


@pytest.mark.slow
def test_noise_gets_fresh_keys(solve_mixed):
    solve_mixed(noise=1.0, max_evals=600)
    keys = [key for _, key in SEEN]
    assert len(set(keys)) == len(keys) > 3


def failing_after(calls, error, seen):
    def fun(x):
        if len(seen) == calls:
            raise error
        seen.append(((x - 1) ** 2).sum())
        return seen[-1]

    return fun


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt, StopIteration])
@pytest.mark.parametrize("calls", [3, 137])
def test_a_failure_comes_out_as_itself_with_the_best_so_far(unlike, error, calls):
    seen, raised = [], error("broken")
    with pytest.raises(error) as caught:
        jaxdsa.minimize(
            failing_after(calls, raised, seen), BOX, x0=START, algorithm=unlike, jit=False
        )
    assert caught.value is raised
    partial = raised.partial_result
    assert (partial.fun, partial.nfev, partial.reason) == (min(seen), calls, "interrupted")


def test_ctrl_c_between_loops_keeps_the_best(solve):
    def interrupt(result):
        if result.nit == 2:
            raise KeyboardInterrupt(result.fun)

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(callback=interrupt)
    assert caught.value.partial_result.fun == caught.value.args[0]


def test_quiet_and_small(solve, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    short, long = solve(), solve(max_evals=12_000)
    assert capfd.readouterr() == ("", "") and not list(tmp_path.iterdir())
    chex.assert_trees_all_equal_shapes_and_dtypes(short.swarm, long.swarm)
    assert len(long.history) <= 128 + 32 * 4


def test_stopping(solve):
    calls = []

    def third(result):
        calls.append((result.nit, result.nfev, result.fun, result.x.shape))
        return result.nit == 3

    result = solve(callback=third, max_evals=5000)
    assert [call[0] for call in calls] == [1, 2, 3]
    assert calls[-1] == (result.nit, result.nfev, result.fun, (4,))
    assert result.reason == "callback" and "callback" in result.message

    result = solve(target=2.0, max_evals=20_000)
    assert (
        result.reason == "target"
        and result.success
        and result.fun <= 2 < result.history[:-1].min(initial=9)
    )
    assert not solve(target=-1.0).success
    result = solve(args=shaped(scale=0.0), patience=4, max_evals=5000)
    assert (result.reason, result.nit) == ("patience", 4)
    assert solve(max_time=1e-9, max_evals=10**9).reason == "time"


def test_a_resumed_run_equals_an_unbroken_one(solve, jit, tmp_path):
    whole, path = solve(max_evals=1500), tmp_path / "run.npz"
    for loops in (1, 2, 5):
        cut = solve(max_evals=1500, checkpoint=path, callback=lambda r, at=loops: r.nit >= at)
        assert cut.nit == loops
    assert_same(solve(max_evals=1500, checkpoint=path), whole)
    assert_same(solve(max_evals=1500, checkpoint=path), whole)
    assert len(SEEN) == (2 * PROBES if jit else 0)  # the fixed points and the best, to know it by
    assert solve(max_evals=2000, checkpoint=path).nfev == 2000


@pytest.mark.filterwarnings("ignore:.*was written for the objective")
def test_a_python_objective_cut_in_mid_batch_repeats_no_call(unlike, tmp_path):
    def run(calls, seen, **options):
        fun = failing_after(calls, OSError(), seen)
        return jaxdsa.minimize(
            fun, BOX, x0=START, algorithm=unlike, jit=False, max_evals=500, **options
        )

    unbroken, pieced = [], []
    whole = run(None, unbroken)
    for calls in (0, 3, 44, 45, 102, 333):
        with pytest.raises(OSError):
            run(calls, pieced, checkpoint=tmp_path / "run.npz")
    assert_same(run(None, pieced, checkpoint=tmp_path / "run.npz"), whole)
    assert pieced == unbroken


def test_ask_and_tell_make_the_same_run(unlike):
    optimizer = jaxdsa.Optimizer(BOX, algorithm=unlike, x0=START, max_evals=400)
    while not optimizer.done:
        optimizer.tell(bowl(optimizer.ask(), *shaped()))
    options = {"x0": START, "algorithm": unlike, "max_evals": 400, "jit": False, "vectorized": True}
    assert_same(optimizer.result, jaxdsa.minimize(bowl, BOX, args=shaped(), **options))


def test_tol_stops_a_run_that_has_converged(unlike):
    options = {"x0": START, "algorithm": unlike, "args": shaped(), "vectorized": True, "jit": False}
    result = jaxdsa.minimize(bowl, BOX, tol=1e-3, max_evals=10**5, **options)
    assert result.reason == "converged" and result.nfev < 30_000
    assert result.fun < 0.05 or unlike == "random-search"  # it stalls without closing in
    late = result.history[result.history_nfev >= 0.7 * result.nfev]
    assert late[0] - result.fun <= 1e-3


@pytest.mark.slow
def test_an_integer_point_is_evaluated_once_also_across_a_resume(unlike, tmp_path):
    seen = []
    options = {
        "integrality": True,
        "algorithm": unlike,
        "jit": False,
        "checkpoint": tmp_path / "run",
    }

    def counted(x):
        seen.append(tuple(x))
        return ((x - 1) ** 2).sum()

    jaxdsa.minimize(counted, [(0, 4)] * 3, max_evals=15, **options)
    result = jaxdsa.minimize(counted, [(0, 4)] * 3, **options)
    assert len(set(seen)) == len(seen) == result.nfev <= 125
    assert (result.fun, result.reason, result.success) == (0, "exhausted", True)


@pytest.mark.slow
def test_every_algorithm_keeps_the_invariants_and_resumes(name, tmp_path):
    """One program meets uneven scales, a pinned variable, huge values, NaN and a constant."""
    widths = np.array([5.0, 1e-6, 1e12, 1.0])
    lower, upper = np.append(-widths[:3], 0.5), np.append(widths[:3], 0.5)
    budget = 41 if name == "bayesian" else 6001  # Each of its points takes milliseconds.

    def solve(args, **options):
        SEEN.clear()
        options = {"algorithm": name, "max_evals": budget, "fused": True, "args": args} | options
        result = jaxdsa.minimize(
            bowl, jaxdsa.Box(lower, upper), x0=lower, vectorized=True, **options
        )
        jax.effects_barrier()
        return result

    for scale, offset, nan_above in (1e35, -1e35, np.inf), (0.0, 0.0, np.inf), (1.0, 0.0, 3.0):
        args = shaped(widths / 2, widths, scale, offset, nan_above)
        whole, seen = solve(args), np.array(SEEN)
        assert ((seen >= lower) & (seen <= upper)).all()
        assert (whole.nfev, whole.history_nfev[-1], whole.success) == (budget, budget, True)
        assert whole.fun == pytest.approx(bowl(np.array([whole.x]), *args)[0], rel=1e-4, abs=1e-9)
        assert (np.diff(whole.history) <= 0).all() and whole.fun <= offset + 0.02 * scale
        assert (whole.nan_count > 0) == (nan_above < np.inf)
    for loops in 1, 4:
        cut = solve(args, checkpoint=tmp_path / "run.npz", callback=lambda r, at=loops: r.nit >= at)
        assert cut.nit == loops
    assert_same(solve(args, checkpoint=tmp_path / "run.npz"), whole)
