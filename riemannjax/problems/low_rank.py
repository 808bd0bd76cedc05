"""Low-rank matrix completion on one Grassmann manifold, after Boumal and Absil."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.experimental.sparse import BCSR

from riemannjax._base import validate
from riemannjax._base.pieces import opaque_true
from riemannjax.linalg import vectors
from riemannjax.linalg.sparse.products import padded_product
from riemannjax.manifolds.frames.stiefel import Grassmann
from riemannjax.problems import data
from riemannjax.problems.problem import Problem


class Pattern(NamedTuple):
    """Where the samples lie. Arrays of samples are in column order."""

    rows: Array
    columns: Array
    column_starts: Array
    #: The permutation into row order, and the pattern in that order.
    by_row: Array
    columns_by_row: Array
    row_starts: Array

    def sample(self, u: Array, w: Array) -> Array:
        """The sampled entries of UWᵀ."""
        left, right = (
            jnp.asarray(a).at[i].get(mode="promise_in_bounds")
            for a, i in ((u, self.rows), (w, self.columns))
        )
        return vectors.row_sums(left * right)

    def transposed_times(self, samples: Array, u: Array) -> Array:
        """SᵀU, for the sparse matrix S of these samples."""
        shape = len(self.column_starts) - 1, len(u)
        return padded_product(BCSR((samples, self.rows, self.column_starts), shape=shape), u)

    def times(self, samples: Array, w: Array) -> Array:
        """SW."""
        shape = len(self.row_starts) - 1, len(w)
        # Fused into the permutation, the samples would be computed out of order, and far slower.
        ordered = lax.cond(opaque_true(), lambda a: a[self.by_row], jnp.zeros_like, samples)
        return padded_product(BCSR((ordered, self.columns_by_row, self.row_starts), shape=shape), w)


def _least_squares(
    u: Array, values: Array, ridge: Array, pattern: Pattern
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """The best right factor, the errors on the samples, and a solver of the normal equations."""
    m, rank = u.shape
    fixed = lax.stop_gradient(u)
    outer = (fixed[:, :, None] * fixed[:, None, :]).reshape(m, -1)
    normal = pattern.transposed_times(jnp.ones_like(values), outer).reshape(-1, rank, rank)
    shift = lax.stop_gradient(ridge) * jnp.eye(rank, dtype=u.dtype)
    factor = jnp.linalg.cholesky(normal + shift[None], symmetrize_input=False)

    def solve(right: Array) -> Array:
        # Derivatives reuse the factors, and apply the normal equations sample by sample.
        return lax.custom_linear_solve(
            lambda w: pattern.transposed_times(pattern.sample(u, w), u) + ridge * w,
            right,
            lambda _, right: jax.scipy.linalg.cho_solve((factor, True), right[..., None])[..., 0],
            symmetric=True,
        )

    w = solve(pattern.transposed_times(values, u))
    return w, pattern.sample(u, w) - values, solve


@jax.custom_jvp
def _fit(u: Array, values: Array, ridge: Array, pattern: Pattern) -> tuple[Array, Array]:
    """The best right factor, and the errors on the samples."""
    return _least_squares(u, values, ridge, pattern)[:2]


@_fit.defjvp
def _fit_jvp(primals: Any, tangents: Any) -> Any:
    """Differentiates the condition EᵀU + ridge·W = 0, for the sparse matrix E of errors."""
    (u, _, _, pattern), (u_change, values_change, ridge_change, _) = primals, tangents
    w, errors, solve = _least_squares(*primals)
    # Gathering the rows again for each product is faster than storing them.
    sample = jax.checkpoint(Pattern.sample)
    direct = sample(pattern, u_change, w) - values_change
    force = pattern.transposed_times(errors, u_change) + pattern.transposed_times(direct, u)
    w_change = -solve(force + ridge_change * w)
    return (w, errors), (w_change, direct + sample(pattern, u, w_change))


def _value(w: Array, errors: Array, ridge: Array) -> Array:
    return (jnp.sum(errors**2) + ridge * jnp.sum(w**2)) / (2 * len(errors))


@jax.custom_jvp
def _cost(u: Array, values: Array, ridge: Array, pattern: Pattern) -> Array:
    return _value(*_fit(u, values, ridge, pattern), ridge)


@_cost.defjvp
def _cost_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The right factor is optimal, so its own change does not count."""
    (_, _, ridge, pattern), (u_change, values_change, ridge_change, _) = primals, tangents
    w, errors = _fit(*primals)
    change = jnp.sum(pattern.times(errors, w) * u_change) - jnp.sum(errors * values_change)
    return _value(w, errors, ridge), (change + ridge_change * jnp.sum(w**2) / 2) / len(errors)


def completion(observed: Any, rank: int, *, regularization: float = 0.0) -> Problem:
    """The column space U of an m×n matrix of low rank, from k of its entries.

    The cost is the least value over W of (‖UW − A‖² on the samples + regularization·‖W‖²) / 2k.

    Args:
        observed: a sparse matrix whose stored entries, zeros included, are the samples; or a dense
            one with NaN where an entry is missing.
        regularization: must be positive if some column has fewer than `rank` samples.
    """
    regularization = validate.required_real("regularization", regularization, least=0)
    columns = _samples(observed).tocsc()
    manifold = Grassmann(columns.shape[0], rank)
    samples = data.real_array("observed", columns.data, (None,))
    counts = np.diff(columns.indptr)
    if regularization == 0 and counts.min() < rank:
        raise ValueError(
            f"Column {counts.argmin()} has {counts.min()} samples, fewer than the rank {rank}. "
            "Drop it, or pass a small positive regularization."
        )
    order = np.argsort(columns.indices, kind="stable")
    column_of = np.repeat(np.arange(len(counts)), counts)
    row_starts = np.searchsorted(columns.indices[order], np.arange(columns.shape[0] + 1))
    indices = columns.indices, column_of, columns.indptr, order, column_of[order], row_starts
    pattern = Pattern(*(jnp.asarray(index, "int32") for index in indices))
    return Problem(_cost, manifold, (samples, jnp.asarray(regularization, samples.dtype), pattern))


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
    m, n, rank = validate.size("m", m), validate.size("n", n), validate.size("rank", rank)
    rng = data.generator(key)
    left, right = (rng.standard_normal((size, rank)) / rank**0.25 for size in (m, n))
    count = validate.required_real("oversampling", oversampling, above=0) * rank * (m + n - rank)
    rows, columns = np.divmod(rng.choice(m * n, min(round(count), m * n), replace=False), n)
    values = np.sum(left[rows] * right[columns], axis=1)
    return completion(scipy.sparse.coo_array((values, (rows, columns)), shape=(m, n)), rank)
