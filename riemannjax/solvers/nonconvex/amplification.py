"""Gradient steps from a perturbed critical point, which amplify negative curvature."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Operator, Tangent
from riemannjax.linalg import Space, vectors

# A random unit vector has a component below this over √dim with about this probability.
_MISS_PROBABILITY = 1e-4
_MAX_STEPS = 200_000


class Amplified(NamedTuple):
    """The state of the search. `direction` is the iterate, scaled to unit length."""

    direction: Tangent
    previous: Tangent
    #: The last unit vector that was probed, the response to it, and the curvature along it.
    probed: Tangent
    answer: Tangent
    curvature: Array
    least_curvature: Array
    #: The greatest change in the gradient per length so far: the estimate of ℓ.
    smoothness: Array
    #: The logarithm of the length that the iterate would have without scaling.
    growth: Array
    #: The same for an eigenvector whose eigenvalue is minus the tolerance.
    assured_growth: Array
    negative: Array
    done: Array
    evaluations: Array

    @property
    def hit_limit(self) -> Array:
        return ~self.done & (self.evaluations >= _MAX_STEPS)


def amplify(
    space: Space,
    response: Operator,
    start: Tangent,
    *,
    tolerance: Callable[[Array], Array],
    noise: Array,
    accelerated: bool,
    active: Array,
) -> Amplified:
    """Descend from a random unit vector until negative curvature dominates it, or is ruled out.

    `response(v)` is the change in the pullback's gradient per length, over a short step along the
    unit vector v, and `noise` is its round-off. The iterate is scaled back to that length after
    each step, so that it neither drowns in round-off nor leaves where the cost is quadratic.
    `tolerance` maps the estimate of ℓ to the curvature that must not be missed.
    """
    enough = math.log(math.sqrt(max(space.dim, 1)) / _MISS_PROBABILITY)

    def iterate(c: Amplified) -> Amplified:
        ahead = c.direction
        # Nesterov's momentum for the least curvature so far.
        damping = vectors.safe_sqrt(0.8 * c.least_curvature * vectors.reciprocal(c.smoothness))
        if accelerated:
            velocity = vectors.subtract(c.direction, c.previous)
            ahead = vectors.add_scaled(c.direction, (1 - damping) / (1 + damping), velocity)
        reach = space.norm(ahead)
        probed = vectors.scale(vectors.reciprocal(reach), ahead)
        answer = response(probed)
        # A step that is too long shows as a swing between probes, even while that is a small part
        # of the iterate.
        swing = space.norm(vectors.subtract(probed, c.probed))
        secant = vectors.norm(vectors.subtract(answer, c.answer), space.inner) / swing
        size = jnp.maximum(vectors.norm(answer, space.inner), jnp.where(swing > 0.05, secant, 0))
        smoothness = jnp.maximum(c.smoothness, size)
        image = vectors.scale(vectors.reciprocal(smoothness), answer)
        relative_curvature = space.inner(probed, image)
        relative_tolerance = tolerance(smoothness) * vectors.reciprocal(smoothness)

        # The step 0.8/ℓ, not 1/ℓ, which could wipe out an iterate that has a single eigenvalue.
        following = space.project(vectors.scale(reach, vectors.add_scaled(probed, -0.8, image)))
        length = space.norm(following)
        growth = c.growth + jnp.log(jnp.maximum(length, 0.1))
        rate = 0.8 * relative_tolerance
        if accelerated:
            rate /= jnp.sqrt(damping**2 + rate) + damping
        assured = c.assured_growth + jnp.log1p(rate)

        negative = relative_curvature < -relative_tolerance / 4
        residual = space.norm(vectors.add_scaled(image, -relative_curvature, probed))
        # The component along such an eigenvector has grown at least as assured. If the whole
        # iterate is shorter than that makes of a random start's share, there is none.
        ruled_out = growth < assured - enough
        done = (negative & (residual <= -relative_curvature)) | ruled_out
        done |= (assured > 2 * enough) | ~(smoothness > noise)
        curvature = relative_curvature * smoothness
        inverse = 1 / jnp.maximum(length, 0.1)
        return Amplified(
            direction=vectors.scale(inverse, following),
            previous=vectors.scale(inverse, c.direction) if accelerated else c.previous,
            probed=probed,
            answer=answer,
            curvature=curvature,
            least_curvature=jnp.where(
                c.evaluations > 0, jnp.minimum(c.least_curvature, curvature), curvature
            ),
            smoothness=smoothness,
            growth=growth,
            assured_growth=assured,
            negative=negative & (smoothness > noise),
            done=done,
            evaluations=c.evaluations + 1,
        )

    zero, false = jnp.zeros_like(noise), jnp.bool_(False)
    origin = vectors.zeros_like(start)
    first = Amplified(
        start, start, origin, origin, zero, zero, zero, zero, zero, false, false, jnp.int32(0)
    )
    return lax.while_loop(lambda c: active & ~c.done & ~c.hit_limit, iterate, first)
