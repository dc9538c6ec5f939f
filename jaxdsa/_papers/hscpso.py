"""The HSCPSO paper's study, and its tables and figures, beside ours."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxdsa._papers import paper
from jaxdsa._reports import analysis, inference
from jaxdsa._reports.cells import Cell, by_problem, where
from jaxdsa._reports.sections import Opening, Section, drawing, figures
from jaxdsa._reports.tables import Table
from jaxdsa._studies.plan import Plan

_RIVALS = ["cf-lpso", "cf-gpso", "fdr-pso", "fips", "cpso-h", "clpso"]
"""The rivals of Tables 4 to 7. C-PSO appears in Fig. 3 alone."""
_FIGURE_3 = ["sphere", "rosenbrock", "ackley", "griewank", "rastrigin"]
_BIASED = 10
"""A shift ratio so many times any rival's shows a pull toward the origin."""
_SUCCESS_MARGIN = 10
_KEYS = ["function", "algorithm"]
_MEANS = ["mean", "± interval", "printed mean", "printed ± interval"]
_ROBUSTNESS = ["success %", "printed success %", "evaluations", "printed evaluations"]


def _blocks(grid: paper.Grid) -> list[Plan]:
    one_coordinate = {"name": "hscpso", "label": "hscpso-coordinate", "mutation": "coordinate"}
    algorithms = [*_RIVALS, "hscpso", one_coordinate, "c-pso"]
    rosenbrock = {"name": "rosenbrock", "bounds": (-2.048, 2.048), "target": 3}
    ackley, rastrigin = {"name": "ackley", "target": 0.05}, {"name": "rastrigin", "target": 50}
    noncontinuous = {"name": "noncontinuous-rastrigin", "target": 2}
    plain = ["sphere", rosenbrock, ackley, "griewank", rastrigin, noncontinuous]
    turned = [entry | {"rotate": True} for entry in (ackley, rastrigin, noncontinuous, rosenbrock)]
    return [
        grid(algorithms, plain, 30, 30, 30_000, shift_check=True),
        grid(algorithms, turned, 30, 30, 60_000),
    ]


def _ours_and_printed(cells: list[Cell], printed: pd.DataFrame) -> pd.DataFrame:
    summary = analysis.summary(where(cells, centred=None))
    summary = summary[summary["algorithm"] != "c-pso"]
    ours = summary[[*_KEYS, "mean"]].assign(evaluations=summary["evals_to_target"])
    ours["± interval"] = (summary["ci_high"] - summary["ci_low"]) / 2
    ours["success %"] = 100 * summary["success_rate"]
    return ours.join(printed.set_index(_KEYS).add_prefix("printed "), on=_KEYS)


def _best_rival(rivals: list[Cell]) -> tuple[Cell, Cell]:
    """Pick HSCPSO's cell, and that of the paper's rival with the lowest mean."""
    others = where(rivals, algorithm=_RIVALS)
    return where(rivals, algorithm="hscpso")[0], min(others, key=lambda cell: cell.values.mean())


def _rank_sums(cells: list[Cell], table: pd.DataFrame) -> Table:
    printed = table[table["algorithm"] == "hscpso"].set_index("function")["printed h"]
    words, lines = {0: "no", 1: "yes"}, []
    for problem, rivals in by_problem(cells).items():
        own, rival = _best_rival(rivals)
        p_value, _ = inference.rank_sum(own.values, rival.values)
        lower = min(own, rival, key=lambda cell: cell.values.mean()).algorithm
        ours = paper.standing(own.values, rival.values)
        ours = ours if ours == analysis.TOO_FEW else words[ours != "level"]
        differ = ours, words.get(printed.get(problem.function), "")
        lines.append((problem.function, rival.algorithm, lower, p_value, *differ))
    columns = ["function", "best rival", "lower mean", "p_value", "they differ", "as printed"]
    frame = pd.DataFrame(lines, columns=columns)
    return paper.starred(frame, {"they differ": frame["they differ"] == frame["as printed"]})


