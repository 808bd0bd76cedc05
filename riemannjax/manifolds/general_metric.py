"""What a metric given only as an inner product needs solved.

These serve users' manifolds. The built-in ones have closed forms.
"""

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Operator, Tangent
from riemannjax.linalg import vectors
from riemannjax.linalg.matrices import matmul


def _lowering(space: vectors.Space) -> Operator:
    """PᵀGP, for the projection P and the metric's matrix G."""

    def half_square(v: Tangent) -> Array:
        tangent = space.project(v)
        return space.inner(tangent, tangent) / 2

    return vectors.gradient_of(half_square)


def raise_index(space: vectors.Space, covector: Tangent) -> Tangent:
    """The tangent vector that represents a covector, by conjugate gradients."""
    restrict = vectors.adjoint_of(space.project, covector)
    lower = _lowering(space)
    probe = space.project(jax.tree.map(jnp.ones_like, covector))
    weight = space.inner(probe, probe) * vectors.reciprocal(vectors.dot(probe, probe))
    weight = jax.lax.stop_gradient(jnp.where(weight > 0, weight, 1))

    def definite(v: Tangent) -> Tangent:
        # The second term acts on normal directions only. Without it round-off there would grow.
        normal = vectors.subtract(v, space.project(v))
        return vectors.add_scaled(lower(v), weight, vectors.subtract(normal, restrict(normal)))

    def solve(operator: Operator, right: Tangent) -> Tangent:
        size = vectors.norm(right)
        unit = vectors.scale(vectors.reciprocal(size), right)
        solution, _ = jax.scipy.sparse.linalg.cg(operator, unit, tol=vectors.epsilon(right))
        return vectors.scale(size, solution)

    return space.project(jax.lax.custom_linear_solve(definite, restrict(covector), solve, solve))


def gaussian(key: Array, space: vectors.Space, zero: Tangent) -> Tangent:
    """A standard normal tangent vector, from the eigenvectors of the metric's dense matrix."""
    flat, rebuild = vectors.real_coordinates(zero)

    def tangent(coordinates: Array) -> Tangent:
        return space.project(rebuild(coordinates))

    def half_square(coordinates: Array) -> Array:
        v = tangent(coordinates)
        return space.inner(v, v) / 2

    eigenvalues, basis = jnp.linalg.eigh(jax.hessian(half_square)(flat))
    first = len(flat) - space.dim
    weights = jax.random.normal(key, (space.dim,), flat.dtype) / jnp.sqrt(eigenvalues[first:])
    return tangent(matmul(basis[:, first:], weights[:, None])[:, 0])


def in_basis(
    space: vectors.Space, unwhiten: Operator, zero: Tangent, coordinates: Array
) -> Tangent:
    """The vector with these coordinates, in a basis found by Gram–Schmidt with pivoting.

    The candidates are the images of the arrays' entries under `unwhiten`.
    """
    flat, rebuild = vectors.real_coordinates(zero)
    if space.dim == 0:
        return zero

    def flattened(v: Tangent) -> Array:
        return vectors.real_coordinates(v)[0]

    def inner(u: Array, v: Array) -> Array:
        return space.inner(rebuild(u), rebuild(v))

    # Rounding must not break a tie, or two programs would choose different bases.
    preference = 1 + jnp.sqrt(jnp.arange(flat.size, 0, -1, dtype=flat.dtype) / flat.size) / 7

    def next_vector(left: Array, _: None) -> tuple[Array, Array]:
        longest = left[jnp.argmax(preference * jax.vmap(inner)(left, left))]
        longest = flattened(space.project(rebuild(longest)))
        unit = longest / jnp.sqrt(inner(longest, longest))
        return left - jnp.outer(jax.vmap(inner, (0, None))(left, unit), unit), unit

    entries = jnp.eye(flat.size, dtype=flat.dtype)
    candidates = jax.vmap(lambda entry: flattened(unwhiten(rebuild(entry))))(entries)
    basis = jax.lax.scan(next_vector, candidates, length=space.dim)[1]
    return rebuild(matmul(coordinates[None, :], basis)[0])
