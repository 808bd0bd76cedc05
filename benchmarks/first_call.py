"""The default solver's first call on the plain costs, beside that of an earlier commit."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import geometric_mean

import instances
import jax
import numpy as np
from instances import SIX, SMALL, TOL

import riemannjax as rj

ROOT = Path(__file__).resolve().parents[1]


def time_one(name, tol):
    """Runs in a new process, under either commit. Each builds the instance with its own classes."""
    # Not every commit can read G22.
    instances.graph = lambda _: rj.problems.random_maxcut(jax.random.key(0))
    _, plain, x0, _ = instances.instance(name)
    jax.block_until_ready((plain.args, x0))
    jax.clear_caches()
    began = time.perf_counter()
    jax.block_until_ready(rj.minimize(plain.cost, plain.manifold, x0, args=plain.args, tol=tol))
    print(time.perf_counter() - began)


def seconds_under(folder, name, default_rule):
    command = [sys.executable, __file__, "--one", name, *["--no-tol"] * default_rule]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return float(subprocess.check_output(command, env=environment, text=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="0416fde")
    parser.add_argument(
        "--problems", nargs="+", default=[n for n in SIX + SMALL if n != "completion"]
    )
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--no-tol", action="store_true", help="with the default stopping rule")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.one:
        return time_one(options.one, None if options.no_tol else TOL)
    ratios = []
    with tempfile.TemporaryDirectory() as earlier:
        files = subprocess.check_output(["git", "archive", options.commit], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", earlier], input=files, check=True)
        for name in options.problems:
            turns = [
                [seconds_under(folder, name, options.no_tol) for folder in (earlier, ROOT)]
                for _ in range(options.rounds)
            ]
            then, now = np.min(turns, axis=0)
            ratios.append(now / then)
            print(f"{name:16} {options.commit} {then:5.2f} s  now {now:5.2f} s  {now / then:.2f}")
    print(f"geometric mean {geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
