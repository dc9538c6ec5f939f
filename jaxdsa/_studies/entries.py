"""Reading what a study lists: tables, labels, spellings, budgets, and names of code."""

import contextlib
import importlib
import re
import sys
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jaxdsa import _checks as checks
from jaxdsa._core.state import default_budget
from jaxdsa._storage.digests import digest

Entry: TypeAlias = dict[str, Any]
"""One algorithm or function as the user gave it, with at least a "name". Nothing is checked yet."""

LOADED: dict[tuple[Path, bytes], types.ModuleType] = {}
"""The files that have been run, by path and source. Worker processes run them too."""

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
    "scipy:differential_evolution": "de scipy",
}
_MISSING = {
    "cma": "pycma is not installed: run `pip install cma`",
    "optuna": "Optuna is not installed: run `pip install optuna`. Its GPSampler also needs torch.",
    "ioh": "cec2022 needs the package ioh: run `pip install ioh`",
    "mealpy": 'mealpy is not installed: run `pip install "mealpy==3.0.2"`. Version 3.0.3 would '
    "install a NumPy that JAX refuses.",
}
_NUMBER = r"(?P<number>[1-9]\d{0,2}(?:,\d{3})+|\d[\d_]*(?:\.\d+)?(?:e\+?\d+)?)"
_DIMENSION = r"d(?:im)?(?:(?:\^|\*\*)(?P<power>[23]))?"
_FORMS = (f"(?:{_NUMBER}[*x×·]?)?{_DIMENSION}", f"{_DIMENSION}[*x×·]{_NUMBER}")
_LONGEST_BUDGET = 40


def plain(text: object) -> str:
    return str(text).strip().lower().replace("_", "-")


def spelled(kind: str, name: object, known: Iterable[str], advice: str = "") -> str:
    """Match a name, or refuse it with the `advice`.

    Another library's word is answered with ours, where the nearest would mislead. So is a name
    that lacks only its library's prefix.
    """
    known = list(known)
    try:
        return checks.match_name(kind, name, known)
    except ValueError as error:
        complaint = str(error)
    for ours in known:
        if plain(name) in (*_OUR_WORDS.get(ours, "").split(), plain(ours.rpartition(":")[2])):
            complaint = f"Unknown {kind} {name!r}. Here it is called {ours!r}."
            break
    raise ValueError(f"{complaint} {advice}".strip())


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


def check_unambiguous(name: str, number: str) -> None:
    """Refuse a count such as 10.000, which is how much of the world writes ten thousand."""
    if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", number):
        whole = number.replace(".", "")
        raise ValueError(
            f"{name} has {number}, which may mean {float(number):g} or {whole}: write one of those"
        )


def _budget_rule(given: object) -> Callable[[int], int]:
    if not isinstance(given, str):
        count = checks.whole_number("max_evals", given)
        return lambda dim: count
    text = "".join(given[: 2 * _LONGEST_BUDGET].lower().split())
    for form in _FORMS if len(given) <= _LONGEST_BUDGET else ():
        if found := re.fullmatch(form, text):
            number = found["number"] or "1"
            check_unambiguous("max_evals", number)
            factor, power = float(re.sub("[,_]", "", number)), int(found["power"] or 1)
            return lambda dim: checks.whole_number("max_evals", round(factor * dim**power))
    raise ValueError(
        f"max_evals must be a number, or a multiple of the dimension such as '10000*D' or "
        f"'100*D^2'; got {given!r}"
    )


def read_budgets(max_evals: object) -> list[Callable[[int], int]]:
    """Give each budget as a function of the dimension."""
    if max_evals is None:
        return [default_budget]
    return list(map(_budget_rule, as_list("max_evals", max_evals)))


def optional_package(name: str) -> types.ModuleType:
    """Import a package that jaxdsa does not require, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ValueError(_MISSING[name]) from error


def run_file(path: Path, source: bytes) -> types.ModuleType:
    """Run a file as a module with a name of its own, as two studies may have files of one name."""
    if (path, source) not in LOADED:
        module = types.ModuleType(f"{path.stem}_{digest([str(path), source])}")
        module.__file__, sys.modules[module.__name__] = str(path), module
        exec(compile(source, path, "exec"), vars(module))
        LOADED[path, source] = module
    return LOADED[path, source]


def _module(name: str) -> types.ModuleType:
    if not name.endswith(".py"):
        return importlib.import_module(name)
    return run_file(path := Path(name).resolve(), path.read_bytes())


def imported(name: object) -> object:
    """Import what a name with a colon refers to, and give anything else as it is."""
    if not isinstance(name, str) or ":" not in name:
        return name
    module_name, _, attribute = (part.strip() for part in name.rpartition(":"))
    try:
        found: object = _module(module_name)
    except Exception as error:
        raise ValueError(f"Cannot import {name}: {type(error).__name__}: {error}") from error
    for part in attribute.split("."):
        known = [part] if hasattr(found, part) else [n for n in dir(found) if n[0] != "_"]
        found = getattr(found, checks.match_name(f"name in {Path(module_name).name}", part, known))
    return found
