"""What the papers' studies and reports share."""

import importlib.resources
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from jaxdsa._reports import analysis, inference
from jaxdsa._reports.cells import Cell
from jaxdsa._reports.sections import Opening, Section, counted, drawing, listed
from jaxdsa._reports.tables import Table
from jaxdsa._studies.plan import Extra, Plan, Row, plan_grid

FACTOR = 3
_VERDICTS = {"reproduce": 0.75, "partly reproduce": 0.5, "do not reproduce": 0.0}
"""Each verdict needs at least this share of figures to match the printed ones."""

Grid = Callable[..., Plan]
"""A grid makes a plan from `Study`'s arguments, but for the repeats, the seed and the dtype."""


class Paper(NamedTuple):
    name: str
    repeats: int
    blocks: Callable[[Grid], list[Plan]]
    """The grids that its study is made of."""
    opening: Opening
    loops: Callable[[Row], int | None] = lambda row: None
    """A row's count of loops, where that ends a run in place of its budget."""
    extra: Extra = None

    def plan(self, repeats: int | None, seed: int, dtype: DTypeLike) -> Plan:
        repeats = self.repeats if repeats is None else repeats
        blocks = self.blocks(partial(plan_grid, repeats=repeats, seed=seed, dtype=dtype))
        listed = (row for block in blocks for row in block.rows)
        # The papers report each run's best draw of a noisy function.
        rows = tuple(row._replace(max_loops=self.loops(row), fresh_draws=False) for row in listed)
        return blocks[0]._replace(rows=rows, paper=self.name, extra=self.extra)


def printed_figures(paper: str) -> tuple[pd.DataFrame, str]:
    """Read the figures that a paper prints, and give a sentence that cites it."""
    resource = importlib.resources.files(__package__) / "printed" / f"{paper}.csv"
    with resource.open(encoding="utf-8") as file:
        citation = file.readline().removeprefix("#").strip()
        return pd.read_csv(file, comment="#", dtype={"mark": str}), f"Printed figures: {citation}"


def matches(ours: pd.Series, printed: pd.Series, factor: float = FACTOR) -> pd.Series:
    return (ours <= printed * factor) & (ours >= printed / factor)


def starred(frame: pd.DataFrame, stars: Mapping[str, pd.Series], keys: int = 1) -> Table:
    """Make a table in which `stars` marks some entries of some columns."""
    mask = pd.DataFrame(False, frame.index, frame.columns).assign(**stars)
    return Table(frame, keys, marked=mask.to_numpy())


def with_matches_starred(
    frame: pd.DataFrame, beside: Mapping[str, str], keys: int = 1, factor: float = FACTOR
) -> Table:
    """Star our figures that match. `beside` maps each of our columns to its printed column."""
    stars = {ours: matches(frame[ours], frame[printed], factor) for ours, printed in beside.items()}
    return starred(frame, stars, keys)._replace(scientific=True)


def standing(first: np.ndarray, second: np.ndarray) -> str:
    """Say how the first sample fares in the papers' test: rank-sum at 5%, with no correction."""
    if inference.smallest_p("rank-sum", len(first), len(second)) >= inference.LEVEL:
        return analysis.TOO_FEW
    p_value, a12 = inference.rank_sum(first, second)
    return "level" if p_value >= inference.LEVEL else "better" if a12 > 0.5 else "worse"


def on_too_few_repeats(cells: list[Cell]) -> list[str]:
    repeats, needed = len(cells[0].values), inference.repeats_needed("rank-sum")
    sentence = (
        f"With {counted(repeats, 'repeat')}, the paper's rank-sum test cannot reach 5%, however "
        f"far apart the algorithms are. It needs at least {needed} repeats."
    )
    return [sentence] * (repeats < needed)


def findings(
    pairs: Mapping[str, tuple[pd.Series, pd.Series]],
    notes: Iterable[str],
    factor: float = FACTOR,
    conclusion: str = "",
) -> Section:
    """Write a paper's verdict. `pairs` has our figures and the printed ones for each algorithm."""
    lines = {}
    for name, (ours, printed) in pairs.items():
        near, lower = matches(ours, printed, factor).sum(), np.sum(ours < printed / factor)
        lines[name] = near, lower, len(printed) - near - lower
    columns = [f"within a factor of {factor}", "lower", "higher"]
    counts = pd.DataFrame.from_dict(lines, orient="index", columns=columns)
    shares = counts[columns[0]] / counts.sum(axis=1)
    reached = [shares >= least for least in _VERDICTS.values()]
    verdicts = np.select(reached, list(_VERDICTS), "")
    lead: list[str] = []
    for verdict in _VERDICTS:
        if names := counts.index[verdicts == verdict].tolist():
            subject = "Those" if lead else "The printed results"
            lead.append(f"{subject} of {listed(names, len(names))} {verdict}.")
    rule = (
        f"Results reproduce if three quarters of our figures are within a factor of {factor} of "
        "the printed ones, and partly if half are. Lower is better."
    )
    table = counts.rename_axis("algorithm").reset_index().assign(results=verdicts)
    draw = drawing("bars", counts, title="Our figures against the printed ones", across="figures")
    paragraphs = " ".join([*lead, conclusion]).strip(), rule, *notes
    return Section("findings", "What reproduces", paragraphs, Table(table), draw)
