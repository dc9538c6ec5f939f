"""`minimize` on JAX models, under transformations, and on bad input."""

import dataclasses
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from support import B, bowl, compilations, sphere

import jaxdsa
from jaxdsa._core.history import SLOTS, slot_of
from jaxdsa._problem import traced
from jaxdsa._solving.compiled import _part_size

BOX = [(-5, 5)] * 2


def distance(x, centre):
    return sphere(x - centre)


def test_new_data_seeds_budgets_bounds_and_settings_compile_nothing():
    with compilations() as first:
        jaxdsa.minimize(
            distance, BOX, args=(np.zeros(2),), algorithm="dsa", max_evals=300, repeats=8
        )
    with compilations() as second:
        result = jaxdsa.minimize(
            distance,
            [(0, 9), (-1, 2)],
            args=(np.ones(2),),
            algorithm=jaxdsa.DSA(acceleration=7, radius_reduction=3.5),
            max_evals=9000,
            seed=3,
            repeats=8,
            target=1e-3,
        )
        np.testing.assert_allclose(result.x, np.ones((8, 2)), atol=0.04)
    assert first and not second
    assert len(set(result.nfev.tolist())) > 1
    np.testing.assert_array_equal(result.history[:, -1], result.fun)


@pytest.mark.slow
def test_a_thousand_data_sets_in_one_call():
    centres = jax.random.uniform(jax.random.key(0), (1000, 2), minval=-4, maxval=4)

    @jax.jit
    @jax.vmap
    def fit(centre):
        return jaxdsa.minimize(distance, BOX, args=(centre,), max_evals=600)

    result = fit(centres)
    np.testing.assert_allclose(result.x, centres, atol=1e-2)
    assert result.success.all() and "budget" in result.message
    np.testing.assert_array_equal(result.history[:, -1], result.fun)


def test_vmap_over_settings_bounds_and_closures():
    def run(inertia, side):
        box = jaxdsa.Box(side, side + 1)
        options = {"x0": jnp.full(2, side + 0.5), "algorithm": jaxdsa.PSO(inertia=inertia)}
        return jaxdsa.minimize(lambda x: sphere(x + side), box, max_evals=500, **options).x

    assert jax.vmap(run)(jnp.array([0.5, 0.7]), jnp.array([1.0, 2.0])).tolist() == [[1, 1], [2, 2]]


@pytest.mark.parametrize(
    "option",
    [{"jit": False}, {"max_time": 1}, {"callback": print}, {"progress": True}, {"checkpoint": "x"}],
)
def test_options_that_need_the_host_say_so_under_jit(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}.* needs the host"):
        jax.jit(lambda: jaxdsa.minimize(sphere, BOX, **option))()


def test_init_and_step_make_minimize_s_run():
    pso, problem = jaxdsa.PSO(), jaxdsa.Problem(sphere, BOX)
    state = jaxdsa.init(pso, problem, jax.random.key(7))
    for _ in range(4):
        state = jaxdsa.step(pso, problem, state)
    result = jaxdsa.minimize(sphere, BOX, algorithm=pso, seed=7, max_evals=50)
    np.testing.assert_allclose(state.best_x, result.x, atol=1e-5)
    assert pickle.loads(pickle.dumps(result)).fun == result.fun
    assert "nfev: 50" in repr(result)


@pytest.mark.slow
def test_an_equinox_model_keeps_its_static_and_frozen_leaves():
    model = eqx.nn.MLP(1, 1, 3, 1, activation=jnp.tanh, key=jax.random.key(0))
    inputs = jnp.linspace(-1, 1, 20)[:, None]

    def loss(model):
        return jnp.mean((jax.vmap(model)(inputs) - inputs**2) ** 2)

    result = jaxdsa.minimize(loss, x0=model, frozen=lambda path: "layers[0].weight" in path)
    assert result.x.activation is jnp.tanh
    assert (result.x.layers[0].weight == model.layers[0].weight).all()
    assert loss(result.x) == pytest.approx(result.fun, rel=0.05) and result.fun < loss(model) / 20


def test_a_dict_keeps_its_structure_dtypes_and_strings():
    start = {"w": jnp.zeros((2, 2), jnp.bfloat16), "b": 0.0, "kind": "linear", "fixed": np.ones(2)}
    frozen = {"w": False, "b": False, "kind": False, "fixed": True}
    box = jaxdsa.Box(-1.0, {"w": [0.3, 0.7], "b": 2.0, "kind": None, "fixed": None})
    result = jaxdsa.maximize(
        lambda p: p["w"].sum() + p["b"], box, x0=start, frozen=frozen, algorithm="pso"
    )
    assert result.x["kind"] == "linear" and result.x["fixed"].tolist() == [1, 1]
    assert result.x["w"].dtype == jnp.bfloat16 and result.x["b"] == 2
    assert (np.asarray(result.x["w"], float) <= [0.3, 0.7]).all() and result.fun > 3.95


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), (2, 3)],
        np.array([[0, 1], [2, 3]]),
        scipy.optimize.Bounds([0, 2], [1, 3]),
        jaxdsa.Box([0, 2], [1, 3]),
    ],
)
def test_ways_to_give_bounds(bounds):
    assert jaxdsa.minimize(sphere, bounds, algorithm="pso", max_evals=500).x.tolist() == [0, 2]


