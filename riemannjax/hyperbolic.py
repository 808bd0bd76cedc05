"""Functions for layers in hyperbolic space.

Points lie in `PoincareBall(n, curvature)` along the last axis, and leading axes broadcast. The
curvature is one negative number, and may be trained. At curvature −1, results stay within a
distance of 12.5 from the origin in float32, and 32.6 in float64. An argument on or beyond the rim
counts as a point just inside it. See Ganea, Bécigneul and Hofmann, "Hyperbolic neural networks".
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from riemannjax._base import Real, validate
from riemannjax._base.sharding import over_leading_axes
from riemannjax.manifolds.hyperbolic.bounded import BoundedBall

__all__ = [
    "dist",
    "exp0",
    "hyperplane_dist",
    "log0",
    "midpoint",
    "mobius_add",
    "mobius_matvec",
    "to_ball",
    "to_hyperboloid",
]


def _vectors(**given: Any) -> list[Array]:
    """Real arrays in one precision, whose last axes agree."""
    arrays = validate.float_arrays(**given)
    lengths = {array.shape[-1:] for array in arrays}
    if len(lengths) > 1 or lengths & {(), (0,)} or any(map(jnp.iscomplexobj, arrays)):
        found = " and ".join(jax.typeof(array).str_short() for array in arrays)
        raise ValueError(
            f"Expected real vectors of one length in the last axis of {' and '.join(given)}, got "
            f"{found}."
        )
    return arrays


def _ball(x: Array, curvature: Real) -> BoundedBall:
    return BoundedBall(x.shape[-1], validate.required_real("curvature", curvature, below=0))


def _accepted(ball: BoundedBall, x: Array) -> Array:
    return over_leading_axes(BoundedBall.accepted, "(n)->(n)", ball, x)


def mobius_add(x: ArrayLike, y: ArrayLike, *, curvature: Real = -1.0) -> Array:
    """x ⊕ y: where y goes when the origin is carried to x. It adds a bias y to the features x.

    >>> import riemannjax as rj
    >>> round(float(rj.hyperbolic.mobius_add([0.5, 0], [0.5, 0])[0]), 4)  # as speeds add
    0.8
    """
    x, y = _vectors(x=x, y=y)
    ball = _ball(x, curvature)
    return over_leading_axes(
        BoundedBall.add, "(n),(n)->(n)", ball, _accepted(ball, x), _accepted(ball, y)
    )


def mobius_matvec(m: ArrayLike, x: ArrayLike, *, curvature: Real = -1.0) -> Array:
    """exp0(m·log0(x)), for m of shape (..., outputs, inputs)."""
    m, x = _vectors(m=m, x=x)
    if m.ndim < 2:
        raise ValueError(f"m must have shape (..., outputs, {x.shape[-1]}), got {m.shape}.")
    v = log0(x, curvature=curvature)
    image = jnp.einsum("...ij,...j->...i", m, v, precision=lax.Precision.HIGHEST)
    return exp0(image, curvature=curvature)


def exp0(v: ArrayLike, *, curvature: Real = -1.0) -> Array:
    """The point at distance 2‖v‖ from the origin, along v. It takes Euclidean features to the ball.

    >>> import riemannjax as rj
    >>> bool(rj.PoincareBall(2).contains(rj.hyperbolic.exp0([60.0, 80.0])))
    True
    """
    (v,) = _vectors(v=v)
    origin = jnp.zeros(v.shape[-1], v.dtype)
    return over_leading_axes(BoundedBall.exp, "(n),(n)->(n)", _ball(v, curvature), origin, v)


def log0(x: ArrayLike, *, curvature: Real = -1.0) -> Array:
    """The inverse of `exp0`."""
    (x,) = _vectors(x=x)
    ball, origin = _ball(x, curvature), jnp.zeros(x.shape[-1], x.dtype)
    return over_leading_axes(BoundedBall.log, "(n),(n)->(n)", ball, origin, _accepted(ball, x))


def dist(x: ArrayLike, y: ArrayLike, *, curvature: Real = -1.0) -> Array:
    """The geodesic distance. Its derivative at x = y is 0."""
    x, y = _vectors(x=x, y=y)
    ball = _ball(x, curvature)
    return over_leading_axes(
        BoundedBall.dist, "(n),(n)->()", ball, _accepted(ball, x), _accepted(ball, y)
    )


def hyperplane_dist(
    x: ArrayLike,
    point: ArrayLike,
    normal: ArrayLike,
    *,
    curvature: Real = -1.0,
    signed: bool = False,
) -> Array:
    """The distance from x to the hyperplane that passes through `point`, across `normal`.

    Args:
        normal: a tangent vector at `point`. Its length does not matter, but 0 gives the distance 0.
        signed: make the distance negative on the side that `normal` points away from, as a
            classifier needs.
    """
    x, point, normal = _vectors(x=x, point=point, normal=normal)
    ball = _ball(x, curvature)
    x, point = _accepted(ball, x), _accepted(ball, point)
    found = over_leading_axes(BoundedBall.signed_dist, "(n),(n),(n)->()", ball, x, point, normal)
    return found if signed else jnp.abs(found)


def midpoint(
    points: ArrayLike, weights: ArrayLike | None = None, *, curvature: Real = -1.0
) -> Array:
    """The Einstein midpoint: a mean in closed form, for pooling and attention.

    It minimizes Σ wᵢ·cosh dist(x, pᵢ) at curvature −1. For two points of equal weight it halves
    their geodesic.

    Args:
        points: of shape (..., count, n).
        weights: of shape (..., count), none negative and not all 0. By default they are equal.
            Traced weights that break this rule give NaN.
    """
    (points,) = _vectors(points=points)
    if points.ndim < 2:
        raise ValueError(f"points must have shape (..., count, n), got {points.shape}.")
    ball = _ball(points, curvature)
    shares = validate.shares(weights, points.shape[-2], points.dtype)
    return over_leading_axes(
        BoundedBall.midpoint, "(k,n),(k)->(n)", ball, _accepted(ball, points), shares
    )


def to_hyperboloid(x: ArrayLike, *, curvature: Real = -1.0) -> Array:
    """The same point in `Hyperbolic(n, curvature)`: n + 1 coordinates, with time first."""
    (x,) = _vectors(x=x)
    ball = _ball(x, curvature)
    return over_leading_axes(BoundedBall.to_hyperboloid, "(n)->(m)", ball, _accepted(ball, x))


def to_ball(x: ArrayLike, *, curvature: Real = -1.0) -> Array:
    """The inverse of `to_hyperboloid`. It reads the space coordinates alone."""
    (x,) = _vectors(x=x)
    if x.shape[-1] < 2:
        raise ValueError(f"x must have shape (..., n + 1) with n >= 1, got {x.shape}.")
    return over_leading_axes(
        BoundedBall.from_hyperboloid, "(m)->(n)", _ball(x[..., 1:], curvature), x
    )
