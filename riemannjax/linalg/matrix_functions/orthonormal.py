"""Ways to make the columns of a matrix orthonormal."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import Matrix, gram, identity_like, matmul, skew, sym, thin_svd
from riemannjax.linalg.matrix_functions.spectral import solve_lyapunov

# A Newton–Schulz pass multiplies a small singular value by 1.5, so this many lift 1e-20 to 1.
_MAX_PASSES = 120


def polish(q: Matrix) -> Matrix:
    """One Newton–Schulz pass, which squares the error of nearly orthonormal columns."""
    return q - matmul(q, gram(q, q) - identity_like(q)) / 2


def newton_schulz(y: Matrix, constrain: Callable[[Matrix], Matrix] = lambda q: q) -> Matrix:
    """The polar factor by matrix products alone; NaN if `y` lacks full rank.

    `constrain` restores after each pass a symmetry that round-off would erode.
    """
    identity = identity_like(y)
    close_enough = vectors.epsilon(y) ** 0.5 / 2

    def error(square: Matrix) -> Array:
        return jnp.max(jnp.abs(square - identity))

    def unfinished(carry: Any) -> Array:
        _, square, passes = carry
        return (error(square) > close_enough) & (passes < _MAX_PASSES)

    def improve(q: Matrix, square: Matrix) -> Matrix:
        return constrain(q - matmul(q, square - identity) / 2)

    def one_pass(carry: Any) -> Any:
        q, square, passes = carry
        q = improve(q, square)
        return q, gram(q, q), passes + 1

    square = gram(y, y)
    # The iteration needs singular values below √3; row sums bound the squares of them.
    bound = jnp.max(jnp.sum(jnp.abs(square), axis=1))
    shrink = lax.rsqrt(jnp.maximum(1, bound / 2)).astype(y.dtype)
    first = y * shrink, square * shrink * shrink, jnp.int32(0)
    q, square, _ = lax.while_loop(unfinished, one_pass, first)
    return jnp.where(error(square) <= close_enough, improve(q, square), jnp.nan)


def _by_svd(y: Matrix) -> Matrix:
    left, values, right = thin_svd(y)
    return jnp.where(jnp.isnan(values[0]), jnp.nan, polish(matmul(left, right)))


def _with_polar_derivative(algorithm: Callable[[Matrix], Matrix]) -> Callable[[Matrix], Matrix]:
    """Give `algorithm` the derivative of y = qp, which is smooth at repeated singular values."""
    factor = jax.custom_jvp(lambda y: algorithm(y))

    @factor.defjvp
    def factor_jvp(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
        (y,), (direction,) = primals, tangents
        q = factor(y)
        stretch, along = sym(gram(q, y)), gram(q, direction)
        derivative = matmul(q, solve_lyapunov(stretch, 2 * skew(along)))
        if y.shape[0] > y.shape[1]:
            inverse = solve_lyapunov(stretch, 2 * identity_like(y))
            derivative += matmul(direction - matmul(q, along), inverse)
        return q, derivative

    return jax.jit(factor)


#: The nearest matrix with orthonormal columns; one of them if the rank is deficient.
polar = _with_polar_derivative(_by_svd)
#: `polar` without LAPACK, for singular values of about 1 or more, as in a retraction.
polar_of_step = _with_polar_derivative(newton_schulz)


def positive_qr(y: Matrix) -> tuple[Matrix, Matrix]:
    """The thin QR decomposition whose R has a positive diagonal, which is smooth in y."""
    with jax.default_matmul_precision("highest"):
        q, r = jnp.linalg.qr(y)
    # LAPACK's diagonal is real, for complex matrices too.
    signs = jnp.where(jnp.diagonal(r).real < 0, -1, 1).astype(y.dtype)
    return q * signs[None, :], signs[:, None] * r


def q_factor(y: Matrix) -> Matrix:
    """The Q of `positive_qr`."""
    return positive_qr(y)[0]


def basis_near(old: Matrix, columns: Matrix) -> Matrix:
    """The orthonormal basis of the columns' span that is closest to `old`."""
    basis = q_factor(columns)
    return matmul(basis, polar(gram(basis, old)))


def outside(basis: Matrix, a: Matrix) -> Matrix:
    """The part of a's columns that is orthogonal to an orthonormal basis."""
    return a - matmul(basis, gram(basis, a))
