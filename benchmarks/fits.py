"""Many small fits in one call, and BBOB with gradients."""

import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxdsa
from benchmarks import quality
from benchmarks.coco import Observed, share_of_targets
from benchmarks.timing import in_float64, verdict

_COUNT, _BUDGET = 1000, 40
_AXIS = np.linspace(0, 10, 50)
_LOWER, _UPPER, _START = np.array([[0, 0, 0.1, -1], [10, 10, 5, 1], [2, 5, 1.5, 0]])


def _peak(xp: object, p: np.ndarray) -> np.ndarray:
    return p[0] * xp.exp(-(((_AXIS - p[1]) / p[2]) ** 2) / 2) + p[3]


@in_float64
def many_fits() -> Iterator[str]:
    """1,000 peaks under vmap, warm, against a loop over SciPy's least_squares, in float64."""
    random = np.random.default_rng(0)
    truths = random.uniform([1, 2, 0.5, -0.5], [5, 8, 2, 0.5], (_COUNT, 4))
    noise = 0.1 * random.normal(size=(_COUNT, len(_AXIS)))
    spectra = np.array([_peak(np, truth) for truth in truths]) + noise

    def fit(data: jax.Array) -> jaxdsa.Fit:
        box, options = jaxdsa.Box(_LOWER, _UPPER), {"x0": _START, "max_evals": _BUDGET}
        return jaxdsa.least_squares(lambda p: _peak(jnp, p) - data, box, **options)

    def theirs() -> np.ndarray:
        each = [lambda p, data=data: _peak(np, p) - data for data in spectra]
        return np.array(
            [2 * optimize.least_squares(r, _START, bounds=(_LOWER, _UPPER)).cost for r in each]
        )

    program = jax.jit(jax.vmap(fit))
    jax.block_until_ready(program(spectra))
    seconds = {}
    for name, solve in {
        "ours": lambda: jax.block_until_ready(program(spectra)).fun,
        "SciPy": theirs,
    }.items():
        began = time.perf_counter()
        right = int((np.asarray(solve()) <= (noise**2).sum(axis=1)).sum())
        seconds[name] = time.perf_counter() - began
        yield f"{name}: {seconds[name]:.2f} s; {right} fit at least as well as the truth does"
    yield verdict(seconds["SciPy"] / seconds["ours"], 10)


def bbob_with_gradients() -> Iterator[str]:
    """COCO's targets reached at D=10 in 50·D evaluations, in float32, with JAX's gradients."""
    errors = []
    for number in range(1, 25):
        for instance in quality.INSTANCES:
            function, judge = (
                jaxdsa.functions.bbob(number, instance),
                Observed("bbob", 10, number, instance),
            )
            runs = [
                jaxdsa.minimize(function, [(-5, 5)] * 10, max_evals=500, seed=seed)
                for seed in range(4)
            ]
            errors.append([judge.error(np.asarray(run.x, float)) for run in runs])
    found = share_of_targets(np.reshape(errors, (24, len(quality.INSTANCES), -1))).swapaxes(0, 1)
    yield quality.described(found)
