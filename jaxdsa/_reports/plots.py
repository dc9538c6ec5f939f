"""A study's figures."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, Locator, MaxNLocator, NullLocator

from jaxdsa._display.figures import Figure, literal
from jaxdsa._reports import analysis, inference
from jaxdsa._reports.cells import (
    Cell,
    by_algorithm,
    by_problem,
    floor_of,
    grouped,
    sampled,
    titles_in,
)

TARGETS = 10 ** np.linspace(2, -8, 51)
"""COCO's distances from the minimum."""
_POINTS = 200
_MARKER_STRIDE = 40
_MOST_BANDS = 10
_WIDEST_GAP = 1e4
"""Medians further below the rest than this factor are left under the axis."""
_WIDEST_LINEAR = 100
"""Noisy medians further apart than this factor would lie flat on a linear axis."""
_MARGIN = 30
_BAR_COLOURS = "#1f5fa8", "#c3cedb", "#d9822b"
_MOST_BARS = 12
_COUNTED = {"nfev": "evaluations", "nit": "loops"}
_MOST_IN_LEGEND = 40
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv*PX<"
"""Nine markers, four dashes and ten colours let 36 algorithms differ even without colour."""


def _style_of(cell: Cell) -> dict[str, Any]:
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
        lines = [Line2D([], [], linewidth=1.5, **_style_of(cell)) for cell in styles.values()]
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


def _with_plain_ticks(axis: Axis) -> None:
    """Give a log axis plain ticks. Matplotlib's minor ticks and typeset powers are slow to draw."""

    def label(value: float, _: int) -> str:
        if 1e-3 <= value < 1e5:
            return f"{value:.10g}"
        return np.format_float_scientific(value, 9, trim="-", exp_digits=1).replace("+", "")

    axis.set_major_locator(_FewTicks())
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(label))


def _title(cell: Cell) -> str:
    return f"{literal(cell.problem.function)}\n{cell.problem.condition}"


def _suits_logarithms(rivals: list[Cell]) -> bool:
    first = rivals[0]
    if first.has_fresh_draws:
        # Noise takes values to either side of the minimum, which only a linear axis can show.
        medians = [inference.median(cell.shown(cell.values)) for cell in rivals]
        if max(medians) <= _WIDEST_LINEAR * abs(min(medians)):
            return False
    return first.minimum is not None or (first.sign > 0 and floor_of(rivals) == 0)


