"""What a trace costs, roughly, in numbers written.

A run's numbers must depend on its arguments alone, so the cost is read from the trace and never
timed. The constants are tuned on a CPU, on the objectives of `benchmarks/rows.py`.
"""

import itertools
import math
from typing import Any, NamedTuple

from jax.extend import core

from jaxdsa._jax import versions
from jaxdsa._jax.tracing import Traced
from jaxdsa._jax.versions import called_off_cpu, equations, inner_jaxprs

_OPERATION = 20
"""The cost of starting an operation."""
_TERMS_PER_NUMBER = 8
"""A matrix product adds up so many terms while another operation writes one number."""
_TURNS = 30
"""The turns that a loop of unknown length is taken to make."""
_COSTLY = 50_000
"""A row that costs less is not worth a turn of a loop to itself."""
_FACTORIZATIONS = frozenset({"cholesky", "lu", "qr", "eig", "eigh", "svd"})
_OPEN_ENDED = ("while", "callback", "ffi_call", "pallas_call", "eig", "svd")
"""Parts of the names of operations whose shapes do not show how long they take."""


class Cost(NamedTuple):
    shared: float
    """The part that a batch pays once."""
    own: float
    """The part that each of its rows pays."""
    turns: float = 0
    """The turns of its inner loops. It is infinite if shapes cannot tell how long it takes."""


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _of_operation(equation: core.JaxprEqn) -> Cost:
    name, settings = equation.primitive.name, equation.params
    written = sum(map(_size, equation.outvars))
    if name == "dot_general":  # a batch reads a large matrix only once
        shape = getattr(equation.invars[0].aval, "shape", ())
        terms = math.prod(shape[axis] for axis in settings["dimension_numbers"][0][0])
        read = max(map(_size, equation.invars))
        return Cost(_OPERATION + read / _TERMS_PER_NUMBER, written * terms / _TERMS_PER_NUMBER)
    if name in _FACTORIZATIONS:
        rows = math.prod(getattr(equation.invars[0].aval, "shape", ())[-1:])
        return Cost(_OPERATION, written * rows / _TERMS_PER_NUMBER)
    return Cost(_OPERATION, written)


def program_cost(program: Any, inputs_vary: list[bool] | None = None) -> Cost:
    """The cost of a jaxpr. What depends on none of the inputs that vary is shared."""
    jaxpr = versions.bare(program)
    varying = set(itertools.compress(jaxpr.invars, inputs_vary or itertools.repeat(True)))
    shared = own = turns = 0.0
    for equation in jaxpr.eqns:
        name, called = equation.primitive.name, called_off_cpu(equation)
        vary = [isinstance(one, core.Var) and one in varying for one in equation.invars]
        inner = inner_jaxprs(equation) if called is None else [called]
        costs = [program_cost(one, vary if name == "jit" else None) for one in inner]
        length = {"scan": equation.params.get("length"), "while": _TURNS}.get(name) or 1
        for cost in costs or [_of_operation(equation)]:
            shared += length * (cost.shared if any(vary) else cost.shared + cost.own)
            own += length * cost.own * any(vary)
            turns += length * (cost.turns + (name == "scan"))
        if any(part in name for part in _OPEN_ENDED):
            turns = math.inf
        if any(vary):
            varying.update(equation.outvars)
    return Cost(shared, own, turns)


def _calls_for_each_row(equation: core.JaxprEqn) -> bool:
    method = equation.params.get("vmap_method") or "sequential"
    return "callback" in equation.primitive.name and method.startswith("sequential")


def cost_of(trace: Traced, rows: int | None = None) -> Cost:
    """The cost of a function of one point, or of a vectorized one that takes so many `rows`."""
    jaxpr = trace.operations.jaxpr
    inputs_vary = [place >= len(trace.data) for place in range(len(jaxpr.invars))]
    shared, own, _ = program_cost(jaxpr, inputs_vary)
    if rows is not None:
        return Cost(shared, own / rows)
    return Cost(shared, own + _COSTLY * any(map(_calls_for_each_row, equations(jaxpr))))


def pays_by_row(costs: list[Cost]) -> bool:
    """Tell whether rows are costly, and hardly cheaper in a batch than one at a time."""
    shared, own, _ = map(sum, zip(*costs, strict=True))
    return own >= max(_COSTLY, 2 * shared)
