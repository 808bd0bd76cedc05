"""Reading maps in the g2o format."""

import os
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from riemannjax.io.g2o_tags import FOREIGN, LAYOUTS, tag_of
from riemannjax.io.graphs import Edges, G2oFile, PoseGraph, Vertices, graph_of
from riemannjax.io.rows import FormatError, Rows, in_line_order, rows_of
from riemannjax.io.text import MAX_BYTES, read_text

# Six printed digits can leave a singular matrix with a unit diagonal this far from semidefinite.
_INDEFINITE = 1e-4


class _Lines(NamedTuple):
    """The lines with one tag."""

    rows: Rows
    ids: np.ndarray
    values: np.ndarray
    information: np.ndarray


def _fixed_ids(rows: Rows) -> set[int]:
    rows.refuse(rows.widths == 1, lambda _: "FIX takes the ids of vertices, got none")
    ids = rows.fields()
    return set(ids[ids.texts != "FIX"].numbers(int, [0]).ravel().tolist())


def _information(rows: Rows, triangles: np.ndarray, size: int) -> np.ndarray:
    i, j = np.triu_indices(size)
    matrices = np.zeros((len(rows), size, size))
    matrices[:, i, j] = matrices[:, j, i] = triangles
    diagonals = np.diagonal(matrices, axis1=1, axis2=2)
    roots = np.sqrt(np.where(diagonals == 0, 1, abs(diagonals)))
    with np.errstate(over="ignore"):
        scaled = np.clip(matrices / roots[:, None] / roots[:, :, None], -2, 2)
    rows.refuse(
        np.linalg.eigvalsh(scaled).min(axis=1, initial=0) < -_INDEFINITE,
        lambda _: "the information must be positive semidefinite, as its upper triangle by rows",
    )
    return matrices


def _lines(rows: Rows, tag: str, dimension: int) -> _Lines:
    layout = LAYOUTS[tag]
    if layout.dimension != dimension:
        rows.fail(0, f"{tag} is {layout.dimension}-D, but the lines before it are {dimension}-D")
    rows.refuse(
        rows.widths != 1 + layout.numbers,
        lambda row: f"{tag} takes {layout.numbers} numbers, got {rows.widths[row] - 1}",
    )
    columns, count = range(1, 1 + layout.numbers), len(layout.ids)
    ids, reals = rows.numbers(int, columns[:count]), rows.numbers(float, columns[count:])
    values, triangles = np.split(reals, [layout.values], axis=1)
    if layout.ids[:2] in ("PP", "LL"):
        noun = "pose" if layout.ids[0] == "P" else "landmark"
        rows.refuse(
            ids[:, 0] == ids[:, 1],
            lambda row: f"an edge must join two {noun}s, got {noun} {ids[row, 0]} twice",
        )
    information = _information(rows, triangles, layout.errors)
    if layout.values == 7 and not tag.startswith("VERTEX"):
        lengths = np.hypot.reduce(values[:, 3:], axis=1)
        rows.refuse(
            ~(abs(lengths - 1) < 0.05),
            lambda row: f"expected a unit quaternion, got one of length {lengths[row]:.3g}",
        )
    return _Lines(rows, ids, values.copy(), information)


def _unknown(tag: str, tags: np.ndarray) -> str:
    if tag in FOREIGN:
        return f"{tag} is TORO's or iSAM's format, whose files order the information in two ways"
    dimension = LAYOUTS[tags[0]].dimension if tags[0] in LAYOUTS else None
    known = [name for name, layout in LAYOUTS.items() if dimension in (None, layout.dimension)]
    return f"expected one of {', '.join(known)} or FIX, got {tag[:40]!r}"


def _parse(rows: Rows) -> tuple[dict[str, _Lines], set[int]]:
    is_fix = rows.start_with("FIX")
    fixed, rows = _fixed_ids(rows[is_fix]), rows[~is_fix]
    tags = rows.heads()
    rows.refuse(~np.isin(tags, list(LAYOUTS)), lambda row: _unknown(tags[row], tags))
    return {
        tag: _lines(rows[tags == tag], tag, LAYOUTS[tags[0]].dimension)
        for tag in dict.fromkeys(tags)
    }, fixed


def _named(lines: _Lines, tag: str, kind: str) -> np.ndarray:
    """The columns of ids that name this kind."""
    return lines.ids[:, [own == kind for own in LAYOUTS[tag].ids]]


