"""Named bounds, logarithmic scales, starting points and masks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import B, bowl, sphere

import jaxdsa
from jaxdsa import Log

NAMED = {"rate": Log(1e-6, 1), "momentum": (0, 1), "layers": {"width": Log(1, 1000)}}
WHOLE = {"layers": {"width": True}}


def tuning(p, seen=None):
    xp = jnp if isinstance(p["rate"], jax.Array) else np
    if seen is not None:
        seen.append((p["rate"], p["layers"]["width"]))
    widths = xp.log10(p["layers"]["width"] / 7)
    return (xp.log10(p["rate"]) + 5) ** 2 + (p["momentum"] - 0.9) ** 2 + widths**2


@pytest.mark.slow
def test_logs_and_names_need_no_x0_and_every_decade_counts():
    seen, options = [], {"algorithm": jaxdsa.PSO(200), "jit": False, "max_evals": 6000}
    result = jaxdsa.minimize(tuning, NAMED, args=(seen,), integrality=WHOLE, **options)
    rates, widths = np.array(seen).T
    assert 70 < (rates[:200] < 1e-3).sum() < 130 and 1e-6 <= rates.min() < rates.max() <= 1
    assert (widths % 1 == 0).all() and 1 == widths.min() < widths.max() <= 1000
    assert result.x["layers"]["width"] == 7 and result.x["rate"] == pytest.approx(1e-5, rel=0.05)
    assert tuning(result.x) == result.fun and result.optima()[0].x == result.x


def test_x0_and_spread_keep_the_user_s_units():
    seen, x0 = [], {"rate": 0.003, "momentum": 0.5, "layers": {"width": 123}}
    options = {"algorithm": "pso", "jit": False, "max_evals": 10, "args": (seen,)}
    jaxdsa.minimize(tuning, NAMED, x0=x0, spread={"rate": 0.001}, **options)
    assert seen[0] == (0.003, 123) and all(0.002 <= rate <= 0.004 for rate, _ in seen)


@pytest.mark.slow
def test_polish_moves_in_the_logarithm_and_a_side_is_hit_exactly():
    def fun(x):
        return (jnp.log(x[0]) + 12) ** 2 + jnp.log(x[1]) + (x[2] - 3.3) ** 2

    bounds, options = (
        [Log(1e-8, 1), Log(0.25, 9), Log(1, 9)],
        {"algorithm": "pso", "max_evals": 400},
    )
    result = jaxdsa.minimize(fun, bounds, integrality=[0, 0, 1], polish=True, **options)
    np.testing.assert_allclose(result.x, [np.exp(-12), 0.25, 3], rtol=2e-3)
    assert result.x[1] == 0.25


@pytest.mark.parametrize("count", [2, 25])
def test_starts_are_evaluated_first_however_many(count):
    seen, starts = [], np.linspace(-4, 1, 3 * count).reshape(count, 3)
    options = {"x0": [5, 5, 5], "starts": starts, "algorithm": "pso", "jit": False, "max_evals": 40}
    result = jaxdsa.minimize(lambda x: seen.append(x) or bowl(x), B, **options)
    np.testing.assert_array_equal(seen[: count + 1], [[5, 5, 5], *starts])
    assert result.fun <= bowl(starts[-1]) and result.population.shape == (10, 3)


@pytest.mark.slow
def test_a_population_of_pytrees_seeds_another_run():
    options = {"integrality": WHOLE, "algorithm": "pso", "jit": False}
    first = jaxdsa.minimize(tuning, NAMED, max_evals=200, repeats=2, **options)
    assert first.population["rate"].shape == (2, 10)
    assert (
        jaxdsa.minimize(tuning, NAMED, starts=first.population, max_evals=20, **options).fun
        == first.fun.min()
    )
    listed = [jax.tree.map(lambda leaf: leaf[1], first.x)]
    assert jaxdsa.minimize(tuning, NAMED, starts=listed, max_evals=1, **options).fun == first.fun[1]


@pytest.mark.slow
def test_under_vmap_a_box_with_swapped_sides_fails():
    def run(low):
        return jaxdsa.minimize(bowl, [(low, 5.0)] * 3, algorithm="pso", max_evals=50, repeats=2)

    result = jax.vmap(run)(jnp.array([-5.0, 6.0, jnp.nan]))
    assert result.success.tolist() == [[True] * 2, [False] * 2, [False] * 2]
    assert "4 of 6 runs: The bounds make no box" in result.message
    np.testing.assert_array_equal(result.population[0, :, 0], result.x[0])


@pytest.mark.parametrize(
    "options, complaint",
    [
        ({"integrality": [1]}, r"write \[False, True, False\]"),
        ({"integrality": np.array([0, 2])}, r"write \[True, False, True\]"),
        ({"integrality": [0, 1, 2]}, r"write \[True, True, True\]"),
        ({"bounds": [Log(0, 1)]}, r"Log\(0, 1\) for x\[0\] must have finite sides above 0"),
        ({"bounds": {"a": [1, 2, 3]}}, r"bounds\['a'\] must be a \(low, high\) pair"),
        ({"bounds": {"a": "01"}}, r"bounds\['a'\] must be a \(low, high\) pair"),
        ({"bounds": [{8, 16}]}, r"bounds\[0\] must be a \(low, high\) pair"),
        ({"bounds": np.array([[0, 1 + 1j]])}, r"one \(low, high\) pair for each"),
        ({"bounds": {"a": (0, 1)}, "x0": {"a": 0, "b": 0}}, "shaped like x0"),
        ({"bounds": {"a": (0, 1)}, "integrality": {"A": True}}, "shaped like x0"),
        ({"starts": [[0, 0, 9]]}, r"starts must lie within bounds, but x\[2\]"),
        ({"starts": np.zeros((3, 5))}, "one point in each row"),
    ],
)
def test_bad_variables_are_refused(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        jaxdsa.Problem(sphere, **{"bounds": B} | options)


@pytest.mark.filterwarnings("error")
def test_every_form_of_bounds_gives_the_same_box():
    pairs = [(0, 2), (-1, 0.1), (3, 3)]
    lower, upper = zip(*pairs, strict=True)
    boxes = [jaxdsa.Box(*pair) for pair in pairs]
    forms = np.array(pairs), iter(pairs), boxes, dict(enumerate(pairs)), jaxdsa.Box(lower, upper)
    expected = jaxdsa.Problem(sphere, pairs).space
    assert expected.upper.tolist() == [2, np.nextafter(np.float32(0.1), np.float32(0)), 3]
    for bounds in forms:
        np.testing.assert_equal(vars(jaxdsa.Problem(sphere, bounds).space), vars(expected))


@pytest.mark.parametrize("mask, count", [(True, 3), ([True], 3), (1, 3), ([0, 1, 0], 1)])
def test_masks_still_work(mask, count):
    assert jaxdsa.Problem(sphere, B, integrality=mask).space.integer.sum() == count


@pytest.mark.parametrize("bounds", [[[-5, -5], [5, 5]], ([0, 1], [5, 6])])
def test_two_sides_that_pass_for_two_pairs_get_a_warning(bounds):
    with pytest.warns(UserWarning, match=r"Box\(lower, upper\)"):
        jaxdsa.Problem(sphere, bounds)


@pytest.mark.slow
def test_a_point_that_ran_away_is_no_success_and_a_distant_optimum_is():
    unbounded = jaxdsa.minimize(lambda x: x.sum(), x0=[0, 0, 0], jit=False)
    assert not unbounded.success and "unbounded" in unbounded.message
    for seed in range(6):
        distant = jaxdsa.minimize(lambda x: abs(x - 1e9).sum(), x0=[0, 0, 0], jit=False, seed=seed)
        assert distant.success and distant.fun < 1


def test_the_stretch_that_scales_gradients_is_the_slope_of_the_decoding():
    bounds = [Log(1e-3, 10), (0, 9), (0, 9)]
    space = jaxdsa.Problem(sphere, bounds, integrality=[False, False, True]).space
    point = jnp.array([-2.0, 3.0, 4.0])
    slopes = jnp.diag(jax.jacfwd(space.decode)(point))
    np.testing.assert_allclose(space.decode_slope(space.decode(point)), slopes, rtol=1e-6)


class Indexed:
    """A sequence by Python's oldest protocol."""

    def __init__(self, *entries):
        self.entries = entries

    def __len__(self):
        return len(self.entries)

    def __getitem__(self, index):
        return self.entries[index]


class Dotted(dict):
    """A mapping that seems to have every attribute, as those of configurations do."""

    def __getattr__(self, name):
        return self.get(name)


@pytest.mark.parametrize(
    "bounds",
    [
        {"a": {1, 2}, "b": {"low": 3, "high": 5}.values()},
        {"a": Indexed(1, 2), "b": (3, 5)},
        Indexed(Indexed(1, 2), jaxdsa.Box(3, 5)),
        Dotted(a=(1, 2), b=(3, 5)),
        Dotted(lb=(1, 2), ub=(3, 5)),
    ],
)
def test_any_container_may_hold_the_pairs_and_be_one(bounds):
    space = jaxdsa.Problem(sphere, bounds).space
    assert (space.lower.tolist(), space.upper.tolist()) == ([1, 3], [2, 5])
