"""A population that fills a front's gaps, and keeps the points that add most to its hypervolume."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa._core.algorithm import Context, first_lowest
from jaxdsa._core.starts import faure
from jaxdsa._fronts.members import Members, extent_of
from jaxdsa._jax.control import highest

REFERENCE = 1.1
"""Hypervolume is measured from this point, with the front scaled to the unit cube."""
_RAYS_EACH, _NEIGHBOURS = 6, 20


@functools.cache
def _rays(count: int, objectives: int) -> np.ndarray:
    """Give unit vectors that cover the positive orthant evenly, one in each column."""
    from scipy import special  # It is slow to load.

    if objectives == 2:
        angles = (np.arange(count) + 0.5) / count * np.pi / 2
        return np.stack([np.cos(angles), np.sin(angles)])
    normal = special.ndtri(0.5 + faure(count, objectives).T.clip(1e-3, 1 - 1e-3) / 2)
    return normal / np.linalg.norm(normal, axis=0)


def survivors(members: Members, count: int) -> Array:
    """Give the rows of the best `count`: by front, and on the last one by hypervolume.

    The volume is summed along rays from the reference point, as in Shang, Ishibuchi and Ni's R2
    estimate. The point that would be missed least goes, one at a time.
    """
    total, objectives = members.objectives.shape
    fronts, is_known = members.proper_fronts(count), members.known
    last = jnp.sort(fronts)[count - 1]
    tied = (fronts == last) & is_known
    ideal, size = extent_of(members.objectives, tied, is_known)
    depths = jnp.where(tied[:, None], REFERENCE - (members.objectives - ideal) / size, 0)
    rays = _rays(_RAYS_EACH * count, objectives).astype(depths.dtype)
    volumes = (depths.T[..., None] / rays[:, None]).min(axis=0) ** objectives
    rows = jnp.arange(total, dtype=np.int32)
    is_end = (rows[:, None] == depths.argmax(axis=0)).any(axis=1)

    def without_least(_: Array, kept: Array) -> Array:
        own = jnp.where(kept[:, None], volumes, 0)
        is_first = rows[:, None] == first_lowest(-own.T)
        gaps = own.max(axis=0) - jnp.where(is_first, 0, own).max(axis=0)
        losses = jnp.where(is_first, gaps, 0).sum(axis=1) + is_end * np.finfo(own.dtype).max / 2
        least = first_lowest(jnp.where(kept & (fronts == last), losses, jnp.inf))
        return kept & ((rows != least) | (kept.sum() <= count))

    kept = lax.fori_loop(
        0, highest((fronts <= last).sum(dtype=np.int32)) - count, without_least, fronts <= last
    )
    return jnp.argsort(jnp.where(kept, fronts, total + 1))[:count]


def _parents(members: Members, used: Array, count: int, context: Context) -> tuple[Array, Array]:
    """Draw `used` members, more often where they lie in gaps. Also list each one's neighbours."""
    ideal, size = extent_of(members.objectives, used, used)
    unit = jnp.where(used[:, None], (members.objectives - ideal) / size, 9).T
    distances = ((unit[:, None] - unit[..., None]) ** 2).sum(axis=0)
    nearest, neighbours = lax.top_k(-distances, _NEIGHBOURS + 1)
    gaps = jnp.sqrt(-nearest[:, 1:5]).clip(max=1).mean(axis=1) * used + np.finfo(unit.dtype).eps
    lots = context.random.uniform((count, 1)) * gaps.sum()
    parents = jnp.minimum((jnp.cumsum(gaps) < lots).sum(axis=1), len(used) - 1)
    return parents, neighbours[parents, 1:]


def interpolated(members: Members, used: Array, count: int, context: Context) -> Array:
    """Draw points on the lines and planes through `used` neighbours, as a smooth front lies."""
    random, (parents, neighbours) = context.random, _parents(members, used, count, context)
    choices = jnp.clip(used.sum() - 1, 1, 3 * members.objectives.shape[1])
    mates = jnp.take_along_axis(neighbours, random.integers((count, 2), choices), axis=1)
    shares = random.normal((count, 2, 1)) * 10 ** -(0.7 * random.uniform((count, 1, 1))) * 0.6
    own = members.points[parents]
    return own + (shares * (members.points[mates] - own[:, None])).sum(axis=1)


def children(members: Members, count: int, context: Context) -> Array:
    """Breed toward a neighbour, by a difference of two, by borrowing variables, or at random."""
    space, random, points = context.space, context.random, members.points
    parents, neighbours = _parents(members, members.known, count, context)

    def one_of(*options: float) -> Array:
        return jnp.asarray(options, space.dtype)[random.integers((count, 1), len(options))]

    def between(low: float, high: float) -> Array:
        return low + (high - low) * random.uniform((count, 1))

    def some(share: Array) -> Array:
        """Mark about so large a share of the variables, and at least one."""
        lots = random.uniform((count, space.dim))
        return (lots < share) | (lots == lots.min(axis=1, keepdims=True))

    reach = one_of(4, _NEIGHBOURS, len(points)).astype(np.int32)
    places = random.integers((count, 3), reach)
    mates = jnp.take_along_axis(neighbours, places % _NEIGHBOURS, axis=1)
    (first, second, third) = points[jnp.where(reach > _NEIGHBOURS, places, mates).T]
    own = points[parents]
    toward = between(-0.5, 1) * (first - own)
    difference = some(one_of(0.3, 1)) * between(0.2, 0.8) * (second - third)
    borrowed = some(one_of(0.1, 0.5)) * (first - own)
    leap = context.stride(10 ** between(-3, -0.3)) * random.normal(own.shape)
    kind = random.uniform((count, 1))
    kinds = [kind < 0.3, kind < 0.65, kind < 0.75]
    return own + jnp.select(kinds, [toward, difference, borrowed], some(one_of(0, 0, 1)) * leap)
