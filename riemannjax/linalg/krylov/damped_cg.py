"""Conjugate gradients for a damped step, with a preconditioner that may be exact."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemannjax.linalg import any_lane, vectors


class DampedStep(NamedTuple):
    """An approximate minimizer s of ⟨g, s⟩ + ⟨s, As⟩/2."""

    step: Array
    model_value: Array
    #: Whether the iteration met a direction in which the model does not curve up.
    indefinite: Array
    products: Array
    hit_limit: Array


class _Carry(NamedTuple):
    found: DampedStep
    residual: Array
    direction: Array
    #: ⟨r, Pr⟩ for the residual r and the preconditioner P, and the value at which to stop.
    weighted: Array
    goal: Array
    done: Array


def damped_cg(
    gradient: Array,
    operator: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    *,
    reduction: Callable[[Array], Array],
    max_steps: Array,
    exact: Array,
    active: Array,
) -> DampedStep:
    """Iterate until ⟨r, Pr⟩, which estimates twice the gain that is left, has shrunk enough.

    `reduction` gives the factor from its first value. If `exact`, P is the inverse of A, and no
    product is taken. Each operator is called in one place.
    """

    def iterate(c: _Carry) -> _Carry:
        smoothed = precondition(c.residual)
        weighted, first = vectors.dot(c.residual, smoothed), c.found.products == 0
        goal = jnp.where(first, weighted * reduction(weighted), c.goal)
        solved, spent = ~(weighted > goal), c.found.products >= max_steps
        direction = jnp.where(first, 0, weighted / c.weighted) * c.direction - smoothed
        multiplies = ~(solved | spent | exact)
        image = lax.cond(any_lane(multiplies & ~c.done), operator, jnp.zeros_like, direction)
        curvature = vectors.dot(direction, image)
        goes_on = multiplies & (curvature > 0) & jnp.isfinite(curvature)
        # Failing a first product, P stands in for the inverse.
        length = jnp.where(goes_on, weighted / curvature, (first & ~solved).astype(weighted.dtype))
        found = DampedStep(
            step=jnp.where(length > 0, c.found.step + length * direction, c.found.step),
            model_value=c.found.model_value - jnp.where(length > 0, length * weighted / 2, 0),
            indefinite=multiplies & ~goes_on,
            products=c.found.products + multiplies.astype("int32"),
            hit_limit=spent & ~solved,
        )
        return _Carry(found, c.residual + length * image, direction, weighted, goal, ~goes_on)

    origin, zero, false = jnp.zeros_like(gradient), jnp.zeros((), gradient.dtype), jnp.bool_(False)
    nothing = DampedStep(origin, zero, false, jnp.int32(0), false)
    first = _Carry(nothing, gradient, origin, zero + 1, zero, ~active)
    return lax.while_loop(lambda c: ~c.done, iterate, first).found
