"""The errors of g2o's edges.

Each edge sees its last vertex from its first, or a prior's vertex from the world's frame. It
measures that vertex's pose, its position or its bearing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from riemannjax.linalg.matrices import gram, matmul

#: A rotation and a translation. A landmark has `None` for its rotation.
Pose = tuple[Any, Any]


class Term(NamedTuple):
    """The edges with one tag, along the first axis of every array."""

    #: The "poses" and the "landmarks" of each edge, as `Indexed` takes them.
    indices: dict[str, Any]
    #: A measured position has no rotation, and a bearing has no translation.
    measured: Pose
    #: The sensor's pose on each of the poses; or none at all.
    offsets: tuple[Pose, ...]
    #: A matrix W, where WᵀW is the information.
    root: Any


def pose_of(values: Any, dimension: int) -> Pose:
    """From rows of a file's numbers, in NumPy or in JAX."""
    xp, count = values.__array_namespace__(), values.shape[1]
    if count == dimension:
        return None, values
    if dimension == 2:
        cos, sin = xp.cos(values[:, -1]), xp.sin(values[:, -1])
        rows = [[cos, -sin], [sin, cos]]
    else:
        # As in g2o, a quaternion of zeros is no turn.
        squares = xp.sum(values[:, 3:] ** 2, axis=1, keepdims=True)
        x, y, z, w = (values[:, 3:] * xp.sqrt(2 / xp.where(squares > 0, squares, 1))).T
        rows = [
            [1 - y * y - z * z, x * y - z * w, x * z + y * w],
            [x * y + z * w, 1 - x * x - z * z, y * z - x * w],
            [x * z - y * w, y * z + x * w, 1 - x * x - y * y],
        ]
    rotations = xp.stack([xp.stack(row, axis=1) for row in rows], axis=1)
    return rotations, (values[:, :dimension] if count > 1 else None)


def term_of(edges: Any, dimension: int) -> Term:
    """From the `Edges` of a file, in NumPy."""
    indices = {"poses": edges.poses, "landmarks": edges.landmarks}
    return Term(
        {name: own.astype("int32") for name, own in indices.items() if own.size},
        pose_of(edges.values, dimension),
        tuple(pose_of(own, dimension) for own in edges.offsets.swapaxes(0, 1)),
        _roots(edges.information),
    )


def _roots(information: np.ndarray) -> np.ndarray:
    """Cholesky's factor would need definite matrices. A unit diagonal keeps small entries exact."""
    scales = np.sqrt(np.diagonal(information, axis1=1, axis2=2))
    units = 1 / np.where(scales > 0, scales, 1)
    values, vectors = np.linalg.eigh(information * units[:, None] * units[:, :, None])
    return np.sqrt(np.maximum(values, 0))[:, :, None] * vectors.mT * scales[:, None]


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None, :], axis=1)


def _relative(first: Pose, second: Pose) -> Pose:
    """The second in the frame of the first."""
    (axes, origin), (rotation, position) = first, second
    if axes is None:
        return None, position - origin
    return None if rotation is None else gram(axes, rotation), _times(axes.T, position - origin)


def turn_error(r: Array) -> Array:
    """A rotation's angle in 2-D; in 3-D, the vector part of its quaternion with w ≥ 0."""
    if len(r) == 2:
        return jnp.arctan2(r[1, :1], r[0, :1])
    # Each row is a multiple of (w, x, y, z). That with the greatest diagonal entry is far from 0.
    wx, wy, wz = r[2, 1] - r[1, 2], r[0, 2] - r[2, 0], r[1, 0] - r[0, 1]
    xy, xz, yz = r[0, 1] + r[1, 0], r[0, 2] + r[2, 0], r[1, 2] + r[2, 1]
    trace = r[0, 0] + r[1, 1] + r[2, 2]
    ww, (xx, yy, zz) = 1 + trace, (1 + 2 * r[i, i] - trace for i in range(3))
    rows = [ww, wx, wy, wz], [wx, xx, xy, xz], [wy, xy, yy, yz], [wz, xz, yz, zz]
    best, greatest = rows[0], ww
    for i, row in enumerate(rows[1:], 1):
        best = [jnp.where(row[i] > greatest, *pair) for pair in zip(row, best, strict=True)]
        greatest = jnp.maximum(row[i], greatest)
    w, *vector = best
    return jnp.stack(vector) * (jnp.where(w < 0, -0.5, 0.5) / jnp.sqrt(greatest))


def weighted_error(picked: Any, measured: Pose, offsets: tuple[Pose, ...], root: Array) -> Array:
    """One edge's residual. Half its squared norm is the edge's χ²."""
    frames: list[Pose] = list(zip(*picked.get("poses", ()), strict=True))
    for i, (turn, shift) in enumerate(offsets):
        frames[i] = matmul(frames[i][0], turn), frames[i][1] + _times(frames[i][0], shift)
    frames += [(None, position) for position in picked.get("landmarks", ())]
    seen = _relative(*frames) if len(frames) == 2 else frames[0]
    if measured[1] is None:
        ahead, left = _times(measured[0].T, seen[1])
        error = jnp.arctan2(left, ahead)[None]
    else:
        turn, shift = _relative(measured, seen)
        error = shift if turn is None else jnp.concatenate([shift, turn_error(turn)])
    return 2**0.5 * _times(root, error)
