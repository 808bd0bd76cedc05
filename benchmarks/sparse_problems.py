"""Pose graphs and a bundle adjustment beside GTSAM; false loop closures; growth with the size.

It reads ../shared/data. The first two parts need `pip install gtsam`.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import measure
import numpy as np

import riemannjax as rj

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
GRAPHS = "intel", "sphere2500", "parking-garage"


def planar_turns(angles):
    cos, sin = np.cos(angles), np.sin(angles)
    return np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)


def with_false_closures(graph, seed, share=0.1):
    """A planar graph with more edges, between random poses and weighted as its loop closures are.

    For an even seed they measure a random pose. For an odd one, they claim that the two are close.
    """
    rng, count = np.random.default_rng(seed), round(share * len(graph.ends))
    like = rng.choice(np.flatnonzero(np.abs(np.diff(graph.ends)) > 1), count)
    wild = seed % 2 == 0
    false = rj.io.PoseGraph(
        np.array([rng.choice(graph.poses, 2, replace=False) for _ in like]),
        planar_turns(rng.uniform(-np.pi, np.pi, count) if wild else rng.normal(0, 0.17, count)),
        rng.normal(0, 5 if wild else 0.3, (count, 2)),
        graph.rotation_weights[like],
        graph.translation_weights[like],
    )
    return jax.tree.map(lambda *both: np.concatenate(both), graph, false)


def distance(x, y):
    """The root mean square of the distances between the positions."""
    return float(np.sqrt(np.mean(np.sum((x[1] - y[1]) ** 2, axis=1))))


def planar_trajectory(poses, lap=100):
    """A robot drives in loops that advance, and sees each place again a lap later."""
    rng, index = np.random.default_rng(0), np.arange(poses)
    angles = 2 * np.pi * index / lap
    places = 15 * np.c_[np.cos(angles) + index / lap / 10, np.sin(angles)]
    ends = np.r_[np.c_[index[:-1], index[1:]], np.c_[index[:-lap], index[lap:]][::4]]
    (i, j), count = ends.T, len(ends)
    shifts = np.einsum("kji,kj->ki", planar_turns(angles[i]), places[j] - places[i])
    turns = planar_turns(rng.normal(angles[j] - angles[i], 0.01))
    weights = np.full(count, 0.5 / 0.01**2), np.full(count, 1 / 0.05**2)
    return rj.io.PoseGraph(ends, turns, rng.normal(shifts, 0.05), *weights)


def never_the_same(problem):
    """Solves whose first matrices differ in their last digits, so that no factor is found again."""
    calls = itertools.count(1)

    def solve():
        solver = rj.LevenbergMarquardt(initial_damping=1e-12 * (1 + next(calls) % 7 / 100))
        return problem.solve(problem.start, solver=solver)

    return solve


def example_seconds(*arguments):
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        command = [sys.executable, ROOT / "examples" / "pose_graph.py", *arguments]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return time.perf_counter() - began


def pose_graphs():
    import gtsam_peer

    print(
        "| file | optimum | steps | products | ours, s | GTSAM, s | at its best, s | example, s |"
    )
    print("| --- " * 8 + "|")
    ratios = []
    for name in GRAPHS:
        path = DATA / "g2o" / f"{name}.g2o"
        ours = never_the_same(rj.problems.pose_graph(rj.io.read_g2o(path)))
        found = ours().raise_if_failed()
        peers = {damping: gtsam_peer.pose_graph(path, damping) for damping in (None, 1e-10)}
        times = list(measure.in_turns({"ours": ours} | peers, rounds=5).values())
        ratios.append([times[0] / peer for peer in times[1:]])
        cells = name, f"{found.value:.9g}", found.stats.steps, found.stats.hvp_evals
        print("|", *(f"{c} |" for c in cells), *(f"{t:.3f} |" for t in times), end=" ")
        print(f"{example_seconds(path):.1f} |")
    print(
        "ours over GTSAM: geometric means",
        np.exp(np.log(ratios).mean(0)),
        "most",
        np.max(ratios, 0),
    )


def bundle():
    sys.path.insert(0, str(ROOT / "examples"))
    import bundle_adjustment

    path = DATA / "bal" / "problem-49-7776-pre.txt"
    scene = rj.io.read_bal(path)
    first, found = measure.seconds(bundle_adjustment.solve, scene, least=1, budget=0)
    print(found, f"first call {first:.1f} s, peak memory {measure.peak_bytes() / 1e9:.2f} GB")
    import gtsam_peer

    calls = {
        "ours": lambda: bundle_adjustment.solve(scene),
        "GTSAM": gtsam_peer.bundle_adjustment(path),
    }
    print("warm seconds:", measure.in_turns(calls))


def false_closures():
    graph = rj.io.read_g2o(DATA / "g2o" / "intel.g2o")
    clean = rj.problems.pose_graph(graph)
    truth = clean.solve(clean.start).raise_if_failed().x
    losses = rj.losses
    for loss in (None, losses.Huber(), losses.Cauchy(), losses.Cauchy(0.2), losses.GemanMcClure()):
        errors, converged = [], 0
        for seed in range(10):
            problem = rj.problems.pose_graph(with_false_closures(graph, seed), loss=loss)
            found = problem.solve(problem.start, max_steps=200)
            errors.append(distance(found.x, truth))
            converged += int(found.converged)
        print(f"{loss}: median {np.median(errors):.3f} m, most {max(errors):.3f} m,", end=" ")
        print(converged, "of 10 converged in 200 steps")


def growth(poses=None):
    """Each size has a process of its own, for the sake of its peak memory."""
    if poses is None:
        print("| poses | steps | products | s | ms a step | solve, MB | process, MB |")
        print("| --- " * 7 + "|", flush=True)
        for poses in (2000, 5000, 10_000, 20_000):
            subprocess.run([sys.executable, __file__, "growth", "--poses", str(poses)], check=True)
        return
    problem = rj.problems.pose_graph(planar_trajectory(poses))
    planned = measure.compile_for(lambda p: p.solve(p.start), problem).megabytes
    took, found = measure.seconds(never_the_same(problem), least=4)
    stats = found.raise_if_failed().stats
    print(
        f"| {poses:,} | {stats.steps} | {stats.hvp_evals} | {took:.2f} |",
        f"{1e3 * took / stats.steps:.0f} | {planned:.0f} | {measure.peak_bytes() / 1e6:.0f} |",
    )


def main():
    parts = {f.__name__: f for f in (pose_graphs, bundle, false_closures, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--poses", type=int, help="one size, for growth")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    growth(options.poses) if options.part == "growth" else parts[options.part]()


if __name__ == "__main__":
    main()
