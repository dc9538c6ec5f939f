"""Inner loops of unknown length, made a few turns at a time so that no accelerator waits on them.

A GPU asks its host about every turn of a `while_loop`. `Instalments` replaces each loop that
`resumable_while` has marked with a scan of fixed length. If that is too short, the function's
result is void, and it is called again with the same arguments: the loop then goes on from where
it was. So the answer is that of the plain loop, however many turns it takes.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxdsa._jax import versions
from jaxdsa._jax.control import anywhere, row_by_row

TURNS = 8
"""The turns that a marked loop makes in one call."""

Carry = TypeVar("Carry")


def resumable_while(
    goes_on: Callable[[Carry], Array], turn: Callable[[Carry], Carry], first: Carry
) -> Carry:
    """`lax.while_loop`, marked as one that `Instalments` may interrupt."""

    def resumable_while(first: Carry) -> Carry:  # the call's name is the mark
        return lax.while_loop(goes_on, turn, first)

    return jax.jit(resumable_while)(first)


def is_marked(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == "resumable_while"


def called_by(equation: core.JaxprEqn) -> Any:
    """The jaxpr that an accelerator runs for a `jit` call or a choice by platform; else None."""
    if equation.primitive.name == "jit":
        return equation.params["jaxpr"]
    platforms = equation.params.get("branches_platforms") or ()
    return equation.params["branches"][platforms.index(None)] if None in platforms else None


def _marked_loops(equation: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    called = called_by(equation)
    for inner in () if called is None else versions.bare(called).eqns:
        if is_marked(equation) and inner.primitive.name == "while":
            yield inner
        else:
            yield from _marked_loops(inner)


_LoopMaker = Callable[[core.JaxprEqn, list[Array]], Sequence[Array]]


def _evaluated(closed: Any, arguments: Sequence[Array], marked: bool, loop: _LoopMaker) -> Any:
    """A jaxpr's outputs, where `loop` gives those of each marked loop."""
    jaxpr = versions.bare(closed)
    given = *versions.constants(closed), *arguments
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))
    names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    plain: list[core.JaxprEqn] = []

    def values(atoms: Sequence[Any]) -> list[Array]:
        """Give the atoms' values, after evaluating the plain equations that have been put off."""
        made = [one for equation in plain for one in equation.outvars]
        part = core.Jaxpr([], list(known), [*made, *atoms], plain[:], jaxpr.effects, names)
        outputs = versions.as_function(part)(*known.values())
        known.update(zip(made, outputs, strict=False))
        plain.clear()
        return outputs[len(made) :]

    for equation in jaxpr.eqns:
        if marked and equation.primitive.name == "while":
            outputs = loop(equation, values(equation.invars))
        elif any(_marked_loops(equation)):
            operands = values(equation.invars[equation.primitive.name == "cond" :])
            outputs = _evaluated(called_by(equation), operands, is_marked(equation), loop)
        else:
            plain.append(equation)
            continue
        known.update(zip(equation.outvars, outputs, strict=True))
    return values(jaxpr.outvars)


class Progress(NamedTuple):
    """How far the marked loops have come."""

    carries: list[list[Array]]
    begun: Array
    """The number of loops up to the first unfinished one, and 0 if all are finished."""


class Instalments:
    """A traced function whose marked loops are interrupted. It must be mapped over swarms."""

    def __init__(self, closed: Any) -> None:
        self._closed = closed
        self.loops = [loop for one in versions.bare(closed).eqns for loop in _marked_loops(one)]

    def unbegun(self) -> Progress:
        shapes: Any = [[one.aval for one in loop.outvars] for loop in self.loops]
        zeros = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        return Progress(zeros, jnp.zeros((), np.int32))

    def __call__(
        self, arguments: Sequence[Array], before: Progress, wanted: Array
    ) -> tuple[list[Array], Progress]:
        """The outputs, which stand if the `wanted` swarms have finished every loop."""
        carries: list[list[Array]] = []
        begun = jnp.zeros((), np.int32)

        def instalment(loop: core.JaxprEqn, operands: list[Array]) -> list[Array]:
            nonlocal begun
            test, body = (core.jaxpr_as_fun(loop.params[f"{n}_jaxpr"]) for n in ("cond", "body"))
            cut, number = loop.params["cond_nconsts"], len(carries)
            end = cut + loop.params["body_nconsts"]

            def turn(carry: list[Array], _: None) -> tuple[list[Array], None]:
                (goes_on,) = test(*operands[:cut], *carry)
                return row_by_row(goes_on, body(*operands[cut:end], *carry), carry), None

            first = row_by_row(number < before.begun, before.carries[number], operands[end:])
            carries.append(lax.scan(turn, first, length=TURNS)[0])
            (goes_on,) = test(*operands[:cut], *carries[-1])
            is_unfinished = anywhere(goes_on.reshape(len(wanted), -1) & wanted[:, None])
            begun = jnp.where((begun == 0) & is_unfinished, np.int32(number + 1), begun)
            return carries[-1]

        outputs = _evaluated(self._closed, arguments, False, instalment)
        return outputs, Progress(carries, begun)
