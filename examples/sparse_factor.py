"""Solving with a sparse positive definite matrix inside compiled code, with no call to the host.

SciPy factors the matrix once. Substitution then runs as a scan over batches of the factor's entries
that do not depend on each other, so time and memory follow the number of those entries.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg


class SparseFactor(NamedTuple):
    """LDLᵀ, with L unit lower triangular in some order of the unknowns. It is a pytree."""

    #: L's entries off the diagonal, one batch to a row, padded with zeros.
    rows: jax.Array
    columns: jax.Array
    values: jax.Array
    diagonal: jax.Array

    def solve(self, right):
        def eliminate(x, batch):
            targets, sources, values = batch
            return x.at[targets].add(-values * x[sources]), None

        x, _ = jax.lax.scan(eliminate, right, (self.rows, self.columns, self.values))
        transposed = self.columns, self.rows, self.values
        return jax.lax.scan(eliminate, x / self.diagonal, transposed, reverse=True)[0]


def symmetric_lu(matrix):
    """SciPy's LU with a fill-reducing symmetric order and no pivoting, so that U = DLᵀ."""
    return scipy.sparse.linalg.splu(
        scipy.sparse.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )


def sparse_factor(matrix):
    """Factor a SciPy sparse matrix that is symmetric and positive definite."""
    lu = symmetric_lu(matrix)
    diagonal = lu.U.diagonal()
    if np.any(lu.perm_r != lu.perm_c) or not np.all(diagonal > 0):
        raise ValueError("the matrix to factor is not positive definite to working precision")
    lower = scipy.sparse.tril(lu.L, -1, format="csr")
    # An unknown is final once those of all lower levels have been eliminated.
    level = np.zeros(len(diagonal), int)
    for row, needed in enumerate(np.split(lower.indices, lower.indptr[1:-1])):
        level[row] = level[needed].max(initial=-1) + 1

    entries = lower.tocoo()
    order = np.argsort(level[entries.col], kind="stable")
    counts = np.bincount(level[entries.col], minlength=1)
    # Each level is padded to whole batches. At this width that adds at most half.
    width = max(1, entries.nnz // (2 * len(counts)))
    padding = -counts % width
    slots = np.arange(entries.nnz) + np.repeat(np.cumsum(padding) - padding, counts)

    def batched(values):
        padded = np.zeros(max(width, entries.nnz + padding.sum()), values.dtype)
        padded[slots] = values[order]
        return jnp.asarray(padded.reshape(-1, width))

    unknown = np.argsort(lu.perm_c).astype(np.int32)
    triplets = unknown[entries.row], unknown[entries.col], entries.data
    return SparseFactor(*map(batched, triplets), jnp.asarray(diagonal[lu.perm_c]))
