"""A few rows and columns of (JᵀJ)⁻¹, from the sparse factor."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemannjax._base import Point
from riemannjax.linalg import vectors
from riemannjax.linalg.krylov.damped_cg import damped_cg
from riemannjax.manifolds import Manifold, coordinate_count, variables
from riemannjax.objective.squares.gauss_newton import units_of
from riemannjax.objective.squares.indexed import pick
from riemannjax.objective.squares.sparse_models import BlockDiagonal, SparseCholesky

# To stay definite, the factor has a shift of up to about 1,000ε. That biases a variance whose
# directions have a curvature below this many ε, so conjugate gradients then take it out.
_SOFT = 1e8
_MOST_PRODUCTS = 100


def coordinates_of(manifold: Manifold, of: Any) -> Array:
    """The places of the picked variables' coordinates; −1 for an index out of range."""
    groups = variables.groups_of(manifold)
    starts = [0, *itertools.accumulate(coordinate_count(factor) for _, factor in groups)]

    def places(path: variables.Path, indices: Any) -> Array:
        number = variables.group_number(manifold, path, "of")
        own = jnp.arange(starts[number], starts[number + 1])
        if indices is ...:
            return own
        rows = own.reshape(variables.variable_count(*groups[number]), -1)
        return rows.at[indices].get(mode="fill", fill_value=-1, wrap_negative_indices=False).ravel()

    return jnp.concatenate([places(*leaf) for leaf in jax.tree.leaves_with_path(of)])


def inverse_part(
    model: SparseCholesky, manifold: Manifold, x: Point, of: Any
) -> tuple[Array, Array, Any]:
    """For the picked coordinates: their part of (JᵀJ)⁻¹, which of them the data leave undetermined,
    and their basis vectors, of which only the picked variables are kept."""
    places, origin = coordinates_of(manifold, of), model.origin(manifold, x)
    epsilon = vectors.epsilon(x)
    norms, factored, _ = model.at(manifold, x)
    product = BlockDiagonal(model.residual, model.blocks).at(manifold, x).product
    assert product is not None
    parts, frame = factored(origin), model.frame(manifold, x)

    def solve(right: Array) -> Array:
        return model.solve(parts, right)

    def curvature(right: Array, column: Array) -> Array:
        return vectors.dot(right, column) / vectors.dot(column, column)

    def one(place: Array) -> tuple[Array, Array, Any]:
        right = origin.at[place].set(1)
        basis = pick(of, frame.vector(right))
        is_free = vectors.max_abs(basis) > 0
        first = solve(right)
        is_soft = is_free & ~(curvature(right, first) > _SOFT * epsilon)
        refined = damped_cg(
            -right,
            product,
            solve,
            reduction=lambda _: jnp.asarray(epsilon, origin.dtype),
            max_steps=jnp.int32(_MOST_PRODUCTS),
            exact=jnp.bool_(False),
            active=is_soft,
        )
        # Along a null vector of J, the iteration breaks down, never ends or runs far off.
        fails = refined.indefinite | refined.hit_limit
        fails |= ~(curvature(right, refined.step) > epsilon ** (4 / 3))
        column = jnp.where(is_soft, refined.step, first)
        return jnp.where(is_free, column[places], 0), is_soft & fails, basis

    scaled, is_lost, basis = jax.vmap(one)(places)
    units = units_of(norms)[places]
    inverse = units[:, None] * (scaled + scaled.T) / 2 * units[None, :]
    return jnp.where(is_lost[:, None] | is_lost[None, :], 0, inverse), is_lost, basis
