"""Derivatives by central differences, with a step fitted to the precision and to the function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Point, Tangent
from riemannjax.linalg import vectors
from riemannjax.manifolds import Manifold

# A step moves entry i by at most ∛ε·(floor·max|x| + own·|xᵢ|). These are the (floor, own) to try.
# Lower floors suit variables in unlike units; no share of its own suits an entry that is far from 0
# beside the length over which the function bends; and a longer step suits a noisy function.
_SIZES = (*((30.0**-k, 1.0) for k in range(7)), (1 / 30, 0.0), (1 / 900, 0.0), (30.0, 0.0))


def central_differences(
    function: Callable[[Tangent], Any], at_zero: Any, manifold: Manifold, x: Point, epsilon: float
) -> tuple[Callable[[Tangent], Any], Array]:
    """The derivative at 0 of a function of the step from x, and the calls spent on fitting it.

    Each use takes two calls, and has a relative error of about ε^⅔. The step is the first in
    `_SIZES` over which the slopes on both sides agree, or else the one where they agree best.
    """
    share, dtype = epsilon ** (1 / 3), vectors.real_dtype(x)
    reach, largest = manifold.typical_distance(x), jnp.maximum(vectors.max_abs(x), 1)

    def sizes(choice: Array) -> Any:
        return jax.tree.map(lambda a: choice[0] * largest + choice[1] * jnp.abs(a), x)

    def length(v: Tangent, choice: Array) -> Array:
        moves = jax.tree.map(lambda s, a: jnp.abs(s) / a, manifold.velocity(x, v), sizes(choice))
        pace = jnp.maximum(vectors.max_abs(moves), manifold.norm(x, v) / (reach * choice.max()))
        return share * vectors.reciprocal(pace)

    def both_sides(step: Tangent, back: float) -> tuple[Any, Any]:
        ends = lax.map(lambda t: function(vectors.scale(t, step)), jnp.array([1, -back], dtype))
        return jax.tree.map(lambda a: a[0], ends), jax.tree.map(lambda a: a[1], ends)

    def unfinished(carry: Any) -> Array:
        tried, _, mismatch = carry
        return (tried < len(_SIZES)) & (mismatch > 4 * share) & vectors.all_finite(at_zero)

    def try_next(carry: Any) -> Any:
        tried, best, least = carry
        choice = jnp.array(_SIZES, dtype)[tried]
        pattern = jax.tree.map(
            lambda n, a: n * a.astype(n.dtype), vectors.fixed_noise(x, 3), sizes(choice)
        )
        v = manifold.project(x, pattern)
        # Unequal sides also show the bending at a point of symmetry.
        ahead, behind = both_sides(vectors.scale(length(v, choice), v), 0.5)
        rise, fall = vectors.subtract(ahead, at_zero), vectors.subtract(behind, at_zero)
        spread = vectors.norm(vectors.subtract(rise, fall))
        mismatch = vectors.norm(vectors.add_scaled(rise, 2, fall)) * vectors.reciprocal(spread)
        # After the first try, no change at all means that the step was lost in round-off.
        better = (mismatch < least) & ((spread > 0) | (tried == 0))
        return tried + 1, jnp.where(better, choice, best), jnp.where(better, mismatch, least)

    first = jnp.int32(0), jnp.array(_SIZES[0], dtype), jnp.array(jnp.inf, dtype)
    tried, choice, _ = lax.while_loop(unfinished, try_next, first)

    def derivative(v: Tangent) -> Any:
        step = length(v, choice)
        change = vectors.subtract(*both_sides(vectors.scale(step, v), 1))
        return vectors.scale(vectors.reciprocal(2 * step), change)

    return derivative, 2 * tried
