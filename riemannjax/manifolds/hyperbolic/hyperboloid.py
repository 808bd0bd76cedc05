"""Hyperbolic space: what its models share, and the hyperboloid."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Real, validate
from riemannjax.linalg import vectors
from riemannjax.linalg.matrix_functions.scalar_functions import arcsinhc_sqrt, cosh_sqrt, sinhc_sqrt
from riemannjax.linalg.vectors import dot
from riemannjax.manifolds.array_manifold import SymmetricSpace


class HyperbolicModel(SymmetricSpace):
    """Hyperbolic space of dimension n and radius R = 1/√−curvature, in some coordinates."""

    n: int
    curvature: Real = -1.0

    def __post_init__(self) -> None:
        self._check_sizes("n")
        name = f"{type(self).__name__}: curvature"
        self._set(curvature=validate.required_real(name, self.curvature, below=0))

    @abc.abstractmethod
    def _squared_half_chord(self, x: Array, y: Array) -> Array:
        """sinh²(dist / 2R)."""

    @property
    def dim(self) -> int:
        return self.n

    def _radius(self, like: Array) -> Array:
        return jax.lax.rsqrt(-jnp.asarray(self.curvature, like.dtype))

    def retract(self, x: Array, v: Array) -> Array:
        return self.exp(x, v)

    def squared_dist(self, x: Array, y: Array) -> Array:
        square = self._squared_half_chord(x, y)
        return square * (2 * self._radius(x) * arcsinhc_sqrt(square)) ** 2

    def typical_distance(self, x: Array) -> Real:
        return 2 * self._radius(x)

    @property
    def curvature_bounds(self) -> tuple[Real, Real]:
        return self.curvature, self.curvature


class Hyperbolic(HyperbolicModel):
    """Vectors of length n + 1 with −x₀² + x₁² + … + xₙ² = 1/curvature and x₀ > 0.

    `retract` is `exp`. Round-off grows like the coordinates, that is exponentially with the
    distance from the origin: float32 resolves about 1e-3 at distance 9, float64 at distance 29.

    Args:
        curvature: the sectional curvature, negative. It is a leaf.
    """

    # Minkowski products cancel like x₀². So every method reads the space coordinates alone, and
    # measures tangent vectors after carrying them to the origin, which cancels only like x₀.

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.n + 1,)

    def _time(self, x: Array) -> Array:
        return jnp.sqrt(self._radius(x) ** 2 + dot(x[1:], x[1:]))

    def _point(self, space: Array) -> Array:
        return jnp.append(jnp.sqrt(self._radius(space) ** 2 + dot(space, space)), space)

    def _tangent(self, x: Array, space: Array) -> Array:
        return jnp.append(dot(x[1:], space) / self._time(x), space)

    def _to_origin(self, x: Array, v: Array) -> Array:
        time = self._time(x)
        return v[1:] - x[1:] * (dot(x[1:], v[1:]) / (time * (time + self._radius(x))))

    def _boost(self, x: Array, u: Array) -> Array:
        radius = self._radius(x)
        return u + x[1:] * (dot(x[1:], u) / (radius * (self._time(x) + radius)))

    def _squared_half_chord(self, x: Array, y: Array) -> Array:
        """From the points' places in the Poincaré ball."""
        radius = self._radius(x)
        x_height, y_height = self._time(x) + radius, self._time(y) + radius
        gap = x[1:] / x_height - y[1:] / y_height
        return dot(gap, gap) * x_height * y_height / (4 * radius**2)

    def random_point(self, key: Array) -> Array:
        space = jax.random.normal(key, (self.n,)) / self.n**0.5
        return self._point(self._radius(space) * space)

    def nearest(self, y: Array) -> Array:
        """The point with the space coordinates of y."""
        return self._point(y[1:])

    def defect(self, x: Array) -> Array:
        return jnp.abs(x[0] / self._time(x) - 1)

    def project(self, x: Array, v: Array) -> Array:
        """The projection that is orthogonal in the Minkowski product."""
        along = (dot(x[1:], v[1:]) - self._time(x) * v[0]) / self._radius(x) ** 2
        return self._tangent(x, v[1:] + along * x[1:])

    def to_tangent(self, x: Array, v: Array) -> Array:
        return self._tangent(x, v[1:])

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return dot(self._to_origin(x, u), self._to_origin(x, v))

    def gaussian_tangent(self, key: Array, x: Array) -> Array:
        return self._tangent(x, self._boost(x, vectors.random_normal(key, x[1:])))

    def exp(self, x: Array, v: Array) -> Array:
        square = self.inner(x, v, v) / self._radius(x) ** 2
        return self._point(cosh_sqrt(square) * x[1:] + sinhc_sqrt(square) * v[1:])

    def log(self, x: Array, y: Array) -> Array:
        square = self._squared_half_chord(x, y)
        stretch = arcsinhc_sqrt(square) / jnp.sqrt(1 + square)
        return self._tangent(x, stretch * (y[1:] - x[1:] - 2 * square * x[1:]))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Parallel transport along the geodesic."""
        square = self._squared_half_chord(x, y)
        toward = self._tangent(x, y[1:] - x[1:] - 2 * square * x[1:])
        weight = self.inner(x, toward, v) / (2 * (1 + square) * self._radius(x) ** 2)
        return self._tangent(y, v[1:] + weight * (x[1:] + y[1:]))

    def velocity(self, x: Array, v: Array) -> Array:
        return v

    def acceleration(self, x: Array, v: Array) -> Array:
        return x * (self.inner(x, v, v) / self._radius(x) ** 2)

    def dual_to_tangent(self, x: Array, covector: Array) -> Array:
        space = covector[1:] + x[1:] * (covector[0] / self._time(x))
        return self._tangent(x, space + x[1:] * (dot(x[1:], space) / self._radius(x) ** 2))

    def _whiten(self, x: Array, v: Array) -> Array:
        return jnp.pad(self._to_origin(x, v), (1, 0))

    def _unwhiten(self, x: Array, arrays: Array) -> Array:
        return self._tangent(x, self._boost(x, arrays[1:]))
