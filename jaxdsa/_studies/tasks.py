"""The entries of a study's `functions`, and the problems that they stand for."""

import dataclasses
import inspect
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxdsa import _checks as checks
from jaxdsa import functions
from jaxdsa._problem.bounds import Bounds, Box, Log, build_space
from jaxdsa._problem.choices import Choice, Menu
from jaxdsa._problem.constraints import as_tuple
from jaxdsa._problem.objective import Objective
from jaxdsa._problem.problem import Problem
from jaxdsa._storage.digests import name_of
from jaxdsa._studies import cec2022
from jaxdsa._studies.entries import Entry, as_list, imported, label_of, plain, spelled
from jaxdsa._types import Numbers
from jaxdsa.functions import Benchmark, Design
from jaxdsa.functions._bbob import NUMBERS, BBOBFormula
from jaxdsa.functions._bbob.formulas import FORMULAS
from jaxdsa.functions._benchmark import Displacement, displacement_of
from jaxdsa.functions._designs import DESIGNS

DEFAULT_TARGET = 1e-8
_FLAGS = ("maximize", "noisy", "vectorized", "has_aux", "has_constraints", "skip_infeasible")
_OF_SPACE = ("x0", "starts", "spread", "integrality", "frozen")
_OF_CONSTRAINTS = ("constraints", "equalities", "equality_tolerance")
_CONSTRAINING = {"constraints", "equalities", "has_constraints"}
_OPTIONS = ("args", "chunk_size", "gradient", *_OF_CONSTRAINTS, *_FLAGS, *_OF_SPACE)
_SUITE_KEYS = ("name", "label", "bounds", "dim", "target", "instances")
_CEC_KEYS = ("name", "label", "dim", "target")
_DESIGN_KEYS = ("name", "label", "target", "minimum", "gradient", "x0", "skip_infeasible")
_KEYS = (*_SUITE_KEYS, "minimum", "maximum", "stochastic", "jit", "shift", "rotate", *_OPTIONS)
_OTHER_NAMES = "Other forms: 'f1' to 'f10', 'bbob-f8', 'cec2022-f3', 'shifted-step', 'module:name'."


def _is_built_in(function: Benchmark) -> bool:
    return (getattr(function.formula, "__module__", None) or "").startswith("jaxdsa.")


@dataclasses.dataclass(frozen=True)
class _Moved:
    """A shifted or rotated formula, for NumPy's points as for JAX's."""

    formula: Callable[..., Numbers]
    displacement: Displacement

    def __call__(self, x: Numbers, *rest: object) -> Numbers:
        return self.formula(self.displacement.undo(x, rotated=True), *rest)


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """One function, with the box to search. Its minimum and target are in the minimized sign."""

    function: Benchmark
    target: float | None
    """A run that gets this low is a success."""
    centred: str | None = None
    """A shifted twin in a shift check names its original here."""
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """Further arguments of `Problem`, and its bounds where pairs of numbers cannot say them."""
    jit: bool = True
    suite: bool = False
    """True if each repeat has another instance of a BBOB function, less its minimum."""
    instances: tuple[int, ...] | None = None
    """A suite's instances, which by default are 1, 2, 3 and so on."""

    @property
    def is_plain(self) -> bool:
        """True if the task can share a compiled program with other plain tasks."""
        return self.jit and not self.options

    @property
    def is_own(self) -> bool:
        """True if any of the task's code is the user's."""
        return bool(self.options) or not _is_built_in(self.function)

    @property
    def is_noisy(self) -> bool:
        return self.function.noisy or "noisy" in self.options

    def formula(self, repeat: int) -> Callable[..., Numbers]:
        formula = self.function.formula
        if not self.suite or not isinstance(formula, BBOBFormula):
            return formula
        instance = self.instances[repeat % len(self.instances)] if self.instances else repeat + 1
        return BBOBFormula(formula.number, instance, from_minimum=True)

    def objective(self, dim: int, dtype: np.dtype, repeat: int = 0) -> Objective:
        function, fun = self.function, self.formula(repeat)
        if fun is cec2022.value:
            cec2022.check_dim(dim)
        dtype = dtype if self.jit else np.dtype(np.float64)
        if (function.shift_seed, function.rotation_seed) != (None, None):
            fun = _Moved(fun, displacement_of(function, dim, dtype))
        own = {"bounds": function.bounds(dim), "stochastic": function.noisy, "gradient": False}
        options: dict[str, Any] = {**own, **self.options}
        if self.suite and isinstance(fun, BBOBFormula):  # as an argument, which can be swapped
            options["args"] = (fun.data(dim).astype(dtype),)
            fun = FORMULAS[fun.number]
        if isinstance(options["bounds"], Log | Choice) and "x0" not in options:
            options["bounds"] = [options["bounds"]] * dim
        return Problem(fun, dtype=dtype, **options)._objective


