"""The Lanczos recurrence, and the least eigenvalue of a self-adjoint operator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemannjax._base import Operator, Tangent
from riemannjax.linalg import vectors
from riemannjax.linalg.krylov.tridiagonal import Tridiagonal
from riemannjax.linalg.vectors import Space


class Recurrence(NamedTuple):
    """The two latest Lanczos vectors, and the entry of T between them."""

    previous: Tangent
    current: Tangent
    coupling: Array

    @staticmethod
    def start(unit: Tangent) -> "Recurrence":
        return Recurrence(vectors.zeros_like(unit), unit, jnp.zeros((), vectors.real_dtype(unit)))

    def advance(self, space: Space, operator: Operator) -> tuple["Recurrence", Array]:
        """Apply the operator once. Also return the new diagonal entry of T."""
        image = vectors.add_scaled(operator(self.current), -self.coupling, self.previous)
        diagonal = space.inner(self.current, image)
        # Unprojected, the recurrence would amplify the normal space's zero eigenvalues.
        image = space.project(vectors.add_scaled(image, -diagonal, self.current))
        coupling = vectors.norm(image, space.inner)
        following = vectors.scale(vectors.reciprocal(coupling), image)
        return Recurrence(self.current, following, coupling), diagonal


class RitzPair(NamedTuple):
    """An estimate from above of the least eigenvalue."""

    value: Array
    #: The norm of H·v − value·v, as the recurrence reports it.
    residual: Array
    #: Between 1 and 3 times the operator's norm on the Krylov space.
    operator_scale: Array
    #: The eigenvector in the Lanczos basis.
    coefficients: Array
    steps: Array
    resolved: Array


def lowest_ritz_pair(
    space: Space,
    operator: Operator,
    start: Tangent,
    *,
    accuracy: Callable[[Array, Array], Array],
    max_steps: int,
    active: Array | bool = True,
) -> RitzPair:
    """Run Lanczos from a unit vector until `residual <= accuracy(value, operator_scale)`.

    No basis is kept, so memory is a few vectors. Lost orthogonality only repeats eigenvalues that
    have converged, which leaves the least one as it is.
    """
    dtype = vectors.real_dtype(start)
    breakdown = vectors.epsilon(start) ** 0.75

    def exhausted(matrix: Tridiagonal) -> Array:
        return (matrix.size > 0) & ~(matrix.outgoing > breakdown * matrix.norm_bound())

    def extend(carry: Any) -> Any:
        recurrence, matrix = carry
        recurrence, diagonal = recurrence.advance(space, operator)
        return recurrence, matrix.append(diagonal, recurrence.coupling)

    def unfinished(carry: Any) -> Array:
        pair = carry[2]
        return active & ~pair.resolved & (pair.steps < max_steps) & jnp.isfinite(pair.value)

    def extend_and_test(carry: Any) -> Any:
        recurrence, matrix, _ = carry
        # Testing costs O(steps), so tests thin out as the run grows.
        stop = jnp.minimum(matrix.size + 4 + matrix.size // 8, max_steps)
        stop = jnp.where(unfinished(carry), stop, 0)
        recurrence, matrix = lax.while_loop(
            lambda c: (c[1].size < stop) & ~exhausted(c[1]), extend, (recurrence, matrix)
        )
        value, coefficients = matrix.lowest_eigenpair()
        residual = jnp.abs(matrix.outgoing * coefficients[matrix.size - 1])
        scale = matrix.norm_bound()
        resolved = jnp.isfinite(value) & (exhausted(matrix) | (residual <= accuracy(value, scale)))
        pair = RitzPair(value, residual, scale, coefficients, matrix.size, resolved)
        return recurrence, matrix, pair

    matrix = Tridiagonal.empty(max_steps, dtype)
    zero = jnp.zeros((), dtype)
    pair = RitzPair(zero, zero, zero, matrix.diagonal, matrix.size, jnp.bool_(False))
    return lax.while_loop(unfinished, extend_and_test, (Recurrence.start(start), matrix, pair))[2]


def ritz_vector(
    space: Space, operator: Operator, start: Tangent, pair: RitzPair, active: Array | bool = True
) -> Tangent:
    """The unit eigenvector of `pair`, from a second run of `pair.steps` products."""

    def accumulate(index: Array, carry: Any) -> Any:
        recurrence, vector = carry
        vector = vectors.add_scaled(vector, pair.coefficients[index], recurrence.current)
        return recurrence.advance(space, operator)[0], vector

    carry = Recurrence.start(start), vectors.zeros_like(start)
    _, vector = lax.fori_loop(jnp.int32(0), jnp.where(active, pair.steps, 0), accumulate, carry)
    vector = space.project(vector)
    return vectors.scale(vectors.reciprocal(space.norm(vector)), vector)
