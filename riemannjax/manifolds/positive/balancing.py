"""Changing the rows and columns of a positive matrix until each has the sum that it should.

Once the rows are eliminated, what is left is the Laplacian of a graph on the columns. Near a
permutation its weights span hundreds of orders of magnitude, and the round-off in a column's sum
drowns all that flows through the light edges. So the columns are lined up with each tightly bound
group side by side, and there is an equation for each cut of that line in two. Its terms are only
those that cross the cut, and the system's condition, scaled by its diagonal, is bounded by n alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import Square, gram

_MAX_NEWTON_STEPS = 300
_MAX_HALVINGS = 30


def _line_up(weights: Square) -> Array:
    """The order in which Prim's algorithm joins the nodes to a heaviest spanning tree."""

    def join(pull: Array, _: None) -> tuple[Array, Array]:
        node = jnp.argmax(pull)
        joined = (pull < 0) | (jnp.arange(len(pull)) == node)
        return jnp.where(joined, -1, jnp.fmax(pull, weights[node])), node

    return lax.scan(join, jnp.zeros_like(weights[0]), length=len(weights))[1]


def _sides(a: Square) -> tuple[Array, Array]:
    """Each row's sum to the left and to the right of each cut. Subtracting would lose the less."""
    return lax.cumsum(a[:, :-1], 1), lax.cumsum(a[:, 1:], 1, reverse=True)


class _Cuts(NamedTuple):
    order: Array
    #: The share of each row that lies on either side of each cut.
    left: Array
    right: Array
    #: How the sum to the left of one cut responds to the columns to the left of another.
    coupling: Array

    def spread(self, jumps: Array) -> Square:
        """Column potentials that fall by `jumps` at the cuts, less their mean in each row."""
        ahead = lax.cumsum(self.right * jumps[None, :], 1, reverse=True)
        behind = lax.cumsum(self.left * jumps[None, :], 1)
        lined_up = jnp.pad(ahead, ((0, 0), (0, 1))) - jnp.pad(behind, ((0, 0), (1, 0)))
        return lined_up[:, jnp.argsort(self.order)]


def _cuts(x: Square) -> _Cuts:
    fixed, sums = lax.stop_gradient(x), jnp.sum(x, axis=1, keepdims=True)
    order = _line_up(gram(fixed, fixed))
    left, right = _sides(x[:, order] / sums)
    upper = gram(sums * left, right)
    return _Cuts(order, left, right, jnp.triu(upper) + jnp.triu(upper, 1).T)


def _solve(definite: Square, b: Array) -> Array:
    lower = lax.linalg.cholesky(definite, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((lower, True), b)


@jax.jit
def balanced_part(x: Square, v: Square) -> Square:
    """v − x∘(α1ᵀ + 1βᵀ), with the α and β that make each row and column sum to 0.

    All but O(n²) of the work depends on x alone.
    """
    if len(x) == 1:
        return 0 * v
    cuts = _cuts(x)
    v -= x * (jnp.sum(v, axis=1, keepdims=True) / jnp.sum(x, axis=1, keepdims=True))
    left, right = _sides(v[:, cuts.order])
    flow = jnp.sum(left * cuts.right - right * cuts.left, axis=0)
    return v - x * cuts.spread(_solve(cuts.coupling, flow))


def _normalized(y: Square, axis: int) -> Square:
    floor = vectors.tiny(y) / vectors.epsilon(y)
    return jnp.maximum(y / jnp.sum(y, axis=axis, keepdims=True), floor)


def _newton_step(y: Square) -> tuple[Square, Array]:
    """The step in log y that lowers Σᵢ log Σⱼ yᵢⱼ exp βⱼ − Σⱼ βⱼ, and the rate at which it does."""
    cuts = _cuts(y)
    # Whole rows are counted apart from the shares, which may be far below their round-off.
    mostly_left = cuts.left > cuts.right
    rows = jnp.sum(mostly_left, axis=0) - jnp.arange(1, len(y))
    excess = jnp.sum(jnp.where(mostly_left, -cuts.right, cuts.left), axis=0) + rows.astype(y.dtype)
    # Without damping, a light cut that much must cross would get a jump without bound.
    jumps = _solve(cuts.coupling + jnp.diag(jnp.abs(excess)) / 8, -excess)
    return cuts.spread(jumps), -vectors.dot(excess, jumps)


def _shortened(y: Square, step: Square, rate: Array) -> Square:
    """The step, halved until it meets Armijo's condition. A short one always does."""

    def overshoots(share: Array) -> Array:
        s = share * step
        rise = jnp.sum(jnp.log1p(jnp.sum(y * (jnp.expm1(s) - s), axis=1)))
        return (jnp.max(s) > 0.5) & ~(rise <= 0.9 * share * rate) & (share > 0.5**_MAX_HALVINGS)

    return step * lax.while_loop(overshoots, lambda share: share / 2, jnp.ones_like(rate))


@jax.custom_jvp
def _scaled(a: Square, squarings: Array) -> Square:
    def unfinished(carry: Any) -> Array:
        *_, error, count = carry
        return (error > vectors.epsilon(a)) & (count < _MAX_NEWTON_STEPS)

    def improve(carry: Any) -> Any:
        y, squarings, _, count = carry
        step, rate = _newton_step(y)
        # The next step is about the square of this one. This is its length in the Fisher metric.
        error = jnp.where(squarings > 0, jnp.inf, jnp.max(jnp.sqrt(y) * step**2))
        y = y * jnp.exp(_shortened(y, step, rate))
        squares = (squarings > 0) & (rate < 0.1)
        y = _normalized(_normalized(jnp.where(squares, y * y, y), 0), 1)
        return y, squarings - squares.astype(squarings.dtype), error, count + 1

    root = jnp.where(squarings > 0, a ** (0.5**squarings), a)
    first = _normalized(root, 1), squarings, jnp.full_like(squarings, jnp.inf), jnp.int32(0)
    return lax.while_loop(unfinished, improve, first)[0]


@_scaled.defjvp
def _scaled_jvp(primals: Any, tangents: Any) -> tuple[Square, Square]:
    y = _scaled(*primals)
    return y, balanced_part(y, y / primals[0] * tangents[0])


@jax.jit
def doubly_stochastic(a: Square) -> Square:
    """The positive matrix a, with its rows and columns scaled so that each sums to 1.

    It is found by Newton's method, and derivatives are those of the exact answer. If a is far from
    that, the iteration starts on a root of its entries, and squares them as it goes.
    """
    if len(a) == 1:
        return a / a
    fixed = lax.stop_gradient(a)
    sums = jnp.concatenate([jnp.sum(fixed, axis=0), jnp.sum(fixed, axis=1)])
    span = jnp.log(jnp.max(fixed)) - jnp.log(jnp.min(fixed))
    far = (jnp.max(sums) > 10 * jnp.min(sums)) | ~(jnp.max(sums) < jnp.inf)
    squarings = jnp.ceil(jnp.log2(jnp.clip(span / 8, 1, 256)))
    return _scaled(a, jnp.where(far, squarings, 0))
