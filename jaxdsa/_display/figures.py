"""A Matplotlib figure in which users' labels stay text, and have a font. It is slow to import."""

import functools
import io
import warnings
from collections.abc import Iterable

import matplotlib
import matplotlib.figure
from matplotlib import font_manager
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Text

from jaxdsa._display.tables import one_line


def _has(path: str, character: str) -> bool:
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):  # a damaged font, or one of bitmaps
        return False
    # The Last Resort font has a box for every character.
    is_boxes = font.family_name.replace(" ", "").lstrip(".").startswith("LastResort")
    return not is_boxes and font.get_char_index(ord(character)) != 0


@functools.cache
def _family_with(character: str) -> str | None:
    """Find a font that has the character, even one installed since Matplotlib listed them."""
    known = [entry.fname for entry in font_manager.fontManager.ttflist]
    for path in dict.fromkeys([*sorted(known), *sorted(font_manager.findSystemFonts())]):
        if _has(path, character):
            if path not in known:
                font_manager.fontManager.addfont(path)
            family = font_manager.get_font(path).family_name
            if _has(font_manager.findfont(font_manager.FontProperties(family=[family])), character):
                return family
    return None


def _fallbacks(label: str) -> list[str | None]:
    """List the fonts that a label needs besides the default. None stands for one not installed."""
    if label.isascii():
        return []
    default = font_manager.findfont(font_manager.FontProperties())
    lacking = (sign for sign in label if sign.isprintable() and not _has(default, sign))
    return list(dict.fromkeys(map(_family_with, lacking)))


def warn_of_missing_glyphs(labels: Iterable[str]) -> None:
    if lacking := [label for label in dict.fromkeys(labels) if None in _fallbacks(label)]:
        warnings.warn(
            f"No installed font has all the characters of {', '.join(map(repr, lacking))}, so "
            "figures show boxes in their place. Install a font that has them, such as one of the "
            "Noto family, and draw the figures again in a new process.",
            stacklevel=4,
        )


class Figure(matplotlib.figure.Figure):
    """A figure that shows itself in a notebook without pyplot, which would keep it alive."""

    def draw(self, renderer: RendererBase) -> None:
        for text in self.findobj(Text):
            if families := list(filter(None, _fallbacks(text.get_text()))):
                text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        return self._as_bytes("png")

    def _as_bytes(self, kind: str) -> bytes:
        buffer = io.BytesIO()
        # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
        with warnings.catch_warnings(), matplotlib.rc_context({"pdf.fonttype": 42}):
            warnings.filterwarnings("ignore", "Glyph .* missing")  # our own warning names the label
            self.savefig(buffer, format=kind, dpi=110)
        return buffer.getvalue()


def literal(label: str, width: int = 44) -> str:
    """Cut a label to `width`, and keep Matplotlib from reading it as mathematics."""
    text = one_line(label)
    text = text if len(text) <= width else f"{text[: width // 2]}…{text[1 - width // 2 :]}"
    return text.replace("$", r"\$")
