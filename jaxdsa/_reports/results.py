"""A study's results, and all that can be made of them."""

import copy
import errno
import functools
import html
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdsa._checks import match_name
from jaxdsa._display.tables import UNTYPESET, one_line
from jaxdsa._reports import analysis, by_function, document, iohanalyzer, sections, tables, terminal
from jaxdsa._reports.cells import ROW_COLUMNS, Cell, by_problem, caveats, cells_of, titles_in, where
from jaxdsa._reports.sections import Opening, Section
from jaxdsa._reports.verdict import verdict
from jaxdsa._storage import archive
from jaxdsa._studies.folder import Folder
from jaxdsa._studies.record import StudyRecord
from jaxdsa._types import FilePath

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 60
_UNWRITABLE = errno.EACCES, errno.EPERM, errno.EROFS
_SELECTED = "This is a selection from a larger study. Ranks and tests are among those selected."


def _values(cells: list[Cell], column: str, asked: object) -> list[object]:
    known = {str(cell.facts[column]): cell.facts[column] for cell in cells}
    several = asked if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked]
    names = map(str, several)
    return [known[name if name in known else match_name(column, name, known)] for name in names]


def _by_column(only: Mapping[str, object]) -> dict[str, object]:
    return {match_name("column", key, ROW_COLUMNS): asked for key, asked in only.items()}


def _check_labels(cells: list[Cell]) -> None:
    from jaxdsa._display import figures  # Matplotlib is slow to import

    figures.warn_of_missing_glyphs(cell.facts[key] for cell in cells for key in ROW_COLUMNS[:2])


def _titled(parts: list[Section], cells: list[Cell]) -> list[Section]:
    """Put each algorithm under its title in every table, so that a larger budget is said."""
    titles = titles_in(cells)
    return [
        part._replace(table=part.table._replace(titles=titles)) if part.table else part
        for part in parts
    ]


