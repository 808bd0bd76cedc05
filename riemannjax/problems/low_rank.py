"""Low-rank matrix completion on one Grassmann manifold, after Boumal and Absil."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from riemannjax import _validate
from riemannjax.manifolds.stiefel import Grassmann
from riemannjax.problems import data
from riemannjax.problems.problem import Problem


def _cost(u: Array, rows: Array, values: Array, ridge: Array, count: Array) -> Array:
    """Row j of `rows` and `values` lists column j's samples, padded with a zero row of U."""
    rank = u.shape[1]
    seen = jnp.concatenate([u, jnp.zeros_like(u[:1])])[rows]
    normal = jnp.einsum("jsa,jsb->jab", seen, seen) + ridge * jnp.eye(rank, dtype=u.dtype)
    right = jnp.einsum("jsa,js->ja", seen, values)
    weights = jnp.linalg.solve(normal, right[..., None])[..., 0]
    error = jnp.einsum("jsa,ja->js", seen, weights) - values
    return (jnp.sum(error**2) + ridge * jnp.sum(weights**2)) / (2 * count)


def completion(observed: Any, rank: int, *, regularization: float = 0.0) -> Problem:
    """The column space U of an m×n matrix of low rank, from k of its entries.

    The cost is the least value over W of (‖UW − A‖² on the samples + regularization·‖W‖²) / 2k.

    Args:
        observed: a sparse matrix whose stored entries, zeros included, are the samples; or a dense
            one with NaN where an entry is missing.
        regularization: must be positive if some column has fewer than `rank` samples.
    """
    regularization = _validate.real("regularization", regularization, least=0)
    columns = _samples(observed).tocsc()
    manifold = Grassmann(columns.shape[0], rank)
    samples = data.real_array("observed", columns.data, (None,))
    counts = np.diff(columns.indptr)
    if regularization == 0 and counts.min() < rank:
        raise ValueError(
            f"Column {counts.argmin()} has {counts.min()} samples, fewer than the rank {rank}. "
            "Drop it, or pass a small positive regularization."
        )
    filled = np.arange(counts.max()) < counts[:, None]
    rows = np.full(filled.shape, columns.shape[0], np.int32)
    values = np.zeros(filled.shape, samples.dtype)
    rows[filled], values[filled] = columns.indices, samples
    scalars = (jnp.asarray(number, samples.dtype) for number in (regularization, columns.nnz))
    return Problem(_cost, manifold, (jnp.asarray(rows), jnp.asarray(values), *scalars))


def _samples(observed: Any) -> scipy.sparse.csr_array:
    if data.is_sparse(observed):
        return data.to_scipy(observed)
    dense = np.asarray(observed)
    if dense.ndim != 2:
        raise ValueError(f"observed must be a matrix, got shape {dense.shape}.")
    known = np.nonzero(~np.isnan(dense))
    return scipy.sparse.csr_array((dense[known], known), shape=dense.shape)


def random_completion(
    key: Array, *, m: int = 2000, n: int = 5000, rank: int = 10, oversampling: float = 4.0
) -> Problem:
    """`completion` for a product of Gaussian factors, whose entries have variance 1.

    The number of samples is `oversampling` times the degrees of freedom, rank·(m + n − rank).
    """
    m, n, rank = _validate.size("m", m), _validate.size("n", n), _validate.size("rank", rank)
    rng = data.generator(key)
    left, right = (rng.standard_normal((size, rank)) / rank**0.25 for size in (m, n))
    count = _validate.real("oversampling", oversampling, above=0) * rank * (m + n - rank)
    rows, columns = np.divmod(rng.choice(m * n, min(round(count), m * n), replace=False), n)
    values = np.sum(left[rows] * right[columns], axis=1)
    return completion(scipy.sparse.coo_array((values, (rows, columns)), shape=(m, n)), rank)
