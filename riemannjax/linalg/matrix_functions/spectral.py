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
from jax.custom_derivatives import SymbolicZero

from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import Square, adjoint, gram, identity_like, matmul, sym

Elementwise = Callable[[Array], Array]
#: Eigenvalues, and eigenvectors as columns.
Spectrum = tuple[Array, Square]


class ScalarFunction(NamedTuple):
    """A smooth function of an eigenvalue, applied entry by entry."""

    apply: Elementwise
    #: Singular at 0, as log and sqrt are: gaps count relative to the eigenvalues' size.
    singular_at_zero: bool = False

    def close(self, low: Array, high: Array, gap: float) -> Array:
        return high - low <= gap * (low if self.singular_at_zero else 1)


#: A matrix, and the function whose second divided differences weigh a change in it.
Drift = tuple[ScalarFunction, Square]


def _derivative(function: Elementwise) -> Elementwise:
    return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))[1]


def first_differences(function: ScalarFunction, a: Array, b: Array) -> Array:
    """f[a, b]: a quotient where that does not cancel, else the mean of f′ by quadrature."""
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    close = function.close(low, high, 0.2 if vectors.is_single(a) else 0.01)
    nodes, weights = (v.tolist() for v in np.polynomial.legendre.leggauss(3))
    slope = _derivative(function.apply)
    # Written out, since newer versions of XLA take a sum along so short an axis very slowly.
    samples = [slope((low + high + (high - low) * node) / 2) for node in nodes]
    mean_slope = vectors.total([w / 2 * s for w, s in zip(weights, samples, strict=True)])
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
    # Not a constant: `vmap` must batch it, and reverse mode through a `scan` drops the rule below.
    return a - lax.stop_gradient(a)


_perturbation.defjvp(lambda primals, tangents: (_no_third_derivative(*primals), tangents[0]))


def _weigh(spectrum: Spectrum, direction: Square, weights: Array, drifts: list[Drift]) -> Square:
    """The derivative of a matrix function: in the basis, `direction` times `weights`.

    The spectrum counts as constant. So `drifts` tell a second derivative how this map varies.
    """
    eigenvalues, basis = spectrum
    changes = [(function, _perturbation(a)) for function, a in drifts]

    # Without the checkpoint, transposing would compute the n³ differences ahead of any use.
    @jax.checkpoint
    def couple(pair: Array) -> Array:
        first, second = pair
        for function, change in changes:
            shift = matmul(adjoint(basis), change, basis)
            bends = _second_differences(function, eigenvalues).astype(basis.dtype)
            products = shift[:, :, None] * first[None] + first[:, :, None] * shift[None]
            second -= jnp.sum(bends * products, axis=1)
        return jnp.stack([first, second])

    # The changes are zero, so `couple` is the identity and so is its inverse. Posed as a linear
    # solve, the n³ terms cost nothing until a second derivative asks how `couple` varies.
    rotated = matmul(adjoint(basis), direction, basis)
    # One array, since JAX cannot differentiate a solve in which only some leaves on the right vary.
    pair = jnp.stack([rotated, weights.astype(basis.dtype) * rotated])
    _, derivative = lax.custom_linear_solve(couple, pair, lambda _, b: b, lambda _, b: b)
    return matmul(basis, derivative, adjoint(basis))


def _assemble(function: ScalarFunction, spectrum: Spectrum) -> Square:
    eigenvalues, basis = spectrum
    return matmul(basis * function.apply(eigenvalues).astype(basis.dtype)[None, :], adjoint(basis))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _apply(function: ScalarFunction, a: Square) -> Square:
    return _assemble(function, jnp.linalg.eigh(a, symmetrize_input=False))


@_apply.defjvp
def _apply_jvp(function: ScalarFunction, primals: Any, tangents: Any) -> tuple[Square, Square]:
    (a,), (direction,) = primals, tangents
    eigenvalues, basis = jnp.linalg.eigh(lax.stop_gradient(a), symmetrize_input=False)
    weights = first_differences(function, eigenvalues[:, None], eigenvalues[None, :])
    return _apply(function, a), _weigh((eigenvalues, basis), direction, weights, [(function, a)])


@functools.partial(jax.jit, static_argnums=0)
def matrix_function(function: ScalarFunction, a: Square) -> Square:
    """f(a), for the Hermitian part of `a`."""
    return _apply(function, sym(a))


