"""What every search is to the schedulers. A new one implements `Sampler` and joins `SAMPLERS`."""

import enum
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Differentiated, Scored
from jaxdsa.algorithms._adaptive.context import SearchContext


class Role(NamedTuple):
    """One use of a search. Each role is tried once at the record, before anywhere else."""

    share: float
    """Its share of the evaluations."""
    restarts: bool = False
    """True if it then begins again anywhere. If not, it waits for a new record."""
    is_local: bool = False
    """True if it stays in its basin. A sampler in such a role also follows a moving optimum."""


class Start(enum.IntEnum):
    """The place at which a search begins."""

    RECORD = 0
    ANYWHERE = 1
    POINT = 2
    """The search begins at a point that it is given."""
    RECORD_OR_POINT = 3
    """The search begins at the better of the record and that point."""


class Origin(NamedTuple):
    """Where and how a search begins."""

    centre: Array
    start: Array | np.int32
    is_local: Array | bool = False
    turns: Array | int = 0
    """The searches that have ended in this role."""
    exact: Array | bool = True
    """True if the problem's own gradients are trusted."""
    reach: Array | float = 1.0
    """The first steps' length, as a share of the usual one."""


class Standing(NamedTuple):
    """How a search stands beside the others."""

    best: Scored
    """The best point that was known before this batch."""
    rival: Array
    """The search gives up if it cannot reach this fitness."""
    doubts_gradient: Array | bool = False
    """True if a descent on given gradients is to end with differences."""
    verifies: Array | bool = False
    """True if a descent's end would be the answer, so that it must be put to the test."""
    optima: Array | None = None
    """Points at which earlier searches ended."""


class Proposal(NamedTuple):
    """A search's candidates. All but the last field are those of `Differentiate`."""

    points: Array
    mask: Array
    wants_jacobian: Array | None = None
    is_stencil: Array | None = None
    draws: Any = None
    """What the search must be reminded of when it is updated."""


class Sampler(Protocol):
    """A pytree that proposes batches and learns from them, until it is over."""

    @property
    def roles(self) -> tuple[Role, ...]: ...

    @classmethod
    def suits(cls, context: SearchContext) -> bool:
        """Tell whether it suits the problem. If not, it is never compiled for that."""

    @classmethod
    def begin(cls, origin: Origin, context: SearchContext) -> Self: ...

    def propose(self, count: int, standing: Standing, context: SearchContext) -> Proposal: ...

    def updated(
        self, proposal: Proposal, seen: Differentiated, standing: Standing, context: SearchContext
    ) -> Self: ...

    def is_over(self, count: int, moving: Array | bool) -> Array: ...

    def recommended(self) -> Array:
        """Give the point round which it now searches."""
