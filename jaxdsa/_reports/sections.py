"""What a report says about any study."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxdsa._reports import analysis, by_function, designs, frames
from jaxdsa._reports.cells import (
    ROW_COLUMNS,
    Cell,
    algorithms_in,
    by_condition,
    by_problem,
    titles_in,
)
from jaxdsa._reports.tables import Table
from jaxdsa._reports.wording import conditions, counted, gradients_given, too_few_repeats
from jaxdsa._studies.record import StudyRecord

if TYPE_CHECKING:
    from jaxdsa._reports.canvas import Figure

_PANELS_PER_FIGURE = 12
_MOST_FOR_ALL_PAIRS = 8
_ROWS_PER_FIGURE = 300
_MOST_PROBLEMS_DRAWN, _MOST_ROWS_DRAWN = 96, 800
_FIGURES_OF_LARGE_STUDY = 2
_MOST_CONDITIONS_APART = 12


class Section(NamedTuple):
    name: str
    """The name of the section's files."""
    title: str
    paragraphs: tuple[str, ...] = ()
    table: Table | None = None
    draw: Callable[[], "Figure"] | None = None


def without_blank_columns(table: pd.DataFrame) -> pd.DataFrame:
    return table.dropna(axis="columns", how="all")


def _keyed(frame: pd.DataFrame, digits: int = 3) -> Table:
    """A table whose first columns name a row of the study, or a pair of them."""
    frame = without_blank_columns(frame)
    return Table(frame, int(frame.columns.isin([*ROW_COLUMNS, "other"]).sum()), digits)


def drawn(kind: str, cells: list[Cell], **options: str) -> "Figure":
    from jaxdsa._reports.plots import PLOTS  # Matplotlib is slow to import

    return PLOTS[kind](cells, **options)


def drawn_bars(counts: pd.DataFrame, title: str, across: str) -> "Figure":
    from jaxdsa._reports.plots import stacked_bars  # Matplotlib is slow to import

    return stacked_bars(counts, title, across)


def about(record: StudyRecord) -> Section:
    study, setting = record.study, record.environment
    versions = ", ".join(f"{name} {version}" for name, version in setting["versions"].items())
    text = (
        f"{counted(len(study['rows']), 'row')} of {counted(study['repeats'], 'repeat')}, seed "
        f"{study['seed']}, in {study['dtype']}, on {', '.join(setting['devices'])}. "
        f"Versions: {versions}."
    )
    return Section("study", "The study", (text,))


def settings_frame(record: StudyRecord, cells: list[Cell]) -> pd.DataFrame:
    study = {key: record.study[key] for key in ("repeats", "seed", "dtype")}
    study["budgets"] = ", ".join(dict.fromkeys(str(cell.problem.max_evals) for cell in cells))
    study["devices"] = ", ".join(record.environment["devices"])
    return frames.settings_frame(cells, {"study": study, "version": record.environment["versions"]})


def settings(record: StudyRecord, cells: list[Cell]) -> Section:
    table = Table(settings_frame(record, cells), keys=2)
    return Section("settings", "Settings, boxes and versions", table=table)


def _for_paper(name: str, title: str, note: str, table: Table, cells: list[Cell]) -> Section:
    """A section whose table has a caption that stands alone."""
    note = " ".join([note, *gradients_given(cells)])
    return Section(name, title, (note,), table._replace(caption=f"{note} {conditions(cells)}"))


def _for_each_condition(
    cells: list[Cell],
    name: str,
    title: str,
    note: Callable[[list[Cell]], str],
    table: Callable[[list[Cell]], Table],
) -> Iterator[Section]:
    """Make a section for each condition.

    Constrained problems, whose dimensions differ, share one.
    """
    plain = [cell for cell in cells if not cell.constrained]
    groups = by_condition(plain)
    if len(groups) > _MOST_CONDITIONS_APART:
        groups = {"all conditions": plain}
    if len(plain) < len(cells):
        groups["constrained problems"] = [cell for cell in cells if cell.constrained]
    said = set[tuple[str, ...]]()
    for number, (condition, own) in enumerate(groups.items(), start=1):
        section = _for_paper(
            f"{name}-{number}", f"{title}: {condition}", note(own), table(own), own
        )
        yield section._replace(paragraphs=()) if section.paragraphs in said else section
        said.add(section.paragraphs)


