"""The text of a file, in whatever compression, encoding and line ends it was saved."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _decompress_bzip2(packed: bytes) -> bytes:
    """Unlike `bz2.decompress`, this does not drop a damaged stream that follows a sound one."""
    import bz2  # Python can be built without it

    parts = []
    while packed:
        stream = bz2.BZ2Decompressor()
        parts.append(stream.decompress(packed))
        if not stream.eof:
            raise EOFError
        packed = stream.unused_data.lstrip(b"\0")
    return b"".join(parts)


def _read_bytes(path: str) -> bytes:
    """The first bytes tell the compression: a download may be unpacked and keep its suffix."""
    raw = Path(path).read_bytes()
    is_gzip = raw.startswith(b"\x1f\x8b")
    if not is_gzip and not re.match(b"BZh[1-9]", raw):
        return raw
    archive = f"{path}: the {'gzip' if is_gzip else 'bzip2'} archive"
    try:
        return gzip.decompress(raw) if is_gzip else _decompress_bzip2(raw)
    except EOFError:
        raise ValueError(f"{archive} is cut short") from None
    except (OSError, zlib.error) as error:
        raise ValueError(f"{archive} is corrupt ({error})") from None


def read_text(path: str) -> str:
    """Lines end in a line feed. A byte-order mark gives the encoding, which is otherwise UTF-8."""
    raw = _read_bytes(path)
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    # Bytes of another encoding are harmless in a comment, and are reported anywhere else.
    text = raw.decode(encoding, errors="replace")
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
