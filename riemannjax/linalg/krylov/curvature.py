"""The search for negative curvature that `certify` and the second-order solvers share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Operator, Real, Tangent
from riemannjax.linalg import vectors
from riemannjax.linalg.krylov.lanczos import lowest_ritz_pair, ritz_vector
from riemannjax.linalg.vectors import Space

MAX_LANCZOS_STEPS = 2000


def relative_curvature_tol(like: Array) -> float:
    """By default, an eigenvalue counts as negative below −(this × the Hessian's scale)."""
    return 1e-4 if vectors.is_single(like) else 1e-6


def curvature_threshold(curvature_tol: Real | None, operator_scale: Array, floor: Real) -> Array:
    """The user's tolerance, or else one that follows the Hessian's scale down to `floor`."""
    if curvature_tol is not None:
        return jnp.asarray(curvature_tol, operator_scale.dtype)
    return jnp.maximum(relative_curvature_tol(operator_scale) * operator_scale, floor)


def residual_target(threshold: Array, operator_scale: Array) -> Array:
    """The residual at which Lanczos stops.

    The chance of missing a lower eigenvalue is proportional to the residual, so the target stays
    small even under a generous threshold.
    """
    default = relative_curvature_tol(operator_scale) * operator_scale
    attainable = 10 * vectors.epsilon(operator_scale) * operator_scale
    return jnp.maximum(jnp.minimum(threshold, default) / 10, attainable)


def uncertainty(error: Array, operator_scale: Array) -> Array:
    """How far eigenvalues may be off, given a one-sample estimate of the relative error."""
    return 2 * error * operator_scale


class Descent(NamedTuple):
    """The outcome of a search for negative curvature."""

    found: Array
    #: A unit vector if one was found, else zero.
    direction: Tangent
    curvature: Array
    products: Array
    #: Whether the search ended without an answer, as at its limit or at a non-finite product.
    failed: Array


def find_negative_curvature(
    space: Space,
    operator: Operator,
    start: Tangent,
    *,
    curvature_tol: Real | None,
    floor: Real,
    ceiling: Real | None = None,
    slack: Real = 0.0,
    error: Array | None = None,
    scaled: Operator | None = None,
    max_steps: int = MAX_LANCZOS_STEPS,
    active: Array,
) -> Descent:
    """Look for curvature below both −slack and minus the tolerance, from a random unit vector.

    The tolerance is at most `ceiling`. `error` is as in `uncertainty`.

    `scaled` is a symmetric T that puts the variables in like units. The default tolerance then
    applies to T(H + shift·I)T, whose eigenvalues have the signs of those of H + shift·I. The shift
    is the greater of `floor` and `slack`.
    """
    shift = jnp.maximum(floor, slack)
    if scaled is not None:
        floor = slack = 0.0

    def projected(v: Tangent) -> Tangent:
        if scaled is None:
            # Where the product is nearly all normal, Lanczos's one projection leaves too much.
            return space.project(operator(v))
        v = scaled(v)
        return space.project(scaled(vectors.add_scaled(operator(v), shift, v)))

    def threshold(operator_scale: Array) -> Array:
        tolerance = curvature_threshold(curvature_tol, operator_scale, floor)
        return jnp.maximum(tolerance if ceiling is None else jnp.minimum(tolerance, ceiling), slack)

    def accuracy(value: Array, operator_scale: Array) -> Array:
        # A rough eigenvector serves to leave a saddle. Ruling out a saddle takes an accurate value.
        strict = jnp.maximum(
            residual_target(threshold(operator_scale), operator_scale),
            slack / 100 if scaled is None else value / 1000,
        )
        return jnp.where(value < -threshold(operator_scale), -value / 10, strict)

    pair = lowest_ritz_pair(
        space, projected, start, accuracy=accuracy, max_steps=max_steps, active=active
    )
    found = active & (pair.value < -threshold(pair.operator_scale))
    resolved = pair.resolved | (pair.residual <= threshold(pair.operator_scale))
    if error is not None:
        least = pair.value - uncertainty(error, pair.operator_scale)
        resolved &= least >= -threshold(pair.operator_scale)
    direction, curvature = ritz_vector(space, projected, start, pair, found), pair.value
    if scaled is not None:
        direction = space.project(scaled(direction))
        inverse = vectors.reciprocal(vectors.norm(direction, space.inner))
        direction, curvature = (
            vectors.scale(inverse, direction),
            inverse * curvature * inverse - shift,
        )
    return Descent(
        found=found,
        direction=direction,
        curvature=curvature,
        products=jnp.where(found, 2 * pair.steps, pair.steps),
        failed=active & ~found & ~resolved,
    )
