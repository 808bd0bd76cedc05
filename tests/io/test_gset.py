import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import riemannjax as rj

CLEAN = "4 3\n1 2 1\n2 3 1\n4 1 1\n"
ADJACENCY = [[0, 1, 0, 1], [1, 0, 1, 0], [0, 1, 0, 0], [1, 0, 0, 0]]


def read(tmp_path, content):
    path = tmp_path / "graph"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return rj.io.read_gset(path).toarray()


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
        "+4 03\n1 2 1.\n2 3 .1e1\n4 1 +1\n",
        CLEAN.replace("2 3", "２\xa0３"),
        CLEAN + "\x1a",
        "# \0\n" + CLEAN,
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
        (CLEAN.replace("2 3 1", "2.0 3 1"), "line 3: expected an integer"),
        (CLEAN.replace("2 3 1", "2 3 1e999"), "line 3: expected a number"),
        (CLEAN.replace("2 3", f"2 {2**70}"), f"line 3: node {2**70} is outside"),
        ("4 2\n1 2\n2 3 1\n", "line 3: expected 'i j', got '2 3 1'"),
        ("0 0\n", "line 1: a graph cannot have 0 nodes"),
        ("word " * 1000, "line 1: expected 'nodes edges', got '.{200}'$"),
        (CLEAN[4:], "line 1: expected 'nodes edges'"),
    ],
)
def test_broken_files_name_the_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_graph_may_have_no_edges(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, "2 0\n"), np.zeros((2, 2)), strict=True)


@given(st.lists(st.tuples(st.integers(1, 5), st.integers(1, 5), st.integers(-99, 99))))
def test_written_edges_are_read_back(tmp_path_factory, edges):
    expected = np.zeros((5, 5))
    for i, j, eighths in edges:
        expected[[i - 1, j - 1], [j - 1, i - 1]] += (i != j) * eighths / 8
    content = f"5 {len(edges)}\n" + "".join(f"{i} {j} {eighths / 8}\n" for i, j, eighths in edges)
    np.testing.assert_array_equal(read(tmp_path_factory.mktemp("gset"), content), expected)


FAULTS = {
    "1 2 3 4": "expected 'i j weight'",
    "9 x y": "expected an integer, got 'x'",
    "9 0 y": "node 9 is outside",
    "1 2 y": "expected a number",
}


@given(st.permutations([*FAULTS, "1 2 1", "", "c x"]))
def test_the_first_fault_is_the_one_reported(tmp_path_factory, lines):
    number, line = next((n, line) for n, line in enumerate(lines, 2) if line in FAULTS)
    with pytest.raises(ValueError, match=f"line {number}: {FAULTS[line]}"):
        read(tmp_path_factory.mktemp("gset"), "\n".join(["4 4", *lines]))
