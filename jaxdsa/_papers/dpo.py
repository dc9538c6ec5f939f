"""The DPO paper's study, and its table and its niching experiment, beside ours."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
import pandas as pd

from jaxdsa import functions
from jaxdsa._core.ranking import distinct
from jaxdsa._display.figures import Figure
from jaxdsa._papers import paper
from jaxdsa._reports import inference, plots
from jaxdsa._reports.cells import Cell, where
from jaxdsa._reports.sections import Opening, Section
from jaxdsa._studies.plan import Plan, Row

BRANIN_MINIMA = np.array([[-np.pi, 12.25], [np.pi, 2.25], [3 * np.pi, 2.25]])
_FOUND_WITHIN = 0.01
_FACTOR = 10
"""The factor within which a figure matches. It is wide, as the paper prints no spreads."""
_ALGORITHMS = ("spso", "dpo", "ga")


def _blocks(grid: paper.Grid) -> list[Plan]:
    def algorithms(dim: int) -> dict[str, object]:
        inertia = {"inertia": 0.9, "final_inertia": 0.4}
        return {
            "spso": {"name": "cf-gpso", "acceleration": 2, "max_velocity": 0.5} | inertia,
            "dpo": "dpo",
            # A rate of 0.4 for each gene would be a random search, so it is read as for each child.
            "ga": {"name": "ga", "crossover": 0.8, "mutation": 0.4 / dim},
        }

    others = ["rosenbrock", "rastrigin", "griewank", "de-jong"]
    # The paper counts iterations, so max_evals is nominal: iterations times population.
    return [
        grid(algorithms(30), ["sphere", *others], 30, 20, [20 * 1000, 20 * 2000]),
        grid(algorithms(10), "sphere", 10, 20, 20 * 1500),
        grid(algorithms(10), others, 10, 20, 20 * 1000),
        grid({"name": "dpo", "label": "dpo", "start": "faure"}, "branin", 2, 50, 50 * 100),
    ]


def _loops(row: Row) -> int:
    return row.max_evals // row.algorithm.size(row.dim)


def _table(cells: list[Cell], printed: pd.DataFrame) -> pd.DataFrame:
    lines: dict[tuple[str, int, int], dict[str, float]] = {}
    for name, function, dim, loops, value in printed.itertuples(index=False):
        (cell,) = where(cells, algorithm=name, function=function, dim=dim, max_loops=loops)
        found = {name: inference.median(cell.values), f"best {name}": cell.values.min()}
        lines.setdefault((function, dim, loops), {}).update(found | {f"printed {name}": value})
    table = pd.DataFrame.from_dict(lines, orient="index")
    return table.rename_axis(["function", "dim", "loops"]).reset_index()


def _minima_found(cell: Cell) -> np.ndarray:
    """Count, for each run, the three minima that have a dolphin's best point on them."""
    offsets = cell.outcome["member_points"][:, :, None] - BRANIN_MINIMA
    return (np.linalg.norm(offsets, axis=-1).min(axis=1) < _FOUND_WITHIN).sum(axis=1)


def _niches(cell: Cell) -> Figure:
    branin = functions.get("branin")
    across, up = np.meshgrid(*(np.linspace(low, high, 120) for low, high in branin.bounds(2)))
    heights = jax.vmap(branin)(np.stack([across.ravel(), up.ravel()], axis=1))
    points, fitness = cell.outcome["member_points"][0], cell.outcome["member_fitness"][0]
    optima = points[distinct(points, fitness, np.ptp(branin.bounds(2), axis=1), 0.05, 0.01)]
    figure, (panel,) = plots.panels(1)
    panel.contour(across, up, np.log10(np.reshape(heights, across.shape)), 12, colors="0.8")
    x1, x2 = BRANIN_MINIMA.T
    panel.scatter(x1, x2, s=260, marker="+", color="black", label="true minima", zorder=2)
    x1, x2 = optima.T
    panel.scatter(x1, x2, s=200, color="none", edgecolor="C3", label="optima found", zorder=3)
    x1, x2 = points.T
    panel.scatter(x1, x2, s=14, label="dolphins' best points", zorder=4)
    panel.legend(loc="upper right", fontsize=8)
    plots.name_axes(panel, "Branin after 100 loops of 50 dolphins, first repeat", "x1", "x2")
    return figure


def _sections(cells: list[Cell]) -> Iterator[Section]:
    printed, citation = paper.printed_figures("dpo")
    table = _table(cells, printed)
    note = (
        "Our median and best run, beside the paper's figure, of which it says only 'best values'. "
        "It gives no boxes, no inertia for SPSO and no operators for GA: ours are the customary "
        "boxes, 0.9 falling to 0.4, and uniform crossover with 0.4 genes redrawn a child. Runs "
        "are as long in loops as the paper's, so DPO makes more evaluations than the others. "
        f"Medians within a factor of {_FACTOR} of the printed figure are starred."
    )
    (branin,) = where(cells, function="branin")
    found = _minima_found(branin)
    pairs = {name.upper(): (table[name], table[f"printed {name}"]) for name in _ALGORITHMS}
    notes = [
        f"On Branin, DPO came within {_FOUND_WITHIN} of all three minima in {np.sum(found == 3)} "
        f"of {len(found)} runs, at {np.mean(branin.outcome['nfev']):,.0f} evaluations a run.",
        citation,
    ]
    yield paper.findings(pairs, notes, _FACTOR)
    beside = {name: f"printed {name}" for name in _ALGORITHMS}
    starred = paper.with_matches_starred(table, beside, 3, _FACTOR)
    yield Section("table-1", "Table I", (note,), starred)
    yield Section("branin", "Fig. 4: niches on the Branin function", draw=partial(_niches, branin))


_OPENING = Opening("Dolphin Partner Optimization: the paper's study, run again", _sections)
PAPER = paper.Paper("dpo", 20, _blocks, _OPENING, _loops, "members")
