"""A Gaussian process of fixed capacity, whose unused rows come last and are masked.

Its kernel is Matérn 5/2 with a length for each variable, plus a quadratic one, with which it fits
a bowl exactly. Values are warped by a logarithm, so that a few very bad ones do not flatten the
rest. The warp, lengths, variances and noise are those of the highest posterior density.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._jax.control import highest, product
from jaxdsa._types import Numbers

_ROUGH, _QUADRATIC, _NOISE, _WARP = range(-4, 0)
"""These places follow the lengths in a vector of the hyperparameters' logarithms."""


def descended(
    slope_at: Callable[[Array], Array], start: Array, step: Array, box: Array, count: int
) -> Array:
    """Follow the slopes' signs, as Riedmiller and Braun's Rprop does. It needs no line search."""

    def turn(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, step, last = state
        sign = jnp.sign(jnp.nan_to_num(slope_at(point)))
        step *= jnp.where(sign * last < 0, 0.5, 1 + 0.25 * sign * last)
        return jnp.clip(point - step * sign, *box), step, sign

    return lax.fori_loop(0, count, turn, (start, step + 0 * start, 0 * start))[0]


def prior(dim: int, noisy: bool, dtype: np.dtype) -> Array:
    """Give the centre, the width and the two limits of each hyperparameter's logarithm.

    The lengths come first, then the two variances, the noise's share, and the warp's knee.
    """
    length = math.log(0.3 * dim**0.5), 1.0, -4, 4
    noise = (-2, 1.5, -7, 3) if noisy else (-8.0, 3.0, -22, 2)
    rows = [*[length] * dim, (0, 1.5, -30, 4), (-1.0, 2.0, -10, 8), noise, (1.0, 1.5, -3, 12)]
    return jnp.asarray(rows, dtype).T


class Data(NamedTuple):
    """Points in a cube of about unit width round 0, and one output at each."""

    points: Array
    values: Array
    used: Numbers
    unordered: Array | None

    def kernel(self, logs: Array, points: Array) -> Array:
        """The covariances of these points with the data's, without the noise."""
        weights = jnp.exp(-2 * logs[:_ROUGH])
        squares = (points.T[..., None] - self.points.T[:, None]) ** 2
        ordered = weights / weights.mean()
        if self.unordered is not None:
            squares = jnp.where(self.unordered[:, None, None], jnp.sign(squares), squares)
            ordered = jnp.where(self.unordered, 0, ordered)
        distances = jnp.sqrt(5 * (squares * weights[:, None, None]).sum(axis=0) + 1e-20)
        rough = (1 + distances + distances**2 / 3) * jnp.exp(-distances)
        quadratic = (1 + 4 * product(points * ordered, self.points.T)) ** 2
        return jnp.exp(logs[_ROUGH]) * rough + jnp.exp(logs[_QUADRATIC]) * quadratic + 1

    def covariance(self, logs: Array, used: Array) -> Array:
        matrix, eye = self.kernel(logs, self.points), np.eye(len(used), dtype=bool)
        rounding = len(used) * np.finfo(logs.dtype).eps * matrix
        matrix += jnp.where(eye, jnp.exp(logs[_ROUGH] + logs[_NOISE]) + rounding, 0)
        return jnp.where(used[:, None] & used, matrix, eye.astype(logs.dtype))

    def heights(self) -> Array:
        """Measure the values, and then 0, from the lowest, in units of the median's height."""
        ranked = jnp.sort(jnp.where(self.used, self.values, jnp.inf))
        count = self.used.sum(dtype=np.int32)
        median, top = ranked[count // 2] - ranked[0], ranked[count - 1] - ranked[0]
        unit = jnp.where(median > 0, median, jnp.where(top > 0, top, 1))
        return jnp.nan_to_num((jnp.append(self.values, 0) - ranked[0]) / unit).clip(-1e15, 1e15)


def _whitener(matrix: Array, used: Array) -> Array:
    """Invert the Cholesky factor. A CPU eliminates, and stops after the last row that is used.

    LAPACK's threads took twenty times as long beside other busy processes, as workers are.
    """
    rows, eye = jnp.arange(len(used), dtype=np.int32), jnp.eye(len(used), dtype=matrix.dtype)

    def eliminated(pivot: Array, work: Array) -> Array:
        shares = jnp.where(rows > pivot, work[:, pivot] / work[pivot, pivot], 0)[:, None]
        is_done = (rows == pivot) & (rows > pivot)[:, None]
        return jnp.where(is_done, -shares, work - shares * work[pivot])

    def by_elimination() -> Array:
        work = lax.fori_loop(0, highest(jnp.where(used, rows, 0)), eliminated, matrix)
        return (jnp.tril(work, -1) + eye) * lax.rsqrt(work.diagonal())[:, None]

    def by_library() -> Array:
        factor = lax.linalg.cholesky(matrix)
        return lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True)

    return lax.platform_dependent(cpu=by_elimination, default=by_library)


def _warped(logs: Array, heights: Array, used: Array) -> tuple[Array, Array]:
    """Give standard scores, and the logarithm of the warp's Jacobian over the `used` heights."""
    knee, count = jnp.exp(logs[_WARP]), jnp.maximum(used.sum(dtype=logs.dtype), 1)
    bent, used = jnp.log1p(jnp.maximum(heights, 0) / knee), jnp.append(used, False)
    warped = knee * bent + jnp.minimum(heights, 0)
    centred = warped - jnp.where(used, warped, 0).sum() / count
    spread = jnp.sqrt((jnp.where(used, centred, 0) ** 2).sum() / count + 1e-6)
    return centred / spread, -jnp.where(used, bent, 0).sum() - count * jnp.log(spread)


def tuned(data: Data, logs: Array, noisy: bool, steps: int) -> Array:
    """Move the hyperparameters toward the posterior's mode."""
    beliefs, heights = prior(data.points.shape[1], noisy, logs.dtype), data.heights()

    def loss(logs: Array) -> Array:
        """Give a number that has the slope of the negative log posterior."""
        matrix = data.covariance(logs, data.used)
        scores, jacobian = _warped(logs, heights, data.used)
        scores = jnp.where(data.used, scores[:-1], 0)
        whitener = _whitener(lax.stop_gradient(matrix), data.used)
        inverse = product(whitener.T, whitener)
        weights = product(inverse, lax.stop_gradient(scores))
        misfit = ((inverse - weights[:, None] * weights) * matrix).sum() / 2
        misfit += product(weights, scores)
        return misfit - jacobian + (((logs - beliefs[0]) / beliefs[1]) ** 2).sum() / 2

    return descended(jax.grad(loss), logs, beliefs[1] / 4, beliefs[2:], steps)


class Process(NamedTuple):
    data: Data
    logs: Array
    seen: Array
    whitener: Array
    """The inverse of the Cholesky factor of the covariance, among the points that are `seen`."""
    weights: Array
    zero: Array
    """The standard score of the value 0."""

    @classmethod
    def of(cls, data: Data, logs: Array, awaited: Array | bool = False) -> "Process":
        """Condition on the data, and on the `awaited` points that follow them.

        Those have no value yet. They are believed to have the mean, so they only shrink the
        variance round them (Ginsbourger, Le Riche and Carraro, 2010).
        """
        scores, seen = _warped(logs, data.heights(), data.used)[0], data.used | awaited
        whitener = _whitener(data.covariance(logs, seen), seen)
        whitened = product(whitener, jnp.where(data.used, scores[:-1], 0))
        weights = product(jnp.where(data.used, whitened, 0), whitener)
        return cls(data, logs, seen, whitener, weights, scores[-1])

    def means(self, points: Array) -> Array:
        return product(self.data.kernel(self.logs, points), self.weights)

    def moments(self, points: Array) -> tuple[Array, Array]:
        """Give the mean and the standard deviation at each point, as standard scores."""

        def prior_variance(point: Array) -> Array:
            return self.data._replace(points=point[None]).kernel(self.logs, point[None])[0, 0]

        across = jnp.where(self.seen, self.data.kernel(self.logs, points), 0)
        whole = jax.vmap(prior_variance)(points)
        variance = whole - (product(across, self.whitener.T) ** 2).sum(axis=1)
        least = np.finfo(points.dtype).eps * whole
        return product(across, self.weights), jnp.sqrt(jnp.maximum(variance, least))

    def explained(self) -> Array:
        """The share of the scores' variance that it predicts when each is left out in turn."""
        errors = self.weights / (self.whitener**2).sum(axis=0)
        return 1 - (errors**2).sum() / self.data.used.sum(dtype=errors.dtype)
