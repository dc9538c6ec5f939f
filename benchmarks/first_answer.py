"""The wait for one `minimize` with its defaults, on an objective that is new."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from types import ModuleType

import jax.numpy as jnp
import numpy as np

import jaxdsa
from benchmarks import cold
from benchmarks.timing import verdict
from jaxdsa._types import Function

DIM = 10
_TIMED = """
import time
began = time.perf_counter()
rosenbrock = lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()
box = [(-5, 5)] * 10
{}
print(time.perf_counter() - began, float(value), count)
"""
FIRST_CALL = _TIMED.format("""
import jaxdsa
result = jaxdsa.minimize(rosenbrock, box)
value, count = result.fun, result.nfev
""")
_FIRST_CALLS = {
    "jaxdsa": FIRST_CALL,
    "SciPy's differential_evolution": _TIMED.format("""
from scipy.optimize import differential_evolution
result = differential_evolution(rosenbrock, box, rng=0)
value, count = result.fun, result.nfev
"""),
    "pycma": _TIMED.format("""
import cma
options = {"bounds": [-5, 5], "seed": 1, "verbose": -9, "verb_log": 0, "verb_disp": 0}
_, search = cma.fmin2(rosenbrock, [0.5] * 10, 2.0, options)
value, count = search.result.fbest, search.countevals
"""),
}


def _objectives(xp: ModuleType) -> list[Function]:
    scales = 1000 ** np.linspace(0, 1, DIM)
    return [
        lambda x: xp.sum(abs(x - 2)),
        lambda x: xp.sum((x - 1) ** 2),
        lambda x: xp.sum((scales * (x - 1)) ** 2),
        lambda x: xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
        lambda x: xp.sum(x**2 + 10 - 10 * xp.cos(2 * np.pi * x)),
        lambda x: xp.sum(xp.cumsum(x - 1) ** 2),
        lambda x: 1 + xp.sum(x**2) / 4000 - xp.prod(xp.cos(x / np.sqrt(np.arange(1, DIM + 1)))),
        lambda x: xp.sum(xp.exp(x) - 2 * x),
    ]


def new_objectives() -> Iterator[str]:
    """Seven new 10-D objectives after a first, against pycma on their NumPy twins."""
    import cma

    quiet, rows = {"verbose": -9, "verb_log": 0, "verb_disp": 0, "seed": 1}, []
    for ours, theirs in zip(_objectives(jnp), _objectives(np), strict=True):
        began = time.perf_counter()
        made = jaxdsa.minimize(ours, [(-5, 5)] * DIM).nfev
        between = time.perf_counter()
        _, search = cma.fmin2(theirs, np.full(DIM, 0.5), 2.0, quiet | {"bounds": [-5, 5]})
        rows.append((between - began, time.perf_counter() - between, made, search.countevals))
    own, other, made, needed = map(statistics.median, zip(*rows[1:], strict=True))
    yield f"ours {own:.2f} s for {made:,} evaluations; pycma {other:.2f} s, stopping at {needed:,}"
    yield verdict(other / own, 1)


def first_in_a_process(rounds: int = 3) -> Iterator[str]:
    """From a new process's imports to its answer on the 10-D Rosenbrock function, by default."""
    with tempfile.TemporaryDirectory() as cache:
        cached = FIRST_CALL.replace(
            "import jaxdsa",
            f"import jax, jaxdsa; jax.config.update('jax_compilation_cache_dir', {cache!r})\n"
            "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)",
        )
        programs = _FIRST_CALLS | {"jaxdsa, with JAX's persistent cache": cached}
        turns = [
            [cold.run("-c", program).printed.split() for program in programs.values()]
            for _ in range(rounds + 1)
        ]
    medians = np.median(np.array(turns[1:], float), axis=0)
    for name, (seconds, value, count) in zip(programs, medians, strict=True):
        yield f"{name}: {seconds:.1f} s, to a value of {value:.0e} in {count:,.0f} evaluations"
