"""A fit's covariance: s² (JᵀJ)⁻¹ for residuals with the Jacobian J, or the inverse Hessian."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxdsa._fitting import derivatives
from jaxdsa._fitting.derivatives import Derivatives, JaxOutputs, Outputs, jacobian_noise, length
from jaxdsa._jax.devices import usual_promotion
from jaxdsa._jax.static import static_field
from jaxdsa._problem.space import Space
from jaxdsa._problem.weighting import Loss
from jaxdsa._types import ArrayModule, Numbers, PyTree


class Uncertainty(NamedTuple):
    factor: Numbers
    """The covariance is this matrix's transpose times itself, which might over- or underflow."""
    undetermined: Numbers
    at_bound: Numbers
    residuals: Numbers
    """The weighted residuals, or for a likelihood one number, its negative logarithm."""
    dof: Numbers
    reach: Numbers
    """Each parameter's standard error if all the others were known."""
    is_exact: Numbers
    """True if JAX's derivatives can be trusted."""
    step: Numbers = 0.01
    """The share of `reach` by which later differences step, so that rounding spares them."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Errors:
    """The way in which a fit's errors are found. Without a loss, it is that of a likelihood."""

    loss: Loss | None
    absolute: bool = static_field(False)

    @np.errstate(all="ignore")
    def at(self, outputs: Outputs, space: Space, point: Numbers) -> Uncertainty:
        xp, (count, inequalities, _), (lower, upper) = outputs.xp, outputs.counts, space.sides()
        checked = derivatives.checked_jacobian if self.loss else derivatives.checked_hessians
        near = checked(outputs, space, point)
        eps, fixed = float(np.finfo(space.dtype).eps), lower == upper
        movable = ~fixed & ~space.whole()
        on_side = movable & (xp.minimum(point - lower, upper - point) <= 4 * eps * abs(point))
        free = movable & ~on_side & xp.isfinite(near.jacobian).all(axis=1)
        slopes = xp.where(free[:, None], near.jacobian[:, count:], 0)
        binds = near.values[count:] + (abs(slopes) * near.steps[:, None]).sum(axis=0) >= 0
        normals = xp.where(binds | (np.arange(len(binds)) >= inequalities), slopes, 0)
        at_bound = on_side | (normals[:, :inequalities] != 0).any(axis=1)
        if self.loss is None:
            factor, is_lost, dof, reach = _of_likelihood(xp, near, free, normals, point)
        else:
            factor, is_lost, dof, reach = self._of_residuals(xp, near, free, normals, count)
        factor = xp.where(free, factor, 0).astype(space.dtype)
        undetermined = (is_lost | ~free) & ~fixed & ~at_bound
        residuals, is_exact = near.values[:count], (near.is_exact | ~movable).all()
        step = xp.where(near.rounding > 0, derivatives.COARSE_SHARE, eps**0.3).astype(space.dtype)
        return Uncertainty(factor, undetermined, at_bound, residuals, dof, reach, is_exact, step)

    @usual_promotion()
    def at_each(self, outputs: JaxOutputs, space: Space, points: Numbers) -> Uncertainty:
        with jax.default_matmul_precision("highest"):
            return jax.vmap(functools.partial(self.at, outputs, space))(points)

    def _of_residuals(
        self, xp: ArrayModule, near: Derivatives, free: Numbers, normals: Numbers, count: int
    ) -> PyTree:
        """Find the covariance as SciPy's `curve_fit` does, which weighs J by a loss's curvature."""
        assert self.loss is not None
        residuals, slopes = near.values[:count], xp.nan_to_num(near.jacobian[:, :count])
        data = ((residuals != 0) | (slopes != 0).any(axis=0)).sum(dtype=np.int32)
        slopes = slopes * self.loss.factors(xp, residuals)[2] ** 0.5
        lengths = length(xp, slopes)
        scales = 1 / xp.where(lengths > 0, lengths, 1)
        noise = jacobian_noise(xp, (near.is_exact | ~free).all(), residuals.dtype)
        along, across = _projectors(xp, normals.T * scales, noise)
        # The constraints' own directions get a curvature of 1, which the projector takes out again.
        scaled = xp.concatenate([xp.where(free, slopes.T * scales, 0) @ along, across])
        root, rank, flat = _inverse_root(xp, *_singular_axes(xp, xp.nan_to_num(scaled)), noise)
        dof = data - rank + xp.trace(across).round().astype(np.int32)
        spread = length(xp, self.loss.softened(xp, residuals))
        spread = 1 + 0 * spread if self.absolute else spread / xp.sqrt(dof.astype(spread.dtype))
        root = root @ along
        # Rounding in J passes for information. It must give under a tenth of that on a parameter.
        flat |= length(xp, root.T @ root * near.rounding) > 0.1**0.5 * length(xp, root.T)
        return root * (scales * spread), flat | ~xp.isfinite(spread), dof, spread / lengths


