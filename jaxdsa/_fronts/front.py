"""What `pareto` gives back."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxdsa._checks import real_number
from jaxdsa._display import tables
from jaxdsa._problem.layout import Layout
from jaxdsa._problem.objective import Objectives, by_objective
from jaxdsa._types import Candidate, Numbers, PyTree

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Front:
    """A Pareto front: points of which none is better than another in every objective.

    Each was evaluated, is feasible, and is dominated by no point that was evaluated. They are in
    the order of the first objective. With `repeats`, `x` and `fun` are lists, since fronts may
    differ in length, and `front[r]` is one repeat's.

    >>> from jaxdsa import pareto
    >>> front = pareto(lambda x: (x[0], 1 - x[0]), [(0, 1)], size=3, max_evals=500)
    >>> front.fun.round(1).tolist(), round(front.hypervolume([1, 1]), 2)
    ([[0.0, 1.0], [0.5, 0.5], [1.0, 0.0]], 0.25)

    Attributes:
        nfev: The number of evaluations made.
        message: Why the run ended, and what went wrong.
        seed: The seed that repeats the run.
    """

    nfev: Numbers
    message: str
    seed: int
    _points: Sequence[np.ndarray]
    _values: Sequence[np.ndarray]
    """For each repeat, the objectives in their minimized signs."""
    _layout: Layout
    _objectives: Objectives

    @property
    def x(self) -> Candidate:
        """The points, shaped like one candidate with a leading axis."""
        return self._each([self._layout.unflatten(points) for points in self._points])

    @property
    def fun(self) -> PyTree:
        """The objectives, with a row for each point; or a dict of columns, if they have names."""
        names, each = self._objectives.names, self._own_values
        return self._each([dict(zip(names, one.T, strict=True)) for one in each] if names else each)

    @property
    def success(self) -> Numbers:
        """True if a feasible point was found."""
        found = np.array([len(points) > 0 for points in self._points])
        return found if np.ndim(self.nfev) else bool(found[0])

    def hypervolume(self, reference: PyTree) -> Numbers:
        """Measure the region that the front dominates, up to a point that is worse than it.

        Args:
            reference: A value for each objective, in its own sign; a dict if they have names.
        """
        import moocore  # It is slow to load.

        signs = self._objectives.signs
        given = by_objective("reference", reference, self._objectives.names, len(signs))
        corner = signs * np.array([real_number("reference", one) for one in given])
        volumes = [
            moocore.hypervolume(one, ref=corner) if len(one) else 0.0 for one in self._values
        ]
        return np.array(volumes) if np.ndim(self.nfev) else volumes[0]

    def to_frame(self) -> "pd.DataFrame":
        """Give a pandas table with a row for each point: its variables, and then its objectives."""
        others = dict(zip(self._names, np.concatenate(self._own_values).T, strict=True))
        if np.ndim(self.nfev):
            others |= {"repeat": np.repeat(range(len(self._points)), list(map(len, self._points)))}
        return tables.frame(self._layout.columns(np.concatenate(self._points)), others)

    def plot(self) -> "Figure":
        """Draw two objectives in a plane, three in space, and more as a line for each point.

        Returns:
            A Matplotlib figure. A notebook shows it, and its `savefig` writes it.
        """
        from jaxdsa._display.figures import Figure, literal  # Matplotlib is slow to load.

        labels = list(map(literal, self._names))
        figure = Figure(figsize=(6.5, 4.5), layout="constrained")
        if not any(map(len, self._points)):
            raise ValueError(f"There is no point to draw. {self.message}")
        panel: Any = figure.add_subplot(projection="3d" if len(labels) == 3 else None)
        if len(labels) > 3:
            _draw_lines(panel, np.concatenate(self._own_values), labels)
            return figure
        for values in self._own_values:
            panel.plot(*values.T, ".")
        panel.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels, strict=False)))
        if len(labels) == 3:
            panel.set_box_aspect(None, zoom=0.88)  # Else the third label is cut off.
            panel.view_init(25, 35)
        return figure

    def __getitem__(self, repeat: int) -> "Front":
        if not np.ndim(self.nfev):
            raise TypeError("Only a front with repeats can be indexed: take rows of x and fun")
        points = [self._points[repeat]]
        values = [self._values[repeat]]
        nfev = int(self.nfev[repeat])
        return dataclasses.replace(self, nfev=nfev, _points=points, _values=values)

    def __len__(self) -> int:
        """The number of points, or with `repeats` of fronts."""
        return len(self._points if np.ndim(self.nfev) else self._points[0])

    def __repr__(self) -> str:
        return tables.as_text(self._table())

    def _repr_html_(self) -> str:
        return tables.as_html(self._table())

    def _table(self) -> tables.Table:
        values = np.concatenate(self._own_values)
        counts = np.array(self._each(list(map(len, self._points))))
        rows = tables.rows_of("message", self.message) + tables.rows_of("points", counts)
        for name, one in zip(self._names, values.T, strict=True) if len(values) else ():
            rows.append([f"{tables.one_line(name)}:", f"{one.min():.6g} to {one.max():.6g}"])
        rows += tables.rows_of("nfev", self.nfev)
        width = max(tables.columns_of(label) for label, _ in rows)
        return [[label.rjust(width), text] for label, text in rows]

    @property
    def _names(self) -> list[str]:
        return self._objectives.names or [f"f{n + 1}" for n in range(len(self._objectives.signs))]

    @property
    def _own_values(self) -> list[np.ndarray]:
        return [values * self._objectives.signs for values in self._values]

    def _each(self, found: list[PyTree]) -> PyTree:
        return found if np.ndim(self.nfev) else found[0]


def _draw_lines(panel: "Axes", values: np.ndarray, labels: list[str]) -> None:
    """Draw parallel coordinates, each scaled to its own range, and coloured by the first."""
    from matplotlib import colormaps

    lowest, highest = values.min(axis=0), values.max(axis=0)
    for line in (values - lowest) / np.where(highest > lowest, highest - lowest, 1):
        panel.plot(line, color=colormaps["viridis"](0.9 * line[0]), linewidth=0.7)
    for place, (low, high) in enumerate(zip(lowest, highest, strict=True)):
        panel.axvline(place, 0.06, 0.94, color="black", linewidth=0.8)
        panel.text(place, -0.02, f"{low:.3g}", ha="center", va="top")
        panel.text(place, 1.02, f"{high:.3g}", ha="center", va="bottom")
    panel.set_xticks(range(len(labels)), labels)
    panel.set(yticks=[], ylim=(-0.07, 1.07), frame_on=False)
