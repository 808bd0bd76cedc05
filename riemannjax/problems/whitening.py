"""Whitening the channels of a recording, and leaving out directions that it does not span."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import gram, matmul, sym, thin_svd
from riemannjax.linalg.matrix_functions.spectral import factors

# A spread below this share of the greatest counts as 0 even in float64, since recordings have
# often been stored or referenced in float32.
_LEAST_SPREAD = 1e-6


class Whitening(NamedTuple):
    """A K that gives the channels, or their leading components, the covariance I."""

    #: It is NaN if the data do not allow one.
    matrix: Array
    #: A right inverse of K.
    inverse: Array
    #: log|det K|, or 0 if K is not square.
    log_determinant: Array

    def divided(self, w: Array) -> Array:
        """The B of W = BK."""
        return matmul(w, self.inverse.astype(w.dtype))


def _rough(
    sizes: Array, axes: Array, spreads: Array, rank: Array, rows: int
) -> tuple[Array, Array]:
    """K and its inverse, from the principal axes of the channels divided by their sizes."""
    axes, spreads = axes[:, :rows], jnp.where(rank < rows, jnp.nan, spreads[None, :rows])
    matrix, inverse = (axes / spreads).T, axes * spreads
    if rows == len(sizes):
        # Rotate back from the principal axes, so that K is the identity for white data.
        matrix, inverse = matmul(axes, matrix), matmul(inverse, axes.T)
    return matrix * vectors.reciprocal(sizes)[None, :], sizes[:, None] * inverse


def _refined(matrix: Array, inverse: Array, covariance: Array) -> Whitening:
    """Remove the covariance that a rough K leaves. Only this step has derivatives: those of
    principal axes are NaN where spreads are equal."""
    lower, correction = factors(covariance)
    matrix = matmul(correction, matrix)
    is_square = matrix.shape[0] == matrix.shape[1]
    size = jnp.linalg.slogdet(matrix)[1] if is_square else jnp.zeros((), matrix.dtype)
    return Whitening(matrix, matmul(inverse, lower), size)


@functools.partial(jax.jit, static_argnums=1)
def of_signals(signals: Array, rows: int) -> tuple[Array, Whitening, Array]:
    """The centred and whitened signals as samples × rows, the whitening, and the signals' rank."""
    epsilon, count = vectors.epsilon(signals), signals.shape[1]
    centred = signals - jnp.mean(signals, axis=1, keepdims=True)
    held, peaks = lax.stop_gradient((centred, jnp.max(jnp.abs(signals), axis=1)))
    sizes = jax.vmap(vectors.norm)(held) / count**0.5
    sizes = jnp.where(sizes > 10 * epsilon * peaks, sizes, 0)
    # Singular values keep twice the digits that a covariance's eigenvalues would.
    standard = held * vectors.reciprocal(sizes)[:, None] / count**0.5
    axes, spreads, _ = thin_svd(jnp.linalg.qr(standard.T, mode="r").T)
    rounding = epsilon * vectors.norm(peaks * vectors.reciprocal(sizes))
    rank = jnp.sum(spreads > jnp.maximum(rounding, _LEAST_SPREAD * spreads[0]))
    matrix, inverse = _rough(sizes, axes, spreads, rank, rows)
    samples = gram(centred, matrix.T)
    white = _refined(matrix, inverse, gram(samples, samples) / count)
    return gram(centred, white.matrix.T), white, rank


@functools.partial(jax.jit, static_argnums=1)
def of_covariances(matrices: Array, rows: int) -> tuple[Array, Whitening, Array, Array]:
    """The matrices once their mean is whitened, the whitening, and the mean's rank; and whether
    each matrix is symmetric and definite."""
    epsilon, mean = vectors.epsilon(matrices), sym(jnp.mean(matrices, axis=0))
    sizes = vectors.safe_sqrt(jnp.diagonal(lax.stop_gradient(mean)))
    scales = vectors.reciprocal(sizes[:, None]) * vectors.reciprocal(sizes[None, :])
    axes, variances, _ = thin_svd(lax.stop_gradient(mean) * scales)
    rank = jnp.sum(variances > max(4 * epsilon, _LEAST_SPREAD**2) * variances[0])
    matrix, inverse = _rough(sizes, axes, jnp.sqrt(variances), rank, rows)
    white = _refined(matrix, inverse, matmul(matrix, mean, matrix.T))

    def whitened(a: Array) -> tuple[Array, Array]:
        result = sym(matmul(white.matrix, a, white.matrix.T))
        is_symmetric = vectors.max_abs((a - a.T) * scales) <= 1e-4 * vectors.max_abs(a * scales)
        # A singular matrix can pass Cholesky by luck, so a margin is taken off first.
        margin = 8 * epsilon * jnp.diag(jnp.diagonal(result))
        return result, is_symmetric & vectors.all_finite(jnp.linalg.cholesky(result - margin))

    results, is_sound = jax.vmap(whitened)(matrices)
    matrix = jnp.where(is_sound.all(), white.matrix, jnp.nan)
    return results, white._replace(matrix=matrix), rank, is_sound
