"""Which sections a report has, and in what order."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxdsa._reports import sections
from jaxdsa._reports.cells import Cell, titles_in
from jaxdsa._reports.sections import Section
from jaxdsa._reports.verdict import verdict
from jaxdsa._studies.record import StudyRecord


class Opening(NamedTuple):
    """A title and first sections that go before the usual ones, as a paper's do."""

    title: str
    sections: Callable[[list[Cell]], Iterable[Section]]
    """The first of these sections is the paper's verdict."""


class Contents(NamedTuple):
    record: StudyRecord
    cells: list[Cell]
    caveats: list[str]
    baseline: str
    opening: Opening | None

    @property
    def title(self) -> str:
        return self.opening.title if self.opening else "jaxdsa study"

    def brief(self) -> list[Section]:
        """Give the sections to print: the verdict, then a paper's own tables or the headlines."""
        first = self.opening.sections(self.cells) if self.opening else self._headlines()
        return self._titled(
            [*first, *sections.shift_check(self.cells), sections.about(self.record)]
        )

    def whole(self) -> list[Section]:
        return self._titled(
            [
                *(self.opening.sections(self.cells) if self.opening else ()),
                *self._headlines(),
                *sections.running_times(self.cells),
                *sections.seconds(self.cells),
                *sections.shift_check(self.cells),
                *sections.plots(self.cells),
                *sections.comparisons(self.cells, self.baseline),
                sections.about(self.record),
                sections.settings(self.record, self.cells),
            ]
        )

    def _headlines(self) -> list[Section]:
        first = verdict(self.record, self.cells, self.caveats, self.baseline)
        return [
            first._replace(title="All algorithms compared") if self.opening else first,
            *sections.means(self.cells, self.baseline),
            *sections.best_designs(self.cells),
            sections.summary(self.cells),
            *sections.ranks(self.cells),
        ]

    def _titled(self, parts: list[Section]) -> list[Section]:
        """Put each algorithm under its title in every table, so that a larger budget is said."""
        titles = titles_in(self.cells)
        return [
            part._replace(table=part.table._replace(titles={**titles, **part.table.titles}))
            if part.table is not None
            else part
            for part in parts
        ]
