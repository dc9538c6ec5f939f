import jax
import numpy as np
import pytest
from scipy import optimize

from jaxdsa import functions
from jaxdsa._jax.devices import working_precision

PUBLISHED = {
    "welded-beam": 1.724852,
    "spring": 0.012665,
    "pressure-vessel": 6059.714335,
    "speed-reducer": 2996.348165,
}


@pytest.mark.parametrize("problem", PUBLISHED)
def test_slsqp_finds_the_best_known_cost_at_the_published_point(problem):
    design = functions.design(problem)
    point, whole = np.array(design.minimizer), np.array(design.integrality or False)
    box = np.where(whole[..., None], point[:, None], design.bounds) / point[:, None]
    with working_precision(np.float64):
        cost, limits = jax.jit(design.cost), jax.jit(design.constraints)
        sizes = np.maximum(abs(np.asarray(limits(1.1 * point))), 1)
        found = optimize.minimize(
            lambda shares: float(cost(shares * point)) / design.minimum,
            np.clip(1.05, *box.T),
            method="SLSQP",
            jac="3-point",
            bounds=box,
            constraints={"type": "ineq", "fun": lambda shares: -limits(shares * point) / sizes},
            tol=1e-14,
        )
        assert (limits(found.x * point) / sizes).max() < 1e-9
    assert found.fun * design.minimum == pytest.approx(design.minimum, abs=1e-8)
    assert round(design.minimum, 6) == PUBLISHED[problem]
    np.testing.assert_allclose(found.x, 1, rtol=1e-4)


@pytest.mark.parametrize("spelling", ["spring", "shifted-spring"])
def test_a_design_is_never_given_without_its_constraints(spelling):
    with pytest.raises(ValueError, match=r"has constraints.*design\('spring'\).arguments"):
        functions.get(spelling)
