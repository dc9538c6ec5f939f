"""A report's sections, the wording that they share, and those that any study has."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxdsa._reports import analysis, inference
from jaxdsa._reports.cells import ROW_COLUMNS, Cell, by_algorithm, by_condition, by_problem
from jaxdsa._reports.tables import Table
from jaxdsa._studies.record import StudyRecord

if TYPE_CHECKING:
    from jaxdsa._display.figures import Figure

_PANELS_PER_FIGURE = 12
_MOST_FOR_ALL_PAIRS = 8
_ROWS_PER_FIGURE = 300
_MOST_PROBLEMS_DRAWN, _MOST_ROWS_DRAWN = 96, 800
_FIGURES_OF_LARGE_STUDY = 2
_MOST_DIGITS = 10
_ROUNDING = 1e-9

Drawing: TypeAlias = Callable[[], "Figure"]


class Section(NamedTuple):
    name: str
    """The name of the section's files."""
    title: str
    paragraphs: tuple[str, ...] = ()
    table: Table | None = None
    draw: Drawing | None = None


class Opening(NamedTuple):
    """A title and first sections that go before the usual ones, as a paper's do."""

    title: str
    sections: Callable[[list[Cell]], Iterable[Section]]
    """The first of these sections is the paper's verdict."""


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * int(number != 1)}"


def listed(names: list[str], most: int = 5) -> str:
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def span(numbers: Iterable[int]) -> str:
    low, *rest = sorted(set(numbers))
    return f"{low:,} to {rest[-1]:,}" if rest else f"{low:,}"


def too_few_repeats(contests: Iterable[analysis.Contest], test: str) -> list[str]:
    """Say so if some of these tests could not be significant, whatever the runs gave."""
    futile = [contest for contest in contests if contest.verdict == analysis.TOO_FEW]
    if not futile:
        return []
    repeats = span(min(len(one.first.values), len(one.second.values)) for one in futile)
    return [
        f"With {repeats} repeat{'s' * (repeats != '1')}, the {test} test cannot reach 5% after "
        "Holm's correction, however far apart the algorithms are. It needs at least "
        f"{max(contest.repeats_needed for contest in futile)} repeats."
    ]


def _keyed(frame: pd.DataFrame, digits: int = 3) -> Table:
    """A table whose first columns name a row of the study, or a pair of them."""
    frame = frame.dropna(axis="columns", how="all")
    return Table(frame, int(frame.columns.isin([*ROW_COLUMNS, "other"]).sum()), digits)


def drawing(kind: str, data: list[Cell] | pd.DataFrame, **options: str) -> Drawing:
    """Put off one of `Results.plot`'s figures of cells, or the "bars" of a frame of counts."""

    def draw() -> "Figure":
        from jaxdsa._reports import plots  # Matplotlib is slow to import

        plot = plots.stacked_bars if kind == "bars" else plots.PLOTS[kind]
        return plot(data, **options)

    return draw


def about(record: StudyRecord) -> Section:
    study, setting = record.study, record.environment
    versions = ", ".join(f"{name} {version}" for name, version in setting["versions"].items())
    text = (
        f"{counted(len(study['rows']), 'row')} of {counted(study['repeats'], 'repeat')}, seed "
        f"{study['seed']}, in {study['dtype']}, on {', '.join(setting['devices'])}. "
        f"Versions: {versions}."
    )
    return Section("study", "The study", (text,))


def settings(record: StudyRecord, cells: list[Cell]) -> Section:
    table = Table(analysis.settings(record, cells), keys=2)
    return Section("settings", "Settings, boxes and versions", table=table)


def digits_for(samples: list[list[np.ndarray]]) -> int:
    """Count the digits that tell apart, in each list, means that differ by more than their SDs."""
    pairs = []
    for rivals in samples:
        moments = (inference.moments(values)[:2] for values in rivals if len(values))
        ordered = sorted((mean, np.nan_to_num(sd)) for mean, sd in moments if np.isfinite(mean))
        pairs += [
            (low, high)
            for (low, first), (high, second) in itertools.pairwise(ordered)
            if high - low > max(min(first, second), _ROUNDING * abs(high))
        ]
    for digits in range(3, _MOST_DIGITS):
        if all(f"{low:.{digits - 1}e}" != f"{high:.{digits - 1}e}" for low, high in pairs):
            return digits
    return _MOST_DIGITS


