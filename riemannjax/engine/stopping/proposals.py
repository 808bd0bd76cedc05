"""Conjugate gradients in the variables' units. They find Newton's step, or negative curvature."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Operator, Tangent
from riemannjax.engine import roundoff
from riemannjax.engine.stopping.frame import Frame, length_of, slope_noise
from riemannjax.engine.stopping.units import Units
from riemannjax.linalg import any_lane, fused_loop, vectors

# Up to this dimension, products are cheap enough to allow several times `dim` of them.
_SMALL_DIMENSION = 64
# In a larger space, a search for a saddle takes at most so many products. It ends sooner once the
# square of its residual has shrunk by this factor, or by ε.
_SEARCH_PRODUCTS, _SEARCH_SHRINKAGE = 40, 1e-12
# A shifted solve has no preconditioner, and can take thousands of products. After so many it ends
# if it promises this multiple of the noise: the point cannot pass, and the step is worth a trial.
_AMPLE_PRODUCTS, _AMPLE_GAIN = 100, 1e4
# Curvature below minus this, in units, is real: round-off along a symmetry cannot explain it.
_PLAIN_CURVATURE = 1 / 64


class Proposal(NamedTuple):
    #: Newton's step. It runs downhill along negative curvature too.
    step: Tangent
    #: The fall in the cost that `step` promises: slope²/(2·|curvature|), summed over directions.
    gain: Array
    #: Whether what is left of the gradient is too small to matter.
    settled: Array
    #: Whether a direction plainly curved down.
    is_concave: Array
    #: The last direction d, its squared length in units, and ⟨d, Hd⟩ divided by that square.
    direction: Tangent
    square: Array
    curvature: Array
    products: Array


class _Carry(NamedTuple):
    found: Proposal
    residual: Tangent
    #: The direction before it is preconditioned, which is what the shift acts on.
    lowered: Tangent
    weighted_residual: Array
    done: Array


def propose(
    frame: Frame,
    units: Units,
    hessian: Operator,
    precondition: Operator | None,
    *,
    searches: Array,
    shift: Array,
    noise: Array,
    active: Array,
) -> Proposal:
    """Minimize ⟨g, s⟩ + ⟨s, (H + shift)s⟩/2, with the shift in units.

    A given preconditioner serves only without a shift, and where the space is not small.
    With `searches`, a random vector replaces g, and the loop ends at the first negative curvature.
    """
    space, at, epsilon = frame.space, frame.at, vectors.epsilon(frame.at.x)
    thorough, searched, shrinkage = 0, _SEARCH_PRODUCTS, min(epsilon, _SEARCH_SHRINKAGE)
    if space.dim <= _SMALL_DIMENSION:
        thorough = searched = 6 * space.dim + 10
        shrinkage, precondition = epsilon**3, None
    limit = jnp.where(searches, searched, min(20 * space.dim + 100, 20_000))

    # With a right side of length 1, float32 squares stay in range.
    right = vectors.select(searches, units.response, at.grad)
    size = length_of(units.slopes(frame, right))
    inverse = vectors.reciprocal(size)
    allowed = noise * inverse * inverse
    # A residual below the gradient's own round-off points along symmetries, and nowhere useful.
    roundoff_square = (slope_noise(at) * inverse / 2) ** 2 + epsilon**2 * allowed
    unshifted = shift == 0
    in_own_units = ~unshifted | (precondition is None)
    goal = jnp.where(searches, shrinkage, jnp.maximum(roundoff_square, epsilon**4))

    def iterate(c: _Carry) -> _Carry:
        scaled = units.slopes(frame, c.residual)
        smoothed = frame.vector(vectors.times(units.lengths, scaled))
        weighted = left = vectors.dot(scaled, scaled)
        if precondition is not None:
            given = lax.cond(any_lane(active & unshifted), precondition, lambda r: r, c.residual)
            smoothed = vectors.select(unshifted, given, smoothed)
            weighted = space.inner(c.residual, smoothed)
        momentum = weighted * vectors.reciprocal(c.weighted_residual)
        direction = vectors.subtract(vectors.scale(momentum, c.found.direction), smoothed)
        lowered = vectors.subtract(vectors.scale(momentum, c.lowered), c.residual)
        square = weighted + momentum**2 * c.found.square
        image = vectors.scale(~units.is_noise, hessian(direction))
        curvature = space.inner(direction, image) / square
        shifted = curvature + shift
        # Only the units say which curvature is small. A preconditioner may have any scale.
        flat = (jnp.abs(shifted) <= epsilon**2) & in_own_units
        length = weighted / square / jnp.where(flat, epsilon**2, shifted)
        moves = (left > goal) & jnp.isfinite(length) & (weighted > 0)
        image = vectors.add_scaled(image, shift, lowered)
        gain = c.found.gain + jnp.where(moves, jnp.abs(length) * weighted / 2, 0)
        # A residual r could still gain r²/λ. The least λ that counts is the resolution of x.
        enough = roundoff.relative_resolution(at.x) * jnp.maximum(allowed, gain)
        found = Proposal(
            step=vectors.select(
                moves, vectors.add_scaled(c.found.step, jnp.abs(length), direction), c.found.step
            ),
            gain=gain,
            settled=c.found.settled | (left <= jnp.maximum(enough, goal)) | (moves & flat),
            is_concave=c.found.is_concave | (in_own_units & (curvature < -_PLAIN_CURVATURE)),
            direction=direction,
            square=square,
            curvature=curvature,
            products=c.found.products + 1,
        )
        done = ~moves | flat | (searches & (shifted < 0)) | (found.products >= limit)
        done |= found.settled & ~searches & (found.products >= thorough)
        done |= ~unshifted & (found.products >= _AMPLE_PRODUCTS) & (gain > _AMPLE_GAIN * allowed)
        residual = space.project(vectors.add_scaled(c.residual, length, image))
        return _Carry(found, residual, lowered, weighted, done)

    origin, zero = vectors.zeros_like(at.grad), jnp.zeros_like(size)
    nothing = Proposal(
        origin, zero, jnp.bool_(False), jnp.bool_(False), origin, zero, zero, jnp.int32(0)
    )
    first = _Carry(nothing, vectors.scale(inverse, right), origin, zero, ~(active & (size > 0)))
    found = fused_loop(lambda c: ~c.done, iterate, first).found
    return found._replace(
        step=vectors.scale(size, found.step),
        gain=size * found.gain * size,
        settled=found.settled | (size == 0),
    )
