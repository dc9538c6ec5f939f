"""What a report says about any study."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from jaxdsa._reports import analysis, plots
from jaxdsa._reports.canvas import Figure
from jaxdsa._reports.frames import Cell, algorithms_in, by_problem
from jaxdsa._studies.record import Record

_PANELS_PER_FIGURE = 12
_MOST_FOR_ALL_PAIRS = 8


class Section(NamedTuple):
    name: str
    """Of its files."""
    title: str
    paragraphs: tuple[str, ...] = ()
    table: pd.DataFrame | None = None
    draw: Callable[[], Figure] | None = None


def about(record: Record) -> Section:
    study, setting = record.study, record.environment
    versions = ", ".join(f"{name} {version}" for name, version in setting["versions"].items())
    paragraphs = [
        f"{len(study['rows']):,} rows of {study['repeats']:,} repeats, seed {study['seed']}, in "
        f"{study['dtype']}, on {', '.join(setting['devices'])}. Versions: {versions}."
    ]
    if record.missing_runs:
        paragraphs.append(f"The study is unfinished: {record.missing_runs:,} runs are missing.")
    return Section("study", "The study", tuple(paragraphs))


def _without_blank_columns(table: pd.DataFrame) -> pd.DataFrame:
    return table.dropna(axis="columns", how="all")


def headlines(cells: list[Cell]) -> Iterator[Section]:
    """The sections that the command line prints too."""
    note = (
        "ci_low and ci_high bound the mean's 95% Student interval. A success reaches the "
        "function's target; evals_to_target is the mean over the successes."
    )
    yield Section("summary", "Summary", (note,), _without_blank_columns(analysis.summary(cells)))
    if len(algorithms_in(cells)) > 1:
        note = "Algorithms are ranked on each problem by their median; 1 is the best."
        table = _without_blank_columns(analysis.ranks(cells))
        draw = partial(plots.critical_differences, cells) if "mean_rank" in table else None
        yield Section("ranks", "Friedman ranks", (note,), table, draw)


def shift_check(cells: list[Cell]) -> Iterator[Section]:
    ratios = _without_blank_columns(analysis.shift_ratios(cells))
    if len(ratios):
        note = (
            "The median error with the optimum moved, over that with it in place; errors below "
            f"{analysis.SMALLEST_ERROR:g} count as that. Near 1, an algorithm does not care where "
            "the optimum lies. Far above 1, it is drawn to the origin or the box's centre."
        )
        yield Section("shift", "Shift check", (note,), analysis.shift_ratio_by_algorithm(ratios))
        yield Section("shift-by-function", "Shift check, function by function", (), ratios)


def _pages(cells: list[Cell]) -> Iterator[tuple[str, list[Cell]]]:
    """The problems of one condition, a figure's worth at a time."""
    conditions: dict[str, list[list[Cell]]] = {}
    for problem, rivals in by_problem(cells).items():
        conditions.setdefault(plots.condition_of(problem), []).append(rivals)
    for condition, problems in conditions.items():
        for start in range(0, len(problems), _PANELS_PER_FIGURE):
            page = problems[start : start + _PANELS_PER_FIGURE]
            yield condition, [cell for rivals in page for cell in rivals]


def figures(cells: list[Cell], name: str, title: str, note: str, plot: Any) -> Iterator[Section]:
    for number, (condition, page) in enumerate(_pages(cells), start=1):
        notes = (note,) if number == 1 else ()
        yield Section(f"{name}-{number}", f"{title}: {condition}", notes, draw=partial(plot, page))


def details(cells: list[Cell]) -> Iterator[Section]:
    names = algorithms_in(cells)
    if len(names) > 1:
        baseline = names[0] if len(names) > _MOST_FOR_ALL_PAIRS else None
        for test in analysis.TESTS:
            note = (
                f"Two-sided Wilcoxon {test} tests at 5%, with Holm's correction within each "
                "problem. a12 is the chance that a run of the algorithm ends lower than one of "
                "the other."
            )
            table = _without_blank_columns(analysis.compare(cells, baseline, test))
            yield Section(test, f"Comparisons: {test}", (note,), table)
    note = (
        "The share of 51 targets reached, from 100 down to 1e-8 above each function's minimum. "
        "Where that is unknown, 0 or the lowest value found stands for it."
    )
    yield Section("targets", "Targets reached", (note,), draw=partial(plots.targets_reached, cells))
    note = "Medians, within their quartiles. Errors below 1e-16 are drawn at 1e-16."
    yield from figures(cells, "convergence", "Convergence", note, plots.convergence)
    note = "Final values: median, quartiles, and whiskers of up to 1.5 times the box."
    yield from figures(cells, "box", "Box plots", note, plots.boxes)
