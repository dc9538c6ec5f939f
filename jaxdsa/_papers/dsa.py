"""The DSA paper's study, and its tables and figures, beside ours."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from jaxdsa import functions
from jaxdsa._display.figures import Figure
from jaxdsa._papers import paper
from jaxdsa._reports import analysis, plots
from jaxdsa._reports.cells import PROBLEM_COLUMNS, Cell, ProblemKey, by_problem, where
from jaxdsa._reports.sections import Opening, Section
from jaxdsa._reports.tables import Table
from jaxdsa._studies.plan import Plan, Row

_BASELINES = ["pso", "ga", "abc"]
_ADAPTIVE = "adaptive-dsa"
_FIGURES = {7: "sphere", 8: "step", 9: "quartic-noise", 10: "rosenbrock"}
_LOOPS_DRAWN = 50
_WORDS = {"-": "best", "0": "level", "1": "worse"}
"""The words for the marks that the paper prints."""
DSA_CONDITIONS = ((10, 10, 10_000), (30, 10, 10_000), (30, 10, 20_000), (30, 20, 20_000))
"""Dimension, population and budget of Tables 2 to 5."""
PAPER_BUDGET = "dsa-paper-budget"
_CHARGED_PER_DOLPHIN = 3
"""DSA's results come near the printed ones if a dolphin is charged 3 of its 10 calls a loop."""


def _loops(row: Row) -> int | None:
    allowed = row.max_evals // (_CHARGED_PER_DOLPHIN * row.algorithm.size(row.dim))
    return allowed if row.contender.label == PAPER_BUDGET else None


def _blocks(grid: paper.Grid) -> list[Plan]:
    algorithms = ["dsa", {"name": "dsa", "label": PAPER_BUDGET}, "pso", "ga", "abc", "adaptive-dsa"]
    names = functions.names()[:10]
    return [grid(algorithms, names, *condition, bounds=(-100, 100)) for condition in DSA_CONDITIONS]


def _by_algorithm(table: pd.DataFrame, column: str) -> pd.DataFrame:
    wide = table.pivot(index=PROBLEM_COLUMNS, columns="algorithm", values=column)
    return wide.reindex(pd.MultiIndex.from_frame(table[PROBLEM_COLUMNS].drop_duplicates()))


def _standings(rivals: list[Cell], names: list[str]) -> list[str]:
    samples = [where(rivals, algorithm=name)[0].values for name in names]
    best = min(samples, key=lambda values: values.mean())

    # The best is the one with the lowest mean, so any that differs from it counts as worse.
    others = (paper.standing(values, best).replace("better", "worse") for values in samples)
    return ["best" if own is best else word for own, word in zip(samples, others, strict=True)]


def _tests(problems: dict[ProblemKey, list[Cell]], marks: pd.DataFrame) -> Table:
    """Tabulate each function's printed standings beside ours at the two budgets."""
    names, lines, starred = ["dsa", *_BASELINES], [], []
    for key, printed in marks[names].map(_WORDS.get).iterrows():
        rivals = problems[ProblemKey(*key)]
        lines.append([key[0], "printed", *printed])
        starred.append([False] * len(lines[-1]))
        for cell in where(rivals, algorithm=["dsa", PAPER_BUDGET]):
            ours = _standings(rivals, [cell.algorithm, *_BASELINES])
            lines.append([key[0], f"here, with {cell.title}", *ours])
            starred.append([False, False, *(printed == ours)])
    frame = pd.DataFrame(lines, columns=["function", "source", *names])
    return Table(frame, keys=2, marked=np.array(starred))


def _convergence(rivals: list[Cell]) -> Figure:
    rivals = [cell for cell in rivals if cell.algorithm != _ADAPTIVE]
    figure, (by_loop, by_evaluation) = plots.panels(2, rivals)
    plots.draw_bands(by_loop, rivals, "nit", _LOOPS_DRAWN)
    plots.draw_bands(by_evaluation, rivals)
    return figure


def _falls_fastest(rivals: list[Cell]) -> bool:
    def fall(name: str) -> float:
        (cell,) = where(rivals, algorithm=name)
        before, after = np.median(cell.curves("best", "nit", np.array([25, _LOOPS_DRAWN])), axis=0)
        return before / after

    return fall("dsa") > max(map(fall, _BASELINES))


