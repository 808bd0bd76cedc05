"""The text of a file, in whatever compression, encoding and line ends it was saved."""

import codecs
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator

from riemannjax._base import validate

#: The default limit on a file's size, packed or expanded. BAL's largest problem has 1.7 GB of text.
MAX_BYTES = 3_000_000_000

_PIECE_BYTES = 2**18
# A longer expansion is first only counted, so that refusing it takes little memory.
_KEPT_BYTES = 2**27

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _pieces(file: io.BufferedIOBase) -> Iterator[bytes]:
    while piece := file.read(_PIECE_BYTES):
        yield piece


def _expand_gzip(packed: bytes) -> Iterator[bytes]:
    return _pieces(gzip.GzipFile(fileobj=io.BytesIO(packed)))


def _expand_bzip2(packed: bytes) -> Iterator[bytes]:
    """Unlike `bz2.open`, this does not drop a damaged stream that follows a sound one."""
    import bz2  # Python can be built without it

    stream = bz2.BZ2Decompressor()
    for piece in _pieces(io.BytesIO(packed)):
        while piece or not (stream.eof or stream.needs_input):
            if not stream.eof:
                yield stream.decompress(piece, _PIECE_BYTES)
                piece = stream.unused_data
            elif piece := piece.lstrip(b"\0"):
                stream = bz2.BZ2Decompressor()
    if not stream.eof:
        raise EOFError


def _read_bytes(path: str, max_bytes: int) -> bytes:
    """The first bytes tell the compression: a download may be unpacked and keep its suffix."""

    def check(size: int, subject: str) -> None:
        if size > max_bytes:
            raise ValueError(f"{subject} more than {max_bytes} bytes; raise max_bytes to read it")

    with open(path, "rb") as file, io.BytesIO() as content:
        check(os.fstat(file.fileno()).st_size, f"{path}: the file has")
        for piece in _pieces(file):  # a pipe states no size, so count too
            content.write(piece)
            check(content.tell(), f"{path}: the file has")
        raw = content.getvalue()
    is_gzip = raw.startswith(b"\x1f\x8b")
    if not is_gzip and not re.match(b"BZh[1-9]", raw):
        return raw
    archive = f"{path}: the {'gzip' if is_gzip else 'bzip2'} archive"
    expand = _expand_gzip if is_gzip else _expand_bzip2
    kept, size = [], 0
    try:
        for piece in expand(raw):
            size += len(piece)
            check(size, f"{archive} expands to")
            if size <= _KEPT_BYTES:
                kept.append(piece)
        return b"".join(kept if size <= _KEPT_BYTES else expand(raw))
    except EOFError:
        raise ValueError(f"{archive} is cut short") from None
    except (OSError, zlib.error) as error:
        raise ValueError(f"{archive} is corrupt ({error})") from None


def read_text(path: str, *, max_bytes: int = MAX_BYTES) -> str:
    """Lines end in a line feed. A byte-order mark gives the encoding, which is otherwise UTF-8."""
    raw = _read_bytes(path, validate.size("max_bytes", max_bytes))
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    # Bytes of another encoding are harmless in a comment, and are reported anywhere else.
    text = raw.decode(encoding, errors="replace")
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
