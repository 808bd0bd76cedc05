import dataclasses
import pickle

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import assert_close, shared_data

import riemannjax as rj

VERTICES = "VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1 0 0\nVERTEX_SE2 2 1 1 0\n"
EDGES = "EDGE_SE2 0 1 1 0 0.5 2 1 0 2 0 7\nEDGE_SE2 2 1 0 -3 0 1 0 0 1 0 1\n"
CLEAN = VERTICES + EDGES
SPATIAL = "EDGE_SE3:QUAT 0 1 1 2 3 0 0 0.6 0.8 1 0 0 0 0 0 2 0 0 0 0 2 0 0 0 4 0 0 8 0 8\n"


def read(tmp_path, content):
    path = tmp_path / "graph.g2o"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return rj.io.read_g2o(path)


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        EDGES,
        EDGES + VERTICES + "FIX 0\n",
        EDGES.replace("SE2 0 1", "SE2 -4 70").replace("SE2 2 1", f"SE2 {2**64 + 1} 70"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        "# a graph\n" + CLEAN.replace(" ", "\t").replace("\n", " \n\n").strip(),
    ],
)
def test_forms_of_one_file(tmp_path, content):
    expected = [[0, 1], [2, 1]], [turn(0.5), turn(0)], [[1, 0], [0, -3]], [7, 1], [1.5, 1]
    assert_close(read(tmp_path, content), expected, 1e-14)


def test_a_spatial_edge(tmp_path):
    rotation = [[0.28, -0.96, 0], [0.96, 0.28, 0], [0, 0, 1]]
    assert_close(read(tmp_path, SPATIAL), ([0, 1], rotation, [1, 2, 3], 3, 1.5), 1e-14)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "there are none"),
        (VERTICES, "there are none"),
        (CLEAN + "\nVERTEX_CAM 3 0 0\n", "line 7: expected one of .* got 'VERTEX_CAM'"),
        *[
            (f"{tag} 0 1 1 0 0 1 0 1 1 0 0", f"line 1: {tag} is TORO's or iSAM's format")
            for tag in ("VERTEX2", "EDGE2", "EDGE3", "ODOMETRY")
        ],
        (CLEAN[:-3], "line 5: EDGE_SE2 takes 11 numbers, got 10"),
        (CLEAN.replace("0.5", "0,5"), "line 4: expected a number, got '0,5'"),
        (CLEAN.replace("0.5", "nan"), "line 4: expected a number"),
        (CLEAN.replace("SE2 2 1 0", "SE2 2.5 1 0"), "line 5: expected an integer"),
        (CLEAN.replace("SE2 2 1 0", "SE2 1 1 0"), "line 5: .* got pose 1 twice"),
        (CLEAN.replace("2 1 0 2 0 7", "2 3 0 2 0 7"), "line 4: .* positive semidefinite"),
        (CLEAN + SPATIAL, "line 6: EDGE_SE3:QUAT is 3-D, but the lines before it are 2-D"),
        (SPATIAL.replace("0.6 0.8", "0 0"), "line 1: expected a unit quaternion"),
        (CLEAN + "FIX\n", "line 6: FIX takes the ids of vertices, got none"),
        (CLEAN + "EDGE_SE2_XY 0 1 2 3 1 0 1", "line 6: .* needs a VERTEX_XY with the id 1"),
        (CLEAN + "VERTEX_XY 5 0 0\nEDGE_PRIOR_SE2_XY 5 2 3 1 0 1", "line 7: .* VERTEX_SE2 with"),
        ("EDGE_SE3_TRACKXYZ 0 1 4 1 2 3 1 0 0 1 0 1", "line 1: .* PARAMS_SE3OFFSET with the id 4"),
    ],
)
def test_broken_files_name_the_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@given(st.sampled_from([2, 3]), st.integers(2, 8), st.integers(0, 999))
def test_written_edges_are_read_back(tmp_path_factory, d, poses, seed):
    rng, size = np.random.default_rng(seed), 3 * (d - 1)
    ids, lines, edges = np.sort(rng.choice(1000, poses, replace=False)), [], []
    for pose in rng.permutation(range(1, poses)):
        ends, shift = rng.permutation([pose, rng.integers(pose)]), rng.standard_normal(d)
        root = rng.standard_normal((size, size))
        information = root @ root.T + np.eye(size)
        tau = d / np.trace(np.linalg.inv(information[:d, :d]))
        if d == 2:
            kind, angles, kappa = "EDGE_SE2", rng.uniform(-9, 9, 1), information[2, 2]
            rotation = turn(*angles)
        else:
            turned = Rotation.from_rotvec(rng.standard_normal(3))
            kind, angles, rotation = "EDGE_SE3:QUAT", 1.01 * turned.as_quat(), turned.as_matrix()
            kappa = 1.5 / np.trace(np.linalg.inv(information[3:, 3:]))
        fields = kind, *ids[ends], *shift, *angles, *information[np.triu_indices(size)]
        lines.append(" ".join(map(str, fields)))
        edges.append((ends, rotation, shift, kappa, tau))
    graph = read(tmp_path_factory.mktemp("g2o"), "\n".join(lines))
    assert (graph.poses, graph.dimension) == (poses, d)
    for found, expected in zip(vars(graph).values(), zip(*edges, strict=True), strict=True):
        np.testing.assert_allclose(found, np.array(expected), 1e-12, 1e-14, strict=True)