def _axis_floor(samples: list[np.ndarray]) -> float:
    """Find a log axis's lower end: under all that is positive, unless a minority lies far below."""
    finite = [values[np.isfinite(values)] for values in samples]
    ordered = sorted(((np.median(v), v) for v in finite if (v > 0).any()), key=lambda s: -s[0])
    kept = ordered[: len(ordered) // 2 + 1]
    for median, values in ordered[len(kept) :]:
        if median * _WIDEST_GAP < kept[-1][0]:
            break
        kept.append((median, values))
    if not kept:
        return float(TARGETS[-1])
    pooled = np.concatenate([values for _, values in kept])
    lowest_median = min((median for median, _ in kept if median > 0), default=0)
    floor = max(pooled[pooled > 0].min(), lowest_median / _WIDEST_GAP)
    cut = any((values < floor).any() for values in finite)
    return max(float(floor / _MARGIN if cut else floor), 1e-300)


def _with_log_axis(panel: Axes, floor: float, top: float) -> None:
    top = min(max(top, floor), 1e290)
    margin = min(max(10 ** (0.04 * (np.log10(top) - np.log10(floor))), 1 + 1e-6), 1e7)
    margin = margin if top > floor else 10
    panel.set_ylim(floor / margin, top * margin)
    panel.set_yscale("log")
    _with_plain_ticks(panel.yaxis)


def _highest_finite(values: np.ndarray) -> float:
    return float(values[np.isfinite(values)].max(initial=0))


def _line(panel: Axes, cell: Cell, across: np.ndarray, up: np.ndarray) -> None:
    staggered = 7 * cell.place % _MARKER_STRIDE, _MARKER_STRIDE
    label = literal(cell.title, 60)
    panel.plot(across, up, linewidth=1.3, markevery=staggered, label=label, **_style_of(cell))


def draw_bands(
    panel: Axes,
    rivals: list[Cell],
    by: str = "nfev",
    until: int | None = None,
    history: str = "best",
) -> None:
    """Draw each algorithm's median, within its quartiles."""
    first, ends, top = rivals[0], [], 0.0
    for cell in reversed(rivals):  # the first on top
        counts = cell.outcome[f"history_{by}"]
        at = np.linspace(counts[:, 0].max(), min(counts.max(), until or np.inf), _POINTS)
        quartiles = inference.quantiles(cell.curves(history, by, at), [0.25, 0.5, 0.75])
        if history == "best":
            quartiles = cell.shown(quartiles)
        low, middle, high = np.where(np.isfinite(quartiles), quartiles, np.nan)
        _line(panel, cell, at, middle)
        if len(rivals) <= _MOST_BANDS:
            panel.fill_between(at, low, high, color=_style_of(cell)["color"], alpha=0.15, lw=0)
        # A curve that ends at 0 is given the room that its last positive value needs.
        ends.append(quartiles[:, -1] if middle[-1] > 0 else middle[middle > 0][-1:])
        top = max(top, _highest_finite(quartiles))
    if history != "best" or _suits_logarithms(rivals):
        _with_log_axis(panel, _axis_floor(ends), top)
    draws = ", mean of latest draws" if first.has_fresh_draws else ", luckiest draw"
    name = first.quantity + draws * bool(first.facts.get("noisy"))
    name = name if history == "best" else "distance from centroid"
    name_axes(panel, _title(first), _COUNTED[by], name)


def convergence(cells: list[Cell], history: str = "best") -> Figure:
    problems = by_problem(cells)
    figure, axes = panels(len(problems), cells)
    for panel, rivals in zip(axes, problems.values(), strict=True):
        draw_bands(panel, rivals, history=history)
    return figure


def _box_levels(cell: Cell) -> tuple[np.ndarray, np.ndarray]:
    """The lower whisker, the quartiles and the upper whisker; and the values beyond them."""
    values = cell.shown(cell.values)
    finite = values[np.isfinite(values)]
    quartiles = inference.quantiles(values, [0.25, 0.5, 0.75])
    with np.errstate(invalid="ignore"):
        reach = 1.5 * (quartiles[2] - quartiles[0])
        beyond = (finite < quartiles[0] - reach) | (finite > quartiles[2] + reach)
    low = finite[~beyond].min(initial=quartiles[0])
    high = finite[~beyond].max(initial=quartiles[2])
    return np.array([low, *quartiles, high]), finite[beyond]


def _draw_boxes(panel: Axes, rivals: list[Cell]) -> None:
    """Draw box plots as a few collections. Matplotlib's own makes six artists for each box."""
    samples = [cell.shown(cell.values) for cell in rivals]
    pooled = np.concatenate(samples)
    finite = pooled[np.isfinite(pooled)]
    floor, top = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
    if _suits_logarithms(rivals):
        floor = _axis_floor(samples)
        top = max(top, floor)
        _with_log_axis(panel, floor, top)
    levels, outliers = zip(*map(_box_levels, rivals), strict=True)
    medians, places = np.array(levels)[:, 2], np.arange(len(rivals))
    # A box with no finite quartile is left out: at the panel's edge it would pass for a result.
    drawn = np.isfinite(np.array(levels)[:, 1:4]).any(axis=1, keepdims=True)
    low, first, middle, third, high = np.where(drawn, np.clip(levels, floor, top), np.nan).T
    colours = [_style_of(cell)["color"] for cell in rivals]
    corners = [
        [(x - 0.3, a), (x + 0.3, a), (x + 0.3, b), (x - 0.3, b)]
        for x, a, b in zip(places, first, third, strict=True)
    ]
    faces = [(*colour[:3], 0.4) for colour in colours]
    panel.vlines([*places, *places], [*low, *third], [*first, *high], colors=colours, linewidth=1)
    panel.add_collection(PolyCollection(corners, facecolors=faces, edgecolors=colours))
    seen = np.where(np.isfinite(medians), middle, np.nan)
    panel.hlines(seen, places - 0.3, places + 0.3, colors="black", linewidth=1.6, label="median")
    across = np.repeat(places, [len(values) for values in outliers])
    up = np.maximum(np.concatenate(outliers), floor)
    panel.plot(across, up, "o", ms=2.5, c="0.3", mfc="none")
    for place in places[(medians < floor) & np.isfinite(medians)]:
        text = f"{medians[place]:.0e}" if medians[place] else "0"
        panel.text(place, floor, f"{text}\n↓", ha="center", va="bottom", fontsize=7)
    panel.set_xlim(-0.6, len(rivals) - 0.4)


def _box_label(cell: Cell) -> str:
    lost = int(np.sum(cell.values == np.inf))
    reason = "not finite" if cell.feasible.all() else "infeasible"
    return literal(cell.title, 32) + f" [{lost} {reason}]" * bool(lost)


def boxes(cells: list[Cell]) -> Figure:
    problems = by_problem(cells)
    most = max(map(len, problems.values()))
    foot = 0.045 * max(len(_box_label(cell)) for cell in cells)
    columns = 4 if most <= 10 else 2 if most <= 24 else 1
    figure, axes = panels(len(problems), columns=columns, foot=foot)
    for panel, rivals in zip(axes, problems.values(), strict=True):
        _draw_boxes(panel, rivals)
        places, labels = range(len(rivals)), [_box_label(cell) for cell in rivals]
        panel.set_xticks(places, labels, rotation=45, ha="right", rotation_mode="anchor")
        name_axes(panel, _title(rivals[0]), "", rivals[0].quantity)
    return figure


def targets_reached(cells: list[Cell]) -> Figure:
    """Plot the share of targets reached in each dimension. An ended run keeps its last share."""
    floors = {problem: floor_of(rivals) for problem, rivals in by_problem(cells).items()}

    def errors(cell: Cell, at: np.ndarray) -> np.ndarray:
        return np.maximum(sampled(*cell.attained, at) - floors[cell.problem], cell.resolution)

    dims = grouped(cells, lambda cell: cell.problem.dim)
    figure, axes = panels(len(dims), cells)
    for panel, (dim, here) in zip(axes, sorted(dims.items()), strict=True):
        first = max(1, min(cell.outcome["history_nfev"].min() for cell in here))
        at = np.geomspace(first, max(2, *(cell.outcome["nfev"].max() for cell in here)), _POINTS)
        for own in by_algorithm(here).values():
            missed = np.searchsorted(TARGETS[::-1], np.vstack([errors(cell, at) for cell in own]))
            _line(panel, own[0], at, 1 - missed.mean(axis=0) / len(TARGETS))
        panel.set(ylim=(-0.02, 1.02), xscale="log")
        _with_plain_ticks(panel.xaxis)
        name_axes(panel, f"D={dim}", "evaluations", "share of targets reached")
    return figure


def critical_differences(cells: list[Cell]) -> Figure:
    """Demšar's diagram: a bar joins algorithms whose mean ranks do not differ significantly."""
    table = analysis.ranks(cells).dropna(subset="mean_rank")
    count, ranks = len(table), table["mean_rank"].to_numpy()
    if not count:
        raise ValueError("Ranks need a problem that every algorithm has run")
    critical = table["critical_difference"].iloc[0]
    ends = np.searchsorted(ranks, ranks + np.nan_to_num(critical), side="right") - 1
    groups = [(i, end) for i, end in enumerate(ends) if end > i and (i == 0 or end > ends[i - 1])]
    depth = len(groups) * 0.5 + count + 1
    figure = Figure(figsize=(9, 1.1 + 0.26 * depth))
    panel = figure.add_axes((0.04, 0.02, 0.56, 0.98 - 0.75 / figure.get_figheight()))
    names = table["algorithm"].map(titles_in(cells))
    for place, (name, rank) in enumerate(zip(names, ranks, strict=True)):
        level = depth - 0.5 - place
        panel.plot([rank, rank, count + 0.2], [0, level, level], color="0.35", linewidth=0.9)
        panel.text(count + 0.25, level, f"{rank:.2f}  {literal(name, 40)}", va="center", fontsize=9)
    for place, (first, last) in enumerate(groups):
        span = [ranks[first] - 0.02, ranks[last] + 0.02]
        panel.plot(span, [0.5 + place / 2] * 2, color="black", linewidth=3.5)
    panel.set(xlim=(0.8, count + 0.2), ylim=(depth, 0), yticks=[])
    panel.locator_params(axis="x", integer=True)
    panel.xaxis.tick_top()
    panel.spines[["left", "right", "bottom"]].set_visible(False)
    problems = table["problems"].iloc[0]
    difference = f"; critical difference {critical:.2f} (Nemenyi, 5%)" if count > 1 else ""
    panel.set_title(f"Mean rank over {problems} problems{difference}", fontsize=10, pad=12)
    return figure


def stacked_bars(counts: pd.DataFrame, title: str, across: str) -> Figure:
    """Draw a bar for each row, in up to three parts from good to bad, to be read on a phone."""
    more = f" (the first {_MOST_BARS} of {len(counts)})" * (len(counts) > _MOST_BARS)
    counts = counts[:_MOST_BARS]
    figure = Figure(figsize=(5.2, 1.3 + 0.28 * len(counts)), layout="constrained")
    panel, places, start = figure.add_subplot(), range(len(counts)), np.zeros(len(counts))
    for (name, part), colour in zip(counts.items(), _BAR_COLOURS, strict=False):
        bars = panel.barh(places, part, left=start, color=colour, label=name)
        ink = "white" if colour == _BAR_COLOURS[0] else "black"
        panel.bar_label(bars, [f"{n:,}" if n else "" for n in part], label_type="center", color=ink)
        start = start + part.to_numpy()
    panel.set_yticks(places, [literal(label, 32) for label in counts.index])
    panel.set(xticks=[], xlim=(0, start.max()), ylim=(len(counts) - 0.5, -0.5), xlabel=across)
    panel.tick_params(length=0)
    panel.spines[:].set_visible(False)
    figure.suptitle(title + more, fontsize=11)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, columnspacing=1.2)
    return figure


PLOTS: dict[str, Callable[..., Figure]] = {
    "convergence": convergence,
    "box": boxes,
    "targets": targets_reached,
    "ranks": critical_differences,
}
