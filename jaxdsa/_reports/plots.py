"""A study's figures."""

from typing import Any

import numpy as np

from jaxdsa._reports import analysis, inference
from jaxdsa._reports.canvas import (
    Figure,
    decades,
    in_decades,
    literal,
    name_axes,
    panels,
    styles_for,
)
from jaxdsa._reports.frames import Cell, algorithms_in, by_problem, floor_of

TARGETS = 10 ** np.linspace(2, -8, 51)
"""COCO's distances from the minimum."""
_POINTS = 200
_SMALLEST_DRAWN = 1e-16
_COUNTED = {"nfev": "evaluations", "nit": "loops"}


def condition_of(problem: tuple[Any, ...]) -> str:
    _, dim, population, max_evals = problem
    return f"D={dim}, " + (f"N={population}, " if population else "") + f"budget {max_evals:,}"


def _title(problem: tuple[Any, ...]) -> str:
    return f"{literal(problem[0])}\n{condition_of(problem)}"


def _error_scale(rivals: list[Cell]) -> tuple[float, str]:
    floor = floor_of(rivals)
    return floor, "best value" if floor == 0 else f"best value {-floor:+.4g}"


def draw_bands(
    panel: Any,
    rivals: list[Cell],
    styles: dict[str, Any],
    by: str = "nfev",
    until: int | None = None,
    history: str = "best",
) -> None:
    """Each algorithm's median, within its quartiles."""
    floor, name = _error_scale(rivals) if history == "best" else (0.0, "distance from centroid")
    for cell in reversed(rivals):  # the first on top
        counts = cell.outcome[f"history_{by}"]
        at = np.linspace(counts[:, 0].max(), min(counts.max(), until or np.inf), _POINTS)
        quartiles = inference.quantiles(cell.curves(history, by, at), [0.25, 0.5, 0.75])
        low, middle, high = decades(quartiles - floor, _SMALLEST_DRAWN)
        style = styles[cell.algorithm]
        panel.plot(at, middle, linewidth=1.3, **style)
        panel.fill_between(at, low, high, color=style["color"], alpha=0.18, linewidth=0)
    in_decades(panel.yaxis)
    name_axes(panel, _title(rivals[0].problem), _COUNTED[by], name)


def convergence(cells: list[Cell], history: str = "best") -> Figure:
    problems, styles = by_problem(cells), styles_for(algorithms_in(cells))
    figure, axes = panels(len(problems), styles)
    for panel, rivals in zip(axes, problems.values(), strict=True):
        draw_bands(panel, rivals, styles, history=history)
    return figure


def boxes(cells: list[Cell]) -> Figure:
    problems, styles = by_problem(cells), styles_for(algorithms_in(cells))
    figure, axes = panels(len(problems), styles)
    for panel, (problem, rivals) in zip(axes, problems.items(), strict=True):
        floor, name = _error_scale(rivals)
        logarithms = [decades(cell.values - floor, _SMALLEST_DRAWN) for cell in rivals]
        drawn = panel.boxplot(
            [values[np.isfinite(values)] for values in logarithms],
            patch_artist=True,
            showcaps=False,
            manage_ticks=False,
            widths=0.6,
            flierprops={"markersize": 2.5},
        )
        for cell, box, line in zip(rivals, drawn["boxes"], drawn["medians"], strict=True):
            style = styles[cell.algorithm]
            box.set(facecolor=(style["color"], 0.45), edgecolor=style["color"])
            box.set_linestyle(style["linestyle"])
            line.set(color=style["color"], linewidth=2.2)
        panel.set_xticks([])
        in_decades(panel.yaxis)
        unseen = sum(int(np.isnan(values).sum()) for values in logarithms)
        name_axes(panel, _title(problem), f"{unseen} runs not finite" if unseen else "", name)
    return figure


def targets_reached(cells: list[Cell]) -> Figure:
    """One panel for each dimension. A run that has ended keeps its last share."""
    styles, dims = styles_for(algorithms_in(cells)), sorted({cell.facts["dim"] for cell in cells})
    floors = {problem: floor_of(rivals) for problem, rivals in by_problem(cells).items()}
    figure, axes = panels(len(dims), styles)
    for panel, dim in zip(axes, dims, strict=True):
        here = [cell for cell in cells if cell.facts["dim"] == dim]
        first = min(cell.outcome["history_nfev"].min() for cell in here)
        at = np.geomspace(first, max(cell.outcome["nfev"].max() for cell in here), _POINTS)
        for name in algorithms_in(here):
            own = [cell for cell in here if cell.algorithm == name]
            errors = np.vstack(
                [cell.curves("best", "nfev", at) - floors[cell.problem] for cell in own]
            )
            shares = 1 - np.searchsorted(TARGETS[::-1], errors).mean(axis=0) / len(TARGETS)
            panel.plot(np.log10(at), shares, linewidth=1.5, **styles[name])
        panel.set_ylim(-0.02, 1.02)
        in_decades(panel.xaxis)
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
    for place, (name, rank) in enumerate(zip(table["algorithm"], ranks, strict=True)):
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


PLOTS = {
    "convergence": convergence,
    "box": boxes,
    "targets": targets_reached,
    "ranks": critical_differences,
}
