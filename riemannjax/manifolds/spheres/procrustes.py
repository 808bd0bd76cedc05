"""The rotation that best aligns two configurations, with derivatives at any rank."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import Square, gram, matmul, skew, sym, thin_svd
from riemannjax.linalg.matrix_functions.orthonormal import polish


def solve_skew_lyapunov(a: Square, b: Square) -> Square:
    """The skew z with az + za = b, for real symmetric `a` of norm up to 1, and skew `b`.

    Unlike `solve_lyapunov` it needs only the sums of two different eigenvalues to be positive.
    Where such a sum is lost in round-off, z has no part.
    """

    def solve(_: Any, right: Square) -> Square:
        eigenvalues, basis = jnp.linalg.eigh(a)
        sums = eigenvalues[:, None] + eigenvalues[None, :]
        counts = (sums > 8 * vectors.epsilon(a)) & ~jnp.eye(len(a), dtype=bool)
        weights = vectors.reciprocal(jnp.where(counts, sums, 0))
        return skew(matmul(basis, weights * matmul(basis.T, skew(right), basis), basis.T))

    return lax.custom_linear_solve(lambda z: 2 * skew(matmul(a, skew(z))), b, solve, symmetric=True)


@jax.custom_jvp
def _nearest_rotation(a: Square) -> Square:
    left, values, right = thin_svd(a)
    handedness = jnp.sign(jnp.linalg.det(matmul(left, right)))
    rotation = polish(matmul(left.at[:, -1].multiply(handedness), right))
    return jnp.where(jnp.isnan(values[0]), jnp.nan, rotation)


@_nearest_rotation.defjvp
def _nearest_rotation_jvp(primals: Any, tangents: Any) -> tuple[Square, Square]:
    rotation = _nearest_rotation(*primals)
    spin = solve_skew_lyapunov(sym(gram(rotation, *primals)), 2 * skew(gram(rotation, *tangents)))
    return rotation, matmul(rotation, spin)


@jax.jit
def aligning_rotation(moving: Array, fixed: Array) -> Square:
    """A rotation R, never a reflection, with the least ‖moving·R − fixed‖. Both have unit norm."""
    return _nearest_rotation(gram(moving, fixed))