def _notes(cells: list[Cell], ours: pd.DataFrame, printed: pd.DataFrame) -> Iterator[str]:
    yield from paper.on_too_few_repeats(cells)

    def wins(means: pd.DataFrame, name: str) -> int:
        return int((means[name] < means[_BASELINES].min(axis=1)).sum())

    yield (
        f"As printed, DSA beats PSO, GA and ABC in {wins(printed, 'dsa')} of {len(printed)} cells. "
        f"Here it does so in {wins(ours, 'dsa')} at the stated budget, and in "
        f"{wins(ours, PAPER_BUDGET)} at the larger one. That budget charges each dolphin 3 calls a "
        f"loop, where it makes 10, and its rows are named {PAPER_BUDGET}. Whether the authors "
        "counted so is an inference: their code is not public."
    )
    drawn = [by_problem(cells)[ProblemKey(name, *DSA_CONDITIONS[0])] for name in _FIGURES.values()]
    yield (
        f"The paper has DSA converging fastest by loop 25 (Figs. 7-10). Here, from loop 25 to "
        f"{_LOOPS_DRAWN}, its median falls by the largest factor on "
        f"{sum(map(_falls_fastest, drawn))} of those {len(drawn)} functions."
    )
    yield (
        f"{_ADAPTIVE} is not the paper's. With every evaluation counted, its mean is below the "
        f"best printed mean in {int((ours[_ADAPTIVE] < printed.min(axis=1)).sum())} of "
        f"{len(printed)} cells."
    )


def _sections(cells: list[Cell]) -> Iterator[Section]:
    figures, citation = paper.printed_figures("dsa")
    printed, marks = _by_algorithm(figures, "mean"), _by_algorithm(figures, "mark")
    ours = _by_algorithm(analysis.summary(cells), "mean").loc[printed.index]
    generous = where(cells, algorithm=PAPER_BUDGET)
    excess = max(cell.outcome["nfev"].max() / cell.facts["max_evals"] for cell in generous)
    pairs = {
        "DSA (stated budget)": (ours["dsa"], printed["dsa"]),
        f"DSA ({excess:.1f}× budget)": (ours[PAPER_BUDGET], printed["dsa"]),
    } | {name.upper(): (ours[name], printed[name]) for name in _BASELINES}
    yield paper.findings(pairs, [*_notes(cells, ours, printed), citation])

    means = {"dsa": ours["dsa"], PAPER_BUDGET: ours[PAPER_BUDGET], "printed dsa": printed["dsa"]}
    beside = {"dsa": "printed dsa", PAPER_BUDGET: "printed dsa"}
    for name in _BASELINES:
        means |= {name: ours[name], f"printed {name}": printed[name]}
        beside[name] = f"printed {name}"
    means[_ADAPTIVE] = ours[_ADAPTIVE]
    note = (
        "Means of the best values. Ours are starred where they are within a factor of "
        f"{paper.FACTOR} of the printed ones. {_ADAPTIVE} is not the paper's algorithm."
    )
    problems, levels = by_problem(cells), PROBLEM_COLUMNS[1:]
    for number, condition in enumerate(DSA_CONDITIONS, start=2):
        frame = pd.DataFrame(means).xs(condition, level=levels).reset_index()
        title = f"Table {number}: {ProblemKey('', *condition).condition}"
        table = paper.with_matches_starred(frame, beside)
        yield Section(f"table-{number}", title, (note,) if number == 2 else (), table)
    note = (
        "The best has the lowest mean. The others are worse where they differ from it, and level "
        "where they do not. Ours is SciPy's two-sided Wilcoxon rank-sum test (mannwhitneyu) at 5%, "
        "uncorrected, and is starred where it agrees with the paper."
    )
    for number, condition in enumerate(DSA_CONDITIONS, start=6):
        table = _tests(problems, marks.xs(condition, level=levels, drop_level=False))
        title = f"Table {number}: {ProblemKey('', *condition).condition}"
        yield Section(f"table-{number}", title, (note,) if number == 6 else (), table)
    for number, function in _FIGURES.items():
        draw = partial(_convergence, problems[ProblemKey(function, *DSA_CONDITIONS[0])])
        title = f"Fig. {number}: {function}, by loop as in the paper, and by evaluation"
        yield Section(f"fig-{number}", title, draw=draw)


_OPENING = Opening("The Dolphin Swarm Algorithm: the paper's study, run again", _sections)
PAPER = paper.Paper("dsa", 20, _blocks, _OPENING, _loops)
