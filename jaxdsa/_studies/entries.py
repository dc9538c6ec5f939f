"""What the entries of a study's lists share: lists of one, tables, labels and spellings."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from jaxdsa import _checks as checks

Entry: TypeAlias = dict[str, Any]
"""One algorithm or function as the user gave it, with at least a "name". Nothing is checked yet."""

_LONGEST_MESSAGE = 500
_OUR_WORDS = {
    "repeats": "runs n-runs trials repetitions replicates seeds",
    "max_evals": "budget budgets evals evaluations maxfev maxfevals max-fes maxiter iterations",
    "dims": "dim dimension dimensions d",
    "dim": "dims dimension",
    "populations": "population popsize pop-size",
    "algorithms": "optimizers solvers methods",
    "functions": "problems suite benchmarks objectives",
    "integrality": "integers integer",
    "minimum": "optimum fopt",
    "pycma": "cma cma-es cmaes ipop-cma-es bipop-cma-es",
    "scipy:differential_evolution": "de differential-evolution scipy",
}


def plain(text: object) -> str:
    return str(text).strip().lower().replace("_", "-")


def spelled(kind: str, name: object, known: Iterable[str]) -> str:
    """Match a name.

    Another library's word is answered with ours, where the nearest would mislead.
    """
    known = list(known)
    for ours in known if plain(name) not in map(plain, known) else ():
        if plain(name) in _OUR_WORDS.get(ours, "").split():
            raise ValueError(f"Unknown {kind} {name!r}. Here it is called {ours!r}.")
    return checks.match_name(kind, name, known)


@contextlib.contextmanager
def short_complaints() -> Iterator[None]:
    """Cut the middle out of an error message that quotes a huge value."""
    try:
        yield
    except ValueError as error:
        if len(message := str(error)) > _LONGEST_MESSAGE:
            error.args = (f"{message[:140]} … {message[-260:]}",)
        raise
    except OverflowError as error:
        raise ValueError(f"A number in the study is too large: {error}") from error
    except RecursionError:
        raise ValueError("The study has lists nested too deeply: flatten them") from None


def as_list(name: str, value: object) -> list[Any]:
    """Give a list. One value stands for a list of one."""
    if getattr(value, "ndim", 0):
        value = np.asarray(value).tolist()
    several = isinstance(value, list | tuple | range | Iterator) and not callable(value)
    if not (values := list(value) if several and isinstance(value, Iterable) else [value]):
        raise ValueError(f"{name} is empty: give at least one value")
    return values


def _as_entry(given: object) -> Entry:
    if not isinstance(given, Mapping):
        return {"name": given}
    spellings: dict[str, object] = {}
    for key in given:
        if (first := spellings.setdefault(plain(key), key)) != key:
            raise ValueError(f"{first!r} and {key!r} are one key, so it is set twice: keep one")
    return {plain(k) if plain(k) in ("name", "label") else str(k): v for k, v in given.items()}


def as_entries(name: str, given: object) -> list[Entry]:
    """Give a list of entries. A mapping without a "name" maps labels to entries."""
    if isinstance(given, Mapping) and given and "name" not in map(plain, given):
        labelled = {label: _as_entry(entry) for label, entry in given.items()}
        return [
            entry | {"label": label} if "name" in entry else {"name": label} | entry
            for label, entry in labelled.items()
        ]
    entries = [_as_entry(entry) for entry in as_list(name, given)]
    for entry in entries:
        if "name" not in entry:
            raise ValueError(f"Each table in {name} needs a name; got {entry}")
    return entries


def label_of(entry: Entry) -> str | None:
    label = entry.get("label")
    if label is not None and not (isinstance(label, str) and label.strip()):
        raise ValueError(f"label must be some text, got {label!r}")
    return label
