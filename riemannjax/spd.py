"""Functions for layers on symmetric (Hermitian) positive definite matrices.

Matrices lie in the last two axes, and leading axes broadcast. Only their symmetric part counts.
Derivatives stay finite at repeated eigenvalues, where those of `jnp.linalg.eigh` are NaN. A result
that is not finite raises `ValueError`, unless it is traced.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from riemannjax._base import validate
from riemannjax._base.sharding import over_leading_axes
from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import adjoint, sym
from riemannjax.linalg.matrix_functions import spectral
from riemannjax.linalg.matrix_functions.spectral import ScalarFunction, matrix_function

__all__ = ["expm", "logm", "mean", "powm", "sqrtm"]

_NOT_DEFINITE = "must be positive definite, with a condition number well below 1/eps of its type"
# `matrices.matmul` writes small products out, which takes longer to compile.
_product = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def _matrices(name: str, given: Any, *leading: str) -> Array:
    (a,) = validate.float_arrays(**{name: given})
    if a.ndim < 2 + len(leading) or not 0 < a.shape[-1] == a.shape[-2]:
        wanted = ", ".join(["...", *leading, "n, n"])
        raise ValueError(f"{name} must have shape ({wanted}), got {a.shape}.")
    return a


def _finite(result: Array, complaint: str) -> Array:
    if not validate.is_traced(result) and not jnp.isfinite(result).all():
        raise ValueError(f"The result is not finite: {complaint}.")
    return result


@functools.partial(jax.jit, static_argnums=0)
def _of_each(function: ScalarFunction, a: Array) -> Array:
    return sym(jnp.vectorize(lambda m: matrix_function(function, m), signature="(n,n)->(n,n)")(a))


def logm(a: ArrayLike) -> Array:
    """The logarithm, which is symmetric.

    >>> import jax, jax.numpy as jnp, riemannjax as rj
    >>> jax.grad(lambda a: rj.spd.logm(a)[0, 1])(jnp.eye(2)).round(4).tolist()
    [[0.0, 0.5], [0.5, 0.0]]
    """
    return _finite(_of_each(spectral.LOG, _matrices("a", a)), f"a {_NOT_DEFINITE}")


def expm(a: ArrayLike) -> Array:
    """The exponential of a symmetric matrix, which need not be definite."""
    return _finite(
        _of_each(spectral.EXP, _matrices("a", a)), "a is not, or its exponential overflows"
    )


def sqrtm(a: ArrayLike) -> Array:
    """The positive definite square root."""
    return _finite(_of_each(spectral.SQRT, _matrices("a", a)), f"a {_NOT_DEFINITE}")


# The same exponent must give the same function, or each call would compile.
@functools.lru_cache
def _power(p: float) -> ScalarFunction:
    return ScalarFunction(lambda t: t**p, singular_at_zero=True)


def powm(a: ArrayLike, p: ArrayLike) -> Array:
    """The power aᵖ.

    Args:
        p: a real exponent. A Python number is compiled in. An array broadcasts against the leading
            axes and may be trained, at the price of a second eigendecomposition.
    """
    a = _matrices("a", a)
    if isinstance(p, int | float):
        power = _of_each(_power(validate.required_real("p", p)), a)
    elif jnp.iscomplexobj(exponents := jnp.asarray(p)):
        raise TypeError(f"p must be real, got {exponents.dtype}.")
    else:
        scaled = exponents.astype(a.dtype)[..., None, None] * _of_each(spectral.LOG, a)
        power = _of_each(spectral.EXP, scaled)
    return _finite(power, f"the power must not overflow, and a {_NOT_DEFINITE}")


def mean(points: ArrayLike, weights: ArrayLike | None = None, steps: int = 5) -> Array:
    """The affine-invariant (Karcher) mean, by a fixed count of gradient steps.

    The steps start from the arithmetic mean. The first is exact for two points and for points that
    commute. Later ones shorten as the points spread, so that they converge. Derivatives are those
    of these steps. For a mean to a tolerance, use `rj.problems.frechet_mean`.

    Args:
        points: of shape (..., count, n, n).
        weights: of shape (..., count), none negative and not all 0. By default they are equal.
        steps: their count. They are unrolled, so it must be a Python integer.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> rj.spd.mean(jnp.stack([jnp.eye(2), 9 * jnp.eye(2)])).round(4).tolist()
    [[3.0, 0.0], [0.0, 3.0]]
    """
    points = _matrices("points", points, "count")
    shares = validate.shares(weights, points.shape[-3], vectors.real_dtype(points))
    numbers = list(range(validate.size("steps", steps, least=0)))
    found = over_leading_axes(_mean, "(k,n,n),(k)->(n,n)", numbers, points, shares)
    return _finite(found, f"each of the points {_NOT_DEFINITE}")


def _mean(step_numbers: list[Array], points: Array, shares: Array) -> Array:
    # The points' scales have a geometric mean of their own, and would only shorten the steps.
    scales = jnp.trace(points, axis1=1, axis2=2).real
    units = points / scales.astype(points.dtype)[:, None, None]
    x = _average(shares, units)
    # Unrolled steps share their kernels. A `scan` adds two for each array that a derivative keeps.
    for number in step_numbers:
        x = _step(x, units, shares, number)
    return vectors.scale(jnp.exp(_average(shares, jnp.log(scales))), sym(x))


def _average(shares: Array, arrays: Array) -> Array:
    return jnp.tensordot(shares.astype(arrays.dtype), arrays, 1, precision=lax.Precision.HIGHEST)


@jax.jit
def _step(x: Array, points: Array, shares: Array, number: Array) -> Array:
    """A gradient step. The first has size 1."""
    lower, inverse = spectral.factors(x)
    whitened = _product(_product(inverse[None], points), adjoint(inverse)[None])
    logs = jax.vmap(functools.partial(matrix_function, spectral.LOG))(whitened)
    # The Hessian's eigenvalues lie between 1 and √(1 + the greatest eigenvalue of `spread`), and
    # 2 over the sum of these two is the best fixed step size.
    spread = _average(shares, _product(logs, logs))
    square = _product(spread, spread)
    greatest = (vectors.dot(square, square) + vectors.epsilon(x) ** 2) ** 0.25  # an upper bound
    size = jnp.where(number == 0, 1, 2 / (1 + jnp.sqrt(1 + greatest)))
    descent = vectors.scale(size, _average(shares, logs))
    return _product(_product(lower, matrix_function(spectral.EXP, descent)), adjoint(lower))