@pytest.mark.slow
def test_large_objectives_are_evaluated_in_chunks(monkeypatch):
    def wide(x):
        return jnp.sort(x[0] * jnp.arange(50_000.0) % 7)[100] + sphere(x)

    def scratch_bytes(**options):
        run = jax.jit(
            lambda seed: (
                jaxdsa.minimize(
                    wide, BOX, algorithm=jaxdsa.PSO(31), max_evals=62, seed=seed, **options
                ).fun
            )
        )
        program = run.lower(0).compile()
        return program.memory_analysis().temp_size_in_bytes, float(program(0))

    whole, value = scratch_bytes(chunk_size=31)
    monkeypatch.setattr(traced, "CHUNK_BYTES", 500_000)
    chunked, same = scratch_bytes()
    assert chunked < whole / 5 and same == pytest.approx(value, rel=1e-4)


def test_history_slots_never_go_back_and_fill_the_buffer():
    loops = np.unique(np.geomspace(1, 2**31 - 1, 5000).astype(np.int32))
    slots = [slot_of(loop) for loop in loops.tolist()]
    assert slots == slot_of(jnp.asarray(loops)).tolist()
    assert set(np.diff(slots)) == {0, 1} and slots[-1] == SLOTS - 1


def never(x):
    raise AssertionError("bad input must be refused before any evaluation")