def _pair(bounds: object) -> tuple[float, float] | None:
    """The sides for all coordinates, if that is what `bounds` gives."""
    is_plain = isinstance(bounds, list | tuple | range | str | int | float)
    if not is_plain and not getattr(bounds, "ndim", 0):
        return None
    pair = as_list("bounds", bounds)
    pair = as_list("bounds", pair[0]) if len(pair) == 1 else pair
    if any(isinstance(side, Log | Choice | None) or np.ndim(side) for side in pair):
        return None
    if len(pair) != 2:
        raise ValueError(
            f"bounds must be one (low, high), or one for each variable; got {bounds!r}"
        )
    lower, upper = (checks.real_number("each side of bounds", side) for side in pair)
    if not -math.inf < lower <= upper < math.inf:
        raise ValueError(f"bounds must be finite, with the lower one first; got {bounds!r}")
    return lower, upper


def _box(bounds: Bounds, options: dict[str, Any]) -> dict[str, Any]:
    """Give a `Benchmark`'s sides, and its dimension if they fix it.

    Richer bounds go in `options`.
    """
    pair = _pair(bounds)
    if "x0" not in options:
        if isinstance(bounds, Log) and not np.ndim(bounds.lower):
            options["bounds"], pair = bounds, (bounds.lower, bounds.upper)
        if isinstance(bounds, Choice):
            options["bounds"], pair = bounds, (0, len(Menu.of(bounds, "x").entries) - 1)
        if pair or bounds is None:
            return dict(zip(("lower", "upper"), pair or (), strict=False))
    bounds = Box(*pair) if pair else bounds
    of_space = {key: options[key] for key in _OF_SPACE if key in options and key != "integrality"}
    space, layout = build_space(bounds, dtype=np.float64, **of_space)
    is_listed = isinstance(bounds, list | tuple | np.ndarray)
    if of_space or layout.menus or space.log is not None or not is_listed:
        options["bounds"] = bounds
    lower, upper = (tuple(side.tolist()) for side in space.sides())
    return {"lower": lower, "upper": upper, "dim": space.dim}


def variables_in(bounds: Bounds) -> int | None:
    """Count the variables, where `bounds` is a list with a pair for each."""
    is_list = isinstance(bounds, list | tuple | np.ndarray) and _pair(bounds) is None
    return len(as_list("bounds", bounds)) if is_list else None


def _options(entry: Entry) -> dict[str, Any]:
    """Collect the entry's options that are given and are not the defaults."""
    options = {key: entry[key] for key in _OPTIONS if entry.get(key) is not None}
    for key in ("constraints", "equalities"):
        if found := tuple(map(imported, as_tuple(options.pop(key, None)))):
            options[key] = found
    if (gradient := options.pop("gradient", False)) is not False:
        options["gradient"] = imported(gradient)
    if plain(entry.get("stochastic")) == "shared":
        options["stochastic"] = "shared"
    return {k: v for k, v in options.items() if k not in _FLAGS or checks.flag(k, v)}


