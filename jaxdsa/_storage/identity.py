"""A user's algorithm, known by what it does: the operations and constants in its trace."""

import contextlib
import dataclasses
import functools
import re
import sys
import weakref
from collections.abc import Hashable, Iterator
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxdsa._core import answers, driver
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.driver import Setup
from jaxdsa._core.state import Limits
from jaxdsa._jax import programs, versions
from jaxdsa._jax.operations import _needed, array_key
from jaxdsa._jax.precision import usual_promotion, working_precision
from jaxdsa._problem.constraints import Levels
from jaxdsa._problem.objective import Gradients, Traits
from jaxdsa._problem.space import Space
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._storage.bytecode import bytecode_digest
from jaxdsa._storage.fingerprints import digest
from jaxdsa._types import PyTree
from jaxdsa._version import __version__

_COUNTS = (2, 0), (0, 2), (2, 2)
"""The counts of inequalities and equalities to trace with. Only a call would show the true ones."""
_ADDRESS = re.compile("0x[0-9a-f]+")
_latest: weakref.WeakKeyDictionary[type, dict[Hashable, str]] = weakref.WeakKeyDictionary()


class AlgorithmIdentity(TypedDict):
    digest: str
    under: str
    """The versions that made the digest. Under others, the same code may have another."""


def _setting_text(value: Any) -> object:
    """Describe a setting in text and numbers that are the same in every process."""
    if versions.is_jaxpr(value):
        return digest(_operations(versions.bare(value), versions.constants(value)))
    if isinstance(value, tuple | list):
        return [_setting_text(item) for item in value]
    if hasattr(value, "callback_func"):  # JAX's wrapper of Python that runs on the host
        return bytecode_digest(value.callback_func)
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    return None if callable(value) else _ADDRESS.sub("", repr(value))


def _operations(jaxpr: core.Jaxpr, constants: list[Any]) -> Iterator[object]:
    known: dict[core.Var, object] = {
        variable: number for number, variable in enumerate([*jaxpr.invars, *jaxpr.constvars])
    }
    known |= zip(jaxpr.constvars, map(array_key, constants), strict=False)

    def read(atom: Any) -> object:
        return array_key(atom.val) if isinstance(atom, core.Literal) else known[atom]

    for step, equation in enumerate(_needed(jaxpr)):
        settings = {k: v for k, v in equation.params.items() if k not in ("name", *versions.RULES)}
        yield (
            equation.primitive.name,
            [(key, _setting_text(settings[key])) for key in sorted(settings)],
        )
        yield [*map(read, equation.invars)], [str(one.aval) for one in equation.outvars]
        known |= {variable: (step, place) for place, variable in enumerate(equation.outvars)}
    yield [*map(read, jaxpr.outvars)]


@dataclasses.dataclass(frozen=True)
class _StandIn(TracedProblem):
    widths: tuple[int, int] = (0, 0)

    def evaluate(self, points: Array, keys: Array, swarms: int = 1) -> tuple[Array, Levels | None]:
        levels = Levels(*(jnp.tile(points[:, :1], (1, width)) for width in self.widths))
        return points[:, 0], levels if self.traits.constrained else None


@usual_promotion()
def _rehearsal(
    algorithm: Algorithm, counts: tuple[int, int], space: Space, traits: Traits, *start: PyTree
) -> PyTree:
    """Run an algorithm's methods once. The count of loops is traced, so one loop stands for any."""
    setup = Setup(algorithm, space, traits)
    problem = _StandIn(space, traits, {}, None, None, widths=counts)
    first = answers.complete(driver.opening(setup, *start), problem)
    second = answers.complete(driver.looping(setup, first), problem)
    seen: list[PyTree] = [first, second, algorithm.recommend(second.swarm)]
    with contextlib.suppress(AttributeError):  # a swarm need not keep its members' bests
        seen.append(algorithm.bests(second.swarm))
    return seen


def _trace_digest(setup: Setup, counts: tuple[int, int]) -> str | None:
    algorithm, space, traits = setup
    inputs = space, traits, np.zeros(2, np.uint32), Limits.of(space.dtype)
    try:
        trace = jax.make_jaxpr(functools.partial(_rehearsal, algorithm, counts))(*inputs)
    except Exception:  # the run itself shows the error, if it has one with its own constraints
        return bytecode_digest(algorithm)
    return str(_setting_text(trace))


def _mentions(key: object, kind: type) -> bool:
    if isinstance(key, jax.tree_util.PyTreeDef):
        key = (*(key.node_data() or ()), *key.children())
    return any(_mentions(part, kind) for part in key) if isinstance(key, tuple) else key is kind


def _drop_stale_programs(setup: Setup, found: str) -> None:
    """Drop an edited algorithm's programs.

    They are kept by its class, which an edit may not change.
    """
    kind = type(setup.algorithm)
    key = programs.signature(setup), repr(jax.tree.leaves(setup.algorithm))
    known = _latest.setdefault(kind, {})
    if known.get(key) != found:
        with programs._lock:
            for stale in [one for one in programs._kept if _mentions(one, kind)]:
                del programs._kept[stale]
        answers._known_sizes.cache_clear()
    if known.setdefault(key, found) != found:
        _latest[kind] = {key: found}


def is_own(algorithm: Algorithm) -> bool:
    return not type(algorithm).__module__.startswith("jaxdsa.")


def identity_of(setup: Setup) -> AlgorithmIdentity | None:
    """Identify a user's algorithm on problems of this form. jaxdsa's own have a revision instead.

    Runs that follow are sure to use the code that it stands for.
    """
    if not is_own(setup.algorithm):
        return None
    tolerance = np.zeros((), setup.space.dtype) if setup.traits.constrained else None
    traits = dataclasses.replace(
        setup.traits, equality_tolerance=tolerance, gradients=Gradients.NONE
    )
    setup, counts = setup._replace(traits=traits), _COUNTS if traits.constrained else [(0, 0)]
    with working_precision(setup.space.dtype):
        found = digest(_trace_digest(setup, each) for each in counts)
        _drop_stale_programs(setup, found)
    return AlgorithmIdentity(digest=found, under=f"JAX {jax.__version__} and jaxdsa {__version__}")


def identity_of_rival(solve: object) -> AlgorithmIdentity | None:
    found, (major, minor) = bytecode_digest(solve), sys.version_info[:2]
    return (
        None if found is None else AlgorithmIdentity(digest=found, under=f"Python {major}.{minor}")
    )


def is_same(stored: AlgorithmIdentity | None, now: AlgorithmIdentity | None) -> bool | None:
    """Say whether two identities are of one algorithm, or give None where that cannot be told."""
    if stored is None or now is None:
        return True if stored is now else None
    if stored["digest"] == now["digest"]:
        return True
    return False if stored["under"] == now["under"] else None


def why_unchecked(stored: AlgorithmIdentity | None) -> str:
    if stored is None:
        return "was stored with no record of what its code did"
    return f"was stored under {stored['under']}, so its code cannot be compared with today's"
