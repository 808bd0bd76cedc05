"""Refine cameras and the points that they saw, so that the points project onto their pixels.

Usage: python examples/bundle_adjustment.py [FILE], for a file in the format of "Bundle Adjustment
in the Large"; without one, a scene is generated.
"""

import argparse
import importlib.util
import sys

import jax
import numpy as np
from scipy.spatial.transform import Rotation

import riemannjax as rj


def misfit(picked, pixel):
    """Where one camera would see one point, less where it did."""
    (rotation, translation), (focal, k1, k2) = picked["cameras"]
    ray = rotation @ picked["points"] + translation
    image = -ray[:2] / ray[2]
    square = image @ image
    return focal * (1 + k1 * square + k2 * square**2) * image - pixel


def problem_of(scene):
    """The residual, the manifold and the start. The world's frame and scale are left free."""
    indices = {"cameras": scene.camera_index, "points": scene.point_index}
    camera = rj.Product((rj.SpecialEuclidean(3), rj.Euclidean(3)))
    cameras, points = rj.Power(camera, len(scene.rotations)), rj.Euclidean(*scene.points.shape)
    return (
        rj.Indexed(misfit, indices, data=(scene.pixels,)),
        rj.Product({"cameras": cameras, "points": points}),
        {
            "cameras": ((scene.rotations, scene.translations), scene.intrinsics),
            "points": scene.points,
        },
    )


def solve(scene, **options):
    # Real scenes have points whose rays diverge, so that the cost falls on as they recede.
    return rj.least_squares(*problem_of(scene), min_decrease=1e-6, **options)


def generated_scene(cameras=12, points=600, views=5, pixel_noise=0.5):
    """A ring of cameras around a knot, each point seen by a few, and a rough start."""
    rng, turn = np.random.default_rng(0), np.linspace(0, 2 * np.pi, points, endpoint=False)
    radius = 2 + np.cos(3 * turn)
    places = np.stack([radius * np.cos(2 * turn), np.sin(3 * turn), radius * np.sin(2 * turn)], 1)
    angles = np.linspace([0, -0.4], [2 * np.pi, 0.4], cameras, endpoint=False)
    rotations, translations = Rotation.from_euler("yx", angles), np.tile([0, 0, -8.0], (cameras, 1))
    seen_by = np.concatenate([rng.choice(cameras, views, replace=False) for _ in range(points)])
    seen = np.repeat(np.arange(points), views)
    rays = rotations[seen_by].apply(places[seen]) + translations[seen_by]
    return rj.io.Bundle(
        seen_by,
        seen,
        rng.normal(-500 * rays[:, :2] / rays[:, 2:], pixel_noise),
        (Rotation.from_rotvec(rng.normal(0, 0.03, (cameras, 3))) * rotations).as_matrix(),
        rng.normal(translations, 0.2),
        np.tile([480.0, 0, 0], (cameras, 1)),
        rng.normal(places, 0.2),
    )


def plot(path, x, title):
    """The points and the cameras, from the side and from above."""
    from matplotlib.figure import Figure

    (rotations, translations), _ = x["cameras"]
    centres = -np.einsum("kji,kj->ki", rotations, translations)
    # A few points lie very far away.
    low, high = np.percentile(x["points"], [3, 97], axis=0)
    near = x["points"][np.all(abs(x["points"] - (low + high) / 2) <= 0.7 * (high - low), axis=1)]
    figure = Figure(figsize=(11, 6), layout="constrained")
    for axes, (i, j) in zip(figure.subplots(1, 2), [(2, 1), (2, 0)], strict=True):
        axes.scatter(near[:, i], near[:, j], s=1, color="tab:blue", label="points")
        axes.scatter(centres[:, i], centres[:, j], s=14, color="tab:red", label="cameras")
        axes.set(xlabel="xyz"[i], ylabel="xyz"[j])
        axes.set_aspect("equal", adjustable="datalim")
    figure.suptitle(title)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(path, dpi=130)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="a problem in the BAL format")
    parser.add_argument(
        "--plot", default="bundle_adjustment.png", help="image file (default: %(default)s)"
    )
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    try:
        run(options)
    except (OSError, ValueError, rj.ConvergenceError) as error:
        sys.exit(f"error: {error}")


def run(options):
    scene = generated_scene() if options.file is None else rj.io.read_bal(options.file)
    size = f"{len(scene.rotations)} cameras, {len(scene.points)} points"
    print(f"scene      {size}, {len(scene.pixels)} observations")
    solution = jax.device_get(solve(scene, history=True))
    print(f"start      {solution.history.value[0]:.9g}")
    if solution.status != rj.Status.STOPPED:
        solution.raise_if_failed()
    ending = "converged" if solution.converged else "the last gained under 1e-6 of the cost"
    print(f"optimum    {solution.value:.9g}  ({solution.stats.steps} steps; {ending})")
    error = np.sqrt(2 * solution.value / len(scene.pixels))
    print(f"error      {error:.3f} pixels, root mean square")

    if importlib.util.find_spec("matplotlib") is None:
        print("plot       none: install matplotlib to get one")
        return
    plot(options.plot, solution.x, f"{size}, error {error:.2f} pixels")
    print(f"plot       {options.plot}")


if __name__ == "__main__":
    main()
