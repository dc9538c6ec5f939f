"""The local search: it chooses a start, descends, and tests an end that would be the answer."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context, Differentiated
from jaxdsa._jax.control import choose
from jaxdsa.algorithms._adaptive.differences import Point
from jaxdsa.algorithms._adaptive.hops import drawn_near_and_far
from jaxdsa.algorithms._adaptive.memory import CHECKS
from jaxdsa.algorithms._adaptive.neighbours import integer_neighbours
from jaxdsa.algorithms._adaptive.newton import Newton, Phase
from jaxdsa.algorithms._adaptive.search import Origin, Proposal, Role, Standing, Start
from jaxdsa.algorithms._adaptive.settings import SearchContext
from jaxdsa.algorithms._adaptive.verification import Step, Verification

# These constants were tuned on BBOB's instances 1 to 5.
_SHARE = 0.08
_BRANCHING = 0.75
"""The share of restarts that begin at integer neighbours of known optima."""


def rows_for(count: int, context: Context) -> int:
    """Count the rows of a batch with `count` samples. A fit's also holds a whole stencil."""
    return max(count, 2 * context.space.dim + 1) if context.fitting else count


def _on_line(count: int, context: SearchContext) -> int:
    """Count the candidates in each round of a line search."""
    return 1 if context.settings.frugal or context.fitting else count


class LocalSearch(NamedTuple):
    start: Array
    newton: Newton
    verification: Verification

    @property
    def roles(self) -> tuple[Role, ...]:
        return (Role(_SHARE, restarts=True, is_local=True),)

    @classmethod
    def begin(cls, origin: Origin, context: SearchContext) -> "LocalSearch":
        space = context.space
        unit = space.width if context.wide else space.unit_at(origin.centre) * origin.reach
        newton = Newton.begin(origin.centre, unit, context.settings.dense, context, origin.exact)
        return cls(jnp.asarray(origin.start), newton, Verification.begin(newton.base, context))

    @property
    def starting(self) -> Array:
        return self.newton.is_in(Phase.CHOOSING)

    @property
    def place(self) -> Point:
        """The point that the descent has reached. A test of that does not move it."""
        return choose(self.verification.is_under_way, self.verification.end, self.newton.base)

    @property
    def passed(self) -> Array:
        return self.verification.is_at(Step.PASSED)

    def propose(self, count: int, standing: Standing, context: SearchContext) -> Proposal:
        newton, climb = self.newton, self.verification.climb
        proposal = newton.propose(count, _on_line(count, context), context)
        points, needed = proposal[:2]
        if climb is not None:
            points = jnp.where(
                self.verification.is_at(Step.CLIMBING), climb.rung(newton.base), points
            )
        if count == 1:
            return proposal._replace(points=points)
        spare, starts = self._spare_rows(len(points), standing, context)
        own = needed & ~(self.starting & (self.start == Start.ANYWHERE.value))
        both = self.starting & (self.start == Start.RECORD_OR_POINT.value)
        points = jnp.where(own[:, None], jnp.where(both, standing.best.points, points), spare)
        return proposal._replace(points=points, mask=needed | (self.starting & starts))

    def _spare_rows(self, count: int, standing: Standing, context: Context) -> tuple[Array, Array]:
        """Draw points for the rows that the descent leaves, and mark those that it may start at."""
        centre, anywhere = self.newton.base.x, self.start == Start.ANYWHERE.value
        centres = jnp.broadcast_to(centre, (count, len(centre)))
        is_cheap = self.newton.given is not None or context.fitting
        spare = drawn_near_and_far(centres, context) if is_cheap else context.redraw(centres)
        both = self.starting & (self.start == Start.RECORD_OR_POINT.value)
        own = both & (np.arange(count) == CHECKS)  # The first rows may be taken for the record.
        spare = jnp.where(own[:, None], centre, spare)
        if context.space.integer is not None and standing.optima is not None:
            branching = self.starting & anywhere & (context.random.uniform() < _BRANCHING)
            optima = standing.optima[np.arange(count) % len(standing.optima)]
            neighbours, are_new = integer_neighbours(optima, context)
            spare = jnp.where(branching & are_new[:, None], neighbours, spare)
        return spare, own | anywhere

    def updated(
        self, proposal: Proposal, seen: Differentiated, standing: Standing, context: SearchContext
    ) -> "LocalSearch":
        on_line, tested = (_on_line(len(seen.outputs), context), self.verification.is_under_way)
        rival = jnp.where(tested, jnp.inf, standing.rival)
        doubts = (standing.doubts_gradient | standing.verifies) & ~tested
        newton = self.newton.updated(seen, on_line, rival, doubts, context)
        verification, newton = self.verification.updated(
            self.newton, newton, seen, standing.verifies, context
        )
        return LocalSearch(self.start, newton, verification)

    def is_over(self, count: int = 1, moving: Array | bool = False) -> Array:
        return self.newton.is_in(Phase.OVER) & ~self.verification.is_under_way
