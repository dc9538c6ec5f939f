"""What the plots share: panels, line styles, a legend, and logarithmic axes."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib
import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator, NullLocator

from jaxdsa._display.figures import Figure, literal
from jaxdsa._reports.cells import Cell

_MOST_IN_LEGEND = 40
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv*PX<"
"""Nine markers, four dashes and ten colours let 36 algorithms differ even without colour."""


def style_of(cell: Cell) -> dict[str, Any]:
    """Give a line's keywords. They depend on the whole study alone, so a filter changes none."""
    return {
        "color": matplotlib.colormaps["tab10"](cell.place % 10),
        "linestyle": _DASHES[cell.place % len(_DASHES)],
        "marker": _MARKERS[cell.place % len(_MARKERS)],
        "markersize": 4.5,
    }


def panels(
    count: int, legend: Sequence[Cell] = (), columns: int = 4, foot: float = 0.0
) -> tuple[Figure, list[Axes]]:
    """Make a grid of panels under a legend of algorithms, with `foot` more inches under each.

    Margins are fixed in inches, since layout engines take seconds.
    """
    width = 3.3 * min(count * 4 / columns, 4) * (1.7 if count == 1 and columns == 4 else 1) + 0.4
    columns = min(count, columns)
    rows, panel_height = math.ceil(count / columns), 3.6 if count == 1 else 1.9
    styles = dict(list({cell.title: cell for cell in legend}.items())[:_MOST_IN_LEGEND])
    labels = [literal(title, 60) for title in styles]
    longest = max(map(len, labels), default=1)
    per_line = max(1, min(len(labels), int(width / (0.075 * longest + 0.9))))
    top, gap = 0.6 + 0.22 * math.ceil(len(labels) / per_line), 1.0 + foot
    height = top + rows * (panel_height + gap) - 0.45
    figure = Figure(figsize=(width, height))
    grid = figure.add_gridspec(
        rows,
        columns,
        left=(0.8 + 0.3 * foot) / width,
        right=1 - 0.25 / width,
        bottom=(0.55 + foot) / height,
        top=1 - top / height,
        wspace=0.36,
        hspace=gap / panel_height,
    )
    axes = [figure.add_subplot(grid[divmod(index, columns)]) for index in range(count)]
    for panel in axes:
        panel.tick_params(labelsize=8)
        panel.locator_params(nbins=4)
        panel.ticklabel_format(useOffset=False)
        panel.spines[["top", "right"]].set_visible(False)
    if labels:
        lines = [Line2D([], [], linewidth=1.5, **style_of(cell)) for cell in styles.values()]
        looks = {"frameon": False, "fontsize": 9, "handlelength": 3.5}
        figure.legend(lines, labels, loc="upper center", ncols=per_line, **looks)
    return figure, axes


def name_axes(panel: Axes, title: str, across: str, up: str) -> None:
    lines = [wrapped for line in title.splitlines() for wrapped in textwrap.wrap(line, 60)]
    panel.set_title("\n".join(lines), fontsize=9, y=1.0, pad=8)
    panel.set_xlabel(across, fontsize=8)
    panel.set_ylabel(up, fontsize=8)


class _FewTicks(Locator):
    """A locator of powers of ten, or of round numbers where the axis is too short for two."""

    def __call__(self) -> Sequence[float]:
        low, high = sorted(self.axis.get_view_interval() if self.axis else (1, 10))
        first, last = math.ceil(math.log10(low)), math.floor(math.log10(high))
        if last > first:
            stride = math.ceil((last - first + 1) / 6)
            return [10.0**power for power in range(first, last + 1) if power % stride == 0]
        if high > 5 * low:
            ticks = np.outer(10.0 ** np.arange(first - 1, last + 1), [1, 2, 5]).ravel()
        else:
            ticks = np.asarray(MaxNLocator(4).tick_values(low, high))
        return ticks[(low <= ticks) & (ticks <= high)].tolist()


def with_plain_ticks(axis: Axis) -> None:
    """Give a log axis plain ticks. Matplotlib's minor ticks and typeset powers are slow to draw."""

    def label(value: float, _: int) -> str:
        if 1e-3 <= value < 1e5:
            return f"{value:.10g}"
        return np.format_float_scientific(value, 9, trim="-", exp_digits=1).replace("+", "")

    axis.set_major_locator(_FewTicks())
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(label))
