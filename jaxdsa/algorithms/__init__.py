"""The algorithms, by name."""

import dataclasses as _dataclasses
from typing import Any as _Any

from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.checks import match_name as _match_name
from jaxdsa.algorithms._abc import ABC
from jaxdsa.algorithms._dsa import DSA
from jaxdsa.algorithms._ga import GA
from jaxdsa.algorithms._pso import PSO

__all__ = ["get", "names"]

_REGISTRY: dict[str, type[Algorithm]] = {
    algorithm.name: algorithm
    for algorithm in (
        DSA,
        PSO,
        GA,
        ABC,
    )
}


def names() -> list[str]:
    """The names that `get` knows."""
    return list(_REGISTRY)


def get(name: str, **settings: _Any) -> Algorithm:
    """The configuration of the algorithm called `name`, in any letter case.

    >>> get("PSO", inertia=0.7).inertia
    0.7
    """
    kind = _REGISTRY[_match_name("algorithm", name, _REGISTRY)]
    known = [field.name for field in _dataclasses.fields(kind)]
    spelled = {_match_name(f"{kind.name} setting", key, known): settings[key] for key in settings}
    return kind(**spelled)