EXP = ScalarFunction(jnp.exp)
LOG = ScalarFunction(jnp.log, singular_at_zero=True)
SQRT = ScalarFunction(jnp.sqrt, singular_at_zero=True)
_MINUS_T_LOG = ScalarFunction(lambda t: -t * jnp.log(t), singular_at_zero=True)
_T_SQUARED_LOG = ScalarFunction(lambda t: t**2 * jnp.log(t), singular_at_zero=True)


def factors(x: Square) -> tuple[Square, Square]:
    """L and L⁻¹ for x = LLᴴ. Congruence by them moves between x and the identity."""
    lower = jnp.linalg.cholesky(x)
    return lower, jax.scipy.linalg.solve_triangular(lower, identity_like(x), lower=True)


@jax.custom_jvp
def _joint_spectrum(x: Square, y: Square) -> Spectrum:
    """The eigenvalues of x⁻¹y, and the W for which WᴴxW = I and WᴴyW is diagonal."""
    _, inverse = factors(x)
    # Under `vmap` over y, a product is fastest with the shared factor on the right.
    half = matmul(adjoint(jnp.linalg.cholesky(y)), adjoint(inverse))
    rows = adjoint(jnp.linalg.eigh(gram(half, half), symmetrize_input=False)[1])
    # `eigh`'s eigenvalues are off by ε times the largest. That noise in a cost would stall a solve.
    images = matmul(rows, adjoint(half))
    eigenvalues = jnp.sum((jnp.conj(images) * images).real, axis=1)
    return eigenvalues, adjoint(matmul(rows, inverse))


@_joint_spectrum.defjvp
def _hold_spectrum(primals: Any, _: Any) -> tuple[Spectrum, Spectrum]:
    """Give the spectrum a zero tangent, since the derivative rules below need none.

    This is no `stop_gradient`, because reverse mode through a `scan` drops all these rules. A
    second derivative then has to go through `eigh`, or it would be 0.
    """
    spectrum = _joint_spectrum(*primals)
    return spectrum, vectors.zeros_like(spectrum)


@jax.custom_jvp
def _relative_log(x: Square, y: Square, spectrum: Spectrum) -> Square:
    """log(x⁻¹y)x⁻¹, given the joint spectrum."""
    return _assemble(LOG, spectrum)


@functools.partial(_relative_log.defjvp, symbolic_zeros=True)
def _relative_log_jvp(primals: Any, tangents: Any) -> tuple[Square, Square]:
    """The value is ∮ log t·(tx − y)⁻¹ dt/2πi, so each derivative in x brings a factor −t."""
    (x, y, spectrum), (x_dot, y_dot, _) = primals, tangents
    held = lax.stop_gradient(spectrum)
    a, b = held[0][:, None], held[0][None, :]
    in_y = first_differences(LOG, a, b)
    # The product rule for divided differences takes n logarithms, where quadrature takes 3n².
    in_x = -jnp.where(a < b, jnp.log(b) + a * in_y, jnp.log(a) + b * in_y)
    value, terms = _relative_log(x, y, spectrum), []
    if not isinstance(x_dot, SymbolicZero):
        terms.append(_weigh(held, x_dot, in_x, [(_T_SQUARED_LOG, x), (_MINUS_T_LOG, y)]))
    if not isinstance(y_dot, SymbolicZero):
        terms.append(_weigh(held, y_dot, in_y, [(_MINUS_T_LOG, x), (LOG, y)]))
    return value, vectors.total(terms)


@jax.custom_jvp
def _squared_logs(x: Square, y: Square, spectrum: Spectrum) -> Array:
    return jnp.sum(jnp.log(spectrum[0]) ** 2)


@functools.partial(_squared_logs.defjvp, symbolic_zeros=True)
def _squared_logs_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, y, spectrum), (x_dot, y_dot, _) = primals, tangents
    eigenvalues, basis = spectrum
    terms = []
    if not isinstance(x_dot, SymbolicZero):
        terms.append(vectors.dot(_relative_log(x, y, spectrum), x_dot))
    if not isinstance(y_dot, SymbolicZero):
        swapped = 1 / eigenvalues, basis * lax.rsqrt(eigenvalues).astype(basis.dtype)[None, :]
        terms.append(vectors.dot(_relative_log(y, x, swapped), y_dot))
    return _squared_logs(x, y, spectrum), -2 * vectors.total(terms)


@jax.jit
def squared_log_ratio(x: Square, y: Square) -> Array:
    """tr log²(x⁻¹y), for positive definite matrices. It is differentiable three times.

    All derivatives share the value's eigendecomposition, and a Hessian product in one argument
    takes four matrix products.
    """
    x, y = sym(x), sym(y)
    return _squared_logs(x, y, _joint_spectrum(x, y))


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
