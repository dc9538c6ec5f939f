"""A table as LaTeX that needs only booktabs, in one of two forms.

A table for a paper is a float with a caption and a label, which shrinks to the page if it must.
Any other is cut into blocks of columns and of rows that fit the pages of the `article` class. Each
block is a `tabular` with the header and the columns that name its rows.
"""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator

from jaxdsa._display.tables import one_line
from jaxdsa._reports.tables import Entry

_TEXT_WIDTH = 340
"""A table's greatest width, in points like all widths here. The `article` class has 345."""
_GAP = 7
_WIDEST_WORD = 100
_MOST_LINES = 48
_MOST_KEYS = 2
"""More columns than this that name a row would crowd out the rest, so they become headings."""
_BOLD = 1.16
_COLUMN_WIDTH = 225
"""A float that is wider spans both columns of a two-column page."""
_MOST_ALGORITHMS, _MOST_FUNCTIONS = 8, 32
"""One float holds this many. With more it would shrink until it could not be read."""
_UNBROKEN_HEADER, _UNBROKEN_KEY = 48, 68
_FLOAT = r"""\begin{<kind>}[tp]
\centering
\caption{<caption>}
\label{tab:<label>}
\footnotesize\setlength{\tabcolsep}{<gap>pt}
\sbox0{\begin{tabular}{@{}<sides>@{}}
\toprule
<head>
\midrule
<body>
\bottomrule
\end{tabular}}
% A table that is too wide or too tall for the page shrinks to fit.
\ExplSyntaxOn
\hbox_set:Nn \l_tmpa_box {\usebox0}
\box_autosize_to_wd_and_ht_plus_dp:Nnn \l_tmpa_box {\dim_min:nn {\wd0} {\linewidth}} {.8\textheight}
\smallskip \leavevmode \box_use:N \l_tmpa_box
\ExplSyntaxOff
\end{<kind>}
"""

_SIGNS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\`{}",
    "–": "--",
    "—": "---",
    "‘": "`",
    "’": "'",
    "“": "``",
    "”": "''",
    "°": r"$^\circ$",
    "²": "$^2$",
    "³": "$^3$",
    "−": "$-$",
}
_SIGNS |= {sign: "\\" + sign for sign in "&%$#_{}"} | {sign: f"{{{sign}}}" for sign in "[]*"}
_LETTERS = {"ß": "ss", "ø": "o", "Ø": "O", "æ": "ae", "Æ": "AE", "ł": "l", "Ł": "L"}
_SIGNS |= {sign: f"{{\\{name}}}" for sign, name in _LETTERS.items()}
_MATHS = {"±": "pm", "×": "times", "·": "cdot", "≤": "leq", "≥": "geq", "→": "to", "µ": "mu"}
_MATHS |= {
    letter: name.capitalize() if letter.isupper() else name
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
    for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
}
_SIGNS |= {sign: f"$\\{name}$" for sign, name in _MATHS.items()}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)


@functools.cache
def _sign(character: str) -> tuple[str, float]:
    """Give a character's LaTeX, and at least its width in 8-point Computer Modern."""
    parts = unicodedata.normalize("NFD", character)
    base, marks = parts[0], parts[1:]
    if character in _SIGNS:
        return _SIGNS[character], 4.3 if character in "_[]*$" else 8.5
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}", _sign(base)[1]
    if not character.isascii():  # pdfLaTeX has no glyph for it
        return f"{{[}}U+{ord(character):04X}{{]}}", 46
    for group, width in (" .,:;!'-ijlf", 2.9), ("()rst", 3.4), ("mw+=@", 7.1), ("MW", 8.8):
        if character in group:
            return character, width
    return character, 6.7 if character.isupper() else 4.8 if character in "bdhknpquvxy" else 4.3


def _width(text: str) -> float:
    return sum(_sign(character)[1] for character in text)


def _pieces(text: str, room: float = _WIDEST_WORD) -> Iterator[str]:
    """Split text into words. One wider than `room` is cut after a sign, or else anywhere."""
    for word in re.findall(r"(?:\* |\[\d+ )?\S+(?: [-+=−?](?= |$))?\s*", text):
        parts = [word] if _width(word.rstrip()) <= room else re.split(r"(?<=[-_(,=:/])", word)
        for part in parts:
            yield from [part] if _width(part.rstrip()) <= room else part


