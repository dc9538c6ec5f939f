"""Checks of users' arguments that every layer words the same way."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

LARGEST_COUNT = 2**31 - 1
"""Evaluations and loops are counted in int32."""


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def real_number(name: str, value: Any) -> float:
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or number != number:
        raise ValueError(f"{name} must be a number, got {value!r}")
    return float(number)


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Read `value` as an int. 1e4 counts as a whole number."""
    number = real_number(name, value)
    if not (number.is_integer() and minimum <= number <= LARGEST_COUNT):
        raise ValueError(
            f"{name} must be a whole number from {minimum} to {LARGEST_COUNT:,}, got {value!r}"
        )
    return int(number)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def match_name(kind: str, name: Any, known: Iterable[str]) -> str:
    """The entry of `known` that `name` spells, ignoring case and `-` against `_`."""

    def plain(text: str) -> str:
        return text.strip().lower().replace("_", "-")

    spellings = {plain(entry): entry for entry in known}
    if isinstance(name, str) and plain(name) in spellings:
        return spellings[plain(name)]
    nearest = difflib.get_close_matches(plain(str(name)), spellings, n=1, cutoff=0.5)
    hint = f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""
    raise ValueError(f"Unknown {kind} {name!r}.{hint} Known: {', '.join(spellings.values())}.")
