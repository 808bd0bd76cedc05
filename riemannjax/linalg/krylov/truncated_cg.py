"""The Steihaug–Toint method for the trust-region subproblem."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemannjax._base import Operator, Tangent
from riemannjax.linalg import vectors
from riemannjax.linalg.fusing import fused_loop
from riemannjax.linalg.vectors import Space


class TruncatedStep(NamedTuple):
    """An approximate minimizer s of ⟨g, s⟩ + ⟨s, Hs⟩/2 within a ball."""

    step: Tangent
    #: The norm of s in which the ball is round.
    length: Array
    model_value: Array
    #: g + Hs.
    residual: Tangent
    on_boundary: Array
    products: Array
    hit_limit: Array


class _Carry(NamedTuple):
    step: Tangent
    residual: Tangent
    #: The preconditioned residual, if there is a preconditioner.
    smoothed: Tangent | None
    #: The last direction, and its weight in the next. Forming that one at the start of a pass lets
    #: XLA update it in place.
    direction: Tangent
    momentum: Array
    #: ⟨r, Pr⟩ for the residual r and the preconditioner P.
    weighted_residual: Array
    #: Inner products of the step and the direction under P⁻¹, kept by recurrence.
    step_step: Array
    step_direction: Array
    direction_direction: Array
    model_value: Array
    on_boundary: Array
    solved: Array
    products: Array


def truncated_cg(
    space: Space,
    gradient: Tangent,
    hessian: Operator,
    precondition: Operator | None,
    *,
    radius: Array,
    residual_tol: Callable[[Array], Array],
    max_steps: Array | int,
    active: Array,
) -> TruncatedStep:
    """Run conjugate gradients until the residual is small or the path leaves the ball.

    `residual_tol` gives the bound on the residual's norm from the step's squared length.
    """

    def weigh(residual: Tangent) -> tuple[Tangent | None, Array, Array]:
        square = space.inner(residual, residual)
        if precondition is None:
            return None, square, square
        preconditioned = precondition(residual)
        return preconditioned, space.inner(residual, preconditioned), square

    def unfinished(c: _Carry) -> Array:
        return active & ~c.on_boundary & ~c.solved & (c.products < max_steps)

    def iterate(c: _Carry) -> _Carry:
        uphill = c.residual if c.smoothed is None else c.smoothed
        direction = vectors.subtract(vectors.scale(c.momentum, c.direction), uphill)
        image = hessian(direction)
        curvature = space.inner(direction, image)
        # Where the Hessian is not finite the model is taken as linear.
        curvature = jnp.where(jnp.isfinite(curvature), curvature, 0)
        room = radius**2 - c.step_step
        root = jnp.sqrt(c.step_direction**2 + c.direction_direction * room)
        to_boundary = room / (c.step_direction + root)
        on_boundary = c.weighted_residual >= to_boundary * curvature
        length = jnp.where(on_boundary, to_boundary, c.weighted_residual / curvature)

        residual = space.project(vectors.add_scaled(c.residual, length, image))
        preconditioned, weighted, square = weigh(residual)
        momentum = weighted / c.weighted_residual
        step_step = c.step_step + length * (2 * c.step_direction + length * c.direction_direction)
        return _Carry(
            step=vectors.add_scaled(c.step, length, direction),
            residual=residual,
            smoothed=preconditioned,
            direction=direction,
            momentum=momentum,
            weighted_residual=weighted,
            step_step=step_step,
            step_direction=momentum * (c.step_direction + length * c.direction_direction),
            direction_direction=weighted + momentum**2 * c.direction_direction,
            model_value=c.model_value - length * (c.weighted_residual - length * curvature / 2),
            on_boundary=on_boundary,
            solved=~((square > residual_tol(step_step) ** 2) & (weighted > 0)),
            products=c.products + 1,
        )

    preconditioned, weighted, _ = weigh(gradient)
    zero, false = jnp.zeros_like(weighted), jnp.bool_(False)
    first = _Carry(
        step=vectors.zeros_like(gradient),
        residual=gradient,
        smoothed=preconditioned,
        direction=vectors.zeros_like(gradient),
        momentum=zero,
        weighted_residual=weighted,
        step_step=zero,
        step_direction=zero,
        direction_direction=weighted,
        model_value=zero,
        on_boundary=false,
        solved=~(weighted > 0),
        products=jnp.int32(0),
    )
    last = fused_loop(unfinished, iterate, first)
    return TruncatedStep(
        step=space.project(last.step),
        length=jnp.sqrt(last.step_step),
        model_value=last.model_value,
        residual=last.residual,
        on_boundary=last.on_boundary,
        products=last.products,
        hit_limit=active & ~last.on_boundary & ~last.solved,
    )
