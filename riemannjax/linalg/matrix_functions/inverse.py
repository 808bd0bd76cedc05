"""The inverse and the log-determinant of a real matrix, for use in a solver's loop.

A triangular solve for a whole matrix wakes the threads of BLAS. They then spin for a tenth of a
second, which halves the speed of all that XLA runs on the CPU meanwhile.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import Square, identity_like, matmul

# OpenBLAS solves on one thread while the right side has fewer entries than this.
_THREADED_ENTRIES = 1024


@jax.custom_jvp
def inverse(a: Square) -> Square:
    if a.size < _THREADED_ENTRIES or jax.default_backend() != "cpu":
        return jnp.linalg.inv(a)
    factors, _, order = lax.linalg.lu(a)

    def solve(column: Array) -> Array:
        half = solve_triangular(factors, column, lower=True, unit_diagonal=True)
        return solve_triangular(factors, half)

    return lax.map(solve, identity_like(a)[order].T).T


@inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> tuple[Square, Square]:
    result = inverse(*primals)
    return result, -matmul(result, tangents[0], result)


@jax.custom_jvp
def log_determinant(a: Square) -> Array:
    """log|det a|."""
    return jnp.linalg.slogdet(a)[1]


log_determinant.defjvps(lambda change, _, a: vectors.dot(inverse(a).T, change))
