"""The check of a hand-written manifold."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Point, Tangent, validate
from riemannjax.checks.taylor import Check, fit_slope, tolerance
from riemannjax.linalg import vectors
from riemannjax.manifolds import geodesic_polynomial
from riemannjax.manifolds.manifold import Manifold, MissingOperationError

# Above this many entries the projection's matrix is too large to take its trace.
_MAX_DENSE_SIZE = 2000


def check_manifold(manifold: Manifold, *, key: Array) -> Check:
    """Test a manifold's methods against each other at a random point.

    The slope is that of the gap between the retraction and the geodesic: 3 for a retraction of
    second order, and 2, which is enough to pass, for one of first order.
    """
    x, v, facts = _facts(manifold, validate.random_key(key))

    def remainder(t: Array) -> Array:
        step = vectors.scale(t, v)
        gap = vectors.subtract(manifold.retract(x, step), geodesic_polynomial(manifold, x, step))
        return vectors.norm(gap)

    return fit_slope(
        remainder,
        length=manifold.typical_distance(x),
        scale=vectors.norm(x),
        expected=2,
        name="retraction",
        failures=[fault for fault, holds in facts.items() if not holds],
    )


@jax.jit
def _facts(manifold: Manifold, key: Array) -> tuple[Point, Tangent, dict[str, Array]]:
    """A point, a direction, and for each possible fault whether the manifold is free of it."""
    point_key, *tangent_keys = jax.random.split(key, 3)
    x = manifold.random_point(point_key)
    u, v = (manifold.random_tangent(k, x) for k in tangent_keys)
    length = jnp.asarray(manifold.typical_distance(x) / 4, vectors.real_dtype(x))
    step = vectors.scale(length, v)
    y = manifold.retract(x, step)
    carried = manifold.transport(x, y, u)

    def same(a: Any, b: Any) -> Array:
        return vectors.norm(vectors.subtract(a, b)) <= tolerance(x) * vectors.norm(b)

    facts = {
        "random_point is not on the manifold.": manifold.contains(x),
        "retract leaves the manifold.": manifold.contains(y),
        "retract(x, 0) is not x.": same(manifold.retract(x, manifold.zero_tangent(x)), x),
        "nearest moves a point of the manifold.": same(manifold.nearest(y), y),
        "Projecting twice differs from projecting once.": same(manifold.to_tangent(x, v), v),
        "inner is not symmetric and positive.": same(
            manifold.inner(x, u, u) + manifold.inner(x, u, v) / 2, 1 + manifold.inner(x, v, u) / 2
        ),
        "transport misses the tangent space.": same(manifold.to_tangent(y, carried), carried),
    }
    if sum(leaf.size for leaf in jax.tree.leaves(v)) <= _MAX_DENSE_SIZE:
        facts["dim is not the rank of the projection."] = (
            abs(_rank(manifold, x) - manifold.dim) < 0.1
        )
    if jax.tree.map(jnp.shape, v) == jax.tree.map(jnp.shape, x):
        straight = abs(_christoffel(manifold, x, u, v)) * length <= tolerance(x)
        # The test reads ambient velocities as tangent vectors, which not every manifold allows.
        applies = same(manifold.project(x, manifold.velocity(x, v)), v)
        facts["Hessians need a retraction of second order in this metric."] = straight | ~applies
    with contextlib.suppress(MissingOperationError):
        end = manifold.exp(x, step)
        facts["exp leaves the manifold."] = manifold.contains(end)
        facts["log does not undo exp."] = same(manifold.log(x, end), step)
        facts["dist is not the length of log."] = same(manifold.dist(x, end), length)
    return x, v, facts


def _rank(manifold: Manifold, x: Point) -> Array:
    zero, rebuild = vectors.real_coordinates(manifold.zero_tangent(x))

    def project(coordinates: Array) -> Array:
        return vectors.real_coordinates(manifold.to_tangent(x, rebuild(coordinates)))[0]

    return jnp.trace(jax.jacfwd(project)(zero))


def _christoffel(manifold: Manifold, x: Point, u: Tangent, v: Tangent) -> Array:
    """⟨Γ(v, v), u⟩ in the chart that Hessians use. It is 0 if that chart follows geodesics."""

    def metric(s: Tangent, a: Tangent, b: Tangent) -> Array:
        y, push = jax.linearize(lambda s: geodesic_polynomial(manifold, x, s), s)
        return manifold.inner(y, manifold.project(y, push(a)), manifold.project(y, push(b)))

    zero = manifold.zero_tangent(x)
    along_v = jax.jvp(lambda s: metric(s, u, v), (zero,), (v,))[1]
    along_u = jax.jvp(lambda s: metric(s, v, v), (zero,), (u,))[1]
    return along_v - along_u / 2
