"""GMRES, for a system that is not self-adjoint."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Operator, Real, Tangent
from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import matmul


class _Carry(NamedTuple):
    #: The solution so far, followed by minus its residual.
    progress: Array
    #: In each row a direction, followed by its image. The images are orthonormal.
    history: Array
    direction: Array
    residual_norm: Array
    steps: Array


def gmres(
    operator: Operator, right: Tangent, *, accuracy: Real, memory: int, max_steps: int
) -> Tangent:
    """Solve operator(v) = right to a relative residual of `accuracy`, or return NaN.

    The operator is linear over the reals. Each step minimizes the residual over the last `memory`
    directions. This form needs no triangular solve.
    """
    size = vectors.norm(right)
    unit, rebuild = vectors.real_coordinates(vectors.scale(vectors.reciprocal(size), right))
    n = len(unit)
    memory = min(memory, n)

    def reduced(row: Array, history: Array) -> Array:
        """Gram–Schmidt on the second half of a row, twice for the sake of round-off."""
        for _ in range(2):
            row -= matmul(matmul(history[:, n:], row[n:, None]).T, history)[0]
        return row

    def iterate(c: _Carry) -> _Carry:
        image = vectors.real_coordinates(operator(rebuild(c.direction)))[0]
        slot = c.steps % memory
        # A full history starts afresh.
        history = jnp.where(slot == 0, 0, c.history)
        row = reduced(jnp.concatenate([c.direction, image]), history)
        new = row * lax.rsqrt(vectors.dot(row[n:], row[n:]))
        history = history.at[slot].set(new)
        progress = reduced(c.progress, history)
        residual_norm = jnp.sqrt(vectors.dot(progress[n:], progress[n:]))
        # A residual that has hardly changed would give the same direction again.
        fresh = (residual_norm < 0.9 * c.residual_norm) | (slot == memory - 1)
        direction = jnp.where(fresh, progress[n:] / residual_norm, new[n:])
        return _Carry(progress, history, direction, residual_norm, c.steps + 1)

    progress = jnp.concatenate([jnp.zeros_like(unit), -unit])
    history = jnp.zeros_like(progress, shape=(memory, 2 * n))
    first = _Carry(progress, history, unit, jnp.sign(size), jnp.int32(0))
    last = lax.while_loop(
        lambda c: (c.residual_norm > accuracy) & (c.steps < max_steps), iterate, first
    )
    solved = last.residual_norm <= accuracy
    return vectors.scale(jnp.where(solved, size, jnp.nan), rebuild(last.progress[:n]))
