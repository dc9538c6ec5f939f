"""Many fits of an ODE model in one cold program, against optimistix."""

import statistics
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxdsa
from benchmarks import cold
from benchmarks.timing import verdict

_TIMES, _POPULATIONS = np.linspace(0, 10, 30), np.array([2.0, 1.0])
_START = np.array([1.0, 0.5, 1.0, 0.4])
_BUDGET = 100
_FORMS = "QR", "Cholesky"
"""The linear solvers that optimistix is given. The best of them counts."""


def _lotka_volterra(_: object, y: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
    return y[0] * (p[0] - p[1] * y[1]), y[1] * (p[3] * y[0] - p[2])


def _observations(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Noisy series, and the truth's sum of squares on each. SciPy makes them, to keep JAX cold."""
    random = np.random.default_rng(0)
    series = [
        solve_ivp(_lotka_volterra, (0, 10), _POPULATIONS, t_eval=_TIMES, args=(p,), rtol=1e-9).y.T
        for p in _START * random.uniform(0.9, 1.1, (count, 4))
    ]
    noise = 0.05 * random.normal(size=np.shape(series))
    return series + noise, (noise**2).sum(axis=(1, 2))


def job(form: str, count: int) -> None:
    """Print the processor seconds of one contender's first call, and the fits that it solved."""
    import diffrax
    import lineax
    import optimistix

    jax.config.update("jax_enable_x64", True)
    least_squares = jaxdsa.least_squares  # neither side's imports are timed

    def residuals(p: jax.Array, data: jax.Array) -> jax.Array:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda *given: jnp.stack(_lotka_volterra(*given))),
            diffrax.Tsit5(),
            t0=0.0,
            t1=10.0,
            dt0=0.1,
            y0=jnp.asarray(_POPULATIONS),
            args=p,
            saveat=diffrax.SaveAt(ts=_TIMES),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
            adjoint=diffrax.ForwardMode(),
            max_steps=1000,
            throw=False,
        )
        return (solution.ys - data).ravel()

    def ours(data: jax.Array) -> tuple[jax.Array, jax.Array]:
        fit = least_squares(residuals, [(0.1, 3)] * 4, x0=_START, args=(data,), max_evals=_BUDGET)
        return fit.fun, fit.x_error

    def theirs(data: jax.Array) -> tuple[jax.Array, jax.Array]:
        linear = lineax.QR() if form == "QR" else lineax.Normal(lineax.Cholesky())
        solver = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6, linear_solver=linear)
        x = optimistix.least_squares(
            residuals, solver, jnp.asarray(_START), data, max_steps=_BUDGET, throw=False
        ).value
        # One solve gives both the Jacobian and the residuals.
        jacobian, left = jax.jacfwd(lambda p: (residuals(p, data),) * 2, has_aux=True)(x)
        variance = left @ left / (left.size - x.size)
        return left @ left, jnp.sqrt(variance * jnp.diag(jnp.linalg.inv(jacobian.T @ jacobian)))

    data, truths = _observations(count)
    began = time.process_time()
    sums, errors = jax.device_get(jax.jit(jax.vmap(ours if form == "ours" else theirs))(data))
    print(time.process_time() - began, np.sum((sums <= truths) & np.isfinite(errors).all(axis=1)))


def against_optimistix(count: int = 100, rounds: int = 3) -> Iterator[str]:
    """100 Lotka-Volterra fits with errors under jit(vmap), cold, in processor time and float64."""
    program = "from benchmarks.ode_fits import job; job({!r}, {})"
    printed: dict[str, list[list[str]]] = {form: [] for form in ("ours", *_FORMS)}
    for _ in range(rounds):
        for form, found in printed.items():
            found.append(cold.run("-c", program.format(form, count)).printed.split())
    seconds, solved = {}, {}
    for form, found in printed.items():
        seconds[form] = statistics.median(float(words[0]) for words in found)
        solved[form] = int(found[0][1])
        name = form if form == "ours" else f"optimistix with {form}"
        yield (
            f"{name}: {seconds[form]:.1f} s; {solved[form]} of {count} have errors, and fit at "
            "least as well as the truth does"
        )
    best = min(_FORMS, key=lambda form: (-solved[form], seconds[form]))
    yield verdict(seconds["ours"] / seconds[best], 2, at_most=True)