FAULTS = {
    "EDGE_SE4 0 1": "expected one of",
    "FIX 0 x": "expected an integer",
    "VERTEX_SE3:QUAT 0": "VERTEX_SE3:QUAT is 3-D",
    "VERTEX_SE2 x": "VERTEX_SE2 takes 4 numbers",
    "VERTEX_SE2 x y 0 0": "expected an integer, got 'x'",
    "EDGE_SE2 1 1 y 0 0 1 0 0 1 0 0": "expected a number, got 'y'",
    "EDGE_SE2 1 1 0 0 0 1 0 0 1 0 0": "an edge must join two poses",
    "EDGE_SE2 0 1 0 0 0 1 0 0 1 0 -1": "the information",
}


@given(st.permutations([*FAULTS, *EDGES.split("\n")]))
def test_the_first_fault_is_the_one_reported(tmp_path_factory, lines):
    number, line = next((n, line) for n, line in enumerate(lines, 4) if line in FAULTS)
    with pytest.raises(ValueError, match=f"line {number}: {FAULTS[line]}"):
        read(tmp_path_factory.mktemp("g2o"), VERTICES + "\n".join(lines))


@pytest.mark.parametrize(
    ("name", "sizes"), [("intel", (2, 1728, 2512)), ("parking-garage", (3, 1661, 6275))]
)
def test_published_files(name, sizes):
    graph = rj.io.read_g2o(shared_data(f"g2o/{name}.g2o"))
    assert (graph.dimension, graph.poses, len(graph.ends)) == sizes


MAP = """# a map
PARAMS_SE2OFFSET 3 0.5 0 1
  VERTEX_SE2 20 1 2 0.5  # the door
VERTEX_XY 7 4 6

EDGE_SE2  20 10  1 0 0  4 1 0 9 0 0
EDGE_SE2_OFFSET 10 20 3 3  2 2 0  1 1 0 1 0 5
FIX 20
FIX 7 99
"""


def test_the_whole_file_is_kept(tmp_path):
    graph = pickle.loads(pickle.dumps(read(tmp_path, MAP)))
    poses, landmarks, edges, _ = graph.file
    np.testing.assert_equal(tuple(poses), ([10, 20], [[np.nan] * 3, [1, 2, 0.5]], [False, True]))
    np.testing.assert_equal(tuple(landmarks), ([7], [[4, 6]], [True]))
    np.testing.assert_equal(edges["EDGE_SE2"].information, [[[4, 1, 0], [1, 9, 0], [0, 0, 0]]])
    mounted = [[0, 1]], [[]], [[2, 2, 0]], [[[1, 1, 0], [1, 1, 0], [0, 0, 5]]], [[[0.5, 0, 1]] * 2]
    np.testing.assert_equal(tuple(edges["EDGE_SE2_OFFSET"]), mounted)
    assert graph.ends.tolist() == [[1, 0]] and graph.rotation_weights.tolist() == [0]


def test_a_changed_graph_drops_the_file_that_no_longer_describes_it(tmp_path):
    graph = read(tmp_path, CLEAN)
    made = rj.io.PoseGraph(*vars(graph).values())
    joined = jax.tree.map(lambda *both: np.concatenate(both), graph, made)
    assert len(joined.ends) == 4
    for changed in made, joined, dataclasses.replace(graph, ends=graph.ends[::-1]):
        with pytest.raises(TypeError, match="read_g2o returned it"):
            rj.problems.slam(changed)
        with pytest.raises(TypeError, match="read_g2o returned it"):
            rj.io.write_g2o(tmp_path / "out", changed, None)


def test_writing_changes_only_the_vertices(tmp_path):
    x = {"poses": ([turn(0), turn(np.pi)], [[0.1, 1e-300], [3, 4]]), "landmarks": [[5, 6]]}
    rj.io.write_g2o(tmp_path / "out", read(tmp_path, MAP), x)
    expected = MAP.replace("  VERTEX_SE2 20 1 2 0.5", f"VERTEX_SE2 20 3.0 4.0 {np.pi}")
    expected = "VERTEX_SE2 10 0.1 1e-300 0.0\n" + expected.replace("7 4 6", "7 5.0 6.0")
    assert (tmp_path / "out").read_text() == expected


@pytest.mark.parametrize(
    ("x", "words"),
    [
        (([turn(0)] * 2, np.zeros((2, 2))), r"of shapes \[\(2, 2, 2\), \(2, 2\), \(1, 2\)\]"),
        (np.zeros(3), "must be a solution's x"),
        ({"poses": ([turn(0)] * 2, np.zeros((2, 2))), "landmarks": [[np.nan, 0]]}, "finite"),
    ],
)
def test_a_bad_point_is_not_written(tmp_path, x, words):
    with pytest.raises(ValueError, match=words):
        rj.io.write_g2o(tmp_path / "out", read(tmp_path, MAP), x)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (MAP, "EDGE_SE2_OFFSET lines"),
        (CLEAN + "VERTEX_XY 7 0 0", "landmarks"),
        (CLEAN + "FIX 0\nFIX 2\n", "more than one fixed pose"),
        (CLEAN.replace("2 0 7", "2 0 0"), "information .* not positive definite"),
        (EDGES.replace("SE2 2 1", "SE2 8 9"), "poses that no path"),
        (CLEAN + "VERTEX_SE2 7 0 0 0\n", "poses that no path"),
    ],
)
def test_pose_graph_points_to_slam(tmp_path, content, words):
    graph = read(tmp_path, content)
    with pytest.raises(ValueError, match=f"cannot express {words}.* rj.problems.slam"):
        rj.problems.pose_graph(graph)
