"""Steps from a perturbed critical point, which rule out negative curvature or amplify it.

Each step multiplies the perturbation by one more factor of a polynomial in the Hessian. If that
polynomial is large at all negative eigenvalues and the iterate is still short, the perturbation had
next to no component along their eigenvectors, which is unlikely unless there are none.

The search first screens the point with Lanczos's polynomials. They adapt to the spectrum, so the
zero eigenvalues of a symmetry cost only a few steps. They give no direction to follow, and errors
in the differences can feign negative curvature. So at the first sign of any, the search starts over
with gradient or momentum steps, which decide. The stages share a loop, to compile the cost once.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Operator, Tangent
from riemannjax.linalg import Space, vectors

# A random unit vector has a component below this over √dim with about this probability.
_MISS_PROBABILITY = 1e-4
# A descent does up to a hundred times better than its bound at a steep saddle. So must a screening.
_SCREENING_MISS_PROBABILITY = _MISS_PROBABILITY / 100
_MAX_STEPS = 200_000


class Screening(NamedTuple):
    """The last row of the factorization LDLᵀ of the Lanczos matrix plus a shift.

    While all pivots are positive, the polynomial has no root below minus the shift, and its size
    there is at least the product of pivot / coupling over the rows. That holds for a shift that
    grows from row to row, and for vectors that have lost their orthogonality.
    """

    running: Array
    coupling: Array
    #: The coupling over the pivot.
    multiplier: Array
    #: The logarithm of that product.
    growth: Array

    def extended(self, shifted_diagonal: Array, coupling: Array) -> "Screening":
        pivot = shifted_diagonal - self.multiplier * self.coupling
        multiplier = coupling / pivot
        running = self.running & (pivot > 0)
        return Screening(running, coupling, multiplier, self.growth - jnp.log(multiplier))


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
    screening: Screening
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
    accelerated: bool,
    active: Array,
) -> Amplified:
    """Step from a random unit vector until negative curvature dominates it, or is ruled out.

    `response(v)` is the change in the pullback's gradient per length, over a short step along the
    unit vector v. The iterate is scaled back to that length after
    each step, so that it neither drowns in round-off nor leaves where the cost is quadratic.
    `tolerance` maps the estimate of ℓ to the curvature that must not be missed.
    """
    enough, enough_to_screen = (
        math.log(math.sqrt(max(space.dim, 1)) / probability)
        for probability in (_MISS_PROBABILITY, _SCREENING_MISS_PROBABILITY)
    )

    def iterate(c: Amplified) -> Amplified:
        screens, ahead = c.screening.running, c.direction
        # Nesterov's momentum for the least curvature so far.
        damping = vectors.safe_sqrt(0.8 * c.least_curvature * vectors.reciprocal(c.smoothness))
        if accelerated:
            velocity = vectors.subtract(c.direction, c.previous)
            weight = jnp.where(screens, 0, (1 - damping) / (1 + damping))
            ahead = vectors.add_scaled(c.direction, weight, velocity)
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

        residual = vectors.add_scaled(image, -relative_curvature, probed)
        orthogonal = vectors.add_scaled(residual, -c.screening.coupling / smoothness, c.probed)
        # The step 0.8/ℓ, not 1/ℓ, which could wipe out an iterate that has a single eigenvalue.
        descended = vectors.scale(reach, vectors.add_scaled(probed, -0.8, image))
        following = space.project(vectors.select(screens, orthogonal, descended))
        length = space.norm(following)
        growth = c.growth + jnp.log(jnp.maximum(length, 0.1))
        rate = 0.8 * relative_tolerance
        if accelerated:
            rate /= jnp.sqrt(damping**2 + rate) + damping
        assured = c.assured_growth + jnp.log1p(rate)

        negative = relative_curvature < -relative_tolerance / 4
        # The component along such an eigenvector has grown at least as assured. If the whole
        # iterate is shorter than that makes of a random start's share, there is none.
        ruled_out = growth < assured - enough
        dominates = negative & (space.norm(residual) <= -relative_curvature)
        decided = dominates | ruled_out | (assured > 2 * enough)

        curvature = relative_curvature * smoothness
        screening = c.screening.extended(curvature + tolerance(smoothness) / 4, length * smoothness)
        cleared = screening.running & (screening.growth > enough_to_screen)
        inverse = vectors.reciprocal(jnp.where(screens, length, jnp.maximum(length, 0.1)))
        stepped = Amplified(
            direction=vectors.scale(inverse, following),
            previous=vectors.scale(inverse, c.direction) if accelerated else c.previous,
            probed=probed,
            answer=answer,
            curvature=curvature,
            least_curvature=jnp.where(
                c.smoothness > 0, jnp.minimum(c.least_curvature, curvature), curvature
            ),
            smoothness=smoothness,
            growth=growth,
            assured_growth=assured,
            screening=screening,
            negative=negative & ~screens & (smoothness > 0),
            done=jnp.where(screens, cleared, decided) | ~(smoothness > 0),
            evaluations=c.evaluations + 1,
        )
        starts_over = screens & ~screening.running & ~stepped.done
        return vectors.select(starts_over, at_start(False, stepped.evaluations), stepped)

    def at_start(screens: bool, evaluations: Array) -> Amplified:
        zero, false = jnp.zeros((), vectors.real_dtype(start)), jnp.bool_(False)
        origin = vectors.zeros_like(start)
        screening = Screening(jnp.bool_(screens), zero, zero, zero)
        scalars = zero, zero, zero, zero, zero
        return Amplified(
            start, start, origin, origin, *scalars, screening, false, false, evaluations
        )

    first = at_start(True, jnp.int32(0))
    return lax.while_loop(lambda c: active & ~c.done & ~c.hit_limit, iterate, first)
