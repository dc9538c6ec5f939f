"""Every public name. `jaxdsa` loads this module when one of them is first used."""

from jaxdsa import algorithms, functions
from jaxdsa._animate import animate
from jaxdsa._core.algorithm import Algorithm, Batch, Context, Scored, setting
from jaxdsa._core.problem import Problem
from jaxdsa._core.space import Box
from jaxdsa._core.state import State
from jaxdsa._core.stepping import init, step
from jaxdsa._solving.minimize import maximize, minimize
from jaxdsa._solving.optimizer import Optimizer
from jaxdsa._solving.result import Result
from jaxdsa._study import Study, load_results, reproduce
from jaxdsa.algorithms._abc import ABC
from jaxdsa.algorithms._adaptive_dsa import AdaptiveDSA
from jaxdsa.algorithms._clpso import CLPSO
from jaxdsa.algorithms._constricted import CFGPSO, CFLPSO
from jaxdsa.algorithms._cpso_h import CPSOH
from jaxdsa.algorithms._dpo import DPO
from jaxdsa.algorithms._dsa import DSA
from jaxdsa.algorithms._evosax import Evosax
from jaxdsa.algorithms._fdr_pso import FDRPSO
from jaxdsa.algorithms._fips import FIPS
from jaxdsa.algorithms._ga import GA
from jaxdsa.algorithms._hscpso import HSCPSO
from jaxdsa.algorithms._pso import PSO

__all__ = [
    "ABC",
    "CFGPSO",
    "CFLPSO",
    "CLPSO",
    "CPSOH",
    "DPO",
    "DSA",
    "FDRPSO",
    "FIPS",
    "GA",
    "HSCPSO",
    "PSO",
    "AdaptiveDSA",
    "Algorithm",
    "Batch",
    "Box",
    "Context",
    "Evosax",
    "Optimizer",
    "Problem",
    "Result",
    "Scored",
    "State",
    "Study",
    "algorithms",
    "animate",
    "functions",
    "init",
    "load_results",
    "maximize",
    "minimize",
    "reproduce",
    "setting",
    "step",
]
