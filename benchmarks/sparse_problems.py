"""Maps and a bundle adjustment beside g2o and GTSAM; false loop closures; growth with the size.

It reads ../shared/data. The first two parts need `pip install gtsam`.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import measure
import numpy as np

import riemannjax as rj

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
GRAPHS = (
    *("input_MITb_g2o", "input_INTEL_g2o", "intel", "dlr"),
    *("smallGrid3D", "parking-garage", "sphere2500"),
)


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


def manhattan(poses, false_closures, seed, turn_noise=0.01, shift_noise=0.05):
    """The g2o text of a walk along a grid's streets, without and with false loop closures."""
    walk, rng, side = np.random.default_rng(0), np.random.default_rng(seed), round(poses**0.5)
    places, headings, visits, ends = [0j], [1 + 0j], {0j: 0}, []
    for pose in range(1, poses):
        ways = [way * headings[-1] for way in ((1, 1j, -1j) if pose % 4 == 1 else (1,))]
        inside = [w for w in ways if abs(places[-1] + 4 * w) < side] or ways
        headings.append(inside[walk.integers(len(inside))])
        places.append(places[-1] + headings[-1])
        ends.append((pose - 1, pose))
        if places[-1] in visits:
            ends.append((visits[places[-1]], pose))
        visits[places[-1]] = pose
    information = f"{shift_noise**-2} 0 0 {shift_noise**-2} 0 {turn_noise**-2}"

    def line(i, j, shift, turn):
        x, y = rng.normal([shift.real, shift.imag], shift_noise)
        return f"EDGE_SE2 {i} {j} {x} {y} {rng.normal(np.angle(turn), turn_noise)} {information}\n"

    clean = "".join(
        line(i, j, (places[j] - places[i]) / headings[i], headings[j] / headings[i])
        for i, j in ends
    )
    pairs = [rng.choice(poses, 2, replace=False) for _ in range(false_closures)]
    return clean, clean + "".join(line(*pair, 0j, 1j ** rng.integers(4)) for pair in pairs)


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


def never_the_same(problem, **options):
    """Solves whose first matrices differ in their last digits, so that no factor is found again."""
    calls = itertools.count(1)

    def solve():
        solver = rj.LevenbergMarquardt(initial_damping=1e-12 * (1 + next(calls) % 7 / 100))
        return problem.solve(problem.start, solver=solver, **options)

    return solve


def maps():
    import g2o_peer
    import gtsam_peer

    print("| file | χ² | steps | first, s | ours | by their rule | g2o | GTSAM | 10 marginals |")
    print("| --- " * 9 + "|")
    ratios = []
    for name in GRAPHS:
        graph = rj.io.read_g2o(DATA / "g2o" / f"{name}.g2o")
        problem, ids = rj.problems.slam(graph), graph.file.poses.ids
        calls = {
            "ours": never_the_same(problem),
            "by their rule": never_the_same(problem, tol=0, min_decrease=1e-9),
        }
        first, found = measure.seconds(calls["ours"], least=1, budget=0)
        with tempfile.TemporaryDirectory() as folder:
            rj.io.write_g2o(path := Path(folder, "start.g2o"), graph, problem.start)
            has_landmarks = "landmarks" in problem.start
            calls["g2o"] = g2o_peer.gauss_newton(
                path, "X" if has_landmarks else f"SE{graph.dimension}"
            )
            if not has_landmarks:  # GTSAM does not read them
                calls["GTSAM"] = gtsam_peer.pose_graph(path)
        for value in found.raise_if_failed().value, calls["by their rule"]().value:
            np.testing.assert_allclose(value, calls["g2o"]()[0], 1e-6)
        # Two points take turns, so that no factor is found again.
        points, ten = itertools.cycle([found.x, problem.start]), ids[:: -len(ids) // 10][:10]
        calls["marginals"] = lambda p=problem, x=points, ten=ten: p.marginals(next(x), ten)
        times = measure.in_turns(calls, rounds=5)
        best = min(times["g2o"], times.get("GTSAM", np.inf))
        ratios.append([times["ours"] / best, times["by their rule"] / best])
        cells = [
            f"{1e3 * times[k]:.3g}" if k in times else ""
            for k in (*list(calls)[:3], "GTSAM", "marginals")
        ]
        cells = name, f"{found.value:.9g}", found.stats.steps, f"{first:.0f}", *cells
        print("|", *(f"{cell} |" for cell in cells), flush=True)
    means, most = np.exp(np.log(ratios).mean(0)), np.max(ratios, 0)
    print(f"Warm times are in ms. Ours over the faster peer: geometric means {means}, most {most}")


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
    """The distance from the solution of the clean graph, over ten draws."""

    def read(text):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "graph").write_text(text)
            return rj.io.read_g2o(Path(folder, "graph"))

    def solved(graph, loss=None, **options):
        problem = rj.problems.slam(graph, loss=loss)
        return problem.solve(problem.start, max_steps=200, **options)

    losses = rj.losses
    settings = [(loss, ()) for loss in (None, losses.Huber(3.0), losses.Cauchy(3.0))]
    settings += itertools.product(map(losses.GemanMcClure, (3.0, 10.0, 30.0)), [(), (10, 3)])
    draws = [[read(text) for text in manhattan(3500, 50, seed)] for seed in range(10)]
    truths = [solved(clean).raise_if_failed().x["poses"] for clean, _ in draws]
    for loss, stages in settings:
        found = [solved(spoiled, loss, stages=stages) for _, spoiled in draws]
        errors = [distance(own.x["poses"], x) for own, x in zip(found, truths, strict=True)]
        print(f"{loss}, stages {stages}: median {np.median(errors):.3f} m,", end=" ")
        print(
            f"most {max(errors):.3f} m, {sum(own.converged for own in found)} converged", flush=True
        )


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
    parts = {f.__name__: f for f in (maps, bundle, false_closures, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--poses", type=int, help="one size, for growth")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    growth(options.poses) if options.part == "growth" else parts[options.part]()


if __name__ == "__main__":
    main()
