"""Functions of a Hermitian matrix, differentiable twice even at repeated eigenvalues.

The derivative of `eigh` divides by differences of eigenvalues. That of f(A) needs only divided
differences of f (the Daleckii–Krein formula), and those have a limit.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import Square, adjoint, matmul, sym

Elementwise = Callable[[Array], Array]


class ScalarFunction(NamedTuple):
    """A smooth function of an eigenvalue, applied entry by entry."""

    apply: Elementwise
    #: Singular at 0, as log and sqrt are: gaps count relative to the eigenvalues' size.
    singular_at_zero: bool = False

    def close(self, low: Array, high: Array, gap: float) -> Array:
        return high - low <= gap * (low if self.singular_at_zero else 1)


def _derivative(function: Elementwise) -> Elementwise:
    return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))[1]


def first_differences(function: ScalarFunction, a: Array, b: Array) -> Array:
    """f[a, b]: a quotient where that does not cancel, else the mean of f′ by quadrature."""
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    close = function.close(low, high, 0.2 if vectors.is_single(a) else 0.01)
    rule = np.polynomial.legendre.leggauss(3)
    nodes, weights = (jnp.array(v, a.dtype, ndmin=low.ndim + 1) for v in rule)
    samples = ((low + high)[..., None] + (high - low)[..., None] * nodes) / 2
    mean_slope = jnp.sum(_derivative(function.apply)(samples) * weights, axis=-1) / 2
    quotient = (function.apply(a) - function.apply(b)) / jnp.where(close, 1, a - b)
    return jnp.where(close, mean_slope, quotient)


def _second_differences(function: ScalarFunction, eigenvalues: Array) -> Array:
    """f[λᵢ, λₖ, λⱼ], always divided by the widest of the three gaps."""
    a, b, c = eigenvalues[:, None, None], eigenvalues[None, :, None], eigenvalues[None, None, :]
    low, high = jnp.minimum(jnp.minimum(a, b), c), jnp.maximum(jnp.maximum(a, b), c)
    middle = jnp.clip(c, jnp.minimum(a, b), jnp.maximum(a, b))
    close = function.close(low, high, 3 * vectors.epsilon(eigenvalues) ** (1 / 3))
    upper, lower = first_differences(function, jnp.stack([high, low]), middle[None])
    limit = _derivative(_derivative(function.apply))((a + b + c) / 3) / 2
    return jnp.where(close, limit, (upper - lower) / jnp.where(close, 1, high - low))


@jax.custom_jvp
def _no_third_derivative(a: Square) -> Square:
    return jnp.zeros_like(a)


@_no_third_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("Matrix functions such as log and exp are differentiable twice only.")


@jax.custom_jvp
def _perturbation(a: Square) -> Square:
    """Zero, with the derivative of `a`."""
    # `vmap` must batch the value as it does the derivative, and would not batch a constant.
    return jnp.where(False, a, 0)


_perturbation.defjvp(lambda primals, tangents: (_no_third_derivative(*primals), tangents[0]))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _apply(function: ScalarFunction, a: Square) -> Square:
    eigenvalues, basis = jnp.linalg.eigh(a)
    return matmul(basis * function.apply(eigenvalues).astype(a.dtype)[None, :], adjoint(basis))


@_apply.defjvp
def _apply_jvp(function: ScalarFunction, primals: Any, tangents: Any) -> tuple[Square, Square]:
    (a,), (direction,) = primals, tangents
    eigenvalues, basis = jnp.linalg.eigh(lax.stop_gradient(a))
    rotated = matmul(adjoint(basis), direction, basis)
    change = _perturbation(a)

    def couple(pair: Array) -> Array:
        first, second = pair
        shift = matmul(adjoint(basis), change, basis)
        weights = _second_differences(function, eigenvalues).astype(a.dtype)
        products = shift[:, :, None] * first[None] + first[:, :, None] * shift[None]
        return jnp.stack([first, second - jnp.sum(weights * products, axis=1)])

    # `change` is zero, so `couple` is the identity and so is its inverse. Posed as a linear solve,
    # the n³ terms cost nothing until a second derivative asks how `couple` varies with `a`.
    weights = first_differences(function, eigenvalues[:, None], eigenvalues[None, :])
    # One array, since JAX cannot differentiate a solve in which only some leaves on the right vary.
    pair = jnp.stack([rotated, weights.astype(a.dtype) * rotated])
    _, derivative = lax.custom_linear_solve(couple, pair, lambda _, b: b, lambda _, b: b)
    return _apply(function, a), matmul(basis, derivative, adjoint(basis))


@functools.partial(jax.jit, static_argnums=0)
def matrix_function(function: ScalarFunction, a: Square) -> Square:
    """f(a), for the Hermitian part of `a`."""
    return _apply(function, sym(a))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def matrix_trace(function: ScalarFunction, a: Square) -> Array:
    """tr f(a). Its gradient is f′(a), so its Hessian needs no second divided differences."""
    return jnp.sum(function.apply(jnp.linalg.eigvalsh(a)))


@functools.cache
def _slope_of(function: ScalarFunction) -> ScalarFunction:
    return function._replace(apply=_derivative(function.apply))


@matrix_trace.defjvp
def _trace_jvp(function: ScalarFunction, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (a,), (direction,) = primals, tangents
    gradient = matrix_function(_slope_of(function), a)
    return matrix_trace(function, a), vectors.dot(gradient, direction)


EXP = ScalarFunction(jnp.exp)
LOG = ScalarFunction(jnp.log, singular_at_zero=True)
SQRT = ScalarFunction(jnp.sqrt, singular_at_zero=True)
SQUARED_LOG = ScalarFunction(lambda t: jnp.log(t) ** 2, singular_at_zero=True)


def solve_lyapunov(a: Square, b: Square) -> Square:
    """The z with az + za = b, for Hermitian positive definite `a`. Smooth in both."""

    def solve(matrix: Square, right: Square) -> Square:
        eigenvalues, basis = jnp.linalg.eigh(matrix)
        weights = vectors.reciprocal(eigenvalues[:, None] + eigenvalues[None, :])
        rotated = matmul(adjoint(basis), right, basis)
        return matmul(basis, weights.astype(a.dtype) * rotated, adjoint(basis))

    return lax.custom_linear_solve(
        lambda z: matmul(a, z) + matmul(z, a),
        b,
        solve=lambda _, right: solve(a, right),
        transpose_solve=lambda _, right: solve(a.T, right),
    )
