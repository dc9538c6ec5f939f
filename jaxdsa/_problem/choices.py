"""Variables that take one of a list of options. The search moves through the options' places."""

import dataclasses
import functools
import numbers
import re
import reprlib
from collections.abc import Hashable, Iterable, Iterator, Mapping, Set

import jax.numpy as jnp
import numpy as np

from jaxdsa._checks import is_traced
from jaxdsa._jax.static import Static, is_array
from jaxdsa._types import Numbers, PyTree


@dataclasses.dataclass(frozen=True)
class Choice:
    """A variable that is one of a list of sizes or labels.

    It stands in place of a (low, high) pair, and the objective is given the option itself.

    >>> from jaxdsa import minimize
    >>> bounds = {"steel": Choice(["S235", "S355"]), "bolt": Choice([6, 8, 12])}
    >>> misfit = lambda x: abs(int(x["steel"][1:]) * x["bolt"] - 2840)
    >>> best = minimize(misfit, bounds, algorithm="random-search", jit=False, max_evals=30).x
    >>> best["steel"], best["bolt"]
    ('S355', 8)

    Attributes:
        options: Numbers are searched in order of size, and work anywhere. Other labels are
            searched in the order given, and need `jit=False` and a dict of bounds.
    """

    options: Iterable[object]

    def __post_init__(self) -> None:
        if isinstance(self.options, Iterator):  # it could be read only once
            object.__setattr__(self, "options", tuple(self.options))


def _is_number(option: object) -> bool:
    return isinstance(option, numbers.Real) and not isinstance(option, bool)


def _as_json(option: object) -> float | str:
    if isinstance(option, numbers.Real) and abs(float(option)) < np.inf:
        return float(option)
    return re.sub(r" at 0x\w+", "", repr(option))


def _equal(one: object, other: object) -> bool:
    if one is other or np.ndarray in (type(one), type(other)):
        return one is other
    same = one == other
    return isinstance(same, bool | np.bool_) and bool(same)


@dataclasses.dataclass(frozen=True)
class Menu:
    """A checked `Choice`, with the coordinates that hold a place in it."""

    entries: tuple[Static, ...]
    keys: tuple[Hashable, ...]
    """The path to this menu in a dict of bounds."""
    coordinates: tuple[int, ...] = ()

    @classmethod
    def of(cls, choice: Choice, name: str, keys: tuple[Hashable, ...] = ()) -> "Menu":
        def refusal(rule: str) -> ValueError:
            return ValueError(f"The Choice for {name} {rule}; got {reprlib.repr(given)}")

        given = choice.options
        is_list = isinstance(given, Iterable) and getattr(given, "ndim", 1) == 1
        if not is_list or isinstance(given, str | bytes | Mapping):
            raise refusal("takes a list of options")
        options: list[PyTree] = list(given)
        if any(map(is_traced, filter(is_array, options))):
            raise refusal("needs options that are known before JAX traces the call")
        options = [one.item() if is_array(one) and not np.ndim(one) else one for one in options]
        if not options:
            raise refusal("needs at least one option")
        if all(map(_is_number, options)):
            if not all(abs(one) < np.inf for one in options):
                raise refusal("needs finite numbers")
            options.sort()
            repeats = len(set(options)) < len(options)
        elif not keys:
            raise refusal("has labels, so name it in a dict of bounds, and pass jit=False")
        elif isinstance(given, Set):
            raise refusal("needs its labels in a list, since a set's order changes between runs")
        else:
            repeats = any(_equal(a, b) for i, a in enumerate(options) for b in options[:i])
        if repeats:
            raise refusal("has an option twice")
        return cls(tuple(map(Static, options)), keys)

    @functools.cached_property
    def options(self) -> np.ndarray:
        """The options, as the very objects that the user gave."""
        return np.fromiter((entry.value for entry in self.entries), object)

    @functools.cached_property
    def sizes(self) -> np.ndarray | None:
        """The options as numbers, or None if they are labels."""
        return self.options.astype(float) if all(map(_is_number, self.options)) else None

    def described(self) -> dict[str, list[object]]:
        """Describe the menu as JSON. An object stands as its `repr`, less its changing address."""
        options: list[object] = [
            one if isinstance(one, str | int | None) else _as_json(one) for one in self.options
        ]
        return {"coordinates": list(self.coordinates), "options": options}

    def at(self, coordinates: list[int], name: str, dtype: np.dtype) -> "Menu":
        """Give the menu its coordinates, of which the first has this `name`."""
        if self.sizes is None and name != name_at(self.keys):
            raise ValueError(f"The Choice for {name_at(self.keys)} has labels: give x0 one")
        if self.sizes is not None:
            rounded = self.sizes.astype(dtype).astype(float).tolist()
            pairs = zip(self.options, rounded, strict=True)
            changed = any(isinstance(one, int) and one != near for one, near in pairs)
            if changed or len(set(rounded)) < len(rounded) or not np.isfinite(rounded).all():
                raise ValueError(
                    f"The Choice for {name} has numbers that {dtype} cannot hold or tell apart: "
                    "use float64, or other units"
                )
        return dataclasses.replace(self, coordinates=tuple(coordinates))

    def places(self, coordinates: Numbers) -> Numbers:
        xp = np if isinstance(coordinates, np.ndarray | np.generic) else jnp
        return xp.clip(xp.nan_to_num(coordinates).round(), 0, len(self.entries) - 1).astype("int32")

    def refusal(self, name: str, variable: str, value: object) -> ValueError:
        return ValueError(
            f"{name} must hold one of the options of each Choice, but {variable} is {value!r}, "
            f"which is not in {reprlib.repr(self.options.tolist())}"
        )

    def places_in(self, name: str, point: PyTree, depth: int = 0) -> PyTree:
        """Copy a dict, with this menu's label, or list of labels, replaced by its place."""
        if depth < len(self.keys):
            if not isinstance(point, Mapping) or (key := self.keys[depth]) not in point:
                return point
            return {**point, key: self.places_in(name, point[key], depth + 1)}
        for place, option in enumerate(self.options):
            if _equal(option, point):
                return float(place)
        if isinstance(point, list | tuple | np.ndarray) and getattr(point, "ndim", 1) > 0:
            return np.array([self.places_in(name, one, depth) for one in point])
        raise self.refusal(name, name_at(self.keys), point)


def labels_as_places(name: str, point: PyTree, menus: Iterable[Menu]) -> PyTree:
    for menu in menus:
        point = menu.places_in(name, point) if menu.sizes is None else point
    return point


def name_at(keys: tuple[Hashable, ...]) -> str:
    return "x" + "".join(f"[{key!r}]" for key in keys)