def _note_on_means(cells: list[Cell], baseline: str, title: str) -> str:
    unknown = dict.fromkeys(cell.problem.function for cell in cells if cell.minimum is None)
    note = "Mean (SD) of the final errors, measured from each function's optimum."
    if cells[0].constrained:
        note = "Mean (SD) of the final costs of the feasible runs."
    elif all(cell.minimum is None for cell in cells):
        note = "Mean (SD) of the final values."
    elif unknown:
        note += f" Where that is unknown they are values: {', '.join(unknown)}."
    if maximized := dict.fromkeys(cell.problem.function for cell in cells if cell.sign < 0):
        note += f" These are maximized: {', '.join(maximized)}."
    note += " The best is highlighted." * (len(algorithms_in(cells)) > 1)
    if contests := list(analysis.contests(cells, baseline, "rank-sum")):
        note += (
            f" A sign says that an algorithm is better than (+), level with (=) or worse than (-) "
            f"{title}, by a two-sided Wilcoxon rank-sum test at 5% with Holm's correction."
        )
        note += " Runs within the target tie." * any(cell.target is not None for cell in cells)
    return " ".join([note, *(f"(?) {words}" for words in too_few_repeats(contests, "rank-sum"))])


def means(cells: list[Cell], baseline: str) -> Iterator[Section]:
    note = partial(_note_on_means, baseline=baseline, title=titles_in(cells)[baseline])
    table = partial(by_function.means, baseline=baseline)
    return _for_each_condition(cells, "means", "Results", note, table)


def best_designs(cells: list[Cell]) -> Iterator[Section]:
    problems = by_problem([cell for cell in cells if cell.constrained])
    for number, (problem, rivals) in enumerate(problems.items(), start=1):
        first = rivals[0]
        note = (
            f"The costs on {problem.function}, and the variables (x) and constraint values of each "
            "algorithm's best run. Inequalities (g) are met at or below 0"
        )
        tolerance = first.facts.get("equality_tolerance")
        note += ", and equalities (h) within their tolerance of 0." if tolerance else "."
        if first.minimum is not None:
            note += f" The best known cost is {first.sign * first.minimum + 0.0:.10g}."
        if not all(cell.feasible.any() for cell in rivals):
            note += " Where no run was feasible, the one with the least violation is shown."
        if any(map(designs.lacks_constraint_values, rivals)):
            note += (
                " Some runs, such as those stored by an earlier jaxdsa, have no constraint values."
            )
        title = f"Best designs: {problem.function}, {problem.condition}"
        yield _for_paper(f"design-{number}", title, note, designs.design_table(rivals), rivals)


def running_times(cells: list[Cell]) -> Iterator[Section]:
    note = (
        "The evaluations that all runs spent before reaching the target, over the number that "
        "reached it. The successes and the runs are in brackets."
    )
    judged = [cell for cell in cells if cell.target is not None]
    title, table = "Expected running time", by_function.running_times
    return _for_each_condition(judged, "running-time", title, lambda _: note, table)


def _note_on_seconds(cells: list[Cell]) -> str:
    untimed = sum(int(np.isnan(cell.timed("seconds")).sum()) for cell in cells)
    return (
        "The mean seconds of a run, with compilation apart. Runs in one batch share its time "
        "equally, so a run made alone can take longer."
    ) + f" This leaves out {counted(untimed, 'run')} stored without a time." * bool(untimed)


def seconds(cells: list[Cell]) -> Iterator[Section]:
    if not all(np.isnan(cell.timed("seconds")).all() for cell in cells):
        yield from _for_each_condition(
            cells, "seconds", "Seconds", _note_on_seconds, by_function.seconds
        )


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
    table = _keyed(frame.drop(columns=unneeded), by_function.digits_for(samples))
    return Section("summary", "Summary", (note,), table)


def ranks(cells: list[Cell]) -> Iterator[Section]:
    if len(algorithms_in(cells)) > 1:
        note = (
            "Algorithms are ranked on each problem by their median; 1 is the best, and medians "
            "within the target tie."
        )
        table = _keyed(analysis.ranks(cells))
        draw = partial(drawn, "ranks", cells) if "mean_rank" in table.frame else None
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
        notes, draw = (note,) if number == 1 else (), partial(drawn, kind, page, **options)
        yield Section(f"{name}-{number}", f"{title}: {condition}", notes, draw=draw)


def plots(cells: list[Cell]) -> Iterator[Section]:
    note = (
        "The share of 51 targets reached, from 100 down to 1e-8 above each function's minimum. "
        "Where that is unknown, 0 or the lowest value found stands for it."
    )
    yield Section("targets", "Targets reached", (note,), draw=partial(drawn, "targets", cells))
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
    count = len(algorithms_in(cells))
    for test in analysis.TESTS if count > 1 else ():
        note = (
            f"Two-sided Wilcoxon {test} tests at 5%, with Holm's correction within each problem. "
            "The chance that a run ends better than one of the other is Vargha and Delaney's A12."
        )
        against = baseline if count > _MOST_FOR_ALL_PAIRS else None
        contests = list(analysis.contests(cells, against, test))
        if contests:
            table = _keyed(analysis.as_frame(contests, cells).drop(columns="repeats_needed"))
            notes = note, *too_few_repeats(contests, test)
            yield Section(test, f"Comparisons: {test}", notes, table)
