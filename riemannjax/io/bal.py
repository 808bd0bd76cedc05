"""Bundle adjustments in the format of "Bundle Adjustment in the Large"."""

import dataclasses
import functools
import os
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial.transform import Rotation

from riemannjax.io.rows import MAX_COUNT, FormatError, Rows, in_line_order, read_rows
from riemannjax.io.text import MAX_BYTES


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Bundle:
    """Where cameras saw points, and a first estimate of the cameras and the points.

    A point X is at P = RX + t in a camera's frame. The camera looks down its negative z axis, so
    the point projects to p = −(P₀, P₁)/P₂, and its predicted pixel is f·(1 + k₁‖p‖² + k₂‖p‖⁴)·p.
    This is the model of Agarwal, Snavely, Seitz and Szeliski (2010). The bundle is a pytree.

    Attributes:
        camera_index: The camera of each observation, counted from 0, of shape (observations,).
        point_index: The point of each observation, counted from 0, of shape (observations,).
        pixels: Where it was seen, from the image's centre, of shape (observations, 2).
        rotations: R, from the world's frame to the camera's, of shape (cameras, 3, 3).
        translations: t, of shape (cameras, 3). The camera itself is at −Rᵀt.
        intrinsics: The focal length f and the radial distortions k₁ and k₂, of shape (cameras, 3).
        points: X, of shape (points, 3).
    """

    camera_index: np.ndarray
    point_index: np.ndarray
    pixels: np.ndarray
    rotations: np.ndarray
    translations: np.ndarray
    intrinsics: np.ndarray
    points: np.ndarray


class _Counts(NamedTuple):
    cameras: int
    points: int
    observations: int

    @property
    def reals(self) -> int:
        """How many numbers follow the observations."""
        return 9 * self.cameras + 3 * self.points


def _counts(rows: Rows, max_count: int) -> _Counts:
    expected = "expected 'cameras points observations'"
    if not rows:
        raise FormatError(rows.path, 1, f"{expected}, but the file is empty")
    if rows.widths[0] != 3:
        rows.fail(0, f"{expected}, got {rows.shown(0)}")
    counts = _Counts(*rows[:1].numbers(int, range(3))[0].tolist())
    names = "cameras", "points", "observations"
    for name, count, least in zip(names, counts, (1, 1, 0), strict=True):
        if count < least:
            rows.fail(0, f"a bundle cannot have {count} {name}")
        rows.check_count(0, "a bundle", count, name, max_count)
    return counts


def _shortfall(rows: Rows, counts: _Counts) -> str | None:
    """How far the rows after the first line get, if they stop short."""
    seen = rows.widths[: counts.observations]
    observations = int(np.sum(seen >= 4))
    reals = int(rows.widths[counts.observations :].sum())
    if reals >= counts.reals:
        return None
    if not reals and observations < counts.observations:
        return f"{observations} of {counts.observations} observations"
    if reals < 9 * counts.cameras:
        return f"{reals // 9} of {counts.cameras} cameras"
    return f"{(reals - 9 * counts.cameras) // 3} of {counts.points} points"


def _observations(rows: Rows, counts: _Counts) -> tuple[np.ndarray, ...]:
    """The cameras' indices, the points' indices and the pixels."""
    rows.refuse(
        rows.widths != 4,
        lambda row: (
            f"expected 'camera point u v' for observation {row + 1} of {counts.observations}, "
            f"got {rows.shown(row)}"
        ),
    )
    indices = rows.numbers(int, [0, 1])
    outside = (indices < 0) | (indices >= counts[:2])
    for row, column in np.argwhere(outside).tolist():
        name, last = ("camera", "point")[column], counts[column] - 1
        rows.fail(row, f"{name} {indices[row, column]} is outside 0 to {last}")
    return *indices.T.copy(), rows.numbers(float, [2, 3])


def _estimates(rows: Rows, counts: _Counts) -> tuple[np.ndarray, ...]:
    """The rotations, the translations, the intrinsics and the points, as far as they are whole."""
    fields = rows.fields()
    reals = fields[: counts.reals].numbers(float, [0])[:, 0]
    if len(fields) > counts.reals:
        fields.fail(
            counts.reals,
            f"expected {counts.reals} numbers for {counts.cameras} cameras and {counts.points} "
            f"points, got {len(fields)}",
        )
    cameras, points = np.split(reals, [9 * counts.cameras])
    cameras = cameras[: len(cameras) // 9 * 9].reshape(-1, 3, 3)
    turns, translations, intrinsics = cameras.swapaxes(0, 1).copy()
    # The square of such a length overflows, which would make the matrix NaN.
    fields[::9].refuse(
        abs(turns).max(axis=1) > 1e150,
        lambda camera: f"the rotation vector of camera {camera} is too long",
    )
    return turns, translations, intrinsics, points[: len(points) // 3 * 3].reshape(-1, 3)


def _parse(rows: Rows, counts: _Counts) -> tuple[np.ndarray, ...]:
    """The fields of a `Bundle`, with rotation vectors in place of matrices."""
    observations = _observations(rows[: counts.observations], counts)
    return *observations, *_estimates(rows[counts.observations :], counts)


def read_bal(
    path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES, max_count: int = MAX_COUNT
) -> Bundle:
    """Read a bundle adjustment in the format of "Bundle Adjustment in the Large".

    The first line is `cameras points observations`. Then comes a line `camera point u v` for each
    observation, with indices counted from 0. Then come nine numbers for each camera (a rotation
    vector, t, f, k₁ and k₂) and three for each point, with any number of them on a line. `#` and
    `%` start a comment. `Bundle` gives the camera model.

    Args:
        path: A text file, which may be compressed by gzip or bzip2.
        max_bytes: The limit on the file's size, packed or expanded.
        max_count: The limit on the declared numbers of cameras, of points and of observations.

    Returns:
        Everything in the file's order, in NumPy arrays of float64 and, for indices, of integers.
        A camera or a point that is in no observation is kept.

    Raises:
        ValueError: The file is malformed or beyond a limit. The message names it, and the first
            bad line or the limit.
        OSError: The file cannot be opened.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "problem.txt")
        ...     _ = path.write_text("1 1 1\\n0 0 50 100\\n0 0 0 0 0 0 500 0 0\\n1 2 -10\\n")
        ...     bundle = read_bal(path)
        >>> bundle.pixels, bundle.intrinsics, bundle.rotations.shape
        (array([[ 50., 100.]]), array([[500.,   0.,   0.]]), (1, 3, 3))
    """
    rows = read_rows(path, max_bytes=max_bytes)
    counts, body = _counts(rows, max_count), rows[1:]
    parse = functools.partial(_parse, counts=counts)
    if shortfall := _shortfall(body, counts):
        # The cut may fall inside the last line, whose faults are then only its symptoms.
        in_line_order(parse, body[:-1])
        rows.fail(-1, f"the file ends after {shortfall}")
    # Otherwise a count that is too low would show only at the file's end, as surplus numbers.
    rest = body.widths[counts.observations :]
    if rest[0] == 4 and rest.sum() > counts.reals:
        in_line_order(parse, body[: counts.observations])
        message = f"more observations than the {counts.observations} that the first line announces"
        body.fail(counts.observations, message)

    cameras, points, pixels, turns, *others = in_line_order(parse, body)
    return Bundle(cameras, points, pixels, Rotation.from_rotvec(turns).as_matrix(), *others)
