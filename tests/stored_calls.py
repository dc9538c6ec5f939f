"""The calls behind the files in `data`. `scripts/fixtures` cuts them short; tests resume them.

A checkpoint holds a digest of its Python objective's source, so those functions must not change.
"""

import functools

import jax
import numpy as np
from black_boxes import simulator

import jaxdsa

CUT_AT, BUDGET = 250, 400
COSTLY_CUT_AT, COSTLY_BUDGET = 25, 40
CALLS = []
"""The points that Python objectives were given in the latest call."""
CENTRE = {"at": 1.0}


class Cut(Exception):
    pass


def offset(x):
    return x - CENTRE["at"]


def bowl(x, scale=1.0):
    return scale * (offset(x) ** 2).sum()


def sphere(x):
    return (x**2).sum()


def noisy_bowl(x, key):
    return bowl(x) + 0.01 * jax.random.normal(key)


def below_one(x):
    return x[:2] - 0.5


class Climber(jaxdsa.Algorithm):
    """A user's own algorithm. Stored files know it by its source, so it must never be edited."""

    reach: float = 0.05

    def init(self, start, context):
        return start

    def loop(self, bests, context):
        steps = context.stride(self.reach) * context.random.normal(bests.points.shape)
        return bests.improved_by((yield bests.points + steps))

    def bests(self, bests):
        return bests


def in_python(path, cut=False, solve=jaxdsa.minimize, sign=1, **options):
    """Cut in mid-batch, so that the file holds a state and a journal."""

    def counting(x, *ignored):
        if cut and len(CALLS) == CUT_AT:
            raise Cut
        CALLS.append(x)
        return sign * simulator(x)

    counting.__name__ = "simulator"
    CALLS.clear()
    options = {"x0": [4, -3, 2, 4], "max_evals": BUDGET, "jit": False} | options
    return solve(counting, [(-5, 5)] * 4, checkpoint=path, **options)


def costly(path, cut=False):
    """A shorter run, for the search whose every point takes milliseconds."""

    def counting(x):
        if cut and len(CALLS) == COSTLY_CUT_AT:
            raise Cut
        CALLS.append(x)
        return simulator(x)

    CALLS.clear()
    options = {"algorithm": "bayesian", "max_evals": COSTLY_BUDGET, "jit": False}
    return jaxdsa.minimize(counting, [(-5, 5)] * 4, checkpoint=path, **options)


def in_appraisal(path, cut=False, calls=None):
    """A noisy run, cut in mid-batch among the fresh draws for its estimate."""

    def measured(x, key):
        if cut and len(CALLS) == calls:
            raise Cut
        CALLS.append(x)
        return bowl(x) + 0.1 * np.random.default_rng(key).normal()

    CALLS.clear()
    options = {"algorithm": "pso", "max_evals": BUDGET, "stochastic": True, "jit": False}
    return jaxdsa.minimize(measured, [(-5, 5)] * 3, checkpoint=path, **options)


def compiled(path, cut=False, fun=sphere, **options):
    options = {"repeats": 2, "max_evals": 1500, "checkpoint": path} | options
    stop = (lambda now: now.nit.max() == 10) if cut else None
    return jaxdsa.minimize(fun, [(-5, 5)] * 3, callback=stop, **options)


TIMES = np.linspace(0, 4, 20, dtype=np.float32)


def misfit(p):
    return p[0] / (1 + (p[1] * TIMES) ** 2) + p[2] - 3 / (1 + TIMES**2) - 0.01 * np.cos(9 * TIMES)


def fitted(path, cut=False, jit=False, **options):
    """A fit, whose residuals earlier releases stored as equalities."""

    def residuals(p):
        if cut and not jit and len(CALLS) == CUT_AT:
            raise Cut
        CALLS.append(p)
        return misfit(p)

    CALLS.clear()
    stop = (lambda now: now.nit == 10) if cut and jit else None
    options = {"max_evals": BUDGET, "jit": jit, "callback": stop, "checkpoint": path} | options
    return jaxdsa.least_squares(residuals, [(0, 5)] * 2 + [(-1, 1)], **options)


def checkpointed():
    calls = {
        name: functools.partial(in_python, algorithm=name) for name in jaxdsa.algorithms.names()
    }
    hard = {"constraints": below_one, "integrality": [0, 0, 0, 1], "args": (np.ones(2),)}
    return calls | {
        "bayesian": costly,
        "constrained": functools.partial(
            in_python, algorithm="dsa", solve=jaxdsa.maximize, sign=-1, **hard
        ),
        "constrained-default": functools.partial(in_python, **hard),
        "choosing": functools.partial(in_appraisal, calls=349),
        "estimating": functools.partial(in_appraisal, calls=383),
        "own-algorithm": functools.partial(in_python, algorithm=Climber()),
        "fit": fitted,
        "fit-pso": functools.partial(fitted, algorithm="pso"),
        "compiled-fit": functools.partial(fitted, jit=True),
        "compiled": compiled,
        "compiled-own-algorithm": functools.partial(compiled, algorithm=Climber()),
        "compiled-own": functools.partial(
            compiled, fun=bowl, args=(2.0,), constraints=below_one, algorithm="pso"
        ),
        "compiled-noisy": functools.partial(
            compiled, fun=noisy_bowl, stochastic=True, algorithm="pso"
        ),
    }


SMALL = {"dims": 3, "max_evals": 200, "repeats": 4, "bounds": (-5, 5)}
STUDIES = {
    "results": SMALL | {"algorithms": ["pso", "dsa"], "functions": "sphere"},
    "results-own-algorithm": SMALL | {"algorithms": [Climber(), "pso"], "functions": "sphere"},
    "results-own": SMALL
    | {
        "algorithms": ["pso", "adaptive-dsa"],
        "functions": [bowl, {"name": noisy_bowl, "stochastic": True}],
    },
}
