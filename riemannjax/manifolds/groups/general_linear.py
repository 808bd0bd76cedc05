"""Invertible matrices."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Real
from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import expm, gram, identity_like, matmul, skew, sym, thin_svd
from riemannjax.linalg.matrix_functions.inverse import inverse
from riemannjax.linalg.matrix_functions.orthonormal import q_factor
from riemannjax.manifolds.array_manifold import ArrayManifold

# A matrix counts as singular if rounding its entries can change its determinant by this share.
_MOST_BLUR = 0.1


class GeneralLinear(ArrayManifold):
    """Invertible real n×n matrices, with the right-invariant metric.

    A tangent vector at W is a relative change: the matrix E stands for the velocity EW, and has
    length ‖E‖. So a cost with Euclidean gradient G has the gradient GWᵀ, which is the relative
    gradient of independent component analysis, and `transport` leaves E as it is.

    `retract` is of second order. It multiplies W by a polynomial in E and Eᵀ whose singular values
    are at least ½, so the determinant keeps its sign. There is no `log` or `dist`.

    >>> import jax.numpy as jnp, riemannjax as rj
    >>> log_volume = lambda w: jnp.linalg.slogdet(w)[1]
    >>> rj.grad(log_volume, rj.GeneralLinear(2))([[2, 0], [0, 8]]).tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """

    n: int

    def __post_init__(self) -> None:
        self._check_sizes("n")

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.n, self.n

    @property
    def dim(self) -> int:
        return self.n**2

    def random_point(self, key: Array) -> Array:
        """A well-conditioned matrix, with a determinant of either sign."""
        frame, step = jax.vmap(self._gaussian)(jax.random.split(key))
        return self.retract(q_factor(frame), step / math.sqrt(8 * self.n))

    def nearest(self, y: Array) -> Array:
        """y itself. If it is singular, its small singular values are raised."""
        left, values, right = thin_svd(lax.stop_gradient(y))
        floor = jnp.where(values[0] > 0, values[0], 1) * vectors.epsilon(y) ** 0.5
        raised = matmul(left * jnp.maximum(values, floor)[None, :], right)
        return jnp.where(self.contains(y), y, raised)

    def _nearest_if_close(self, y: Array) -> Array:
        return self.nearest(y) if self._has_own_nearest else y

    def defect(self, x: Array) -> Array:
        # Unlike the condition number, this measure ignores the units of the rows and columns.
        x = lax.stop_gradient(x)
        blur = vectors.epsilon(x) * vectors.dot(jnp.abs(inverse(x).T), jnp.abs(x))
        return jnp.where(blur < _MOST_BLUR, jnp.zeros_like(blur), jnp.inf)

    def project(self, x: Array, v: Array) -> Array:
        """The relative change vx⁻¹ that has the velocity v."""
        return jnp.linalg.solve(x.T, v.T).T

    def to_tangent(self, x: Array, v: Array) -> Array:
        return v

    def velocity(self, x: Array, v: Array) -> Array:
        return matmul(v, x)

    def acceleration(self, x: Array, v: Array) -> Array:
        return matmul(matmul(v, v + v.T) - gram(v, v), x)

    def retract(self, x: Array, v: Array) -> Array:
        # I + A + A²/2 has singular values of at least ½ for a symmetric A, and 1 for a skew one.
        # Splitting the turn as 3/2 and −1/2 gives the product the geodesic's acceleration.
        parts = 1.5 * skew(v), sym(v), -0.5 * skew(v)
        factors = (identity_like(x) + a + matmul(a, a) / 2 for a in parts)
        return self._moved(x, *factors)

    def exp(self, x: Array, v: Array) -> Array:
        """The geodesic, which differs from the group's own curve unless v commutes with vᵀ."""
        return self._moved(x, expm(v - v.T), expm(v.T))

    def _moved(self, x: Array, *factors: Array) -> Array:
        """The factors times x, or NaN if round-off in a long step has flipped the determinant."""
        y = matmul(*factors, x)
        before, after = (jnp.linalg.slogdet(lax.stop_gradient(a))[0] for a in (x, y))
        return self._or_nan(jnp.where(before == after, y, jnp.nan))

    def _from_coordinates(self, x: Array, coordinates: Array) -> Array:
        return coordinates.reshape(self._shape)

    def _pure_numbers(self, x: Array) -> Array:
        # The diagonal scales each row. The other entries mix the units of two rows.
        return jnp.eye(self.n, dtype=bool)

    def typical_distance(self, x: Array) -> Real:
        # A change of each row by half of itself.
        return max(1.0, math.sqrt(self.n) / 2)


class UpToRowSizes(GeneralLinear):
    """For a cost that ignores the size of each row: relative changes have a diagonal of 0."""

    _from_coordinates = ArrayManifold._from_coordinates

    @property
    def dim(self) -> int:
        return self.n * (self.n - 1)

    def project(self, x: Array, v: Array) -> Array:
        return self.to_tangent(x, super().project(x, v))

    def to_tangent(self, x: Array, v: Array) -> Array:
        return jnp.where(jnp.eye(self.n, dtype=bool), 0, v)
