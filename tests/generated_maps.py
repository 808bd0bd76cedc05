"""The text of noisy g2o files with any of the tags, made with homogeneous matrices."""

import numpy as np
from scipy.spatial.transform import Rotation

#: What the ids of each tag name: poses, landmarks and offsets; and what it measures.
TAGS = {
    2: {
        "EDGE_SE2": ("PP", "pose"),
        "EDGE_SE2_OFFSET": ("PPOO", "pose"),
        "EDGE_SE2_XY": ("PL", "point"),
        "EDGE_SE2_POINTXY_OFFSET": ("PLO", "point"),
        "EDGE_BEARING_SE2_XY": ("PL", "bearing"),
        "EDGE_POINTXY": ("LL", "point"),
        "EDGE_PRIOR_SE2": ("P", "pose"),
        "EDGE_PRIOR_SE2_XY": ("P", "point"),
        "EDGE_PRIOR_XY": ("L", "point"),
    },
    3: {
        "EDGE_SE3:QUAT": ("PP", "pose"),
        "EDGE_SE3_OFFSET": ("PPOO", "pose"),
        "EDGE_SE3_TRACKXYZ": ("PLO", "point"),
        "EDGE_POINTXYZ": ("LL", "point"),
        "EDGE_SE3_PRIOR": ("PO", "pose"),
        "EDGE_SE3_XYZ_PRIOR": ("PO", "point"),
        "EDGE_POINTXYZ_PRIOR": ("L", "point"),
    },
}
#: g2o reads their offsets, and ignores them.
UNMOUNTED = "EDGE_SE2_POINTXY_OFFSET", "EDGE_SE3_XYZ_PRIOR"
VERTICES = {
    2: {"P": "VERTEX_SE2", "L": "VERTEX_XY", "O": "PARAMS_SE2OFFSET"},
    3: {"P": "VERTEX_SE3:QUAT", "L": "VERTEX_TRACKXYZ", "O": "PARAMS_SE3OFFSET"},
}


def numbers(matrix, what):
    d = len(matrix) - 1
    if what == "bearing":
        return [np.arctan2(matrix[1, 2], matrix[0, 2])]
    if what == "point":
        return list(matrix[:d, d])
    if d == 2:
        return [*matrix[:2, 2], np.arctan2(matrix[1, 0], matrix[0, 0])]
    return [*matrix[:3, 3], *Rotation.from_matrix(matrix[:3, :3]).as_quat()]


def generated_map(d, tags, seed=0, noise=0.02, drift=0.1, origin=0.0):
    """Eight poses in a chain, with the ids 10, 20, …; six landmarks if a tag needs any; and eight
    edges of each tag, or 24 for sightings. The vertices are `drift` from the truth."""
    rng = np.random.default_rng(seed)

    def motion(turn, shift):
        matrix, axis = np.eye(d + 1), rng.normal(size=3) * ([0, 0, 1] if d == 2 else 1)
        matrix[:d, :d] = Rotation.from_rotvec(turn * axis).as_matrix()[:d, :d]
        matrix[:d, d] = shift * rng.normal(size=d)
        return matrix

    odometry, sighting = (
        next(t for t, (k, _) in TAGS[d].items() if k[:2] == s) for s in ("PP", "PL")
    )
    has_landmarks = any("L" in TAGS[d][tag][0] for tag in tags)
    if has_landmarks and not any(TAGS[d][tag][0][:2] == "PL" for tag in tags):
        tags = [*tags, sighting]
    ids = {"O": [0, 1], "P": range(10, 90, 10), "L": range(1, 7 * has_landmarks)}
    truth = {(k, i): motion(2, 0.5 if k == "O" else 5) for k in ids for i in ids[k]}
    for (kind, _), matrix in truth.items():
        matrix[:d, d] += origin * (kind != "O")
        if kind == "L":
            matrix[:d, :d] = np.eye(d)
    lines = [
        (
            VERTICES[d][k],
            i,
            *numbers(a @ motion(*[drift * (k != "O")] * 2), "point" if k == "L" else ""),
        )
        for (k, i), a in truth.items()
    ]

    def edge(tag, named):
        kinds, what = TAGS[d][tag]
        frames = [truth[pair] for pair in zip(kinds, named, strict=True)]
        ends = frames[: len(kinds.rstrip("O"))]
        for place, offset in enumerate(frames[len(ends) :] if tag not in UNMOUNTED else []):
            ends[place] = ends[place] @ offset
        seen = ends[0] if len(ends) == 1 else np.linalg.solve(*ends)
        size = {"pose": 3 * d - 3, "point": d, "bearing": 1}[what]
        root = (np.eye(size) + 0.3 * rng.normal(size=(size, size))) * 50
        information = (root.T @ root)[np.triu_indices(size)]
        return tag, *named, *numbers(seen @ motion(noise, noise), what), *information

    lines += [edge(odometry, (i, i + 10)) for i in ids["P"][:-1]]
    for tag in tags:
        kinds = TAGS[d][tag][0]
        for count in range(24 if kinds[:2] == "PL" else 8):
            shuffled = {kind: iter(rng.permutation(own)) for kind, own in ids.items()}
            named = [next(shuffled[kind]) for kind in kinds]
            if kinds[:2] == "PL":
                named[:2] = ids["P"][(count % 6 + count // 6) % 8], 1 + count % 6
            lines.append(edge(tag, named))
    return "".join(" ".join(map(str, line)) + "\n" for line in lines)
