"""A state as named arrays. These names are the stored format, whatever the fields are called."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from jaxdsa._core.state import State
from jaxdsa._types import PyTree

Arrays = Mapping[str, np.ndarray]

_NAMES = {
    "nfev": "nfev",
    "nit": "nit",
    "nan_count": "nan_count",
    "_best": "best.point best.value best.violation",
    "_improved_at": "improved_at",
    "_evaluated_at": "evaluated_at",
    "_key": "key",
    "_plateau": "plateau.value plateau.nfev plateau.nit",
    "_trend": """trend.point trend.value trend.violation trend.loop.count trend.loop.mean
        trend.loop.squares trend.window.count trend.window.mean trend.window.squares
        trend.window_start trend.best_window trend.stalled trend.next_test""",
    "_survey": "survey.highest survey.equalities",
    "_njev": "njev",
    "_descent": "descent",
    "_finished": "finished",
}
"""For each field of the state, the stored names of its arrays, in order."""
_DERIVED = ("_plateau", "_trend", "_descent")
"""If a file lacks these, `driver.completed` or a new swarm supplies them."""
_UNKNOWN = {"_survey": np.nan, "_njev": 0}


def _named(field: str, tree: PyTree) -> tuple[dict[str, PyTree], PyTree]:
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda leaf: leaf is None)
    return dict(zip(_NAMES[field].split(), leaves, strict=True)), structure


def named_arrays(states: State) -> dict[str, PyTree]:
    arrays = {f"swarm.{n}": leaf for n, leaf in enumerate(jax.tree.leaves(states.swarm))}
    for field in _NAMES:
        if getattr(states, field) is not None:
            arrays |= _named(field, getattr(states, field))[0]
    return arrays


def states_from(arrays: Arrays, outline: State, with_swarm: bool) -> State:
    """Restore states of the shapes in `outline`. A LookupError names an array that does not fit."""

    def fitting(name: str, leaf: PyTree, fill: float | None = None) -> np.ndarray | None:
        if leaf is None:
            return None
        shape = *arrays["nfev"].shape, *leaf.shape
        if name not in arrays and fill is not None:
            return np.full(shape, fill, leaf.dtype)
        if name not in arrays or arrays[name].shape != shape:
            raise LookupError(name)
        return arrays[name]

    fields: dict[str, PyTree] = {"swarm": None}
    if with_swarm:
        leaves, structure = jax.tree.flatten(outline.swarm)
        if f"swarm.{len(leaves)}" in arrays:
            raise LookupError("swarm")
        swarm = [fitting(f"swarm.{n}", leaf) for n, leaf in enumerate(leaves)]
        fields["swarm"] = jax.tree.unflatten(structure, swarm)
    for field, names in _NAMES.items():
        fields[field] = None
        is_lacking = field in _DERIVED and names.split()[0] not in arrays
        if getattr(outline, field) is not None and not is_lacking:
            named, structure = _named(field, getattr(outline, field))
            leaves = [fitting(name, leaf, _UNKNOWN.get(field)) for name, leaf in named.items()]
            fields[field] = jax.tree.unflatten(structure, leaves)
    return dataclasses.replace(outline, **fields)
