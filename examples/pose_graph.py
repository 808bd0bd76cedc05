"""Find a robot's poses from noisy measurements of one pose relative to another.

Usage: python examples/pose_graph.py [FILE], for a g2o file; without one, a graph is generated.
"""

import argparse
import importlib.util
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from scipy.spatial.transform import Rotation

import riemannjax as rj

LOSSES = {
    "huber": rj.losses.Huber,
    "cauchy": rj.losses.Cauchy,
    "geman-mcclure": rj.losses.GemanMcClure,
}


def generated_graph(laps=12, poses_per_lap=40, turn_noise=0.03, shift_noise=0.1):
    """A spiral over a sphere, on which each pose also sees the one a lap before."""
    rng, index = np.random.default_rng(0), np.arange(laps * poses_per_lap)
    angles = np.stack([2 * np.pi * index / poses_per_lap, np.linspace(1.3, -1.3, len(index))], 1)
    frames = Rotation.from_euler("ZY", angles)
    places = frames.apply([10.0, 0, 0])
    ends = np.concatenate([np.stack([index[:-gap], index[gap:]], 1) for gap in (1, poses_per_lap)])
    (i, j), count = ends.T, len(ends)
    errors = Rotation.from_rotvec(rng.normal(0, turn_noise, (count, 3)))
    turns = (frames[i].inv() * frames[j] * errors).as_quat()
    shifts = frames[i].inv().apply(places[j] - places[i]) + rng.normal(0, shift_noise, (count, 3))
    # A quaternion's vector part is half the turn.
    information = np.diag(np.repeat([shift_noise, turn_noise / 2], 3) ** -2)[np.triu_indices(6)]
    with tempfile.TemporaryDirectory() as folder:
        with Path(folder, "spiral.g2o").open("w") as file:
            for pair, shift, turn in zip(ends, shifts, turns, strict=True):
                print("EDGE_SE3:QUAT", *pair, *shift, *turn, *information, file=file)
        return rj.io.read_g2o(file.name)


def plot(path, graph, x, title):
    """The trajectory in the order of the ids, over the edges that close loops."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 7), layout="constrained")
    axes = figure.add_subplot(projection="3d" if graph.dimension == 3 else None)
    places = x["poses"][1] if "poses" in x else np.zeros((0, graph.dimension))
    if "landmarks" in x:
        axes.plot(*x["landmarks"].T, ".", color="tab:green", markersize=3, label="landmarks")
    consecutive = np.abs(graph.ends[:, 0] - graph.ends[:, 1]) == 1
    for chosen, label, style in [
        (~consecutive, "loop closures", {"color": "tab:orange", "linewidth": 0.4}),
        (consecutive, "trajectory", {"color": "tab:blue", "linewidth": 0.9}),
    ]:
        # NaN lifts the pen between edges.
        strokes = np.insert(places[graph.ends[chosen]], 2, np.nan, axis=1)
        axes.plot(*strokes.reshape(-1, graph.dimension).T, label=label, **style)
    axes.plot(*places[:1].T, "ko", label="first pose")
    axes.set(title=title, **{f"{name}label": name for name in "xyz"[: graph.dimension]})
    axes.set_aspect("equal", adjustable="datalim")
    figure.legend(loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=130)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="a 2-D or 3-D map in the g2o format")
    parser.add_argument(
        "--plot", default="pose_graph.png", help="image file (default: %(default)s)"
    )
    parser.add_argument("--out", help="write the solved map to this g2o file")
    parser.add_argument(
        "--certify", action="store_true", help="solve SE-Sync's cost too, and prove its optimum"
    )
    parser.add_argument("--no-preconditioner", action="store_true", help="for comparison")
    parser.add_argument("--loss", choices=LOSSES, help="against false loop closures")
    parser.add_argument("--scale", type=float, default=1.0, help="of the loss (default: 1)")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    try:
        run(options)
    except (OSError, ValueError, rj.ConvergenceError) as error:
        sys.exit(f"error: {error}")


def run(options):
    graph = generated_graph() if options.file is None else rj.io.read_g2o(options.file)
    print(f"graph      {graph.file}")
    loss = None if options.loss is None else LOSSES[options.loss](options.scale)
    problem = rj.problems.slam(graph, loss=loss)
    solver = {"solver": rj.TrustRegions()} if options.no_preconditioner else {}
    solution = jax.device_get(problem.solve(problem.start, history=True, **solver))
    print(f"start      {solution.history.value[0]:.9g}")
    solution.raise_if_failed()
    steps, products = solution.stats.steps, solution.stats.hvp_evals
    print(f"optimum    {solution.value:.9g}  ({steps} steps, {products} Hessian products)")
    for last in graph.file.poses.ids[-1:]:
        (spread,) = problem.marginals(solution.x, [last])
        print(f"last pose  standard deviations {np.diag(spread) ** 0.5}")
    if options.out is not None:
        rj.io.write_g2o(options.out, graph, solution.x)
        print(f"written    {options.out}")
    if options.certify:
        relaxed = rj.problems.pose_graph(graph)
        print(f"SE-Sync    {relaxed.certify(relaxed.solve(relaxed.start).x)}")

    if importlib.util.find_spec("matplotlib") is None:
        print("plot       none: install matplotlib to get one")
        return
    plot(options.plot, graph, solution.x, f"{graph.poses} poses, χ² {solution.value:.6g}")
    print(f"plot       {options.plot}")


if __name__ == "__main__":
    main()
