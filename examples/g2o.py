"""Reading a 2-D or 3-D pose graph in the g2o format."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from scipy.spatial.transform import Rotation
from text_rows import FormatError, read_rows

# For each kind of line: the dimension, the number of ids, and the number of reals after them.
_LAYOUTS = {
    "VERTEX_SE2": (2, 1, 3),
    "EDGE_SE2": (2, 2, 3 + 6),
    "VERTEX_SE3:QUAT": (3, 1, 7),
    "EDGE_SE3:QUAT": (3, 2, 7 + 21),
}


class PoseGraph(NamedTuple):
    """For each edge (i, j), the measured pose of j in the frame of i, and its two weights."""

    #: Poses count from 0, in the order of their ids.
    ends: np.ndarray
    rotations: np.ndarray
    translations: np.ndarray
    rotation_weights: np.ndarray
    translation_weights: np.ndarray

    @property
    def poses(self):
        return int(self.ends.max()) + 1

    @property
    def dimension(self):
        return self.translations.shape[1]


def _precision(row, information):
    """The reciprocal of the mean variance."""
    eigenvalues = np.linalg.eigvalsh(information, "U")
    if not eigenvalues[0] > 0:
        row.fail("the information on translation and on rotation must each be positive definite")
    return 1 / np.mean(1 / eigenvalues)


def _measurement(row, dimension, reals):
    """The rotation, the translation and their weights, as Rosen et al. define them."""
    size = 3 * (dimension - 1)
    upper = np.triu_indices(size)
    pose, triangle = np.split(reals, [-len(upper[0])])
    translation, turn = np.split(pose, [dimension])
    information = np.zeros((size, size))
    information[upper] = triangle
    tau = _precision(row, information[:dimension, :dimension])
    kappa = _precision(row, information[dimension:, dimension:])
    if dimension == 2:
        return Rotation.from_rotvec([0, 0, *turn]).as_matrix()[:2, :2], translation, kappa, tau
    if not abs(np.linalg.norm(turn) - 1) < 0.05:
        row.fail(f"expected a unit quaternion, got one of length {np.linalg.norm(turn):.3g}")
    return Rotation.from_quat(turn).as_matrix(), translation, kappa / 2, tau


def read_g2o(path):
    """The graph's edges. Every edge counts, repeated ones too; the vertices' guesses are unused."""
    dimension, first_mention, fixed, pairs, measurements = None, {}, set(), [], []
    for row in read_rows(path):
        kind, *fields = row.fields
        if kind == "FIX":
            # Holding one pose only chooses the world frame. Holding two would change the optimum.
            fixed.update(row.parse(field, int) for field in fields)
            if not fields or len(fixed) > 1:
                row.fail(f"FIX can hold one pose in all, got {len(fixed) if fields else 'none'}")
            continue
        if kind not in _LAYOUTS:
            row.fail(f"expected one of {', '.join(_LAYOUTS)} or FIX, got {kind[:40]!r}")
        space, id_count, real_count = _LAYOUTS[kind]
        dimension = dimension or space
        if space != dimension:
            row.fail(f"{kind} is {space}-D, but the lines before it are {dimension}-D")
        if len(fields) != id_count + real_count:
            row.fail(f"{kind} takes {id_count + real_count} numbers, got {len(fields)}")
        ids = [row.parse(field, int) for field in fields[:id_count]]
        reals = np.array([row.parse(field, float) for field in fields[id_count:]])
        for pose in ids:
            first_mention.setdefault(pose, row)
        if id_count == 2:
            if ids[0] == ids[1]:
                row.fail(f"an edge must join two poses, got pose {ids[0]} twice")
            pairs.append(ids)
            measurements.append(_measurement(row, dimension, reals))
    if not pairs:
        raise FormatError(path, 1, "expected EDGE_SE2 or EDGE_SE3:QUAT lines, but there are none")

    ids = sorted(first_mention)
    index = {pose: i for i, pose in enumerate(ids)}
    ends = np.array([[index[pose] for pose in pair] for pair in pairs])
    links = scipy.sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(ids),) * 2)
    parts, part = scipy.sparse.csgraph.connected_components(links, directed=False)
    if parts > 1:
        stray = ids[np.argmax(part != part[0])]
        first_mention[stray].fail(f"no path of edges joins pose {stray} to pose {ids[0]}")
    return PoseGraph(ends, *map(np.array, zip(*measurements, strict=True)))
