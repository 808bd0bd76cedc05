"""Bound the maximum cut of a graph by its semidefinite relaxation, and round that to a cut.

Usage: python examples/maxcut.py [FILE], for a Gset file; without one, a graph is generated.
"""

import argparse
import sys
import time

import jax
import numpy as np
import scipy.sparse

import riemannjax as rj


def random_graph(rng, nodes=800, edge_probability=0.01):
    upper = np.triu(rng.random((nodes, nodes)) < edge_probability, 1)
    return scipy.sparse.csr_array(upper + upper.T, dtype=float)


def relaxation(adjacency):
    """Maximize tr(LY)/4 subject to a unit diagonal and Y ⪰ 0, for the graph's Laplacian L."""
    n = adjacency.shape[0]
    laplacian = scipy.sparse.diags_array(adjacency.sum(axis=1), dtype=float) - adjacency
    nodes = np.arange(n)
    diagonal = scipy.sparse.coo_array((np.ones(n), (nodes, nodes * (n + 1))), shape=(n, n * n))
    return rj.problems.semidefinite((laplacian / 4, diagonal, np.ones(n)))


def dual_bound(solution):
    """An upper bound on every cut, whether or not the solution is optimal.

    For any multipliers y and any feasible Y, tr(LY)/4 <= Σy − n·λ_min(Diag(y) − L/4).
    """
    return np.sum(solution.multipliers - solution.min_eigenvalue)


def rounded_cut(adjacency, factor, rng):
    """The weight and sides of the best of 1000 cuts by Goemans and Williamson's hyperplanes."""

    def best_of(count):
        sides = np.copysign(1.0, factor @ rng.standard_normal((factor.shape[1], count)))
        weights = (adjacency.sum() - np.einsum("ij,ij->j", sides, adjacency @ sides)) / 4
        return weights.max(), sides[:, weights.argmax()].copy()

    return max((best_of(25) for _ in range(40)), key=lambda cut: cut[0])


def timed(function, *args, **options):
    began = time.perf_counter()
    result = function(*args, **options)
    return result, time.perf_counter() - began


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="a graph in the Gset format")
    parser.add_argument("--rank", type=int, help="columns of the factor (default: grow as needed)")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)

    try:
        adjacency = random_graph(rng) if options.file is None else rj.io.read_gset(options.file)
        ranks = {"rank": options.rank, "max_rank": options.rank}
        solution, solving = timed(relaxation(adjacency).solve, tol=1e-8, **ranks)
        # At too low a rank the dual bound still holds, and shows how much is missing.
        if solution.status != "max_rank":
            solution.raise_if_failed()
    except (OSError, ValueError, rj.ConvergenceError) as error:
        sys.exit(f"error: {error}")
    (cut, _), rounding = timed(rounded_cut, adjacency, solution.factor, rng)

    (nodes, rank), edges = solution.factor.shape, adjacency.count_nonzero() // 2
    bound, dual, stats = solution.value, dual_bound(solution), solution.stats
    print(f"graph               {nodes} nodes, {edges} edges, rank {rank}")
    print(f"semidefinite bound  {bound:.4f}  ({stats.steps} steps, {stats.hvp_evals} products)")
    print(f"dual bound          {dual:.4f}  (least eigenvalue {solution.min_eigenvalue:.1e})")
    print(f"rounded cut         {cut:.10g}")
    print(
        f"seconds             solve and dual bound {solving:.2f} with compilation, "
        f"rounding {rounding:.2f}"
    )


if __name__ == "__main__":
    main()
