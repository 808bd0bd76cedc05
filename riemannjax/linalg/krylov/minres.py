"""Paige and Saunders's MINRES, for a self-adjoint system that is indefinite and may be singular."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Operator, Tangent
from riemannjax.linalg import vectors
from riemannjax.linalg.krylov.lanczos import Recurrence
from riemannjax.linalg.vectors import Space


class _Carry(NamedTuple):
    solution: Tangent
    recurrence: Recurrence
    #: The last two directions, and the rotations that made the Lanczos matrix triangular there.
    older: Tangent
    newer: Tangent
    older_turn: tuple[Array, Array]
    newer_turn: tuple[Array, Array]
    #: The residual's norm, with a sign.
    residual: Array
    operator_norm: Array
    done: Array
    steps: Array


def minres(
    space: Space,
    operator: Operator,
    right: Tangent,
    *,
    uncertainty: Array,
    max_steps: int,
    active: Array,
) -> Tangent:
    """Solve Hv = right, as `conjugate_residual` does. That can break down if H is indefinite."""
    size = vectors.norm(right, space.inner)
    tightest, loosest = (1e-6, 1e-4) if vectors.is_single(right) else (1e-13, 1e-6)

    def iterate(c: _Carry) -> _Carry:
        above = c.recurrence.coupling
        recurrence, diagonal = c.recurrence.advance(space, operator)
        below, (old_cos, old_sin), (cos, sin) = recurrence.coupling, c.older_turn, c.newer_turn
        operator_norm = jnp.maximum(c.operator_norm, jnp.sqrt(above**2 + diagonal**2 + below**2))
        accuracy = jnp.clip(uncertainty / operator_norm, tightest, loosest)

        far, near = old_sin * above, cos * old_cos * above + sin * diagonal
        pivot = cos * diagonal - sin * old_cos * above
        # This is ‖Hr‖/‖r‖ for the residual r so far.
        in_kernel = jnp.hypot(pivot, cos * below) <= accuracy * operator_norm
        inverse = jnp.where(in_kernel, 0, 1 / jnp.hypot(pivot, below))
        turn = pivot * inverse, below * inverse
        direction = vectors.add_scaled(c.recurrence.current, -near, c.newer)
        direction = vectors.scale(inverse, vectors.add_scaled(direction, -far, c.older))
        residual = -turn[1] * c.residual
        return _Carry(
            solution=vectors.add_scaled(c.solution, turn[0] * c.residual, direction),
            recurrence=recurrence,
            older=c.newer,
            newer=direction,
            older_turn=c.newer_turn,
            newer_turn=turn,
            residual=residual,
            operator_norm=operator_norm,
            done=in_kernel | ~(jnp.abs(residual) > accuracy),
            steps=c.steps + 1,
        )

    origin, zero, one = vectors.zeros_like(right), jnp.zeros_like(size), jnp.ones_like(size)
    start = Recurrence.start(vectors.scale(vectors.reciprocal(size), right))
    done, still = ~(active & (size > 0)), (one, zero)
    first = _Carry(origin, start, origin, origin, still, still, one, zero, done, jnp.int32(0))
    last = lax.while_loop(lambda c: ~c.done & (c.steps < max_steps), iterate, first)
    solution = vectors.scale(jnp.where(last.done, size, jnp.nan), last.solution)
    return vectors.select(active, solution, origin)
