import re

import numpy as np
import pose_graph
import pytest
import scipy.optimize
from support import run_example, shared_data


def saved(tmp_path, content):
    path = tmp_path / "graph.g2o"
    path.write_text(content)
    return str(path)


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def test_a_missing_file_is_a_message(tmp_path, x64):
    with pytest.raises(SystemExit, match=r"error: .*No such file"):
        pose_graph.main([str(tmp_path / "absent")])


def run(tmp_path, *arguments):
    """The start's cost, the optimum, and the number of Hessian products."""
    output = run_example("pose_graph", *arguments, "--plot", tmp_path / "plot.png")
    patterns = r"start +(\S+)", r"optimum +(\S+)", r"(\d+) Hessian products"
    return [float(re.search(pattern, output)[1]) for pattern in patterns]


@pytest.mark.exhaustive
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
            parts += [3 * np.angle(np.exp(1j * (poses[j, 2] - poses[i, 2] - angle)))]
            parts += [*2 * (poses[j, :2] - poses[i, :2] - turn(poses[i, 2]) @ shift)]
        return parts

    best = scipy.optimize.least_squares(residuals, [1, 0, 1.6, 1, 1, 3.1, 0, 1, 4.7], ftol=1e-12)
    _, optimum, _ = run(tmp_path, saved(tmp_path, "".join(lines)))
    assert optimum == pytest.approx(2 * best.cost, rel=1e-7)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_generated_graph_is_fitted_down_to_its_noise(tmp_path):
    _, optimum, _ = run(tmp_path, "--out", tmp_path / "solved.g2o")
    assert (tmp_path / "solved.g2o").read_text().count("VERTEX_SE3:QUAT") == 480
    freedom = 6 * (919 - 479)  # of a chi-squared variable: measurements less unknowns
    assert abs(optimum - freedom) < 3 * np.sqrt(2 * freedom)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_published_optimum_without_the_preconditioner(tmp_path):
    start, optimum, _ = run(tmp_path, shared_data("g2o/smallGrid3D.g2o"), "--no-preconditioner")
    assert start > optimum == pytest.approx(458.153791, rel=1e-6)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_loss_sets_a_false_edge_aside(tmp_path):
    """The sound edges agree, so what is left is the false one's loss: 2²·z/(2² + z)."""
    edges = [(i, i + 1, 1) for i in range(5)] + [(0, 5, 5), (1, 4, 1003)]
    lines = [f"EDGE_SE2 {i} {j} {x} 0 0 1 0 0 1 0 1\n" for i, j, x in edges]
    file = saved(tmp_path, "".join(lines))
    _, optimum, _ = run(tmp_path, file, "--loss", "geman-mcclure", "--scale", "2")
    assert optimum == pytest.approx(4e6 / (4 + 1e6), rel=1e-7)
