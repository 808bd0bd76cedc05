"""The Lanczos subsolver for the cubic model: Algorithm 2 of Agarwal, Boumal, Bullins and Cartis."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Tangent
from riemannjax.linalg import vectors
from riemannjax.linalg.krylov.lanczos import Recurrence
from riemannjax.linalg.krylov.tridiagonal import Tridiagonal
from riemannjax.solvers.newton.cubic_model import CubicModel, CubicStep, from_zero

_MAX_NEWTON_STEPS = 60


class SmallSolution(NamedTuple):
    """The minimizer y = −‖g‖·(T + shift·I)⁻¹e₁ of the model on the Krylov space."""

    shift: Array
    length: Array
    last: Array


def solve_small(
    matrix: Tridiagonal, grad_norm: Array, regularization: Array, lower_shift: Array
) -> SmallSolution:
    """Solve σ‖y‖ = shift with T + shift·I definite, by Newton's method within a bracket.

    Each Newton step is O(size). If the root is closer to a pole than round-off resolves, the result
    is the nearest definite shift.
    """
    epsilon = vectors.epsilon(grad_norm)

    def unfinished(carry: Any) -> Array:
        return ~carry[4] & (carry[5] < _MAX_NEWTON_STEPS)

    def refine(carry: Any) -> Any:
        shift, low, high, best, _, count = carry
        found = matrix.resolvent(shift)
        length = grad_norm * found.norm
        wanted = regularization * length
        definite = found.definite & jnp.isfinite(length)
        too_low = ~definite | (wanted > shift)
        low, high = jnp.where(too_low, shift, low), jnp.where(too_low, high, shift)
        exact = definite & (jnp.abs(wanted - shift) <= epsilon**0.6 * shift)
        best = vectors.select(
            exact | ~too_low, SmallSolution(shift, length, -grad_norm * found.last), best
        )
        # 1/‖y‖ is nearly linear in the shift. Linearize it alone, and solve for the new shift μ
        # in μ·(1 + rate·(μ − shift)) = σ‖y‖.
        rate = -found.log_slope
        linear = 1 - rate * shift
        root = jnp.sqrt(linear**2 + 4 * rate * wanted)
        newton = jnp.where(linear > 0, 2 * wanted / (linear + root), (root - linear) / (2 * rate))
        inside = definite & (low < newton) & (newton <= high)
        midpoint = jnp.maximum(jnp.sqrt(low) * jnp.sqrt(high), low + (high - low) / 16)
        # Once the bracket has closed, visit its upper end: that is known to be definite.
        closed = (high - low <= 4 * epsilon * high) | (definite & (newton == shift))
        following = jnp.where(inside, newton, jnp.where(closed, high, midpoint))
        stuck = closed & definite
        best = vectors.select(stuck, SmallSolution(shift, length, -grad_norm * found.last), best)
        return following, low, high, best, exact | stuck, count + 1

    high = 1.01 * (matrix.norm_bound() + jnp.sqrt(regularization) * jnp.sqrt(grad_norm))
    zero = jnp.zeros_like(high)
    carry = lower_shift, zero, high, SmallSolution(high, zero, zero + jnp.inf), False, 0
    return lax.while_loop(unfinished, refine, carry)[3]


def lanczos(model: CubicModel, *, capacity: int, max_products: Array, active: Array) -> CubicStep:
    """Minimize the model over growing Krylov spaces, of at most `capacity` stored vectors.

    On breakdown the space is invariant, so ∇m(s) = 0 and the loop ends: the paper's random next
    vector has weight 0 in (38). Directions outside the space are left to the search for negative
    curvature, which restarts from a random vector.
    """
    space, regularization = model.space, model.regularization
    grad_norm = space.norm(model.gradient)
    first = vectors.scale(vectors.reciprocal(grad_norm), model.gradient)
    active &= grad_norm > 0

    def model_grad_norm(matrix: Tridiagonal, small: SmallSolution) -> Array:
        """Formula (38): Q's next column holds all of ∇m(s), if the small problem is solved."""
        return jnp.abs(matrix.outgoing * small.last)

    def unfinished(carry: Any) -> Array:
        _, matrix, _, small = carry
        unsolved = model_grad_norm(matrix, small) > model.tolerance(small.length)
        room = matrix.size < jnp.minimum(capacity, max_products)
        return active & room & ((matrix.size == 0) | unsolved)

    def extend(carry: Any) -> Any:
        recurrence, matrix, basis, small = carry
        basis = jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, matrix.size, 0),
            basis,
            recurrence.current,
        )
        recurrence, diagonal = recurrence.advance(space, model.hessian)
        matrix = matrix.append(diagonal, recurrence.coupling)
        # The shift only grows with the space, so the last one is a start from below.
        return (
            recurrence,
            matrix,
            basis,
            solve_small(matrix, grad_norm, regularization, small.shift),
        )

    zero = jnp.zeros_like(grad_norm)
    carry = (
        Recurrence.start(first),
        Tridiagonal.empty(capacity, grad_norm.dtype),
        jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=(capacity, *leaf.shape)), first),
        SmallSolution(zero, zero, zero),
    )
    recurrence, matrix, basis, small = lax.while_loop(unfinished, extend, carry)

    def combine(weights: Array) -> Tangent:
        def add_row(index: Array, total: Tangent) -> Tangent:
            row = jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, index, 0, False), basis)
            return vectors.add_scaled(total, weights[index], row)

        return lax.fori_loop(jnp.int32(0), matrix.size, add_row, vectors.zeros_like(first))

    ends = jnp.stack([-grad_norm * matrix.unit(0), matrix.unit(matrix.size - 1)], axis=1)
    weights, last_column = matrix.solve(small.shift, ends).T
    step = combine(weights)
    # (H + shift·I)s + g is a multiple of the next Lanczos vector, which gives Hs for free.
    overshoot = matrix.outgoing * weights[matrix.size - 1]
    image = vectors.add_scaled(vectors.scale(overshoot, recurrence.current), -small.shift, step)
    image = vectors.subtract(image, model.gradient)
    # The direction conjugate to the whole space, scaled as conjugate gradients would have it.
    direction = vectors.add_scaled(recurrence.current, -matrix.outgoing, combine(last_column))

    length = space.norm(step)
    remaining = space.norm(model.gradient_at(step, image, length))
    solved = remaining <= model.tolerance(length)
    result = CubicStep(step, image, vectors.scale(-overshoot, direction), solved, matrix.size)
    # After a non-finite product, conjugate gradients start afresh and cope with it.
    usable = active & jnp.isfinite(remaining)
    return vectors.select(usable, result, from_zero(model)._replace(products=matrix.size))
