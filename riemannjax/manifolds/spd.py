"""Symmetric (Hermitian) positive definite matrices."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._pytree import static
from riemannjax._types import Real
from riemannjax.linalg import spectral, vectors
from riemannjax.linalg.matrices import adjoint, gram, identity_like, matmul, sym
from riemannjax.linalg.spectral import matrix_function, matrix_trace
from riemannjax.manifolds.array_manifold import SymmetricSpace
from riemannjax.manifolds.manifold import standard_normal


def _congruence(factor: Array, a: Array) -> Array:
    return sym(matmul(factor, a, adjoint(factor)))


def _factors(x: Array) -> tuple[Array, Array]:
    """L and L⁻¹ for x = LLᴴ. Congruence by them moves between x and the identity."""
    lower = jnp.linalg.cholesky(x)
    return lower, jax.scipy.linalg.solve_triangular(lower, identity_like(x), lower=True)


def _is_definite(x: Array) -> Array:
    return jnp.isfinite(jnp.linalg.cholesky(lax.stop_gradient(x))).all()


class SPD(SymmetricSpace):
    """n×n positive definite matrices, with the affine-invariant metric tr(X⁻¹UX⁻¹V).

    Args:
        field: `float`, or `complex` for Hermitian matrices.
        retraction: "quadratic", which is X + V + VX⁻¹V/2, or "exp". Both are of second order and
            keep X definite.
    """

    n: int
    field: type = static(default=float, kw_only=True)
    retraction: str = static(default="quadratic", kw_only=True)

    def __post_init__(self) -> None:
        self._check_sizes("n")
        self._check_retraction("quadratic", "exp")

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.n, self.n

    @property
    def dim(self) -> int:
        return self.n**2 if self._is_complex else self.n * (self.n + 1) // 2

    def random_point(self, key: Array) -> Array:
        return sym(matrix_function(spectral.EXP, self._gaussian(key) / math.sqrt(2 * self.n)))

    def nearest(self, y: Array) -> Array:
        """The Hermitian part. If that is not definite, its small eigenvalues are raised."""
        y = sym(y)
        eigenvalues, basis = jnp.linalg.eigh(lax.stop_gradient(y))
        size = jnp.max(jnp.abs(eigenvalues))
        floor = jnp.where(size > 0, size, 1) * vectors.epsilon(y) ** 0.5
        raised = sym(matmul(basis * jnp.maximum(eigenvalues, floor), adjoint(basis)))
        return jnp.where(_is_definite(y), y, raised)

    def defect(self, x: Array) -> Array:
        asymmetry = vectors.max_abs(x - sym(x)) * vectors.reciprocal(vectors.max_abs(x))
        return jnp.where(_is_definite(x), asymmetry, jnp.inf)

    def project(self, x: Array, v: Array) -> Array:
        return sym(v)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        _, inverse = _factors(x)
        return vectors.dot(_congruence(inverse, u), _congruence(inverse, v))

    def norm(self, x: Array, v: Array) -> Array:
        return vectors.norm(_congruence(_factors(x)[1], v))

    def gaussian_tangent(self, key: Array, x: Array) -> Array:
        return _congruence(_factors(x)[0], standard_normal(key, x))

    def retract(self, x: Array, v: Array) -> Array:
        if self.retraction == "exp":
            return self.exp(x, v)
        return sym(x + v + self.acceleration(x, v) / 2)

    def exp(self, x: Array, v: Array) -> Array:
        lower, inverse = _factors(x)
        return _congruence(lower, matrix_function(spectral.EXP, _congruence(inverse, v)))

    def log(self, x: Array, y: Array) -> Array:
        lower, inverse = _factors(x)
        return _congruence(lower, matrix_function(spectral.LOG, _congruence(inverse, y)))

    def squared_dist(self, x: Array, y: Array) -> Array:
        return matrix_trace(spectral.SQUARED_LOG, _congruence(_factors(x)[1], y))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Parallel transport along the geodesic."""
        lower, inverse = _factors(x)
        root = matrix_function(spectral.SQRT, _congruence(inverse, y))
        return _congruence(matmul(lower, root, inverse), v)

    def acceleration(self, x: Array, v: Array) -> Array:
        half = matmul(_factors(x)[1], v)
        return gram(half, half)

    def dual_to_tangent(self, x: Array, covector: Array) -> Array:
        return _congruence(x, covector)

    def _whiten(self, x: Array, v: Array) -> Array:
        return _congruence(_factors(x)[1], v)

    def _unwhiten(self, x: Array, arrays: Array) -> Array:
        return _congruence(_factors(x)[0], arrays)

    def typical_distance(self, x: Array) -> Real:
        return math.sqrt(self.n)

    @property
    def curvature_bounds(self) -> tuple[Real, Real]:
        return -0.5, 0.0
