"""Whether the columns of a matrix are linearly independent, as far as round-off lets one tell."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import Matrix, Square


def independent_qr(columns: Matrix) -> tuple[Matrix, Square, Array]:
    """The thin QR factors, and whether the columns are finite and safely independent."""
    with jax.default_matmul_precision("highest"):
        q, r = jnp.linalg.qr(columns)
    # The sine of the angle between each column and the span of those before it.
    sines = jnp.abs(jnp.diagonal(r)) / jnp.linalg.norm(columns, axis=0)
    return q, r, jnp.all(sines > 100 * vectors.epsilon(r))


def has_full_rank(y: Matrix) -> Array:
    """Whether y is finite, with a least singular value above the round-off in the greatest."""
    y = lax.stop_gradient(y)
    # LAPACK may never return from an infinite entry.
    values = jnp.linalg.svd(jnp.where(jnp.isfinite(y).all(), y, 0), compute_uv=False)
    return values[-1] > 4 * vectors.epsilon(y) * values[0]
