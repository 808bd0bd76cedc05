"""Polar factors by a fixed count of matrix products, as a training step on an accelerator needs.

The matrices are real, and have no more rows than columns.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import Matrix, matmul

_POWER_STEPS = 4
# Singular values above this share of the greatest end between 0.9 and 1, after so many passes.
_LEAST_SHARE, _SIGN_PASSES = 0.004, 7
# A pass maps the greatest singular value no closer to 0 than it maps this one. Rounding to
# bfloat16 then cannot flip its sign.
_CUSHION = 0.05


def spectral_norm(a: Matrix) -> Array:
    """An estimate from below, by the power method. It has no derivative."""
    a = lax.stop_gradient(a)

    def improve(_: Array, v: Array) -> Array:
        image = (v * vectors.reciprocal(jnp.linalg.norm(v))) @ a
        return a @ (image * vectors.reciprocal(jnp.linalg.norm(image)))

    return jnp.linalg.norm(lax.fori_loop(0, _POWER_STEPS, improve, vectors.fixed_noise(a[:, 0], 0)))


def orthonormal_rows(y: Matrix) -> Matrix:
    """(yyᵀ)^(−1/2)·y by four products, to 2e-6 if the eigenvalues of yyᵀ lie in [1, 1.16].

    Any other y of full rank comes closer to that matrix. The convergence is of order five.
    """
    identity = jnp.eye(len(y), dtype=y.dtype)
    excess = matmul(y, y.T) - identity
    shift = spectral_norm(excess) / 2
    # With the eigenvalues centred, yyᵀ = (1 + shift)(I + s). Expand (I + s)^(−1/2) to degree 4.
    s = (excess - shift * identity) / (1 + shift)
    square = matmul(s, s.T)
    series = matmul(square, (3 / 8 * identity - 5 / 16 * s + 35 / 128 * square).T) - s / 2
    return (y + matmul(series, y)) * lax.rsqrt(1 + shift)


def flattened_spectrum(a: Matrix) -> Matrix:
    """Roughly the polar factor of `a`: each singular value that is not tiny becomes nearly 1.

    Each pass applies the cubic that best maps the interval of singular values to 1 (Chen and Chow,
    "A stable scaling of Newton-Schulz for improving the sign function computation of a Hermitian
    matrix"). The result is only a direction, so the products keep the device's own precision.
    """
    a = a * vectors.reciprocal(vectors.max_abs(a))
    square = a @ a.T
    # The norm of aaᵀ bounds the greatest singular value more closely than the norm of `a` does.
    inverse = vectors.reciprocal(jnp.linalg.norm(square))
    a, square, least = a * jnp.sqrt(inverse), square * inverse, _LEAST_SHARE
    for number in range(_SIGN_PASSES):
        low = max(least, _CUSHION)
        stretch = math.sqrt(3 / (1 + low + low**2))
        square = a @ a.T if number else square
        a = 1.5 * stretch * a - 0.5 * stretch**3 * (square @ a)
        least = 1.5 * stretch * least - 0.5 * (stretch * least) ** 3
    return a
