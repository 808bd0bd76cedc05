"""Momentum steps in one tangent space, with the step size and the momentum fitted as they go.

Like TSS, an iteration evaluates the pullback at one point u, reached from the iterate s by momentum
and a gradient step, and tests the pair for non-convexity. Unlike TSS it needs no constants. The two
gradients fix a quadratic along the segment, s moves to its minimum, and the gradient there is
interpolated, not evaluated. The momentum keeps successive moves conjugate. On a quadratic these are
the iterates of linear conjugate gradients, at one gradient each.

Conjugacy needs each move to end at the minimum, above all where variables are badly scaled. So a
probe that is far too short or too long is repeated in the same direction, with what it has shown.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Tangent
from riemannjax.linalg import Space, vectors
from riemannjax.solvers.nonconvex.tangent_steps import Pullback, share_to_boundary

# Probing past the expected minimum makes the interpolation damp old errors, not amplify them.
_OVERREACH = 1.3
_MAX_EXTRAPOLATION = 30.0
# A probe that runs into an exponential wall says little of the curvature before the wall.
_MAX_SHORTENING = 1000.0
# Powell's restart test. Successive gradients of a quadratic are orthogonal, so a large overlap
# shows that the Hessian has changed. It is measured against the greater of their squares, since the
# errors of a long gradient would swamp a short one.
_MAX_OVERLAP = 0.2
_MAX_FAILURES = 3


class Run(NamedTuple):
    """The state of a run. `gradient` and `value` are estimates at s."""

    s: Tangent
    gradient: Tangent
    #: Added to the negative gradient, it gives the next direction.
    momentum: Tangent
    value: Array
    #: Whether `gradient` and `value` were interpolated.
    is_estimate: Array
    #: The expected curvature along the next direction; 0 if unknown.
    curvature: Array
    evaluations: Array
    failures: Array
    done: Array
    reached_boundary: Array
    exploited: Array
    met_non_finite: Array


def fitted_momentum_steps(
    space: Space,
    pullback: Pullback,
    gradient: Tangent,
    momentum: Tangent,
    curvature: Array,
    *,
    radius: Array,
    small_gradient: Array,
    margin: Array,
    max_steps: Array | int,
) -> Run:
    """Minimize a pullback whose value at 0 is 0, until the ball's boundary or a small gradient.

    `margin` is the round-off in its values.
    """

    def iterate(c: Run) -> Run:
        square = space.inner(c.gradient, c.gradient)
        descends = space.inner(c.gradient, c.momentum) < 0.9 * square
        direction = vectors.subtract(
            vectors.scale(jnp.where(descends, 1, 0), c.momentum), c.gradient
        )
        direction = space.project(
            vectors.scale(vectors.reciprocal(space.norm(direction)), direction)
        )
        slope = space.inner(c.gradient, direction)
        room = (
            2 * radius * share_to_boundary(space, c.s, vectors.scale(2 * radius, direction), radius)
        )
        length = jnp.where(
            c.curvature > 0, jnp.minimum(-_OVERREACH * slope / c.curvature, room), room
        )

        at_u = pullback(vectors.add_scaled(c.s, length, direction))
        change = vectors.subtract(at_u.grad, c.gradient)
        bend = space.inner(change, direction)
        finite = jnp.isfinite(at_u.value + bend)
        nonconvex = bend <= 0
        # Is the cost quadratic enough along the segment for the interpolation to hold?
        wanted = jnp.minimum(-slope / bend, room / length)
        fitted = jnp.minimum(wanted, _MAX_EXTRAPOLATION)
        gain = -fitted * length * (slope + fitted * bend / 2)
        mismatch = at_u.value - c.value - length * (slope + bend / 2)
        quadratic = (
            finite & ~nonconvex & (jnp.abs(mismatch) * jnp.minimum(fitted, 1) <= gain / 2 + margin)
        )
        lower = finite & (at_u.value <= c.value + jnp.where(nonconvex, margin, 0))
        too_short = quadratic & (wanted > _MAX_EXTRAPOLATION)
        moves = (quadratic | lower) & ~too_short
        share = jnp.where(moves, jnp.where(quadratic, fitted, 1), 0)
        # Once the estimates at s have drifted, shorter probes would fail too. So the run ends at
        # the minimum that the slopes show, and the next one starts from exact values.
        misled = c.is_estimate & ~quadratic & ~lower
        curves_up = finite & ~nonconvex
        advance = jnp.where(misled & curves_up, jnp.minimum(fitted, 1), share) * length
        value = jnp.where(quadratic, c.value - gain + fitted * mismatch, at_u.value)

        following = vectors.select(moves, vectors.add_scaled(c.gradient, share, change), c.gradient)
        following_square = space.inner(following, following)
        # Hestenes and Stiefel's rule. Along negative curvature the direction is kept instead, and
        # the next probe goes four times as far.
        weight = jnp.clip(space.inner(following, change), 0, following_square / share) / bend
        overlap = jnp.abs(space.inner(following, c.gradient))
        restarts = misled | (overlap > _MAX_OVERLAP * jnp.maximum(square, following_square))
        weight = jnp.where(restarts, 0, weight)
        exploits = moves & nonconvex
        weight = jnp.where(exploits, jnp.sqrt(following_square), weight)
        steep = jnp.clip(bend, -8 * slope, -_MAX_SHORTENING * slope)
        seen = jnp.where(quadratic | lower | (misled & curves_up), bend, steep) / length
        seen = jnp.where(
            exploits, -slope / (4 * length), jnp.where(finite, seen, -8 * slope / length)
        )
        reached_boundary = moves & (share * length >= 0.999 * room)
        failures = c.failures + (~quadratic & ~exploits).astype("int32")
        small = following_square <= small_gradient**2
        return Run(
            s=vectors.add_scaled(c.s, advance, direction),
            gradient=following,
            momentum=vectors.select(moves | misled, vectors.scale(weight, direction), c.momentum),
            value=jnp.where(moves, value, c.value),
            is_estimate=jnp.where(moves, share != 1, c.is_estimate),
            curvature=seen,
            evaluations=c.evaluations + 1,
            failures=failures,
            done=reached_boundary | small | misled | (failures >= _MAX_FAILURES),
            reached_boundary=reached_boundary,
            exploited=c.exploited | exploits,
            met_non_finite=c.met_non_finite | ~finite,
        )

    count, false = jnp.int32(0), jnp.bool_(False)
    origin, zero = vectors.zeros_like(gradient), jnp.zeros_like(curvature)
    first = Run(origin, gradient, momentum, zero, false, curvature, count, count, *[false] * 4)
    return lax.while_loop(lambda c: ~c.done & (c.evaluations < max_steps), iterate, first)
