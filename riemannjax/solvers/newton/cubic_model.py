"""The cubic model m(s) = ⟨g, s⟩ + ⟨s, Hs⟩/2 + σ‖s‖³/3, and conjugate gradients on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Operator, Tangent
from riemannjax.linalg import vectors
from riemannjax.linalg.preconditioned import WorkingSpace


class CubicModel(NamedTuple):
    space: WorkingSpace
    gradient: Tangent
    hessian: Operator
    regularization: Array
    #: The bound that ‖∇m(s)‖ must meet, as a function of ‖s‖.
    tolerance: Callable[[Array], Array]

    def gradient_at(self, step: Tangent, image: Tangent, length: Array) -> Tangent:
        """∇m(s), given Hs and ‖s‖."""
        linear = vectors.add(self.gradient, image)
        return self.space.project(vectors.add_scaled(linear, self.regularization * length, step))

    def hessian_at(self, step: Tangent) -> Operator:
        """∇²m(s) = H + σ‖s‖·I + σ·ssᵀ/‖s‖."""
        length = self.space.norm(step)

        def apply(v: Tangent) -> Tangent:
            along = self.regularization * self.space.inner(step, v) * vectors.reciprocal(length)
            shifted = vectors.add_scaled(self.hessian(v), self.regularization * length, v)
            return vectors.add_scaled(shifted, along, step)

        return apply


class CubicStep(NamedTuple):
    """A subsolver's step s so far, in a form that conjugate gradients can go on from."""

    step: Tangent
    #: Hs.
    image: Tangent
    #: Where to search next.
    direction: Tangent
    solved: Array
    products: Array


def from_zero(model: CubicModel) -> CubicStep:
    """The start whose first line search ends at the Cauchy point."""
    zero = vectors.zeros_like(model.gradient)
    solved = ~(model.space.norm(model.gradient) > 0)
    return CubicStep(zero, zero, vectors.scale(-1, model.gradient), solved, jnp.int32(0))


def _line_minimum(
    slope: Array, curvature: Array, regularization: Array, along: Array, square: Array
) -> Array:
    """A local minimizer t >= 0 of m(s + td), for a unit d that does not point uphill.

    The arguments are ⟨∇m(s), d⟩, ⟨d, Hd⟩, σ, ⟨s, d⟩ and ‖s‖². The root of the derivative is found
    by Newton's method within a bracket.
    """
    length = jnp.sqrt(square)

    def derivatives(t: Array) -> tuple[Array, Array]:
        growth = t * (2 * along + t)
        moved = vectors.safe_sqrt(square + growth)
        # ‖s + td‖ − ‖s‖, in a form that does not cancel.
        lengthening = growth * vectors.reciprocal(moved + length)
        first = slope + t * curvature + regularization * (moved * t + lengthening * along)
        second = curvature + regularization * (moved + (along + t) ** 2 * vectors.reciprocal(moved))
        return first, second

    def refine(carry: Any) -> Any:
        t, low, high, _, count = carry
        first, second = derivatives(t)
        low, high = jnp.where(first <= 0, t, low), jnp.where(first <= 0, high, t)
        newton = t - first / second
        following = jnp.where(
            (second > 0) & (low <= newton) & (newton <= high), newton, (low + high) / 2
        )
        return following, low, high, jnp.abs(following - t), count + 1

    def unfinished(carry: Any) -> Array:
        t, _, _, change, count = carry
        return (change > vectors.epsilon(t) ** 0.75 * t) & (count < 60)

    # Past this the cubic term outweighs the rest, and the derivative is positive.
    reach = jnp.maximum(-curvature, 0) / regularization
    high = 2 * (2 * length + reach + jnp.sqrt(jnp.abs(slope) / regularization))
    zero = jnp.zeros_like(high)
    return lax.while_loop(unfinished, refine, (zero, zero, high, high, 0))[0]


def conjugate_gradients(
    model: CubicModel, start: CubicStep, *, max_products: Array, active: Array
) -> CubicStep:
    """Polak–Ribière conjugate gradients, clipped at 0, with exact line searches.

    Each iteration takes one Hessian product, since Hs is kept by recurrence.
    """
    space = model.space

    def unfinished(carry: Any) -> Array:
        current = carry[0]
        return active & ~current.solved & (current.products < max_products)

    def iterate(carry: Any) -> Any:
        current, gradient, gradient_square, step_square = carry
        slope = space.inner(gradient, current.direction)
        # Scaling by `factor` gives a unit vector that points downhill.
        factor = jnp.where(slope > 0, -1, 1) * vectors.reciprocal(space.norm(current.direction))
        image = model.hessian(current.direction)
        curvature = factor**2 * space.inner(current.direction, image)
        # Where the Hessian is not finite the model is taken as linear.
        finite = jnp.isfinite(curvature)
        along = factor * space.inner(current.step, current.direction)
        t = _line_minimum(
            factor * slope,
            jnp.where(finite, curvature, 0),
            model.regularization,
            along,
            step_square,
        )
        step = vectors.add_scaled(current.step, t * factor, current.direction)
        step_image = vectors.select(
            finite, vectors.add_scaled(current.image, t * factor, image), current.image
        )
        step_square = jnp.maximum(step_square + t * (2 * along + t), 0)
        length = jnp.sqrt(step_square)

        following = model.gradient_at(step, step_image, length)
        square = space.inner(following, following)
        momentum = (square - space.inner(following, gradient)) * vectors.reciprocal(gradient_square)
        carried = vectors.scale(jnp.sign(factor) * jnp.maximum(momentum, 0), current.direction)
        solved = ~(finite & (jnp.sqrt(square) > model.tolerance(length)))
        direction = vectors.subtract(carried, following)
        current = CubicStep(step, step_image, direction, solved, current.products + 1)
        return current, following, square, step_square

    step_square = space.inner(start.step, start.step)
    gradient = model.gradient_at(start.step, start.image, jnp.sqrt(step_square))
    carry = start, gradient, space.inner(gradient, gradient), step_square
    return lax.while_loop(unfinished, iterate, carry)[0]
