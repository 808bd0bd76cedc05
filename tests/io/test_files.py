"""What all readers share: paths, compression, and the spelling of numbers."""

import bz2
import gzip
import io
import lzma
import math
import os
import pickle
import re
import tarfile
import zipfile

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import riemannjax as rj

GSET = b"3 2\n1 2 1\n2 3 -1\n"
G2O = b"EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\nEDGE_SE2 1 2 3 0 0 1 0 0 1 0 1\n"
BAL = b"1 1 1\n0 0 50 100\n0 0 0 0 0 0 500 0 0\n1 2 -10\n"
SDPA = b"1\n1\n2\n1\n0 1 1 2 3\n1 1 1 1 1\n1 1 2 2 1\n"


def sdpa_as_lists(path):
    objective, constraints, right_side, sizes = rj.io.read_sdpa(path)
    return objective.toarray().tolist(), constraints.toarray().tolist(), right_side.tolist(), sizes


each_format = pytest.mark.parametrize(
    ("read", "content"),
    [
        (lambda path: rj.io.read_gset(path).toarray().tolist(), GSET),
        (lambda path: [field.tolist() for field in vars(rj.io.read_g2o(path)).values()], G2O),
        (lambda path: [field.tolist() for field in vars(rj.io.read_bal(path)).values()], BAL),
        (sdpa_as_lists, SDPA),
    ],
    ids=["gset", "g2o", "bal", "sdpa"],
)
each_compression = pytest.mark.parametrize(
    "compress", [gzip.compress, bz2.compress], ids=["gzip", "bzip2"]
)


def saved(folder, content, name="graph"):
    (folder / name).write_bytes(content)
    return folder / name


@each_format
@each_compression
def test_the_content_tells_the_compression(tmp_path, read, content, compress):
    expected = read(saved(tmp_path, content))
    joined = compress(content[:9]) + compress(content[9:])
    for form in content, compress(content), joined, compress(content) + bytes(9):
        for name in "graph", "graph.gz", "graph.bz2":
            assert read(saved(tmp_path, form, name)) == expected


@each_compression
def test_lines_are_counted_inside_an_archive(tmp_path, compress):
    with pytest.raises(ValueError, match="graph, line 4: more edges"):
        rj.io.read_gset(saved(tmp_path, compress(GSET + b"1 3 1")))


@each_compression
def test_an_archive_that_is_cut_short(tmp_path, compress):
    packed = compress(G2O)
    for length in range(4, len(packed)):
        with pytest.raises(ValueError, match=r"graph: the \w+ archive is cut short"):
            rj.io.read_g2o(saved(tmp_path, packed[:length]))


@each_compression
def test_damage_to_a_later_stream_loses_no_edges(tmp_path, compress):
    packed = compress(G2O)
    for index in range(len(packed)):
        damaged = bytearray(packed)
        damaged[index] ^= 0x55
        try:
            graph = rj.io.read_g2o(saved(tmp_path, packed + damaged))
        except ValueError as error:
            assert re.search(r"graph: the \w+ archive is (corrupt|cut short)", str(error))
        else:  # a time stamp, say
            assert graph.translations[:, 0].tolist() == [1, 3, 1, 3]


@each_format
def test_binary_files(tmp_path, read, content):
    zipped, tarred = io.BytesIO(), io.BytesIO()
    with zipfile.ZipFile(zipped, "w") as archive:
        archive.writestr("graph", content)
    with tarfile.open(fileobj=tarred, mode="w:gz") as archive:
        archive.add(saved(tmp_path, content), "graph")
    for form in [
        zipped.getvalue(),
        tarred.getvalue(),
        lzma.compress(content),
        content.decode().encode("utf-16-le"),
        b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR",
        bytes(100),
    ]:
        with pytest.raises(ValueError, match="graph, line 1: expected text, got binary data"):
            read(saved(tmp_path, form))


@each_format
def test_empty_files(tmp_path, read, content):
    for form in b"", b" \n# nothing\n", gzip.compress(b""), bz2.compress(b""):
        with pytest.raises(ValueError, match=r"graph, line 1: .*(is empty|there are none)"):
            read(saved(tmp_path, form))


@each_format
def test_kinds_of_path(tmp_path, read, content):
    path = saved(tmp_path, content)
    (entry,) = os.scandir(tmp_path)
    assert read(path) == read(str(path)) == read(entry)
    path.write_text("?")
    with pytest.raises(ValueError, match=f"^{re.escape(str(path))}, line 1"):
        read(entry)
    with pytest.raises(FileNotFoundError):
        read(tmp_path / "absent")
    with pytest.raises(TypeError, match="PathLike"):
        read(io.BytesIO(content))


def test_an_error_can_leave_a_worker_process(tmp_path):
    with pytest.raises(ValueError) as raised:
        rj.io.read_gset(saved(tmp_path, b""))
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)


@given(st.text("0123456789+-._eEdxn٢", min_size=1, max_size=4) | st.floats().map(repr))
@example("1_0")
@example("1e0")
@example("0x1")
@example("1\0")
@pytest.mark.parametrize("kind", [int, float])
def test_numbers_are_spelled_as_in_python(tmp_path_factory, kind, field):
    line = f"EDGE_SE2 {field} 99999 0" if kind is int else f"EDGE_SE2 0 1 {field}"
    path = saved(tmp_path_factory.mktemp("numbers"), f"{line} 0 0 1 0 0 1 0 1".encode())
    try:
        expected = kind(field)
    except ValueError:
        expected = np.nan
    if math.isfinite(expected):
        assert rj.io.read_g2o(path).translations[0, 0] == (0 if kind is int else expected)
    else:
        with pytest.raises(ValueError, match="line 1: expected"):
            rj.io.read_g2o(path)
