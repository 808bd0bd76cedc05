"""Lines of whitespace-separated fields, converted and checked a whole column at a time."""

import contextlib
import dataclasses
import math
import os
import re
from collections.abc import Callable, Sequence
from typing import NoReturn, TypeVar

import numpy as np

from riemannjax._base import validate
from riemannjax.io.text import MAX_BYTES, read_text

#: The default limit on each count that a file declares. A sparse matrix takes memory for each of
#: its rows, even an empty one. BAL's largest problem has 29 million observations.
MAX_COUNT = 50_000_000

COMMENT = "[#%].*"

_Result = TypeVar("_Result")

# Left to itself, an older `loadtxt` reads the integer 2 from "2.5".
_LOADTXT_TRUNCATES = np.lib.NumpyVersion(np.__version__) < "2.3.0"


class FormatError(ValueError):
    """The file does not have the format that was asked for. The message names the line."""

    def __init__(self, path: str, line: int, message: str) -> None:
        super().__init__(path, line, message)  # all of them, or it would not unpickle
        self.line = line

    def __str__(self) -> str:
        return "{}, line {}: {}".format(*self.args)


@dataclasses.dataclass(frozen=True)
class Rows:
    """Some of a file's lines that have fields. A slice or a mask selects among them."""

    path: str
    #: For each row: its line's number, its text as a `str` object, and its number of fields.
    lines: np.ndarray
    texts: np.ndarray
    widths: np.ndarray
    #: Whether the file has a NUL outside its comments.
    binary: bool

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, which: slice | np.ndarray) -> "Rows":
        return Rows(
            self.path, self.lines[which], self.texts[which], self.widths[which], self.binary
        )

    def heads(self) -> np.ndarray:
        """The first field of each row."""
        return np.array([text.split(None, 1)[0] for text in self.texts], object)

    def fields(self) -> "Rows":
        """A row for each field, for the parts of a format in which line ends mean nothing."""
        texts = np.array(" ".join(self.texts).split(), object)
        lines = np.repeat(self.lines, self.widths)
        return Rows(self.path, lines, texts, np.ones_like(lines), self.binary)

    def start_with(self, field: str) -> np.ndarray:
        """`heads() == field`, but much faster where few rows do."""
        return np.array([field in text and text.split()[0] == field for text in self.texts], bool)

    def shown(self, row: int) -> str:
        """A row for a message. A file of another kind may be one endless line."""
        return repr(" ".join(self.texts[row].split())[:200])

    def fail(self, row: int, message: str) -> NoReturn:
        if self.binary and re.search("[\0-\x08\ufffd]", self.texts[row]):
            message = (
                "expected text, got binary data; unpack an archive that is not plain gzip or "
                "bzip2, or save the file as UTF-8"
            )
        raise FormatError(self.path, int(self.lines[row]), message)

    def refuse(self, bad: np.ndarray, message: Callable[[int], str]) -> None:
        """Fail at the first row that is `bad`, with the message for that row's index."""
        if bad.any():
            row = int(bad.argmax())
            self.fail(row, message(row))

    def check_count(self, row: int, owner: str, count: int, name: str, max_count: int) -> None:
        """Fail if the row declares more than `max_count` of something."""
        if count > validate.size("max_count", max_count):
            limit = f"unless max_count is raised from {max_count}"
            self.fail(row, f"{owner} cannot have {count} {name} {limit}")

    def numbers(self, kind: type[int] | type[float], columns: Sequence[int]) -> np.ndarray:
        """Finite numbers, with a row for each row. Check first that every row has these columns.

        Python's `int` and `float` define what is a number. Integers beyond 64 bits come in an
        array of objects.
        """
        values: np.ndarray
        texts = self.texts.tolist()
        # On ASCII, NumPy accepts nothing that Python refuses. The loop has the last word.
        if texts and "".join(texts).isascii():
            convert = int if kind is int and _LOADTXT_TRUNCATES else None
            with contextlib.suppress(ValueError, OverflowError):
                values = np.loadtxt(
                    texts, kind, comments=None, converters=convert, usecols=columns, ndmin=2
                )
                if np.isfinite(values).all():
                    return values
        parsed = [
            self._number(row, fields[column], kind)
            for row, fields in enumerate(map(str.split, texts))
            for column in columns
        ]
        try:
            values = np.array(parsed, kind)
        except OverflowError:
            values = np.array(parsed, object)
        return values.reshape(len(texts), len(columns))

    def _number(self, row: int, field: str, kind: type[int] | type[float]) -> float:
        try:
            if math.isfinite(value := kind(field)):
                return value
        except (ValueError, OverflowError):
            pass
        self.fail(
            row, f"expected {'an integer' if kind is int else 'a number'}, got {field[:40]!r}"
        )


def read_rows(
    path: str | os.PathLike[str], blank: str = COMMENT, *, max_bytes: int = MAX_BYTES
) -> Rows:
    """Each line that has any fields.

    Args:
        path: The file.
        blank: A regular expression for what counts as blank: comments, and any punctuation. It
            must not match a line feed.
        max_bytes: The limit on the file's size, packed or expanded.
    """
    name = os.fsdecode(path)
    return rows_of(name, read_text(name, max_bytes=max_bytes), blank)


def rows_of(name: str, text: str, blank: str = COMMENT) -> Rows:
    """`read_rows` for the text of the file with this name."""
    text = re.sub(blank, " ", text)
    texts = text.split("\n")
    widths = np.fromiter(map(len, map(str.split, texts)), int)
    rows = Rows(name, np.arange(1, len(texts) + 1), np.array(texts, object), widths, "\0" in text)
    return rows[widths > 0]


def in_line_order(parse: Callable[[Rows], _Result], rows: Rows) -> _Result:
    """`parse(rows)`, except that of several errors the one on the earliest line is raised.

    Each check runs down the whole file, so a later check may object to an earlier line. `parse`
    must accept any beginning of a sound file, even an empty one.
    """
    try:
        return parse(rows)
    except FormatError as error:
        found = error
    in_line_order(parse, rows[rows.lines < found.line])
    raise found
