"""Positive definite matrices with a unit diagonal."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Real
from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import Square, gram, identity_like, matmul, sym
from riemannjax.linalg.matrix_functions import spectral
from riemannjax.manifolds.array_manifold import ArrayManifold
from riemannjax.manifolds.definite.spd import SPD
from riemannjax.manifolds.spheres.sphere import Oblique

_RAISED = spectral.ScalarFunction(lambda t: jnp.maximum(t, vectors.epsilon(t) ** 0.5))


def _margin(x: Square) -> Array:
    """The eigenvalue that stands for 0. It keeps x definite in spite of round-off."""
    return 3 * vectors.epsilon(x) * jnp.linalg.norm(lax.stop_gradient(x))


def _with_unit_diagonal(y: Square) -> Square:
    diagonal = jnp.diagonal(y)
    scales = lax.rsqrt(jnp.where(diagonal <= 0, 1, diagonal))
    return jnp.where(jnp.eye(len(y), dtype=bool), 1, sym(scales[:, None] * y * scales[None, :]))


def _with_margin(x: Square) -> Square:
    return x + _margin(x) * (identity_like(x) - x)


def _solve_lyapunov(diagonal: Square, b: Square) -> Square:
    """The z with dz + zd = b, for a matrix d that is diagonal though its derivative is not."""
    entries = jnp.diagonal(lax.stop_gradient(diagonal))
    return lax.custom_linear_solve(
        lambda z: matmul(diagonal, z) + matmul(z, diagonal),
        b,
        lambda _, right: right / (entries[:, None] + entries[None, :]),
        symmetric=True,
    )


@jax.custom_jvp
def _diagonal_root(diagonalized: Square, roots: Array) -> Square:
    """The square root of a diagonalized matrix. Unlike `eigh` it is smooth at equal eigenvalues."""
    # `vmap` must batch the value as it does the derivative.
    return jnp.where(False, diagonalized, jnp.diag(roots))


@_diagonal_root.defjvp
def _diagonal_root_jvp(primals: Any, tangents: Any) -> tuple[Square, Square]:
    root = _diagonal_root(*primals)
    return root, _solve_lyapunov(root, tangents[0])


class _Root(NamedTuple):
    """√X = basis·core·basisᵀ. In this basis its small eigenvalues keep their relative accuracy."""

    basis: Square
    core: Square
    #: basis·core, a factor of X with unit rows.
    factor: Square

    def along_spheres(self, w: Square) -> Square:
        """A velocity of the factor, without what would change the lengths of its rows."""
        rates = jnp.sum(w * self.factor, axis=1) / jnp.sum(self.factor**2, axis=1)
        return w - rates[:, None] * self.factor

    def into_basis(self, a: Square) -> Square:
        return matmul(self.basis.T, a, self.basis)

    def out_of_basis(self, a: Square) -> Square:
        return matmul(self.basis, a, self.basis.T)

    def tangent(self, stretch: Square) -> Square:
        """The tangent part of S√X, for a symmetric S that is given in the basis."""
        return matmul(self.along_spheres(matmul(self.basis, stretch, self.core)), self.basis.T)

    def stretch(self, change: Square) -> Square:
        """The S with SX + XS = change, all in the basis."""
        return _solve_lyapunov(matmul(self.core, self.core), 2 * sym(change)) / 2


@jax.jit
def _root(x: Square) -> _Root:
    eigenvalues, basis = jnp.linalg.eigh(lax.stop_gradient(x))
    # Eigenvalues at the margin are round-off, and their roots would keep the gradient above √ε.
    # With ε in their place it vanishes, and yet tells whether the cost falls away from the face.
    margin = _margin(x)
    roots = jnp.sqrt(
        jnp.where(eigenvalues < 2 * margin, vectors.epsilon(x) ** 2, eigenvalues - margin)
    )
    core = _diagonal_root(matmul(basis.T, sym(x), basis), roots)
    return _Root(basis, core, matmul(basis, core))


class Correlation(ArrayManifold):
    """n×n positive definite matrices with a unit diagonal, with the Bures–Wasserstein metric.

    A tangent vector is a velocity W of the factor √X, whose rows are unit vectors, and the metric
    is tr(UᵀW). X itself changes at the rate `velocity(x, w)` = W√X + √XWᵀ, and `project` turns
    such a rate into a tangent vector.

    Singular matrices are at a finite distance, so solvers converge to minimizers among them too.
    An eigenvalue of 3ε‖X‖, in the Frobenius norm, then stands for 0, so that X stays definite.
    `retract` normalizes the rows of √X + W, which is of second order, and `exp` moves them along
    great circles. There is no `log` or `dist`.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> a = jnp.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])  # indefinite
    >>> x = rj.minimize(lambda x: jnp.sum((x - a) ** 2), rj.Correlation(3), jnp.eye(3)).x
    >>> [round(float(entry), 2) for entry in x[0]]
    [1.0, 0.76, 0.16]
    """

    n: int

    def __post_init__(self) -> None:
        self._check_sizes("n")

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.n, self.n

    @property
    def dim(self) -> int:
        return self.n * (self.n - 1) // 2

    def random_point(self, key: Array) -> Array:
        return _with_unit_diagonal(SPD(self.n).random_point(key))

    def nearest(self, y: Array) -> Array:
        """The symmetric part, scaled to a unit diagonal.

        Unless that is safely definite, its small eigenvalues are raised and it is scaled again.
        """
        y = _with_unit_diagonal(y)
        raised = spectral.matrix_function(_RAISED, y)
        inside = SPD(self.n).contains(lax.stop_gradient(y) - _margin(y) / 2 * identity_like(y))
        return jnp.where(inside, y, _with_margin(_with_unit_diagonal(raised)))

    def defect(self, x: Array) -> Array:
        fixed = lax.stop_gradient(x)
        # A singular matrix is no point, but is close enough for a solve to repair it as a start.
        depth = 2 * vectors.epsilon(x) ** 0.5 + jnp.abs(jnp.linalg.eigvalsh(fixed)[0])
        outside = jnp.where(SPD(self.n).contains(sym(fixed)), 0, depth)
        return jnp.maximum(outside, vectors.max_abs((x - x.T, jnp.diagonal(x) - 1)))

    def project(self, x: Array, v: Array) -> Array:
        """The tangent vector whose `velocity` is nearest to v in the metric."""
        root = _root(x)
        return root.tangent(root.stretch(root.into_basis(v)))

    def to_tangent(self, x: Array, v: Array) -> Array:
        root = _root(x)
        return root.tangent(root.stretch(2 * matmul(root.into_basis(v), root.core)))

    def _moved(self, x: Array, root: _Root, step: Array) -> Array:
        """The point of factor + step. Adding to x is more accurate than multiplying out."""
        bare = x - _margin(x) * identity_like(x)
        null = jnp.diagonal(root.core) < 2 * vectors.epsilon(x)
        roundoff = jnp.where(null[:, None] & null[None, :], root.into_basis(bare), 0)
        change = matmul(step, (2 * root.factor + step).T) - root.out_of_basis(roundoff)
        return self._or_nan(_with_margin(_with_unit_diagonal(bare + change)))

    def retract(self, x: Array, v: Array) -> Array:
        root = _root(x)
        return self._moved(x, root, matmul(v, root.basis))

    def exp(self, x: Array, v: Array) -> Array:
        root = _root(x)
        end = Oblique(self.n, self.n).exp(root.factor, matmul(v, root.basis))
        return self._moved(x, root, end - root.factor)

    def velocity(self, x: Array, v: Array) -> Array:
        root = _root(x)
        return 2 * sym(matmul(root.along_spheres(matmul(v, root.basis)), root.factor.T))

    def acceleration(self, x: Array, v: Array) -> Array:
        return 2 * (gram(v.T, v.T) - sym(jnp.sum(v**2, axis=1, keepdims=True) * x))

    def typical_distance(self, x: Array) -> Real:
        return math.sqrt(self.n)

    @property
    def _factors_points(self) -> bool:
        return True

    @property
    def _has_faces(self) -> bool:
        return True

    _has_curved_faces = _has_faces

    def _kept_inside(self, x: Array, shift: Array) -> Array:
        root = _root(x)
        eigenvalues = jnp.diagonal(root.core) ** 2
        room = (eigenvalues[:, None] + eigenvalues[None, :]) / (4 * self.n)
        return root.out_of_basis(jnp.clip(root.into_basis(shift), -room, room))

    def _to_interior(self, x: Array) -> Array:
        return (identity_like(x) - x) / 2

    def _inward(self, x: Array, grad: Array) -> Array:
        """The directions in which x is nearly singular, weighted by how fast the cost falls."""
        root = _root(x)
        small = jnp.diagonal(root.core) ** 2 < 1e-3
        slopes = _solve_lyapunov(root.core, sym(root.into_basis(grad)))
        rates, directions = jnp.linalg.eigh(jnp.where(small[:, None] & small[None, :], slopes, 0))
        falls = jnp.maximum(-rates, 0)
        weights = falls * vectors.reciprocal(jnp.max(falls))
        return root.out_of_basis(matmul(directions * weights[None, :], directions.T))
