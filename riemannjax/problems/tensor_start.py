"""A start for tensor completion: truncated SVDs of unfoldings, estimated from the samples.

An unfolding's Gram matrix is a sum over the pairs of samples that share a column. Of a large tensor
no two samples do. Summing over its last axes merges columns, which gives more pairs, and keeps the
column space unless the sums cancel. So each basis is taken from the sum that shows it most clearly.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from riemannjax.manifolds.low_rank.tensor_train import TensorTrain
from riemannjax.manifolds.low_rank.tucker import Tucker

_MOST_DENSE_ROWS = 1000
# The share of its size by which a core is disturbed, so that no data leave it of lower rank.
_LIFT = 1e-3


def tucker_start(
    manifold: Tucker, indices: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """A core of unit norm, and its factors."""
    share, factors = len(values) / math.prod(manifold.shape), []
    for axis, (size, rank) in enumerate(zip(manifold.shape, manifold.ranks, strict=True)):
        others = np.roll(indices, -axis, axis=1).T[1:]
        rows = _spread(values[:, None], indices[:, axis], size)
        factors.append(_leading_basis(rows, others, rank, share))
    core = np.zeros((math.prod(manifold.ranks[:-1]), manifold.ranks[-1]))
    for part in np.array_split(np.arange(len(values)), 1 + len(values) * len(core) // 2**22):
        products = values[part, None]
        for factor, places in zip(factors[:-1], indices[part].T, strict=False):
            products = (products[:, :, None] * factor[places, None, :]).reshape(len(part), -1)
        core += products.T @ factors[-1][indices[part, -1]]
    return _lifted(core.reshape(manifold.ranks)), tuple(factors)


def train_start(
    manifold: TensorTrain, indices: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The cores of a train of unit norm."""
    share, cores = len(values) / math.prod(manifold.shape), []
    # Each sample, in the basis that the cores so far give the earlier axes.
    samples = values[:, None]
    for axis, (size, rank) in enumerate(zip(manifold.shape, manifold.ranks, strict=False)):
        rows = _spread(samples, indices[:, axis], size)
        basis = _leading_basis(rows, indices.T[axis + 1 :], rank, share)
        basis = np.linalg.qr(_lifted(basis))[0]
        cores.append(basis.reshape(-1, size, rank))
        samples = rows @ basis
    last = _spread(samples, indices[:, -1], manifold.shape[-1]).sum(axis=0)
    return *cores, _lifted(last.reshape(-1, manifold.shape[-1], 1))


def _spread(samples: np.ndarray, places: np.ndarray, size: int) -> scipy.sparse.csr_array:
    """For each sample, the Kronecker product of its numbers and the unit vector at its place."""
    count, width = samples.shape
    columns = np.arange(width)[None, :] * size + places[:, None]
    parts = samples.ravel(), columns.ravel(), np.arange(count + 1) * width
    return scipy.sparse.csr_array(parts, shape=(count, width * size))


def _leading_basis(
    rows: scipy.sparse.csr_array, later: Sequence[np.ndarray] | np.ndarray, rank: int, share: float
) -> np.ndarray:
    """The leading eigenvectors of the clearest Gram matrix. Columns keep the first `later` axes."""
    count, size = rows.shape
    energies = np.asarray(rows.power(2).sum(axis=1))
    # A sample pairs with itself 1/share times more often than with any other.
    bias = (1 - min(share, 1)) * (rows.T @ rows)
    column, best, basis = np.zeros(count, np.int64), 0.0, np.eye(size, rank)
    for places in later:
        _, column = np.unique(column * (int(places.max()) + 1) + places, return_inverse=True)
        if column.max() + 1 < rank:  # too few columns to span a basis
            continue
        # The variance of the Gram matrix, summed over its entries.
        variance = np.sum(energies * (np.bincount(column, energies)[column] - energies))
        if not variance > 0:
            break
        merged = scipy.sparse.csr_array((np.ones(count), (column, np.arange(count)))) @ rows
        eigenvalues, vectors = _leading_eigenpairs(merged, bias, rank)
        clarity = np.sum(np.log1p(np.maximum(eigenvalues, 0) ** 2 / variance))
        # Where noise could explain it all, the fewest sums lose the least.
        clarity = clarity if eigenvalues.max() > 2 * math.sqrt(variance) else 0.0
        if clarity >= best:
            best, basis = clarity, vectors
    return basis


def _leading_eigenpairs(
    a: scipy.sparse.csr_array, bias: scipy.sparse.csr_array, rank: int
) -> tuple[np.ndarray, np.ndarray]:
    """Those of aᵀa − bias."""
    size = a.shape[1]
    if size <= max(_MOST_DENSE_ROWS, 4 * rank):
        square = (a.T @ a - bias).toarray()
        return scipy.linalg.eigh(square, subset_by_index=(size - rank, size - 1))
    operator = scipy.sparse.linalg.LinearOperator(
        (size, size), lambda v: a.T @ (a @ v) - bias @ v, dtype=float
    )
    first = np.random.default_rng(0).standard_normal(size)
    return scipy.sparse.linalg.eigsh(operator, rank, which="LA", v0=first, tol=1e-3)


def _lifted(core: np.ndarray) -> np.ndarray:
    noise = np.random.default_rng(0).standard_normal(core.shape)
    core = core / (np.linalg.norm(core) or 1) + _LIFT * noise / np.linalg.norm(noise)
    return core / np.linalg.norm(core)
