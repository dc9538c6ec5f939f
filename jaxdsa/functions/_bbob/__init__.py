"""COCO's noiseless suite, BBOB."""

import dataclasses

import numpy as np
from jax import Array

from jaxdsa import _checks as checks
from jaxdsa.functions._bbob.formulas import FORMULAS
from jaxdsa.functions._bbob.instances import LAST_INSTANCE, Instance, instance_of, minimum_of
from jaxdsa.functions._benchmark import Benchmark

NUMBERS = tuple(FORMULAS)


@dataclasses.dataclass(frozen=True)
class BBOBFormula:
    """One instance of one function, in whatever dimension the point has."""

    number: int
    instance: int
    from_minimum: bool = False
    """True if values are measured from the instance's minimum, which so becomes 0."""

    def check_dim(self, dim: int) -> None:
        if dim < 2:
            raise ValueError(f"The BBOB functions need at least 2 dimensions, not {dim}")

    def data(self, dim: int) -> Instance:
        self.check_dim(dim)
        data = instance_of(self.number, self.instance, dim)
        return data._replace(minimum=np.zeros(1)) if self.from_minimum else data

    def __call__(self, x: Array) -> Array:
        data = self.data(len(x)).astype(x.dtype)
        return (FORMULAS[self.number](x, data) + data.minimum)[0]


class _BBOBFunction(Benchmark):
    formula: BBOBFormula

    def _minimizer_in(self, dim: int) -> np.ndarray:
        return np.asarray(self.formula.data(dim).optimum)


def bbob(number: int, instance: int = 1) -> Benchmark:
    """Give a function of COCO's BBOB suite, with COCO's values, for any dimension from 2.

    The instance decides the optimum, the minimum and the rotations. The box is ±5. Minima are as
    large as ±1,000, so errors under 1e-4 or so can be seen only in float64.

    >>> rastrigin = bbob(15, instance=1)
    >>> rastrigin.minimum, float(rastrigin(rastrigin.optimum(10)))
    (1000.0, 1000.0)

    Args:
        number: The function's number, from 1 to 24.
        instance: The instance's number, from 1.

    References:
        Hansen, Finck, Ros and Auger (2009), "Real-Parameter Black-Box Optimization Benchmarking
        2009: Noiseless Functions Definitions", INRIA report RR-6829.
    """
    number = checks.whole_number("number", number)
    instance = checks.whole_number("instance", instance)
    if number not in NUMBERS:
        raise ValueError(f"The BBOB functions have the numbers 1 to 24, not {number}")
    if instance > LAST_INSTANCE:
        raise ValueError(f"BBOB's instances run from 1 to {LAST_INSTANCE:,}, not {instance:,}")
    name, formula = f"bbob-f{number}-i{instance}", BBOBFormula(number, instance)
    return _BBOBFunction(name, formula, -5.0, 5.0, minimum=minimum_of(number, instance))
