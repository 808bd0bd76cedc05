"""A solve's first call in a new process, and a second one with the cost defined again."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import instances
import jax
import jax.numpy as jnp
import numpy as np
from instances import SIX, SMALL, TOL
from measure import seconds

import riemannjax as rj

ROOT = Path(__file__).resolve().parents[1]
PROBLEMS = [*(name for name in SIX + SMALL if name != "completion"), "fit", "constrained"]


def cell(name, tol):
    """Like a notebook's cell, the result defines its functions at each run. It takes a float."""
    if name == "fit":
        points = np.random.default_rng(0).normal(size=(50, 3))
        start = np.eye(3), np.zeros(3)

        def fit(shift):
            def misfit(pose):
                return points @ pose[0].T + pose[1] - (points[:, [1, 2, 0]] + shift)

            return rj.least_squares(misfit, rj.SpecialEuclidean(3), start, tol=tol)

        return fit
    if name == "constrained":
        pull, start = np.linspace(-1, 2, 20), np.full(20, 20**-0.5)
        return lambda total: rj.minimize(
            lambda x: -pull @ x,
            rj.Sphere(20),
            start,
            tol=tol,
            equalities=lambda x: jnp.sum(x) - total,
        )
    # Not every commit can read G22.
    instances.graph = lambda _: rj.problems.random_maxcut(jax.random.key(0))
    _, plain, x0, _ = instances.instance(name)
    jax.block_until_ready((plain.args, x0))
    return lambda factor: rj.minimize(
        lambda *a: factor * plain.cost(*a), plain.manifold, x0, args=plain.args, tol=tol
    )


def time_one(name, tol):
    run = cell(name, tol)
    jax.clear_caches()
    print(*(seconds(run, number, budget=0, least=1)[0] for number in (1.0, 1.5)))


def seconds_under(folder, name, with_tol):
    command = [sys.executable, __file__, "--one", name, *["--tol"] * with_tol]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(folder)})
    return list(map(float, printed.split()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commits", nargs="*", default=[], help="to measure beside this checkout")
    parser.add_argument("--problems", nargs="+", default=PROBLEMS, choices=PROBLEMS)
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--tol", action="store_true", help="in place of the default stopping rule")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.one:
        return time_one(options.one, TOL if options.tol else None)
    with tempfile.TemporaryDirectory() as earlier:
        folders = {"checkout": ROOT}
        for commit in options.commits:
            folders[commit] = Path(tempfile.mkdtemp(dir=earlier))
            files = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
            subprocess.run(["tar", "x", "-C", folders[commit]], input=files, check=True)
        for name in options.problems:
            turns = [
                [seconds_under(folder, name, options.tol) for folder in folders.values()]
                for _ in range(options.rounds)
            ]
            for label, (first, again) in zip(folders, np.min(turns, axis=0), strict=True):
                print(f"{name:16}{label:10} first {first:5.2f} s  again {again:6.3f} s", flush=True)


if __name__ == "__main__":
    main()
