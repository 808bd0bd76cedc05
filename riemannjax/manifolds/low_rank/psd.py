"""Positive semidefinite matrices of fixed rank, each given by a factor Y of YYᴴ."""

import abc

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Real, static
from riemannjax.linalg import vectors
from riemannjax.linalg.independence import has_full_rank
from riemannjax.linalg.matrices import gram, matmul, skew
from riemannjax.linalg.matrix_functions.orthonormal import polar
from riemannjax.linalg.matrix_functions.spectral import solve_lyapunov
from riemannjax.manifolds.array_manifold import ArrayManifold
from riemannjax.manifolds.flat.euclidean import Euclidean
from riemannjax.manifolds.spheres.sphere import Oblique


class Factors(ArrayManifold):
    """n×r matrices of full rank, where Y and YQ are one point for every orthogonal (unitary) Q.

    Tangent vectors are orthogonal to those turns: YᴴV is Hermitian. A geodesic of the total space
    that starts so stays so, and is therefore a geodesic here.
    """

    n: int
    r: int
    field: type = static(default=float, kw_only=True)

    def __post_init__(self) -> None:
        self._check_sizes("n", "r")
        if self.r > self.n:
            raise ValueError(f"{type(self).__name__} needs r <= n, got n={self.n} and r={self.r}.")

    @property
    @abc.abstractmethod
    def _total(self) -> ArrayManifold:
        """The manifold of the factors themselves."""

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.n, self.r

    @property
    def dim(self) -> int:
        return self._total.dim - (self.r**2 if self._is_complex else self.r * (self.r - 1) // 2)

    def random_point(self, key: Array) -> Array:
        return self._total.random_point(key)

    def _of_full_rank(self, y: Array, lift: float) -> Array:
        """y, or if it lacks full rank, y with its singular values raised by `lift` times ‖y‖."""

        def raised(y: Array) -> Array:
            fixed = lax.stop_gradient(y)
            size = vectors.norm(fixed)
            lifted = vectors.add_scaled(y, lift * jnp.where(size > 0, size, 1), polar(fixed))
            return self._or_nan(self._total.nearest(lifted))

        return lax.cond(has_full_rank(y), lambda y: y, raised, y)

    def nearest(self, y: Array) -> Array:
        """The nearest factor. If that lacks full rank, its singular values are raised a little."""
        return self._of_full_rank(self._total.nearest(y), vectors.epsilon(y) ** 0.5)

    def defect(self, x: Array) -> Array:
        return jnp.where(has_full_rank(x), self._total.defect(x), jnp.inf)

    def project(self, x: Array, v: Array) -> Array:
        v = self._total.project(x, v)
        # Scaling keeps the Gram matrix in range. Damping by its round-off keeps the equation
        # definite where a solve nears a matrix of lower rank.
        unit = vectors.scale(vectors.reciprocal(lax.stop_gradient(vectors.norm(x))), x)
        square = gram(unit, unit) + vectors.epsilon(x) * jnp.eye(self.r, dtype=x.dtype)
        return v - matmul(unit, skew(solve_lyapunov(square, 2 * skew(gram(unit, v)))))

    def retract(self, x: Array, v: Array) -> Array:
        # A lift the size of round-off lets a solve converge to a matrix of lower rank.
        return self._of_full_rank(self._total.retract(x, v), 8 * vectors.epsilon(x))

    def exp(self, x: Array, v: Array) -> Array:
        return self._of_full_rank(self._total.exp(x, v), 8 * vectors.epsilon(x))

    def acceleration(self, x: Array, v: Array) -> Array:
        return self._total.acceleration(x, v)

    def typical_distance(self, x: Array) -> Real:
        return self._total.typical_distance(x)


class PSDFixedRank(Factors):
    """n×n positive semidefinite matrices YYᴴ of rank r. A point is the n×r factor Y.

    The cost must depend on YYᴴ alone. The metric is Re tr(UᴴV) on the factors, so the distance is
    the least ‖Y − ZQ‖ over orthogonal (unitary) Q: that of Bures and Wasserstein.

    Args:
        field: `float`, or `complex` for Hermitian matrices.

    >>> import riemannjax as rj
    >>> float(rj.PSDFixedRank(2, 1).dist([[1], [0]], [[-3], [0]]))
    2.0
    """

    @property
    def _total(self) -> Euclidean:
        return Euclidean(self.n, self.r, field=self.field)

    def log(self, x: Array, y: Array) -> Array:
        return matmul(y, polar(gram(y, x))) - x


class Elliptope(Factors):
    """n×n correlation matrices YYᴴ of rank r. A point is the n×r factor Y, with unit rows.

    The cost must depend on YYᴴ alone. This is `Oblique(n, r)` without the directions that leave
    YYᴴ unchanged, so a minimizer can be isolated. It has no `log` or `dist`.

    Args:
        field: `float`, or `complex` for Hermitian matrices.

    >>> import riemannjax as rj
    >>> rj.Oblique(5, 3).dim, rj.Elliptope(5, 3).dim
    (10, 7)
    """

    @property
    def _total(self) -> Oblique:
        return Oblique(self.n, self.r, field=self.field)
