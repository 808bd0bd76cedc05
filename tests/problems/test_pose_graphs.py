import dataclasses

import jax
import numpy as np
import pose_graph
import pytest
import sparse_problems as benchmark
from support import assert_close, shared_data

import riemannjax as rj


def read(name):
    return rj.io.read_g2o(shared_data(f"g2o/{name}.g2o"))


def exact_graph():
    graph = pose_graph.generated_graph(laps=2, turn_noise=1e-12, shift_noise=1e-12)
    ones = np.ones(119)
    return dataclasses.replace(graph, rotation_weights=ones, translation_weights=ones)


@pytest.mark.parametrize("loss", [None, rj.losses.Huber()], ids=["chordal", "odometry"])
def test_the_start_is_exact_without_noise(loss, x64):
    graph = exact_graph()
    rotations, translations = map(np.asarray, rj.problems.pose_graph(graph, loss=loss).start)
    i, j = graph.ends.T
    assert_close(rotations[i] @ graph.rotations, rotations[j], 1e-9)
    shifts = (rotations[i] @ graph.translations[:, :, None])[:, :, 0]
    assert_close(shifts, translations[j] - translations[i], 1e-9)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"ends": np.c_[0:238:2, 1:238:2]}, "must connect all"),
        ({"rotation_weights": np.zeros(119)}, "must be positive"),
        ({"translations": np.full((119, 3), np.nan)}, "translations must be finite"),
        ({"rotations": np.zeros((119, 2, 2))}, r"rotations must have shape \(119, 3, 3\)"),
    ],
)
def test_a_bad_graph_is_refused(change, words):
    with pytest.raises(ValueError, match=words):
        rj.problems.pose_graph(dataclasses.replace(exact_graph(), **change))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [("intel", 52.348227), ("sphere2500", 1687.00581), ("parking-garage", 1.2625247)],
)
def test_published_optima(name, expected, x64):
    problem = rj.problems.pose_graph(read(name))
    solution = problem.solve(problem.start).raise_if_failed()
    assert solution.value == pytest.approx(expected, rel=1e-6)
    assert solution.stats.steps <= 12 and solution.stats.hvp_evals <= 120
    assert_close(jax.jit(problem.cost)(solution.x, *problem.args), solution.value, 1e-12)


@pytest.mark.slow
def test_float32_under_jit():
    problem = rj.problems.pose_graph(read("smallGrid3D"))
    solution = jax.jit(lambda problem: problem.solve(problem.start))(problem).raise_if_failed()
    assert solution.value == pytest.approx(1025.39806, rel=1e-5)


@pytest.mark.slow
def test_false_loop_closures_barely_move_a_robust_map(x64):
    graph = read("intel")
    clean = rj.problems.pose_graph(graph)
    spoiled = benchmark.with_false_closures(graph, seed=0)
    robust = rj.problems.pose_graph(spoiled, loss=rj.losses.GemanMcClure())
    truth = clean.solve(clean.start).x
    assert benchmark.distance(robust.solve(robust.start).raise_if_failed().x, truth) < 0.1
    assert benchmark.distance(rj.problems.pose_graph(spoiled).start, truth) > 5
