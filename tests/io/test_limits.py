"""The limits on a file's size and on the counts that it declares."""

import bz2
import contextlib
import gzip
import os
import threading
import tracemalloc

import numpy as np
import pytest

import riemannjax as rj
from riemannjax.io import text

GSET = b"3 2\n1 2 1\n2 3 -1\n"
BAL = b"1 1 1\n0 0 50 100\n0 0 0 0 0 0 500 0 0\n1 2 -10\n"
SDPA = b"1\n1\n2\n1\n0 1 1 2 3\n1 1 1 1 1\n1 1 2 2 1\n"

each_compression = pytest.mark.parametrize(
    "compress", [gzip.compress, bz2.compress], ids=["gzip", "bzip2"]
)


def saved(folder, content):
    (folder / "file").write_bytes(content)
    return folder / "file"


@contextlib.contextmanager
def memory_below(limit):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < limit
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize(
    ("read", "content"),
    [
        (rj.io.read_gset, GSET),
        (rj.io.read_bal, BAL),
        (rj.io.read_sdpa, SDPA),
        (rj.io.read_g2o, b"EDGE_PRIOR_XY 0 1 2 1 0 1"),
    ],
    ids=["gset", "bal", "sdpa", "g2o"],
)
def test_the_size_may_reach_its_limit(tmp_path, read, content, pack):
    path = saved(tmp_path, pack(content.ljust(1000)))
    read(path, max_bytes=1000)
    with pytest.raises(ValueError, match=r"file: the .* more than 999 bytes; raise max_bytes"):
        read(path, max_bytes=999)


@each_compression
@pytest.mark.parametrize("streams", [1, 32])
def test_a_long_expansion_is_refused_without_being_kept(tmp_path, monkeypatch, compress, streams):
    monkeypatch.setattr(text, "_KEPT_BYTES", 10**6)
    path = saved(tmp_path, compress(bytes(32 * 10**6 // streams)) * streams)
    with memory_below(10**7), pytest.raises(ValueError, match="expands to more than 31000000"):
        rj.io.read_gset(path, max_bytes=31 * 10**6)


def test_a_long_file_is_refused_unread(tmp_path):
    path = saved(tmp_path, bytes(10**7))
    with memory_below(10**6), pytest.raises(ValueError, match="file has more than 9000000"):
        rj.io.read_gset(path, max_bytes=9 * 10**6)


@each_compression
@pytest.mark.parametrize("kept", [0, 100, 10**6])
@pytest.mark.parametrize("piece", [1, 7, 1000])
def test_an_archive_reads_the_same_in_any_pieces(tmp_path, monkeypatch, compress, kept, piece):
    monkeypatch.setattr(text, "_KEPT_BYTES", kept)
    monkeypatch.setattr(text, "_PIECE_BYTES", piece)
    parts = " ".join(map(str, range(300))), "", "0" * 1000
    packed = b"".join(compress(part.encode()) + bytes(9) for part in parts)
    assert text.read_text(str(saved(tmp_path, packed))) == "".join(parts)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_read_and_limited(tmp_path):
    def read(content, **limits):
        writer = threading.Thread(target=path.write_bytes, args=[content], daemon=True)
        writer.start()
        return rj.io.read_gset(path, **limits)

    os.mkfifo(path := tmp_path / "pipe")
    assert read(gzip.compress(GSET))[1, 2] == -1
    with pytest.raises(ValueError, match="more than 5 bytes"):
        read(GSET, max_bytes=5)


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (rj.io.read_gset, GSET, "line 1: .* 3 nodes"),
        (rj.io.read_gset, b"2 3\n" + b"1 2\n" * 3, "line 1: .* 3 edges"),
        (rj.io.read_bal, b"3 1 0\n" + b"0\n" * 30, "line 1: .* 3 cameras"),
        (rj.io.read_bal, b"1 3 0\n" + b"0\n" * 18, "line 1: .* 3 points"),
        (rj.io.read_bal, b"1 1 3\n" + b"0 0 0 0\n" * 3 + b"0\n" * 12, "line 1: .* 3 observations"),
        (rj.io.read_sdpa, b"3\n1\n1\n1 1 1\n3 1 1 1 1", "line 1: .* 3 constraints"),
        (rj.io.read_sdpa, b"1\n3\n1 1 1\n1\n1 1 1 1 1", "line 2: .* 3 blocks"),
        (rj.io.read_sdpa, b"1\n2\n1 -2\n1\n1 1 1 1 1", "line 3: .* 3 rows in all"),
    ],
)
def test_a_count_may_reach_its_limit(tmp_path, read, content, message):
    path = saved(tmp_path, content)
    read(path, max_count=np.int64(3))
    with pytest.raises(ValueError, match=f"file, {message} unless max_count is raised from 2$"):
        read(path, max_count=2)


@pytest.mark.parametrize(
    ("read", "content"),
    [
        (rj.io.read_gset, b"400000000 1\n1 2 1"),
        (rj.io.read_sdpa, b"1\n1\n100000000\n1\n1 1 1 1 1\n"),
    ],
    ids=["gset", "sdpa"],
)
def test_a_few_bytes_cannot_claim_gigabytes(tmp_path, read, content):
    with memory_below(10**6), pytest.raises(ValueError, match="max_count is raised from 50000000"):
        read(saved(tmp_path, content))


def test_the_counts_of_the_largest_published_bundle_pass(tmp_path):
    with pytest.raises(ValueError, match="the file ends after 0 of 28987644 observations"):
        rj.io.read_bal(saved(tmp_path, b"13682 4456117 28987644\n"))


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (rj.io.read_gset, f"{2**62} 0\n", "line 1: .* does not fit in memory"),
        (rj.io.read_gset, f"{2**70} 1\n1 {2**70}\n", "line 1: .* does not fit in memory"),
        (rj.io.read_bal, f"1 {2**70} 1\n0 0 0 0\n" + "0 " * 12, f"after 1 of {2**70} points"),
        (rj.io.read_bal, f"1 1 {2**70}\n0 0 0 0\n", f"after 1 of {2**70} observations"),
        (rj.io.read_sdpa, f"{2**70}\n1\n1\n1\n", f"after 1 of {2**70} numbers"),
        (rj.io.read_sdpa, f"1\n1\n{2**32}\n1\n1 1 1 1 1", "line 3: .* more than 3000000000 rows"),
    ],
)
def test_absurd_counts_under_a_lifted_limit(tmp_path, read, content, message):
    with pytest.raises(ValueError, match=message):
        read(saved(tmp_path, content.encode()), max_count=2**80)


@pytest.mark.parametrize("name", ["max_bytes", "max_count"])
@pytest.mark.parametrize(("limit", "error"), [(0, ValueError), (None, TypeError), (1e9, TypeError)])
def test_a_limit_is_a_positive_integer(tmp_path, name, limit, error):
    with pytest.raises(error, match=f"{name} must be"):
        rj.io.read_gset(saved(tmp_path, GSET), **{name: limit})
