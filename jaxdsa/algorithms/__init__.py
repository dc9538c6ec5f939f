"""The algorithms, by name."""

import dataclasses as _dataclasses
from typing import Any as _Any

from jaxdsa._checks import match_name as _match_name
from jaxdsa._core.algorithm import Algorithm as _Algorithm
from jaxdsa._core.algorithm import spelled_settings as _spelled
from jaxdsa.algorithms._adaptive.algorithm import AdaptiveDSA
from jaxdsa.algorithms._baselines import ABC, GA, RandomSearch
from jaxdsa.algorithms._bayesian.search import Bayesian
from jaxdsa.algorithms._circles import CPSO, HSCPSO
from jaxdsa.algorithms._dpo import DPO
from jaxdsa.algorithms._dsa import DSA
from jaxdsa.algorithms._evosax import Evosax
from jaxdsa.algorithms._l_shade import LSHADE
from jaxdsa.algorithms._pso import PSO
from jaxdsa.algorithms._pso_variants import CFGPSO, CFLPSO, CLPSO, CPSOH, FDRPSO, FIPS

__all__ = ["get", "names"]

_REGISTRY: dict[str, type[_Algorithm]] = {
    algorithm.name: algorithm
    for algorithm in (
        DSA,
        AdaptiveDSA,
        PSO,
        GA,
        ABC,
        DPO,
        HSCPSO,
        CFGPSO,
        CFLPSO,
        FDRPSO,
        FIPS,
        CPSOH,
        CLPSO,
        CPSO,
        LSHADE,
        RandomSearch,
        Bayesian,
    )
}


def names() -> list[str]:
    """List the algorithms that suit any budget. "bayesian" would take hours at the usual ones.

    >>> names()[:3]
    ['dsa', 'adaptive-dsa', 'pso']
    """
    return [name for name in _REGISTRY if name != Bayesian.name]


def get(name: str, **settings: _Any) -> _Algorithm:
    """Give the configuration of an algorithm, by its name.

    >>> get("PSO", inertia=0.7).inertia
    0.7

    Args:
        name: One of `names()`, "bayesian", or one of evosax's as "evosax:CMA_ES", in any case.
        settings: The settings that are to differ from the algorithm's defaults.
    """
    if isinstance(name, str) and name.strip().lower().startswith("nsga"):
        raise ValueError(f"{name} is for several objectives: pass it to jaxdsa.pareto")
    if isinstance(name, str) and name.strip().lower().startswith("evosax:"):
        algorithm: _Algorithm = Evosax(strategy=name.partition(":")[2])
    else:
        algorithm = _REGISTRY[_match_name("algorithm", name, _REGISTRY)]()
    return _dataclasses.replace(algorithm, **_spelled(algorithm, settings))
