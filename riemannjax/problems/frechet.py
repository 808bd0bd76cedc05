"""The weighted mean of points on a manifold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemannjax._base import Point, validate
from riemannjax.linalg import vectors
from riemannjax.manifolds import Manifold, as_point, point_shapes
from riemannjax.manifolds.definite.spd import is_affine_invariant, rough_mean
from riemannjax.problems import data
from riemannjax.problems.problem import Problem


def _cost(x: Point, manifold: Manifold, points: Point, weights: Array) -> Array:
    manifold, points, weights = vectors.cast_floats(
        (manifold, points, weights), vectors.real_dtype(x)
    )
    squares = jax.vmap(lambda point: manifold.squared_dist(x, point))(points)
    return jnp.sum(weights * squares) / 2


def frechet_mean(manifold: Manifold, points: Any, weights: Any = None) -> Problem:
    """The point that minimizes Σ wᵢ·dist(x, pᵢ)² / (2·Σ wᵢ), also known as the Karcher mean.

    It is unique where no curvature is positive; elsewhere there can be several local minimizers.
    The problem can be built inside `jit`, `vmap` and `grad`, and its cost is differentiable in the
    points, the weights and the manifold's leaves.

    Its start is the heaviest point. For positive definite matrices with the affine-invariant
    metric, it is a cheap estimate of the mean, which has no derivative.

    Args:
        manifold: any manifold with `squared_dist`.
        points: points stacked along a leading axis, leaf by leaf.
        weights: one for each point, none negative and not all 0. By default they are equal. Traced
            weights that break this rule make the cost NaN.

    >>> import riemannjax as rj
    >>> problem = rj.problems.frechet_mean(rj.Sphere(2), [[1, 0], [0, 1]], weights=[2, 1])
    >>> round(float(problem.solve(problem.start).x[1]), 4)  # the sine of 30°
    0.5
    """
    if not isinstance(manifold, Manifold):
        raise TypeError(f"manifold must be a Manifold such as SPD(3), got {manifold!r}.")
    points = _stacked_points(manifold, points)
    count = len(jax.tree.leaves(points)[0])
    weights = data.real_array("weights", np.ones(count) if weights is None else weights, (count,))
    weights = validate.shares(weights, count, vectors.real_dtype(points))
    start = _start(manifold, points, weights)
    # A manifold without a distance raises here, and not only in the solve.
    jax.eval_shape(manifold.squared_dist, start, start)
    return Problem(_cost, manifold, (manifold, points, weights), start)


@jax.jit
def _start(manifold: Manifold, points: Point, weights: Array) -> Point:
    heaviest = jax.tree.map(lambda leaf: leaf[jnp.argmax(weights)], points)
    if not is_affine_invariant(manifold):
        return heaviest
    points, weights, heaviest = jax.lax.stop_gradient((points, weights, heaviest))
    guess = rough_mean(points, weights, heaviest)
    return jnp.where(manifold.contains(guess), guess, heaviest)


def _stacked_points(manifold: Manifold, points: Any) -> Point:
    template = point_shapes(manifold)
    wanted = jax.tree.map(lambda leaf: f"(count, *{leaf.shape})", template)
    try:
        points = jax.tree.map(lambda _, part: jnp.asarray(part), template, points)
    except (TypeError, ValueError) as error:
        raise TypeError(f"points must be arrays of shape {wanted}: {error}") from error
    counts = {leaf.shape[:1] for leaf in jax.tree.leaves(points)}
    fits = jax.tree.map(lambda one, many: many.shape[1:] == one.shape, template, points)
    if len(counts) > 1 or counts & {(), (0,)} or not jax.tree.all(fits):
        found = jax.tree.map(jnp.shape, points)
        raise ValueError(f"points must have shape {wanted} with count >= 1, got {found}.")
    points, inside = _conformed(manifold, points)
    if not validate.is_traced(inside) and not inside.all():
        raise ValueError(
            f"Point {inside.argmin()} is not on the {type(manifold).__name__}. If rounding is the "
            "cause, pass jax.vmap(manifold.nearest)(points)."
        )
    return points


@jax.jit
def _conformed(manifold: Manifold, points: Point) -> tuple[Point, Array]:
    """The points in one precision, and which of them lie on the manifold."""
    points = jax.vmap(lambda point: as_point(manifold, point, "points"))(points)
    inside = jax.vmap(lambda point: vectors.all_finite(point) & manifold.contains(point))
    return points, inside(jax.lax.stop_gradient(points))