@pytest.mark.parametrize(
    "options, complaint",
    [
        ({"bounds": None}, "Give bounds.* or a starting point x0"),
        ({"bounds": (-5, 5)}, "pair for each variable"),
        ({"bounds": (np.zeros(3), np.ones(3))}, r"Box\(lower, upper\)"),
        ({"bounds": [(0, np.inf)]}, "open side needs a starting point"),
        ({"bounds": [(0, 1e39)]}, "beyond float32"),
        ({"x0": [0, 0, 0]}, "2 pairs but x0 has 3"),
        ({"x0": [0, np.nan]}, r"x0 must be finite, but x\[1\]"),
        ({"algorithm": "dolphin"}, "Unknown algorithm"),
        ({"algorithm": "adaptve-dsa"}, "Did you mean 'adaptive-dsa'"),
        ({"algorithm": 3}, "algorithm must be a name"),
        ({"algorithm": jaxdsa.PSO(inertia=np.ones(2))}, "Sweep settings with a Study"),
        ({"algorithm": jaxdsa.DSA(10**6)}, r"needs about [\d,.]+ GiB of memory; the limit is"),
        ({"repeats": 10**9}, "GiB of memory"),
        ({"repeats": 0}, "repeats must be a whole number"),
        ({"max_evals": 2.5}, "max_evals must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"seed": 1.5}, "seed must be"),
        ({"target": np.nan}, "target must be a number"),
        ({"patience": 0}, "patience must be"),
        ({"max_time": -1}, "max_time must be"),
        ({"callback": 3}, "callback must be a function"),
        ({"jit": "no"}, "jit must be True or False"),
        ({"executor": 4, "jit": False}, "concurrent.futures.Executor"),
        ({"integrality": [True] * 3}, "integrality must be"),
        ({"bounds": [(0.2, 0.8)], "integrality": True}, "hold none"),
        ({"constraints": [{"type": "ineq"}]}, "needs a 'type' and a function"),
        ({"polish": "yes"}, "polish must be True or an optax optimizer"),
        ({"polish": True, "jit": False}, "cannot go with jit=False"),
        ({"polish": optax.sgd(1.0), "polish_evals": 10**6}, "below max_evals"),
        ({"x0": {"rate": 0.0, "height": 0.0}}, "sorted order"),
        ({"x0": {"a": 1j, "b": 0.0, "c": 0.0}}, "is complex"),
        ({"bounds": [(1_700_000_010, 1_700_000_060)]}, "too close for its dtype"),
        ({"spread": 1.0}, "give x0"),
        ({"checkpoint": 3}, "checkpoint must be the path"),
    ],
)
def test_bad_input_is_refused_with_its_cure(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        jaxdsa.minimize(never, **{"bounds": BOX} | options)


@pytest.mark.parametrize(
    "settings, complaint",
    [
        ({"speed": 0}, "above 0"),
        ({"sounds": 1.5}, "whole number"),
        ({"speed": "fast"}, "a number"),
        ({"start": "sobol"}, "Unknown start"),
    ],
)
def test_bad_settings(settings, complaint):
    with pytest.raises(ValueError, match=complaint):
        dataclasses.replace(jaxdsa.DSA(), **settings)


def test_lists_of_options_follow_a_tuple_of_arrays():
    start, box = (np.full((2, 2), 0.5), np.full(2, 0.5)), jaxdsa.Box((0, 0), (1, 100))
    assert jaxdsa.Problem(sphere, box, x0=start).space.upper.tolist() == [1] * 4 + [100] * 2
    assert jaxdsa.Problem(sphere, x0=start, frozen=[True, False]).space.dim == 2
    assert jax.vmap(lambda a: jaxdsa.Problem(sphere, x0=[a, 1.0]).space.x0)(jnp.ones(3)).shape == (
        3,
        2,
    )


def test_large_integers_stay_in_the_box():
    options = {"integrality": True, "algorithm": "pso", "max_evals": 500}
    assert jaxdsa.maximize(lambda x: x[0], [(0, 10_000_001)], **options).x[0] == 10_000_001


@pytest.mark.slow
def test_strict_promotion_rules_do_no_harm():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        options = {"max_evals": 200, "polish": True, "algorithm": "pso"}
        assert jaxdsa.minimize(sphere, BOX, **options).fun < 1e-8
        assert jax.eval_shape(lambda seed: jaxdsa.minimize(sphere, BOX, seed=seed).x, 0).shape == (
            2,
        )


@pytest.mark.optimized
def test_a_long_sum_keeps_its_accuracy():
    def total(x, terms):
        return jnp.sum(terms * x[0])

    terms = np.full(2_000_000, 0.1, np.float32)
    result = jaxdsa.minimize(total, [(1, 1)], args=terms, algorithm=jaxdsa.PSO(1), max_evals=2)
    assert result.fun == pytest.approx(200_000, rel=1e-5)


@pytest.mark.shipped
@pytest.mark.optimized
def test_the_smallest_fused_loop_compiles():
    result = jaxdsa.minimize(sphere, [(1, 2)], algorithm=jaxdsa.PSO(1), max_evals=50, fused=True)
    assert result.nfev == 50 and result.fun == pytest.approx(result.x[0] ** 2)


def test_only_stochastic_passes_a_key():
    class Simulator:
        noisy = True

        def __call__(self, x, scale=1.0):
            scales.append(scale)
            return scale * bowl(x)

    scales = []
    jaxdsa.minimize(Simulator(), B, algorithm="pso", max_evals=20, jit=False)
    assert scales == [1.0] * 20 and not jaxdsa.Problem(Simulator(), B).stochastic
    quartic = jaxdsa.functions.get("quartic-noise")
    assert jaxdsa.Problem(quartic, B).stochastic and jaxdsa.Problem(jax.jit(quartic), B).stochastic


@pytest.mark.parametrize("mask", [False, [False] * 3, np.zeros(3, int)], ids=repr)
def test_a_mask_without_integers_changes_nothing(mask):
    plain, masked = (jaxdsa.minimize(bowl, B, max_evals=300, integrality=m) for m in (None, mask))
    np.testing.assert_array_equal(masked.history, plain.history)
    np.testing.assert_array_equal(masked.x, plain.x)


@pytest.mark.parametrize(
    "repeats, cores, size",
    [(7, 2, 7), (9, 2, 5), (15, 2, 8), (25, 2, 13), (65, 16, 5), (256, 2, 128), (1000, 2, 64)],
)
def test_any_number_of_repeats_is_shared_among_the_cores(repeats, cores, size, monkeypatch):
    monkeypatch.setattr("jaxdsa._solving.compiled.usable_cores", lambda: cores)
    assert _part_size(repeats, jaxdsa.DSA().footprint(30), calls_the_host=False) == size


def test_an_algorithm_that_claims_no_memory_gets_its_share(monkeypatch):
    monkeypatch.setattr("jaxdsa._solving.compiled.usable_cores", lambda: 2)
    assert _part_size(20, 0, calls_the_host=False) == 10


def test_uneven_parts_give_each_repeat_its_own_run(monkeypatch):
    options = {"algorithm": "pso", "max_evals": 100, "repeats": 9}
    found = []
    for cores, cached in (1, 2**19), (2, 2**19), (2, 2 * jaxdsa.PSO().footprint(len(B))):
        monkeypatch.setattr("jaxdsa._solving.compiled.usable_cores", lambda cores=cores: cores)
        monkeypatch.setattr("jaxdsa._solving.compiled._CACHED_NUMBERS", cached)
        found.append(jaxdsa.minimize(bowl, B, **options))
    for parted in found[1:]:
        assert parted.nfev.tolist() == [100] * 9 and len(set(parted.fun)) == 9
        np.testing.assert_allclose(found[0].history, parted.history, rtol=1e-4)


def test_a_noisy_benchmark_keeps_its_noise_under_any_wrappers():
    quartic = jaxdsa.functions.get("quartic-noise")
    assert jaxdsa.Problem(jax.jit(jax.checkpoint(quartic)), B).stochastic


def test_threads_make_no_call_of_the_host_that_is_not_counted(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1})
    calls = []

    def fun(x):
        noted = lambda point: calls.append(1) or np.asarray(point).sum()  # noqa: E731
        return jax.pure_callback(noted, x[0], x, vmap_method="sequential")

    result = jaxdsa.minimize(fun, B, algorithm=jaxdsa.PSO(5), repeats=9, max_evals=50)
    assert len(calls) == result.nfev.sum() == 450
