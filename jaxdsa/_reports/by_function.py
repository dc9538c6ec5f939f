"""The tables that papers print: a column for each algorithm, and a caption that stands alone."""

import collections
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from jaxdsa._reports import analysis, inference
from jaxdsa._reports.cells import Cell, by_algorithm, by_condition, by_problem
from jaxdsa._reports.sections import Section, counted, digits_for, listed, span, too_few_repeats
from jaxdsa._reports.tables import Table, number_format

_SIGNS = {"better": "+", "no difference": "=", "worse": "-", analysis.TOO_FEW: "?"}
_COST_DIGITS = 7
"""Papers on design problems compare costs in so many digits, as in 1.724852."""
_MOST_CONDITIONS_APART = 12


def _section(name: str, title: str, table: Table, cells: list[Cell]) -> Section:
    """Make a table's section, and add the conditions of its runs to its caption."""
    note = table.caption
    # No search takes gradients under noise.
    sloped = (cell for cell in cells if cell.facts.get("gradient") and not cell.facts.get("noisy"))
    if names := list(dict.fromkeys(cell.problem.function for cell in sloped)):
        givers = listed(names, len(names))
        note += f" Gradients were given by {givers}; only adaptive-dsa uses them."
    dims, populations, budgets = zip(*(cell.problem[1:] for cell in cells), strict=True)
    population = f", population {span(populations)}" if all(populations) else ""
    repeats = span(len(cell.values) for cell in cells)
    caption = (
        f"{note} Dimension {span(dims)}{population}, a budget of {span(budgets)} evaluations, and "
        f"{repeats} repeat{'s' * (repeats != '1')}."
    )
    return Section(name, title, (note,), table._replace(caption=caption))


def _for_each_condition(
    name: str, title: str, tabulate: Callable[[list[Cell]], Table], cells: list[Cell]
) -> Iterator[Section]:
    """Make a section for each condition. Constrained problems, which differ in D, share one."""
    plain = [cell for cell in cells if not cell.constrained]
    groups = by_condition(plain)
    if len(groups) > _MOST_CONDITIONS_APART:
        groups = {"all conditions": plain}
    if len(plain) < len(cells):
        groups["constrained problems"] = [cell for cell in cells if cell.constrained]
    said = set[tuple[str, ...]]()
    for number, (condition, own) in enumerate(groups.items(), start=1):
        section = _section(f"{name}-{number}", f"{title}: {condition}", tabulate(own), own)
        yield section._replace(paragraphs=()) if section.paragraphs in said else section
        said.add(section.paragraphs)


def _laid_out(
    cells: list[Cell], text: Callable[[Cell], str], bold: set[Cell], last: list[str], caption: str
) -> Table:
    """Lay each cell's text out by function and algorithm, above the row `last` unless it is empty.

    Where there are several conditions, each function is named with its own.
    """
    names, several = list(by_algorithm(cells)), len(by_condition(cells)) > 1
    rows, mask = [], []
    for problem, rivals in by_problem(cells).items():
        found = {cell.algorithm: cell for cell in rivals}
        label = f"{problem.function} ({problem.condition})" if several else problem.function
        rows.append([label, *(text(found[name]) if name in found else "" for name in names)])
        mask.append([False, *(found.get(name) in bold for name in names)])
    if last:
        rows.append(last)
        mask.append([False] * len(last))
    frame = pd.DataFrame(rows, columns=["function", *names])
    return Table(frame, marked=np.array(mask), caption=caption)


def _best(rivals: list[Cell]) -> list[Cell]:
    """Find the cells with the fewest infeasible runs, then the best mean. Successes tie."""

    def standing(cell: Cell) -> tuple[float, float]:
        mean = inference.moments(cell.values[cell.feasible])[0]
        return 1 - cell.feasible.mean(), mean if cell.target is None else max(mean, cell.target)

    standings = {cell: standing(cell) for cell in rivals if np.isfinite(standing(cell)[1])}
    best = min(standings.values(), default=None)
    return [cell for cell in standings if standings[cell] == best]


