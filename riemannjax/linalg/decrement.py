"""The decrease that a Newton step promises, by conjugate gradients that know when they are done.

A small residual r does not show that: a variable with a tiny curvature can hide in it. What counts
is Σ rᵢ²/Hᵢᵢ, which no change of units alters. The iteration yields the diagonal for free, since
Σ (Hp)ᵢ²/⟨p, Hp⟩ over its conjugate directions p rises to Hᵢᵢ from below.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Operator, Tangent
from riemannjax.linalg import vectors
from riemannjax.linalg.fusing import fused_loop
from riemannjax.linalg.vectors import Space

#: Up to this dimension a few passes over the whole space cost little, and are made.
SMALL_DIMENSION = 32


class Decrement(NamedTuple):
    """The state of the iteration on ⟨g, s⟩ + ⟨s, Hs⟩/2."""

    step: Tangent
    #: The sum of slope²/(2·|curvature|) over the directions so far.
    gain: Array
    #: The slope that `gain` does not account for: that along a flat direction, or else the least
    #: residual if the iteration has not settled.
    slope_left: Array
    #: Whether the cost slopes, beyond round-off, along a direction in which it does not curve up.
    slides: Array
    #: Whether the residual can add nothing that matters, or lies along a flat direction.
    settled: Array
    products: Array


class _Carry(NamedTuple):
    found: Decrement
    residual: Tangent
    direction: Tangent
    weighted_residual: Array
    #: The factor that gives the first preconditioned residual unit length, for float32's sake.
    softness: Array
    diagonal: Any
    done: Array


def newton_decrement(
    space: Space,
    gradient: Tangent,
    hessian: Operator,
    precondition: Operator | None,
    *,
    moduli: Callable[[Tangent], Any],
    noise: Any,
    error: Tangent,
    span: Array,
    reach: Array,
    resolution: float,
    negligible: Callable[[Tangent], Array],
    completes: bool,
    active: Array,
) -> Decrement:
    """Solve Hs = −g until the rest would be negligible even at the least curvature that counts.

    The gradient must have unit norm.

    Args:
        moduli: the absolute coordinates of a vector in an orthonormal frame.
        noise: the change in each of the gradient's coordinates if x is off by `resolution`.
        error: a generous sample of the gradient's own round-off. A slope within it counts for
            little, and a curvature is flat too if it changes the slope by less over `span`.
        reach: the longest step that makes sense. A direction is flat if its slope changes over
            that length by no more than 16 ulps in x would change it.
        resolution: also the least curvature that counts, relative to the diagonal.
        negligible: the gain that does not matter, given the step.
        completes: whether to finish the step once its gain is known to matter.
    """
    limit = min(20 * space.dim + 100, 20_000)
    thorough = 4 * space.dim + 10 if space.dim <= SMALL_DIMENSION else 0

    def iterate(c: _Carry) -> _Carry:
        smoothed, softness = c.residual, c.softness
        if precondition is not None:
            smoothed = precondition(c.residual)
            first = c.found.products == 0
            softness = jnp.where(first, 1 / vectors.norm(smoothed, space.inner), softness)
            smoothed = vectors.scale(softness, smoothed)
        weighted = space.inner(c.residual, smoothed)
        momentum = weighted * vectors.reciprocal(c.weighted_residual)
        direction = vectors.subtract(vectors.scale(momentum, c.direction), smoothed)
        inverse_length = vectors.reciprocal(space.norm(direction))
        unit = vectors.scale(inverse_length, direction)
        image = space.project(hessian(unit))
        slope, curvature = weighted * inverse_length, space.inner(unit, image)

        blur = vectors.dot(noise, moduli(unit))
        flat = jnp.abs(curvature) * reach <= blur * (16 * vectors.epsilon(blur) / resolution)
        lost = jnp.abs(space.inner(error, unit))
        flat |= jnp.abs(curvature) * span <= lost
        broken = ~(jnp.isfinite(curvature) & (slope > 0))
        slides = ~broken & (flat | (curvature < 0)) & (slope > blur + lost)
        ends = flat | broken | slides
        weight = jnp.where(ends, 0, 1 / curvature)
        image = vectors.select(broken, vectors.zeros_like(image), image)
        residual = space.project(vectors.add_scaled(c.residual, slope * weight, image))
        # Beyond the dimension the directions repeat, and each term is a lower bound only by itself.
        adds = c.found.products < space.dim
        diagonal = jax.tree.map(
            lambda d, h: jnp.maximum(d, jnp.where(adds, d, 0) + h * jnp.abs(weight) * h),
            c.diagonal,
            moduli(image),
        )
        step = vectors.select(
            ends, c.found.step, vectors.add_scaled(c.found.step, slope * weight, unit)
        )
        gain = c.found.gain + jnp.where(ends, 0, slope * jnp.abs(weight) * slope / 2)

        sizes = moduli(residual)
        rest = vectors.dot(sizes, jax.tree.map(_over, sizes, diagonal))
        allowed = negligible(step)
        enough = resolution * jnp.maximum(gain, allowed)
        settled = c.found.settled | (flat & ~broken) | (rest <= enough)
        left = jnp.where(settled, 0, jnp.fmin(c.found.slope_left, vectors.norm(sizes)))
        left = jnp.where(flat & ~broken, jnp.where(slope <= lost, slope / 16, slope), left)
        products = c.found.products + 1
        exhausted = (products >= thorough) | (rest <= vectors.epsilon(rest) * enough)
        refuted = (gain > allowed) & (settled | (space.norm(step) > reach) | (not completes))
        found = Decrement(step, gain, left, slides, settled, products)
        done = ends | refuted | (settled & exhausted) | (products >= limit)
        return _Carry(found, residual, direction, weighted, softness, diagonal, done)

    origin, zero, false = vectors.zeros_like(gradient), jnp.zeros_like(reach), jnp.bool_(False)
    nothing = Decrement(origin, zero, zero + 1, false, false, jnp.int32(0))
    first = _Carry(nothing, gradient, origin, zero, zero, vectors.zeros_like(noise), ~active)
    return fused_loop(lambda c: ~c.done, iterate, first).found


def _over(size: Array, diagonal: Array) -> Array:
    return jnp.where(size > 0, size / diagonal, 0)
