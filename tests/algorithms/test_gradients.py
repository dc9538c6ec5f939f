"""The default uses a problem's own gradients where they are right, and does without elsewhere."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import B, bowl

import jaxdsa
from jaxdsa.algorithms._adaptive.quadratic import damped_solution, nearest_in_polytope

STRETCH = np.float32([1, 10, 100])


def valley(x):
    return ((STRETCH * (x - 1)) ** 2).sum()


def slope_of_valley(x):
    return 2 * STRETCH**2 * (x - 1)


@jax.custom_jvp
def reversed_slope(x):
    return x


reversed_slope.defjvp(lambda primals, tangents: (primals[0], -tangents[0]))


def in_a_loop(x):
    return jax.lax.while_loop(lambda pair: pair[0] < 1, lambda pair: (1, valley(x)), (0, 0.0))[1]


def on_the_host(x):
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return valley(jax.pure_callback(lambda same: same, like, x, vmap_method="expand_dims"))


MISLEADING = {
    "steps": lambda x: jnp.floor(bowl(x) * 1e4) / 1e4,
    "a root": lambda x: valley(x) + jnp.sqrt(0 * x.sum()),
    "a hidden variable": lambda x: valley(jnp.concatenate([jax.lax.stop_gradient(x[:1]), x[1:]])),
    "a wrong rule": lambda x: valley(reversed_slope(x)),
    "a callback": on_the_host,
}


@pytest.mark.slow
def test_a_value_with_its_gradient_is_one_evaluation():
    exact, blind = (
        jaxdsa.minimize(valley, B, target=1e-8, gradient=gradient) for gradient in (None, False)
    )
    assert exact.success and blind.success and blind.njev == 0
    assert 0 < exact.njev < exact.nfev < 0.7 * blind.nfev


@pytest.mark.parametrize("kind", MISLEADING)
def test_a_gradient_that_misleads_is_given_up(kind):
    result = jaxdsa.minimize(MISLEADING[kind], B, max_evals=3000)
    np.testing.assert_allclose(result.x, 1, atol=1e-2)
    assert result.njev < 300


def test_a_published_algorithm_takes_no_gradient():
    assert jaxdsa.minimize(valley, B, algorithm="pso", max_evals=50).njev == 0


@pytest.mark.slow
def test_a_study_takes_gradients_only_where_an_entry_asks():
    entries = [{"name": valley, "label": "blind"}, {"name": valley, "gradient": True}]
    options = {"bounds": B, "max_evals": 1000, "repeats": 1, "target": 1e-6}
    runs = jaxdsa.Study("adaptive-dsa", entries, **options).run().runs.set_index("function")
    blind = jaxdsa.minimize(valley, B, gradient=False, target=1e-6)
    assert runs["evals_to_target"]["valley"] < 0.7 * runs["evals_to_target"]["blind"]
    assert runs["evals_to_target"]["blind"] == pytest.approx(blind.nfev, rel=0.2)


@pytest.mark.parametrize("gradient", [None, True])
def test_forward_mode_serves_where_reverse_mode_is_missing(gradient):
    looped, plain = (
        jaxdsa.minimize(fun, B, gradient=gradient, target=1e-8) for fun in (in_a_loop, valley)
    )
    assert looped.success and looped.njev == plain.njev > 0


@pytest.mark.parametrize(
    ("fun", "options", "complaint"),
    [
        (on_the_host, {"gradient": True}, "cannot differentiate"),
        (bowl, {"gradient": True, "algorithm": "pso"}, "pso uses no gradients"),
        (bowl, {"gradient": True, "jit": False}, "pass a function"),
        (bowl, {"gradient": slope_of_valley}, "goes with jit=False"),
        (bowl, {"gradient": "exact"}, "gradient must be"),
        (bowl, {"gradient": False, "polish": True}, "gradient=False"),
        (bowl, {"gradient": lambda x: x[:2], "jit": False}, r"gradient must.*\(3,\)"),
    ],
)
def test_a_bad_use_names_its_cause(fun, options, complaint):
    with pytest.raises(ValueError, match=complaint):
        jaxdsa.minimize(fun, B, **options)


@pytest.mark.slow
def test_a_python_gradient_goes_with_constraints_that_have_none():
    calls = []

    def slope(x):
        calls.append(x)
        return 2 * (x - 1)

    options = {"constraints": lambda x: x @ [1, 2, 2] - 2, "jit": False, "max_evals": 40}
    result = jaxdsa.minimize(bowl, B, gradient=slope, **options)
    assert calls and result.success
    np.testing.assert_allclose(result.x, [2 / 3, 1 / 3, 1 / 3], atol=1e-3)


def test_a_python_function_brings_its_own_and_resumes_without_a_call_again(tmp_path):
    def run(fails_at=None, **options):
        def fun(x):
            if len(calls) == fails_at:
                raise OSError
            calls.append(x)
            return -valley(x)

        def gradient(x):
            slopes.append(x)
            return -slope_of_valley(x)

        return jaxdsa.maximize(fun, B, gradient=gradient, jit=False, max_evals=60, **options)

    calls, slopes = [], []
    whole = run()
    assert (whole.nfev, whole.njev) == (len(calls), len(slopes)) and whole.fun > -1e-15
    unbroken, calls = calls, []
    with pytest.raises(OSError):
        run(13, checkpoint=tmp_path / "run")
    with ThreadPoolExecutor(1) as pool:
        resumed = run(checkpoint=tmp_path / "run", executor=pool)
    np.testing.assert_array_equal(calls, unbroken)
    assert (resumed.fun, resumed.njev) == (whole.fun, whole.njev)


@pytest.mark.slow
def test_scipy_s_jac_is_used_beside_a_constraint():
    found = optimize.minimize(
        lambda x: (valley(x), slope_of_valley(x)),
        np.zeros(3),
        jac=True,
        method=jaxdsa.scipy_method,
        constraints={"type": "ineq", "fun": lambda x: 2 - x @ x},
        options={"max_evals": 150},
    )
    known = optimize.minimize(
        valley,
        np.zeros(3),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: 2 - x @ x},
        tol=1e-12,
    )
    assert found.njev > 5 and found.fun == pytest.approx(known.fun, rel=1e-6)


@pytest.mark.slow
def test_integers_logarithms_and_frozen_leaves_keep_working():
    def misfit(p):
        return (p["count"] - 3.2) ** 2 + jnp.log(p["rate"] / p["wanted"]) ** 2

    bounds = {"count": (0, 9), "rate": jaxdsa.Log(1e-6, 1), "wanted": (0, 1)}
    options = {"x0": {"count": 7, "rate": 0.5, "wanted": 1e-4}, "frozen": {"wanted": True}}
    result = jaxdsa.minimize(misfit, bounds, integrality={"count": True}, max_evals=400, **options)
    assert result.njev and result.x["count"] == 3
    assert result.x["rate"] == pytest.approx(1e-4, rel=1e-3)


@pytest.mark.slow
def test_hops_find_the_lowest_of_a_cluster_s_basins():
    """Thirteen atoms with Lennard-Jones's potential, whose lowest energy is an icosahedron's."""

    def energy(x):
        atoms, others = x.reshape(-1, 3), 1 - jnp.eye(13)
        attraction = others / (((atoms[:, None] - atoms[None]) ** 2).sum(axis=2) + 1 - others) ** 3
        return 2 * (attraction**2 - attraction).sum()

    options = {"target": -44.3267, "max_evals": 6000, "repeats": 4}
    assert jaxdsa.minimize(energy, [(-1.5, 1.5)] * 39, **options).success.all()


@pytest.mark.slow
def test_thousands_of_variables_with_constraints_take_linear_memory():
    dim = 2000
    centre, weights = np.linspace(-1, 1, dim), np.logspace(0, 2, dim)
    result = jaxdsa.minimize(
        lambda x: (weights * (x - centre) ** 2).sum(),
        [(-0.5, 2)] * dim,
        equalities=lambda x: x.mean() - 0.3,
        constraints=lambda x: x[-1] - 0.5,
        max_evals=500,
    )
    upper = np.append(np.full(dim - 1, 2.0), 0.5)

    def best_for(pull):
        return np.clip(centre + pull / weights, -0.5, upper)

    known = best_for(optimize.brentq(lambda pull: best_for(pull).mean() - 0.3, -99, 99))
    assert result.success
    assert result.fun == pytest.approx((weights * (known - centre) ** 2).sum(), rel=1e-3)
    assert max(leaf.size for leaf in jax.tree.leaves(result.swarm)) < 32 * dim


def test_a_damped_solution_is_that_of_the_stacked_system():
    random = np.random.default_rng(0)
    columns, target = np.float32(random.normal(size=(4, 9))), np.float32(random.normal(size=9))
    stacked = np.vstack([columns.T, 0.3**0.5 * np.eye(4)]), np.append(target, np.zeros(4))
    found = jax.jit(damped_solution)(columns, target, np.float32(0.3))
    np.testing.assert_allclose(found, np.linalg.lstsq(*stacked)[0], atol=1e-5)


def test_the_nearest_point_of_a_polytope_is_slsqp_s():
    equal, side = np.array([False, False, True]), np.ones(12, np.float32)
    nearest = jax.jit(
        functools.partial(nearest_in_polytope, equal=equal, lowest=-side, highest=side)
    )
    for seed in range(6):
        random = np.random.default_rng(seed)
        target, normals, levels = 2 * random.normal(size=12), random.normal(size=(3, 12)), [0.4] * 3
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        limits = optimize.LinearConstraint(normals, np.where(equal, -0.4, -np.inf), -0.4)
        options = {"bounds": [(-1, 1)] * 12, "constraints": limits, "tol": 1e-12}
        known = optimize.minimize(
            lambda x, to=target: ((x - to) ** 2).sum(), 0.0 * target, **options
        )
        found, _ = nearest(*map(np.float32, (target, normals, levels)))
        np.testing.assert_allclose(found, known.x, atol=1e-4)
