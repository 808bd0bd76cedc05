"""The orthogonal projection onto the null space of rows that may be dependent."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Tangent
from riemannjax.linalg import Space, vectors


class Split(NamedTuple):
    """v = rest + Aᵀ·coefficients, with A·rest = 0."""

    rest: Tangent
    coefficients: Array
    settled: Array


class _Carry(NamedTuple):
    found: Split
    direction: Array
    slope: Array
    operator_norm: Array
    steps: Array


def split(
    space: Space,
    rows: Callable[[Tangent], Array],
    adjoint: Callable[[Array], Tangent],
    v: Tangent,
    noise: Array,
) -> Split:
    """By conjugate gradients on ‖v − Aᵀy‖, for rows A whose norms are near 1 or are round-off.

    `noise` is the round-off in a product with a unit vector. The rest is exactly 0, or else
    accurate relative to its own length, since Lanczos makes a unit vector of whatever is left.
    """
    v, cutoff, vanishing = space.project(v), 16 * noise, (16 * vectors.epsilon(v)) ** 1.5
    size = vectors.norm(v, space.inner)
    unit = vectors.scale(vectors.reciprocal(size), v)
    image = rows(unit)
    limit = min(20 * min(space.dim, image.size) + 100, 10_000)

    def length(rest: Tangent) -> Array:
        return vectors.norm(rest, space.inner)

    def settled(rest: Tangent, slope: Array, operator_norm: Array) -> Array:
        return (slope <= cutoff * operator_norm * length(rest)) | (length(rest) <= vanishing)

    def iterate(c: _Carry) -> _Carry:
        rest, coefficients, _ = c.found
        along = c.direction / vectors.norm(c.direction)
        column = adjoint(along)
        stretch = length(column)
        step = space.inner(rest, column) / stretch / stretch
        # A shorter column is the round-off of rows that cancel, and points anywhere.
        step = jnp.where(stretch > cutoff * c.operator_norm, step, 0)
        rest = space.project(vectors.add_scaled(rest, -step, column))
        image = rows(rest)
        slope, operator_norm = vectors.norm(image), jnp.maximum(c.operator_norm, stretch)
        momentum = jnp.where(step == 0, 0, (slope / c.slope) ** 2)
        found = Split(rest, coefficients + step * along, settled(rest, slope, operator_norm))
        return _Carry(found, image + momentum * c.direction, slope, operator_norm, c.steps + 1)

    def unfinished(c: _Carry) -> Array:
        return ~c.found.settled & jnp.isfinite(c.slope) & (c.steps < limit)

    slope, one = vectors.norm(image), jnp.ones_like(size)
    first = Split(unit, jnp.zeros_like(image), settled(unit, slope, one))
    found = lax.while_loop(unfinished, iterate, _Carry(first, image, slope, one, jnp.int32(0)))[0]
    kept = jnp.where(length(found.rest) <= vanishing, 0, size)
    return Split(vectors.scale(kept, found.rest), size * found.coefficients, found.settled)
