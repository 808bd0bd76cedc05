"""Weighted graphs in the Gset format."""

import os

import numpy as np
import scipy.sparse

from riemannjax.io.rows import MAX_COUNT, FormatError, Rows, in_line_order, read_rows
from riemannjax.io.text import MAX_BYTES


def _edges(rows: Rows, nodes: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The ends, counted from 0, and the weights."""
    if len(rows) > count:
        rows.fail(count, f"more edges than the {count} that the first line announces")
    # A weight that is missing from one line only is the mark of a file cut short.
    weighted = len(rows) > 0 and rows.widths[0] != 2
    shape = "i j weight" if weighted else "i j"
    rows.refuse(
        rows.widths != len(shape.split()), lambda row: f"expected {shape!r}, got {rows.shown(row)}"
    )
    ends = rows.numbers(int, [0, 1])
    outside = (ends < 1) | (ends > nodes)
    rows.refuse(
        outside[:, 0] | outside[:, 1],
        lambda row: f"node {ends[row][outside[row]][0]} is outside 1 to {nodes}",
    )
    return ends - 1, rows.numbers(float, [2])[:, 0] if weighted else np.ones(len(rows))


def read_gset(
    path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES, max_count: int = MAX_COUNT
) -> scipy.sparse.csr_array:
    """Read a graph in the Gset format, as `rj.problems.maxcut` takes it.

    The first line is `nodes edges`. Then comes a line `i j weight` for each edge, with nodes
    counted from 1. If no line has a weight, each is 1. `#` and `%` start a comment, and so does a
    `c` that is a line's first field.

    Args:
        path: A text file, which may be compressed by gzip or bzip2.
        max_bytes: The limit on the file's size, packed or expanded.
        max_count: The limit on the declared numbers of nodes and of edges.

    Returns:
        The symmetric matrix of weights, in float64, with nodes counted from 0. Repeated edges add
        up. An edge from a node to itself is dropped, since no cut crosses it.

    Raises:
        ValueError: The file is malformed or beyond a limit. The message names it, and the first
            bad line or the limit.
        OSError: The file cannot be opened.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "graph")
        ...     _ = path.write_text("3 2\\n1 2 1\\n2 3 -1\\n")
        ...     read_gset(path).toarray()
        array([[ 0.,  1.,  0.],
               [ 1.,  0., -1.],
               [ 0., -1.,  0.]])
    """
    rows = read_rows(path, max_bytes=max_bytes)
    rows = rows[~rows.start_with("c")]
    if not rows:
        raise FormatError(rows.path, 1, "expected 'nodes edges', but the file is empty")
    if rows.widths[0] != 2:
        rows.fail(0, f"expected 'nodes edges', got {rows.shown(0)}")
    nodes, count = rows[:1].numbers(int, [0, 1])[0].tolist()
    if nodes < 1 or count < 0:
        rows.fail(0, f"a graph cannot have {nodes} nodes and {count} edges")
    rows.check_count(0, "a graph", nodes, "nodes", max_count)
    rows.check_count(0, "a graph", count, "edges", max_count)

    ends, weights = in_line_order(lambda edges: _edges(edges, nodes, count), rows[1:])
    if len(ends) < count:
        rows.fail(-1, f"the file ends after {len(ends)} of {count} edges")

    kept = ends[:, 0] != ends[:, 1]
    try:
        entries = weights[kept], tuple(ends[kept].astype(int).T)
        upper = scipy.sparse.csr_array(entries, shape=(nodes, nodes))
        return upper + upper.T
    except (MemoryError, OverflowError, ValueError):  # which one depends on how large it is
        pass
    rows.fail(0, f"a graph of {nodes} nodes does not fit in memory")
