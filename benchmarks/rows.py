"""What the default's half-empty batches cost, with objectives from cheap to costly."""

import functools
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsa
from benchmarks.timing import rates, verdict
from jaxdsa._problem.traced import TracedProblem

DIM, EVALUATIONS = 10, 600
Objective = Callable[[Array], Array]


def _draws(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


def rosenbrock(x: Array) -> Array:
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def peaks(count: int) -> Objective:
    """A fit of five peaks' heights and places to so many measurements."""
    times = np.linspace(-2, 2, count, dtype=np.float32)

    def curve(x: Array) -> Array:
        return sum(x[i] * jnp.exp(-4 * (times - x[5 + i]) ** 2) for i in range(5))

    measured = curve(jnp.linspace(-1.5, 1.5, DIM)) + 0.01 * _draws(count)
    return lambda x: ((curve(x) - measured) ** 2).mean()


def logistic(count: int, features: int) -> Objective:
    """A regression whose time goes into reading one large matrix."""
    inputs, basis = _draws(count, features), _draws(features, DIM) / features**0.5
    return lambda x: jax.nn.softplus(inputs @ (basis @ (x - 1))).mean()


def diffusion(cells: int) -> Objective:
    """A source to be found from the heat that it leaves after 100 steps."""
    modes = np.sin(np.outer(np.arange(1, DIM + 1), np.linspace(0, np.pi, cells))).astype(np.float32)

    def misfit(x: Array) -> Array:
        source = (x - 1) @ modes

        def step(heat: Array, _: None) -> tuple[Array, None]:
            flow = jnp.roll(heat, 1) + jnp.roll(heat, -1) - 2 * heat
            return heat + 0.2 * flow + 0.01 * (source - jnp.tanh(heat)), None

        return (jax.lax.scan(step, 0 * source, length=100)[0] ** 2).mean()

    return misfit


def kernel(count: int) -> Objective:
    """A Gaussian process's likelihood, with a length for each input."""
    inputs = _draws(count, DIM)

    def misfit(x: Array) -> Array:
        scaled, seen = inputs * jnp.exp(x / 2 - 1), np.sin(inputs[:, 0])
        near = jnp.exp(-((scaled[:, None] - scaled[None]) ** 2).sum(axis=-1))
        factor = jnp.linalg.cholesky(near + 0.1 * jnp.eye(count))
        whitened = jax.scipy.linalg.solve_triangular(factor, seen, lower=True)
        return whitened @ whitened / 2 + jnp.log(jnp.diag(factor)).sum()

    return misfit


def objectives() -> dict[str, Objective]:
    return {
        "Rosenbrock": rosenbrock,
        "peaks, 300 measurements": peaks(300),
        "peaks, 3,000 measurements": peaks(3000),
        "peaks, 100,000 measurements": peaks(100_000),
        "logistic, 2,000 by 500": logistic(2000, 500),
        "diffusion, 16 cells": diffusion(16),
        "diffusion, 128 cells": diffusion(128),
        "diffusion, 2,048 cells": diffusion(2048),
        "Gaussian process, 100 points": kernel(100),
    }


def _run(objective: Objective, **options: object) -> jaxdsa.Result:
    return jaxdsa.minimize(objective, [(-2, 2)] * DIM, max_evals=EVALUATIONS, seed=0, **options)


def counted(objective: Objective, **options: object) -> tuple[int, jaxdsa.Result]:
    """The rows that a run computes, by a call to the host from each, and the run's result."""
    seen = []

    def counting(x: Array) -> Array:
        jax.debug.callback(seen.append, x)
        return objective(x)

    result = _run(counting, **options)
    jax.effects_barrier()
    return len(seen), result


def _evaluations(objective: Objective, by_row: bool | None, **options: object) -> int:
    """Make a run whose rows go as the default chooses, or else as `by_row` says."""
    with mock.patch.object(
        TracedProblem, "pays_by_row", TracedProblem.pays_by_row if by_row is None else by_row
    ):
        return _run(objective, **options).nfev


def wanted_rows() -> Iterator[str]:
    """Rows computed for each one counted in a lone run of the default, and the time saved."""
    for fused in True, False:
        for gradient in None, False:
            computed, result = counted(rosenbrock, fused=fused, gradient=gradient)
            with mock.patch.object(TracedProblem, "pays_by_row", False):
                whole, other = counted(rosenbrock, fused=fused, gradient=gradient)
            yield (
                f"{fused=}, {gradient=}: {verdict(computed / result.nfev, 1.2, at_most=True)}; "
                f"{whole / other.nfev:.2f}× with whole batches"
            )
    for name, objective in objectives().items():
        run = functools.partial(_evaluations, objective, gradient=False)
        found = rates({way: functools.partial(run, way) for way in (None, True, False)}, 3)
        yield (
            f"{name}: {found[None] / found[False]:.2f}× the rate with whole batches; "
            f"row by row, {found[True] / found[False]:.2f}×"
        )
