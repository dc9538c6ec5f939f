"""A report's first section: who won, how surely, and what a reader must know."""

import collections
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxdsa._reports import analysis, inference
from jaxdsa._reports.cells import NOISE_MARGIN, Cell, by_problem, titles_in, where
from jaxdsa._reports.sections import Drawing, Section, counted, drawing, listed, too_few_repeats
from jaxdsa._reports.tables import Table
from jaxdsa._studies.record import StudyRecord

_COLUMNS = {"wins": "better", "ties": "no difference", "losses": "worse"}


def _finishes(cells: list[Cell]) -> pd.DataFrame:
    """Count the problems on which each algorithm's median is the best, the worst or neither."""
    places = analysis.places(cells)
    best = places == places.min(axis=1, keepdims=True)
    worst = (places == places.max(axis=1, keepdims=True)) & ~best
    parts = {"best, or tied for it": best, "in between": ~best & ~worst, "worst": worst}
    counts = {name: part.sum(axis=0) for name, part in parts.items()}
    return pd.DataFrame(counts, index=list(titles_in(cells)))


def _successes(cells: list[Cell]) -> pd.DataFrame:
    """Count the runs that reached each function's target, and those that did not."""
    judged = [cell for cell in cells if cell.target is not None]
    lines = [(one.problem.function, one.succeeded.sum(), (~one.succeeded).sum()) for one in judged]
    frame = pd.DataFrame(lines, columns=["function", "reached the target", "did not"])
    return frame.groupby("function", sort=False).sum()


def _without_ranks(cells: list[Cell]) -> str:
    (name, *others), (reached, missed) = titles_in(cells).values(), _successes(cells).sum()
    if others:
        return "No problem has been run by every algorithm, so they cannot be ranked."
    if reached + missed:
        return f"{name} reached the target in {reached:,} of {counted(reached + missed, 'run')}."
    return f"{name} is the only algorithm and there is no target, so there is nothing to judge by."


def _how_surely(cells: list[Cell], ranks: pd.DataFrame) -> str:
    """Say whether the first of `ranks` leads those behind it by more than chance would give."""
    top, titles = ranks.iloc[0], titles_in(cells)
    lead = ranks["mean_rank"] - top["mean_rank"]
    behind, scope = ranks["algorithm"][lead > 0].tolist(), "Across problems, the"
    if top["problems"] == 1:
        (shared,) = (own for own in by_problem(cells).values() if len(own) == len(ranks))
        contests = analysis.contests(shared, top["algorithm"])
        if too_few_repeats(contests, "rank-sum"):
            return "There are too few repeats to tell whether that is chance."
        beaten = {one.first.algorithm for one in contests if one.verdict == "worse"}
        close, scope = [name for name in behind if name not in beaten], "The"
    elif top["problems"] < (needed := inference.problems_needed(len(ranks))):
        return f"To tell whether such a lead holds across problems takes at least {needed} of them."
    elif top["friedman_p"] < inference.LEVEL:
        close = ranks["algorithm"][(lead > 0) & (lead <= top["critical_difference"])].tolist()
    else:
        close = behind
    if close:
        names = listed([titles[name] for name in close])
        return f"{scope} lead over {names} could be chance: it is not significant at 5%."
    return f"{scope} lead over all the others is significant at 5%."


def _lead_in_words(cells: list[Cell], ranks: pd.DataFrame) -> str:
    top, titles = ranks.iloc[0], titles_in(cells)
    if len(ranks) < 2 or not top["problems"]:
        return _without_ranks(cells)
    leaders = ranks["algorithm"][ranks["mean_rank"] == top["mean_rank"]].map(titles).tolist()
    problems = counted(top["problems"], "problem")
    if len(leaders) == len(ranks):
        return f"No algorithm leads: all have the same mean rank over {problems}."
    if len(leaders) > 1:
        words = f"{listed(leaders)} share the first place over {problems}."
    elif top["problems"] == 1:
        words = f"{leaders[0]} did best: it has the best median result."
    else:
        firsts = _finishes(cells).loc[top["algorithm"]].iloc[0]
        words = (
            f"{leaders[0]} did best, with a mean rank of {top['mean_rank']:.2f}. It has the best "
            f"median result, alone or tied, on {firsts} of the {problems}."
        )
    return f"{words} {_how_surely(cells, ranks)}"


def _picture(cells: list[Cell], ranks: pd.DataFrame) -> Drawing:
    if len(ranks) > 1 and ranks["problems"].iloc[0] > 1:
        counts = _finishes(cells).loc[ranks["algorithm"]].rename(index=titles_in(cells))
        title = "How each algorithm's median placed"
        return drawing("bars", counts, title=title, across="problems")
    if len(ranks) == 1 and len(successes := _successes(cells)):
        return drawing("bars", successes, title="Successes on each function", across="runs")
    return drawing("box", max(by_problem(cells).values(), key=len))


def _table(cells: list[Cell], ranks: pd.DataFrame, contests: list[analysis.Contest]) -> Table:
    decided = [contest for contest in contests if contest.verdict != analysis.TOO_FEW]
    counts = collections.Counter((contest.first.algorithm, contest.verdict) for contest in decided)
    tested = {name for name, _ in counts}
    constrained, lines = any(cell.constrained for cell in cells), []
    for name, rank in zip(ranks["algorithm"], ranks["mean_rank"], strict=True):
        own = where(cells, algorithm=name)
        judged = [cell.succeeded for cell in own if cell.target is not None]
        line = {"algorithm": name, "mean_rank": rank if len(ranks) > 1 else np.nan}
        for column, outcome in _COLUMNS.items():
            line[column] = counts[name, outcome] if name in tested else np.nan
        line["success_rate"] = np.concatenate(judged).mean() if judged else np.nan
        line["infeasible"] = sum((~cell.feasible).sum() for cell in own) if constrained else np.nan
        lines.append(line)
    return Table(pd.DataFrame(lines).dropna(axis="columns", how="all"))


def _cautions(cells: list[Cell]) -> Iterator[str]:
    if infeasible := sum(int((~cell.feasible).sum()) for cell in cells):
        yield (
            f"{counted(infeasible, 'run')} found no feasible point. Such runs rank last, and means "
            "leave them out."
        )
    if noisy := list({cell.problem.function: None for cell in cells if cell.has_fresh_draws}):
        yield (
            f"On {listed(noisy)}, a run's value is the mean of fresh draws at its final point. It "
            f"succeeds only if that clears the target by {NOISE_MARGIN} standard errors."
        )


def verdict(record: StudyRecord, cells: list[Cell], caveats: list[str], baseline: str) -> Section:
    ranks, titles = analysis.ranks(cells), titles_in(cells)
    contests = analysis.contests(cells, baseline)
    lead = _lead_in_words(cells, ranks)
    if record.missing_runs:
        lead = f"The study is unfinished: {record.missing_runs:,} runs are missing. So far: {lead}"
    paragraphs = [lead, *too_few_repeats(contests, "rank-sum"), *_cautions(cells), *caveats]
    table = _table(cells, ranks, contests)
    if "wins" in table.frame:
        paragraphs.append(
            f"Wins, ties and losses are each algorithm's against {titles[baseline]}, one for each "
            "problem, by rank-sum tests at 5% with Holm's correction."
        )
    return Section("verdict", "Verdict", tuple(paragraphs), table, _picture(cells, ranks))
