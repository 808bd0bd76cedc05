"""The peak memory of completing a large matrix of low rank on FixedRank, in float64.

Usage: python benchmarks/completion_memory.py [--size 20000] [--rank 5] [--oversampling 8]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from measure import peak_bytes

import riemannjax as rj


def misfit(x, rows, columns, values):
    u, s, v = x
    return jnp.sum((jnp.sum((u @ s)[rows] * v[columns], axis=1) - values) ** 2) / 2


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=20_000, help="rows, and columns")
    parser.add_argument("--rank", type=int, default=5)
    parser.add_argument("--oversampling", type=int, default=8, help="entries for each unknown")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    n, rank, rng = options.size, options.rank, np.random.default_rng(0)
    manifold = rj.FixedRank(n, n, rank)
    left, right = rng.standard_normal((2, n, rank))

    def sample(count):
        rows, columns = rng.integers(n, size=(2, count), dtype=np.int32)
        return rows, columns, np.einsum("kr,kr->k", left[rows], right[columns])

    seen = rows, columns, values = sample(options.oversampling * manifold.dim)
    unseen = sample(100_000)
    # The entries seen, over their share of all, have the whole matrix as their mean.
    estimate = scipy.sparse.csr_array((values * n**2 / len(values), (rows, columns)), shape=(n, n))
    u, s, vt = scipy.sparse.linalg.svds(estimate, rank, v0=rng.standard_normal(n))
    solution = rj.minimize(misfit, manifold, (u, np.diag(s), vt.T), args=seen).raise_if_failed()

    error = jnp.sqrt(2 * misfit(solution.x, *unseen)) / np.linalg.norm(unseen[2])
    peak = peak_bytes()
    print(f"matrix          {n}×{n} of rank {rank}, {len(values)} entries seen")
    print(f"solve           {solution.stats.steps} steps, {solution.stats.hvp_evals} products")
    print(f"held-out error  {error:.1e}")
    print(f"peak RSS        {peak / 1e9:.2f} GB  (the dense matrix takes {8 * n**2 / 1e9:.2f} GB)")


if __name__ == "__main__":
    main()
