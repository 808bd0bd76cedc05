import re

import maxcut
import numpy as np
import pytest
from gset import FormatError, read_gset
from support import shared_data

CLEAN = "4 3\n1 2 1\n2 3 1\n4 1 1\n"
ADJACENCY = [[0, 1, 0, 1], [1, 0, 1, 0], [0, 1, 0, 0], [1, 0, 0, 0]]


def read(tmp_path, content):
    path = tmp_path / "graph"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_gset(path).toarray()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" ", "\t"),
        CLEAN.replace("\n", " \n\n"),
        CLEAN.strip(),
        "# é\n% a graph\nc too\n".encode("latin-1") + CLEAN.replace("3 1", "3 1 # note").encode(),
        "4 3\n1 2\n2 3\n4 1\n",
        "4 5\n1 2 0.5\n2 1 0.5\n2 3 1\n4 1 1\n3 3 7\n",
    ],
)
def test_forms_of_one_file(tmp_path, content):
    np.testing.assert_array_equal(read(tmp_path, content), ADJACENCY)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "line 1: .* empty"),
        ("4 3\n1 2 1\n2 3 1\n", "line 3: the file ends after 2 of 3 edges"),
        (CLEAN[:-3], "line 4: expected 'i j weight', got '4 1'"),
        (CLEAN + "1 3 1\n", "line 5: more edges"),
        ("#\n" + CLEAN.replace("2 3", "2 5"), "line 4: node 5 is outside 1 to 4"),
        (CLEAN.replace("2 3", "0 3"), "line 3: node 0 is outside"),
        (CLEAN.replace("2 3 1", "2 3 nan"), "line 3: expected a number"),
        (CLEAN.replace("2 3 1", "2.5 3 1"), "line 3: expected an integer"),
        (CLEAN[4:], "line 1: expected 'nodes edges'"),
    ],
)
def test_broken_files_name_the_line(tmp_path, content, message):
    with pytest.raises(FormatError, match=message):
        read(tmp_path, content)


def run(capsys, *arguments):
    maxcut.main(arguments)
    lines = capsys.readouterr().out.splitlines()[1:4]
    return [float(re.search(r"  (-?[\d.]+)", line)[1]) for line in lines]


def test_generated_graph(capsys):
    bound, dual, cut = run(capsys)
    assert dual == pytest.approx(bound, rel=1e-5)
    assert 0.878 * bound <= cut <= bound  # Goemans and Williamson's guarantee


def test_published_bound(capsys):
    bound, dual, cut = run(capsys, str(shared_data("gset/G14")))
    assert bound == pytest.approx(3191.5675, rel=1e-6) and dual == pytest.approx(bound, rel=1e-5)
    assert 0.878 * bound <= cut <= 3064


def test_a_missing_file_is_a_message(tmp_path):
    with pytest.raises(SystemExit, match=r"error: .*No such file"):
        maxcut.main([str(tmp_path / "absent")])