def summary(cells: list[Cell]) -> Section:
    note = (
        "The final values, with the mean's 95% Student interval. A success reaches the function's "
        "target, and the evaluations to it are the mean over the successes."
    )
    frame = analysis.summary(cells)
    unneeded = ["infeasible"] * (not any(cell.constrained for cell in cells))
    unneeded += ["mean_error"] * all(not cell.minimum for cell in cells)
    unneeded += ["ert"] * (not frame["success_rate"].any())
    samples = [[c.values[c.feasible] for c in rivals] for rivals in by_problem(cells).values()]
    table = _keyed(frame.drop(columns=unneeded), digits_for(samples))
    return Section("summary", "Summary", (note,), table)


def ranks(cells: list[Cell]) -> Iterator[Section]:
    if len(by_algorithm(cells)) > 1:
        note = (
            "Algorithms are ranked on each problem by their median; 1 is the best, and medians "
            "within the target tie."
        )
        table = _keyed(analysis.ranks(cells))
        draw = drawing("ranks", cells) if "mean_rank" in table.frame else None
        yield Section("ranks", "Friedman ranks", (note,), table, draw)


def shift_check(cells: list[Cell]) -> Iterator[Section]:
    ratios = analysis.shift_ratios(cells)
    if len(ratios):
        note = (
            "The median error with the optimum moved, over that with it in place; errors below "
            f"{analysis.SMALLEST_ERROR:g} count as that. Near 1, an algorithm does not care where "
            "the optimum lies. Far above 1, it is drawn to the origin or the box's centre."
        )
        overall = Table(analysis.shift_ratio_by_algorithm(ratios))
        yield Section("shift", "Shift check", (note,), overall)
        yield Section("shift-by-function", "Shift check, function by function", (), _keyed(ratios))


def _pages(cells: list[Cell]) -> Iterator[tuple[str, list[Cell]]]:
    """Group the problems of each condition, a figure's worth at a time."""
    for condition, own in by_condition(cells).items():
        problems = list(by_problem(own).values())
        size = min(_PANELS_PER_FIGURE, max(1, _ROWS_PER_FIGURE // len(problems[0])))
        for start in range(0, len(problems), size):
            yield condition, [cell for rivals in problems[start : start + size] for cell in rivals]


def figures(
    cells: list[Cell], name: str, title: str, note: str, kind: str, **options: str
) -> Iterator[Section]:
    """Draw a panel for each problem. A study too large to leaf through gets the first few."""
    pages, count = list(_pages(cells)), len(by_problem(cells))
    large = count > _MOST_PROBLEMS_DRAWN or len(cells) > _MOST_ROWS_DRAWN
    if large and len(pages) > _FIGURES_OF_LARGE_STUDY:
        pages = pages[:_FIGURES_OF_LARGE_STUDY]
        shown = sum(len(by_problem(page)) for _, page in pages)
        note += (
            f" These are the first {shown} of {count:,} problems; "
            f'load_results(folder).plot("{kind}", dim=..., function=...) draws any.'
        )
    for number, (condition, page) in enumerate(pages, start=1):
        notes, draw = (note,) if number == 1 else (), drawing(kind, page, **options)
        yield Section(f"{name}-{number}", f"{title}: {condition}", notes, draw=draw)


def plots(cells: list[Cell]) -> Iterator[Section]:
    note = (
        "The share of 51 targets reached, from 100 down to 1e-8 above each function's minimum. "
        "Where that is unknown, 0 or the lowest value found stands for it."
    )
    yield Section("targets", "Targets reached", (note,), draw=drawing("targets", cells))
    note = (
        "Medians, within their quartiles. A curve that falls far below the rest leaves the panel."
    )
    yield from figures(cells, "convergence", "Convergence", note, "convergence")
    note = (
        "The final median, quartiles, and whiskers of up to 1.5 times the box. What lies far below "
        "the rest is drawn at the foot of the axis, where an arrow gives its median."
    )
    yield from figures(cells, "box", "Box plots", note, "box")


def comparisons(cells: list[Cell], baseline: str) -> Iterator[Section]:
    count = len(by_algorithm(cells))
    for test in analysis.TESTS if count > 1 else ():
        note = (
            f"Two-sided Wilcoxon {test} tests at 5%, with Holm's correction within each problem. "
            "The chance that a run ends better than one of the other is Vargha and Delaney's A12."
        )
        against = baseline if count > _MOST_FOR_ALL_PAIRS else None
        if contests := analysis.contests(cells, against, test):
            table = _keyed(analysis.as_frame(contests, cells).drop(columns="repeats_needed"))
            notes = note, *too_few_repeats(contests, test)
            yield Section(test, f"Comparisons: {test}", notes, table)
