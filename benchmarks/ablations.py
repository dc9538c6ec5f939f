"""Adaptive DSA with one part taken out.

Each variant is a class of its own, so that it compiles a program of its own. While that is
traced, one name in the algorithm's modules is replaced.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, ClassVar
from unittest import mock

import jax.numpy as jnp

from jaxdsa import AdaptiveDSA
from jaxdsa.algorithms._adaptive.search import Role

_NEVER = 1e-30
"""A share of the budget. A kind of search with it runs once at most."""


def _never(*arguments: Any) -> Any:
    return jnp.array(False)


def _unchanged(self: Any, *arguments: Any) -> Any:
    return self


def _feasibility_rules(lagrangian: Any, seen: Any, context: Any) -> Any:
    return seen.measured.fitness


REPLACEMENTS: dict[str, dict[str, Any]] = {
    "the whole": {},
    "no quasi-Newton": {"schedule.Lineup.can_descend": _never},
    "no quasi-Newton restarts": {
        "descent._SHARE": _NEVER,
        "schedule._LEADING_SHARE": _NEVER,
    },
    "no global searches": {"evolution._GLOBAL_SHARE": 0},
    "no local searches": {"evolution._LOCAL_SHARE": 0},
    "no sweeps": {"sweep._SHARE": 0},
    "a fixed share for quasi-Newton": {
        "descent._SHARE": 0.5,
        "schedule._LEADING_SHARE": 0.5,
    },
    "no learnt covariance": {"gaussian.FullCovariance.adapted": _unchanged},
    "no mirrored samples": {"gaussian.mirrored_pairs": lambda count: 0},
    "no integer neighbours": {"descent._BRANCHING": 0, "schedule._INTEGER_SHARE": 0.08},
    "no Lagrangian": {"evolution.Lagrangian.merits": _feasibility_rules},
    "no local restarts": {"evolution.Evolution.roles": (Role(1.4, restarts=True),)},
    "half selected": {"gaussian._WIDE_SELECTED": 0.5},
    "one search at a time": {"algorithm.descents_in": lambda count, dim: (0, 0)},
    "no hops": {"hops.Hops.is_due": _never},
    "no pauses": {"schedule.Schedule.is_ahead": _never},
    "no shakes": {"hops.Hops._shakes": property(_never)},
    "no redraws": {"hops.Hops._shakes": property(lambda hops: jnp.array(True))},
}


class _Variant(AdaptiveDSA):
    replacements: ClassVar[dict[str, Any]]

    @contextlib.contextmanager
    def _replaced(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for name, value in self.replacements.items():
                stack.enter_context(mock.patch(f"jaxdsa.algorithms._adaptive.{name}", value))
            yield

    def init(self, start: Any, context: Any) -> Any:
        with self._replaced():
            return super().init(start, context)

    def loop(self, swarm: Any, context: Any) -> Any:
        # The driver may drop the generator at its yield, so nothing stays replaced across that.
        with self._replaced():
            loop = super().loop(swarm, context)
            batch = next(loop)
        measured = yield batch
        with self._replaced():
            try:
                loop.send(measured)
            except StopIteration as end:
                return end.value


VARIANTS: dict[str, type[AdaptiveDSA]] = {
    name: type(f"Variant{index}", (_Variant,), {"replacements": replacements})
    for index, (name, replacements) in enumerate(REPLACEMENTS.items())
}
