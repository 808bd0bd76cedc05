"""Rotation matrices and unitary matrices."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemannjax._base import Real
from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import adjoint, expm, gram, identity_like, matmul, skew
from riemannjax.linalg.matrix_functions.orthonormal import polar, polar_of_step, polish
from riemannjax.linalg.matrix_functions.rotation_log import rotation_log
from riemannjax.linalg.matrix_functions.scalar_functions import sinc_sqrt
from riemannjax.manifolds.array_manifold import SymmetricSpace
from riemannjax.manifolds.frames.stiefel import Frames


def _turn(x: Array, spin: Array, linear: Array, quadratic: Array) -> Array:
    """x·f(spin) for n <= 3, where any function of a skew matrix is a quadratic polynomial."""
    return polish(x + matmul(x, linear * spin + quadratic * matmul(spin, spin)))


class SquareFrames(Frames, SymmetricSpace):
    """A group of n×n matrices with orthonormal columns."""

    n: int

    def __post_init__(self) -> None:
        self._check_sizes("n")
        self._check_retraction("polar", "qr", "exp")

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.n, self.n

    def project(self, x: Array, v: Array) -> Array:
        return matmul(x, skew(gram(x, v)))

    def exp(self, x: Array, v: Array) -> Array:
        return polar_of_step(matmul(x, expm(skew(gram(x, v)))))

    def log(self, x: Array, y: Array) -> Array:
        return matmul(x, rotation_log(identity_like(x) + gram(x, y - x)))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Left translation, which is an isometry."""
        return matmul(y, skew(gram(x, v)))


class SpecialOrthogonal(SquareFrames):
    """n×n rotation matrices, with the metric of the ambient space.

    A tangent vector at x is x times a skew-symmetric matrix. A turn by θ in one plane has length
    θ√2.

    Args:
        retraction: "polar" or "exp", of second order, or "qr", of first order.
    """

    @property
    def dim(self) -> int:
        return self.n * (self.n - 1) // 2

    def random_point(self, key: Array) -> Array:
        q = super().random_point(key)
        return q.at[:, 0].multiply(jnp.sign(jnp.linalg.det(q)))

    def nearest(self, y: Array) -> Array:
        # Where the polar factor is a reflection, flip the direction that y stretches least.
        q = polar(y)
        weakest = jnp.linalg.eigh(lax.stop_gradient(gram(q, y)))[1][:, :1]
        reflects = jnp.linalg.det(lax.stop_gradient(q)) < 0
        return jnp.where(reflects, q - 2 * matmul(q, weakest, weakest.T), q)

    def defect(self, x: Array) -> Array:
        return jnp.where(jnp.linalg.det(x) > 0, super().defect(x), jnp.inf)

    def retract(self, x: Array, v: Array) -> Array:
        if self.n > 3 or self.retraction != "polar":
            # Round-off in a very long step can turn the result into a reflection.
            return self._or_nan(super().retract(x, v))
        spin = skew(gram(x, v))
        square = 1 + vectors.dot(spin, spin) / 2
        secant = jnp.sqrt(square)
        return _turn(x, spin, 1 / secant, 1 / (square + secant))

    def exp(self, x: Array, v: Array) -> Array:
        if self.n > 3:
            return self._or_nan(super().exp(x, v))
        spin = skew(gram(x, v))
        square = vectors.dot(spin, spin) / 2
        return _turn(x, spin, sinc_sqrt(square), sinc_sqrt(square / 4) ** 2 / 2)

    def _from_coordinates(self, x: Array, coordinates: Array) -> Array:
        """The basis turns with x. Each coordinate is a turn in the plane of two of its columns."""
        if self.n == 1:
            return jnp.zeros_like(x)
        upper = np.triu(np.ones((self.n, self.n), int), 1)
        places = np.cumsum(upper).reshape(upper.shape) * upper
        signs = jnp.asarray((upper.T - upper) / 2**0.5, x.dtype)
        return matmul(x, signs * coordinates[np.maximum(places + places.T - 1, 0)])

    @property
    def curvature_bounds(self) -> tuple[Real, Real]:
        return (0.0, 0.0) if self.n < 3 else (0.125, 0.125) if self.n == 3 else (0.0, 0.25)