def _sample(cell: Cell) -> np.ndarray:
    """Give the errors of a cell's feasible runs, or their costs where there are constraints."""
    return (cell.sign * cell.values if cell.constrained else cell.shown(cell.values))[cell.feasible]


def _formats(cells: list[Cell], fewest_digits: int) -> dict[Cell, tuple[str, str]]:
    """Choose one format for all these cells' means, and one for their SDs."""
    samples = [[_sample(cell) for cell in rivals] for rivals in by_problem(cells).values()]
    moments = np.reshape([inference.moments(_sample(cell)) for cell in cells], (-1, 3))
    digits = max(fewest_digits, digits_for(samples))
    formats = number_format(moments[:, 0], digits), number_format(moments[:, 1], 2)
    return dict.fromkeys(cells, formats)


def _note_on_means(cells: list[Cell], contests: list[analysis.Contest]) -> str:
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
    note += " The best is highlighted." * (len(by_algorithm(cells)) > 1)
    if contests:
        note += (
            " A sign says that an algorithm is better than (+), level with (=) or worse than (-) "
            f"{contests[0].second.title}, by a two-sided Wilcoxon rank-sum test at 5% with Holm's "
            "correction."
        )
        note += " Runs within the target tie." * any(cell.target is not None for cell in cells)
    return " ".join([note, *(f"(?) {words}" for words in too_few_repeats(contests, "rank-sum"))])


def means_table(cells: list[Cell], baseline: str) -> Table:
    """Tabulate the mean (SD) of the feasible runs, with a sign for the test against `baseline`."""
    problems, names = by_problem(cells), by_algorithm(cells)
    formats = _formats([cell for cell in cells if not cell.constrained], 3)
    for rivals in problems.values():
        formats |= _formats([cell for cell in rivals if cell.constrained], _COST_DIGITS)
    contests = analysis.contests(cells, baseline)
    signs = {contest.first: _SIGNS[contest.verdict] for contest in contests}

    def text(cell: Cell) -> str:
        (mean, sd, _), infeasible = inference.moments(_sample(cell)), int((~cell.feasible).sum())
        mean_format, sd_format = formats[cell]
        words = [format(mean + 0.0, mean_format)] if cell.feasible.any() else []
        words += [f"({sd:{sd_format}})"] * (not np.isnan(sd))
        words += [f"[{infeasible} infeasible]"] * bool(infeasible)
        return " ".join([*words, signs[cell]] if cell in signs else words)

    counts = collections.Counter((cell.algorithm, sign) for cell, sign in signs.items())
    totals = ["/".join(str(counts[name, sign]) for sign in "+=-") for name in names]
    totals = ["" if total == "0/0/0" else total for total in totals]
    best = {cell for rivals in problems.values() if len(rivals) > 1 for cell in _best(rivals)}
    last = ["wins/ties/losses", *totals] if any(totals) else []
    return _laid_out(cells, text, best, last, _note_on_means(cells, contests))


def means(cells: list[Cell], baseline: str) -> Iterator[Section]:
    return _for_each_condition("means", "Results", partial(means_table, baseline=baseline), cells)


def _seconds_table(cells: list[Cell]) -> Table:
    """Tabulate the mean seconds of a run, and in the last row the seconds of compilation."""

    def text(times: np.ndarray, total: Callable[[np.ndarray], float]) -> str:
        known = times[~np.isnan(times)]
        return format(total(known), number_format(total(known))) if len(known) else ""

    last = ["all compilation"]
    for own in by_algorithm(cells).values():
        last.append(text(np.concatenate([cell.timed("compile_seconds") for cell in own]), np.sum))
    note = (
        "The mean seconds of a run, with compilation apart. Runs in one batch share its time "
        "equally, so a run made alone can take longer."
    )
    if untimed := sum(int(np.isnan(cell.timed("seconds")).sum()) for cell in cells):
        note += f" This leaves out {counted(untimed, 'run')} stored without a time."
    return _laid_out(cells, lambda cell: text(cell.timed("seconds"), np.mean), set(), last, note)


