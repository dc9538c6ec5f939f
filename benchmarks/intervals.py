"""Profile intervals: how often they cover the truth, and how long they take beside lmfit's."""

import functools
import statistics
import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxdsa
from benchmarks.timing import in_float64, verdict

_SETS = 1000


def _decay(times: jax.Array, height: float, rate: float, floor: float) -> jax.Array:
    return height * jnp.exp(-rate * times) + floor


def _peak(axis: jax.Array, height: float, centre: float, width: float) -> jax.Array:
    return height * jnp.exp(-(((axis - centre) / width) ** 2) / 2)


def _saturation(dose: jax.Array, top: float, half: float) -> jax.Array:
    return top * dose / (half + dose)


def _cases() -> Iterator[tuple[str, list[float], np.ndarray, Callable[[jax.Array], jaxdsa.Fit]]]:
    """Give each case's name, true parameters, data sets and fit."""
    random = np.random.default_rng(0)

    def noisy(values: jax.Array, sigma: float, gaps: float, outliers: float = 0) -> np.ndarray:
        shape = _SETS, len(values)
        widths = np.where(random.random(shape) < outliers, 20 * sigma, sigma)
        data = values + widths * random.normal(size=shape)
        return np.where(random.random(shape) < gaps, np.nan, data)

    def fit(model: Callable[..., jax.Array], x: np.ndarray, box: list, **more: object) -> Callable:
        options = {"bounds": box, "nan_policy": "omit", "max_evals": 500, **more}
        return functools.partial(jaxdsa.curve_fit, model, x, **options)

    times, truth, box = np.linspace(0, 4, 20), [3, 1, 0.5], [(0, 20), (0.01, 20), (-9, 9)]
    data = noisy(_decay(times, *truth), 0.2, 0.3)
    yield "decay, 20 points, 30% missing", truth, data, fit(_decay, times, box)
    known = {"sigma": 0.2, "absolute_sigma": True}
    yield "the same, sigma known", truth, data, fit(_decay, times, box, **known)

    axis, truth, box = np.linspace(-5, 5, 60), [3, 0.5, 1], [(0, 20), (-5, 5), (0.3, 5)]
    data = noisy(_peak(axis, *truth), 0.1, 0.1, 0.05)
    yield "peak, 60 points, 10% missing, 5% outliers", truth, data, fit(_peak, axis, box)
    for loss in ("soft_l1", "cauchy"):
        robust = fit(_peak, axis, box, loss=loss, f_scale=0.15)
        yield f"the same, {loss}", truth, data, robust
    known = {"sigma": 0.1, "absolute_sigma": True}
    yield "the same, linear, sigma of the rest", truth, data, fit(_peak, axis, box, **known)

    doses, truth, box = np.linspace(0.5, 4, 6), [2, 3], [jaxdsa.Log(0.01, 1000)] * 2
    data = noisy(_saturation(doses, *truth), 0.1, 0)
    yield "saturation, 6 points", truth, data, fit(_saturation, doses, box)

    def poisson(counts: jax.Array) -> jaxdsa.Fit:
        def log_likelihood(p: jax.Array) -> jax.Array:
            return jax.scipy.stats.poisson.logpmf(counts, _decay(times, *p)).sum()

        box = [(0, 99), (0.01, 20), (0.001, 20)]
        return jaxdsa.maximum_likelihood(log_likelihood, box, max_evals=250)

    counts = random.poisson(_decay(times, 10, 1, 1), (_SETS, len(times)))
    yield "decay of counts, by likelihood", [10, 1, 1], counts, poisson


@in_float64
def coverage() -> Iterator[str]:
    """The share of 1,000 data sets in which a 95% interval holds the truth, for each parameter."""
    for name, truth, data, fit in _cases():

        def found(one: jax.Array, fit: Callable = fit) -> tuple[jax.Array, ...]:
            result = fit(one)
            return result.x, result.x_error, result.intervals()

        x, errors, ends = jax.device_get(jax.jit(jax.vmap(found))(data))
        linear = (abs(x - truth) <= 1.96 * errors).mean(axis=0)
        profile = ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).mean(axis=0)
        yield (
            f"{name}: 1.96 errors {linear.round(3)}; intervals {profile.round(3)}, which are "
            f"NaN in {np.isnan(ends).any(axis=(1, 2)).sum()} sets"
        )


@in_float64
def against_lmfit(rounds: int = 5) -> Iterator[str]:
    """Warm 95% intervals of a Lotka-Volterra model of five parameters, against conf_interval."""
    import diffrax
    import lmfit

    times, truth = np.linspace(0, 10, 30), np.array([1.0, 0.5, 1.0, 0.4, 2.0])

    def rates(_: object, y: jax.Array, p: jax.Array) -> jax.Array:
        return jnp.stack([y[0] * (p[0] - p[1] * y[1]), y[1] * (p[3] * y[0] - p[2])])

    def solved(p: jax.Array) -> jax.Array:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            diffrax.Tsit5(),
            t0=0.0,
            t1=10.0,
            dt0=0.1,
            y0=jnp.stack([p[4], 1.0]),
            args=p,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys.ravel()

    model, jacobian = jax.jit(solved), jax.jit(jax.jacfwd(solved))
    data = np.asarray(model(truth)) + 0.2 * np.random.default_rng(0).normal(size=60)
    fit = jaxdsa.least_squares(lambda p: solved(p) - data, [(0.1, 5)] * 5, x0=truth, confirm=1)
    start = lmfit.create_params(**{f"p{i}": value for i, value in enumerate(truth)})

    def vector(parameters: lmfit.Parameters) -> np.ndarray:
        return np.array([one.value for one in parameters.values()])

    def slopes(parameters: lmfit.Parameters) -> np.ndarray:
        return np.asarray(jacobian(vector(parameters)))[:, [p.vary for p in parameters.values()]]

    def theirs(**options: object) -> Callable[[], np.ndarray]:
        minimizer = lmfit.Minimizer(lambda p: np.asarray(model(vector(p))) - data, start, **options)
        result = minimizer.leastsq()

        def ends() -> np.ndarray:
            found = lmfit.conf_interval(minimizer, result, sigmas=[0.95])
            return np.array([[low[1], high[1]] for low, _, high in found.values()])

        return ends

    contenders = {"ours": fit.intervals, "lmfit": theirs(), "with Jacobian": theirs(Dfun=slopes)}
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    ends = {}
    for _ in range(rounds + 1):
        for name, run in contenders.items():
            began = time.perf_counter()
            ends[name] = run()
            seconds[name].append(time.perf_counter() - began)
    warm = {name: statistics.median(each[1:]) for name, each in seconds.items()}
    for name in contenders:
        apart = (abs(ends[name] - ends["ours"]) / np.diff(ends["ours"])).max()
        yield f"{name}: {warm[name]:.3f} s (first {seconds[name][0]:.2f}); {apart:.1e} widths apart"
    yield verdict(min(warm["lmfit"], warm["with Jacobian"]) / warm["ours"], 5)
