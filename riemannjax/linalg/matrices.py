"""Matrix products at full precision, and the parts of a matrix."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from riemannjax.linalg import vectors

Matrix = Inexact[Array, "rows columns"]
Square = Inexact[Array, "n n"]

# A product with two dimensions this short is written out. It then fuses with its neighbours, and
# beats a library call, most of all under `vmap`.
_SHORT = 4
# Beyond this many multiplications the library call wins, since XLA stores all terms of a long sum.
_MOST_TERMS = 2**12


def _product(a: Matrix, b: Matrix) -> Matrix:
    (rows, terms), columns = a.shape, b.shape[1]
    if max(rows, columns) <= _SHORT and rows * terms * columns <= _MOST_TERMS:
        if terms > _SHORT:  # newer XLA is slow on a batch of long sums along any axis but the last
            return jnp.sum(a[:, None, :] * b.T[None, :, :], axis=2)
        return jnp.sum(a[:, :, None] * b[None, :, :], axis=1)
    if 0 < terms <= _SHORT and min(rows, columns) <= _SHORT:
        return vectors.total([a[:, k, None] * b[None, k, :] for k in range(terms)])
    # The default is TF32 on GPUs and bfloat16 on TPUs, which would break orthonormality.
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def matmul(*factors: Matrix) -> Matrix:
    """The product of matrices, from left to right."""
    return functools.reduce(_product, factors)


def adjoint(a: Matrix) -> Matrix:
    """The conjugate transpose, of each matrix in the last two axes."""
    return jnp.conj(a).mT


def gram(a: Matrix, b: Matrix) -> Matrix:
    """aᴴb."""
    return matmul(adjoint(a), b)


def sym(a: Square) -> Square:
    """The symmetric (Hermitian) part."""
    return (a + adjoint(a)) / 2


def skew(a: Square) -> Square:
    """The skew-symmetric (skew-Hermitian) part."""
    return (a - adjoint(a)) / 2


def identity_like(a: Matrix) -> Square:
    """The identity with as many columns as `a`, in its dtype."""
    return jnp.eye(a.shape[1], dtype=a.dtype)


def expm(a: Square) -> Square:
    """The exponential of a general matrix."""
    with jax.default_matmul_precision("highest"):
        return jax.scipy.linalg.expm(a, max_squarings=32)


def thin_svd(a: Matrix) -> tuple[Matrix, Array, Matrix]:
    """u, s and vᴴ, with NaN for s if `a` is not finite: LAPACK may never return from that."""
    finite = vectors.all_finite(a)
    left, values, right = jnp.linalg.svd(jnp.where(finite, a, 0), full_matrices=False)
    return left, jnp.where(finite, values, jnp.nan), right