def _declared(found: dict[str, _Lines], dimension: int, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Sorted ids and their values. As in g2o, the first line for an id counts."""
    tag = tag_of(dimension, kind)
    if tag not in found:
        return np.zeros(0, int), np.zeros((0, LAYOUTS[tag].values))
    ids, first = np.unique(found[tag].ids, return_index=True)
    return ids, found[tag].values[first]


def _check_references(found: dict[str, _Lines], dimension: int) -> None:
    """An edge may name a vertex that has no line, but not one of the other kind."""
    declared = {kind: _declared(found, dimension, kind)[0] for kind in "PLO"}
    faults = []
    for tag, lines in found.items():
        for kind, ids in zip(LAYOUTS[tag].ids, lines.ids.T, strict=True):
            if kind in declared:
                other = {"P": declared["L"], "L": declared["P"], "O": ids}[kind]
                for row in np.flatnonzero(np.isin(ids, other) & ~np.isin(ids, declared[kind]))[:1]:
                    message = f"{tag} needs a {tag_of(dimension, kind)} with the id {ids[row]}"
                    faults.append(FormatError(lines.rows.path, int(lines.rows.lines[row]), message))
    if faults:
        raise min(faults, key=lambda fault: fault.line)


def _vertices(found: dict[str, _Lines], dimension: int, kind: str, fixed: set[int]) -> Vertices:
    ids = np.unique(np.concatenate([_named(own, tag, kind).ravel() for tag, own in found.items()]))
    declared, given = _declared(found, dimension, kind)
    values = np.full((len(ids), given.shape[1]), np.nan)
    values[np.searchsorted(ids, declared)] = given
    return Vertices(ids, values, np.array([own in fixed for own in ids.tolist()], bool))


def _file(found: dict[str, _Lines], dimension: int, fixed: set[int], text: str) -> G2oFile:
    _check_references(found, dimension)
    poses = _vertices(found, dimension, "P", fixed)
    landmarks = _vertices(found, dimension, "L", fixed - set(poses.ids.tolist()))
    offset_ids, offsets = _declared(found, dimension, "O")
    edges = {
        tag: Edges(
            np.searchsorted(poses.ids, _named(lines, tag, "P")),
            np.searchsorted(landmarks.ids, _named(lines, tag, "L")),
            lines.values,
            lines.information,
            offsets[np.searchsorted(offset_ids, _named(lines, tag, "O"))],
        )
        for tag, lines in found.items()
        if LAYOUTS[tag].errors
    }
    return G2oFile(poses, landmarks, edges, text)


def _precisions(information: np.ndarray) -> np.ndarray:
    """The reciprocals of the mean variances; 0 where a variance is infinite."""
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / np.mean(1 / abs(np.maximum(np.linalg.eigvalsh(information, "U"), 0)), axis=1)


def _isotropic(file: G2oFile, dimension: int) -> tuple[np.ndarray, ...]:
    """The fields of a `PoseGraph`, with the weights that Rosen and others define."""
    tag = tag_of(dimension, "PP", is_edge=True)
    _, _, count, size = LAYOUTS[tag]
    ends, values, information = np.zeros((0, 2), int), np.zeros((0, count)), np.eye(size)[None][:0]
    if tag in file.edges:
        ends, _, values, information, _ = file.edges[tag]
    translations, turns = np.split(values, [dimension], axis=1)
    tau = _precisions(information[:, :dimension, :dimension])
    kappa = _precisions(information[:, dimension:, dimension:]) / (dimension - 1)
    if dimension == 2:
        cos, sin = np.cos(turns), np.sin(turns)
        rotations = np.hstack([cos, -sin, sin, cos]).reshape(-1, 2, 2)
    else:
        rotations = Rotation.from_quat(turns).as_matrix() if len(turns) else np.zeros((0, 3, 3))
    return ends.copy(), rotations, translations.copy(), kappa, tau


def read_g2o(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> PoseGraph:
    """Read a 2-D or 3-D map in the g2o format, with any landmarks, priors and sensor offsets.

    Each edge line counts, even if it repeats another. `#` and `%` start a comment.

    Args:
        path: A text file, which may be compressed by gzip or bzip2.
        max_bytes: The limit on the file's size, packed or expanded.

    Returns:
        A graph for `rj.problems.slam`, whose `file` has all that was read. Its fields have the
        `EDGE_SE2` or `EDGE_SE3:QUAT` lines in the file's order, as `rj.problems.pose_graph` takes
        them. Poses count from 0, in the order of their ids. Reals are in float64.

    Raises:
        ValueError: The file is malformed or too large. The message names it, and the first bad
            line.
        OSError: The file cannot be opened.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "graph.g2o")
        ...     _ = path.write_text("EDGE_SE2 10 20  1.5 0 0  4 0 0 4 0 9")
        ...     graph = read_g2o(path)
        >>> graph.file.poses.ids, graph.file.edges["EDGE_SE2"].information.shape
        (array([10, 20]), (1, 3, 3))
        >>> graph.ends, graph.translations, graph.rotation_weights
        (array([[0, 1]]), array([[1.5, 0. ]]), array([9.]))
    """
    name = os.fsdecode(path)
    text = read_text(name, max_bytes=max_bytes)
    found, fixed = in_line_order(_parse, rows_of(name, text))
    if not any(LAYOUTS[tag].errors for tag in found):
        message = "expected edges, such as EDGE_SE2 or EDGE_SE3:QUAT lines, but there are none"
        raise FormatError(name, 1, message)
    dimension = LAYOUTS[next(iter(found))].dimension
    file = _file(found, dimension, fixed, text)
    return graph_of(file, *_isotropic(file, dimension))
