"""Average correlation matrices in the affine-invariant metric, by RAGD and by trust regions.

Usage: python examples/karcher_mean.py [FILE]. Without a file, matrices are generated. A file is
comma-separated with one header line; a row is an id and the entries above the diagonal, row by row.
"""

import argparse
import math
import sys

import jax
import numpy as np

import riemannjax as rj


def read_correlations(path):
    """The matrices of a file, stacked."""
    with open(path, encoding="utf-8-sig") as file:
        rows = [line for line in file.readlines()[1:] if line.strip()]
    if not rows:
        raise ValueError(f"{path} has no rows below its header.")
    entries = np.loadtxt([row.partition(",")[2] or "nan" for row in rows], delimiter=",", ndmin=2)
    count, width = entries.shape
    n = (1 + math.isqrt(1 + 8 * width)) // 2
    if n * (n - 1) // 2 != width:
        raise ValueError(f"A row must hold an id and n(n − 1)/2 entries, but {path} has {width}.")
    upper = np.zeros((count, n, n))
    upper[:, *np.triu_indices(n, 1)] = entries
    return upper + upper.mT + np.eye(n)


def generated_correlations(count=40, n=12, samples=30):
    """Sample correlations of short series with one common covariance."""
    rng = np.random.default_rng(0)
    mixing = np.eye(n) + rng.standard_normal((n, n)) / (2 * n**0.5)
    return np.stack([np.corrcoef(mixing @ rng.standard_normal((n, samples))) for _ in range(count)])


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="correlation matrices, one a row")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)

    try:
        path = options.file
        matrices = generated_correlations() if path is None else read_correlations(path)
        count, n, _ = matrices.shape
        problem = rj.problems.frechet_mean(rj.SPD(n), matrices)
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")

    # The Karcher mean keeps the mean log-determinant. The arithmetic mean inflates it.
    _, of_matrices = np.linalg.slogdet(matrices)
    _, of_average = np.linalg.slogdet(matrices.mean(axis=0))
    print(f"{count} matrices of size {n}, with mean log-determinant {of_matrices.mean():.9f}")
    print(f"their arithmetic mean has log-determinant {of_average:.9f}")
    print(f"{'solver':14}{'cost':>15}{'trace':>15}{'log-det':>15}{'gradients':>11}{'products':>10}")
    for solver in rj.RAGD(), rj.TrustRegions():
        mean = problem.solve(problem.start, solver=solver, tol=1e-9).raise_if_failed()
        print(
            f"{type(solver).__name__:14}{mean.value:15.9f}{np.trace(mean.x):15.9f}"
            f"{np.linalg.slogdet(mean.x)[1]:15.9f}{mean.stats.grad_evals:11}"
            f"{mean.stats.hvp_evals:10}"
        )


if __name__ == "__main__":
    main()
