"""Every public name. `jaxdsa` loads this module when one of them is first used."""

from jaxdsa import algorithms, functions
from jaxdsa._animate import animate
from jaxdsa._core.algorithm import (
    Algorithm,
    Batch,
    Context,
    Loop,
    Measure,
    Measured,
    Scored,
    setting,
)
from jaxdsa._core.state import State
from jaxdsa._diagnosis import check
from jaxdsa._fitting.calls import curve_fit, least_squares, maximum_likelihood
from jaxdsa._fitting.fit import Fit
from jaxdsa._fronts.call import pareto
from jaxdsa._fronts.front import Front
from jaxdsa._fronts.nsga import NSGAII
from jaxdsa._jax.random import Random
from jaxdsa._problem.bounds import Box, Int, Log
from jaxdsa._problem.choices import Choice
from jaxdsa._problem.problem import Problem
from jaxdsa._problem.space import Space
from jaxdsa._solving.host.optimizer import Optimizer
from jaxdsa._solving.minimize import maximize, minimize
from jaxdsa._solving.pure import init, step
from jaxdsa._solving.result import Result
from jaxdsa._solving.scipy_method import scipy_method
from jaxdsa._study import Study, load_results, reproduce
from jaxdsa.algorithms import (
    ABC,
    CFGPSO,
    CFLPSO,
    CLPSO,
    CPSO,
    CPSOH,
    DPO,
    DSA,
    FDRPSO,
    FIPS,
    GA,
    HSCPSO,
    LSHADE,
    PSO,
    AdaptiveDSA,
    Bayesian,
    Evosax,
    RandomSearch,
)

__all__ = [
    "ABC",
    "CFGPSO",
    "CFLPSO",
    "CLPSO",
    "CPSO",
    "CPSOH",
    "DPO",
    "DSA",
    "FDRPSO",
    "FIPS",
    "GA",
    "HSCPSO",
    "LSHADE",
    "NSGAII",
    "PSO",
    "AdaptiveDSA",
    "Algorithm",
    "Batch",
    "Bayesian",
    "Box",
    "Choice",
    "Context",
    "Evosax",
    "Fit",
    "Front",
    "Int",
    "Log",
    "Loop",
    "Measure",
    "Measured",
    "Optimizer",
    "Problem",
    "Random",
    "RandomSearch",
    "Result",
    "Scored",
    "Space",
    "State",
    "Study",
    "algorithms",
    "animate",
    "check",
    "curve_fit",
    "functions",
    "init",
    "least_squares",
    "load_results",
    "maximize",
    "maximum_likelihood",
    "minimize",
    "pareto",
    "reproduce",
    "scipy_method",
    "setting",
    "step",
]
