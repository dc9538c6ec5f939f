"""What the plots share: panels, colours, a legend, and axes in powers of ten."""

import io
import math
import textwrap
import warnings
from typing import Any

import matplotlib
import matplotlib.figure
import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxdsa._reports.tables import shown

_MOST_IN_LEGEND = 40
_DASHES = ("-", "--", ":", "-.")


class Figure(matplotlib.figure.Figure):
    """Shows itself in a notebook without pyplot, which would pick a backend and keep it alive."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def literal(label: Any, width: int = 44) -> str:
    """A label that Matplotlib will not read as mathematics, cut to `width`."""
    text = shown(label)
    text = text if len(text) <= width else f"{text[: width // 2]}…{text[1 - width // 2 :]}"
    return text.replace("$", r"\$")


def styles_for(names: list[str]) -> dict[str, dict[str, Any]]:
    colours = matplotlib.colormaps["tab10"]
    return {
        name: {"color": colours(index % 10), "linestyle": _DASHES[index // 10 % len(_DASHES)]}
        for index, name in enumerate(names)
    }


def panels(count: int, styles: dict[str, Any], columns: int = 4) -> tuple[Figure, list[Any]]:
    """A grid under one legend. Margins are fixed in inches: layout engines take seconds."""
    columns = min(count, columns)
    rows, scale = math.ceil(count / columns), 1.7 if count == 1 else 1.0
    width = max(3.3 * scale * columns + 0.4, 6.0)
    labels = [literal(name, 60) for name in list(styles)[:_MOST_IN_LEGEND]]
    longest = max(map(len, labels), default=1)
    per_line = max(1, min(len(labels), int(width / (0.075 * longest + 0.7))))
    top = 0.55 + 0.22 * math.ceil(len(labels) / per_line)
    height = 2.75 * scale * rows + top
    figure = Figure(figsize=(width, height))
    margins = {"left": 0.8 / width, "right": 1 - 0.2 / width, "bottom": 0.55 / height}
    grid = figure.add_gridspec(
        rows, columns, top=1 - top / height, wspace=0.36, hspace=0.52, **margins
    )
    axes = [figure.add_subplot(grid[divmod(index, columns)]) for index in range(count)]
    for panel in axes:
        panel.tick_params(labelsize=8)
        panel.locator_params(nbins=4)
        panel.spines[["top", "right"]].set_visible(False)
    if labels:
        lines = [
            Line2D([], [], linewidth=2.5, **styles[name]) for name in list(styles)[: len(labels)]
        ]
        figure.legend(lines, labels, loc="upper center", ncols=per_line, frameon=False, fontsize=9)
    return figure, axes


def name_axes(panel: Any, title: str, across: str, up: str) -> None:
    lines = [wrapped for line in title.splitlines() for wrapped in textwrap.wrap(line, 60)]
    panel.set_title("\n".join(lines), fontsize=9, y=1.0)
    panel.set_xlabel(across, fontsize=8)
    panel.set_ylabel(up, fontsize=8)


def in_decades(axis: Any) -> None:
    """Label an axis that holds base-10 logarithms. It draws far quicker than a log scale."""

    def label(exponent: float, _: Any) -> str:
        return shown(10.0**exponent) if -3 <= exponent <= 4 or exponent % 1 else f"1e{exponent:.0f}"

    axis.set_major_locator(MaxNLocator(5, integer=True))
    axis.set_major_formatter(FuncFormatter(label))


def decades(errors: np.ndarray, lowest: float) -> np.ndarray:
    """Logarithms; zero is drawn at `lowest`, and infinity not at all."""
    logarithms = np.log10(np.maximum(errors, lowest))
    return np.where(np.isfinite(logarithms), logarithms, np.nan)