@functools.lru_cache(maxsize=4096)
def _wrapped(text: str, room: float) -> list[str]:
    if _width(text) <= room:
        return [text]
    lines = [""]
    for piece in _pieces(text, room):
        if lines[-1] and _width((lines[-1] + piece).rstrip()) > room:
            lines.append("")
        lines[-1] += piece
    return [line.rstrip() for line in lines]


def _text(entry: Entry) -> str:
    """Give an entry's text, with true minus signs in figures."""
    text = re.sub(r"(?<!\S)-(?=\d|$)", "−", entry.text) if entry.right else entry.text
    return "* " * entry.starred + text


def _escaped(text: str) -> str:
    return "".join(_sign(character)[0] for character in text)


def _typeset(entry: Entry, room: float) -> tuple[str, int]:
    """Typeset an entry, and count its lines."""
    wrapped = _wrapped(_text(entry), room / _BOLD if entry.bold else room)
    lines = [_escaped(line) for line in wrapped]
    lines = [rf"\textbf{{{line}}}" if entry.bold else line for line in lines]
    if len(lines) == 1:
        return lines[0], 1
    stack, side = r"\\".join(lines), "r" if entry.right else "l"
    return rf"\begin{{tabular}}[t]{{@{{}}{side}@{{}}}}{stack}\end{{tabular}}", len(lines)


def _row(line: list[Entry], rooms: list[float]) -> tuple[str, int]:
    """Typeset a row, and count its lines."""
    cells, heights = zip(*map(_typeset, line, rooms), strict=True)
    return " & ".join(cells) + r" \\", max(heights)


def _widest(
    entries: Iterable[Entry], split: Callable[[str], Iterable[str]] = str.splitlines
) -> float:
    """The room that the entries need if their lines may break where `split` cuts them."""
    widths = (
        (_BOLD if entry.bold else 1) * _width(part.rstrip())
        for entry in set(entries)
        for part in split(_text(entry))
    )
    return max(widths, default=0) + 0.1


def _column_widths(lines: list[list[Entry]]) -> list[float]:
    """Find the narrowest columns that keep words whole. Spare room goes to those that wrap."""
    narrow, full = [], []
    for column in zip(*lines, strict=True):
        full.append(_widest(column))
        # Texts that have to be cut in mid-word get the whole of the widest column.
        words = {word for entry in column for word in _text(entry).split()}
        is_cut = any(_width(word) > _WIDEST_WORD for word in words)
        narrow.append(max(_widest(column, _pieces), _WIDEST_WORD + 0.1 if is_cut else 0))
    spare = _TEXT_WIDTH - sum(narrow) - _GAP * (len(narrow) - 1)
    for index in sorted(range(len(full)), key=lambda i: full[i] - narrow[i]):
        extra = max(0, min(spare, full[index] - narrow[index]))
        narrow[index], spare = narrow[index] + extra, spare - extra
    return narrow


def _column_blocks(widths: list[float], keys: int) -> Iterator[list[int]]:
    block = list(range(keys))
    for index in range(keys, len(widths)):
        needed = sum(widths[i] + _GAP for i in block) + widths[index]
        if len(block) > keys and needed > _TEXT_WIDTH:
            yield block
            block = list(range(keys))
        block.append(index)
    yield block


def _tabulars(lines: list[list[Entry]], headings: list[str], widths: list[float]) -> Iterator[str]:
    def heading(text: str) -> tuple[str, int]:
        cell, height = _typeset(Entry(text, bold=True), _TEXT_WIDTH)
        return rf"\multicolumn{{{len(widths)}}}{{@{{}}l@{{}}}}{{{cell}}} \\", height

    def tabular(body: list[str]) -> str:
        sides = "".join("r" if entry.right else "l" for entry in lines[0])
        opening = rf"\noindent\begin{{tabular}}{{@{{}}{sides}@{{}}}}"
        closing = r"\end{tabular}\par\medskip"
        return "\n".join([opening, r"\toprule", head, r"\midrule", *body, r"\bottomrule", closing])

    head, head_height = _row(lines[0], widths)
    body: list[str] = []
    used, current = head_height, ""
    for line, title in zip(lines[1:], headings, strict=True):
        text, height = _row(line, widths)
        if body and used + height + 2 * (title != current) > _MOST_LINES:
            yield tabular(body)
            body, used, current = [], head_height, ""
        if title != current:
            added, taken = heading(title)
            body.append(added)
            used += taken
        body.append(text)
        used, current = used + height, title
    yield tabular(body)


