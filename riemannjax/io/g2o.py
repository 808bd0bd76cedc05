"""Pose graphs in the g2o format."""

import os
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from scipy.spatial.transform import Rotation

from riemannjax.io.rows import FormatError, Rows, in_line_order, read_rows

# For each kind of line: the dimension, the number of ids, and the number of reals after them.
_LAYOUTS = {
    "VERTEX_SE2": (2, 1, 3),
    "EDGE_SE2": (2, 2, 3 + 6),
    "VERTEX_SE3:QUAT": (3, 1, 7),
    "EDGE_SE3:QUAT": (3, 2, 7 + 21),
}


class PoseGraph(NamedTuple):
    """For each edge (i, j), the measured pose of j in the frame of i, and its two weights.

    An edge's cost is κ‖Rⱼ − RᵢR̃ᵢⱼ‖² + τ‖tⱼ − tᵢ − Rᵢt̃ᵢⱼ‖², as in Rosen, Carlone, Bandeira and
    Leonard (2019). The graph is a pytree, and every leaf has the edges on its first axis.

    Attributes:
        ends: The poses i and j, counted from 0, of shape (edges, 2).
        rotations: R̃ᵢⱼ, of shape (edges, dimension, dimension).
        translations: t̃ᵢⱼ, of shape (edges, dimension).
        rotation_weights: κ, of shape (edges,).
        translation_weights: τ, of shape (edges,).
    """

    ends: np.ndarray
    rotations: np.ndarray
    translations: np.ndarray
    rotation_weights: np.ndarray
    translation_weights: np.ndarray

    @property
    def poses(self) -> int:
        """The number of poses. It is read from `ends`, which must not be traced."""
        return int(self.ends.max()) + 1

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return self.translations.shape[-1]


def _precisions(rows: Rows, information: np.ndarray) -> np.ndarray:
    """The reciprocals of the mean variances."""
    eigenvalues = np.linalg.eigvalsh(information, "U")
    rows.refuse(
        ~(eigenvalues[:, 0] > 0),
        lambda _: "the information on translation and on rotation must each be positive definite",
    )
    return 1 / np.mean(1 / eigenvalues, axis=1)


def _measurements(rows: Rows, dimension: int, reals: np.ndarray) -> tuple[np.ndarray, ...]:
    """The rotations, the translations and their weights, as Rosen et al. define them."""
    size = 3 * (dimension - 1)
    i, j = np.triu_indices(size)
    translations, turns, triangles = np.split(reals, [dimension, -len(i)], axis=1)
    information = np.zeros((len(rows), size, size))
    information[:, i, j] = triangles
    tau = _precisions(rows, information[:, :dimension, :dimension])
    kappa = _precisions(rows, information[:, dimension:, dimension:])
    if dimension == 2:
        cos, sin = np.cos(turns), np.sin(turns)
        return np.hstack([cos, -sin, sin, cos]).reshape(-1, 2, 2), translations.copy(), kappa, tau
    lengths = np.hypot.reduce(turns, axis=1)
    rows.refuse(
        ~(abs(lengths - 1) < 0.05),
        lambda row: f"expected a unit quaternion, got one of length {lengths[row]:.3g}",
    )
    return Rotation.from_quat(turns).as_matrix(), translations.copy(), kappa / 2, tau


def _check_fixed(rows: Rows) -> None:
    """Holding one pose only chooses the world frame. Holding two would change the optimum."""
    fixed: set[int] = set()
    for row, width in enumerate(rows.widths):
        if width == 1:
            rows.fail(row, "FIX can hold one pose in all, got none")
        fixed.update(rows[row : row + 1].numbers(int, range(1, width))[0].tolist())
        if len(fixed) > 1:
            rows.fail(row, f"FIX can hold one pose in all, got {len(fixed)}")


def _numbers(rows: Rows, kind: str, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The ids and the reals on lines of one kind."""
    space, id_count, real_count = _LAYOUTS[kind]
    if space != dimension:
        rows.fail(0, f"{kind} is {space}-D, but the lines before it are {dimension}-D")
    count = id_count + real_count
    rows.refuse(
        rows.widths != 1 + count,
        lambda row: f"{kind} takes {count} numbers, got {rows.widths[row] - 1}",
    )
    columns = range(1, 1 + count)
    return rows.numbers(int, columns[:id_count]), rows.numbers(float, columns[id_count:])


def _parse(rows: Rows) -> tuple[PoseGraph | None, list[tuple[Rows, np.ndarray]]]:
    """The edges, between the file's own ids, and the rows of each kind with the ids they name."""
    is_fix = rows.start_with("FIX")
    _check_fixed(rows[is_fix])
    rows = rows[~is_fix]
    kinds = rows.heads()
    rows.refuse(
        ~np.isin(kinds, list(_LAYOUTS)),
        lambda row: f"expected one of {', '.join(_LAYOUTS)} or FIX, got {kinds[row][:40]!r}",
    )
    graph, mentions = None, []
    for kind in dict.fromkeys(kinds):
        chosen, dimension = rows[kinds == kind], _LAYOUTS[kinds[0]][0]
        ids, reals = _numbers(chosen, kind, dimension)
        mentions.append((chosen, ids))
        if kind.startswith("EDGE"):
            for row in np.flatnonzero(ids[:, 0] == ids[:, 1]).tolist():
                chosen.fail(row, f"an edge must join two poses, got pose {ids[row, 0]} twice")
            graph = PoseGraph(ids, *_measurements(chosen, dimension, reals))
    return graph, mentions


def read_g2o(path: str | os.PathLike[str]) -> PoseGraph:
    """Read a connected 2-D or 3-D pose graph in the g2o format.

    Each `EDGE_SE2` or `EDGE_SE3:QUAT` line is an edge, even if it repeats another. Vertex lines
    and a `FIX` of one pose are checked, and otherwise unused. `#` and `%` start a comment.

    The weights come from the translation block I_t and the rotation block I_R of the information
    matrix. In 2-D, τ = 2/tr(I_t⁻¹) and κ = I_R. In 3-D, τ = 3/tr(I_t⁻¹) and κ = 3/(2·tr(I_R⁻¹)).

    Args:
        path: A text file, which may be compressed by gzip or bzip2.

    Returns:
        The edges in the file's order, in NumPy arrays of float64 and, for `ends`, of integers.
        Poses count from 0, in the order of their ids.

    Raises:
        ValueError: The file is malformed. The message names it, and the first bad line.
        OSError: The file cannot be opened.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "graph.g2o")
        ...     _ = path.write_text("EDGE_SE2 10 20  1.5 0 0  4 0 0 4 0 9")
        ...     graph = read_g2o(path)
        >>> graph.ends, graph.translations, graph.rotation_weights
        (array([[0, 1]]), array([[1.5, 0. ]]), array([9.]))
    """
    rows = read_rows(path)
    graph, mentions = in_line_order(_parse, rows)
    if graph is None:
        message = "expected EDGE_SE2 or EDGE_SE3:QUAT lines, but there are none"
        raise FormatError(rows.path, 1, message)

    ids = np.unique(np.concatenate([named.ravel() for _, named in mentions]))
    ends = np.searchsorted(ids, graph.ends)
    links = scipy.sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(ids),) * 2)
    parts, part = scipy.sparse.csgraph.connected_components(links, directed=False)
    if parts > 1:
        stray = ids[np.argmax(part != part[0])]
        lines = np.concatenate([at.lines[(named == stray).any(axis=1)] for at, named in mentions])
        message = f"no path of edges joins pose {stray} to pose {ids[0]}"
        raise FormatError(rows.path, int(lines.min()), message)
    return graph._replace(ends=ends)