def _against_clubs(cells: list[Cell]) -> pd.DataFrame:
    """Compare HSCPSO with C-PSO as Fig. 3 does, and again with the optima moved.

    The table is empty for a study without C-PSO.
    """
    lines = []
    for function in _FIGURE_3 + [f"shifted-{name}" for name in _FIGURE_3]:
        pair = where(cells, function=function, algorithm=["hscpso", "c-pso"])
        if len(pair) == 2:
            samples = [cell.values for cell in pair]
            lines.append((function, *map(np.mean, samples), paper.standing(*samples)))
    return pd.DataFrame(lines, columns=["function", "hscpso", "c-pso", "HSCPSO is"])


def _on_the_origin(cells: list[Cell], tests: pd.DataFrame) -> tuple[str, str]:
    """Say whether HSCPSO depends on where the optimum lies, and give the evidence."""
    led = tests["lower mean"] == "hscpso"
    moved, turned = (tests["function"].str.startswith(way) for way in ("shifted", "rotated"))
    ratios = analysis.shift_ratio_by_algorithm(analysis.shift_ratios(cells))
    ratios = ratios.set_index("algorithm")["geometric_mean"]
    own, highest = ratios["hscpso"], ratios[_RIVALS].max()
    conclusion = (
        "HSCPSO's results rest on the optimum lying at the origin, toward which its mutation pulls."
        if own > _BIASED * highest
        else "These runs do not show that HSCPSO depends on where the optimum lies."
    )
    return conclusion, (
        f"HSCPSO has the lowest mean on {led[~moved & ~turned].sum()} of the {moved.sum()} "
        f"unrotated functions as they stand, and on {led[moved].sum()} with the optimum moved. "
        f"The move multiplies its median errors by {own:.2g} on geometric average, and no rival's "
        f"by more than {highest:.2g}. For hscpso-coordinate, a reading in which the "
        f"mutation scales one coordinate, the factor is {ratios['hscpso-coordinate']:.2g}."
    )


def _on_clubs(figure: pd.DataFrame) -> str:
    moved = figure["function"].str.startswith("shifted")
    plain, shifted = (figure["HSCPSO is"][rows].tolist() for rows in (~moved, moved))
    if analysis.TOO_FEW in plain:
        return "There are too few repeats to test Fig. 3's lead over C-PSO."
    verdict = "reproduces" if plain.count("better") > len(plain) / 2 else "does not reproduce"
    return (
        f"Fig. 3's lead over C-PSO {verdict}: HSCPSO is better on {plain.count('better')} of its "
        f"{len(plain)} functions and worse on {plain.count('worse')}. With the optimum moved it is "
        f"better on {shifted.count('better')} and worse on {shifted.count('worse')}."
    )


def _on_table_5(table: pd.DataFrame) -> str:
    rows = table[table["function"].str.startswith("rotated")].dropna(subset="printed mean")
    names = rows["function"].unique().tolist()
    ours, printed = (
        rows.pivot(index="algorithm", columns="function", values=column)
        for column in ("mean", "printed mean")
    )
    counts = {
        order: int(paper.matches(ours[list(order)].to_numpy(), printed[names].to_numpy()).sum())
        for order in itertools.permutations(names)
    }
    best, labelled = max(counts, key=counts.__getitem__), counts[tuple(names)]
    found = f"Of Table 5's {len(rows)} printed means, {labelled} match ours as they are labelled."
    if counts[best] < max(1.5 * labelled, len(rows) / 3):
        return f"{found} No other order of its columns does much better."
    return (
        f"{found} {counts[best]} do if its columns are read as {', '.join(best)}, so they may be "
        "out of order."
    )


