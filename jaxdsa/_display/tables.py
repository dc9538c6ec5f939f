"""Results as tables: aligned text, HTML for a notebook, and data frames."""

import html
import re
import sys
import unicodedata
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxdsa._types import Numbers, PyTree

if TYPE_CHECKING:
    import pandas as pd

Table = list[list[str]]
"""Rows of cells. The last cell of a row reaches across the columns that are left."""

UNTYPESET = "tex2jax_ignore mathjax_ignore"
"""These HTML classes keep a notebook from reading users' names as mathematics."""
_MOST_SHOWN = 20
_IN_ASCII = str.maketrans({"χ": "chi", "²": "2", "±": "+/-"})


def one_line(text: object) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", str(text))


def columns_of(text: str) -> int:
    """The width in a terminal, where East Asian characters take two columns."""
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(sign) in "WF") for sign in text)


def as_text(table: Table) -> str:
    widths: dict[int, int] = {}
    for row in table:
        for column, cell in enumerate(row[:-1]):
            widths[column] = max(widths.get(column, 0), columns_of(cell))

    def padded(cell: str, width: int) -> str:
        return cell + " " * (width - columns_of(cell))

    lines = ([*map(padded, row[:-1], widths.values()), row[-1]] for row in table)
    text = "\n".join(" ".join(cells).rstrip() for cells in lines)
    try:
        "χ²±".encode(getattr(sys.stdout, "encoding", None) or "utf-8")
    except UnicodeEncodeError:
        return text.translate(_IN_ASCII)
    return text


def as_html(table: Table) -> str:
    """Write a table whose cells stay text."""
    columns, lines = max(map(len, table)), []
    for row in table:
        *first, last = (html.escape(cell.strip()) for cell in row)
        cells = [f'<td style="text-align: left; white-space: nowrap">{cell}</td>' for cell in first]
        # The last column takes the spare width, or a long message would pull the others apart.
        style = "text-align: left" + "; width: 100%" * (len(row) == columns)
        cells.append(f'<td colspan="{columns - len(first)}" style="{style}">{last}</td>')
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return f'<table class="{UNTYPESET}">{"".join(lines)}</table>'


def shown(value: object) -> str:
    """Write a value on one line. A large array shows only its shape."""
    if not isinstance(value, np.ndarray | np.generic | jax.Array):
        return one_line(value)
    if value.size > _MOST_SHOWN or not isinstance(value.dtype, np.dtype):
        return f"{value.dtype}{list(value.shape)}"
    text = " ".join(np.array2string(np.asarray(value), precision=6).split())
    return text if value.ndim else re.sub(r"\.(?!\d)", ".0", text)


def rows_of(label: str, tree: PyTree) -> Table:
    """Give a row for each leaf of a pytree, with the label before the first."""
    rows: Table = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = [one_line(jax.tree_util.keystr(path, simple=True, separator="."))] if path else []
        rows.append([" " * 10 if rows else f"{label:>9}:", *name, shown(leaf)])
    return rows


def with_error(value: float, error: float) -> tuple[str, str]:
    """Round an error to two digits, and its value to the same place."""
    if not 0 < error < np.inf:
        return f"{value:.6g}", ""
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    first = int(np.log10(max(abs(value), error)) // 1)
    if -4 <= first < 6:
        decimals = max(-last, 0)
        return f"{round(value, -last):.{decimals}f}", f"{round(error, -last):.{decimals}f}"
    return f"{value:.{max(first - last, 1)}e}", f"{error:.1e}"


def frame(variables: Mapping[str, Numbers], others: Mapping[str, Numbers]) -> "pd.DataFrame":
    """Join the user's variables and jaxdsa's own columns. A name in both goes to the variable."""
    import pandas as pd  # It is slow to load.

    columns = dict(variables)
    for name, column in others.items():
        while name in columns:
            name += "_"
        columns[name] = column
    return pd.DataFrame({name: np.ravel(column) for name, column in columns.items()})
