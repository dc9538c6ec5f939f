"""The body of a loop over many copies, whose carry stays in lanes from one turn to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsa._jax import versions
from jaxdsa._jax.lanes.interpreter import Interpreter
from jaxdsa._jax.lanes.layout import LaneLayout, Operand
from jaxdsa._jax.lanes.rules import shape_of
from jaxdsa._jax.versions import equations
from jaxdsa._types import PyTree

_FEWEST_LANES = 32
"""Fewer leave the vector registers half empty, and do not repay the longer compilation."""

Body = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]
"""A loop's body, which maps one copy's settings and carry to its next carry and its outputs."""


class Stepper(NamedTuple):
    """A `Body` for all copies. Outside it, and in its outputs, they lie along the first axis."""

    step: Callable[[PyTree], tuple[PyTree, PyTree]]
    enter: Callable[[PyTree], PyTree] = lambda carry: carry
    leave: Callable[[PyTree], PyTree] = lambda carry: carry


def uses_lanes(program: Any) -> bool:
    return any(one.params.get("name") == "step_in_lanes" for one in equations(program))


def in_lanes_if_quicker(body: Body, settings: PyTree, carry: PyTree, rows: int) -> Stepper | None:
    """Put a loop's body in lanes, or give None if its shapes and trace show no gain over `vmap`.

    If the copies are few, each one's `rows` go into the lanes too.
    """
    copies = len(jax.tree.leaves(carry)[0])
    layout = LaneLayout(copies, rows if copies < _FEWEST_LANES else 1)
    if copies == 1 or copies * layout.folds < _FEWEST_LANES:
        return None
    closed, returned = traced_once(body, settings, carry)
    # A batching rule of its own can skip work that no copy needs, which only `vmap` lets it see.
    if closed.effects or any(one.primitive.name == "custom_vmap_call" for one in equations(closed)):
        return None
    try:
        stepper, gain = in_lanes(closed, returned, settings, carry, layout)
    except Exception:  # JAX may have changed its traces; `vmap` raises the body's own errors again
        return None
    return stepper if gain > 0 else None


def traced_once(body: Body, settings: PyTree, carry: PyTree) -> tuple[Any, PyTree]:
    """The jaxpr for one copy, and the shapes that it returns."""

    def one(leaf: Array) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape[1:], kind.dtype, weak_type=kind.weak_type)

    return jax.make_jaxpr(body, return_shape=True)(*jax.tree.map(one, (settings, carry)))


def in_lanes(
    closed: Any, returned: PyTree, settings: PyTree, carry: PyTree, layout: LaneLayout
) -> tuple[Stepper, int]:
    """Put a traced body in lanes, and give `Interpreter.gain` too.

    Each setting is a number, or has one for each copy.
    """
    interpreter = Interpreter(layout)
    given = [Operand(jnp.asarray(one), (), jnp.ndim(one) > 0) for one in jax.tree.leaves(settings)]
    shapes = list(map(shape_of, versions.bare(closed).invars[len(given) :]))
    folds = list(map(layout.usual_fold, shapes))

    def operands_of(arrays: list[Array]) -> list[Operand]:
        parts = zip(arrays, shapes, folds, strict=True)
        return [Operand(array, shape, folded=fold) for array, shape, fold in parts]

    def enter(rows: PyTree) -> list[Array]:
        return [operand.stored for operand in map(layout.from_rows, jax.tree.leaves(rows), folds)]

    @jax.jit
    def step_in_lanes(arrays: list[Array]) -> tuple[list[Array], PyTree]:
        results = interpreter.evaluate(closed, [*given, *operands_of(arrays)])
        outputs = list(map(layout.to_rows, results[len(arrays) :]))
        arrays = list(map(layout.whole, results, folds))
        return arrays, jax.tree.unflatten(jax.tree.structure(returned[1]), outputs)

    def leave(arrays: list[Array]) -> PyTree:
        rows = list(map(layout.to_rows, operands_of(arrays)))
        return jax.tree.unflatten(jax.tree.structure(carry), rows)

    step_in_lanes.eval_shape(jax.eval_shape(enter, carry))
    return Stepper(step_in_lanes, enter, leave), interpreter.gain