def _on_success_rates(cells: list[Cell], table: pd.DataFrame) -> str:
    thresholds = table["function"].map({cell.problem.function: cell.target for cell in cells})
    perfect = table["printed success %"] == 100
    impossible = int((perfect & (table["printed mean"] > thresholds)).sum())
    found = (
        f"Tables 6 and 7 print 100% success {perfect.sum()} times. In {impossible} of these the "
        "printed mean lies above the threshold."
    )
    if impossible:
        found += " Those figures contradict each other, so not all can be matched."
    return found


def _printed_tables(table: pd.DataFrame) -> Iterator[Section]:
    turned = table["function"].str.startswith("rotated")
    note = (
        "Means, with half their 95% Student interval. Ours are starred where they are within a "
        f"factor of {paper.FACTOR} of the printed ones."
    )
    for number, title, rows in (4, "unrotated, 30,000", ~turned), (5, "rotated, 60,000", turned):
        frame = table[rows][_KEYS + _MEANS]
        starred = paper.with_matches_starred(frame, {"mean": "printed mean"}, keys=2)
        yield Section(f"table-{number}", f"Table {number}: {title} evaluations", (note,), starred)
    note = (
        "The share of runs that reach the threshold, and their mean evaluations to it. Thresholds: "
        "Ackley 0.05, Rastrigin 50, noncontinuous Rastrigin 2, Rosenbrock 3. Shares within "
        f"{_SUCCESS_MARGIN} points of the printed ones are starred, and so are evaluations within "
        f"a factor of {paper.FACTOR}."
    )
    tested = table["function"].isin(table.dropna(subset="printed success %")["function"])
    for number, title, rows in (6, "unrotated", tested & ~turned), (7, "rotated", turned):
        frame = table[rows][_KEYS + _ROBUSTNESS].round()
        near = abs(frame["success %"] - frame["printed success %"]) <= _SUCCESS_MARGIN
        alike = paper.matches(frame["evaluations"], frame["printed evaluations"])
        starred = paper.starred(frame, {"success %": near, "evaluations": alike}, keys=2)
        yield Section(f"table-{number}", f"Table {number}: robustness, {title}", (note,), starred)


def _sections(cells: list[Cell]) -> Iterator[Section]:
    printed, citation = paper.printed_figures("hscpso")
    table, clubs = _ours_and_printed(cells, printed), _against_clubs(cells)
    tests = _rank_sums(cells, table)
    by_algorithm = table.dropna(subset="printed mean").groupby("algorithm", sort=False)
    means = {str(name): (own["mean"], own["printed mean"]) for name, own in by_algorithm}
    conclusion, evidence = _on_the_origin(cells, tests.frame)
    notes = (
        *paper.on_too_few_repeats(cells),
        evidence,
        *([_on_clubs(clubs)] if len(clubs) else []),
        _on_table_5(table),
        _on_success_rates(cells, table),
        citation,
    )
    yield paper.findings(means, notes, conclusion=conclusion)
    yield from _printed_tables(table)
    note = (
        "HSCPSO against its best rival, by a two-sided rank-sum test at 5%. Ours is starred where "
        "it agrees with the paper's h."
    )
    yield Section("table-4-5-tests", "Tables 4 and 5: rank-sum tests", (note,), tests)
    if len(clubs):
        note = (
            "Mean final values, and a two-sided rank-sum test at 5%. The curves are medians, "
            "within their quartiles. The paper prints no numbers for this figure."
        )
        pairs = where(cells, function=clubs["function"].tolist(), algorithm=["hscpso", "c-pso"])
        shown, draw = Table(clubs, scientific=True), drawing("convergence", pairs)
        yield Section("fig-3", "Fig. 3: HSCPSO against C-PSO", (note,), shown, draw)
    note = "The particles' mean distance from their centroid: medians, within their quartiles."
    centred = where(cells, centred=None)
    yield from figures(centred, "diversity", "Diversity", note, "convergence", history="diversity")


_OPENING = Opening("HSCPSO: the paper's study, run again", _sections)
PAPER = paper.Paper("hscpso", 30, _blocks, _OPENING, extra="diversity")
