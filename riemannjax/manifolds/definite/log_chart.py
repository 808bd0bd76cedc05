"""The matrix logarithm as a chart on positive definite matrices, with its differential.

The differential is itself differentiable twice in the base point, which is one order more than
differentiating `matrix_function` would give.
"""

import jax
import jax.numpy as jnp
from jax import lax

from riemannjax._base import Operator
from riemannjax.linalg.matrices import Square, adjoint, identity_like, matmul, sym
from riemannjax.linalg.matrix_functions import spectral

# Exact to float64 round-off for eigenvalues within 64 of their mean.
_SQUARINGS, _DEGREE = 10, 8


@jax.jit
def _polynomial_exp(a: Square) -> Square:
    """exp(a) by matrix products alone, so that it has derivatives of every order."""
    identity = identity_like(a)
    mean = lax.stop_gradient(jnp.trace(a)) / len(a)
    small = (a - mean * identity) / 2**_SQUARINGS
    # Carrying exp − I keeps the squarings from amplifying round-off.
    excess, _ = lax.scan(
        lambda e, k: ((small + matmul(small, e)) / k, None),
        jnp.zeros_like(a),
        jnp.arange(_DEGREE, 0, -1).astype(a.dtype),
    )
    excess = lax.fori_loop(0, _SQUARINGS, lambda _, e: 2 * e + matmul(e, e), excess)
    return jnp.exp(mean) * (identity + excess)


def _solve(operator: Operator, basis: Square, weights: Square, right: Square) -> Square:
    """Invert an operator whose inverse weights the entries in a basis. Derivatives use both."""

    def solve(basis: Square, b: Square) -> Square:
        return matmul(basis, weights * matmul(adjoint(basis), b, basis), adjoint(basis))

    return lax.custom_linear_solve(
        operator, right, lambda _, b: solve(basis, b), lambda _, b: solve(jnp.conj(basis), b)
    )


def _slopes(x: Square) -> tuple[Square, Square]:
    """The eigenvectors of x, and the divided differences of log at its eigenvalues."""
    eigenvalues, basis = jnp.linalg.eigh(lax.stop_gradient(x))
    slopes = spectral.first_differences(spectral.LOG, eigenvalues[:, None], eigenvalues[None, :])
    return basis, slopes.astype(x.dtype)


def to_chart(x: Square) -> Square:
    """log x."""
    return spectral.matrix_function(spectral.LOG, x)


@jax.jit
def push_forward(x: Square, v: Square) -> Square:
    """The derivative of log at x along v."""
    _, exp_derivative = jax.linearize(_polynomial_exp, to_chart(x))
    return sym(_solve(exp_derivative, *_slopes(x), v))


@jax.jit
def pull_back(x: Square, w: Square) -> Square:
    """The derivative of exp at log x along w: the inverse of `push_forward`."""
    basis, slopes = _slopes(x)
    _, exp_derivative = jax.linearize(_polynomial_exp, to_chart(x))
    return sym(_solve(lambda v: _solve(exp_derivative, basis, slopes, v), basis, 1 / slopes, w))


def line_acceleration(x: Square, w: Square) -> Square:
    """The second derivative of exp(log x + tw) at t = 0."""

    def velocity(a: Square) -> Square:
        return jax.jvp(_polynomial_exp, (a,), (w,))[1]

    return sym(jax.jvp(velocity, (to_chart(x),), (w,))[1])
