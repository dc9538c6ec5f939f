"""The constraints' values at each run's answer, for which no Python code is called again."""

import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._problem.constraints import Levels, joined
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._solving.host.run import Pending
from jaxdsa._solving.host.runner import HostRunner
from jaxdsa._studies.record import Part

_REMEMBERED_BYTES = 2**27
_BYTES_OF_ENTRY = 500


def traced_levels(problem: TracedProblem, points: Array) -> dict[str, Array]:
    """Evaluate the constraints, unless that takes an objective that is noisy or calls the host."""
    if not any(isinstance(one.shapes, tuple) for one in problem.values.values()):
        return {} if problem.levels is None else jax.vmap(problem.levels)(points)._asdict()
    if problem.traits.keyed or problem.calls_the_host:
        return {}

    def at(point: Array) -> dict[str, Array]:
        _, levels = TracedProblem.evaluate(problem, point[None], jnp.zeros((1, 2), np.uint32))
        assert levels is not None
        return {name: rows[0] for name, rows in levels._asdict().items()}

    return jax.vmap(at)(points)


class SeenLevels:
    """The constraints' values at the latest points that a Python run has evaluated."""

    def __init__(self) -> None:
        self._seen: collections.OrderedDict[bytes, Levels] = collections.OrderedDict()

    def keep(self, point: np.ndarray, levels: Levels | None) -> None:
        if levels is not None:
            self._seen[point.tobytes()] = Levels(*map(np.array, levels))
            size = _BYTES_OF_ENTRY + point.itemsize * (len(point) + sum(levels.counts))
            if len(self._seen) * size > _REMEMBERED_BYTES:
                self._seen.popitem(last=False)

    def at(self, point: np.ndarray) -> Part:
        """Give a point's levels as one row, or nothing if the point has been forgotten."""
        levels = self._seen.get(point.tobytes())
        return {} if levels is None else {k: v[None] for k, v in levels._asdict().items()}


@dataclasses.dataclass
class RememberingRunner(HostRunner):
    seen: SeenLevels = dataclasses.field(default_factory=SeenLevels)

    def _evaluate(self, pending: Pending) -> None:
        self._points = dict(zip(pending.rows.tolist(), pending.points, strict=True))
        super()._evaluate(pending)

    def _tell_levels(self, row: int, own: Levels | None, separate: Levels | None) -> None:
        super()._tell_levels(row, own, separate)
        self.seen.keep(self._points[row], joined(np, [own, separate]))
