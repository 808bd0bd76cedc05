"""Hyperbolic space for training, whose points stay where their precision can hold them.

A solver gets NaN for a step that goes too far, and shortens it. A layer or an optimizer cannot try
again, so here such a step ends at the greatest distance from the origin that is still safe.
"""

import math

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Real
from riemannjax.linalg import vectors
from riemannjax.linalg.matrix_functions.scalar_functions import cosh_sqrt, sinhc_sqrt
from riemannjax.linalg.vectors import dot
from riemannjax.manifolds.hyperbolic.hyperboloid import Hyperbolic
from riemannjax.manifolds.hyperbolic.poincare import PoincareBall

# Results stay this many epsilons inside the unit ball. There, rounding moves a point by about 0.01.
_MARGIN = 64


def _reach(like: Array) -> float:
    """The greatest distance from the origin at curvature −1: 12.5 in float32, 32.6 in float64."""
    return 2 * math.atanh(1 - _MARGIN * vectors.epsilon(like))


def _at_most(limit: Real, v: Array) -> Array:
    """v, cut to a Euclidean length. It may be so long that its square overflows."""
    return v / jnp.maximum(1, vectors.norm(v) / limit)


class BoundedBall(PoincareBall):
    """The ball, with the operations of `rj.hyperbolic`."""

    def _inside(self, x: Array, margin: float = _MARGIN) -> Array:
        most = (1 - margin * vectors.epsilon(x)) ** 2
        return x * (1 / jnp.sqrt(jnp.maximum(1, self._dot(x, x) / most)))

    def accepted(self, x: Array) -> Array:
        """An argument, moved in from the rim. No result comes so close, since the move would cut
        off the gradient that leads back."""
        return self._inside(x, _MARGIN / 4)

    def exp(self, x: Array, v: Array) -> Array:
        # A step longer than twice the reach would end beyond it too, and could overflow on the way.
        longest = _reach(x) * self._radius(x) * self._room(x)
        return self._inside(self._geodesic_end(x, _at_most(longest, v)))

    def add(self, x: Array, y: Array) -> Array:
        """The Möbius sum."""
        return self._inside(self._mobius_sum(x, y, self._room(y)))

    def signed_dist(self, x: Array, point: Array, normal: Array) -> Array:
        """From x to the hyperplane through `point`, positive on the side of `normal`."""
        # Scaled first, or the derivative of a tiny normal's reciprocal would overflow.
        normal = normal * vectors.reciprocal(vectors.max_abs(normal))
        unit, radius = normal * vectors.reciprocal(vectors.norm(normal)), self._radius(x)
        return radius * jnp.arcsinh(2 * dot(self._toward(point, x), unit) / radius)

    def midpoint(self, points: Array, shares: Array) -> Array:
        """The mean of the points on the hyperboloid, scaled back onto it."""
        pulls = shares / jnp.vectorize(self._room, signature="(n)->()")(points)
        total = pulls.sum()
        centre = jnp.sum(pulls[:, None] * points, axis=0) / total
        # The mean's Minkowski length would cancel near the rim. In terms of a variance it does not.
        gaps = points - centre[None]
        length = jnp.sqrt(1 + 4 * total * self._dot(pulls[:, None] * gaps, gaps))
        return self._inside(centre * (2 * total / (2 * total - 1 + length)))

    def to_hyperboloid(self, x: Array) -> Array:
        return Hyperbolic(self.n, self.curvature).nearest(jnp.pad(2 * x / self._room(x), (1, 0)))

    def from_hyperboloid(self, x: Array) -> Array:
        radius = self._radius(x)
        return self._inside(x[1:] * (radius / (radius + jnp.hypot(radius, vectors.norm(x[1:])))))

    def turned_on_hyperboloid(self, x: Array, y: Array, u: Array) -> Array:
        """Parallel transport between two points of the hyperboloid, in orthonormal coordinates."""
        return self._turned(self.from_hyperboloid(x), self.from_hyperboloid(y), u)


class BoundedHyperboloid(Hyperbolic):
    """The hyperboloid, out to the same distance as the ball.

    Its usual formulas cancel on a long step inward from far out, so these borrow the ball's.
    """

    def exp(self, x: Array, v: Array) -> Array:
        radius, reach, height = self._radius(x), _reach(x), self._time(x) + self._radius(x)
        u = _at_most(2 * reach, self._to_origin(x, v) / radius)
        # The boost by x of exp(0, u), with the factor of x written as a sum of squares.
        half_cosh, half_sinh = cosh_sqrt(dot(u, u) / 4), sinhc_sqrt(dot(u, u) / 4) * u / 2
        joined = half_cosh * x[1:] / height + half_sinh
        factor = dot(joined, joined) + half_cosh**2 * 2 * radius / height
        space = factor * x[1:] + 2 * radius * half_cosh * half_sinh
        return self._point(_at_most(radius * math.sinh(reach), space))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        u = BoundedBall(self.n, self.curvature).turned_on_hyperboloid(x, y, self._to_origin(x, v))
        return self._tangent(y, self._boost(y, u))