class Unitary(SquareFrames):
    """Complex n×n matrices with XᴴX = I, with the metric of the ambient space.

    A tangent vector at x is x times a skew-Hermitian matrix. `retraction` is that of
    `SpecialOrthogonal`.

    >>> import riemannjax as rj
    >>> round(float(rj.Unitary(2).dist([[1, 0], [0, 1]], [[1j, 0], [0, 1]])), 4)
    1.5708
    """

    @property
    def _is_complex(self) -> bool:
        return True

    @property
    def dim(self) -> int:
        return self.n**2

    @property
    def curvature_bounds(self) -> tuple[Real, Real]:
        return 0.0, (0.5 if self.n > 1 else 0.0)


def _traceless(a: Array) -> Array:
    return a - jnp.trace(a) / len(a) * identity_like(a)


def _phase(x: Array) -> Array:
    """The angle of the determinant."""
    with jax.default_matmul_precision("highest"):
        return jnp.angle(jnp.linalg.det(x))


def _turned_back(x: Array, angle: Array) -> Array:
    return x * jnp.exp(-1j * angle.astype(x.dtype))


def _with_unit_determinant(unitary: Array) -> Array:
    return _turned_back(unitary, _phase(unitary) / len(unitary))


def _traceless_log(unitary: Array) -> Array:
    """The shortest logarithm of trace 0, for a unitary matrix of determinant 1."""
    n = len(unitary)
    angles, basis = jnp.linalg.eigh(-1j * rotation_log(lax.stop_gradient(unitary)))
    # The angles add up to whole turns. Take each from one of the angles that lean furthest its way.
    turns, places = jnp.round(angles.sum() / (2 * jnp.pi)), jnp.arange(n, dtype=angles.dtype)
    angles -= 2 * jnp.pi * jnp.floor((places + turns) / n)
    value = matmul(1j * basis * angles.astype(basis.dtype)[None, :], adjoint(basis))
    # The derivative of `eigh` is NaN at repeated angles. Centring the angles makes them those of
    # the principal logarithm, which lends its derivative.
    centred = rotation_log(_turned_back(unitary, (angles.max() + angles.min()) / 2))
    return _traceless(skew(value + (centred - lax.stop_gradient(centred))))


class SpecialUnitary(SquareFrames):
    """Complex n×n matrices with XᴴX = I and det X = 1, with the metric of the ambient space.

    A tangent vector at x is x times a skew-Hermitian matrix of trace 0. `retraction` is that of
    `SpecialOrthogonal`. It and `nearest` are those of `Unitary`, followed by the least change of
    phase that makes the determinant 1.

    >>> import riemannjax as rj
    >>> round(float(rj.SpecialUnitary(2).dist([[1, 0], [0, 1]], [[1j, 0], [0, -1j]])), 4)
    2.2214
    """

    @property
    def _is_complex(self) -> bool:
        return True

    @property
    def dim(self) -> int:
        return self.n**2 - 1

    def random_point(self, key: Array) -> Array:
        return _with_unit_determinant(super().random_point(key))

    def nearest(self, y: Array) -> Array:
        return _with_unit_determinant(super().nearest(y))

    def _nearest_if_close(self, y: Array) -> Array:
        return _with_unit_determinant(super()._nearest_if_close(y))

    def defect(self, x: Array) -> Array:
        return jnp.maximum(super().defect(x), jnp.abs(_phase(x)))

    def project(self, x: Array, v: Array) -> Array:
        return matmul(x, _traceless(skew(gram(x, v))))

    def retract(self, x: Array, v: Array) -> Array:
        return _with_unit_determinant(super().retract(x, v))

    def exp(self, x: Array, v: Array) -> Array:
        return _with_unit_determinant(super().exp(x, v))

    def log(self, x: Array, y: Array) -> Array:
        return matmul(x, _traceless_log(identity_like(x) + gram(x, y - x)))

    @property
    def curvature_bounds(self) -> tuple[Real, Real]:
        return (0.5 if self.n == 2 else 0.0), (0.5 if self.n > 1 else 0.0)