def _singular_axes(xp: ArrayModule, matrix: Numbers) -> tuple[Numbers, Numbers]:
    """Give the singular values and the right singular vectors of an (M, D) matrix.

    They are those of its QR triangle. A GPU's SVD of the matrix would make an M × M factor.
    """
    return xp.linalg.svd(xp.linalg.qr(matrix, mode="r"), full_matrices=False)[1:]


def _projectors(xp: ArrayModule, normals: Numbers, noise: Numbers) -> tuple[Numbers, Numbers]:
    """Project on the directions that keep these (M, D) constraints, and on those across them."""
    lengths, eye = length(xp, normals), xp.eye(normals.shape[1], dtype=normals.dtype)
    if not len(normals):
        return eye, 0 * eye
    values, axes = _singular_axes(xp, normals / xp.where(lengths > 0, lengths, 1)[:, None])
    across = axes.T @ xp.where((values > noise)[:, None], axes, 0)
    return eye - across, across


def _inverse_root(
    xp: ArrayModule, values: Numbers, axes: Numbers, noise: Numbers
) -> tuple[Numbers, Numbers, Numbers]:
    """Invert singular values. Also give the rank, and the parameters along which it is flat."""
    is_flat = values <= noise * values.max()
    undetermined = (xp.where(is_flat[:, None], axes, 0) ** 2).sum(axis=0) > noise
    rank = (~is_flat).sum(dtype=np.int32)
    return xp.where(is_flat[:, None], 0, axes / values[:, None]), rank, undetermined


def _of_likelihood(
    xp: ArrayModule, near: Derivatives, free: Numbers, normals: Numbers, point: Numbers
) -> PyTree:
    """Invert the Hessian of the negative log-likelihood, or with constraints its Lagrangian's."""
    bends, eps = abs(near.hessians[..., 0].diagonal()), float(np.finfo(point.dtype).eps)
    scales = xp.where(free & (bends > 0), bends**-0.5, 0)
    gradient = xp.where(free, near.jacobian[:, 0] * near.steps * scales, 0)
    normals = normals * (near.steps * scales)[:, None]
    hessian = near.hessians[..., 0]
    if normals.shape[1]:
        multipliers = -xp.linalg.pinv(normals) @ gradient
        hessian = hessian + near.hessians[..., 1:] @ multipliers
    hessian = xp.where(free[:, None] & free, scales[:, None] * hessian * scales, 0)
    is_exact = (near.is_exact | ~free).all()
    along, across = _projectors(xp, normals.T, jacobian_noise(xp, is_exact, point.dtype))
    noise = xp.where(is_exact, 100 * eps, 10 * derivatives.wanted_bend(xp, near.values[0]) ** 2)
    # Beside a curved valley of equal values, the slope that is left gives it some curvature.
    reach = near.steps / bends**0.5
    noise += xp.where(free, abs(along @ gradient) * xp.minimum(reach / abs(point), 1), 0).sum()
    curvatures, axes = xp.linalg.eigh(xp.nan_to_num(along @ hessian @ along + across))
    root, _, flat = _inverse_root(xp, xp.maximum(curvatures, 0) ** 0.5, axes.T, noise**0.5)
    is_lost = ~xp.isfinite(hessian).all(axis=1) | ~xp.isfinite(near.values[0])
    return root @ along * (near.steps * scales), flat | is_lost, None, reach
