"""Reading a graph in the Gset format: a line `nodes edges`, then a line `i j [weight]` per edge."""

import numpy as np
import scipy.sparse
from text_rows import FormatError, read_rows


def read_gset(path):
    """The symmetric sparse matrix of weights. Nodes count from 1; repeated edges add up."""
    rows = [row for row in read_rows(path) if row.fields[0] != "c"]
    if not rows:
        raise FormatError(path, 1, "expected 'nodes edges', but the file is empty")
    header, *edges = rows
    if len(header.fields) != 2:
        header.fail(f"expected 'nodes edges', got {' '.join(header.fields)!r}")
    nodes, count = (header.parse(field, int) for field in header.fields)
    if nodes < 1 or count < 0:
        header.fail(f"a graph cannot have {nodes} nodes and {count} edges")

    ends, weights = [], []
    for index, row in enumerate(edges):
        fields = row.fields
        if index == count:
            row.fail(f"more edges than the {count} that the first line announces")
        # A weight that is missing from one line only is the mark of a file cut short.
        if len(fields) not in (2, 3) or len(fields) != len(edges[0].fields):
            shape = "'i j'" if len(edges[0].fields) == 2 else "'i j weight'"
            row.fail(f"expected {shape}, got {' '.join(fields)!r}")
        pair = [row.parse(field, int) for field in fields[:2]]
        for node in pair:
            if not 1 <= node <= nodes:
                row.fail(f"node {node} is outside 1 to {nodes}")
        weight = row.parse(fields[2], float) if len(fields) == 3 else 1.0
        if pair[0] != pair[1]:  # no cut crosses a loop
            ends.append(pair)
            weights.append(weight)
    if len(edges) < count:
        rows[-1].fail(f"the file ends after {len(edges)} of {count} edges")

    first, second = np.array(ends, int).reshape(-1, 2).T - 1
    upper = scipy.sparse.csr_array((weights, (first, second)), shape=(nodes, nodes), dtype=float)
    return upper + upper.T
