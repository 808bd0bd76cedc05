"""`slam` against closed forms, and against g2o itself."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sparse_problems as benchmark
from generated_maps import TAGS, generated_map
from support import assert_close, by_precision, shared_data

import riemannjax as rj

slow = pytest.mark.slow
CROSSED = "EDGE_SE2 0 1 1 0 0 100 0 0 1 0 1\nEDGE_SE2 0 1 0 1 0 1 0 0 100 0 1\n"
EVERY_TAG = [(d, tag) for d in TAGS for tag in TAGS[d]]


@pytest.fixture
def g2o():
    pytest.importorskip("g2opy")
    import g2o_peer

    return g2o_peer


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "in.g2o").write_text(text)
        return tmp_path / "in.g2o"

    return save


def slam(path, **options):
    return rj.problems.slam(rj.io.read_g2o(path), **options)


def solved(problem):
    return problem.solve(problem.start).raise_if_failed()


def start_value(problem):
    return jax.jit(problem.cost)(problem.start, *problem.args)


def with_unit_quaternions(path):
    """g2o takes them as printed, and so would fit the error of their six digits too."""
    lines = [line.split() for line in path.read_text().splitlines() if line.strip()]
    for line in lines:
        if first := {"VERTEX_SE3:QUAT": 5, "EDGE_SE3:QUAT": 6}.get(line[0]):
            quaternion = np.double(line[first : first + 4])
            line[first : first + 4] = map(str, quaternion / np.linalg.norm(quaternion))
    return "".join(" ".join(line) + "\n" for line in lines)


def judged(g2o, path, out, held):
    """Our optimum, after checking that g2o prints it for our file and cannot improve on it."""
    graph = rj.io.read_g2o(path)
    found = solved(rj.problems.slam(graph))
    rj.io.write_g2o(out, graph, found.x)
    expected = pytest.approx(float(found.value), rel=1e-9, abs=1e-12)
    assert g2o.chi2(g2o.loaded(out)) == expected
    assert g2o.optimum(out, held, steps=3) == expected
    return found.value


def test_the_whole_information_counts(saved, dtype):
    found = solved(slam(saved(CROSSED)))
    assert_close(found.x["poses"][1], [0, 0, 100 / 101, 100 / 101], by_precision(dtype, 1e-5, 1e-9))
    assert_close(found.value, 200 / 101, 1e-6)
    assert found.value.dtype == dtype


@pytest.mark.parametrize("d", TAGS)
def test_the_cost_of_all_tags_is_g2os_even_far_from_the_answer(g2o, saved, tmp_path, d, x64):
    graph = rj.io.read_g2o(saved(generated_map(d, list(TAGS[d]))))
    problem, rng = rj.problems.slam(graph), np.random.default_rng(0)
    cost = jax.jit(problem.cost)
    for _ in range(5):
        turns = np.linalg.qr(rng.normal(size=(8, d, d)))[0]
        turns[:, 0] *= np.sign(np.linalg.det(turns))[:, None]
        x = {"poses": (turns, rng.normal(size=(8, d))), "landmarks": rng.normal(size=(6, d))}
        rj.io.write_g2o(tmp_path / "out", graph, x)
        assert_close(cost(x, *problem.args), g2o.chi2(g2o.loaded(tmp_path / "out")), 1e-12)


@slow
@pytest.mark.parametrize("d", TAGS)
def test_all_tags_together_reach_g2os_optimum(g2o, saved, tmp_path, d, x64):
    path = saved(generated_map(d, list(TAGS[d])))
    assert judged(g2o, path, tmp_path / "out", []) <= g2o.optimum(path) * (1 + 1e-9)


@slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(("d", "tag"), EVERY_TAG)
def test_each_tag_reaches_g2os_optimum(g2o, saved, tmp_path, d, tag, x64):
    path, held = saved(generated_map(d, [tag])), [] if "PRIOR" in tag else [10]
    assert judged(g2o, path, tmp_path / "out", held) <= g2o.optimum(path, held) * (1 + 1e-9)


@slow
@pytest.mark.parametrize(("d", "tag"), EVERY_TAG)
def test_without_noise_or_vertices_the_start_is_exact(saved, d, tag, x64):
    text = generated_map(d, [tag], noise=0, drift=0, origin=1e4)
    # Without a prior the first pose is held, and edges between landmarks need its true heading.
    text = re.sub("VERTEX.*\n" if "PRIOR" in tag else r"VERTEX\S* (?!10 ).*\n", "", text)
    assert start_value(slam(saved(text))) < (0.1 if "BEARING" in tag else 1e-4)


@slow
@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("input_MITb_g2o", 41.165),
        ("dlr", 56860.3527),
        *[
            pytest.param(*case, marks=pytest.mark.exhaustive)
            for case in [
                ("smallGrid3D", 458.153791),
                ("intel", 45.0046958),
                ("input_INTEL_g2o", 215.830235),
                ("sphere2500", None),
                ("parking-garage", None),
            ]
        ],
    ],
)
def test_published_files(g2o, saved, tmp_path, name, optimum, x64):
    path, out = saved(with_unit_quaternions(shared_data(f"g2o/{name}.g2o"))), tmp_path / "out"
    if optimum is None:
        optimizer = g2o.loaded(path, blocks="SE3", held=[0])
        optimizer.initialize_optimization()
        optimizer.optimize(12)
        optimum = g2o.chi2(optimizer)
    assert judged(g2o, path, out, [0]) <= optimum * (1 + 1e-9)


@slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("Klaus3", 0),
        ("toyExample", 0),
        *[(f"edge_se3_trackxyz_{end}", 7) for end in ("example", "nonidentity_offset")],
        *[(f"edge_se3_trackxyz_{end}", 7) for end in ("zero_range", "missing_vertex")],
    ],
)
def test_gtsams_files(g2o, saved, tmp_path, name, first, x64):
    path = Path(pytest.importorskip("gtsam").__file__).parent / "Data" / f"{name}.g2o"
    path = saved(with_unit_quaternions(path))
    value = judged(g2o, path, tmp_path / "out", [first])
    assert "missing" in name or value <= g2o.optimum(path, [first]) * (1 + 1e-6) + 1e-12


@slow
def test_each_part_keeps_its_frame(saved, x64):
    text = """
        VERTEX_SE2 0 7 7 1
        VERTEX_SE2 5 100 200 1.5707963267948966
        FIX 5
        EDGE_SE2 1 5  1 0 0  1 0 0 1 0 1
        VERTEX_SE2 8 -3 0 0
        EDGE_SE2 8 9  0 2 3  1 0 0 1 0 0
        VERTEX_SE2 20 0 0 0
        VERTEX_SE2 22 4 0 0
        FIX 20 22
        EDGE_SE2 20 21  1 0 0  1 0 0 1 0 1
        EDGE_SE2 21 22  1 0 0  1 0 0 1 0 1
    """
    problem = slam(saved(text))
    found = solved(problem)
    places = [7, 7], [100, 199], [100, 200], [-3, 0], [-3, 2], [0, 0], [2, 0], [4, 0]
    assert_close(found.x["poses"][1], places, 1e-9)
    assert_close(found.value, 2, 1e-9)
    lone, unturned = problem.marginals(found.x, [0, 9])
    assert not lone.any()
    np.testing.assert_allclose(np.diag(unturned), [1, 1, np.inf], 1e-9)


def test_several_fixed_vertices_need_their_lines(saved):
    with pytest.raises(ValueError, match="no line says where vertex 1 is"):
        slam(saved(CROSSED + "VERTEX_SE2 0 0 0 0\nFIX 0 1"))


@slow
@pytest.mark.parametrize("d", TAGS)
def test_position_fixes_far_away_turn_the_map(saved, d, x64):
    tag = "EDGE_PRIOR_SE2_XY" if d == 2 else "EDGE_SE3_XYZ_PRIOR"
    for seed in range(8):
        text = generated_map(d, [tag], seed, drift=0.01, origin=5e6)
        expected = solved(slam(saved(text))).value
        assert_close(solved(slam(saved(re.sub("VERTEX.*\n", "", text)))).value, expected, 1e-6)


@slow
@pytest.mark.parametrize("d", TAGS)
def test_the_marginal_of_a_vertex_with_one_edge_is_that_edges_covariance(saved, d, dtype):
    tags = ["EDGE_SE2", "EDGE_PRIOR_XY"] if d == 2 else ["EDGE_SE3:QUAT", "EDGE_POINTXYZ_PRIOR"]
    lines = generated_map(d, tags).splitlines()
    first = [next(line for line in lines if line.startswith(f"{tag} ")) for tag in tags]
    graph = rj.io.read_g2o(saved("\n".join(lines[:16] + first)))
    problem, landmark = rj.problems.slam(graph), int(first[1].split()[1])
    found = problem.marginals(problem.start, [20, landmark])
    for block, tag in zip(found, tags, strict=True):
        product = np.asarray(block) @ graph.file.edges[tag].information[0]
        assert_close(product, np.eye(len(block)), by_precision(dtype, 1e-3, 1e-8))
    with pytest.raises(ValueError, match="no vertex with the id 11"):
        problem.marginals(problem.start, [10, 11])


@slow
def test_marginals_agree_with_the_dense_covariance(saved, x64):
    """The residual is written out here, on the coordinates (x, y, θ)."""
    graph = rj.io.read_g2o(saved(generated_map(2, ["EDGE_SE2"])))
    problem, edges = rj.problems.slam(graph), graph.file.edges["EDGE_SE2"]
    turns, places = (x := solved(problem).x)["poses"]

    def residual(poses):
        (i, j), z = edges.poses.T, poses[:, 0] + 1j * poses[:, 1]
        shift = (z[j] - z[i]) * jnp.exp(-1j * poses[i, 2]) - edges.values[:, :2] @ [1, 1j]
        shift *= np.exp(-1j * edges.values[:, 2])
        angle = jnp.angle(jnp.exp(1j * (poses[j, 2] - poses[i, 2] - edges.values[:, 2])))
        errors = jnp.stack([shift.real, shift.imag, angle], axis=1)
        return jnp.einsum("kab,ka->kb", np.linalg.cholesky(edges.information), errors)

    poses = np.c_[places, np.arctan2(turns[:, 1, 0], turns[:, 0, 0])]
    dense = rj.covariance(residual, rj.Euclidean(8, 3), poses, fixed=[0], variance=1).matrix
    for k, block in enumerate(problem.marginals(x, graph.file.poses.ids)):
        axes = jax.scipy.linalg.block_diag(turns[k], 1.0)
        expected = axes.T @ dense.reshape(8, 3, 8, 3)[k, :, k] @ axes
        np.testing.assert_allclose(block, expected, 1e-7, 1e-12)


@slow
def test_marginals_of_3500_poses_in_a_line(saved, x64):
    """Each turn's error swings the rest of the line sideways."""
    problem = slam(saved("".join(f"EDGE_SE2 {i} {i + 1} 1 0 0 1 0 0 1 0 1\n" for i in range(3499))))
    ids = [*range(1, 3499, 200), 3499]
    for k, block in zip(ids, problem.marginals(problem.start, ids), strict=True):
        arms = np.arange(k)
        expected = [[k, 0, 0], [0, k + arms @ arms, arms.sum()], [0, arms.sum(), k]]
        np.testing.assert_allclose(block, expected, 1e-6, 1e-6)


