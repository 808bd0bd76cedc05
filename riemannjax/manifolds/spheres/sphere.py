"""Unit vectors, and matrices whose rows are unit vectors."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Operator, Real, static
from riemannjax.linalg import vectors
from riemannjax.linalg.matrix_functions.scalar_functions import (
    angle_over_sine,
    arcsinc_sqrt,
    cos_sqrt,
    sinc_sqrt,
)
from riemannjax.manifolds.array_manifold import SymmetricSpace
from riemannjax.manifolds.linear_image import LinearImage


def _dots(u: Array, v: Array) -> Array:
    products = (jnp.conj(u) * v).real
    if u.ndim == 2 and vectors.FUSED_SUM < u.shape[1] <= 1024:
        return vectors.sum_by_product(products)[:, None]
    return jnp.sum(products, axis=-1, keepdims=True)


def _normalized(y: Array) -> Array:
    return y * lax.rsqrt(_dots(y, y))


def _squared_angles(x: Array, y: Array) -> Array:
    """From the chords to y and to −y: arccos⟨x, y⟩ loses half the digits at both ends."""
    to_y, to_antipode = _dots(y - x, y - x), _dots(y + x, y + x)
    acute = to_y <= to_antipode
    shorter = jnp.where(acute, to_y, to_antipode)
    ratio = arcsinc_sqrt(shorter / 4)
    return jnp.where(acute, shorter * ratio**2, (jnp.pi - vectors.safe_sqrt(shorter) * ratio) ** 2)


class UnitRows(SymmetricSpace):
    """A product of spheres, one along the last axis for each index of the others."""

    retraction: str = static(default="polar", kw_only=True)

    @property
    def _rows(self) -> int:
        return math.prod(self._shape[:-1])

    @property
    def dim(self) -> int:
        return self._rows * (self._shape[-1] * self._reals_per_entry - 1)

    def nearest(self, y: Array) -> Array:
        size = lax.stop_gradient(jnp.max(jnp.abs(y), axis=-1, keepdims=True))
        first_axis = jnp.zeros(y.shape[-1], y.dtype).at[0].set(1)
        return _normalized(jnp.where(size == 0, first_axis, y * vectors.reciprocal(size)))

    def _nearest_if_close(self, y: Array) -> Array:
        return self.nearest(y) if self._has_own_nearest else _normalized(y)

    def defect(self, x: Array) -> Array:
        return jnp.max(jnp.abs(jnp.sqrt(_dots(x, x)) - 1))

    def project(self, x: Array, v: Array) -> Array:
        return v - x * _dots(x, v)

    def retract(self, x: Array, v: Array) -> Array:
        if self.retraction == "exp":
            return self.exp(x, v)
        y = x + v
        square = _dots(y, y)
        # A square that overflows would give the zero vector, which a cost may well prefer.
        return y * jnp.where(jnp.isfinite(square), lax.rsqrt(square), jnp.nan)

    def exp(self, x: Array, v: Array) -> Array:
        square = _dots(v, v)
        return _normalized(x * cos_sqrt(square) + v * sinc_sqrt(square))

    def _farthest_axis(self, x: Array) -> Array:
        """The coordinate axis with the longest projection onto the tangent space."""
        return jax.nn.one_hot(jnp.argmin(jnp.abs(x), axis=-1), x.shape[-1], dtype=x.dtype)

    def log(self, x: Array, y: Array) -> Array:
        cosine = _dots(x, y)
        acute = cosine >= 0
        chord = self.project(x, jnp.where(acute, y - x, y + x))
        # Every direction leads to the antipode.
        spare = 1j * x if self._is_complex else self._farthest_axis(x)
        vanishes = _dots(chord, chord) <= vectors.epsilon(x) ** 2
        heading = self.project(x, jnp.where(vanishes, spare, chord))
        stretch = vectors.safe_sqrt(
            _squared_angles(x, y) * vectors.reciprocal(_dots(heading, heading))
        )
        return jnp.where(acute, chord * angle_over_sine(jnp.abs(cosine)), heading * stretch)

    def squared_dist(self, x: Array, y: Array) -> Array:
        return jnp.sum(_squared_angles(x, y))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Parallel transport along the shortest geodesic; a projection at the antipode."""
        middle = x + y
        square = _dots(middle, middle)
        weight = vectors.reciprocal(jnp.where(square > vectors.epsilon(x), square, 0))
        return self.project(y, v - middle * (2 * weight * _dots(middle, v)))

    def acceleration(self, x: Array, v: Array) -> Array:
        return -x * _dots(v, v)

    def _curvature_term(self, x: Array, ambient: Array) -> Operator:
        if type(self).acceleration is not UnitRows.acceleration:
            return super()._curvature_term(x, ambient)
        multipliers = -_dots(x, ambient).astype(x.dtype)
        return lambda v: multipliers * v

    def typical_distance(self, x: Array) -> Real:
        return math.sqrt(self._rows)

    @property
    def curvature_bounds(self) -> tuple[Real, Real]:
        return (1.0 if self._rows == 1 else 0.0), 1.0


class Sphere(UnitRows):
    """Unit vectors of length n.

    Args:
        field: `float` or `complex`.
        retraction: "polar", which normalizes x + v, or "exp". Both are of second order.
    """

    n: int
    field: type = static(default=float, kw_only=True)

    def __post_init__(self) -> None:
        self._check_sizes("n")
        self._check_retraction("polar", "exp")

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.n,)


class Oblique(UnitRows):
    """n×p matrices whose rows have unit length. The keywords are those of `Sphere`."""

    n: int
    p: int
    field: type = static(default=float, kw_only=True)

    def __post_init__(self) -> None:
        self._check_sizes("n", "p")
        self._check_retraction("polar", "exp")

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.n, self.p


class ComplexCircle(LinearImage):
    """Complex vectors of length n with |xᵢ| = 1: a flat torus. `retraction` is that of `Sphere`.

    >>> import riemannjax as rj
    >>> round(float(rj.ComplexCircle(2).dist([1, 1], [1, -1])), 4)
    3.1416
    """

    n: int
    retraction: str = static(default="polar", kw_only=True)

    def __post_init__(self) -> None:
        self._check_sizes("n")
        self._check_retraction("polar", "exp")

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.n,)

    @property
    def _is_complex(self) -> bool:
        return True

    @property
    def _model(self) -> Oblique:
        return Oblique(self.n, 1, field=complex, retraction=self.retraction)

    def _to_model(self, a: Array) -> Array:
        return a[:, None]

    def _from_model(self, a: Array) -> Array:
        return a[:, 0]

    def log(self, x: Array, y: Array) -> Array:
        return self._through(self._model.log, x, y)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Parallel transport, which on a torus is the same along every path."""
        return 1j * y * (jnp.conj(x) * v).imag.astype(y.dtype)

    @property
    def curvature_bounds(self) -> tuple[Real, Real]:
        return 0.0, 0.0

    @property
    def curvature_derivative_bound(self) -> Real:
        return 0.0
