"""The kinds of line in a g2o file."""

from typing import NamedTuple


class Layout(NamedTuple):
    """After the tag come the ids of vertices, those of offsets, the values and the information."""

    dimension: int
    #: What each id names: a pose (P), a landmark (L), a sensor's offset (O), or an offset that
    #: g2o's error leaves out (-).
    ids: str
    values: int
    #: The size of the information matrix, which is 0 unless the line is an edge.
    errors: int = 0

    @property
    def numbers(self) -> int:
        return len(self.ids) + self.values + self.errors * (self.errors + 1) // 2


LAYOUTS = {
    "VERTEX_SE2": Layout(2, "P", 3),
    "VERTEX_XY": Layout(2, "L", 2),
    "PARAMS_SE2OFFSET": Layout(2, "O", 3),
    "EDGE_SE2": Layout(2, "PP", 3, 3),
    "EDGE_SE2_OFFSET": Layout(2, "PPOO", 3, 3),
    "EDGE_SE2_XY": Layout(2, "PL", 2, 2),
    "EDGE_SE2_POINTXY_OFFSET": Layout(2, "PL-", 2, 2),
    "EDGE_BEARING_SE2_XY": Layout(2, "PL", 1, 1),
    "EDGE_POINTXY": Layout(2, "LL", 2, 2),
    "EDGE_PRIOR_SE2": Layout(2, "P", 3, 3),
    "EDGE_PRIOR_SE2_XY": Layout(2, "P", 2, 2),
    "EDGE_PRIOR_XY": Layout(2, "L", 2, 2),
    "VERTEX_SE3:QUAT": Layout(3, "P", 7),
    "VERTEX_TRACKXYZ": Layout(3, "L", 3),
    "PARAMS_SE3OFFSET": Layout(3, "O", 7),
    "EDGE_SE3:QUAT": Layout(3, "PP", 7, 6),
    "EDGE_SE3_OFFSET": Layout(3, "PPOO", 7, 6),
    "EDGE_SE3_TRACKXYZ": Layout(3, "PLO", 3, 3),
    "EDGE_POINTXYZ": Layout(3, "LL", 3, 3),
    "EDGE_SE3_PRIOR": Layout(3, "PO", 7, 6),
    "EDGE_SE3_XYZ_PRIOR": Layout(3, "P-", 3, 3),
    "EDGE_POINTXYZ_PRIOR": Layout(3, "L", 3, 3),
}

#: Tags of TORO and iSAM, whose files often carry g2o's suffix.
FOREIGN = {
    *("VERTEX", "VERTEX2", "VERTEX3", "EDGE2", "EDGE3", "EQUIV"),
    *("ODOMETRY", "LANDMARK", "LANDMARK2", "POINT3"),
}


def tag_of(dimension: int, ids: str, *, is_edge: bool = False) -> str:
    """The first tag whose lines name these ids."""
    return next(
        tag
        for tag, layout in LAYOUTS.items()
        if (layout.dimension, layout.ids, layout.errors > 0) == (dimension, ids, is_edge)
    )
