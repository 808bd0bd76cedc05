"""Text files of whitespace-separated fields, in whatever encoding and line ends they were saved."""

import codecs
import math
import re
from pathlib import Path
from typing import NamedTuple


class FormatError(ValueError):
    """The file does not have the format that was asked for. The message names the line."""


class Row(NamedTuple):
    """A line that has fields."""

    path: str
    number: int
    fields: list[str]

    def fail(self, message):
        raise FormatError(f"{self.path}, line {self.number}: {message}")

    def parse(self, field, kind):
        """A field as a finite `int` or `float`."""
        try:
            if math.isfinite(value := kind(field)):
                return value
        except (ValueError, OverflowError):
            pass
        self.fail(f"expected {'an integer' if kind is int else 'a number'}, got {field[:40]!r}")


def read_rows(path):
    """Each line that has any fields. `#` and `%` start a comment."""
    raw = Path(path).read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Bytes of another encoding are harmless in a comment, and are reported anywhere else.
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    lines = enumerate(re.split(r"\r\n|\r|\n", text.rstrip("\x1a")), 1)
    rows = (Row(str(path), number, re.split("[#%]", line)[0].split()) for number, line in lines)
    return [row for row in rows if row.fields]
