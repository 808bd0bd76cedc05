"""Conjugate residuals, for a self-adjoint system that may be singular."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Operator, Tangent
from riemannjax.linalg import vectors
from riemannjax.linalg.vectors import Space


class _Carry(NamedTuple):
    solution: Tangent
    residual: Tangent
    #: The preconditioned residual z.
    smoothed: Tangent
    direction: Tangent
    direction_image: Tangent
    #: ⟨z, Hz⟩.
    energy: Array
    #: The greatest ‖Hz‖/‖z‖ so far.
    operator_norm: Array
    done: Array
    steps: Array


def conjugate_residual(
    space: Space,
    operator: Operator,
    precondition: Operator,
    right: Tangent,
    *,
    uncertainty: Array,
    max_steps: int,
    active: Array,
) -> Tangent:
    """Solve Hv = right. The residual falls at every step, so a part in H's kernel does no harm.

    `uncertainty` is the error in H's eigenvalues. Smaller ones count as zero, and the residual is
    not pushed below the relative error that this implies. The result is NaN, not a wrong
    number, if the method breaks down or runs out of steps.
    """
    size = vectors.norm(right, space.inner)
    unit = vectors.scale(vectors.reciprocal(size), right)
    tightest, loosest = (1e-6, 1e-4) if vectors.is_single(right) else (1e-13, 1e-6)

    def iterate(c: _Carry) -> _Carry:
        image = operator(c.smoothed)
        stretch = vectors.norm(image, space.inner) / vectors.norm(c.smoothed, space.inner)
        operator_norm = jnp.maximum(c.operator_norm, stretch)
        accuracy = jnp.clip(uncertainty / operator_norm, tightest, loosest)
        energy = space.inner(c.smoothed, image)
        momentum = energy * vectors.reciprocal(c.energy)
        direction = vectors.add_scaled(c.smoothed, momentum, c.direction)
        direction_image = vectors.add_scaled(image, momentum, c.direction_image)
        smoothed_image = precondition(direction_image)
        in_kernel = ~(stretch > accuracy * operator_norm)
        length = jnp.where(in_kernel, 0, energy / space.inner(direction_image, smoothed_image))
        length = jnp.where(in_kernel | (energy != 0), length, jnp.nan)
        residual = space.project(vectors.add_scaled(c.residual, -length, direction_image))
        return _Carry(
            solution=vectors.add_scaled(c.solution, length, direction),
            residual=residual,
            # A recurrence for z would drift from the residual under a nearly exact preconditioner.
            smoothed=precondition(residual),
            direction=direction,
            direction_image=direction_image,
            energy=energy,
            operator_norm=operator_norm,
            done=in_kernel | ~(space.norm(residual) > accuracy),
            steps=c.steps + 1,
        )

    origin, zero = vectors.zeros_like(right), jnp.zeros_like(size)
    done = ~(active & (size > 0))
    first = _Carry(origin, unit, precondition(unit), origin, origin, zero, zero, done, jnp.int32(0))
    last = lax.while_loop(lambda c: ~c.done & (c.steps < max_steps), iterate, first)
    solution = vectors.scale(jnp.where(last.done, size, jnp.nan), last.solution)
    return vectors.select(active, solution, origin)
