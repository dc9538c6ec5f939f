"""One table as text, CSV, Markdown or HTML. Whatever a label holds, it stays text."""

import html
import math
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxdsa._display.tables import columns_of, one_line

_HEADERS = {
    "a12": "Chance of ending better",
    "budget_factor": "Times the budget",
    "ci_high": "95% interval to",
    "ci_low": "95% interval from",
    "dim": "Dimension",
    "ert": "Expected running time",
    "evals_to_target": "Evaluations to target",
    "friedman_p": "Friedman's p",
    "infeasible": "Infeasible runs",
    "max_evals": "Budget",
    "other": "Against",
    "other_budget_factor": "Times the budget, other",
    "p_holm": "Holm's p",
    "p_value": "p",
    "sd": "SD",
}
_SHARES = ("success_rate",)
_COUNTS = ("evals_to_target", "ert")
_LONGEST_UNWRAPPED = 60


class Table(NamedTuple):
    frame: pd.DataFrame
    keys: int = 1
    """How many of the first columns name a row."""
    digits: int = 3
    marked: np.ndarray | None = None
    """A mask of the entries to stress. They are bold under a caption, and otherwise starred."""
    titles: Mapping[str, str] = {}
    """What to show in place of a text or a column's name."""
    scientific: bool = False
    """True if all floats take that one format, so that neighbouring columns can be compared."""
    exact: pd.DataFrame | None = None
    """The numbers that `frame` has as rounded text. The CSV file gets these."""
    caption: str = ""
    """A table with a caption is for a paper: its texts are figures, and in LaTeX it floats."""


class Entry(NamedTuple):
    text: str
    right: bool = False
    bold: bool = False
    starred: bool = False


def number_format(values: ArrayLike, digits: int = 3) -> str:
    """Choose one format for all `values`: whole, fixed or scientific, as suits their range."""
    sizes = abs(np.asarray(values, float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if (sizes % 1 == 0).all() and sizes.max(initial=0) < 1e12:
        return ",.0f"
    if sizes.min() >= 1e-3 and sizes.max() < min(1e7, 1e4 * sizes.min()):
        return f",.{max(0, digits - 1 - math.floor(math.log10(sizes.min())))}f"
    return f".{digits - 1}e"


def _column(name: str, column: pd.Series, table: Table) -> list[str]:
    if not pd.api.types.is_numeric_dtype(column):
        return ["" if pd.isna(v) else one_line(table.titles.get(v, v)) for v in column.tolist()]
    values = column.to_numpy(float, na_value=np.nan)
    spec = ".0%" if name in _SHARES else ",.0f" if name in _COUNTS else None
    if table.scientific and pd.api.types.is_float_dtype(column):
        spec = f".{table.digits - 1}e"
    spec = spec or number_format(values, table.digits)
    return ["" if math.isnan(value) else format(value + 0.0, spec) for value in values.tolist()]


def _header(name: str, table: Table) -> str:
    if name in table.titles:
        return one_line(table.titles[name])
    return one_line(_HEADERS.get(name, name[:1].upper() + name[1:].replace("_", " ")))


def entries_of(table: Table) -> list[list[Entry]]:
    """List a table's entries: the header, and then each row."""
    columns, for_paper = [], bool(table.caption)
    marked = np.zeros(table.frame.shape, bool) if table.marked is None else table.marked
    for index, (name, column) in enumerate(table.frame.items()):
        right = pd.api.types.is_numeric_dtype(column) or (for_paper and index >= table.keys)
        texts = zip(_column(name, column, table), marked[:, index].tolist(), strict=True)
        body = [Entry(text, right, on and for_paper, on and not for_paper) for text, on in texts]
        columns.append([Entry(_header(name, table), right), *body])
    return [list(line) for line in zip(*columns, strict=True)]


def _written(entry: Entry, escape: Callable[[str], str], bold: str) -> str:
    text = escape("* " * entry.starred + entry.text)
    return bold.format(text) if entry.bold else text


def as_text(lines: list[list[Entry]]) -> str:
    """Align entries as plain text. What is bold elsewhere is starred here."""
    texts = [[_written(entry, str, "* {}") for entry in line] for line in lines]
    widths = [max(map(columns_of, column)) for column in zip(*texts, strict=True)]

    def padded(text: str, width: int, head: Entry) -> str:
        space = " " * (width - columns_of(text))
        return space + text if head.right else text + space

    return "\n".join("  ".join(map(padded, line, widths, lines[0])).rstrip() for line in texts)


def as_csv(frame: pd.DataFrame) -> str:
    """Give CSV in full precision. An apostrophe keeps a spreadsheet from running text."""

    def inert(value: object) -> object:
        risky = isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value)
        return f"'{value}" if risky else value

    columns = (
        column if pd.api.types.is_numeric_dtype(column) else column.map(inert)
        for _, column in frame.items()
    )
    # With CRLF, as RFC 4180 has it, the writer quotes labels that hold either character.
    safe = pd.concat(columns, axis=1).rename(columns=inert)
    return safe.to_csv(index=False, lineterminator="\r\n")


def as_markdown(lines: list[list[Entry]]) -> str:
    def escape(text: str) -> str:
        return html.escape(re.sub(r"[\\`*_\[\]|~$]", lambda sign: "\\" + sign[0], text), False)

    head, *body = ([_written(entry, escape, "**{}**") for entry in line] for line in lines)
    rule = ["---:" if entry.right else "---" for entry in lines[0]]
    return "".join(f"| {' | '.join(line)} |\n" for line in (head, rule, *body))


def as_html(lines: list[list[Entry]]) -> str:
    def cell(tag: str, entry: Entry) -> str:
        kinds = ["number"] * entry.right + ["match"] * entry.starred
        kinds += ["long"] * (len(entry.text) > _LONGEST_UNWRAPPED)
        attribute = f' class="{" ".join(kinds)}"' if kinds else ""
        return f"<{tag}{attribute}>{_written(entry, html.escape, '<b>{}</b>')}</{tag}>"

    def row(tag: str, line: list[Entry]) -> str:
        return f"<tr>{''.join(cell(tag, entry) for entry in line)}</tr>\n"

    body = "".join(row("td", line) for line in lines[1:])
    return f"<table><thead>{row('th', lines[0])}</thead><tbody>{body}</tbody></table>"