def _built_in(name: str) -> Benchmark:
    try:
        return functions.get(name)
    except ValueError:
        if re.match(r"shifted-|rotated-|bbob-f?\d", plain(name)):  # No suite can be meant.
            raise
    known = [*functions.names(), *DESIGNS, "bbob", "cec2022"]
    return functions.get(spelled("function", name, known, _OTHER_NAMES))


def _benchmark(name: object, box: dict[str, Any]) -> Benchmark:
    found = imported(name)
    if isinstance(found, str):
        found = _built_in(found)
    if isinstance(found, Benchmark):
        if found.dim is not None and box.get("dim", found.dim) != found.dim:
            raise ValueError(f"{found.name} has {found.dim} variables, not {box['dim']}")
        return dataclasses.replace(found, **box)
    if not callable(found):
        raise ValueError(f"functions must be names or functions of one point, got {name!r}")
    label = re.sub("^<lambda>$", "lambda", name_of(found))
    if "lower" not in box:
        raise ValueError(f"The function {label} has no box of its own: give the study bounds")
    return Benchmark(label, found, minimum=None, **box)


def _with_key(function: Benchmark) -> Benchmark:
    try:
        inspect.signature(function.formula).bind_partial(None, None)
    except TypeError:
        raise ValueError(
            f"stochastic is set for {function.name}, which takes no key. Drop it, or name a "
            "function f(x, key) that draws its noise from the key."
        ) from None
    except ValueError:  # compiled code need not have a signature
        pass
    return dataclasses.replace(function, noisy=True)


def _with_optimum(function: Benchmark, entry: Entry, maximize: bool) -> Benchmark:
    word, other = ("maximum", "minimum") if maximize else ("minimum", "maximum")
    if entry.get(other) is not None:
        raise ValueError(
            f"{function.name} is {word[:5]}ized, so give its {word!r}, not its {other!r}"
        )
    if entry.get(word) is None:
        is_unknown = maximize or word in entry
        return dataclasses.replace(function, minimum=None) if is_unknown else function
    optimum = checks.real_number(word, entry[word])
    if math.isinf(optimum):
        raise ValueError(f"{word} must be finite; leave it out where it is unknown")
    return dataclasses.replace(function, minimum=-optimum if maximize else optimum)


def _target(function: Benchmark, target: object, maximize: bool) -> float | None:
    if function.minimum is None:
        level = None if target is None else checks.real_number("target", target)
        return -level if maximize and level is not None else level
    error = DEFAULT_TARGET if target is None else checks.real_number("target", target)
    return function.minimum + error


def _task(entry: Entry, bounds: Bounds, target: object) -> Task:
    options = _options(entry)
    box = _box(entry.get("bounds", bounds), options)
    if "dim" in entry:
        dim = checks.whole_number("dim", entry["dim"])
        if box.setdefault("dim", dim) != dim:
            raise ValueError(f"dim is {dim}, but the bounds or x0 have {box['dim']} variables")
    function, maximize = _benchmark(entry["name"], box), "maximize" in options
    if "stochastic" in options or checks.flag("stochastic", entry.get("stochastic", False)):
        function = _with_key(function)
    has_choice = any(isinstance(one, Choice) for one in jax.tree.leaves(options.get("bounds")))
    if _is_built_in(function) and (has_choice or {*_CONSTRAINING, "integrality"} & set(options)):
        function = dataclasses.replace(function, minimum=None)  # they may rule its optimum out
    function = _with_optimum(function, entry, maximize)
    task = Task(function, None, options=options, jit=checks.flag("jit", entry.get("jit", True)))
    for key, move in ("rotate", functions.rotated), ("shift", functions.shifted):
        if (seed := entry.get(key, False)) is not False:
            check_can_move(task, key)
            function = move(function, 0 if seed is True else checks.whole_number(key, seed, 0))
    function = dataclasses.replace(function, name=label_of(entry) or function.name)
    level = _target(function, entry.get("target", target), maximize)
    return dataclasses.replace(task, function=function, target=level)