def _running_times_table(cells: list[Cell]) -> Table:
    """Tabulate the expected running time and the share of successes."""
    times = {cell: analysis.expected_running_time(cell) for cell in cells}

    def text(cell: Cell) -> str:
        successes = cell.succeeded.sum()
        return f"{times[cell]:,.0f} ({successes}/{len(cell.values)})" if successes else "never"

    best = set()
    for rivals in by_problem(cells).values():
        shortest = min(times[cell] for cell in rivals)
        best |= {cell for cell in rivals if len(rivals) > 1 and times[cell] == shortest < np.inf}
    note = (
        "The evaluations that all runs spent before reaching the target, over the number that "
        "reached it. The successes and the runs are in brackets."
    )
    return _laid_out(cells, text, best, [], note)


def times(cells: list[Cell]) -> Iterator[Section]:
    """Give the expected running times where there is a target, and the seconds if any are known."""
    judged = [cell for cell in cells if cell.target is not None]
    title = "Expected running time"
    yield from _for_each_condition("running-time", title, _running_times_table, judged)
    if not all(np.isnan(cell.timed("seconds")).all() for cell in cells):
        yield from _for_each_condition("seconds", "Seconds", _seconds_table, cells)


def _note_on_designs(rivals: list[Cell], designs: pd.DataFrame) -> str:
    first = rivals[0]
    note = (
        f"The costs on {first.problem.function}, and the variables (x) and constraint values of "
        "each algorithm's best run. Inequalities (g) are met at or below 0"
    )
    tolerance = first.facts.get("equality_tolerance")
    note += ", and equalities (h) within their tolerance of 0." if tolerance else "."
    if first.minimum is not None:
        note += f" The best known cost is {first.sign * first.minimum + 0.0:.10g}."
    if not all(cell.feasible.any() for cell in rivals):
        note += " Where no run was feasible, the one with the least violation is shown."
    if designs.filter(regex="^[gh]").isna().all(axis="columns").any():
        note += " Some runs, such as those stored by an earlier jaxdsa, have no constraint values."
    return note


def _design_table(rivals: list[Cell]) -> Table:
    """Tabulate each algorithm's costs, then the variables and constraints of its best run."""
    summary, designs = analysis.summary(rivals), analysis.designs(rivals).loc[:, "best":]
    if not designs["violation"].any():
        designs = designs.drop(columns="violation")
    summary["runs"] -= summary["infeasible"]
    names = {"runs": "feasible runs", "worst": "worst cost", "mean": "mean cost", "sd": "SD"}
    exact = summary[list(names)].join(designs).rename(columns=names | {"best": "best cost"}).T

    def text(name: str, value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        is_rough = name in ("SD", "violation") or name[0] in "gh"
        digits = 3 if is_rough else _COST_DIGITS
        return "" if np.isnan(value) else f"{value + 0.0:.{digits}g}"

    columns = ["quantity", *(cell.algorithm for cell in rivals)]
    lines = [(name, *values) for name, values in zip(exact.index, exact.to_numpy(), strict=True)]
    texts = [(name, *(text(name, value) for value in values)) for name, *values in lines]
    frame, exact = pd.DataFrame(texts, columns=columns), pd.DataFrame(lines, columns=columns)
    return Table(frame, exact=exact, caption=_note_on_designs(rivals, designs))


def best_designs(cells: list[Cell]) -> Iterator[Section]:
    problems = by_problem([cell for cell in cells if cell.constrained])
    for number, (problem, rivals) in enumerate(problems.items(), start=1):
        title = f"Best designs: {problem.function}, {problem.condition}"
        yield _section(f"design-{number}", title, _design_table(rivals), rivals)