@slow
@pytest.mark.exhaustive
def test_marginals_agree_with_gtsam_on_intel(tmp_path, x64):
    gtsam, graph = pytest.importorskip("gtsam"), rj.io.read_g2o(shared_data("g2o/intel.g2o"))
    problem, ids = rj.problems.slam(graph), range(1, 1728, 173)
    rj.io.write_g2o(tmp_path / "out.g2o", graph, x := solved(problem).x)
    factors, values = gtsam.readG2o(str(tmp_path / "out.g2o"), False)
    factors.addPriorPose2(0, values.atPose2(0), gtsam.noiseModel.Isotropic.Sigma(3, 1e-7))
    theirs = gtsam.Marginals(factors, values)
    for own, block in zip(ids, problem.marginals(x, ids), strict=True):
        expected = theirs.marginalCovariance(own)
        # GTSAM's error is the group's logarithm, which agrees with g2o's only to first order.
        assert np.linalg.norm(block - expected) < 1e-3 * np.linalg.norm(expected)


@slow
def test_derivatives_with_respect_to_the_edges(saved, x64):
    """The first coordinate is a weighted mean: (a·u + b·v)/(a + b), with a = 100 and b = 1."""
    graph = rj.io.read_g2o(saved(CROSSED))
    problem, edges = rj.problems.slam(graph), graph.file.edges["EDGE_SE2"]

    def first_coordinate(values, information):
        changed = problem.with_edges("EDGE_SE2", values=values, information=information)
        return changed.solve(changed.start).x["poses"][1][1, 0]

    slopes = jax.jit(jax.grad(first_coordinate, (0, 1)))(edges.values, edges.information)
    assert_close(slopes[0][:, 0], [100 / 101, 1 / 101], 1e-9)
    assert_close(slopes[1][:, 0, 0], [1 / 101**2, -100 / 101**2], 1e-9)
    with pytest.raises(ValueError, match=r"tags \['EDGE_SE2'\], but got 'EDGE'"):
        problem.with_edges("EDGE", values=edges.values)


@slow
def test_a_loss_sets_false_closures_aside(saved, x64):
    clean, spoiled = benchmark.manhattan(1000, false_closures=50, seed=0)
    expected = solved(slam(saved(clean))).x["poses"]
    found = solved(slam(saved(spoiled), loss=rj.losses.GemanMcClure(5.0))).x["poses"]
    assert benchmark.distance(found, expected) < 0.1
    assert benchmark.distance(slam(saved(spoiled)).start["poses"], expected) > 1
