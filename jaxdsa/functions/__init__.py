"""Benchmark functions, by name."""

from jaxdsa._core.checks import match_name as _match_name
from jaxdsa.functions import _formulas
from jaxdsa.functions._benchmark import Benchmark

__all__ = ["Benchmark", "get", "names"]

_DSA_PAPER = (
    Benchmark("sphere", _formulas.sphere),
    Benchmark("schwefel-2.22", _formulas.schwefel_2_22),
    Benchmark("schwefel-1.2", _formulas.schwefel_1_2),
    Benchmark("schwefel-2.21", _formulas.schwefel_2_21),
    Benchmark("step", _formulas.step),
    Benchmark("quartic-noise", _formulas.quartic, noisy=True),
    Benchmark("rosenbrock", _formulas.rosenbrock, -30.0, 30.0, minimizer=1.0),
    Benchmark("rastrigin", _formulas.rastrigin, -5.12, 5.12),
    Benchmark("griewank", _formulas.griewank, -600.0, 600.0),
    Benchmark("penalized-2", _formulas.penalized_2, minimizer=1.0),
)
_REGISTRY = {function.name: function for function in _DSA_PAPER}
_ALIASES = {f"f{number}": function for number, function in enumerate(_DSA_PAPER, start=1)}


def names() -> list[str]:
    """The names that `get` knows. `f1` to `f10` are aliases for the first ten."""
    return list(_REGISTRY)


def get(name: str) -> Benchmark:
    """The function called `name`, in any letter case.

    >>> float(get("Sphere")([3.0, 4.0]))
    25.0
    """
    known = _REGISTRY | _ALIASES
    return known[_match_name("function", name, known)]