class Results:
    """A study's runs, with the statistics, tables and figures that can be made of them.

    `Study.run`, `reproduce` and `load_results` give one, and `print` shows its main tables.

    A *problem* is a function in one dimension with one budget, and one population if the study
    sets them. A run that is infeasible, or saw only NaN, ranks last. Runs within the target tie.

    >>> import jaxdsa
    >>> results = jaxdsa.Study(["pso", "ga"], ["sphere", "step"], 2, max_evals=50).run()
    >>> len(results.runs), list(results.table().columns)
    (80, ['function', 'pso', 'ga'])
    >>> results.compare(baseline="pso")[["function", "algorithm", "other"]].values.tolist()
    [['sphere', 'ga', 'pso'], ['step', 'ga', 'pso']]
    """

    def __init__(self, record: StudyRecord, opening: Opening | None = None) -> None:
        self._record, self._opening = record, opening
        self._cells = cells_of(record)
        self._is_selection = False

    def select(self, **only: object) -> "Results":
        """Keep some algorithms or problems alone, with no new runs.

        Ranks and tests are worked out among those chosen. They come in the order given, so the
        first algorithm is the baseline, and each keeps its colour.

        >>> import jaxdsa
        >>> results = jaxdsa.Study(["pso", "ga"], ["sphere", "step"], 2, max_evals=50).run()
        >>> results.select(algorithm="ga", function=["step"])
        <Results: 20 runs of ga>

        Args:
            only: A value, or a list, for any of algorithm, function, dim, population and max_evals.
        """
        asked = _by_column(only)
        wanted = {key: _values(self._cells, key, asked[key]) for key in ROW_COLUMNS if key in asked}
        cells = self._only(wanted)
        cells.sort(key=lambda cell: [wanted[key].index(cell.facts[key]) for key in wanted])
        if cells == self._cells:
            return self
        study = self._record.study | {"rows": [cell.facts for cell in cells]}
        outcomes = dict(enumerate(cell.outcome for cell in cells))
        selected = Results(self._record._replace(study=study, outcomes=outcomes))
        # Colours and disproved minima stay as the whole study has them.
        selected._cells, selected._is_selection = cells, True
        return selected

    @functools.cached_property
    def runs(self) -> pd.DataFrame:
        """A data frame with one row for each run, and the columns of `runs.csv`."""
        return analysis.runs(self._cells)

    @property
    def best_x(self) -> list[np.ndarray]:
        """The best point of each run, in the order of `runs`."""
        return [x.copy() for cell in self._cells for x in cell.points]

    @property
    def info(self) -> dict[str, Any]:
        """The study's rows, repeats, seed and dtype, and the package versions and devices."""
        return copy.deepcopy(self._record.study | self._record.environment)

    def history(self, **only: object) -> pd.DataFrame:
        """Tabulate each run's best value by loops and evaluations. `only` is as in `plot`."""
        return analysis.history(self._only(only))

    def summary(self) -> pd.DataFrame:
        """Tabulate the mean, SD, median, 95% interval, successes and running time of each row."""
        return analysis.summary(self._cells)

    def table(self, baseline: str | None = None, **only: object) -> pd.DataFrame:
        """Tabulate the mean (SD) of the errors, or else of the values, by function and algorithm.

        A constrained problem has its costs. A sign says whether a rank-sum test finds the algorithm
        better (+) or worse (-) than `baseline`, by default the study's first, or has too few
        repeats to tell (?). The last row counts the signs. `only` is as in `plot`.
        """
        cells = self._only(only)
        table = by_function.means_table(cells, self._baseline(baseline)).frame
        return table.set_axis(["function", *titles_in(cells).values()], axis="columns")

    def designs(self) -> pd.DataFrame:
        """Tabulate the best run of each algorithm on each constrained problem.

        Its columns are the cost `best`, the `violation`, the variables `x1`, `x2`, ..., and the
        values of the inequalities `g1`, ... and the equalities `h1`, ... Where no run was feasible,
        it is the one with the least violation, and `best` is NaN.
        """
        cells = [cell for cell in self._cells if cell.constrained]
        if not cells:
            raise ValueError("This study has no constrained problem; best_x has each run's point")
        return analysis.designs(cells)

    def settings(self) -> pd.DataFrame:
        """Tabulate the algorithms' settings, the boxes and targets, the seed and the versions."""
        return analysis.settings(self._record, self._cells)

    def compare(self, baseline: str | None = None, test: str = "rank-sum") -> pd.DataFrame:
        """Make two-sided Wilcoxon tests on each problem, with Holm's correction within it.

        `a12` is the chance that a run of `algorithm` ends better than one of `other`, and
        `verdict` says whether it is "better" or "worse" at the 5% level. It is "too few repeats"
        where no outcome could be significant, and `repeats_needed` is the fewest that could.

        Args:
            baseline: Compare each algorithm with this one, rather than all pairs.
            test: "rank-sum", or "signed-rank", which pairs runs by their repeat.
        """
        baseline = None if baseline is None else self._baseline(baseline)
        test = match_name("test", test, analysis.TESTS)
        return analysis.as_frame(analysis.contests(self._cells, baseline, test), self._cells)

    def ranks(self) -> pd.DataFrame:
        """Rank the algorithms' medians, with Friedman's p and Nemenyi's critical difference."""
        return analysis.ranks(self._cells)

    def shift_ratios(self) -> pd.DataFrame:
        """Tabulate the median errors, centred and shifted, of a study with `shift_check=True`."""
        if not any(cell.facts["centred"] for cell in self._cells):
            raise ValueError("This study has no shifted twins: run it with shift_check=True")
        return analysis.shift_ratios(self._cells)

    def plot(self, kind: str = "convergence", **only: object) -> "Figure":
        """Draw a Matplotlib figure of the runs.

        Args:
            kind: "convergence", "box", "targets" or "ranks".
            only: A value, or a list, for any of algorithm, function, dim, population and max_evals.
        """
        from jaxdsa._reports.plots import PLOTS  # Matplotlib is slow to import

        kind, cells = match_name("plot", kind, PLOTS), self._only(only)
        count = len(by_problem(cells))
        if kind in ("convergence", "box") and count > _MOST_PANELS:
            raise ValueError(
                f"That is {count} panels; choose some, as in plot(dim=10, function=...)"
            )
        _check_labels(cells)
        return PLOTS[kind](cells)

    def report(self, folder: FilePath, baseline: str | None = None) -> Path:
        """Write `report.html`, `runs.csv`, `tables/` and `figures/`, and give the page's path.

        Wins, ties and losses are counted against `baseline`, by default the first algorithm.
        """
        path = Path(folder).expanduser()
        if self._is_selection and (path / "study.json").exists():
            raise ValueError(
                f"{path} holds a whole study, whose report and runs.csv a selection would replace. "
                "Choose another folder."
            )
        Folder(path).refuse_another(self._record.study)
        title = self._opening.title if self._opening else "jaxdsa study"
        parts = self._whole(baseline)
        _check_labels(self._cells)
        try:
            page = document.write_report(title, parts, path)
            self._write_runs(path)
        except OSError as error:
            if error.errno not in _UNWRITABLE:
                raise
            reason = f"The report cannot be written ({error.strerror})"
            raise PermissionError(error.errno, reason, str(path)) from error
        return page

    def to_iohanalyzer(self, folder: FilePath) -> Path:
        """Write the runs into a new or empty folder, for IOHanalyzer and iohinspector to read."""
        path = Path(folder).expanduser()
        iohanalyzer.export(self._cells, path)
        return path

    def __str__(self) -> str:
        return terminal.as_text(self._brief(None))

    def __repr__(self) -> str:
        names = one_line(", ".join(titles_in(self._cells)))
        return f"<Results: {len(self.runs):,} runs of {names}>"

    def _repr_html_(self) -> str:
        means = by_function.means_table(self._cells, self._baseline(None))
        page = tables.as_html(tables.entries_of(means._replace(titles=titles_in(self._cells))))
        return f'<div class="{UNTYPESET}">{page}<p>{html.escape(means.caption)}</p></div>'

    def _text(self, baseline: str | None, full: bool) -> str:
        return terminal.ending_on_verdict(self._brief(baseline), full)

    def _headlines(self, baseline: str) -> list[Section]:
        notes = [_SELECTED] * self._is_selection + list(caveats(self._cells))
        first = verdict(self._record, self._cells, notes, baseline)
        return [
            first._replace(title="All algorithms compared") if self._opening else first,
            *by_function.means(self._cells, baseline),
            *by_function.best_designs(self._cells),
            sections.summary(self._cells),
            *sections.ranks(self._cells),
        ]

    def _brief(self, baseline: str | None) -> list[Section]:
        """Give the sections to print: the verdict, then a paper's own tables or the headlines."""
        cells, baseline = self._cells, self._baseline(baseline)
        first = self._opening.sections(cells) if self._opening else self._headlines(baseline)
        return _titled([*first, *sections.shift_check(cells), sections.about(self._record)], cells)

    def _whole(self, baseline: str | None) -> list[Section]:
        """Give the sections of the report, in their order."""
        cells, baseline = self._cells, self._baseline(baseline)
        parts = [
            *(self._opening.sections(cells) if self._opening else ()),
            *self._headlines(baseline),
            *by_function.times(cells),
            *sections.shift_check(cells),
            *sections.plots(cells),
            *sections.comparisons(cells, baseline),
            sections.about(self._record),
            sections.settings(self._record, cells),
        ]
        return _titled(parts, cells)

    def _baseline(self, name: str | None) -> str:
        names = list(titles_in(self._cells))
        if name is None:
            return names[0]
        return name if name in names else match_name("baseline", name, names)

    def _write_runs(self, folder: Path) -> None:
        archive.write_text(folder / "runs.csv", tables.as_csv(self.runs))

    def _only(self, only: Mapping[str, object]) -> list[Cell]:
        if not (cells := where(self._cells, **_by_column(only))):
            raise ValueError(f"No run has {_by_column(only)}")
        return cells
