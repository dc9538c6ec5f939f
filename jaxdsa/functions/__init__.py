"""Benchmark functions, by name."""

import dataclasses as _dataclasses
import math as _math
import re as _re

from jaxdsa import _checks
from jaxdsa.functions import _formulas
from jaxdsa.functions._bbob import bbob
from jaxdsa.functions._benchmark import Benchmark
from jaxdsa.functions._designs import DESIGNS as _DESIGNS
from jaxdsa.functions._designs import Design

__all__ = ["Benchmark", "Design", "bbob", "design", "get", "names", "rotated", "shifted"]

_DSA_PAPER = (
    Benchmark("sphere", _formulas.sphere),
    Benchmark("schwefel-2.22", _formulas.schwefel_2_22),
    Benchmark("schwefel-1.2", _formulas.schwefel_1_2),
    Benchmark("schwefel-2.21", _formulas.schwefel_2_21),
    Benchmark("step", _formulas.step),
    Benchmark("quartic-noise", _formulas.quartic_noise, noisy=True),
    Benchmark("rosenbrock", _formulas.rosenbrock, -30.0, 30.0, minimizer=1.0),
    Benchmark("rastrigin", _formulas.rastrigin, -5.12, 5.12),
    Benchmark("griewank", _formulas.griewank, -600.0, 600.0),
    Benchmark("penalized-2", _formulas.penalized_2, minimizer=1.0),
)
_OTHERS = (
    Benchmark("ackley", _formulas.ackley, -32.768, 32.768),
    Benchmark("noncontinuous-rastrigin", _formulas.noncontinuous_rastrigin, -5.12, 5.12),
    Benchmark("de-jong", _formulas.de_jong),
    Benchmark("schaffer", _formulas.schaffer),
    Benchmark(
        "branin",
        _formulas.branin,
        lower=(-5.0, 0.0),
        upper=(10.0, 15.0),
        minimizer=(_math.pi, 2.25),
        minimum=5 / (4 * _math.pi),
        dim=2,
    ),
    Benchmark("schwefel-2.26", _formulas.schwefel_2_26, -500.0, 500.0, minimizer=420.968746359982),
    Benchmark("penalized-1", _formulas.penalized_1, -50.0, 50.0, minimizer=-1.0),
    Benchmark("levy", _formulas.levy, -10.0, 10.0, minimizer=1.0),
)
_REGISTRY = {function.name: function for function in _DSA_PAPER + _OTHERS}
_ALIASES = {f"f{number}": function for number, function in enumerate(_DSA_PAPER, start=1)}


def names() -> list[str]:
    """List the names that `get` knows. `f1` to `f10` are aliases for the first ten.

    >>> names()[:2]
    ['sphere', 'schwefel-2.22']
    """
    return list(_REGISTRY)


def get(name: str) -> Benchmark:
    """Give a benchmark function, by its name.

    >>> float(get("Sphere")([3.0, 4.0]))
    25.0

    Args:
        name: One of `names()`, in any letter case, after any "shifted-" or "rotated-".
            "bbob-f8-i2" is `bbob(8, 2)`.
    """
    prefix, _, rest = str(name).strip().lower().replace("_", "-").partition("-")
    if rest and prefix in ("shifted", "rotated"):
        return (shifted if prefix == "shifted" else rotated)(get(rest))
    if prefix == "bbob" and (numbers := _re.fullmatch(r"f?(\d{1,9})(?:-i(\d{1,9}))?", rest)):
        return bbob(int(numbers[1]), int(numbers[2] or 1))
    known = _REGISTRY | _ALIASES
    found = _checks.match_name("function", name, [*known, *_DESIGNS])
    if found in _DESIGNS:
        raise ValueError(
            f"{found} has constraints, so it is no plain function and cannot be moved. Name it in "
            f"a study, or call minimize(**jaxdsa.functions.design({found!r}).arguments)."
        )
    return known[found]


def design(name: str) -> Design:
    """Give a constrained engineering design problem, by its name.

    >>> from jaxdsa import minimize
    >>> spring = design("spring")
    >>> result = minimize(**spring.arguments, algorithm="l-shade")
    >>> print(f"{result.fun:.4f} {spring.minimum:.4f}")
    0.0127 0.0127

    Args:
        name: "welded-beam", "spring", "pressure-vessel" or "speed-reducer".
    """
    return _DESIGNS[_checks.match_name("design", name, _DESIGNS)]


def shifted(function: Benchmark | str, seed: int = 0) -> Benchmark:
    """Move a function's optimum by up to a fifth of the box's width in each coordinate.

    >>> moved = shifted("sphere", seed=1)
    >>> float(moved(moved.optimum(5)))
    0.0

    Args:
        function: A `Benchmark`, or its name.
        seed: The integer that decides the shift.
    """
    return _moved(function, "shifted", "shift_seed", seed)


def rotated(function: Benchmark | str, seed: int = 0) -> Benchmark:
    """Turn a function about its optimum by Salomon's method, so that it is not separable.

    >>> turned = rotated("rastrigin", seed=1)
    >>> turned.name, float(turned(turned.optimum(5)))
    ('rotated-rastrigin', 0.0)

    Args:
        function: A `Benchmark`, or its name.
        seed: The integer that decides the rotation.
    """
    return _moved(function, "rotated", "rotation_seed", seed)


def _moved(function: Benchmark | str, prefix: str, field: str, seed: int) -> Benchmark:
    function = get(function) if isinstance(function, str) else function
    if not isinstance(function, Benchmark):
        raise ValueError(
            f"Only a Benchmark can be {prefix}, as that needs its box and optimum: pass "
            f"Benchmark(name, formula, lower, upper), not {function!r}"
        )
    if getattr(function, field) is not None:
        raise ValueError(f"{function.name} is {prefix} already")
    changes: dict = {field: _checks.whole_number("seed", seed, 0)}
    return _dataclasses.replace(function, name=f"{prefix}-{function.name}", **changes)