def check_can_move(task: Task, key: str) -> None:
    """Refuse a move that would part the task from its constraints, integers or start."""
    if task.function.formula is cec2022.value:
        raise ValueError(f"{key} cannot move {task.function.name}: cec2022 is shifted already")
    if {*_CONSTRAINING, "bounds", *_OF_SPACE} & set(task.options):
        raise ValueError(
            f"{key} cannot move {task.function.name}, as its constraints, integers or start would "
            "stay behind. Move them all in your own functions."
        )


def _member_label(entry: Entry, suite: str, number: int, alone: bool) -> str:
    label = label_of(entry)
    return label if label and alone else f"{label or suite}-f{number}"


def _check_keys(entry: Entry, problem: str, keys: tuple[str, ...]) -> None:
    for key in (key for key in entry if key not in keys):
        raise ValueError(f"{key} does not apply to {problem}, which takes {', '.join(keys[1:])}")


def _design_task(entry: Entry, design: Design, target: object) -> Task:
    _check_keys(entry, design.name, _DESIGN_KEYS)
    own: Entry = design.arguments | {"minimum": design.minimum}
    function = Benchmark(design.name, own.pop("fun"), minimizer=design.minimizer)
    return _task(own | entry | {"name": function}, None, target)


def _cec2022(entry: Entry, numbers: list[int], target: object) -> Iterator[Task]:
    _check_keys(entry, "cec2022", _CEC_KEYS)
    for number in numbers:
        label = _member_label(entry, "cec2022", number, alone=len(numbers) == 1)
        own = {"name": cec2022.value, "args": number, "jit": False, "label": label}
        yield _task(entry | own | {"minimum": cec2022.minimum(number)}, cec2022.BOUNDS, target)


def _suite(entry: Entry, numbers: list[int], bounds: Bounds, target: object) -> Iterator[Task]:
    if unfit := [key for key in entry if key not in _SUITE_KEYS]:
        raise ValueError(
            f"{unfit[0]} does not apply to the BBOB suite. Name one instance, as in 'bbob-f8-i1'."
        )
    instances = None
    if "instances" in entry:
        given = as_list("instances", entry["instances"])
        instances = tuple(checks.whole_number("instances", one) for one in given)
        functions.bbob(1, max(instances))
    for number in numbers:
        label = _member_label(entry, "bbob", number, alone=len(numbers) == 1)
        own = {"name": functions.bbob(number), "label": label, "minimum": 0.0}
        task = _task(entry | own, bounds, target)
        yield dataclasses.replace(task, suite=True, instances=instances)


def read_tasks(entry: Entry, bounds: Bounds, target: object) -> Iterator[Task]:
    """Read one entry of `functions`. Its own bounds and target override the study's."""
    entry = {spelled("function key", key, _KEYS): value for key, value in entry.items()}
    name = plain(entry["name"]) if isinstance(entry["name"], str) else ""
    if suite := re.fullmatch(r"bbob(?:-f?(\d{1,9}))?", name):
        yield from _suite(entry, [int(suite[1])] if suite[1] else list(NUMBERS), bounds, target)
    elif suite := re.fullmatch(r"cec[- ]?2022(?:-f?(\d{1,9}))?", name):
        yield from _cec2022(entry, [int(suite[1])] if suite[1] else list(cec2022.NUMBERS), target)
    elif isinstance(design := DESIGNS.get(name.replace(" ", "-"), entry["name"]), Design):
        yield _design_task(entry, design, target)
    elif "instances" in entry:
        raise ValueError(f"instances is for 'bbob' and its functions, not for {entry['name']!r}")
    else:
        yield _task(entry, bounds, target)
