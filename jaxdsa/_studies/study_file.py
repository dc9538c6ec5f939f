"""Reading a study file, as people and their editors save it."""

import codecs
import os
import re
import tomllib
import warnings
from collections.abc import Iterable
from pathlib import Path

from jaxdsa._studies.entries import Entry, check_unambiguous, plain, spelled

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TYPOGRAPHY = str.maketrans(
    {"“": '"', "”": '"', "‘": "'", "’": "'", "\xa0": " ", "−": "-", "–": "-"}
)
_STRING_OR_BOOL = re.compile(r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\b(true|false)\b""", re.IGNORECASE)
_NUMBER = re.compile(r"\s*[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?\s*", re.IGNORECASE)
_BEYOND_ASCII = re.compile(r"[^']{0,40}[^\0-\x7f][^']{0,40}")
_OF_TEXT = "label", "name"
_OF_COUNTS = "max-evals", "dims", "dim", "populations", "population", "repeats", "seed", "instances"


class _Decimal(float):
    """A number with the text that it was written as."""

    def __init__(self, text: str) -> None:
        self.text = text


def _decoded(data: bytes) -> str | None:
    """Decode a file's bytes, or give None for a legacy code page, which the file cannot name."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return None


def _parsed(text: str) -> Entry:
    text = re.sub("\r+\n?", "\n", text).rstrip("\x1a")
    try:
        return tomllib.loads(text, parse_float=_Decimal)
    except tomllib.TOMLDecodeError:
        text = text.translate(_TYPOGRAPHY)
        text = _STRING_OR_BOOL.sub(lambda m: m[0].lower() if m[1] else m[0], text)
    try:
        return tomllib.loads(text, parse_float=_Decimal)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = f": {text.split(chr(10))[int(found[1]) - 1].strip()[:80]!r}" if found else ""
        raise ValueError(f"{error}{line}") from error


def _located(text: str, folder: Path) -> str:
    """A name of the form module:name gets the module's path, where it lies in `folder`."""
    module, _, name = text.rpartition(":")
    file = folder / f"{module.strip().removesuffix('.py')}.py"
    return f"{file}:{name}" if module and os.path.isfile(file) else text


def _meant(key: str, value: object, folder: Path) -> object:
    """Take numbers and booleans out of their quotes."""
    if isinstance(value, dict):
        return {name: _meant(name, item, folder) for name, item in value.items()}
    if isinstance(value, list):
        return [_meant(key, item, folder) for item in value]
    if isinstance(value, str) and plain(key) not in _OF_TEXT:
        if plain(value) in ("true", "false"):
            return plain(value) == "true"
        if re.fullmatch(r"\s*[-+]?\d{1,18}\s*", value):
            return int(value)
        value = _Decimal(value.strip()) if _NUMBER.fullmatch(value) else value
    if isinstance(value, _Decimal):
        if plain(key) in _OF_COUNTS:
            check_unambiguous(key, value.text)
        return float(value)
    return _located(value, folder) if isinstance(value, str) and plain(key) != "label" else value


def read_study_file(path: Path, known: Iterable[str]) -> Entry:
    """The file's keys, spelled as in `known`, with their values."""
    data = path.read_bytes()
    text = None
    try:
        text = _decoded(data)
        table = _parsed(data.decode("cp1252") if text is None else text)
    except ValueError as error:
        if text is None:
            cause = "" if isinstance(error, UnicodeError) else f", and is not valid TOML ({error})"
            raise ValueError(
                f"{path} is in an unknown encoding{cause}: save it as UTF-8"
            ) from error
        raise ValueError(f"{path} is not valid TOML: {error}") from error
    if text is None and (guessed := _BEYOND_ASCII.search(repr(table))):
        warnings.warn(
            f"{path} is not UTF-8, so it was read as Windows-1252, which gives {guessed[0]!r}. If "
            "that is not what you wrote, save it as UTF-8.",
            stacklevel=3,
        )
    arguments: Entry = {}
    for key, value in table.items():
        name = spelled("key", key, known)
        if name in arguments:
            raise ValueError(f"{path} sets {name} twice")
        arguments[name] = _meant(name, value, path.resolve().parent)
    for name in ("algorithms", "functions"):
        if name not in arguments:
            raise ValueError(f"{path} has no {name}: add a line such as {name} = [...]")
    return arguments
