"""The wait for one `minimize` with its defaults, on an objective that is new."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import jax.numpy as jnp
import numpy as np

import jaxdsa
from benchmarks import cold, releases
from benchmarks.timing import verdict
from jaxdsa._types import Function

DIM = 10
FIRST_CALL = """
import time, jax
began = time.perf_counter()
import jaxdsa
rosenbrock = lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()
jaxdsa.minimize(rosenbrock, [(-5, 5)] * 10)
print(time.perf_counter() - began)
"""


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


def _seconds(program: str, folder: Path | None = None) -> float:
    return float(cold.run("-c", program, folder=folder).printed)


def first_in_a_process() -> Iterator[str]:
    """From `import jaxdsa` to a result, against the first release. It needs a git clone."""
    with releases.unpacked(releases.FIRST) as old, tempfile.TemporaryDirectory() as cache:
        cached = (
            f"import jax; jax.config.update('jax_compilation_cache_dir', {cache!r})\n"
            "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)" + FIRST_CALL
        )
        rounds = [
            (_seconds(FIRST_CALL, old), _seconds(FIRST_CALL), _seconds(cached)) for _ in range(4)
        ]
    before, now, warm = map(statistics.median, zip(*rounds[1:], strict=True))
    yield f"the first release {before:.1f} s; now {now:.1f} s: {verdict(before / now, 1)}"
    yield f"with JAX's persistent cache warm {warm:.1f} s: {verdict(before / warm, 3)}"
