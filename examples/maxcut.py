"""Bound the maximum cut of a graph by its semidefinite relaxation, and round that to a cut.

Usage: python examples/maxcut.py [FILE], for a Gset file; without one, a graph is generated.
"""

import argparse
import sys
import time

import jax
import jax.numpy as jnp

import riemannjax as rj


def slack_form(v, adjacency, multipliers):
    """vᵀ(A − Diag(multipliers))v / 2, whose Hessian is the dual slack matrix."""
    return (rj.problems.quadratic_form(adjacency, v) - jnp.sum(multipliers * v**2)) / 2


@jax.jit
def dual_bound(adjacency, y, key):
    """An upper bound on every cut, whether or not y is optimal.

    For any multipliers μ and any feasible X, tr(AX) >= Σμ + n·λ_min(A − Diag(μ)). Lanczos finds
    λ_min to within its residual, with high probability.
    """
    n = len(y)
    multipliers = jnp.sum(y * (adjacency @ y), axis=1)
    found = rj.certify(
        slack_form, rj.Euclidean(n), jnp.zeros(n), args=(adjacency, multipliers), key=key
    )
    lowest = found.min_eigenvalue - found.residual
    return (adjacency.data.sum() - multipliers.sum() - n * lowest) / 4, found.min_eigenvalue


@jax.jit
def rounded_cut(adjacency, y, key):
    """The weight and sides of the best of 1000 cuts by Goemans and Williamson's hyperplanes."""
    sides = jnp.where(y @ jax.random.normal(key, (y.shape[1], 1000)) > 0, 1.0, -1.0)
    weights = (adjacency.data.sum() - jnp.sum(sides * (adjacency @ sides), axis=0)) / 4
    return weights.max(), sides[:, weights.argmax()]


def timed(function, *args):
    began = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return result, time.perf_counter() - began


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="a graph in the Gset format")
    parser.add_argument("--rank", type=int, help="columns of the factor (default: √(2·nodes))")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    graph_key, start_key, lanczos_key, rounding_key = jax.random.split(jax.random.key(0), 4)

    try:
        if options.file is None:
            problem = rj.problems.random_maxcut(graph_key, n=800, rank=options.rank)
        else:
            problem = rj.problems.maxcut(rj.io.read_gset(options.file), options.rank)
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    (adjacency,) = problem.args
    nodes, edges = adjacency.shape[0], int(jnp.count_nonzero(adjacency.data)) // 2
    print(f"graph               {nodes} nodes, {edges} edges, rank {problem.manifold.p}")

    # The bound's error is of the order of the gradient norm squared, so this is ample.
    tol = 1e-8 * float(jnp.linalg.norm(adjacency.data))
    solution, solving = timed(lambda: problem.solve(problem.initial_point(start_key), tol=tol))
    solution.raise_if_failed()
    bound = (adjacency.data.sum() / 2 - solution.value) / 2
    (dual, eigenvalue), certifying = timed(dual_bound, adjacency, solution.x, lanczos_key)
    (cut, _), rounding = timed(rounded_cut, adjacency, solution.x, rounding_key)

    stats = solution.stats
    print(f"semidefinite bound  {bound:.4f}  ({stats.steps} steps, {stats.hvp_evals} products)")
    print(f"dual bound          {dual:.4f}  (least eigenvalue {eigenvalue:.1e})")
    print(f"rounded cut         {cut:.10g}")
    print(
        f"seconds             solve {solving:.2f}, dual bound {certifying:.2f}, "
        f"rounding {rounding:.2f}, each with its compilation"
    )


if __name__ == "__main__":
    main()
