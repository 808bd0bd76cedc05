"""Hyperbolic space as a ball."""

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax.linalg import vectors
from riemannjax.linalg.matrix_functions.scalar_functions import arcsinhc_sqrt, cosh_sqrt, sinhc_sqrt
from riemannjax.linalg.vectors import dot
from riemannjax.manifolds.hyperbolic.hyperboloid import HyperbolicModel


class PoincareBall(HyperbolicModel):
    """Vectors of length n with c‖x‖² < 1, for c = −curvature. The metric is 4⟨u, v⟩/(1 − c‖x‖²)².

    `retract` is `exp`. Points crowd at the rim: at curvature −1, float32 ends at distance 17 from
    the origin and float64 at distance 37. A step beyond that gives NaN. `rj.hyperbolic` and
    the optimizers of `rj.optim` stop short of the rim instead.

    Args:
        curvature: the sectional curvature, negative. It is a leaf.

    >>> import riemannjax as rj
    >>> round(float(rj.PoincareBall(2).dist([0, 0], [0.5, 0])), 4)  # log 3
    1.0986
    """

    # Möbius sums are written in differences and sums of squares, which do not cancel at the rim.

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.n,)

    def _dot(self, u: Array, v: Array) -> Array:
        """The Euclidean product in units of the ball's radius."""
        return -jnp.asarray(self.curvature, u.dtype) * dot(u, v)

    def _room(self, x: Array) -> Array:
        return 1 - self._dot(x, x)

    def _squared_half_chord(self, x: Array, y: Array) -> Array:
        return self._dot(y - x, y - x) / (self._room(x) * self._room(y))

    def random_point(self, key: Array) -> Array:
        space = jax.random.normal(key, (self.n,)) / self.n**0.5
        return self._radius(space) * space / (1 + jnp.sqrt(1 + dot(space, space)))

    def nearest(self, y: Array) -> Array:
        """y if it is inside the ball; else the point just inside the rim in its direction."""
        reach = self._radius(y) * (1 - vectors.epsilon(y) ** 0.5)
        inside = self._room(y) > 0
        return y * jnp.where(inside, 1, reach / jnp.where(inside, 1, vectors.norm(y)))

    def defect(self, x: Array) -> Array:
        inside = (self._room(x) > 0) & jnp.isfinite(self._radius(x))
        return jnp.where(inside, jnp.zeros((), x.dtype), jnp.inf)

    def project(self, x: Array, v: Array) -> Array:
        return v

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return 4 * dot(u, v) / self._room(x) ** 2

    def gaussian_tangent(self, key: Array, x: Array) -> Array:
        return vectors.random_normal(key, x) * (self._room(x) / 2)

    def _mobius_sum(self, x: Array, y: Array, y_room: Array) -> Array:
        room = self._room(x)
        weight = room / (self._dot(x + y, x + y) + room * y_room)
        return x + weight * (y + self._dot(y, y) * x)

    def _geodesic_end(self, x: Array, v: Array) -> Array:
        room = self._room(x)
        square = self._dot(v, v) / room**2
        secant = 1 / cosh_sqrt(square)
        return self._mobius_sum(x, v * (sinhc_sqrt(square) * secant / room), secant**2)

    def _toward(self, x: Array, y: Array) -> Array:
        """The direction from x to y, with the Euclidean length R·sinh(dist / R) / 2."""
        return (y - x) / self._room(y) - self._squared_half_chord(x, y) * x

    def exp(self, x: Array, v: Array) -> Array:
        return self._or_nan(self._geodesic_end(x, v))

    def log(self, x: Array, y: Array) -> Array:
        square = self._squared_half_chord(x, y)
        return self._room(x) * arcsinhc_sqrt(square) / jnp.sqrt(1 + square) * self._toward(x, y)

    def _turned(self, x: Array, y: Array, v: Array) -> Array:
        gap, here, there = y - x, self._room(x), self._room(y)
        square = self._dot(gap, gap)

        def spin(u: Array) -> Array:
            return gap * self._dot(x, u) - x * self._dot(gap, u)

        turn = 2 * spin(spin(v)) - (here + there + square) * spin(v)
        return v + turn / (square + here * there)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Parallel transport along the geodesic: a turn in the plane of x and y, and a scaling."""
        return self._turned(x, y, v) * (self._room(y) / self._room(x))

    def acceleration(self, x: Array, v: Array) -> Array:
        return (2 * self._dot(v, v) * x - 4 * self._dot(x, v) * v) / self._room(x)

    def dual_to_tangent(self, x: Array, covector: Array) -> Array:
        return covector * (self._room(x) / 2) ** 2
