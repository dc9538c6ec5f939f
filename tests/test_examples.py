import runpy
import types

import jax
import numpy as np
import pytest
from support import ROOT

import jaxdsa


@pytest.fixture(autouse=True)
def usual_promotion():
    """The examples are users' code, which runs under JAX's defaults."""
    with jax.numpy_dtype_promotion("standard"):
        yield


def example(file):
    return types.SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / file)))


@pytest.mark.optimized
def test_the_swarm_fits_an_ode_that_gradient_descent_cannot():
    ode = example("fit_ode.py")
    data = ode.simulate(ode.TRUTH)
    assert ode.misfit(ode.by_descent(data), data) > 0.1
    result = ode.by_swarm(data, repeats=10)
    found = np.all([abs(result.x[key] - value) < 1e-3 for key, value in ode.TRUTH.items()], axis=0)
    assert found.sum() >= 8


def test_a_flax_network_learns_from_a_loss_without_gradient():
    flax = example("flax_error_rate.py")
    data = flax.disc(1, 400)
    result = flax.train(*data)
    assert not any(
        leaf.any() for leaf in jax.tree.leaves(jax.grad(flax.error_rate)(result.x, *data))
    )
    assert flax.error_rate(result.x, *flax.disc(2, 2000)) < 0.15


def test_most_pressure_vessels_are_within_one_percent_of_the_best_known():
    vessel = example("pressure_vessel.py")
    result = vessel.design()
    assert result.success.all() and (result.x[:, :2] % 1 == 0).all()
    assert (result.fun < 1.01 * 6059.71).sum() > 10
    assert result.fun.min() > 6059.70


@pytest.mark.slow
def test_the_pressure_vessel_study_ends_on_feasible_designs():
    results = jaxdsa.Study.from_file(ROOT / "examples" / "pressure_vessel.toml").run()
    summary = results.summary().set_index("algorithm")
    assert not summary["infeasible"].any() and summary["best"].min() > 6059.71
    assert summary["success_rate"]["adaptive-dsa"] > 0.5


def test_the_cec_2022_study_has_each_algorithm_on_twelve_functions():
    assert len(example("cec2022.py").study()._plan.rows) == 3 * 12
