"""Matrices of fixed rank, held as thin factors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Ambient, Real, static, validate
from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import Matrix, adjoint, gram, matmul
from riemannjax.linalg.matrix_functions.orthonormal import basis_near, outside, polar
from riemannjax.manifolds.conform import as_dense, as_point
from riemannjax.manifolds.flat.euclidean import Euclidean
from riemannjax.manifolds.frames.stiefel import Stiefel
from riemannjax.manifolds.low_rank.truncated_svd import truncated_svd
from riemannjax.manifolds.manifold import Manifold

Factors = tuple[Matrix, Matrix, Matrix]


class FixedRankTangent(NamedTuple):
    """The matrix left·vᴴ + u·core·vᴴ + u·rightᴴ at the point (u, s, v), with left ⊥ u, right ⊥ v.

    The three terms are orthogonal, so the entries' inner product is that of the matrices.
    """

    left: Matrix
    core: Matrix
    right: Matrix


class FixedRank(Manifold):
    """m×n matrices of rank r, with the Frobenius metric. No solver forms an m×n array.

    A point is a tuple `(u, s, v)` that stands for usvᴴ: u (m×r) and v (n×r) have orthonormal
    columns, and s is an invertible r×r matrix. It is not diagonal in general, which keeps
    derivatives finite at repeated singular values. The cost receives the factors, and must depend
    on their product alone. A tangent vector has the fields `left`, `core` and `right`, and stands
    for left·vᴴ + u·core·vᴴ + u·rightᴴ.

    It has no `exp`, `log` or `dist`. It is not closed: where a cost is least at a lower rank, s
    tends to a singular matrix and solvers slow down.

    Args:
        field: `float` or `complex`.

    >>> import jax, jax.numpy as jnp, riemannjax as rj
    >>> manifold, a = rj.FixedRank(3, 3, 2), jnp.diag(jnp.array([3.0, 1.0, 2.0]))
    >>> cost = lambda x: jnp.sum((manifold.to_dense(x) - a) ** 2)
    >>> u, s, v = rj.minimize(cost, manifold, manifold.random_point(jax.random.key(0))).x
    >>> [round(float(value), 3) for value in jnp.linalg.svdvals(s)]
    [3.0, 2.0]
    """

    m: int
    n: int
    r: int
    field: type = static(default=float, kw_only=True)

    def __post_init__(self) -> None:
        self._set(**{k: validate.size(f"FixedRank: {k}", getattr(self, k)) for k in "mnr"})
        validate.choice("FixedRank: field", self.field, (float, complex))
        if self.r > min(self.m, self.n):
            raise ValueError(
                f"FixedRank needs r <= min(m, n), got m={self.m}, n={self.n} and r={self.r}."
            )

    @property
    def dim(self) -> int:
        return (self.m + self.n - self.r) * self.r * (2 if self.field is complex else 1)

    def _frames(self, rows: int) -> Stiefel:
        return Stiefel(rows, self.r, field=self.field)

    def to_dense(self, x: Factors) -> Matrix:
        """The m×n matrix usvᴴ."""
        u, s, v = as_point(self, x)
        return matmul(u, s, adjoint(v))

    def random_point(self, key: Array) -> Factors:
        """Uniform singular vectors, and singular values uniform between 1 and 2."""
        left_key, core_key, right_key = jax.random.split(key, 3)
        return (
            self._frames(self.m).random_point(left_key),
            jnp.diag(1 + jax.random.uniform(core_key, (self.r,))).astype(self.field),
            self._frames(self.n).random_point(right_key),
        )

    def nearest(self, y: Ambient) -> Factors:
        """The truncated SVD of an m×n matrix, or any tuple (u, s, v) made orthonormal.

        A matrix of rank below r has no nearest point, and `contains` refuses the result.
        """
        if not isinstance(y, tuple):
            return truncated_svd(self._dense("y", y), self.r)
        u, s, v = as_point(self, y, "y")
        left, right = polar(u), polar(v)
        return left, matmul(gram(left, u), s, gram(v, right)), right

    def defect(self, x: Factors) -> Array:
        x = u, _, v = as_point(self, x)
        skewed = jnp.maximum(self._frames(self.m).defect(u), self._frames(self.n).defect(v))
        return jnp.where(self._has_full_rank(lax.stop_gradient(x)), skewed, jnp.inf)

    def _has_full_rank(self, x: Factors) -> Array:
        values = jnp.diagonal(truncated_svd(x[1], self.r)[1]).real
        return values[-1] > vectors.epsilon(x) * values[0]

    @staticmethod
    def _inverse(core: Matrix, /) -> Matrix:
        return jnp.linalg.inv(core)

    def project(self, x: Factors, v: Ambient) -> FixedRankTangent:
        """The tangent part of an m×n matrix, or of the change that a tuple (du, ds, dv) makes."""
        x = left, core, right = as_point(self, x)
        if isinstance(v, FixedRankTangent):
            return self.to_tangent(x, v)
        if not isinstance(v, tuple):
            dense = self._dense("v", v)
            return _from_products(x, matmul(dense, right), gram(dense, left))
        du, ds, dv = as_point(self, v, "v")
        moved = FixedRankTangent(matmul(du, core), ds, matmul(dv, adjoint(core)))
        return self.transport(x, x, moved)

    def zero_tangent(self, x: Factors) -> FixedRankTangent:
        return FixedRankTangent(*vectors.zeros_like(x))

    def to_tangent(self, x: Factors, v: FixedRankTangent) -> FixedRankTangent:
        return FixedRankTangent(outside(x[0], v.left), v.core, outside(x[2], v.right))

    def retract(self, x: Factors, v: FixedRankTangent) -> Factors:
        """Project x + v onto the span of its product with x's right factor.

        This projector-splitting step agrees with the truncated SVD to second order. Unlike that,
        it is smooth at repeated singular values; and it divides by no small ones.
        """
        x = left, core, right = as_point(self, x)
        target = v._replace(core=core + v.core)
        new_left = basis_near(left, matmul(left, target.core) + target.left)
        rows = _times(x[::-1], _adjoint_tangent(target), new_left)
        new_right = basis_near(right, rows)
        return new_left, gram(rows, new_right), new_right

    def transport(self, x: Factors, y: Factors, v: FixedRankTangent) -> FixedRankTangent:
        return _from_products(y, _times(x, v, y[2]), _times(x[::-1], _adjoint_tangent(v), y[0]))

    def typical_distance(self, x: Factors) -> Real:
        return vectors.norm(x[1])

    def velocity(self, x: Factors, v: FixedRankTangent) -> Factors:
        inverse = self._inverse(x[1])
        return matmul(v.left, inverse), v.core, matmul(v.right, adjoint(inverse))

    def acceleration(self, x: Factors, v: FixedRankTangent) -> Factors:
        # The bases stay orthonormal, and the product's acceleration is 2·du·s·dvᴴ, which is normal.
        left, core, right = x
        du, ds, dv = self.velocity(x, v)
        inverse, left_square, right_square = self._inverse(core), gram(du, du), gram(dv, dv)
        return (
            -matmul(left, left_square) - 2 * matmul(du, matmul(ds, inverse)),
            matmul(left_square, core) + matmul(core, right_square),
            -matmul(right, right_square) - 2 * matmul(dv, adjoint(matmul(inverse, ds))),
        )

    def _dense(self, name: str, value: Any) -> Matrix:
        kind = "complex" if self.field is complex else "real"
        expected = f"a {kind} matrix of shape {(self.m, self.n)} or a tuple (u, s, v)"
        return as_dense(self, Euclidean(self.m, self.n, field=self.field), value, name, expected)


def _adjoint_tangent(v: FixedRankTangent) -> FixedRankTangent:
    return FixedRankTangent(v.right, adjoint(v.core), v.left)


def _times(x: Factors, v: FixedRankTangent, thin: Matrix) -> Matrix:
    """The matrix that v stands for at x, times a thin one. Only the bases of x matter."""
    left, _, right = x
    overlap = gram(right, thin)
    return matmul(v.left, overlap) + matmul(left, matmul(v.core, overlap) + gram(v.right, thin))


def _from_products(x: Factors, columns: Matrix, rows: Matrix) -> FixedRankTangent:
    """The tangent part of a matrix z at (u, s, v), from zv and zᴴu."""
    left, _, right = x
    return FixedRankTangent(outside(left, columns), gram(left, columns), outside(right, rows))
