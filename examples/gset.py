"""Reading a graph in the Gset format: a line `nodes edges`, then a line `i j [weight]` per edge."""

import codecs
import math
import re
from pathlib import Path

import numpy as np
import scipy.sparse


class FormatError(ValueError):
    """The file is no Gset graph. The message names the line."""


def _rows(path):
    """The number and the fields of each line that has any. `#` and `%` start a comment."""
    raw = Path(path).read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Bytes of another encoding are harmless in a comment, and are reported anywhere else.
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    lines = re.split(r"\r\n|\r|\n", text.rstrip("\x1a"))
    rows = [(number, re.split("[#%]", line)[0].split()) for number, line in enumerate(lines, 1)]
    return [(number, fields) for number, fields in rows if fields and fields[0] != "c"]


def read_gset(path):
    """The symmetric sparse matrix of weights. Nodes count from 1; repeated edges add up."""

    def fail(number, message):
        raise FormatError(f"{path}, line {number}: {message}")

    def parse(number, field, kind):
        try:
            value = kind(field)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            fail(number, f"expected {'an integer' if kind is int else 'a number'}, got {field!r}")
        return value

    rows = _rows(path)
    if not rows:
        fail(1, "expected 'nodes edges', but the file is empty")
    (number, header), *edges = rows
    if len(header) != 2:
        fail(number, f"expected 'nodes edges', got {' '.join(header)!r}")
    nodes, count = (parse(number, field, int) for field in header)
    if nodes < 1 or count < 0:
        fail(number, f"a graph cannot have {nodes} nodes and {count} edges")

    ends, weights = [], []
    for index, (number, fields) in enumerate(edges):
        if index == count:
            fail(number, f"more edges than the {count} that the first line announces")
        # A weight that is missing from one line only is the mark of a file cut short.
        if len(fields) not in (2, 3) or len(fields) != len(edges[0][1]):
            shape = "'i j'" if len(edges[0][1]) == 2 else "'i j weight'"
            fail(number, f"expected {shape}, got {' '.join(fields)!r}")
        pair = [parse(number, field, int) for field in fields[:2]]
        for node in pair:
            if not 1 <= node <= nodes:
                fail(number, f"node {node} is outside 1 to {nodes}")
        weight = parse(number, fields[2], float) if len(fields) == 3 else 1.0
        if pair[0] != pair[1]:  # no cut crosses a loop
            ends.append(pair)
            weights.append(weight)
    if len(edges) < count:
        fail(number, f"the file ends after {len(edges)} of {count} edges")

    first, second = np.array(ends, int).reshape(-1, 2).T - 1
    upper = scipy.sparse.csr_array((weights, (first, second)), shape=(nodes, nodes), dtype=float)
    return upper + upper.T