def _with_headings(lines: list[list[Entry]], keys: int) -> tuple[list[list[Entry]], list[str], int]:
    """Take the columns that name a problem out, and give each row's heading and the keys left."""
    head = lines[0]
    named = [i for i in range(keys) if head[i].text in ("Function", "Dimension", "Budget")]
    named += [i for i in range(keys) if head[i].text == "Population" and keys - len(named) > 2]
    if keys <= _MOST_KEYS or len(named) == keys:
        return lines, [""] * (len(lines) - 1), keys

    def phrase(line: list[Entry], index: int) -> str:
        name = head[index].text.lower()
        return line[index].text if name == "function" else f"{name} {line[index].text}"

    headings = [", ".join(phrase(line, index) for index in sorted(named)) for line in lines[1:]]
    kept = [[entry for i, entry in enumerate(line) if i not in named] for line in lines]
    return kept, headings, keys - len(named)


def as_latex(lines: list[list[Entry]], keys: int) -> str:
    lines, headings, keys = _with_headings(lines, keys)
    widths, blocks = _column_widths(lines), list[str]()
    for block in _column_blocks(widths, keys):
        part = [[line[index] for index in block] for line in lines]
        blocks += _tabulars(part, headings, [widths[index] for index in block])
    opening = rf"\begingroup\footnotesize\setlength{{\tabcolsep}}{{{_GAP / 2}pt}}"
    return "\n".join([opening, *blocks, r"\endgroup", ""])


def _rooms(lines: list[list[Entry]]) -> list[list[float]]:
    """Give each cell's width: one line if the page has room, or else every mean above its SD."""
    whole = [_widest(column) for column in zip(*lines, strict=True)]
    if sum(whole) + _GAP * (len(whole) - 1) <= _TEXT_WIDTH:
        return [whole] * len(lines)

    def of_name(entry: Entry, unbroken: float) -> float:
        longest_part = _widest([entry], re.compile(r"(?<=[-_(,=:/ ])").split)
        room = min(max(longest_part, unbroken), _WIDEST_WORD)
        return min(room, _widest([entry]))

    rooms = [[of_name(entry, _UNBROKEN_HEADER) for entry in lines[0]]]
    for key, *figures in lines[1:]:
        rooms.append([of_name(key, _UNBROKEN_KEY), *(_widest([one], _pieces) for one in figures)])
    return rooms


def _float(lines: list[list[Entry]], caption: str, label: str) -> str:
    rooms = _rooms(lines)
    widths = list(map(max, zip(*rooms, strict=True)))
    (head, *body), heights = zip(*map(_row, lines, rooms), strict=True)
    width = sum(widths) + _GAP * (len(widths) - 1)
    fields = {
        "kind": "table*" if width > _COLUMN_WIDTH else "table",
        "caption": _escaped(one_line(caption).replace("(-)", "(−)")),
        "label": re.sub(r"[^A-Za-z0-9]+", "-", label).strip("-"),
        "gap": str(_GAP / 2),
        "sides": "l" + "r" * (len(widths) - 1),
        "head": head,
        "body": ("\n\\addlinespace[2pt]\n" if max(heights[1:]) > 1 else "\n").join(body),
    }
    return re.sub(r"<(\w+)>", lambda field: fields[field[1]], _FLOAT)


def _even_blocks(count: int, most: int) -> list[list[int]]:
    """Split the indices from 1 to `count` into even blocks, each of which begins with index 0."""
    size = math.ceil(count / math.ceil(count / most))
    return [[0, *range(start, min(start + size, count + 1))] for start in range(1, count + 1, size)]


def as_floats(lines: list[list[Entry]], caption: str, label: str) -> str:
    """Make a float of a table whose first column names its rows, or several if it is too large."""
    parts = [
        [[lines[row][column] for column in columns] for row in rows]
        for rows in _even_blocks(len(lines) - 1, _MOST_FUNCTIONS)
        for columns in _even_blocks(len(lines[0]) - 1, _MOST_ALGORITHMS)
    ]
    if len(parts) == 1:
        return _float(lines, caption, label)
    return "".join(
        _float(part, f"{caption} Part {number} of {len(parts)}.", f"{label}-part-{number}")
        for number, part in enumerate(parts, start=1)
    )
