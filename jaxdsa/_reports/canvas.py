"""What the plots share: fonts, panels, line styles, a legend, and logarithmic axes."""

import functools
import io
import math
import textwrap
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib
import matplotlib.figure
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator, NullLocator

from jaxdsa._reports.cells import Cell
from jaxdsa._reports.tables import one_line

_MOST_IN_LEGEND = 40
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv*PX<"
"""Nine markers, four dashes and ten colours let 36 algorithms differ even without colour."""


def _has(path: str, character: str) -> bool:
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):  # a damaged font, or one of bitmaps
        return False
    # The Last Resort font has a box for every character.
    is_boxes = font.family_name.replace(" ", "").lstrip(".").startswith("LastResort")
    return not is_boxes and font.get_char_index(ord(character)) != 0


@functools.cache
def _family_with(character: str) -> str | None:
    """Find a font that has the character, even one installed since Matplotlib listed them."""
    known = [entry.fname for entry in font_manager.fontManager.ttflist]
    for path in dict.fromkeys([*sorted(known), *sorted(font_manager.findSystemFonts())]):
        if _has(path, character):
            if path not in known:
                font_manager.fontManager.addfont(path)
            family = font_manager.get_font(path).family_name
            if _has(font_manager.findfont(font_manager.FontProperties(family=[family])), character):
                return family
    return None


def _fallbacks(label: str) -> list[str | None]:
    """List the fonts that a label needs besides the default. None stands for one not installed."""
    if label.isascii():
        return []
    default = font_manager.findfont(font_manager.FontProperties())
    lacking = (sign for sign in label if sign.isprintable() and not _has(default, sign))
    return list(dict.fromkeys(map(_family_with, lacking)))


def warn_of_missing_glyphs(labels: Iterable[str]) -> None:
    if lacking := [label for label in dict.fromkeys(labels) if None in _fallbacks(label)]:
        warnings.warn(
            f"No installed font has all the characters of {', '.join(map(repr, lacking))}, so "
            "figures show boxes in their place. Install a font that has them, such as one of the "
            "Noto family, and draw the figures again in a new process.",
            stacklevel=4,
        )


class Figure(matplotlib.figure.Figure):
    """A figure that shows itself in a notebook without pyplot, which would keep it alive."""

    def draw(self, renderer: RendererBase) -> None:
        for text in self.findobj(Text):
            if families := list(filter(None, _fallbacks(text.get_text()))):
                text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        return self._as_bytes("png")

    def _as_bytes(self, kind: str) -> bytes:
        buffer = io.BytesIO()
        # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
        with warnings.catch_warnings(), matplotlib.rc_context({"pdf.fonttype": 42}):
            warnings.filterwarnings("ignore", "Glyph .* missing")  # our own warning names the label
            self.savefig(buffer, format=kind, dpi=110)
        return buffer.getvalue()


def literal(label: str, width: int = 44) -> str:
    """Cut a label to `width`, and keep Matplotlib from reading it as mathematics."""
    text = one_line(label)
    text = text if len(text) <= width else f"{text[: width // 2]}…{text[1 - width // 2 :]}"
    return text.replace("$", r"\$")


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
