"""Text files of whitespace-separated fields, in whatever encoding and line ends they were saved."""

import codecs
import math
import re
from pathlib import Path
from typing import NamedTuple

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class FormatError(ValueError):
    """The file does not have the format that was asked for. The message names the line."""

    def __init__(self, path, number, message):
        super().__init__(f"{path}, line {number}: {message}")


class Row(NamedTuple):
    """A line that has fields."""

    path: str
    number: int
    fields: list[str]

    def fail(self, message):
        raise FormatError(self.path, self.number, message)

    def parse(self, field, kind):
        """A field as a finite `int` or `float`."""
        try:
            if math.isfinite(value := kind(field)):
                return value
        except (ValueError, OverflowError):
            pass
        self.fail(f"expected {'an integer' if kind is int else 'a number'}, got {field[:40]!r}")


def read_lines(path):
    """Each line with its number. A byte-order mark gives the encoding, which is otherwise UTF-8."""
    raw = Path(path).read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    # Bytes of another encoding are harmless in a comment, and are reported anywhere else.
    text = raw.decode(encoding, errors="replace")
    return enumerate(re.split(r"\r\n|\r|\n", text.rstrip("\x1a")), 1)


def read_rows(path):
    """Each line that has any fields. `#` and `%` start a comment."""
    rows = (Row(str(path), n, re.split("[#%]", line)[0].split()) for n, line in read_lines(path))
    return [row for row in rows if row.fields]
