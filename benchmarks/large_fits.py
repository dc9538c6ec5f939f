"""What `least_squares` adds to the cost of its residuals, when there are many."""

import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxdsa
from benchmarks.timing import rates, verdict

_CALLS = 100


def _decay(p: jax.Array, times: jax.Array, data: jax.Array) -> jax.Array:
    return p[0] * jnp.exp(-p[1] * times) + p[2] - data


def _gaussians(p: jax.Array, axis: jax.Array, data: jax.Array) -> jax.Array:
    height, centre, width = p.reshape(4, 3).T[..., None]
    return (height * jnp.exp(-(((axis - centre) / width) ** 2) / 2)).sum(axis=0) - data


def _squares(p: jax.Array, axis: jax.Array, data: jax.Array) -> jax.Array:
    return (_gaussians(p, axis, data) ** 2).sum()


def long_decay(size: int, evals: int = 300, rounds: int = 3) -> str:
    times, truth = jnp.linspace(0, 5, size), jnp.array([3.0, 1.2, 0.5])
    noise = 0.05 * np.random.default_rng(0).normal(size=size)
    args = times, _decay(truth, times, jnp.asarray(noise))
    both = jax.jit(lambda *given: (_decay(*given), jax.jacfwd(_decay)(*given)))

    def fit() -> int:
        found = jaxdsa.least_squares(_decay, [(0, 10), (0, 5), (-2, 2)], args=args, max_evals=evals)
        jax.block_until_ready(found.x_error)
        return int(found.nfev)

    def bare() -> int:
        for _ in range(_CALLS):
            jax.block_until_ready(both(truth, *args))
        return _CALLS

    runners = {"fit": fit, "bare": bare}
    own, least = (1 / rate for rate in rates(runners, rounds, time.process_time).values())
    return (
        f"{size:,} residuals: {1e3 * own:.2f} ms an evaluation, and {1e3 * least:.2f} ms for them "
        f"and their Jacobian alone: {verdict(own / least, 2, at_most=True)}"
    )


def four_gaussians(evals: int | None = None, rounds: int = 3) -> str:
    axis, box = jnp.linspace(0, 10, 300), [(0, 5), (0, 10), (0.1, 2)] * 4
    truth = jnp.array([3, 2, 0.4, 2, 4, 0.6, 4, 6.5, 0.5, 1.5, 8, 0.3])
    noise = 0.05 * np.random.default_rng(0).normal(size=axis.size)
    options = {"args": (axis, _gaussians(truth, axis, jnp.asarray(noise))), "max_evals": evals}
    sums = {}

    def solve(name: str, result: jaxdsa.Result) -> int:
        sums[name] = float(result.fun)
        return 1

    runners = {
        "fit": lambda: solve("fit", jaxdsa.least_squares(_gaussians, box, **options)),
        "sum": lambda: solve("sum", jaxdsa.minimize(_squares, box, **options)),
    }
    own, plain = (1 / rate for rate in rates(runners, rounds, time.process_time).values())
    return (
        f"four Gaussians: least_squares {own:.2f} s to {sums['fit']:.4g}, minimize {plain:.2f} s "
        f"to {sums['sum']:.4g}: {verdict(own / plain, 5, at_most=True)}"
    )


def overheads() -> Iterator[str]:
    """Warm fits in processor time: long decays against their Jacobian, peaks against `minimize`."""
    yield from map(long_decay, (200_000, 1_000_000))
    yield four_gaussians()
