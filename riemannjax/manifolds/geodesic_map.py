"""The gnomonic and Beltrami–Klein maps, which turn geodesics into straight lines.

Both send a point at distance d from a centre to the tangent vector there that points at it and has
length tan(√K·d)/√K, where K is the curvature. For K < 0 that is tanh(√−K·d)/√−K, and for K = 0, d.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Point, Real, Tangent, validate
from riemannjax.linalg import vectors
from riemannjax.manifolds.manifold import Manifold


def constant_curvature(manifold: Manifold) -> Real:
    """The manifold's curvature, or an error if it varies."""
    lower, upper = manifold.curvature_bounds
    traced = validate.is_traced((lower, upper))
    if lower is upper or (not traced and float(lower) == float(upper)):
        return lower
    found = "unequal bounds" if traced else f"curvatures from {float(lower):g} to {float(upper):g}"
    raise ValueError(
        "A geodesic map needs constant curvature, as on Sphere or Hyperbolic, but "
        f"{type(manifold).__name__} has {found}. RAGD needs only exp and log."
    )


def tan_ratio(square: Array) -> Array:
    """tan θ / θ as a function of θ², which is tanh |θ| / |θ| where that is negative."""
    small = jnp.abs(square) < 1e-8
    angle = jnp.sqrt(jnp.where(small, 1, jnp.abs(square)))
    ratio = jnp.where(square > 0, jnp.tan(angle), jnp.tanh(angle)) / angle
    return jnp.where(small, 1 + square / 3, ratio)


def _arctan_ratio(square: Array) -> Array:
    """The same for arctan, with an accurate derivative near 0."""
    small = jnp.abs(square) < 0.01
    series = jnp.polyval(
        jnp.array([1 / (2 * k + 1) for k in range(8, -1, -1)], square.dtype),
        -jnp.where(small, square, 0),
    )
    size = jnp.sqrt(jnp.where(small, 0.25, jnp.abs(square)))
    angle = jnp.where(square > 0, jnp.arctan(size), jnp.arctanh(jnp.where(square > 0, 0, size)))
    return jnp.where(small, series, angle / size)


class GeodesicMap(NamedTuple):
    """The map about one centre. Flat coordinates are tangent vectors there, under its metric."""

    manifold: Manifold
    centre: Point

    @property
    def curvature(self) -> Array:
        return jnp.asarray(constant_curvature(self.manifold), vectors.real_dtype(self.centre))

    def inner(self, u: Tangent, v: Tangent) -> Array:
        return self.manifold.inner(self.centre, u, v)

    def norm(self, u: Tangent) -> Array:
        return self.manifold.norm(self.centre, u)

    def flat_radius(self, radius: Array) -> Array:
        """The radius of the image of the geodesic ball about the centre, (30)."""
        return radius * tan_ratio(self.curvature * radius**2)

    def to_flat(self, x: Point) -> Tangent:
        v = self.manifold.log(self.centre, x)
        return vectors.scale(tan_ratio(self.curvature * self.inner(v, v)), v)

    def to_point(self, u: Tangent) -> Point:
        v = vectors.scale(_arctan_ratio(self.curvature * self.inner(u, u)), u)
        return self.manifold.exp(self.centre, v)

    def flat_gradient(self, u: Tangent, grad: Tangent) -> Tangent:
        """The gradient of f∘to_point at u, from the Riemannian gradient of f at that point."""
        manifold, x = self.manifold, jax.lax.stop_gradient(self.to_point(u))

        def linearized(u: Tangent) -> Array:
            return manifold.inner(x, grad, manifold.project(x, self.to_point(u)))

        raised = manifold.dual_to_tangent(self.centre, vectors.gradient_of(linearized)(u))
        return manifold.to_tangent(self.centre, raised)


class Distortion(NamedTuple):
    """What the map of a ball does to a geodesically convex, smooth cost."""

    #: γₙ and γₚ. The slope on the manifold over the flat slope lies between γₚ and 1/γₙ.
    downhill: Array
    uphill: Array
    #: L̃/L.
    smoothness: Array


def distortion(curvature: Array, radius: Array) -> Distortion:
    """The constants that close Appendices C.4 and C.5, rescaled as in Remark C.1."""
    angle, spherical = jnp.sqrt(jnp.abs(curvature)) * radius, curvature > 0
    cos, cosh = jnp.cos(angle), jnp.cosh(angle)
    inflation = 44**0.5 * jnp.maximum(1, angle) * jnp.where(spherical, 1, cosh**4)
    return Distortion(
        downhill=jnp.where(spherical, cos**3, cosh**-2),
        uphill=jnp.where(spherical, cos**2, cosh**-3),
        smoothness=jnp.where(curvature == 0, 1, inflation),
    )
