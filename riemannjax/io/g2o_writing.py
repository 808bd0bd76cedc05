"""Writing a solved map back into its g2o file."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from riemannjax.io.g2o_tags import tag_of
from riemannjax.io.graphs import G2oFile, PoseGraph
from riemannjax.io.rows import COMMENT


def _values(file: G2oFile, dimension: int, x: Any) -> list[np.ndarray]:
    """The numbers for the lines of the poses, and of the landmarks."""
    count, points = len(file.poses.ids), len(file.landmarks.ids)
    shapes = [(count, dimension, dimension), (count, dimension), (points, dimension)]
    named = x if isinstance(x, dict) else {"poses": x}
    poses = named.get("poses", [np.zeros((0, *shape[1:])) for shape in shapes[:2]])
    landmarks = named.get("landmarks", np.zeros((0, dimension)))
    parts = [*poses, landmarks] if isinstance(poses, tuple | list) else []
    if (found := list(map(np.shape, parts))) != shapes:
        raise ValueError(
            f"x must be a solution's x, with rotations, translations and landmarks of shapes "
            f"{shapes}, got {found or type(x).__name__}."
        )
    rotations, translations, landmarks = arrays = [np.asarray(part, float) for part in parts]
    if not all(np.isfinite(array).all() for array in arrays):
        raise ValueError("x must be finite.")
    if dimension == 2:
        turns = np.arctan2(rotations[:, 1, :1], rotations[:, 0, :1])
    else:
        turns = Rotation.from_matrix(rotations).as_quat(True) if count else np.zeros((0, 4))
    return [np.hstack([translations, turns]), landmarks]


def write_g2o(path: str | os.PathLike[str], graph: PoseGraph, x: Any) -> None:
    """Write the file that `graph` was read from, with x for its vertices, as plain UTF-8 text.

    All other lines stay as they were. A vertex that had no line gets one at the top.

    Args:
        path: The file to write. It is replaced if it exists.
        graph: The result of `read_g2o`.
        x: A point of `rj.problems.slam(graph)`, or of `rj.problems.pose_graph(graph)`.

    Example:
        >>> import pathlib, tempfile, riemannjax as rj
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "graph.g2o")
        ...     _ = path.write_text("EDGE_PRIOR_XY 7  1 2  1 0 1")
        ...     write_g2o(path, rj.io.read_g2o(path), {"landmarks": [[1.0, 2.5]]})
        ...     print(path.read_text(), end="")
        VERTEX_XY 7 1.0 2.5
        EDGE_PRIOR_XY 7  1 2  1 0 1
    """
    if (file := getattr(graph, "file", None)) is None:
        raise TypeError("write_g2o takes a graph just as rj.io.read_g2o returned it.")
    tags = [tag_of(graph.dimension, kind) for kind in "PL"]
    new_lines, top = {}, []
    for tag, vertices, values in zip(
        tags, (file.poses, file.landmarks), _values(file, graph.dimension, x), strict=True
    ):
        for own, old, new in zip(vertices.ids.tolist(), vertices.values, values, strict=True):
            new_lines[tag, own] = " ".join(map(str, [tag, own, *new.tolist()]))
            if np.isnan(old[0]):
                top.append(new_lines[tag, own])

    def renewed(line: str) -> str:
        content = re.sub(COMMENT, "", line).rstrip()
        fields = content.split(None, 2)
        if not fields or fields[0] not in tags:
            return line
        return new_lines[fields[0], int(fields[1])] + line[len(content) :]

    lines = [*top, *map(renewed, file.text.removesuffix("\n").split("\n")), ""]
    Path(path).write_text("\n".join(lines), encoding="utf-8", newline="\n")
