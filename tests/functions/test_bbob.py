import cocoex
import jax
import numpy as np
import pytest

from jaxdsa import functions
from jaxdsa._jax.devices import working_precision
from jaxdsa.functions._bbob import NUMBERS, BBOBFormula
from jaxdsa.functions._bbob.formulas import FORMULAS

SLOW = [pytest.param(dim, marks=pytest.mark.slow) for dim in (2, 3, 20, 40)]


def suite_value(x, number, data):
    return jax.lax.switch(number - 1, list(FORMULAS.values()), x, data) + data.minimum[0]


def points_about(optimum):
    """In the box, outside it, and ever nearer the optimum."""
    draws = np.random.default_rng(0).uniform(-1, 1, (3, 8, len(optimum)))
    near = optimum + draws[2] * np.append(np.geomspace(1, 1e-6, 7), 0)[:, None]
    return np.concatenate([5 * draws[0], 9 * draws[1], near, np.zeros((1, len(optimum)))])


@pytest.mark.parametrize("dim", [10, *SLOW])
def test_one_program_gives_cocos_values_for_every_function_and_instance(dim):
    program = jax.jit(jax.vmap(suite_value, (0, None, None)))
    with working_precision(np.float64):
        for number in NUMBERS:
            for instance in (1, 2, 15, 80, 1234):
                ours = functions.bbob(number, instance)
                coco = cocoex.BareProblem("bbob", number, dim, instance)
                points = points_about(ours.optimum(dim))
                found = program(points, number, BBOBFormula(number, instance).data(dim).padded())
                expected = [coco(point) for point in points]
                np.testing.assert_allclose(found, expected, rtol=1e-9, err_msg=ours.name)
                assert ours.minimum == pytest.approx(coco.best_value(), abs=1e-11)
                assert found[-2] == pytest.approx(ours.minimum, abs=1e-11)


def test_the_functions_keep_float32_and_have_gradients():
    suite = [functions.bbob(number, 3) for number in NUMBERS]
    point = np.array([0.3, -1.2, 2.6], np.float32)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.jit(lambda x: [jax.value_and_grad(function)(x) for function in suite])(point)
    for number, (value, gradient) in zip(NUMBERS, found, strict=True):
        assert value.dtype == np.float32 and np.isfinite(gradient).all()
        expected = cocoex.BareProblem("bbob", number, 3, 3)(point.astype(float))
        assert value == pytest.approx(expected, rel=1e-3)


def test_names_moves_and_refusals():
    assert functions.get("BBOB-f8-i2") == functions.bbob(8, 2)
    moved = functions.shifted(functions.rotated(functions.bbob(1, 2)))
    assert moved(moved.optimum(4)) == pytest.approx(moved.minimum)
    for arguments, message in ((25, 1), "1 to 24"), ((1, 0), "instance"), ((1, 10**6), "200,000"):
        with pytest.raises(ValueError, match=message):
            functions.bbob(*arguments)
    with pytest.raises(ValueError, match="at least 2 dimensions"):
        functions.bbob(1, 1)([0.0])
