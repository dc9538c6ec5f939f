"""One table as text, CSV, Markdown, LaTeX or HTML. Whatever a label holds, it stays text."""

import html
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
} | {sign: "\\" + sign for sign in "&%$#_{}"}


def shown(value: Any) -> str:
    """Numbers to three digits, and text on one line."""
    if value is None or (isinstance(value, float | np.floating) and np.isnan(value)):
        return ""
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1000 <= abs(float(value)) < 1e6 else f"{value:.3g}"
    return re.sub(r"[\x00-\x1f\x7f-\x9f]+", " ", str(value))


def _cells(table: pd.DataFrame, escape: Callable[[str], str]) -> list[list[str]]:
    lines = [list(table.columns), *table.itertuples(index=False)]
    return [[escape(shown(value)) for value in line] for line in lines]


def _numeric(table: pd.DataFrame) -> list[bool]:
    return [pd.api.types.is_numeric_dtype(dtype) for dtype in table.dtypes]


def as_text(table: pd.DataFrame) -> str:
    cells = _cells(table, str)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    aligns = [str.rjust if numeric else str.ljust for numeric in _numeric(table)]
    padded = (zip(aligns, line, widths, strict=True) for line in cells)
    return "\n".join("  ".join(pad(t, width) for pad, t, width in line).rstrip() for line in padded)


def as_csv(table: pd.DataFrame) -> str:
    """In full precision. An apostrophe keeps a spreadsheet from running text as a formula."""

    def inert(value: Any) -> Any:
        risky = isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value)
        return f"'{value}" if risky else value

    columns = zip(table.columns, _numeric(table), strict=True)
    texts = {name: table[name].map(inert) for name, numeric in columns if not numeric}
    # With CRLF, as RFC 4180 has it, the writer quotes labels that hold either character.
    return table.assign(**texts).rename(columns=inert).to_csv(index=False, lineterminator="\r\n")


def as_markdown(table: pd.DataFrame) -> str:
    def escape(text: str) -> str:
        return html.escape(re.sub(r"([\\`*_\[\]|~$])", r"\\\1", text), quote=False)

    head, *body = _cells(table, escape)
    rule = ["---:" if numeric else "---" for numeric in _numeric(table)]
    return "".join(f"| {' | '.join(line)} |\n" for line in (head, rule, *body))


def as_latex(table: pd.DataFrame) -> str:
    """A tabular that needs the booktabs package."""
    cells = _cells(table, lambda text: "".join(_LATEX.get(sign, sign) for sign in text))
    head, *body = (" & ".join(line) + r" \\" for line in cells)
    aligns = "".join("r" if numeric else "l" for numeric in _numeric(table))
    lines = [rf"\begin{{tabular}}{{{aligns}}}", r"\toprule", head, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def as_html(table: pd.DataFrame) -> str:
    classes = [' class="number"' if numeric else "" for numeric in _numeric(table)]

    def line(tag: str, texts: list[str]) -> str:
        cells = (f"<{tag}{kind}>{text}</{tag}>" for kind, text in zip(classes, texts, strict=True))
        return f"<tr>{''.join(cells)}</tr>\n"

    head, *body = _cells(table, html.escape)
    rows = "".join(line("td", texts) for texts in body)
    return f"<table><thead>{line('th', head)}</thead><tbody>{rows}</tbody></table>"
