"""Some of a study's algorithms and problems, chosen by name."""

from collections.abc import Iterable, Mapping

from jaxdsa._checks import match_name
from jaxdsa._reports.cells import ROW_COLUMNS, Cell, where
from jaxdsa._studies.record import StudyRecord

NOTE = "This is a selection from a larger study. Ranks and tests are among those selected."


def _values(cells: list[Cell], column: str, asked: object) -> list[object]:
    known = {str(cell.facts[column]): cell.facts[column] for cell in cells}
    several = asked if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked]
    names = map(str, several)
    return [known[name if name in known else match_name(column, name, known)] for name in names]


def chosen(cells: list[Cell], only: Mapping[str, object]) -> list[Cell]:
    """Keep the cells that have the values in `only`, in its order. An unknown value is an error."""
    columns = {match_name("column", key, ROW_COLUMNS): asked for key, asked in only.items()}
    wanted = {key: _values(cells, key, columns[key]) for key in ROW_COLUMNS if key in columns}
    found = where(cells, **wanted)
    if not found:
        raise ValueError(f"No run has {dict(only)}")
    return sorted(found, key=lambda cell: [wanted[key].index(cell.facts[key]) for key in wanted])


def record_of(cells: list[Cell], whole: StudyRecord) -> StudyRecord:
    study = whole.study | {"rows": [cell.facts for cell in cells]}
    return whole._replace(study=study, outcomes=dict(enumerate(cell.outcome for cell in cells)))
