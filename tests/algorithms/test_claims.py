"""What a result claims: a local optimum, its confirmations, and the list of optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxdsa
from jaxdsa import Log

SEEDS = range(10)
TIMES = np.linspace(0, 10, 50, dtype=np.float32)
NOISE = np.random.default_rng(0).normal(size=50).astype(np.float32)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def tilted_wells(x):
    """Four minima of unequal depth, of which that near (1, 1) is the highest."""
    return ((x**2 - 1) ** 2).sum() + 0.3 * x[0] + 0.1 * x[1]


def decay(p, data):
    return p[0] * jnp.exp(-p[1] * TIMES) + p[2] - data


def test_a_log_variable_at_its_low_end_is_raised():
    for seed in SEEDS:
        bounds = [Log(1e-8, 10)] * 4
        result = jaxdsa.minimize(lambda x: ((x - 1) ** 2).sum(), bounds, patience=20, seed=seed)
        assert result.fun < 1e-10 and result.locally_optimal


@pytest.mark.slow
def test_a_fit_on_log_scales_is_right_or_claims_nothing():
    data = decay([2, 0.5, 1], 0.03 * NOISE)
    options = {"args": (data,), "max_evals": 100}
    fits = [jaxdsa.least_squares(decay, [Log(1e-12, 10)] * 3, seed=s, **options) for s in SEEDS]
    claimed = [fit.x[1] for fit in fits if fit.locally_optimal]
    assert len(claimed) >= 5
    np.testing.assert_allclose(claimed, 0.5, atol=0.03)


@pytest.mark.slow
def test_a_constrained_maximum_is_left():
    options = {"x0": [0, 0, 0, 1.0], "equalities": lambda x: x @ x - 1, "patience": 20}
    for seed in SEEDS:
        result = jaxdsa.minimize(lambda x: (jnp.arange(1, 5) * x * x).sum(), seed=seed, **options)
        assert result.fun == pytest.approx(1, abs=1e-4) and result.locally_optimal


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_plain_descent_leaves_a_saddle(jit):
    def saddle(x):
        return 1 + x[0] * x[1] + (x**4).sum()

    result = jaxdsa.minimize(saddle, [(-2, 2)] * 2, x0=[0, 0], confirm=1, jit=jit)
    assert result.fun == pytest.approx(7 / 8, abs=1e-5) and result.locally_optimal


@pytest.mark.slow
def test_a_stall_on_a_kink_is_no_optimum():
    for seed in range(40):
        result = jaxdsa.minimize(
            lambda x: abs(x - 1).max(), x0=np.zeros(4), max_evals=60, seed=seed
        )
        assert result.fun < 1e-4 or not result.locally_optimal


@pytest.mark.slow
def test_rounding_in_a_large_baseline_asks_for_no_more_evaluations():
    data, bounds = decay([5, 0.5, 1000], 0.1 * NOISE), [(0, 100), (0, 5), (0, 2000)]
    for seed in SEEDS:
        fit = jaxdsa.least_squares(decay, bounds, args=(data,), max_evals=2000, seed=seed)
        assert fit.locally_optimal and "max_evals." not in fit.message


@pytest.mark.parametrize("seed", range(3))
def test_optima_are_minima_and_the_default_budget_finds_all_four(seed):
    short, whole = (
        jaxdsa.minimize(himmelblau, [(-5, 5)] * 2, jit=False, max_evals=budget, seed=seed).optima()
        for budget in (3000, None)
    )
    assert len(whole) == 4 and max(one.fun for one in short + whole) < 1e-12


def test_higher_minima_are_listed_too():
    found = jaxdsa.minimize(tilted_wells, [(-2, 2)] * 2, jit=False).optima()
    assert len(found) == 4
    for x, value in found:
        assert optimize.minimize(tilted_wells, x).fun == pytest.approx(value, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [Log, lambda *sides: sides])
@pytest.mark.parametrize("shape", ["bowl", "largest"])
def test_stalls_on_a_kink_or_at_a_log_s_low_end_are_not_listed(shape, scale):
    def fun(x):
        return SHAPES[shape](jnp, x - 1)

    results = jaxdsa.minimize(fun, [scale(1e-8, 10)] * DIM, repeats=4)
    assert [len(found) for found in results.optima()] == [1] * 4


@pytest.mark.parametrize("confirm", [2, 5])
def test_confirm_ends_the_run_at_that_count(confirm):
    result = jaxdsa.minimize(tilted_wells, [(-2, 2)] * 2, jit=False, confirm=confirm)
    assert (result.reason, result["confirmations"]) == ("confirmed", confirm)
    assert result.locally_optimal and result.nfev < 5000
    assert f"{confirm} searches from unrelated starts" in result.message


def test_confirm_1_is_a_plain_descent_from_the_guess():
    points = []

    def noted(x):
        points.append(x)
        return tilted_wells(x)

    result = jaxdsa.minimize(noted, [(-2, 2)] * 2, x0=[0.9, 0.9], jit=False, confirm=1)
    assert (result.confirmations, result.locally_optimal) == (1, True)
    assert (result.x > 0.9).all() and len(points) == result.nfev < 150
    assert "Only one search has ended" in result.message


def test_without_confirm_the_budget_is_spent_and_an_unfinished_search_confirms_nothing():
    whole, cut = (
        jaxdsa.minimize(tilted_wells, [(-2, 2)] * 2, jit=False, max_evals=n) for n in (10_000, 20)
    )
    assert whole.nfev == 10_000 and whole.confirmations > 1 and cut.confirmations == 0
    assert jaxdsa.minimize(tilted_wells, [(-2, 2)] * 2, algorithm="pso").confirmations == 0


@pytest.mark.slow
def test_confirm_works_under_vmap_in_a_wide_batch_and_with_integers():
    def solve(seed, **options):
        return jaxdsa.minimize(tilted_wells, [(-2, 2)] * 2, confirm=3, seed=seed, **options)

    mapped = jax.vmap(solve)(jnp.arange(4))
    assert mapped.confirmations.tolist() == [3] * 4 and mapped.locally_optimal.all()
    for options in {"algorithm": jaxdsa.AdaptiveDSA(128)}, {"integrality": [True, False]}:
        result = solve(0, jit=False, **options)
        assert result.reason == "confirmed" and result.confirmations >= 3


@pytest.mark.parametrize(
    "options", [{"confirm": 0}, {"confirm": 1.5}, {"algorithm": "pso"}, {"noisy": True}]
)
def test_a_bad_confirm_is_refused_by_name(options):
    with pytest.raises(ValueError, match="confirm"):
        jaxdsa.minimize(himmelblau, [(-5, 5)] * 2, jit=False, **{"confirm": 2} | options)


@pytest.mark.slow
def test_a_missed_narrow_period_is_doubted():
    random = np.random.default_rng(1)
    times = np.float32(np.sort(random.uniform(0, 300, 120)))

    def wave(p):
        return p[0] * jnp.sin(2 * np.pi * times / p[1] + p[2])

    data, bounds = wave([1, 0.6137, 2]) + 0.2 * random.normal(size=120), [(0, 3), (0.2, 2), (0, 7)]
    fit = jaxdsa.least_squares(lambda p: wave(p) - data, bounds, repeats=48)
    is_right = abs(fit.x[:, 1] - 0.6137) < 1e-3
    assert (fit.confirmations[~is_right] <= 1).mean() > 0.8
    assert "The best of many minima was seen only once" in fit.message


@pytest.mark.slow
def test_equalities_written_as_narrow_bands_do_not_hide_the_best_basin():
    def bands(x):
        levels = np.array([x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1])
        return np.concatenate([levels, -levels]) - 1e-4

    bounds, options = [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3, {"constraints": bands, "jit": False}
    result = jaxdsa.minimize(lambda x: np.exp(x.prod()), bounds, repeats=8, **options)
    np.testing.assert_allclose(result.fun, 0.0539, atol=2e-4)


DIM = 4
SMOOTH = {
    "bowl": lambda xp, z: (z**2).sum(),
    "valley": lambda xp, z: (100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2).sum(),
    "ripples": lambda xp, z: (0.1 * z**2 - xp.cos(z)).sum(),
    "wells": lambda xp, z: ((z**2 - 1) ** 2).sum(),
    "softened": lambda xp, z: xp.sqrt(1 + z**2).sum(),
}
KINKED = {
    "largest": lambda xp, z: abs(z).max(),
    "summed": lambda xp, z: abs(z).sum(),
    "ridge": lambda xp, z: z[0] ** 2 + 5 * xp.sqrt((z[1:] ** 2).sum()),
}
SHAPES = SMOOTH | KINKED
STOPS = [{"patience": 20}, {"tol": 1e-6}, {"confirm": 1}, {"confirm": 2}, {"max_evals": 100}, {}]


def drawn_shape(x, kind, turn, centre):
    each = [lambda z, shape=shape: shape(jnp, z) for shape in SHAPES.values()]
    return jax.lax.switch(kind, each, turn @ (x - centre))


def gain_of_scipy(fun, x, sides, random):
    """The most that SciPy gains from `x` and from beside it, within a hundredth of the box."""
    reach = 0.01 * np.diff(sides).ravel()
    near = optimize.Bounds(np.maximum(x - reach, sides[:, 0]), np.minimum(x + reach, sides[:, 1]))
    starts = x, np.clip(x + 0.1 * reach * random.uniform(-1, 1, DIM), near.lb, near.ub)
    methods = "L-BFGS-B", "Nelder-Mead"
    ends = [optimize.minimize(fun, s, method=m, bounds=near).fun for s in starts for m in methods]
    return fun(x) - min(ends)


def judged_draw(seed, jit):
    """Draw a problem, a box, scales and a stopping rule. Give its result and SciPy's gain."""
    random = np.random.default_rng(seed)
    kind, stop = random.integers(len(SHAPES)), STOPS[random.integers(len(STOPS))]
    name = list(SHAPES)[kind]
    turn = np.linalg.qr(random.normal(size=(DIM, DIM)))[0] if random.random() < 0.7 else np.eye(DIM)
    turn, centre = (
        np.float32(turn * random.uniform(0.5, 3, DIM)),
        np.float32(random.uniform(0, 2, DIM)),
    )
    is_log = random.random(DIM) < 0.5 * (seed % 2)
    low = np.where(is_log, 10 ** random.uniform(-12, -2, DIM), random.uniform(-5, 1, DIM))
    sides = np.column_stack([low, random.uniform(2, 10, DIM)])
    bounds = [Log(*side) if log else tuple(side) for side, log in zip(sides, is_log, strict=True)]

    def fun(x):
        return SHAPES[name](np, turn @ (x - centre))

    given = {"fun": drawn_shape, "args": (np.int32(kind), turn, centre)} if jit else {"fun": fun}
    options = {"bounds": bounds, "jit": jit, "seed": seed, "max_evals": 3000} | stop
    result = jaxdsa.minimize(**given, **options)
    gain = gain_of_scipy(fun, np.asarray(result.x, float), sides, random)
    return name, stop, result, gain / (1 + abs(float(result.fun)))


@pytest.mark.slow
@pytest.mark.parametrize("jit, draws", [(True, 150), (False, 50)])  # Python's runs are far slower.
def test_scipy_gains_nothing_wherever_a_result_is_locally_optimal(jit, draws):
    ordinary = []
    for seed in range(draws):
        name, stop, result, gain = judged_draw(seed, jit)
        assert not result.locally_optimal or gain < (1e-4 if jit else 1e-6), (seed, name, stop)
        if name in SMOOTH and "max_evals" not in stop:
            ordinary.append(result.locally_optimal)
    assert np.mean(ordinary) > 0.95
