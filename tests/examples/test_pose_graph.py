import dataclasses
import re

import jax
import numpy as np
import pose_graph
import pytest
import scipy.optimize
import scipy.sparse
from sparse_factor import SparseFactor, sparse_factor
from support import assert_close, run_example, shared_data


def saved(tmp_path, content):
    path = tmp_path / "graph.g2o"
    path.write_text(content)
    return str(path)


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def test_a_missing_file_is_a_message(tmp_path, x64):
    with pytest.raises(SystemExit, match=r"error: .*No such file"):
        pose_graph.main([str(tmp_path / "absent")])


@pytest.mark.parametrize("density", [0, 0.02, 1])
def test_sparse_factor_solves(density, x64):
    rng = np.random.default_rng(0)
    root = rng.standard_normal((60, 60)) * (rng.uniform(size=(60, 60)) < density)
    matrix, right = root.T @ root + np.diag(rng.uniform(1, 2, 60)), rng.standard_normal(60)
    found = jax.jit(SparseFactor.solve)(sparse_factor(scipy.sparse.csr_array(matrix)), right)
    assert_close(found, np.linalg.solve(matrix, right), 1e-12)


def test_sparse_factor_refuses_an_indefinite_matrix():
    with pytest.raises(ValueError, match="not positive definite"):
        sparse_factor(np.array([[1.0, 2], [2, 1]]))


def run(tmp_path, *arguments):
    """The start's cost, the optimum, and the number of Hessian products."""
    output = run_example("pose_graph", *arguments, "--plot", tmp_path / "plot.png")
    patterns = r"start +(\S+)", r"optimum +(\S+)", r"(\d+) Hessian products"
    return [float(re.search(pattern, output)[1]) for pattern in patterns]


@pytest.mark.slow
def test_a_planar_loop_with_a_repeated_edge_agrees_with_scipy(tmp_path):
    pytest.importorskip("matplotlib")
    ends = [(0, 1), (1, 2), (2, 3), (3, 0), (1, 2)]
    measured = np.random.default_rng(0).normal([1, 0, np.pi / 2], 0.1, (5, 3))
    lines = [
        f"EDGE_SE2 {10 * i} {10 * j} {x} {y} {angle} 4 0 0 4 0 9\n"
        for (i, j), (x, y, angle) in zip(ends, measured, strict=True)
    ]

    def residuals(unknowns):
        poses, parts = np.r_[0, 0, 0, unknowns].reshape(4, 3), []
        for (i, j), (*shift, angle) in zip(ends, measured, strict=True):
            parts += [*3 * (turn(poses[j, 2]) - turn(poses[i, 2] + angle)).ravel()]
            parts += [*2 * (poses[j, :2] - poses[i, :2] - turn(poses[i, 2]) @ shift)]
        return parts

    best = scipy.optimize.least_squares(residuals, [1, 0, 1.6, 1, 1, 3.1, 0, 1, 4.7], ftol=1e-12)
    _, optimum, _ = run(tmp_path, saved(tmp_path, "".join(lines)))
    assert optimum == pytest.approx(2 * best.cost, rel=1e-7)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_chordal_start_is_exact_without_noise(x64):
    graph = pose_graph.generated_graph(laps=2, turn_noise=1e-12, shift_noise=1e-12)
    graph = dataclasses.replace(
        graph, rotation_weights=np.ones(119), translation_weights=np.ones(119)
    )
    assert pose_graph.cost(pose_graph.chordal_start(graph), graph) < 1e-16


@pytest.mark.slow
def test_the_generated_graph_is_fitted_down_to_its_noise(tmp_path):
    _, optimum, _ = run(tmp_path)
    freedom = 6 * (919 - 479)  # of a chi-squared variable: measurements less unknowns
    assert abs(optimum - freedom) < 3 * np.sqrt(2 * freedom)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected", "most_products"),
    [
        ("smallGrid3D", 1025.39806, 200),
        ("intel", 52.348227, 237),
        ("sphere2500", 1687.00581, 162),
        ("parking-garage", 1.2625247, 5387),
    ],
)
def test_published_optima(tmp_path, name, expected, most_products):
    start, optimum, products = run(tmp_path, shared_data(f"g2o/{name}.g2o"))
    assert start > optimum == pytest.approx(expected, rel=1e-6)
    assert products <= most_products
