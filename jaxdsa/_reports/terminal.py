"""A report's sections as text for a terminal: whole, or cut to one screen."""

import textwrap

from jaxdsa._display.tables import columns_of, one_line
from jaxdsa._reports import tables
from jaxdsa._reports.sections import Section

COLUMNS = 100
_SCREEN = 38
"""Results get this many lines, so that a command prints at most 45 with its bars and path."""
_LONGEST_TABLE = 200
_LONGEST_STANDINGS = 12


def _wrapped(paragraph: str) -> list[str]:
    text = one_line(paragraph)
    room = max(COLUMNS // 2, COLUMNS - (columns_of(text) - len(text)))
    return textwrap.wrap(text, room, break_on_hyphens=False)


def _heading(section: Section) -> list[str]:
    title = one_line(section.title)
    return [title, "-" * columns_of(title)]


def _table_lines(table: tables.Table | None, most: int) -> list[str]:
    if table is None:
        return []
    entries = tables.entries_of(table)
    rest = len(entries) - 1 - most
    more = [f"({rest:,} more rows are in the report)"] * (rest > 0)
    return [*tables.as_text(entries[: most + 1]).split("\n"), *more]


def _lines(section: Section) -> list[str]:
    paragraphs = (line for text in section.paragraphs for line in _wrapped(text))
    return [*_heading(section), *paragraphs, *_table_lines(section.table, _LONGEST_TABLE)]


def _is_narrow(lines: list[str]) -> bool:
    return all(columns_of(line) <= COLUMNS for line in lines)


def _printable(sections: list[Section]) -> list[Section]:
    return [part for part in sections if part.table is not None or part.draw is None]


def as_text(sections: list[Section]) -> str:
    return "\n\n".join("\n".join(_lines(part)) for part in _printable(sections))


def _closing(verdict: Section) -> list[str]:
    """Fit the verdict on a screen: its table, as many notes as fit, and last its first words."""
    rows = _table_lines(verdict.table, _LONGEST_STANDINGS)
    lines = [*_heading(verdict), *([*rows, ""] if rows and _is_narrow(rows) else [])]
    lead, *notes = map(_wrapped, verdict.paragraphs)
    lead = lead[: _SCREEN - len(lines) - 2]
    for shown, note in enumerate(notes):
        if len(lines) + len(note) + len(lead) + 2 > _SCREEN:
            lines.append(f"({len(notes) - shown:,} more notes are in the report)")
            break
        lines += note
    return [*lines, *[""] * bool(notes), *lead]


def ending_on_verdict(sections: list[Section], full: bool) -> str:
    """Put the first section, the verdict, last. Unless `full`, keep only what fits the screen."""
    closing, lines = _closing(sections[0]), list[str]()
    for section in _printable(sections[1:]):
        block = [*_lines(section), ""]
        if not full and (len(lines + block + closing) > _SCREEN or not _is_narrow(block)):
            break
        lines += block
    return "\n".join(lines + closing)
